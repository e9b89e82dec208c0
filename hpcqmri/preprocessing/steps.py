"""The steps of [preprocess], in the order in which they run. Their numerics are imported on first use."""

import itertools
import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

import numpy as np

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.core.grid import Grid
from hpcqmri.core.remarks import Remarks
from hpcqmri.preprocessing.base import Chunk, Motion, PreprocessingStep, ProcessedScan, Scans, Volume


def _read_volume(scans: Scans, number: int) -> Volume:
    _, volume = next(scans.read([number]))
    return volume


class Registration(PreprocessingStep):
    """Moves each scan rigidly onto the first. A scan's first volume finds the move for all of its volumes."""

    key = "register"
    choice = "rigid"
    description = "The scans were rigidly registered to the first, by local mutual information."
    seconds_per_voxel = 1.5e-7
    bytes_per_voxel = 36  # four masks and eight float32 volumes: two as read, five to fill gaps, and the last result
    aligns = True

    def process_scan(self, scans: Scans, number: int) -> ProcessedScan:
        from hpcqmri.preprocessing.registration import Reference, search
        from hpcqmri.preprocessing.resampling import resample

        def reference_for(grid: Grid) -> Reference:
            def make() -> Arrays:
                return Reference.of(_read_volume(scans, scans.acquisitions[0][0]), grid).arrays

            return Reference(scans.shared(Reference.key(scans.grid, grid), make))

        volumes = scans.read(scans.acquisitions[number])
        if number == 0:
            if len(scans.acquisitions) > 1:
                reference_for(scans.grid)  # made now, for the other scans' tasks to share
            return ProcessedScan((place, resample(volume, np.eye(4), scans.grid)) for place, volume in volumes)
        leading = scans.acquisitions[number][0]
        first_place, first_read = next(volumes)
        moved = first_read if first_place == leading else _read_volume(scans, leading)
        move = search(reference_for(moved.grid), moved)
        all_volumes = itertools.chain([(first_place, first_read)], volumes)
        resampled = ((place, resample(volume, move.matrix, scans.grid)) for place, volume in all_volumes)
        return ProcessedScan(resampled, move.as_motion(leading, scans.file_of(leading)))

    def report(self, motions: list[Motion], remarks: Remarks) -> None:
        distances = [motion.largest for motion in motions if not motion.failure]
        if not motions:
            remarks.note("These volumes are one scan, so there was nothing to register.")
        elif distances:
            remarks.note(f"The scans were registered to the first; the object moved by up to {max(distances):.2f} mm.")
        for motion in motions:
            if motion.failure:
                remarks.warn(
                    f"The registration of volume {motion.volume} ({motion.file}) failed: {motion.failure}. It was left"
                    " where its header puts it. Look at it, and `drop` it if it is spoiled."
                )


class Denoising(PreprocessingStep):
    """Averages each voxel with the neighbours whose signals are alike in all volumes."""

    key = "denoise"
    choice = "nonlocal"
    description = "The images were denoised by non-local means across all volumes, with the Rician floor removed."
    halo = 4
    seconds_per_value = 2.5e-7
    bytes_per_voxel = 96  # a dozen int64 indices
    bytes_per_value = 48  # four float64 copies, and four in float32 that are laid out for the kernels
    usual_noise_left = 0.15  # away from borders

    def filter_chunk(self, chunk: Chunk) -> tuple[Array, Array]:
        from hpcqmri.preprocessing.denoising import denoise

        return denoise(*chunk)


STEPS: list[PreprocessingStep] = [Registration(), Denoising()]


@dataclass(frozen=True)
class Pipeline:
    """The steps that one job asks for."""

    steps: tuple[PreprocessingStep, ...] = ()

    @classmethod
    def of(cls, keys: Collection[str]) -> Self:
        """Return the steps with these keys of [preprocess], in the order in which they run."""
        return cls(tuple(step for step in STEPS if step.key in keys))

    @property
    def on_scans(self) -> list[PreprocessingStep]:
        """The steps that rewrite whole volumes."""
        return [step for step in self.steps if step.halo is None]

    @property
    def on_chunks(self) -> list[PreprocessingStep]:
        """The steps that filter each chunk of masked voxels, just before its fit."""
        return [step for step in self.steps if step.halo is not None]

    @property
    def aligns(self) -> bool:
        """Whether the scans may come on different grids."""
        return any(step.aligns for step in self.steps)

    @property
    def halo(self) -> int:
        """How many slices on either side of a chunk its filters read."""
        return sum(step.halo or 0 for step in self.steps)

    @property
    def seconds_per_value(self) -> float:
        """The rough cost of filtering one volume of one voxel."""
        return sum(step.seconds_per_value for step in self.on_chunks)

    @property
    def usual_noise_left(self) -> float | None:
        """The share of the noise that the steps usually leave, or None if none of them lowers it."""
        shares = [step.usual_noise_left for step in self.steps if step.usual_noise_left]
        if not shares:
            return None
        return math.prod(shares)
