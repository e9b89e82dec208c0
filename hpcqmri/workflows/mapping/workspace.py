"""A subject between ingest and export: its masked voxels in chunks, in a folder of the work area."""

import time
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from hpcqmri.arrays import Array
from hpcqmri.estimators.base import Batch, Estimator, fit_screened
from hpcqmri.io.files import Damaged, read_own_json
from hpcqmri.io.opening import open_image
from hpcqmri.io.store import Columns
from hpcqmri.io.zarr_input import ZarrImage
from hpcqmri.steps import Shelf


@dataclass(frozen=True)
class Packed:
    folder: Path

    @property
    def facts_path(self) -> Path:
        return self.folder / "ingested.json"

    @cached_property
    def facts(self) -> dict[str, Any]:
        """Ingest writes these last, so they mark its completion."""
        if (facts := read_own_json(self.facts_path)) is None:
            raise Damaged(f"{self.facts_path} is missing or damaged")
        return facts

    def columns(self, name: str) -> Columns:
        """`voxels` places them in the image, `inputs` has the signals and then the known maps, `fitted` the results."""
        return Columns(self.folder / f"{name}.zarr", self.facts["voxels"], self.facts["chunk"])

    def batch(self, estimator: Estimator, start: int, stop: int) -> Batch:
        facts, known = self.facts, estimator.problem.known
        index = self.columns("voxels").read(start, stop)[0].astype(np.int64)
        stored = self.columns("inputs").read(start, stop) if known or not facts["direct"] else np.empty((0, 0))
        signals = _read_in_place(facts["direct"], index) if facts["direct"] else stored[: len(stored) - len(known)]
        maps = dict(zip(known, stored[len(stored) - len(known) :].astype(float), strict=True))
        return Batch(
            np.ascontiguousarray(signals.T, float), maps, np.array(facts["noise"]), index, tuple(facts["shape"])
        )

    def context(self, number: int, halo: int) -> slice:
        """A chunk, with the `halo` slices on either side of it."""
        span = self.columns("fitted").span(number)
        if not halo:
            return span
        starts = self.facts["slice_starts"]
        first, last = np.searchsorted(starts, [span.start, span.stop - 1], side="right") - 1
        return slice(starts[max(first - halo, 0)], starts[min(last + halo + 1, len(starts) - 1)])


def _read_in_place(paths: list[str], index: Array) -> Array:
    rows = []
    for image in map(open_image, map(Path, paths)):
        assert isinstance(image, ZarrImage)
        area = image.grid.shape[0] * image.grid.shape[1]
        first, stop = int(index[0] // area), int(index[-1] // area + 1)
        rows.append(image.magnitude(image.slices(first, stop, range(image.volumes)))[:, index - first * area])
    return np.vstack(rows)


def fit_chunk(folder: Path, estimator: Estimator, number: int, shelf: Shelf) -> float:
    """The fit task. It returns the seconds spent in the estimator."""
    packed = Packed(folder)
    fitted, context = packed.columns("fitted"), packed.context(number, estimator.halo)
    batch, span = packed.batch(estimator, context.start, context.stop), fitted.span(number)
    started = time.perf_counter()
    results = fit_screened(estimator, batch, packed.facts["plan"], shelf)
    seconds = time.perf_counter() - started
    with np.errstate(over="ignore"):
        fitted.write(number, results[:, span.start - context.start : span.stop - context.start].astype(np.float32))
    return seconds
