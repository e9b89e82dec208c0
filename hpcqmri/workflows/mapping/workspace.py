"""A subject between ingest and export: its masked voxels in chunks, in a folder of the work area."""

import shutil
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from hpcqmri.core.arrays import Array, digest
from hpcqmri.core.schema import Record
from hpcqmri.core.version import CODE
from hpcqmri.derivatives.outputs import pooled_output
from hpcqmri.derivatives.sidecars import Units
from hpcqmri.discovery.subjects import Subject
from hpcqmri.estimators.base import Estimator, Plan
from hpcqmri.estimators.batch import Batch
from hpcqmri.estimators.pooling import pooling
from hpcqmri.estimators.screening import SignalConditions, screen
from hpcqmri.estimators.status import Status
from hpcqmri.io.images.opening import open_image
from hpcqmri.io.images.zarr_input import ZarrImage
from hpcqmri.io.storage.files import Damaged, await_file
from hpcqmri.io.storage.fingerprints import InputFile
from hpcqmri.io.storage.receipts import read_sealed, write_sealed
from hpcqmri.io.storage.store import ChunkedTable
from hpcqmri.preprocessing.base import Chunk, Motion
from hpcqmri.preprocessing.steps import Pipeline
from hpcqmri.workflows.mapping.tiling import Tiling

LARGE_GRID = 12_000_000  # voxels, as of a head at 0.8 mm; from here on, reading and writing are split into tasks


def recipe_digest(subject: Subject) -> str:
    """Return a short name for all the settings that a subject's maps depend on."""
    return digest(subject.recipe.model_dump())


def pools_voxels(subject: Subject) -> bool:
    """Return whether a subject's statistics need its voxels and the estimator's state, beside its maps."""
    estimator = pooling(subject.estimator)
    return bool(estimator and pooled_output(subject) and not estimator.why_not_pooled())


def stored_terms(subject: Subject) -> list[str]:
    """Return the terms of regional estimates that a subject's fits store. Those of filtered voxels wouldn't serve."""
    estimator = pooling(subject.estimator)
    if not estimator or not estimator.fit_gives_terms:
        return []
    if subject.recipe.pipeline.on_chunks or not pools_voxels(subject):
        return []
    return estimator.pooling_terms


class IngestRecord(Record):
    """What ingest found of a subject, and all that its chunks were made from."""

    code: str = CODE  # chunks that another release fitted must not be mixed with this one's
    recipe: str  # a digest of the subject's
    inputs: dict[str, InputFile]  # as they were read, by role
    voxels: int
    chunk: int
    tiling: Tiling | None  # if its search is cut into tiles
    rows: list[str]  # that are fitted
    shape: tuple[int, int, int]
    slice_starts: list[int]  # the first masked voxel of each slice
    in_place: list[str] | None  # zarr images that are read where they lie
    noise: list[float]
    noise_source: str
    conditions: SignalConditions
    units: Units
    plan: dict[str, Any]
    steps: list[str]  # of [preprocess]
    motion: list[Motion]
    notes: list[str]
    warnings: list[str]

    def plan_of(self, estimator: Estimator) -> Plan:
        """Return the stored plan, as the estimator's own type."""
        return estimator.plan_type.model_validate(self.plan)


