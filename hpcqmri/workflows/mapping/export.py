"""The export task: fitted chunks become NIfTI, sidecars, a zarr store and the subject's record."""

import contextlib
import functools
import itertools
import math
import shutil
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hpcqmri.arrays import Array
from hpcqmri.derivatives import views
from hpcqmri.derivatives.outputs import SPECTRUM, STATUS, Output, every_output, files_of, store_name, views_name
from hpcqmri.derivatives.records import MapSummary, Results
from hpcqmri.derivatives.sidecars import axis_of, provenance, write_sidecars, write_transforms
from hpcqmri.estimators.status import Status
from hpcqmri.grid import Grid
from hpcqmri.io import store
from hpcqmri.io.files import await_file, is_listed, read_arrays, read_own_json, write_arrays, write_json, write_tsv
from hpcqmri.io.fingerprints import InputFile, OwnFile
from hpcqmri.io.nifti import write_nifti
from hpcqmri.io.opening import open_image
from hpcqmri.physics.parameters import T2_STAR
from hpcqmri.remarks import Remarks
from hpcqmri.schema import Record
from hpcqmri.spec.subjects import Subject
from hpcqmri.workflows.mapping import statistics
from hpcqmri.workflows.mapping.places import Places
from hpcqmri.workflows.mapping.workspace import LARGE_GRID, Workspace


class _Writer:
    """Writes each map to NIfTI and to zarr together, a slab at a time."""

    def __init__(self, subject: Subject, root: Path, grid: Grid, voxels: Array) -> None:
        self.subject = subject
        self.root = root
        self.grid = grid
        self.voxels = voxels
        self.group = store.create_maps(root / store_name(subject.name.prefix), grid, {"subject": subject.name.label})

    def _slabs(self, values: Array, array: Any, line: int | None) -> Iterator[Array]:
        width, height, slices = self.grid.shape
        depth = store.slab_depth(self.grid)
        for first in range(0, slices, depth):
            slab = np.full((min(depth, slices - first), height, width), array.fill_value, array.dtype)
            start = first * width * height
            low, high = self.voxels.searchsorted(np.array([start, start + slab.size], self.voxels.dtype))
            slab.reshape(-1)[self.voxels[low:high] - start] = values[low:high]
            where = np.s_[:, :, first : first + depth]
            array[where if line is None else (*where, line)] = slab.T
            yield slab

    def write(self, output: Output, rows: Iterable[Array], dtype: Any = np.float32, lines: int = 0) -> None:
        attributes = {"units": output.quantity.file_unit, "long_name": output.title} | axis_of(self.subject, output)
        array = store.create_map(self.group, output.label, self.grid, dtype, attributes, lines)
        slabs = itertools.chain.from_iterable(
            self._slabs(values, array, line if lines else None) for line, values in enumerate(rows)
        )
        write_nifti(self.root / f"{output.stem(self.subject.name)}.nii.gz", self.grid, slabs, dtype, lines or None)


