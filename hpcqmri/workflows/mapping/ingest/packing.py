"""A surveyed subject, turned from volumes into chunks of masked voxels."""

import math
from typing import NamedTuple, Self

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.derivatives import views
from hpcqmri.discovery.subjects import Subject
from hpcqmri.estimators.capabilities import grouping
from hpcqmri.io.images.image import Image
from hpcqmri.io.images.stack import Stack
from hpcqmri.io.images.zarr_input import ZarrImage
from hpcqmri.io.storage.files import write_arrays
from hpcqmri.io.storage.spool import Spool
from hpcqmri.io.storage.store import ChunkedTable
from hpcqmri.workflows.mapping.ingest.chunking import chunk_size, tiles_for, voxel_seconds
from hpcqmri.workflows.mapping.ingest.file_source import FileSource
from hpcqmri.workflows.mapping.ingest.survey import Survey
from hpcqmri.workflows.mapping.tiling import Tiling
from hpcqmri.workflows.mapping.workspace import Workspace

_SLAB_BYTES = 128_000_000


class Packing(NamedTuple):
    """How a subject's voxels are stored for the fit."""

    chunk: int  # voxels
    in_place: bool  # the fits read the signals from the zarr input, so only the known maps are stored
    rows: int  # that are stored: the signals, and then the known maps
    keeps_order: bool  # as a filter needs each voxel's neighbours
    tiling: Tiling | None = None

    @classmethod
    def choose(cls, subject: Subject, stack: Stack, voxels: Array, cores: int, chunk: int | None) -> Self:
        """Choose for a subject's share of the cores, unless the `chunk` is given."""
        estimator = subject.estimator
        chunk = chunk or chunk_size(estimator, len(voxels), cores, voxel_seconds(subject))
        chunk = min(chunk, len(voxels))
        keeps_order = bool(subject.recipe.pipeline.on_chunks)
        needs_copy = not stack.is_plain or stack.may_be_signed or keeps_order or bool(grouping(estimator))
        in_place = not needs_copy and all(_suits_in_place(image, voxels, chunk) for image in stack.images)
        rows = len(estimator.problem.known)
        if not in_place:
            rows += estimator.problem.model.volumes
        return cls(chunk, in_place, rows, keeps_order)

    def for_plan(self, survey: Survey, cores: int, chunk: int | None, longest_tile: float) -> Self:
        """Return the packing for a surveyed subject. If it is searched in tiles, a chunk is a block, unless given."""
        tiled = tiles_for(survey.estimator, survey.plan, len(survey.voxels), cores, chunk, longest_tile)
        if tiled is None:
            return self
        return self._replace(chunk=tiled.chunk, tiling=tiled.tiling)


def _suits_in_place(image: Image, voxels: Array, chunk: int) -> bool:
    """Return whether an image is zarr of which a fit task would decode little more than it needs."""
    if not isinstance(image, ZarrImage):
        return False
    area = image.grid.shape[0] * image.grid.shape[1]
    slices = (int(voxels[-1]) - int(voxels[0])) // area + 1
    needed = math.ceil(slices * chunk / len(voxels))
    decoded_bytes = (needed + 2 * image.depth) * area * image.volumes * 8
    return image.depth <= 4 * needed and decoded_bytes <= _SLAB_BYTES


def write_chunks(workspace: Workspace, packing: Packing, survey: Survey, table: Spool) -> None:
    """Store each voxel's place, signals and known values. `table` has the signals already, by volume."""
    voxels = survey.voxels
    known = survey.estimator.problem.known
    for row, name in enumerate(known, packing.rows - len(known)):
        table.write(row, 0, survey.known[name])
    grouper = grouping(survey.estimator)
    if grouper and not packing.keeps_order:
        order = np.argsort(grouper.groups(survey.known, survey.plan), kind="stable")
        voxels = voxels[order]
        for row in range(packing.rows):
            table.write(row, 0, table.read(row)[order])
    index = ChunkedTable(workspace.folder / "voxels.zarr", len(voxels), packing.chunk)
    index.create(1, np.int32)
    for number in range(index.chunks):
        index.write(number, voxels[None, index.span(number)])
    if not packing.rows:
        return
    inputs = ChunkedTable(workspace.folder / "inputs.zarr", len(voxels), packing.chunk)
    inputs.create(packing.rows, np.float32)
    for number in range(inputs.chunks):
        span = inputs.span(number)
        inputs.write(number, np.array([table.read(row, span) for row in range(packing.rows)]))


def write_views(workspace: Workspace, source: FileSource, survey: Survey) -> None:
    """Store the first volume and the known maps, thinned for the page."""
    stride = source.view_stride(survey.voxels)
    arrays = {}
    for name, values in survey.known.items():
        arrays[views.KNOWN + name] = views.thinned(source.grid, survey.voxels, values, stride)
    arrays[views.INPUT] = source.first_volume
    arrays[views.STRIDE] = np.array(stride)
    write_arrays(workspace.views, arrays)
