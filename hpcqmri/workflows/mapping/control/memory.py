"""The memory that each step of a subject declares, in bytes, from the arrays that it holds at its peak.

The placement, the dry run and the refusal of what can't fit all go by these. Preprocessing steps and estimators give
their own figures.
"""

import functools
import math
from typing import NamedTuple, Self

from hpcqmri.discovery.subjects import Subject
from hpcqmri.estimators.base import Estimator
from hpcqmri.io.images.image import PIECE
from hpcqmri.preprocessing.steps import Pipeline
from hpcqmri.runtime.memory import ANY_NUMBER, Footprint, StepMemory
from hpcqmri.workflows.mapping.ingest.chunking import largest_chunk, voxel_bytes
from hpcqmri.workflows.mapping.ingest.stages import SAMPLE
from hpcqmri.workflows.mapping.workspace import LARGE_GRID

SMALLER_ESTIMATOR = "lower `features` or `samples` in [estimator], or `points` in [model.priors]"
_COARSER_ANATOMY = "give a coarser `image` in [anatomy]"
_TORCH_BYTES = 300_000_000  # its libraries
_NETWORK_BYTES = 700_000_000  # deepbet's layers, which work at one size whatever the image's
_FREED_BYTES = 128_000_000  # the most that the allocator keeps for reuse: see `tune_process`
_PATCH_BYTES = 30_000_000  # registration's points, values and slopes, at all levels
_SHADING_BYTES = 60_000_000  # the polynomials of one piece of the brain
_VIEWED_VALUES = 2_900_000  # in all the layers of a page
_PICTURE_BYTES = 16_000_000  # a page's planes and text
_SPOOLED_VALUES = 24_000_000  # a larger table of masked voxels is turned round in a file
_TRIED_VALUES = 30_000_000  # larger scans get no trial registration
_ITK_BYTES = 150_000_000  # its library, and a slab's displacements
_SYN_BYTES = 300_000_000  # dipy, and its fields at 2 mm
_COARSER_SPACE = "ask for a coarser `res-` in output.spaces"
_READ_WHOLE = (".mgz", ".mgh")


class Extent(NamedTuple):
    """The sizes that a subject's memory follows. Subjects that are alike have equal ones, and share a footprint."""

    estimator: Estimator
    pipeline: Pipeline
    grid: int  # voxels
    voxels: int  # that are fitted
    slice_voxels: int  # that are fitted, in the fullest slice
    chunk: int | None  # voxels, where that is settled
    scans: int
    file_volumes: int  # of a file that is read whole, or else 0
    known_maps: int
    maps: int
    atlases: int
    classes: int  # the most probability maps in one atlas
    anatomical: int  # the voxels of the anatomical image
    anatomy_steps: tuple[str, ...]
    tissues: bool
    may_have_moved: bool  # so a poor fit leads to a trial registration
    routed: int  # the voxels of the largest anatomical image that leads to another space
    in_space: int  # the voxels of the largest grid there
    transform: int  # the numbers in the largest of the dataset's transforms that it takes
    normalised: bool  # to a template, by hpcqmri itself

    @classmethod
    def of(cls, subject: Subject, voxels: int, chunk: int | None = None) -> Self:
        """Describe a subject with so many masked voxels, without reading a file."""
        grid = max(subject.grid_size, 1)
        is_read_whole = subject.images[0].lower().endswith(_READ_WHOLE)
        volumes_per_file = math.ceil(subject.estimator.problem.model.volumes / len(subject.images))
        routes = subject.routes
        return cls(
            estimator=subject.estimator,
            pipeline=subject.recipe.pipeline,
            grid=grid,
            voxels=voxels,
            slice_voxels=math.ceil(2 * voxels / grid ** (1 / 3)),  # as for a ball in a cube
            chunk=chunk,
            scans=len(subject.acquisitions),
            file_volumes=volumes_per_file if is_read_whole else 0,
            known_maps=len(subject.known),
            maps=len(subject.maps) or _all_maps(subject.estimator),
            atlases=len(subject.atlases) + bool(subject.lesions),
            classes=max((len(atlas.probabilities) for atlas in subject.atlases.values()), default=0),
            anatomical=subject.anatomy.image_size,
            anatomy_steps=tuple(subject.anatomy.steps),
            tissues=subject.anatomy.tissues,
            may_have_moved=subject.may_have_moved,
            routed=max((route.image_size for route in routes), default=0),
            in_space=max((space.grid.size for space in subject.spaces if space.grid), default=0),
            transform=max((route.transform_size for route in routes), default=0),
            normalised=any(route.is_registered for route in routes),
        )

    @property
    def volumes(self) -> int:
        return self.estimator.problem.model.volumes

    @property
    def parts(self) -> int:
        """The tasks that read it, or that write it, side by side."""
        return ANY_NUMBER if self.grid >= LARGE_GRID else 1

    def with_halo(self, voxels: int, slices: int) -> int:
        """Return the voxels of a run of them, once it fills its own slices and has so many more on either side."""
        if not slices:
            return voxels
        return min(voxels + 2 * (slices + 1) * self.slice_voxels, self.voxels)


