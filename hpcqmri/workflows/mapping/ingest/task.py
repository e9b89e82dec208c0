"""The ingest task: a subject's files become chunks of masked voxels, once."""

import contextlib
import math
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.core.idle_cores import side_by_side
from hpcqmri.core.remarks import Remarks
from hpcqmri.core.schema import Record
from hpcqmri.derivatives import views
from hpcqmri.derivatives.outputs import files_of
from hpcqmri.derivatives.records import SubjectRecord
from hpcqmri.discovery.subjects import Subject
from hpcqmri.estimators.base import Estimator
from hpcqmri.estimators.capabilities import grouping
from hpcqmri.io.images.image import Image
from hpcqmri.io.images.stack import Stack
from hpcqmri.io.images.zarr_input import ZarrImage
from hpcqmri.io.storage.files import Damaged, is_listed, plain, read_arrays, write_arrays, write_json
from hpcqmri.io.storage.fingerprints import InputFile
from hpcqmri.io.storage.spool import Spool, spool
from hpcqmri.io.storage.store import ChunkedTable
from hpcqmri.workflows.mapping.ingest.before import anatomy_of, is_ingested, preprocessed_scans
from hpcqmri.workflows.mapping.ingest.chunking import chunk_size, voxel_seconds
from hpcqmri.workflows.mapping.ingest.file_source import FileSource
from hpcqmri.workflows.mapping.ingest.sources import Sink
from hpcqmri.workflows.mapping.ingest.stages import sample_places, survey_files
from hpcqmri.workflows.mapping.ingest.survey import Survey
from hpcqmri.workflows.mapping.ingest.workspace import LARGE_GRID, IngestRecord, Workspace
from hpcqmri.workflows.mapping.paths import SubjectRun
from hpcqmri.workflows.mapping.preprocess.task import PreprocessedScans

_SLAB_BYTES = 128_000_000
_STASH = "read"


class IngestResult(Record):
    token: str
    ingested: IngestRecord
    chunks_to_fit: list[int]


def ingest(run: SubjectRun) -> Any:
    """Survey a subject and store its chunks. Keep what an earlier try left.

    Return an `IngestResult` as JSON, or None if another worker has finished the subject meanwhile.
    """
    subject = run.subject
    paths = run.paths
    run.require_access()
    record = paths.dataset.record(run.prefix)
    token = paths.lease.token
    chunk = run.options.chunk_voxels
    if record and (earlier := Workspace(paths.workspace(run.prefix, record.token))).is_complete:
        token = record.token
        chunk = earlier.ingested.chunk
        with contextlib.suppress(Damaged):
            _verify(earlier, subject)
            return _left_to_fit(earlier, subject.estimator)
    workspace = Workspace(paths.workspace(run.prefix, token))
    inputs = {role: InputFile.of(path) for role, path in subject.files.items()}
    _fill(workspace, run, chunk)
    files = list(dict.fromkeys([*files_of(subject), *(record.files if record else ())]))  # older maps may be there
    started = SubjectRecord(label=subject.name.label, token=token, recipe=subject.recipe, inputs=inputs, files=files)
    with paths.lease.staging() as staged:
        if is_listed(paths.finished_mark(run.prefix)):  # by another worker, while this one was suspended
            shutil.rmtree(workspace.folder.parent, ignore_errors=True)
            return None
        paths.commit(staged, run.prefix, started, [])
    return _left_to_fit(workspace, subject.estimator)


def _fill(workspace: Workspace, run: SubjectRun, chunk: int | None) -> None:
    workspace.folder.mkdir(parents=True, exist_ok=True)
    try:
        if preprocessed := preprocessed_scans(run):
            preprocessed.process_all()  # their tasks do nothing beside a workspace that later proves damaged
        write_json(workspace.mark, _pack(run, workspace.folder, chunk, preprocessed))
        if preprocessed:
            shutil.rmtree(preprocessed.folder, ignore_errors=True)
    finally:
        shutil.rmtree(workspace.folder / _STASH, ignore_errors=True)


def read_ahead(run: SubjectRun, part: str | None) -> list[str]:
    """Read one part of a large subject ahead of ingest. Without a part, find its voxels. Return the parts."""
    run.require_access()
    if is_ingested(run):
        return []
    stash = run.paths.workspace(run.prefix, run.paths.lease.token) / _STASH
    source = FileSource(run.subject, None, stash, True, preprocessed_scans(run), anatomy_of(run).folder)
    voxels = source.find_voxels(Remarks())
    if part:
        source.read_part(part, voxels, sample_places(len(voxels)))
    return source.parts


def _verify(workspace: Workspace, subject: Subject) -> None:
    if workspace.ingested.rows != subject.estimator.rows:
        shutil.rmtree(workspace.folder / "fitted.zarr", ignore_errors=True)
        write_json(workspace.mark, workspace.ingested.replace(rows=subject.estimator.rows))
    read_arrays(workspace.views)
    in_place = workspace.ingested.in_place
    if in_place and in_place != list(subject.images):
        raise Damaged("the images have moved")
    for number in range(workspace.table("voxels").chunks):
        workspace.table("voxels").read_chunk(number)
        if subject.known or not in_place:
            workspace.table("inputs").read_chunk(number)