def _centre(grid: Grid, voxels: Array) -> list[int]:
    """Where the report cuts its planes: to one side of the midline, which in a brain is mostly fissure."""
    places = np.unravel_index(voxels[:: 1 + len(voxels) // 10_000], grid.shape, order="F")
    sideways = np.abs(grid.affine[0, :3]).argmax()
    return [int(np.quantile(along, 0.3 if axis == sideways else 0.5)) for axis, along in enumerate(places)]


class _Exporter:
    """`read_row` gives a row of the fitted table, in the order of the chunks."""

    def __init__(self, subject: Subject, workspace: Workspace, root: Path, read_row: Callable[[int], Array]) -> None:
        self.subject = subject
        self.rows = subject.estimator.rows
        self.read_row = read_row
        self.grid = open_image(Path(subject.images[0])).grid
        voxels = workspace.columns("voxels").read(0, workspace.ingested.voxels, 0)
        self.order = np.argsort(voxels) if subject.estimator.regroups else slice(None)
        self.voxels = voxels[self.order]
        self.writer = _Writer(subject, root, self.grid, self.voxels)
        self.remarks = Remarks()

    @functools.cached_property
    def atlases(self) -> dict[str, statistics.Regions]:
        return statistics.read_atlases(self.subject, self.grid, self.voxels, self.remarks)

    @functools.cached_property
    def counted(self) -> Array:
        return statistics.counted_voxels(self.subject.estimator, self.stored)

    def write_views(self, workspace: Workspace, path: Path) -> None:
        first = every_output(self.subject)[0]
        values = np.where(self.counted, self.stored(first.fitted_row) * np.float32(first.quantity.file_scale), np.nan)
        own = {
            views.AFFINE: self.grid.affine,
            views.COUNTED: np.packbits(self.counted),
            views.THUMBNAIL: views.thumbnail(self.grid, self.voxels, values, _centre(self.grid, self.voxels)),
        }
        write_arrays(
            path, statistics.outlines(self.atlases, self.grid, self.voxels, read_arrays(workspace.views) | own)
        )

    def stored(self, name: str) -> Array:
        return self.read_row(self.rows.index(name))[self.order]

    def write(self, output: Output) -> MapSummary | None:
        if output is STATUS:
            self.writer.write(STATUS, [self.stored("status").astype(np.uint8)], np.uint8)
            return None
        if output is SPECTRUM:
            lines = len(self.subject.estimator.spectrum_axis)
            self.writer.write(SPECTRUM, (self.stored(f"spectrum_{line}") for line in range(lines)), lines=lines)
            return None
        values = self.stored(output.fitted_row) * np.float32(output.quantity.file_scale)
        self.writer.write(output, [values])
        has_regions = output.row in (*self.subject.estimator.written, T2_STAR.name)
        return statistics.summarise(output, values, self.counted, self.atlases if has_regions else {})


class _WrittenAhead(Record):
    summary: MapSummary | None
    warnings: list[str]


def _ahead(subject: Subject, places: Places, label: str) -> Path:
    """Inside the permit, on the output's file system, from where a rename commits it."""
    return places.permit.folder / f"{subject.name.prefix}.{label}"


def write_ahead(subject: Subject, places: Places, token: str, label: str) -> None:
    """The task that writes one map of a large subject, for `export` to gather."""
    workspace = Workspace(places.workspace(subject.name.prefix, token))
    fitted = workspace.columns("fitted")
    with places.permit.staging() as staged:
        exporter = _Exporter(subject, workspace, staged / "map", lambda row: fitted.read(0, fitted.voxels, row))
        summary = exporter.write(next(output for output in every_output(subject) if output.label == label))
        write_json(staged / "map" / "written.json", _WrittenAhead(summary=summary, warnings=exporter.remarks.warnings))
        places.permit.withdraw(staged, _ahead(subject, places, label))
        (staged / "map").rename(_ahead(subject, places, label))


def _gather(exporter: _Exporter, output: Output, places: Places, root: Path) -> MapSummary | None:
    subject = exporter.subject
    folder = _ahead(subject, places, output.label)
    content = read_own_json(await_file(folder / "written.json")) if is_listed(folder) else None
    if content is None:
        return exporter.write(output)
    written = _WrittenAhead.model_validate(content)
    (folder / "written.json").unlink()  # if this task dies now, the next try writes the map itself
    for name in (f"{output.stem(subject.name)}.nii.gz", f"{store_name(subject.name.prefix)}/{output.label}"):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).rename(root / name)
    shutil.rmtree(folder, ignore_errors=True)
    for warning in written.warnings:
        exporter.remarks.warn(warning)
    return written.summary


@contextlib.contextmanager
def _row_reader(workspace: Workspace) -> Iterator[Callable[[int], Array]]:
    """A small subject's chunks can be read only whole, so they are turned into rows first."""
    fitted = workspace.columns("fitted")
    if math.prod(workspace.ingested.shape) >= LARGE_GRID:
        yield lambda row: fitted.read(0, fitted.voxels, row)
        return
    with store.spool(workspace.folder, fitted.voxels) as table:
        for number in range(fitted.chunks):
            for row, values in enumerate(fitted.read_chunk(number)):
                table.write(row, fitted.span(number).start, values)
        yield table.read


def _write_maps(subject: Subject, workspace: Workspace, root: Path, places: Places) -> Results:
    estimator = subject.estimator
    ingested = workspace.ingested
    with _row_reader(workspace) as read_row:
        exporter = _Exporter(subject, workspace, root, read_row)
        maps = [summary for output in every_output(subject) if (summary := _gather(exporter, output, places, root))]
        exporter.write_views(workspace, root / views_name(subject.name.prefix))
        status = read_row(estimator.rows.index("status")).astype(np.uint8)
        misfits = read_row(estimator.rows.index("rmse"))
        bounds = statistics.shares_at_bounds(estimator, read_row)
    unfitted = statistics.count_unfitted_clipped(status, misfits)
    examples = statistics.example_fits(estimator, workspace, misfits, places.cache(subject))
    responses = statistics.responses(estimator, workspace, status, places.cache(subject))
    grid = exporter.grid
    voxels = exporter.voxels
    counts = statistics.count_status(status)
    model = estimator.problem.model
    return Results(
        voxels=len(voxels),
        status=counts,
        bounds=bounds,
        maps=[summary.replace(response=responses.get(summary.row)) for summary in maps],
        noise=ingested.noise,
        noise_source=ingested.noise_source,
        notes=[*estimator.problem.notes, *ingested.notes],
        warnings=[*ingested.warnings, *statistics.status_warnings(counts, unfitted, subject.may_have_moved)],
        label_warnings=exporter.remarks.warnings,
        region_names={name: regions.names for name, regions in exporter.atlases.items()},
        motion=ingested.motion,
        examples=examples,
        echo_times=model.echo_times().tolist() if model.plain_spin_echoes else None,
        centre=_centre(grid, voxels),
        placed=grid.placed,
        folder=subject.name.folder,
        provenance=provenance(subject, ingested.noise, ingested.units),
    )


def export(subject: Subject, places: Places, token: str) -> None:
    prefix = subject.name.prefix
    workspace = Workspace(places.workspace(prefix, token))
    record = places.dataset.require_record(prefix)
    if places.dataset.is_done(record) and not workspace.mark.exists():
        return  # a worker died after finishing this task, and before reporting it
    labels = {role: InputFile.of(path) for role, path in subject.label_files.items()}
    files = files_of(subject)
    with places.permit.staging() as staged:
        results = _write_maps(subject, workspace, staged, places)
        write_sidecars(staged, subject, results.provenance)
        write_transforms(staged, subject, results.motion)
        legend = ({"index": int(code), "name": code.label, "description": code.meaning} for code in Status)
        write_tsv(staged / f"{STATUS.stem(subject.name)}.tsv", legend)
        written = {file: OwnFile.of(staged / file) for file in files}
        done = record.replace(inputs=record.inputs | labels, files=files, written=written, results=results)
        for unwanted in set(record.files) - set(files):
            if places.dataset.holds(unwanted):
                places.permit.withdraw(staged, places.dataset.root / unwanted)
        places.commit(staged, prefix, done, files)
    workspace.mark.unlink()
    shutil.rmtree(workspace.folder, ignore_errors=True)
    with contextlib.suppress(OSError):
        workspace.folder.parent.rmdir()
