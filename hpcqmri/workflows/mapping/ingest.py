"""The ingest task: a subject's files become chunks of masked voxels, once."""

import contextlib
import math
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from hpcqmri.arrays import Array
from hpcqmri.derivatives import views
from hpcqmri.derivatives.outputs import files_of
from hpcqmri.derivatives.records import SubjectRecord
from hpcqmri.errors import InputError
from hpcqmri.estimators.base import Estimator
from hpcqmri.io.files import Damaged, is_listed, plain, read_arrays, write_arrays, write_json
from hpcqmri.io.fingerprints import InputFile
from hpcqmri.io.image import Image
from hpcqmri.io.stack import Stack
from hpcqmri.io.store import Columns, Spool, spool
from hpcqmri.io.zarr_input import ZarrImage
from hpcqmri.remarks import Remarks
from hpcqmri.schema import Record
from hpcqmri.spec.subjects import Subject
from hpcqmri.workflows.mapping.alignment import Alignment, folder_name
from hpcqmri.workflows.mapping.file_source import FileSource
from hpcqmri.workflows.mapping.fit import chunk_size
from hpcqmri.workflows.mapping.places import UNSHARED_WORK, Places
from hpcqmri.workflows.mapping.sources import Sink
from hpcqmri.workflows.mapping.stages import sample_places, survey_files
from hpcqmri.workflows.mapping.survey import Survey
from hpcqmri.workflows.mapping.workspace import LARGE_GRID, Ingested, Workspace

_SLAB_BYTES = 128_000_000
_STASH = "read"


class ToFit(Record):
    token: str
    ingested: Ingested
    chunks: list[int]


def ingest(subject: Subject, places: Places, cores: int, chunk: int | None, whole: bool) -> Any:
    """Return a `ToFit`, as JSON. Whatever is intact from an earlier try is kept."""
    prefix = subject.name.prefix
    _require_access(places, whole)
    record = places.dataset.record(prefix)
    token = places.permit.token
    if record and (earlier := Workspace(places.workspace(prefix, record.token))).is_complete:
        token = record.token
        chunk = earlier.ingested.chunk
        with contextlib.suppress(Damaged):
            _verify(earlier, subject)
            return _left_to_fit(earlier, subject.estimator)
    folder = places.workspace(prefix, token)
    folder.mkdir(parents=True, exist_ok=True)
    inputs = {role: InputFile.of(path) for role, path in subject.files.items()}
    try:
        alignment = _alignment(subject, places)
        for scan in range(len(alignment.scans)) if alignment else ():  # any that a damaged workspace was made without
            align(subject, places, whole, scan, even_if_ingested=True)
        write_json(Workspace(folder).mark, _pack(subject, folder, cores, chunk, alignment))
        if alignment:
            shutil.rmtree(alignment.folder, ignore_errors=True)
    finally:
        shutil.rmtree(folder / _STASH, ignore_errors=True)
    files = list(dict.fromkeys([*files_of(subject), *(record.files if record else ())]))  # older maps may be there
    started = SubjectRecord(label=subject.name.label, token=token, recipe=subject.recipe, inputs=inputs, files=files)
    with places.permit.staging() as staged:
        if is_listed(places.finished_mark(prefix)):  # by another worker, while this one was suspended
            shutil.rmtree(folder.parent, ignore_errors=True)
            return None
        places.commit(staged, prefix, started, [])
    return _left_to_fit(Workspace(folder), subject.estimator)


def _require_access(places: Places, whole: bool) -> None:
    places.permit.require()
    if not whole and not is_listed(places.work_mark):
        raise InputError(UNSHARED_WORK)


def _alignment(subject: Subject, places: Places) -> Alignment | None:
    if not subject.recipe.registers:
        return None
    return Alignment(subject, places.workspace(subject.name.prefix, folder_name(subject)))


def _is_ingested(subject: Subject, places: Places) -> bool:
    record = places.dataset.record(subject.name.prefix)
    return record is not None and Workspace(places.workspace(subject.name.prefix, record.token)).is_complete


def align(subject: Subject, places: Places, whole: bool, scan: int, even_if_ingested: bool = False) -> None:
    """The task that registers one scan."""
    _require_access(places, whole)
    if (alignment := _alignment(subject, places)) and (even_if_ingested or not _is_ingested(subject, places)):
        alignment.align(scan)


def read_ahead(subject: Subject, places: Places, whole: bool, part: str | None) -> list[str]:
    """The task that reads one part of a large subject. Without a part it finds the voxels, and returns the parts."""
    _require_access(places, whole)
    if _is_ingested(subject, places):
        return []
    stash = places.workspace(subject.name.prefix, places.permit.token) / _STASH
    source = FileSource(subject, stash=stash, fills_stash=True, alignment=_alignment(subject, places))
    voxels = source.find_voxels(Remarks())
    if part:
        source.read_part(part, voxels, sample_places(len(voxels)))
    return source.parts


