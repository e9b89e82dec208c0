"""A subject between ingest and export: its masked voxels in chunks, in a folder of the work area."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from hpcqmri.arrays import Array
from hpcqmri.derivatives.records import Motion
from hpcqmri.estimators.base import Batch, Estimator, Plan
from hpcqmri.estimators.screening import Conditions, screen
from hpcqmri.estimators.status import Status
from hpcqmri.io.files import Damaged, await_file, read_own_json
from hpcqmri.io.opening import open_image
from hpcqmri.io.store import Columns
from hpcqmri.io.zarr_input import ZarrImage
from hpcqmri.preprocessing import denoising
from hpcqmri.schema import Record
from hpcqmri.version import CODE

LARGE_GRID = 12_000_000  # voxels, as of a head at 0.8 mm; from here on, reading and writing are split into tasks


class Ingested(Record):
    code: str = CODE  # chunks that another release fitted must not be mixed with this one's
    voxels: int
    chunk: int
    rows: list[str]  # that are fitted
    shape: tuple[int, int, int]
    slice_starts: list[int]  # the first masked voxel of each slice
    direct: list[str] | None  # zarr images that are read where they lie
    noise: list[float]
    noise_source: str
    conditions: Conditions
    units: dict[str, dict[str, Any]]  # of the known maps, as a job would state them
    plan: dict[str, Any]
    denoises: bool
    motion: list[Motion]
    notes: list[str]
    warnings: list[str]

    def plan_of(self, estimator: Estimator) -> Plan:
        return estimator.plan_type.model_validate(self.plan)


@dataclass(frozen=True)
class Workspace:
    folder: Path

    @property
    def mark(self) -> Path:
        """Ingest writes it last, so it marks completion."""
        return self.folder / "ingested.json"

    @property
    def views(self) -> Path:
        return self.folder / "views.npz"

    @property
    def is_complete(self) -> bool:
        return (read_own_json(self.mark) or {}).get("code") == CODE

    @cached_property
    def ingested(self) -> Ingested:
        if (content := read_own_json(await_file(self.mark))) is None:
            raise Damaged(f"{self.mark} is missing or damaged")
        return Ingested.model_validate(content)

    def columns(self, name: str) -> Columns:
        """`voxels` places them in the image, `inputs` has the signals and then the known maps, `fitted` the results."""
        return Columns(self.folder / f"{name}.zarr", self.ingested.voxels, self.ingested.chunk)

    def batch(self, estimator: Estimator, start: int, stop: int) -> Batch:
        ingested = self.ingested
        names = estimator.problem.known
        index = self.columns("voxels").read(start, stop)[0].astype(np.int64)
        stored = self.columns("inputs").read(start, stop) if names or not ingested.direct else np.empty((0, 0))
        signals, maps = np.split(stored, [len(stored) - len(names)])
        if ingested.direct:
            signals = _read_in_place(ingested.direct, index)
        known = dict(zip(names, maps.astype(float), strict=True))
        return Batch(np.ascontiguousarray(signals.T, float), known, np.array(ingested.noise), index, ingested.shape)

    def prepared_batch(self, estimator: Estimator, span: slice) -> Batch:
        """As the estimator gets it."""
        ingested = self.ingested
        if not ingested.denoises:
            return self.batch(estimator, span.start, span.stop)
        context = self.context(span, denoising.HALO)
        batch = self.batch(estimator, context.start, context.stop)
        model = estimator.problem.model
        signed = ingested.conditions.signed
        usable = screen(model, replace(batch, known={}), signed) != Status.BAD_SIGNAL
        if (clipped := ingested.conditions.clipped(batch.signals)) is not None:
            usable &= ~clipped.any(axis=1)
        own = slice(span.start - context.start, span.stop - context.start)
        magnitudes = bool(model.scans) and not signed
        signals, left = denoising.denoise(batch.signals, batch.index, batch.shape, batch.noise, usable, own, magnitudes)
        return replace(batch[own], signals=signals, noise_left=left)

    def context(self, span: slice, halo: int) -> slice:
        """These voxels, with the `halo` slices on either side of them."""
        if not halo:
            return span
        starts = self.ingested.slice_starts
        first, last = np.searchsorted(starts, [span.start, span.stop - 1], side="right") - 1
        return slice(starts[max(first - halo, 0)], starts[min(last + halo + 1, len(starts) - 1)])


def _read_in_place(paths: list[str], index: Array) -> Array:
    rows = []
    for image in map(open_image, map(Path, paths)):
        assert isinstance(image, ZarrImage)
        area = image.grid.shape[0] * image.grid.shape[1]
        first = int(index[0] // area)
        stop = int(index[-1] // area + 1)
        rows.append(image.magnitude(image.slices(first, stop, range(image.volumes)))[:, index - first * area])
    return np.vstack(rows)
