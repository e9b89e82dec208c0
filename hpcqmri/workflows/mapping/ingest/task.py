"""The ingest task: a subject's files become chunks of masked voxels, once."""

import contextlib
import itertools
import math
import shutil
from typing import NamedTuple

import numpy as np

from hpcqmri.core.remarks import Remarks
from hpcqmri.discovery.subjects import Subject
from hpcqmri.io.storage.files import Damaged, read_arrays
from hpcqmri.io.storage.fingerprints import InputFile
from hpcqmri.io.storage.spool import spool
from hpcqmri.workflows.mapping.ingest.file_source import FileSource
from hpcqmri.workflows.mapping.ingest.packing import Packing, write_chunks, write_views
from hpcqmri.workflows.mapping.ingest.stages import first_remarks, sample_places, walk_stages
from hpcqmri.workflows.mapping.ingest.stash import Stash
from hpcqmri.workflows.mapping.ingest.survey import Survey
from hpcqmri.workflows.mapping.paths import SubjectRun
from hpcqmri.workflows.mapping.preprocess.anatomy import SubjectAnatomy
from hpcqmri.workflows.mapping.preprocess.task import preprocessed_of
from hpcqmri.workflows.mapping.workspace import LARGE_GRID, IngestRecord, Workspace, recipe_digest, stored_terms


class IngestResult(NamedTuple):
    """An ingested subject, and what is left to fit of it."""

    token: str  # of its workspace
    ingested: IngestRecord
    chunks_to_fit: list[int]
    tiles_to_search: list[tuple[int, range]]  # a block, and some atoms


def ingest(run: SubjectRun) -> IngestResult | None:
    """Survey a subject and store its chunks, from what preprocessing made of it. Keep what an earlier try left.

    Return None if another worker has finished the subject meanwhile.
    """
    run.require_access()
    workspace = run.workspace()
    chunk = run.chunk_voxels
    earlier = run.ingested()
    if earlier:
        with contextlib.suppress(Damaged):
            _verify(earlier, run.subject)
            return _left_to_fit(earlier, run.subject)
        workspace = Workspace(earlier.folder)
        chunk = earlier.ingested.chunk  # so that the chunks that were fitted stay
    else:
        workspace.forget_fits()  # a submitted driver inherits the last one's, and the inputs may have changed since
    try:
        _fill(workspace, run, preprocessed_of(run), chunk)
    finally:
        shutil.rmtree(_stash_of(workspace).folder, ignore_errors=True)
    if run.is_finished():  # by another worker, while this one was suspended
        run.remove_work()
        return None
    return _left_to_fit(workspace, run.subject)


def _fill(workspace: Workspace, run: SubjectRun, anatomy: SubjectAnatomy, chunk: int | None) -> None:
    """Open, survey, pack, record."""
    subject = anatomy.subject
    scans = anatomy.preprocessed
    workspace.folder.mkdir(parents=True, exist_ok=True)
    inputs = run.read_inputs(subject.files)
    if scans:
        scans.process_all()  # their tasks do nothing beside a workspace that later proves damaged
    source = FileSource(anatomy, _stash_of(workspace))

    remarks = first_remarks(subject)
    voxels = source.find_voxels(remarks)
    packing = Packing.choose(subject, source.stack, voxels, run.cores, chunk)
    with spool(workspace.folder, packing.rows, len(voxels)) as table:
        if not packing.in_place:
            source.keep_signals_in(table)
        survey = walk_stages(subject.estimator, source, voxels, subject.noise, remarks)
        packing = packing.for_plan(survey, run.cores, chunk, run.longest_tile)
        write_chunks(workspace, packing, survey, table)
    write_views(workspace, source, survey)

    workspace.write_mark(_record(source, survey, packing, inputs))
    if scans:
        shutil.rmtree(scans.folder, ignore_errors=True)


def _record(source: FileSource, survey: Survey, packing: Packing, inputs: dict[str, InputFile]) -> IngestRecord:
    subject = source.subject
    width, height, depth = source.grid.shape
    first_of_slices = np.arange(depth + 1) * width * height
    slice_starts = survey.voxels.searchsorted(first_of_slices.astype(survey.voxels.dtype))
    return IngestRecord(
        recipe=recipe_digest(subject),
        inputs=inputs,
        voxels=len(survey.voxels),
        chunk=packing.chunk,
        tiling=packing.tiling,
        rows=subject.estimator.results.rows,
        shape=source.grid.shape,
        slice_starts=slice_starts.tolist(),
        in_place=list(subject.images) if packing.in_place else None,
        noise=survey.noise.tolist(),
        noise_source=survey.noise_source,
        conditions=survey.conditions,
        units=source.units,
        plan=survey.plan.model_dump(),
        steps=list(subject.recipe.preprocess),
        motion=source.preprocessed.motions() if source.preprocessed else [],
        notes=survey.remarks.notes,
        warnings=survey.remarks.warnings,
    )


def _stash_of(workspace: Workspace, fills: bool = False) -> Stash:
    return Stash(workspace.folder / "read", fills)


def read_ahead(run: SubjectRun, part: str | None) -> list[str]:
    """Read one part of a large subject ahead of ingest. Without a part, find its voxels. Return the parts."""
    run.require_access()
    if run.ingested():
        return []
    source = FileSource(preprocessed_of(run), _stash_of(run.workspace(), fills=True))
    voxels = source.find_voxels(Remarks())
    if part:
        source.read_part(part, voxels, sample_places(len(voxels)))
    return source.parts


def _verify(workspace: Workspace, subject: Subject) -> None:
    """Raise `Damaged` unless all that an earlier ingest stored can be read."""
    if workspace.ingested.rows != subject.estimator.results.rows:
        shutil.rmtree(workspace.folder / "fitted.zarr", ignore_errors=True)
        workspace.write_mark(workspace.ingested.replace(rows=subject.estimator.results.rows))
    read_arrays(workspace.views)
    in_place = workspace.ingested.in_place
    if in_place and in_place != list(subject.images):
        raise Damaged("the images have moved")
    for number in range(workspace.table("voxels").chunks):
        workspace.table("voxels").read_chunk(number)
        if subject.known or not in_place:
            workspace.table("inputs").read_chunk(number)


def _left_to_fit(workspace: Workspace, subject: Subject) -> IngestResult:
    terms = stored_terms(subject)
    if terms:
        workspace.table("terms").create(len(terms), np.float32)
    fitted = workspace.table("fitted")
    is_large = math.prod(workspace.ingested.shape) >= LARGE_GRID
    fitted.create(len(subject.estimator.results.rows), np.float32, by_row=is_large)
    chunks = [number for number in range(fitted.chunks) if not fitted.intact(number)]
    tiles = []
    tiling = workspace.ingested.tiling
    if tiling:
        blocks = sorted({number // tiling.chunks_per_block for number in chunks})
        wanted = itertools.product(blocks, tiling.ranges)
        tiles = [tile for tile in wanted if not workspace.tile_path(*tile).exists()]
    return IngestResult(workspace.folder.name, workspace.ingested, chunks, tiles)
