"""A batch of voxels, as estimators take it, and arithmetic on it that doesn't depend on the batch's size."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hpcqmri.core.arrays import Array, Arrays

_FEW_COLUMNS = 24


@dataclass(frozen=True)
class Batch:
    """The signals of n voxels, with the values of the known maps there, and the noise's sd in the images' units."""

    signals: Array  # (n, volumes)
    known: Arrays  # each (n,)
    noise: Array  # (volumes,); infinite for those that the fit must leave out
    index: Array  # (n,): each voxel's place in its image, x running fastest
    shape: tuple[int, ...] = ()  # of that image
    population: int = 0  # in a sample, the number of voxels that it stands for
    noise_left: Array | None = None  # (n,): the share of `noise` in each voxel, after denoising

    def __len__(self) -> int:
        return len(self.signals)

    def __getitem__(self, voxels: Array | slice | np.bool) -> Self:
        """Return some of the voxels. (NumPy's stubs say that `any(axis=1)` may give a lone bool.)"""
        known = {name: values[voxels] for name, values in self.known.items()}
        noise_left = None
        if self.noise_left is not None:
            noise_left = self.noise_left[voxels]
        return replace(self, signals=self.signals[voxels], known=known, index=self.index[voxels], noise_left=noise_left)

    @property
    def noise_shares(self) -> Array:
        """The share (n,) of `noise` that each voxel has: 1 unless it was denoised."""
        if self.noise_left is None:
            return np.ones(len(self))
        return self.noise_left

    @property
    def used(self) -> Array:
        """The mask (volumes,) of the volumes that the fit may use."""
        return np.isfinite(self.noise)

    def without(self, volumes: Array) -> Self:
        """Return the batch with the masked volumes left out of the fit."""
        return replace(self, noise=np.where(volumes, np.inf, self.noise))

    def misfit(self, fitted: Array) -> Array:
        """Return the root mean square residual (n,) of `fitted` (n, volumes), over the volumes that are used."""
        used = self.used
        if used.all():
            return misfit(self.signals, fitted)
        return misfit(self.signals[:, used], fitted[:, used])


@dataclass(frozen=True)
class SampleFit:
    """A fit that needs no prepared state, to learn the noise from."""

    fitted: Array  # (n, volumes)
    unknowns: Array  # (n,): what each voxel's fit spent of its volumes
    maps: Arrays


def in_blocks(fit: Callable[[Batch], Arrays], batch: Batch, size: int) -> Arrays:
    """Fit a block at a time, to keep scratch arrays in the cache."""
    blocks = [fit(batch[start : start + size]) for start in range(0, len(batch), size)]
    maps = {}
    for name in blocks[0]:
        maps[name] = np.concatenate([block[name] for block in blocks])
    return maps


def noise_weights(sample: Batch) -> list[float]:
    """Return a weight for each volume, 1 for the quietest.

    Rounded, so that subjects of any intensity share their prepared state.
    """
    return (sample.noise.min() / sample.noise).round(12).tolist()


def misfit(measured: Array, fitted: Array) -> Array:
    """Return the root mean square over the volumes, of (n, volumes) signals."""
    return np.sqrt(row_sums((measured - fitted) ** 2) / measured.shape[1])


def best_m0(shapes: Array, signals: Array) -> Array:
    """Return the least-squares scale (n,) of shapes (n, volumes): Σ shape × signal / Σ shape²."""
    return row_sums(shapes * signals) / np.maximum(row_sums(shapes**2), 1e-300)


def row_sums(values: Array) -> Array:
    """Sum each row. Added in a fixed order: NumPy's depends on the array's shape and layout, and maps must not."""
    if values.shape[1] > _FEW_COLUMNS and values.flags.c_contiguous:
        return np.cumsum(values, axis=1)[:, -1].copy()
    total = values[:, 0].copy()
    for column in values.T[1:]:
        total += column
    return total