def _verify(workspace: Workspace, subject: Subject) -> None:
    if workspace.ingested.rows != subject.estimator.rows:
        shutil.rmtree(workspace.folder / "fitted.zarr", ignore_errors=True)
        write_json(workspace.mark, workspace.ingested.replace(rows=subject.estimator.rows))
    read_arrays(workspace.views)
    direct = workspace.ingested.direct
    if direct and direct != list(subject.images):
        raise Damaged("the images have moved")
    for number in range(workspace.columns("voxels").chunks):
        workspace.columns("voxels").read_chunk(number)
        if subject.known or not direct:
            workspace.columns("inputs").read_chunk(number)


def _left_to_fit(workspace: Workspace, estimator: Estimator) -> Any:
    fitted = workspace.columns("fitted")
    fitted.create(len(estimator.rows), np.float32, by_row=math.prod(workspace.ingested.shape) >= LARGE_GRID)
    chunks = [number for number in range(fitted.chunks) if not fitted.intact(number)]
    return plain(ToFit(token=workspace.folder.name, ingested=workspace.ingested, chunks=chunks))


def _suits_in_place(images: list[Image], voxels: Array, chunk: int) -> bool:
    """Zarr input is read where it lies if a fit task would decode little more than it needs."""
    shape = images[0].grid.shape
    slices = (int(voxels[-1]) - int(voxels[0])) // (shape[0] * shape[1]) + 1
    needed = math.ceil(slices * min(chunk / len(voxels), 1))
    return all(
        isinstance(image, ZarrImage) and image.depth <= 4 * needed
        and (needed + 2 * image.depth) * shape[0] * shape[1] * image.volumes * 8 <= _SLAB_BYTES
        for image in images
    )  # fmt: skip


class _Packer:
    """Takes the signals by volume, as the files give them, and writes them by chunk."""

    table: Spool
    chunk: int
    direct: bool

    def __init__(
        self, subject: Subject, folder: Path, cleanup: contextlib.ExitStack, cores: int, chunk: int | None
    ) -> None:
        self.estimator = subject.estimator
        self.denoises = subject.recipe.denoises
        self.folder = folder
        self.cleanup = cleanup
        self.cores = cores
        self.wanted_chunk = chunk

    def make_sink(self, stack: Stack, voxels: Array) -> Sink | None:
        self.chunk = min(
            self.wanted_chunk or chunk_size(self.estimator, len(voxels), self.cores, self.denoises), len(voxels)
        )
        self.direct = (
            stack.is_plain
            and not (self.estimator.regroups or self.denoises or stack.may_be_signed)
            and _suits_in_place(stack.images, voxels, self.chunk)
        )
        self.table = self.cleanup.enter_context(spool(self.folder, len(voxels)))
        return None if self.direct else self.table.write

    def write(self, survey: Survey) -> None:
        table = self.table
        voxels = survey.voxels
        rows = 0 if self.direct else self.estimator.problem.model.volumes
        for name in self.estimator.problem.known:
            table.write(rows, 0, survey.known[name])
            rows += 1
        if self.estimator.regroups and not self.denoises:  # which needs neighbours together
            order = np.argsort(self.estimator.groups(survey.known, survey.plan), kind="stable")
            voxels = voxels[order]
            for row in range(rows):
                table.write(row, 0, table.read(row)[order])
        index = Columns(self.folder / "voxels.zarr", len(voxels), self.chunk)
        inputs = Columns(self.folder / "inputs.zarr", len(voxels), self.chunk)
        index.create(1, np.int32)
        if rows:
            inputs.create(rows, np.float32)
        for number in range(index.chunks):
            index.write(number, voxels[None, index.span(number)])
            if rows:
                inputs.write(number, np.array([table.read(row, inputs.span(number)) for row in range(rows)]))


def _write_views(source: FileSource, survey: Survey, path: Path) -> None:
    stride = source.view_stride(survey.voxels)
    arrays = {
        views.KNOWN + name: views.thinned(source.grid, survey.voxels, values, stride)
        for name, values in survey.known.items()
    }
    write_arrays(path, arrays | {views.INPUT: source.first_volume, views.STRIDE: np.array(stride)})


def _pack(subject: Subject, folder: Path, cores: int, chunk: int | None, alignment: Alignment | None) -> Ingested:
    with contextlib.ExitStack() as cleanup:
        packer = _Packer(subject, folder, cleanup, cores, chunk)
        source = FileSource(subject, packer.make_sink, folder / _STASH, alignment=alignment)
        survey = survey_files(subject, source)
        packer.write(survey)
    _write_views(source, survey, Workspace(folder).views)
    width, height, depth = source.grid.shape
    slice_starts = survey.voxels.searchsorted((np.arange(depth + 1) * width * height).astype(survey.voxels.dtype))
    return Ingested(
        voxels=len(survey.voxels),
        chunk=packer.chunk,
        rows=subject.estimator.rows,
        shape=source.grid.shape,
        slice_starts=slice_starts.tolist(),
        direct=list(subject.images) if packer.direct else None,
        noise=survey.noise.tolist(),
        noise_source=survey.noise_source,
        conditions=survey.conditions,
        units=source.units,
        plan=survey.plan.model_dump(),
        denoises=source.denoises,
        motion=alignment.motions() if alignment else [],
        notes=survey.remarks.notes,
        warnings=survey.remarks.warnings,
    )
