"""The export task: fitted chunks become NIfTI, sidecars, a zarr store and the subject's record."""

import functools
import importlib.metadata
import itertools
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hpcqmri.arrays import Array
from hpcqmri.derivatives.layout import SPECTRUM, STATUS, Dataset, Output, outputs_of
from hpcqmri.estimators.status import Status
from hpcqmri.io import store
from hpcqmri.io.files import Damaged, fingerprint, remove_partials, write_json, write_tsv
from hpcqmri.io.image import Grid
from hpcqmri.io.maps import read_labels
from hpcqmri.io.nifti import write_nifti
from hpcqmri.io.opening import open_image
from hpcqmri.spec.job import Job
from hpcqmri.spec.subjects import Subject
from hpcqmri.steps import Shelf
from hpcqmri.version import __version__
from hpcqmri.workflows.mapping.statistics import Findings
from hpcqmri.workflows.mapping.workspace import Packed


@functools.cache
def versions() -> dict[str, str]:
    return {"hpcqmri": __version__} | {
        name: importlib.metadata.version(name) for name in ("numpy", "scipy", "numba", "zarr", "dask")
    }


def shared_tables(job: Job) -> dict[str, Any]:
    """The parts of a sidecar's job that all subjects share, with absolute paths."""
    model, options = job.tables.model, job.options.model_dump(exclude_none=True)
    if options.get("model"):
        options["model"] = str(job.path(options["model"]))
    custom = {
        "function": str(job.base / model.function) if isinstance(model.function, str) else repr(model.function),
        "units": model.units,
    }
    return {
        "model": {"tissue": model.tissue} | (custom if model.function else {}),
        "estimator": {"method": job.method} | options,
        "output": {"maps": job.tables.output.maps},
        "bids": job.path(job.tables.input.bids) if job.tables.input.bids else None,
    }


def _provenance(subject: Subject, shared: dict[str, Any], facts: dict[str, Any]) -> dict[str, Any]:
    """What each sidecar holds. Its `job`, given to `hpcqmri.run`, makes the same maps again."""
    estimator = subject.estimator
    known = {name: {key: value for key, value in vars(entry).items() if value} for name, entry in subject.known.items()}
    source = {
        "images": subject.images,
        "mask": subject.mask,
        "labels": subject.labels,
        "noise": facts["noise"],
        "subject": subject.name.label,
        "known": known,
    }
    job = {
        "input": {key: value for key, value in source.items() if value},
        "scans": [scan.as_table() for scan in estimator.problem.model.scans],
        "model": shared["model"] | {"priors": estimator.problem.stated_tables()},
        "estimator": shared["estimator"],
        "output": shared["output"],
    }
    sources = (
        {"Sources": [f"bids:raw:{Path(path).relative_to(shared['bids'])}" for path in subject.images]}
        if shared["bids"]
        else {}
    )
    resolved = {key: value for key, value in estimator.problem.describe().items() if key in ("free", "fixed")}
    return sources | {
        "SkullStripped": subject.mask is not None,
        "EstimationAlgorithm": estimator.algorithm,
        "EstimationReference": estimator.reference,
        "hpcqmri": {"format": store.FORMAT, "versions": versions(), "job": job, "parameters": resolved},
    }