@dataclass(frozen=True)
class Workspace:
    """One run's folder of a subject's chunks."""

    folder: Path

    @property
    def mark(self) -> Path:
        """The file that ingest writes last, to mark completion."""
        return self.folder / "ingested.json"

    @property
    def views(self) -> Path:
        """The file with the first volume and the known maps, thinned for the page."""
        return self.folder / "views.npz"

    def tile_path(self, block: int, atoms: range) -> Path:
        """Return a tile's file. Its name holds all that its content depends on, as a subject may be ingested anew."""
        span = self.block_span(block)
        return self.folder / "tiles" / f"{span.start}-{span.stop}" / f"{atoms.start}-{atoms.stop}.npz"

    def block_span(self, block: int) -> slice:
        """Return the voxels of a block of tiles."""
        assert self.ingested.tiling
        size = self.ingested.tiling.chunks_per_block * self.ingested.chunk
        return slice(block * size, min((block + 1) * size, self.ingested.voxels))

    def write_mark(self, record: IngestRecord) -> None:
        """Mark the subject as ingested. All its chunks must be stored already."""
        write_sealed(self.mark, record.model_dump())

    def forget_fits(self) -> None:
        """Remove the fitted chunks and tiles, and the mark that would vouch for them."""
        self.mark.unlink(missing_ok=True)
        for name in ("fitted.zarr", "terms.zarr", "tiles"):
            shutil.rmtree(self.folder / name, ignore_errors=True)

    def serves(self, subject: Subject) -> bool:
        """Return whether this release has ingested the subject here, by its present recipe and files."""
        content = read_sealed(self.mark) or {}
        if content.get("code") != CODE or content["recipe"] != recipe_digest(subject):
            return False
        before = IngestRecord.model_validate(content).inputs
        files = subject.files
        if before.keys() != files.keys():
            return False
        return all(before[role].found_at(path) for role, path in files.items())

    @cached_property
    def ingested(self) -> IngestRecord:
        """What ingest recorded. It raises `Damaged` if the mark can't be read."""
        content = read_sealed(await_file(self.mark))
        if content is None:
            raise Damaged(f"{self.mark} is missing or damaged")
        return IngestRecord.model_validate(content)

    @cached_property
    def _tables(self) -> dict[str, ChunkedTable]:
        """Each is opened on its first use, and then stays open."""
        sizes = self.ingested.voxels, self.ingested.chunk
        names = "voxels", "inputs", "fitted", "terms"
        return {name: ChunkedTable(self.folder / f"{name}.zarr", *sizes) for name in names}

    def table(self, name: str) -> ChunkedTable:
        """Open one of its tables.

        `voxels` places them in the image, `inputs` has the signals and then the known maps, `fitted` the results.
        `terms`, if it is there, has what the fits found for the regions' own estimates.
        """
        return self._tables[name]

    def batch(self, estimator: Estimator, start: int, stop: int) -> Batch:
        """Read the masked voxels from `start` to `stop`, with their known values."""
        ingested = self.ingested
        names = estimator.problem.known
        index = self.table("voxels").read(start, stop)[0].astype(np.int64)
        stored = np.empty((0, 0))
        if names or not ingested.in_place:
            stored = self.table("inputs").read(start, stop)
        signals, maps = np.split(stored, [len(stored) - len(names)])
        if ingested.in_place:
            signals = _read_in_place(ingested.in_place, index)
        known = dict(zip(names, maps.astype(float), strict=True))
        return Batch(np.ascontiguousarray(signals.T, float), known, np.array(ingested.noise), index, ingested.shape)

    def filtered_batch(self, estimator: Estimator, span: slice) -> Batch:
        """Return these voxels as the estimator gets them, after the steps that filter chunks."""
        pipeline = Pipeline.of(self.ingested.steps)
        context = self.context(span, pipeline.halo)
        batch = self.batch(estimator, context.start, context.stop)
        without_halo = slice(span.start - context.start, span.stop - context.start)
        for step in pipeline.on_chunks:
            wanted = slice(0, len(batch))
            if step is pipeline.on_chunks[-1]:
                wanted = without_halo
            signals, left = step.filter_chunk(self._as_chunk(estimator, batch, wanted))
            batch = replace(batch[wanted], signals=signals)
            if left is not None:
                batch = replace(batch, noise_left=batch.noise_shares * left)
        return batch

    def _as_chunk(self, estimator: Estimator, batch: Batch, wanted: slice) -> Chunk:
        model = estimator.problem.model
        conditions = self.ingested.conditions
        usable = screen(model, replace(batch, known={}), conditions.signed) != Status.BAD_SIGNAL
        clipped = conditions.clipped(batch.signals)
        if clipped is not None:
            usable &= ~clipped.any(axis=1)
        are_magnitudes = bool(model.scans) and not conditions.signed
        return Chunk(batch.signals, batch.index, batch.shape, batch.noise, usable, wanted, are_magnitudes)

    def context(self, span: slice, halo: int) -> slice:
        """Return these voxels, with the `halo` slices on either side of them."""
        if not halo:
            return span
        starts = self.ingested.slice_starts
        first, last = np.searchsorted(starts, [span.start, span.stop - 1], side="right") - 1
        return slice(starts[max(first - halo, 0)], starts[min(last + halo + 1, len(starts) - 1)])


def _read_in_place(paths: list[str], index: Array) -> Array:
    """Return the signals (volumes, n) of some sorted voxels, from the zarr images themselves."""
    rows = []
    for image in map(open_image, map(Path, paths)):
        assert isinstance(image, ZarrImage)
        area = image.grid.shape[0] * image.grid.shape[1]
        first = int(index[0] // area)
        stop = int(index[-1] // area + 1)
        rows.append(image.magnitude(image.slices(first, stop, range(image.volumes)))[:, index - first * area])
    return np.vstack(rows)
