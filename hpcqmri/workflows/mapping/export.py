"""The export task: fitted chunks become NIfTI, sidecars, a zarr store and the subject's record."""

import contextlib
import itertools
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hpcqmri.arrays import Array
from hpcqmri.derivatives.outputs import SPECTRUM, STATUS, Output, files_of, outputs_of, store_name
from hpcqmri.derivatives.records import Results
from hpcqmri.derivatives.sidecars import axis_of, provenance, write_sidecars
from hpcqmri.estimators.status import Status
from hpcqmri.grid import Grid
from hpcqmri.io import store
from hpcqmri.io.files import write_tsv
from hpcqmri.io.fingerprints import InputFile, OwnFile
from hpcqmri.io.nifti import write_nifti
from hpcqmri.io.opening import open_image
from hpcqmri.remarks import Remarks
from hpcqmri.spec.subjects import Subject
from hpcqmri.steps import Prepared
from hpcqmri.workflows.mapping import statistics
from hpcqmri.workflows.mapping.places import Places
from hpcqmri.workflows.mapping.workspace import Workspace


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


def _write_maps(subject: Subject, workspace: Workspace, root: Path, prepared: Prepared) -> Results:
    estimator = subject.estimator
    ingested = workspace.ingested
    grid = open_image(Path(subject.images[0])).grid
    fitted = workspace.columns("fitted")
    voxels = workspace.columns("voxels").read(0, fitted.voxels)[0]
    order = np.argsort(voxels) if estimator.regroups else slice(None)
    voxels = voxels[order]
    writer = _Writer(subject, root, grid, voxels)
    remarks = Remarks()
    regions = statistics.read_regions(subject, grid, voxels, remarks)
    with store.spool(workspace.folder, fitted.voxels) as table:
        for number in range(fitted.chunks):
            for row, values in enumerate(fitted.read_chunk(number)):
                table.write(row, fitted.span(number).start, values)

        def stored(name: str) -> Array:
            return table.read(estimator.rows.index(name))[order]

        maps = []
        for output in outputs_of(estimator, subject.maps):
            values = stored(output.fitted_row) * np.float32(output.quantity.file_scale)
            writer.write(output, [values])
            maps.append(statistics.summarise(output, values, regions))
        status = stored("status").astype(np.uint8)
        unfitted = statistics.count_unfitted_clipped(status, stored("rmse"))
        writer.write(STATUS, [status], np.uint8)
        if lines := len(estimator.spectrum_axis):
            writer.write(SPECTRUM, (stored(f"spectrum_{line}") for line in range(lines)), lines=lines)
        bounds = statistics.shares_at_bounds(estimator, table)
        examples = statistics.example_fits(estimator, workspace, table, prepared)
    counts = statistics.count_status(status)
    model = estimator.problem.model
    return Results(
        voxels=len(voxels),
        status=counts,
        bounds=bounds,
        maps=maps,
        noise=ingested.noise,
        noise_source=ingested.noise_source,
        notes=[*estimator.problem.notes, *ingested.notes],
        warnings=[*ingested.warnings, *statistics.status_warnings(counts, unfitted)],
        label_warnings=remarks.warnings,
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
        results = _write_maps(subject, workspace, staged, places.cache(subject))
        write_sidecars(staged, subject, results.provenance)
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
