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
    """Return Σ first × conj(second) over the coils, (x, y, z), for two images (x, y, z, coils).

    Its angle is the first's phase less the second's, and its size weighs each coil and voxel by its signal.
    """
    product = np.einsum("xyzc,xyzc->xyz", first, second.conj())
    return np.nan_to_num(product, nan=0, posinf=0, neginf=0)


def _blurred(values: Array, sigmas: Array) -> Array:
    """Return the weighted sum of the Gaussian blurs in `_FILL`. `sigmas` (3,) are the narrowest one's, in voxels."""
    total = np.zeros(values.shape, np.float32, order="F")
    for width, weight in _FILL:
        axes = zip(values.shape, sigmas, strict=True)
        x, y, z = (blurring(size, sigma * width, "constant", 3.0) for size, sigma in axes)
        total += separable(values, (x * weight, y, z))
    return total


def _blurred_angle(product: Array, sigmas: Array) -> Array:
    """Return the smoothed phase.

    NaN where no kernel reaches. It works in place, as an image at 0.5 mm leaves room for few copies.
    """
    real = _blurred(product.real, sigmas)
    imaginary = _blurred(product.imag, sigmas)
    empty = (real == 0) & (imaginary == 0)
    np.arctan2(imaginary, real, out=real)
    real[empty] = np.nan
    return real


def phase_of(product: Array, fwhm: float, spacing: Array) -> Array:
    """Return the phase of a product (x, y, z) in radians, or NaN without signal.

    It is smoothed by a Gaussian of `fwhm` mm, on voxels of `spacing` mm. Smoothing is weighted by the signal and safe
    across wraps, and overwrites the product. Wider, fainter kernels take over where there is no signal.
    """
    if not fwhm:
        phase = np.angle(product)
        phase[product == 0] = np.nan
        return phase
    has_extent = np.array(product.shape) > 1
    sigmas = fwhm / _FWHM / spacing * has_extent
    product /= np.abs(product).max()
    phase = _blurred_angle(product, sigmas)
    # Smoothing the residual too removes the bias of a one-sided average at the edge of the object.
    for layer in range(product.shape[2]):
        product[..., layer] *= np.exp(-1j * np.nan_to_num(phase[..., layer]))
    phase += _blurred_angle(product, sigmas)
    return wrapped(phase)


def wrapped(phase: Array) -> Array:
    """Return a phase in radians, moved by whole turns to lie from -π to π."""
    return (phase + np.pi) % (2 * np.pi) - np.pi


def strong_voxels(product: Array) -> Array:
    """Return a mask (x, y, z) of the voxels whose product is at least a quarter of the 99th percentile."""
    size = np.abs(product)
    nonzero = size[size > 0]
    sample = nonzero[:: 1 + len(nonzero) // 2_000_000]
    return size >= 0.25 * np.quantile(sample, 0.99)


def unwrapped(phase: Array, weight: Array) -> Array:
    """Unwrap a phase (x, y, z) in radians by whole turns, so that neighbours agree (Herráez et al. 2002).

    The object is where `weight` is large, and the median of each of its pieces ends up nearest to zero. A large image
    takes its turns from a coarser copy.
    """
    from skimage.restoration import unwrap_phase

    step = math.ceil((phase.size / _MOST_UNWRAPPED) ** (1 / 3))
    coarse = np.nan_to_num(phase[::step, ::step, ::step]).astype(float)
    size = weight[::step, ::step, ::step]
    pieces, _ = scipy.ndimage.label(size >= _UNWRAPPED_ABOVE * np.quantile(size[size > 0], 0.99))
    inside = pieces > 0
    guide = np.squeeze(coarse)
    if guide.ndim > 1:  # scikit-image takes no mask for a line
        guide = np.ma.array(guide, mask=~np.squeeze(inside))
    guide = np.ma.filled(unwrap_phase(guide, rng=0), 0.0).reshape(coarse.shape)
    # Nothing ties one piece of the object to another.
    medians = np.array(scipy.ndimage.median(guide, pieces, np.arange(pieces.max() + 1)))
    guide -= 2 * np.pi * np.round(np.nan_to_num(medians) / (2 * np.pi))[pieces]
    nearest = scipy.ndimage.distance_transform_edt(~inside, return_distances=False, return_indices=True)
    guide = guide[tuple(nearest)].astype(np.float32)
    coarse_voxels = [np.arange(length) // step for length in phase.shape]
    guide = guide[np.ix_(*coarse_voxels)]
    return phase + np.float32(2 * np.pi) * np.round((guide - phase) / np.float32(2 * np.pi))


def transmit_ratio(phase: Array, nominal_phase: float) -> Array:
    """Return B1 as a ratio to nominal, by the Bloch-Siegert shift: sqrt(phase / (2 nominal_phase)).

    `phase` lies between the images above and below resonance, each of which is shifted by `nominal_phase` at b1 = 1.
    Both are in radians.
    """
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
    """Return the envelope (samples,) of a "hard", "gaussian" or "fermi" pulse, with a peak of 1.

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
    """Return K of phase = K B1², in radians for each squared gauss of peak amplitude (Sacolick et al. 2010).

    The pulse lasts `duration` seconds, and is `offset` hertz off resonance. K comes from a Bloch simulation.
    """
    from hpcqmri.physics.bloch import propagate  # slow to import

    peak = 1e-3 * abs(offset)  # in hertz; so weak that the shift is quadratic in it
    rf = peak * envelope / np.abs(envelope).max()
    turned = propagate(rf, duration / len(envelope), np.array([abs(offset)]))[0]
    about_z = (turned[0, 0] + turned[1, 1]) + 1j * (turned[1, 0] - turned[0, 1])
    shift = -np.angle(about_z * np.exp(2j * np.pi * abs(offset) * duration))  # beyond free precession
    peak_gauss = 2 * np.pi * peak / GAMMA
    return float(shift / peak_gauss**2)
