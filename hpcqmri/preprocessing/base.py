"""The interface of a preprocessing step, which changes a subject's whole volumes before the fit.

A step either rewrites the volumes of each scan in a task of its own, or, if it needs the mask and the noise, filters
each chunk of masked voxels with the slices around it. Both give the same result however the work is split.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import ClassVar, NamedTuple, Protocol

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.core.grid import Grid
from hpcqmri.core.remarks import Remarks
from hpcqmri.core.schema import Record


class Volume(NamedTuple):
    """One 3-D image, and where it lies."""

    values: Array  # (x, y, z)
    affine: Array  # (4, 4), from its voxels to RAS mm

    @property
    def grid(self) -> Grid:
        x, y, z = self.values.shape
        return Grid((x, y, z), self.affine)

    @property
    def spacing(self) -> Array:
        """The size of a voxel, (3,), in mm."""
        return self.grid.spacing


class Motion(Record):
    """How one scan moved from the first. It is stored data."""

    volume: int  # its first, counted from 1
    file: str
    matrix: list[list[float]]  # from a place in the first scan to the same tissue in this one, in RAS mm
    shift: float  # mm, of the object's centre
    degrees: float
    largest: float  # mm, anywhere in the object
    failure: str | None = None


class Scans(Protocol):
    """A subject's images, as the previous step left them."""

    @property
    def grid(self) -> Grid:
        """The grid of the first scan, on which a step writes."""

    @property
    def acquisitions(self) -> list[list[int]]:
        """The volumes of each scan."""

    def read(self, volumes: list[int]) -> Iterator[tuple[int, Volume]]:
        """Yield these volumes, each with its number, though not necessarily in this order."""

    def file_of(self, volume: int) -> str:
        """Return the name of the file that a volume came from, for a message."""

    def shared(self, name: str, make: Callable[[], Arrays]) -> Arrays:
        """Return arrays that several scans' tasks need. The first scan's task runs first, and may make them."""


class ProcessedScan(NamedTuple):
    """One scan as a step leaves it."""

    volumes: Iterable[tuple[int, Array]]  # each volume's number, and its values (x, y, z)
    motion: Motion | None = None


class Chunk(NamedTuple):
    """Masked voxels, with those of the slices around them."""

    signals: Array  # (n, volumes)
    voxels: Array  # (n,): their places in the image, x fastest
    shape: tuple[int, ...]  # of the image
    noise: Array  # (volumes,)
    usable: Array  # (n,): the others must be neither changed nor used
    wanted: slice  # the rows to return
    are_magnitudes: bool


class PreprocessingStep:
    """A step overrides `transform` or `process_scan` to rewrite scans, or sets `halo` and overrides `filter_chunk`."""

    key: ClassVar[str]  # in [preprocess], and the name of its tasks' stage
    choice: ClassVar[str]  # the key's value
    description: ClassVar[str]  # a sentence for the notes and the methods paragraph

    # Its memory, for each voxel: of the grid if it rewrites scans, or else of a chunk with the slices around it.
    bytes_per_voxel: ClassVar[int] = 12

    # For a step that rewrites scans:
    seconds_per_voxel: ClassVar[float] = 1e-7  # of the grid, for each scan
    aligns: ClassVar[bool] = False  # the scans may lie on different grids before it

    # For a step that filters chunks:
    halo: ClassVar[int | None] = None  # the slices on either side that a voxel's result depends on
    seconds_per_value: ClassVar[float] = 0.0
    bytes_per_value: ClassVar[int] = 0  # its further memory, for each of a voxel's volumes
    usual_noise_left: ClassVar[float | None] = None  # the share that a plan should expect

    def process_scan(self, scans: Scans, number: int) -> ProcessedScan:
        """Return one scan's new volumes. By default each goes through `transform`."""
        volumes = scans.read(scans.acquisitions[number])
        return ProcessedScan((place, self.transform(volume)) for place, volume in volumes)

    def transform(self, volume: Volume) -> Array:
        """Return one volume's new values (x, y, z), on the same grid."""
        return volume.values

    def filter_chunk(self, chunk: Chunk) -> tuple[Array, Array | None]:
        """Return the wanted signals, and the share of the noise that is left in each, if the step lowers it."""
        return chunk.signals[chunk.wanted], None

    def report(self, motions: list[Motion], remarks: Remarks) -> None:
        """Tell the user what the step did."""
        remarks.note(self.description)
