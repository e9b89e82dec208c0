"""Coil combination, a block at a time."""

import itertools
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from pathlib import Path

import numpy as np

from hpcqmri.calibration import coils
from hpcqmri.core.arrays import Array
from hpcqmri.core.errors import InputError
from hpcqmri.core.grid import Grid
from hpcqmri.io.images.blocks import Block, assembled, tile
from hpcqmri.io.images.complex_images import ComplexImage, UnpackedComplex
from hpcqmri.io.images.nifti import write_nifti
from hpcqmri.io.storage.files import await_file, read_arrays, write_arrays
from hpcqmri.workflows.calibrate import run

_HALO = 3  # smoothing lengths


@dataclass(frozen=True)
class _Combination:
    contrasts: Sequence[UnpackedComplex]
    scratch: Path
    grid: Grid
    keep_phase: bool

    def totals_path(self, block: Block) -> Path:
        return self.scratch / f"totals-{block.number}.npz"

    def add_up(self, block: Block) -> None:
        totals = coils.Totals.of([contrast.read(block.core) for contrast in self.contrasts])
        write_arrays(self.totals_path(block), {name: np.array(value) for name, value in asdict(totals).items()})

    def totals(self, blocks: Sequence[Block]) -> coils.Totals:
        parts = [read_arrays(await_file(self.totals_path(block))) for block in blocks]
        return coils.Totals(*(np.sum([part[field.name] for part in parts], axis=0) for field in fields(coils.Totals)))

    def jointly(self, block: Block, smoothness: Array, totals: coils.Totals) -> list[float]:
        data = [contrast.read(block.context) for contrast in self.contrasts]
        images, costs = coils.combine_jointly(data, smoothness, totals)
        block.write(self.scratch, (images if self.keep_phase else np.abs(images))[block.inner])
        return costs

    def by_squares(self, block: Block) -> None:
        images = [coils.root_sum_of_squares(contrast.read(block.core).astype(complex)) for contrast in self.contrasts]
        block.write(self.scratch, np.stack(images, axis=3).astype(np.float32))

    def write(self, blocks: Sequence[Block], path: Path) -> None:
        count = len(self.contrasts)
        pieces = itertools.chain.from_iterable(assembled(self.scratch, blocks, self.grid, one) for one in range(count))
        write_nifti(path, self.grid, pieces, np.complex64 if self.keep_phase else np.float32, count)


def combine_coils(
    calibration: run.Calibration, contrasts: Sequence[ComplexImage], smooth: float | None, keep_phase: bool
) -> list[str]:
    """Combine the coils. Without `smooth`, by the root sum of squares."""
    first = contrasts[0].image
    work = _Combination(calibration.unpack_complex(contrasts), calibration.scratch, first.grid, keep_phase)
    smoothness = (smooth or 0.0) / first.grid.spacing
    voxel_bytes = 8 * (first.volumes * (len(contrasts) + 5) + 4 * len(contrasts) + 16)
    blocks = tile(first.grid.shape, run.BLOCK_BYTES // voxel_bytes, np.ceil(_HALO * smoothness).astype(int).tolist())
    sidecar: dict[str, object] = {"Method": "rss"}
    if smooth:
        calibration.store("survey", work.add_up, {work.totals_path(block): (block,) for block in blocks})
        totals = work.totals(blocks)
        if not totals.energy:
            raise InputError(f"{first.path} and the other images hold only zeros")
        arguments = {block.path(work.scratch): (block, smoothness, totals) for block in blocks}
        costs = calibration.store("combine", work.jointly, arguments)
        sidecar = {"Method": "joint", "SmoothingLength": smooth, "Costs": np.sum(costs, axis=0).tolist()}
    else:
        calibration.store("combine", work.by_squares, {block.path(work.scratch): (block,) for block in blocks})
    calibration.each("write", work.write, [(blocks, calibration.path)])
    return calibration.describe(sidecar)