@functools.lru_cache(maxsize=64)
def _all_maps(estimator: Estimator) -> int:
    return sum(not row.startswith(("spectrum_", "at_")) for row in estimator.results.rows)


def _resampling(voxels: int) -> int:
    """The image, three masks, and five more float32 volumes while its gaps are filled."""
    return (4 + 3 + 20) * voxels


def _classifying(voxels: int) -> int:
    """The image, a clean copy and four masks; and for the half that is head, two int64 indices and three values."""
    return (8 + 4 + (16 + 12) // 2) * voxels + min(_SHADING_BYTES, 60 * voxels)


def _aligning(image: int, grid: int) -> int:
    """Both images and their forms for the search, and four more volumes while the larger loses its shading."""
    return 8 * (image + grid) + 16 * max(image, grid) + _PATCH_BYTES


def _before_ingest(extent: Extent) -> tuple[StepMemory, ...]:
    grid = extent.grid
    image = extent.anatomical or grid
    aligning = _aligning(image, grid)
    # Three float32 copies and one in float64, and then the mask's probabilities and its connected parts.
    extracting = (20 + 12) * image + _NETWORK_BYTES
    classifying = _classifying(image) + 6 * grid  # both results on the scans' grid, one of them still as int32
    of_anatomy = {
        "align": StepMemory("registering the anatomical image", aligning, remedy=_COARSER_ANATOMY),
        "brain": StepMemory("finding the brain", extracting, remedy="give a `mask`"),
        "tissues": StepMemory("classifying the tissues", classifying, remedy=_COARSER_ANATOMY),
    }
    steps = [of_anatomy[step] for step in extent.anatomy_steps]
    for step in extent.pipeline.on_scans:
        size = step.bytes_per_voxel * grid + _whole_file(extent)
        steps.append(StepMemory(f"the step `{step.key}`", size, extent.scans))
    return tuple(steps)


def _whole_file(extent: Extent) -> int:
    """A file's values as float64, and their copy in our order."""
    return 16 * extent.grid * extent.file_volumes


def _spooled(rows: int, extent: Extent) -> int:
    return 4 * min(rows * extent.voxels, _SPOOLED_VALUES)


def _reading(extent: Extent) -> StepMemory:
    finding = 10 * extent.grid + 10 * extent.anatomical  # the brightness, or a mask as it is read and moved
    pieces = 24 * min(extent.grid, PIECE)  # as stored, scaled and picked
    masked = (24 + 16 * extent.known_maps) * extent.voxels  # their places and order, and each map in two forms
    sample = 8 * 12 * min(extent.voxels, SAMPLE) * extent.volumes  # with its neighbours, and the trial fits
    table = _spooled(extent.volumes + extent.known_maps, extent)
    size = finding + pieces + masked + sample + table + _whole_file(extent)
    remedy = "convert them to NIfTI" if extent.file_volumes else ""
    return StepMemory("reading the images", size, extent.parts, remedy)


def _preparing(extent: Extent) -> StepMemory:
    return StepMemory("preparing the estimator", extent.estimator.working_bytes, ANY_NUMBER, SMALLER_ESTIMATOR)


def _coupling_bytes(estimator: Estimator) -> int:
    """For each voxel of a fit that couples neighbours: three Jacobians, six residuals, and its Newton system."""
    unknowns = len(estimator.problem.free) + 1
    return 8 * ((3 * unknowns + 6) * estimator.problem.model.volumes + unknowns * (unknowns + 9) + 6)


def _fitting(extent: Extent) -> StepMemory:
    estimator = extent.estimator
    chunk = min(extent.chunk or largest_chunk(estimator), extent.voxels)
    fitted = extent.with_halo(chunk, estimator.traits.halo)
    size = fitted * voxel_bytes(estimator)
    if estimator.traits.halo:
        size += fitted * _coupling_bytes(estimator)
    filtered = extent.with_halo(fitted, extent.pipeline.halo)
    for step in extent.pipeline.on_chunks:
        size = max(size, filtered * (step.bytes_per_value * extent.volumes + step.bytes_per_voxel))
    tasks = math.ceil(extent.voxels / chunk) if extent.chunk else ANY_NUMBER
    return StepMemory("fitting a chunk", estimator.working_bytes + size, tasks, SMALLER_ESTIMATOR)


def _exporting(extent: Extent) -> StepMemory:
    grid = extent.grid
    tries_registering = extent.may_have_moved and (extent.scans - 1) * grid <= _TRIED_VALUES
    drawn = max(extent.anatomical, grid)
    # Each voxel's place, order and offset, and its label and place in each atlas.
    held = (20 + 10 * extent.atlases) * extent.voxels
    if extent.tissues:  # two more atlases, and their labels on the whole grid
        held += 20 * extent.voxels + 3 * grid
    if grid < LARGE_GRID:
        held += _spooled(len(extent.estimator.results.rows), extent)
    passing = [
        24 * (extent.voxels + min(grid, PIECE)),  # a row, its sorted and float64 copies, and a slab in two forms
        _resampling(extent.anatomical) + 4 * min(grid, _VIEWED_VALUES),  # the anatomical image, for the page
    ]
    if extent.atlases and extent.anatomical:
        passing.append(16 * drawn)  # labels as they are read, rounded and moved
    if extent.classes:
        passing.append((12 * extent.classes + 28) * drawn)  # three copies of each class, and the likeliest
    if extent.tissues and not extent.anatomical:
        passing.append(_classifying(grid))
    if tries_registering:
        passing.append(21 * grid)  # two volumes, and a mask and three more while one loses its shading
    remedy = _COARSER_ANATOMY if extent.anatomical > grid else ""
    return StepMemory("writing the maps", held + max(passing), extent.parts, remedy)


def _in_spaces(extent: Extent) -> list[tuple[StepMemory, ...]]:
    """Return the phases that lead to other spaces. A template's atlas comes back by the same transforms."""
    if not extent.routed:
        return []
    aligning = _aligning(extent.routed, extent.grid)
    # Three coordinates and two indices for each voxel, the masked ones' in float64, and a map in its two grids.
    resampling = 45 * max(extent.in_space, extent.grid) + 14 * extent.grid
    if extent.transform or extent.normalised:
        resampling += _ITK_BYTES + 16 * extent.transform  # two copies of its field, in float64
    phases = [(StepMemory("writing the maps in other spaces", max(aligning, resampling), remedy=_COARSER_SPACE),)]
    if extent.normalised:
        phases.append((StepMemory("registering to a template", 24 * extent.routed + _SYN_BYTES),))
    return list(phases)


def _drawing(extent: Extent) -> StepMemory:
    layers = extent.maps + extent.known_maps
    shown = min(extent.grid, round(_VIEWED_VALUES / (1 + layers * extent.voxels / extent.grid)))
    # Every layer as float32, and the status, the labels and one layer's copies while it is packed.
    return StepMemory("drawing the page", (4 * layers + 32) * shown + _PICTURE_BYTES)


@functools.lru_cache(maxsize=256)
def footprint_of(extent: Extent) -> Footprint:
    """Return the memory of a subject's steps, in their order."""
    later = [(declare(extent),) for declare in (_reading, _preparing, _fitting, _exporting, _drawing)]
    footprint = Footprint((_before_ingest(extent), *later, *_in_spaces(extent)))
    return footprint._replace(
        libraries=_TORCH_BYTES if "brain" in extent.anatomy_steps else 0,
        freed=min(footprint.largest.size // 4, _FREED_BYTES),
    )
