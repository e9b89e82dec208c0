"""B0 and B1 from the phase between two images. Precession is exp(-i 2 pi b0 t), as in the signal models."""

import numpy as np
from scipy import ndimage

from hpcqmri.arrays import Array

GAMMA = 2 * np.pi * 4257.7478  # rad/s/G, for protons
_NEGATIVE_ROOM = 0.1 * np.pi  # a Bloch-Siegert phase is positive but for noise, so most of the circle goes to that side
_MOST_PLAUSIBLE_B1 = 1.7
_FILL = ((1, 1.0), (3, 2e-2), (9, 4e-4))  # widths in multiples of the smoothing, and their weights


def phase_product(first: Array, second: Array) -> Array:
    """Its angle is the first's phase less the second's, and its size weighs each coil and voxel by its signal."""
    product = np.einsum("xyzc,xyzc->xyz", first, second.conj())
    return np.nan_to_num(product, nan=0, posinf=0, neginf=0)


def smoothed(product: Array, sigma: Array) -> Array:
    """Weighted by the signal, and safe across phase wraps. Wider, fainter kernels take over where there is none."""

    def blur(values: Array) -> Array:
        return np.add.reduce(
            [
                weight * ndimage.gaussian_filter(values, sigma * width, mode="constant", truncate=3.0)
                for width, weight in _FILL
            ]
        )

    first = blur(product / np.abs(product).max())
    # Smoothing the residual too removes the bias of a one-sided average at the edge of the object.
    return first * np.exp(1j * np.angle(blur(product / np.abs(product).max() * np.exp(-1j * np.angle(first)))))


def off_resonance(product: Array, echo_shift: float) -> Array:
    """In hertz, from the product of the earlier and the later echo. It wraps beyond ±1 / (2 echo_shift)."""
    return np.where(product != 0, np.angle(product) / (2 * np.pi * echo_shift), np.nan)


def transmit_ratio(product: Array, nominal_phase: float) -> Array:
    """From the product of the images above and below resonance, each shifted by `nominal_phase` at b1 = 1."""
    phase = (np.angle(product) + _NEGATIVE_ROOM) % (2 * np.pi) - _NEGATIVE_ROOM
    return np.where(product != 0, np.sqrt(np.maximum(phase, 0) / (2 * nominal_phase)), np.nan)


def largest_transmit_ratio(nominal_phase: float) -> float:
    """Where `transmit_ratio` wraps."""
    return float(np.sqrt((2 * np.pi - _NEGATIVE_ROOM) / (2 * nominal_phase)))


def wrapped_share(ratios: Array, nominal_phase: float) -> float:
    """The share of readings that would be nearer to nominal, and plausible, with one more turn of phase."""
    alias = np.sqrt(ratios**2 + np.pi / nominal_phase)
    return float(np.mean((alias - 1 < 1 - ratios) & (alias < _MOST_PLAUSIBLE_B1)))


def pulse_shape(name: str, samples: int = 2000) -> Array:
    """Envelopes with a peak of 1. Vendors' Fermi and Gaussian pulses differ, so prefer the scanner's own constant."""
    time = np.abs((np.arange(samples) + 0.5) / samples - 0.5)
    shapes = {
        "hard": np.ones(samples),
        "gaussian": np.exp(-0.5 * (6 * time) ** 2),
        "fermi": 1 / (1 + np.exp((time - 0.375) / 0.02)),
    }
    return shapes[name] / shapes[name].max()


def bloch_siegert_constant(envelope: Array, duration: float, offset: float) -> float:
    """Radians for each squared gauss of peak amplitude (Sacolick et al. 2010), for `offset` in hertz."""
    return float(
        GAMMA**2 * np.mean((envelope / np.abs(envelope).max()) ** 2) * duration / (2 * 2 * np.pi * abs(offset))
    )
