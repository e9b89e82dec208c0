"""What one subject is expected to need: time on a core, memory, scratch space and traffic. All are rough."""

import functools
from dataclasses import dataclass
from typing import Self

from hpcqmri.derivatives.outputs import every_output
from hpcqmri.discovery.subjects import Subject
from hpcqmri.estimators.base import Estimator
from hpcqmri.estimators.capabilities import spectrum_axis
from hpcqmri.io.storage.fingerprints import size_of
from hpcqmri.physics.custom import FunctionModel
from hpcqmri.runtime.memory import Footprint
from hpcqmri.runtime.placement import Cost
from hpcqmri.workflows.mapping.control.memory import Extent, footprint_of
from hpcqmri.workflows.mapping.ingest.chunking import voxel_seconds
from hpcqmri.workflows.mapping.preprocess.anatomy import anatomy_seconds
from hpcqmri.workflows.mapping.preprocess.warps import REGISTRATION_SECONDS

_MASKED = 0.3  # of a grid, until its voxels are found
_LEAST_SECONDS = 0.15  # to read and write any subject
_SECONDS_PER_READ = 1e-8  # for a voxel of the grid, in each volume
_SECONDS_PER_WRITE = 2.5e-8  # and in each row of results
_SECONDS_PER_ROUTE = 3.0  # to register its image to the scans, and to read its transform
_SECONDS_PER_RESAMPLED = 6e-8  # for a voxel of each map in another space
_PAGE_BYTES = 8_000_000  # at most, with its views


@functools.lru_cache(maxsize=64)
def _result_rows(estimator: Estimator) -> int:
    return len(estimator.results.rows)


@dataclass(frozen=True)
class SubjectSize:
    """A subject's rough time in core-seconds, and its memory and traffic in bytes."""

    subject: Subject
    voxels: int  # that are fitted

    @classmethod
    def guessed(cls, subject: Subject) -> Self:
        """Guess the masked voxels from the grid, as no image has been read yet."""
        return cls(subject, round(_MASKED * subject.grid_size))

    @property
    def _input_rows(self) -> int:
        return self.subject.estimator.problem.model.volumes + len(self.subject.known)

    @property
    def _result_rows(self) -> int:
        return _result_rows(self.subject.estimator)

    @property
    def writing_seconds(self) -> float:
        """For writing its maps on its own grid."""
        return _LEAST_SECONDS + self.subject.grid_size * self._result_rows * _SECONDS_PER_WRITE

    @property
    def _values_in_spaces(self) -> int:
        """The voxels of all its maps in other spaces, of which smoothing adds two for each."""
        voxels = 0
        for space in self.subject.spaces:
            if space.grid:
                voxels += 3 * space.grid.size if space.smoothing else space.grid.size
        if not voxels:
            return 0
        return voxels * len(every_output(self.subject))

    @property
    def resampling_seconds(self) -> float:
        """For writing its maps in other spaces, once the warps are known."""
        return _SECONDS_PER_ROUTE * len(self.subject.routes) + _SECONDS_PER_RESAMPLED * self._values_in_spaces

    @property
    def space_seconds(self) -> float:
        """For registering to templates, and for writing its maps in other spaces."""
        if not self.subject.routes:
            return 0.0
        registrations = sum(route.is_registered for route in self.subject.routes)
        return registrations * REGISTRATION_SECONDS + self.resampling_seconds

    @property
    def computing_seconds(self) -> float:
        """For the steps before the fit, the fit, and the other spaces."""
        subject = self.subject
        before = subject.preprocessing_seconds + anatomy_seconds(subject)
        return before + self.voxels * voxel_seconds(subject) + self.space_seconds

    @property
    def seconds(self) -> float:
        """For everything, from reading its images to writing its maps."""
        reading = self.subject.grid_size * self._input_rows * _SECONDS_PER_READ
        return reading + self.computing_seconds + self.writing_seconds

    @property
    def footprint(self) -> Footprint:
        """The memory of each of its steps."""
        return footprint_of(Extent.of(self.subject, max(self.voxels, 1)))

    @property
    def work_bytes(self) -> int:
        """Its chunks and its preprocessed scans."""
        subject = self.subject
        chunks = 4 * self.voxels * (self._input_rows + self._result_rows + 1)
        steps = len(subject.recipe.pipeline.on_scans)
        return chunks + 4 * steps * subject.grid_size * subject.estimator.problem.model.volumes

    def result_bytes(self, rows: int) -> int:
        """Return the size of its page, and of so many maps as NIfTI and as zarr. Noise hardly compresses."""
        values = 2 * self.voxels * rows + _MASKED * self._values_in_spaces
        return round(3.5 * values) + min(_PAGE_BYTES, 300_000 + 20 * self.subject.grid_size)

    def traffic(self, on_scratch: bool) -> int:
        """Return the bytes that it reads from and writes to the shared file system."""
        subject = self.subject
        files = {*subject.files.values(), *subject.label_files.values()}
        for route in subject.routes:
            files.update(route.files.values())
        inputs = sum(map(size_of, files))
        passes = 2 if subject.mask else 3  # for the checksum, for the fit, and to find the object
        results = self.result_bytes(len(every_output(subject)) - 1 + len(spectrum_axis(subject.estimator)))
        if on_scratch:
            return passes * inputs + results
        # The results are read again for their checksums and the page, and the chunks are turned round in a file.
        return passes * inputs + round(2.5 * results) + 4 * self.work_bytes

    @functools.cached_property
    def cost(self) -> Cost:
        """All that the runtime needs to know to place it."""
        estimator = self.subject.estimator
        return Cost(
            seconds=self.seconds,
            is_known=not isinstance(estimator.problem.model, FunctionModel),
            shared_seconds=estimator.preparing_cost(None).total,
            footprint=self.footprint,
            scratch=2 * self.work_bytes + self.result_bytes(self._result_rows),  # the chunks are turned round in a file
        )
