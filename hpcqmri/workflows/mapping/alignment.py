"""The tasks that register a subject's scans to its first. They leave plain volumes, which ingest then reads."""

import contextlib
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcqmri.arrays import digest
from hpcqmri.derivatives.records import Motion
from hpcqmri.io.files import Damaged, await_file, is_listed, read_own_json, write_json
from hpcqmri.io.nifti import write_array
from hpcqmri.io.stack import WRAPPED, Arrangement, Stack
from hpcqmri.remarks import Remarks
from hpcqmri.schema import Record
from hpcqmri.spec.subjects import Subject
from hpcqmri.version import CODE

FOLDER = "aligned"
SECONDS_PER_VOXEL = 1.5e-6  # of the grid, for each scan


class _Aligned(Record):
    motion: Motion | None  # None for the first scan
    wrapped: bool


def folder_name(subject: Subject) -> str:
    """It follows from the inputs, so that a later run takes over the scans that are done."""
    states = [(path, (state := Path(path).stat()).st_size, state.st_mtime_ns) for path in subject.images]
    return f"{FOLDER}-{digest(CODE, states, subject.recipe.reading.model_dump(), subject.moving_scans)}"


@dataclass(frozen=True)
class Alignment:
    subject: Subject
    folder: Path

    @property
    def scans(self) -> list[list[int]]:
        return self.subject.acquisitions

    def _mark(self, scan: int) -> Path:
        return self.folder / f"scan-{scan}.json"

    def _path(self, volume: int) -> Path:
        return self.folder / f"volume-{volume}.nii"

    def align(self, scan: int) -> None:
        from hpcqmri.preprocessing import registration  # slow to import

        if is_listed(self._mark(scan)) and read_own_json(self._mark(scan)):
            return
        stack = self.subject.open_stack()
        volumes = self.scans[scan]

        def read(wanted: list[int]) -> Iterator[tuple[int, registration.Volume]]:
            for place, values in stack.volumes(wanted):
                grid = stack.layer_of(place).image.grid
                yield place, registration.Volume(values, stack.grid.affine if grid.matches(stack.grid) else grid.affine)

        move = registration.Move(np.eye(4))
        motion = None
        if scan:
            move = registration.find_move(next(read(self.scans[0][:1]))[1], next(read(volumes[:1]))[1])
            motion = Motion(
                volume=volumes[0] + 1,
                file=stack.layer_of(volumes[0]).image.path.name,
                matrix=move.matrix.tolist(),
                shift=move.shift,
                degrees=move.degrees,
                largest=move.largest,
                failure=move.failure,
            )
        for place, volume in read(volumes):
            write_array(self._path(place), stack.grid, registration.resample(volume, move.matrix, stack.grid))
        write_json(self._mark(scan), _Aligned(motion=motion, wrapped=bool(stack.wrapped)))

    def _records(self) -> list[_Aligned]:
        contents = [read_own_json(await_file(self._mark(scan))) for scan in range(len(self.scans))]
        if None in contents:
            raise Damaged(f"a registered scan in {self.folder} is missing or damaged")
        return [_Aligned.model_validate(content) for content in contents]

    def motions(self) -> list[Motion]:
        return [record.motion for record in self._records() if record.motion]

    def open_stack(self) -> Stack:
        volumes = range(self.subject.estimator.problem.model.volumes)
        return Stack([str(await_file(self._path(volume))) for volume in volumes], Arrangement())

    def remark(self, remarks: Remarks) -> None:
        if any(record.wrapped for record in self._records()):
            remarks.warn(WRAPPED)
        if not (motions := self.motions()):
            remarks.note("These volumes are one scan, so there was nothing to register.")
        elif found := [motion.largest for motion in motions if not motion.failure]:
            remarks.note(f"The scans were registered to the first; the object moved by up to {max(found):.2f} mm.")
        for motion in motions:
            if motion.failure:
                remarks.warn(
                    f"The registration of volume {motion.volume} ({motion.file}) failed: {motion.failure}. It was left"
                    " where its header puts it. Look at it, and `drop` it if it is spoiled."
                )


@contextlib.contextmanager
def aligned_here(subject: Subject) -> Iterator[Alignment | None]:
    """For a command that only surveys a subject."""
    if not subject.recipe.registers:
        yield None
        return
    with tempfile.TemporaryDirectory(prefix="hpcqmri-") as folder:
        alignment = Alignment(subject, Path(folder))
        for scan in range(len(alignment.scans)):
            alignment.align(scan)
        yield alignment
