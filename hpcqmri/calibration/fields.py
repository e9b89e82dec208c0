"""B0 and B1 from the phase between two images. Precession is exp(-i 2 pi b0 t), as in the signal models."""

import math

import numpy as np
import scipy

from hpcqmri.core.arrays import Array
from hpcqmri.core.separable import blurring, separable
from hpcqmri.physics.parameters import PLAUSIBLE_B1

GAMMA = 2 * np.pi * 4257.7478  # rad/s/G, for protons
_NEGATIVE_ROOM = 0.1 * np.pi  # a Bloch-Siegert phase is positive but for noise, so most of the circle goes to that side
_FWHM = 2.3548  # in standard deviations
_MOST_UNWRAPPED = 2_000_000  # voxels
_UNWRAPPED_ABOVE = 0.01  # of the brightest product, so a tenth of the brightest signal
_FILL = ((1, 1.0), (3, 2e-2), (9, 4e-4))  # widths in multiples of the smoothing, and their weights


def phase_product(first: Array, second: Array) -> Array:
    """Multiply one image by the other's conjugate.

    Its angle is the first's phase less the second's, and its size weighs each coil and voxel by its signal.
    """
    product = np.einsum("xyzc,xyzc->xyz", first, second.conj())
    return np.nan_to_num(product, nan=0, posinf=0, neginf=0)


def _blurred(values: Array, sigma: Array) -> Array:
    total = np.zeros(values.shape, np.float32, order="F")
    for width, weight in _FILL:
        x, y, z = (blurring(size, own * width, "constant", 3.0) for size, own in zip(values.shape, sigma, strict=True))
        total += separable(values, (x * weight, y, z))
    return total


def _blurred_angle(product: Array, sigma: Array) -> Array:
    """Return the smoothed phase.

    NaN where no kernel reaches. It works in place, as an image at 0.5 mm leaves room for few copies.
    """
    real, imaginary = (_blurred(part, sigma) for part in (product.real, product.imag))
    empty = (real == 0) & (imaginary == 0)
    np.arctan2(imaginary, real, out=real)
    real[empty] = np.nan
    return real


def phase_of(product: Array, fwhm: float, spacing: Array) -> Array:
    """Return the phase of a product.

    NaN without signal. Smoothing is weighted by the signal and safe across wraps, and overwrites the product. Wider,
    fainter kernels take over where there is no signal.
    """
    if not fwhm:
        phase = np.angle(product)
        phase[product == 0] = np.nan
        return phase
    sigma = fwhm / _FWHM / spacing * (np.array(product.shape) > 1)
    product /= np.abs(product).max()
    phase = _blurred_angle(product, sigma)
    # Smoothing the residual too removes the bias of a one-sided average at the edge of the object.
    for layer in range(product.shape[2]):
        product[..., layer] *= np.exp(-1j * np.nan_to_num(phase[..., layer]))
    phase += _blurred_angle(product, sigma)
    return wrapped(phase)


def wrapped(phase: Array) -> Array:
    return (phase + np.pi) % (2 * np.pi) - np.pi


def strong_voxels(product: Array) -> Array:
    """Return the voxels of the object with the most signal."""
    size = np.abs(product)
    some = size[size > 0]
    return size >= 0.25 * np.quantile(some[:: 1 + len(some) // 2_000_000], 0.99)


def unwrapped(phase: Array, weight: Array) -> Array:
    """Unwrap a phase by whole turns, so that neighbours agree and the object's median is nearest to zero (Herráez et
    al. 2002).

    A large image takes its turns from a coarser copy.
    """
    from skimage.restoration import unwrap_phase

    step = math.ceil((phase.size / _MOST_UNWRAPPED) ** (1 / 3))
    coarse = np.nan_to_num(phase[::step, ::step, ::step]).astype(float)
    size = weight[::step, ::step, ::step]
    pieces, _ = scipy.ndimage.label(size >= _UNWRAPPED_ABOVE * np.quantile(size[size > 0], 0.99))
    inside = pieces > 0
    guide = np.squeeze(coarse)
    guide = unwrap_phase(np.ma.array(guide, mask=~np.squeeze(inside)) if guide.ndim > 1 else guide, rng=0)
    guide = np.ma.filled(guide, 0.0).reshape(coarse.shape)
    # Nothing ties one piece of the object to another.
    medians = np.array(scipy.ndimage.median(guide, pieces, np.arange(pieces.max() + 1)))
    guide -= 2 * np.pi * np.round(np.nan_to_num(medians) / (2 * np.pi))[pieces]
    nearest = scipy.ndimage.distance_transform_edt(~inside, return_distances=False, return_indices=True)
    guide = guide[tuple(nearest)].astype(np.float32)
    guide = guide[np.ix_(*(np.arange(length) // step for length in phase.shape))]
    return phase + np.float32(2 * np.pi) * np.round((guide - phase) / np.float32(2 * np.pi))


def transmit_ratio(phase: Array, nominal_phase: float) -> Array:
    """Return B1 from the phase between images above and below resonance, each shifted by `nominal_phase` at b1 = 1."""
    shift = (phase + _NEGATIVE_ROOM) % (2 * np.pi) - _NEGATIVE_ROOM
    return np.sqrt(np.maximum(shift, 0) / (2 * nominal_phase))


def largest_transmit_ratio(nominal_phase: float) -> float:
    """Return the B1 at which `transmit_ratio` wraps."""
    return float(np.sqrt((2 * np.pi - _NEGATIVE_ROOM) / (2 * nominal_phase)))


def wrapped_share(ratios: Array, nominal_phase: float) -> float:
    """Return the share of readings that would be nearer to nominal, and plausible, with one more turn of phase."""
    alias = np.sqrt(ratios**2 + np.pi / nominal_phase)
    return float(np.mean((alias - 1 < 1 - ratios) & (alias < PLAUSIBLE_B1[1])))


def pulse_shape(name: str, samples: int = 2000) -> Array:
    """Return envelopes with a peak of 1.

    Vendors' Fermi and Gaussian pulses differ, so prefer the scanner's own constant.
    """
    time = np.abs((np.arange(samples) + 0.5) / samples - 0.5)
    shapes = {
        "hard": np.ones(samples),
        "gaussian": np.exp(-0.5 * (6 * time) ** 2),
        "fermi": 1 / (1 + np.exp((time - 0.375) / 0.02)),
    }
    return shapes[name] / shapes[name].max()


def bloch_siegert_constant(envelope: Array, duration: float, offset: float) -> float:
    """Return the radians for each squared gauss of peak amplitude (Sacolick et al. 2010), for `offset` in hertz."""
    from hpcqmri.physics.bloch import propagate  # slow to import

    peak = 1e-3 * abs(offset)  # in hertz; so weak that the shift is quadratic in it
    turned = propagate(peak * envelope / np.abs(envelope).max(), duration / len(envelope), np.array([abs(offset)]))[0]
    whole = (turned[0, 0] + turned[1, 1]) + 1j * (turned[1, 0] - turned[0, 1])
    return float(-np.angle(whole * np.exp(2j * np.pi * abs(offset) * duration)) / (2 * np.pi * peak / GAMMA) ** 2)