def _left_to_fit(workspace: Workspace, estimator: Estimator) -> Any:
    fitted = workspace.table("fitted")
    fitted.create(len(estimator.rows), np.float32, by_row=math.prod(workspace.ingested.shape) >= LARGE_GRID)
    chunks = [number for number in range(fitted.chunks) if not fitted.intact(number)]
    return plain(IngestResult(token=workspace.folder.name, ingested=workspace.ingested, chunks_to_fit=chunks))


def _suits_in_place(images: list[Image], voxels: Array, chunk: int) -> bool:
    """Return whether to read zarr input in place.

    Zarr input is read where it lies if a fit task would decode little more than it needs.
    """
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
    in_place: bool

    def __init__(
        self, subject: Subject, folder: Path, cleanup: contextlib.ExitStack, cores: int, chunk: int | None
    ) -> None:
        self.estimator = subject.estimator
        self.needs_neighbours = bool(subject.recipe.pipeline.on_chunks)
        self.seconds = voxel_seconds(subject)
        self.folder = folder
        self.cleanup = cleanup
        self.cores = cores
        self.wanted_chunk = chunk

    def make_sink(self, stack: Stack, voxels: Array) -> Sink | None:
        self.chunk = min(
            self.wanted_chunk or chunk_size(self.estimator, len(voxels), self.cores, self.seconds), len(voxels)
        )
        self.in_place = (
            stack.is_plain
            and not (grouping(self.estimator) or self.needs_neighbours or stack.may_be_signed)
            and _suits_in_place(stack.images, voxels, self.chunk)
        )
        problem = self.estimator.problem
        rows = len(problem.known) + (0 if self.in_place else problem.model.volumes)
        self.table = self.cleanup.enter_context(spool(self.folder, rows, len(voxels)))
        return None if self.in_place else self.table.write

    def write(self, survey: Survey, threads: int) -> None:
        table = self.table
        voxels = survey.voxels
        rows = 0 if self.in_place else self.estimator.problem.model.volumes
        for name in self.estimator.problem.known:
            table.write(rows, 0, survey.known[name])
            rows += 1
        if (grouper := grouping(self.estimator)) and not self.needs_neighbours:
            order = np.argsort(grouper.groups(survey.known, survey.plan), kind="stable")
            voxels = voxels[order]
            for row in range(rows):
                table.write(row, 0, table.read(row)[order])
        index = ChunkedTable(self.folder / "voxels.zarr", len(voxels), self.chunk)
        inputs = ChunkedTable(self.folder / "inputs.zarr", len(voxels), self.chunk)
        index.create(1, np.int32)
        if rows:
            inputs.create(rows, np.float32)

        def write_chunk(number: int) -> None:
            index.write(number, voxels[None, index.span(number)])
            if rows:
                inputs.write(number, np.array([table.read(row, inputs.span(number)) for row in range(rows)]))

        side_by_side(write_chunk, range(index.chunks), threads)


def _write_views(source: FileSource, survey: Survey, path: Path) -> None:
    stride = source.view_stride(survey.voxels)
    arrays = {
        views.KNOWN + name: views.thinned(source.grid, survey.voxels, values, stride)
        for name, values in survey.known.items()
    }
    write_arrays(path, arrays | {views.INPUT: source.first_volume, views.STRIDE: np.array(stride)})


def _pack(run: SubjectRun, folder: Path, chunk: int | None, preprocessed: PreprocessedScans | None) -> IngestRecord:
    subject = run.subject
    threads = run.options.threads
    with contextlib.ExitStack() as cleanup:
        packer = _Packer(subject, folder, cleanup, run.options.cores, chunk)
        source = FileSource(
            subject, packer.make_sink, folder / _STASH, False, preprocessed, anatomy_of(run).folder, threads
        )
        survey = survey_files(subject, source)
        packer.write(survey, threads)
    _write_views(source, survey, Workspace(folder).views)
    width, height, depth = source.grid.shape
    slice_starts = survey.voxels.searchsorted((np.arange(depth + 1) * width * height).astype(survey.voxels.dtype))
    return IngestRecord(
        voxels=len(survey.voxels),
        chunk=packer.chunk,
        rows=subject.estimator.rows,
        shape=source.grid.shape,
        slice_starts=slice_starts.tolist(),
        in_place=list(subject.images) if packer.in_place else None,
        noise=survey.noise.tolist(),
        noise_source=survey.noise_source,
        conditions=survey.conditions,
        units=source.units,
        plan=survey.plan.model_dump(),
        steps=list(subject.recipe.preprocess),
        motion=preprocessed.motions() if preprocessed else [],
        notes=survey.remarks.notes,
        warnings=survey.remarks.warnings,
    )
