"""Combining coil images without sensitivity maps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from hpcqmri.core.arrays import Array

ITERATIONS = 6
INNER_ITERATIONS = 12


def root_sum_of_squares(coils: Array) -> Array:
    """Return sqrt(Σ |coil|²), (x, y, z), of complex images (x, y, z, coils)."""
    return np.sqrt(np.einsum("xyzc,xyzc->xyz", coils, coils.conj()).real)


def _roughness_gradient(image: Array, weights: Array) -> Array:
    """Return DᵀWD times the image, for first differences D along each axis."""
    result = np.zeros_like(image)
    for axis, weight in enumerate(weights):
        step = weight * np.diff(np.moveaxis(image, axis, 0), axis=0)
        into = np.moveaxis(result, axis, 0)
        into[1:] += step
        into[:-1] -= step
    return result


def _update_sensitivity(start: Array, energy: Array, target: Array, weights: Array) -> Array:
    """Return one coil's sensitivity s (x, y, z), which solves (energy + DᵀWD) s = target: equation A.5.

    Conjugate gradients lower the cost at every step from a warm start.
    """
    shape = start.shape
    diagonal = (energy + 2 * weights.sum()).ravel()

    def normal_matrix(flat: Array) -> Array:
        sensitivity = flat.reshape(shape)
        return (energy * sensitivity + _roughness_gradient(sensitivity, weights)).ravel()

    square = (start.size, start.size)
    matrix = LinearOperator(square, normal_matrix, dtype=start.dtype)
    jacobi = LinearOperator(square, lambda flat: flat / diagonal, dtype=start.dtype)
    solution, _ = cg(matrix, target.ravel(), start.ravel(), rtol=1e-5, maxiter=INNER_ITERATIONS, M=jacobi)
    return solution.reshape(shape)


def _images_for(sensitivities: Array, contrasts: Sequence[Array]) -> Array:
    """Return the least-squares images (contrasts, x, y, z): Σ conj(s) y / Σ |s|² over the coils."""
    gain = np.maximum(root_sum_of_squares(sensitivities) ** 2, 1e-20)
    conjugate = sensitivities.conj()
    return np.array([np.einsum("xyzc,xyzc->xyz", conjugate, contrast) / gain for contrast in contrasts])


def _cost(images: Array, sensitivities: Array, contrasts: Sequence[Array], weights: Array) -> float:
    """Return the squared misfit of all coil images, plus the sensitivities' weighted roughness."""
    misfit = sum(
        np.sum(np.abs(contrast - sensitivities * image[..., None]) ** 2, dtype=float)
        for image, contrast in zip(images, contrasts, strict=True)
    )
    roughness = sum(
        float(weight) * np.sum(np.abs(np.diff(sensitivities, axis=axis)) ** 2, dtype=float)
        for axis, weight in enumerate(weights)
    )
    return float(misfit + roughness)


@dataclass(frozen=True)
class Totals:
    """Sums over an image. They add up over its blocks, and keep those on one scale and one phase."""

    energy: float  # of each voxel's Σ |y|², over the coils and the contrasts
    squared_energy: float  # of the square of that
    brightness: Array  # (contrasts,): of the root sum of squares
    covariance: Array  # (contrasts, coils, coils)

    @classmethod
    def of(cls, contrasts: Sequence[Array]) -> "Totals":
        """Sum images (x, y, z, coils) in double precision: squares of raw scanner units can leave float32's range."""
        energy = np.zeros(contrasts[0].shape[:3])
        brightness = []
        covariance = []
        for contrast in contrasts:
            exact = contrast.astype(complex)
            image = root_sum_of_squares(exact)
            energy += image**2
            brightness.append(image.sum())
            flat = exact.reshape(-1, exact.shape[3], order="A")
            covariance.append(flat.conj().T @ flat)
        return cls(float(energy.sum()), float((energy**2).sum()), np.array(brightness), np.array(covariance))

    @property
    def typical(self) -> float:
        """The object's brightness, whatever its background."""
        return float(np.sqrt(self.squared_energy / self.energy))


def combine_jointly(
    contrasts: Sequence[Array], smoothness: Array, totals: Totals | None = None
) -> tuple[Array, list[float]]:
    """Return complex images (x, y, z, contrasts), and the cost after each iteration (Nataraj 2018, appendix A).

    `smoothness` is the sensitivities' smoothing length along each axis, in voxels. The thesis fixes the scale by
    holding each image's sum, which adds an offset to the images; here the sensitivities are normalised at the end,
    which also leaves the noise as it was in one coil. `totals` are those of the whole image, if this is a block. The
    contrasts are scaled in place.
    """
    totals = totals or Totals.of(contrasts)
    for contrast in contrasts:
        contrast /= np.float32(totals.typical)
    weights = (smoothness**2).astype(np.float32)
    # The start takes its phase from the strongest combination of coils: any one coil is weak somewhere.
    brightest = int(np.argmax(totals.brightness))
    _, combinations = np.linalg.eigh(totals.covariance[brightest])
    virtual = contrasts[brightest] @ combinations[:, -1].astype(np.complex64)
    brightness = root_sum_of_squares(contrasts[brightest])
    sensitivities = contrasts[brightest] * (np.exp(-1j * np.angle(virtual)) / np.maximum(brightness, 1e-30))[..., None]

    images = _images_for(sensitivities, contrasts)
    costs = []
    for _ in range(ITERATIONS):
        energy = (np.abs(images) ** 2).sum(axis=0)
        for coil in range(sensitivities.shape[3]):
            target = np.add.reduce(
                [image.conj() * contrast[..., coil] for image, contrast in zip(images, contrasts, strict=True)]
            )
            sensitivities[..., coil] = _update_sensitivity(sensitivities[..., coil], energy, target, weights)
        images = _images_for(sensitivities, contrasts)
        costs.append(_cost(images, sensitivities, contrasts, weights))
    return np.moveaxis(images * root_sum_of_squares(sensitivities) * np.float32(totals.typical), 0, 3), costs