class _Writer:
    """Writes each map to NIfTI and to zarr together, a slab at a time."""

    def __init__(
        self, subject: Subject, dataset: Dataset, grid: Grid, voxels: Array, provenance: dict[str, Any]
    ) -> None:
        self.name, self.root, self.grid, self.voxels, self.provenance = (
            subject.name,
            dataset.root,
            grid,
            voxels,
            provenance,
        )
        self.group = store.create_maps(dataset.zarr_path(self.name.prefix), grid, {"subject": self.name.label})

    def _slabs(self, values: Array, array: Any, line: int | None = None) -> Iterator[Array]:
        (width, height, slices), depth = self.grid.shape, store.slab_depth(self.grid)
        for first in range(0, slices, depth):
            slab = np.full((min(depth, slices - first), height, width), array.fill_value, array.dtype)
            start = first * width * height
            low, high = self.voxels.searchsorted(np.array([start, start + slab.size], self.voxels.dtype))
            slab.reshape(-1)[self.voxels[low:high] - start] = values[low:high]
            array[(slice(None), slice(None), slice(first, first + depth), *(() if line is None else (line,)))] = slab.T
            yield slab

    def write(
        self, output: Output, rows: Iterator[Array], dtype: Any = np.float32, t2_lines: Array | None = None
    ) -> None:
        unit, stem, lines = (
            output.quantity.file_unit,
            self.root / output.stem(self.name),
            0 if t2_lines is None else len(t2_lines),
        )
        axis = {} if t2_lines is None else {"T2Values": t2_lines.tolist()}
        array = store.create_map(
            self.group, output.label, self.grid, dtype, {"units": unit, "long_name": output.title} | axis, lines
        )
        slabs = itertools.chain.from_iterable(
            self._slabs(values, array, line if lines else None) for line, values in enumerate(rows)
        )
        write_nifti(stem.with_suffix(".nii.gz"), self.grid, slabs, dtype, lines or None)
        write_json(
            stem.with_suffix(".json"),
            {"Description": output.title} | ({} if output is STATUS else {"Units": unit}) | axis | self.provenance,
        )
        remove_partials(stem.parent, f"{stem.name}.")


def _centre(grid: Grid, voxels: Array) -> list[int]:
    """Where the report cuts its planes: to one side of the midline, which in a brain is mostly fissure."""
    places = np.unravel_index(voxels[:: 1 + len(voxels) // 10_000], grid.shape, order="F")
    sideways = np.abs(grid.affine[0, :3]).argmax()
    return [int(np.quantile(along, 0.3 if axis == sideways else 0.5)) for axis, along in enumerate(places)]


def export(subject: Subject, dataset: Dataset, folder: Path, shared: dict[str, Any], shelf: Shelf) -> None:
    prefix, estimator, packed = subject.name.prefix, subject.estimator, Packed(folder)
    record = dataset.record(prefix)
    if dataset.is_done(record) and not packed.facts_path.exists():
        return  # a worker died after finishing this task, and before reporting it
    if record is None:
        raise Damaged(f"{dataset.record_path(prefix)} is missing or damaged")
    grid, fitted = open_image(Path(subject.images[0])).grid, packed.columns("fitted")
    voxels = packed.columns("voxels").read(0, fitted.voxels)[0]
    order = np.argsort(voxels) if estimator.regroups else slice(None)
    voxels = voxels[order]
    writer = _Writer(subject, dataset, grid, voxels, _provenance(subject, shared, packed.facts))
    with store.spool(folder, fitted.voxels) as table:
        for number in range(fitted.chunks):
            for row, values in enumerate(fitted.read_chunk(number)):
                table.write(row, fitted.span(number).start, values)

        def stored(name: str) -> Array:
            return table.read(estimator.rows.index(name))

        findings = Findings(
            estimator,
            stored("status")[order].astype(np.uint8),
            read_labels(subject.labels, grid, voxels) if subject.labels else None,
        )
        for output in outputs_of(estimator, shared["output"]["maps"]):
            values = stored(output.row)[order] * np.float32(output.quantity.file_scale)
            writer.write(output, iter([values]))
            findings.add_map(output, values)
        writer.write(STATUS, iter([findings.status]), np.uint8)
        if len(lines := estimator.spectrum_axis):
            writer.write(SPECTRUM, (stored(f"spectrum_{line}")[order] for line in range(len(lines))), t2_lines=lines)
        results = findings.conclude(packed, table, shelf)
    legend = ({"index": int(status), "name": status.label, "description": status.meaning} for status in Status)
    write_tsv(dataset.root / f"{STATUS.stem(subject.name)}.tsv", legend)
    written = {file: fingerprint(dataset.root / file) for file in record["files"]}
    results |= {
        "centre": _centre(grid, voxels),
        "placed": grid.placed,
        "folder": subject.name.folder,
        "provenance": writer.provenance,
    }
    dataset.write_record(prefix, record | {"written": written, "results": results})
    packed.facts_path.unlink()
    shutil.rmtree(folder, ignore_errors=True)
