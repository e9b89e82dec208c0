"""Running the steps that rewrite a subject's scans. They leave plain volumes, which ingest then reads."""

import contextlib
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from hpcqmri.core.arrays import Arrays
from hpcqmri.core.grid import Grid
from hpcqmri.core.remarks import Remarks
from hpcqmri.core.schema import Record
from hpcqmri.discovery.subjects import Subject
from hpcqmri.io.images.nifti import write_array
from hpcqmri.io.images.stack import WRAPPED, Arrangement, Stack
from hpcqmri.io.storage.files import await_file, look_again, read_or_make
from hpcqmri.io.storage.receipts import Receipt
from hpcqmri.preprocessing.base import Motion, PreprocessingStep, Volume

_STILL = 0.5  # voxels
_MOST_CHECKED = 30_000_000  # values; advice is worth a few seconds


class _ScanRecord(Record):
    motion: Motion | None
    wrapped: bool


@dataclass(frozen=True)
class _StackScans:
    """A stack of images, as a preprocessing step asks for its scans."""

    stack: Stack
    files: Stack  # as the user gave them
    acquisitions: list[list[int]]
    folder: Path

    @property
    def grid(self) -> Grid:
        return self.stack.grid

    def read(self, volumes: list[int]) -> Iterator[tuple[int, Volume]]:
        for place, values in self.stack.volumes(volumes):
            grid = self.stack.layer_of(place).image.grid
            if grid.matches(self.grid):
                grid = self.grid
            yield place, Volume(values, grid.affine)

    def file_of(self, volume: int) -> str:
        return self.files.layer_of(volume).image.path.name

    def shared(self, name: str, make: Callable[[], Arrays]) -> Arrays:
        return read_or_make(self.folder / f"shared-{name}.npz", make)


@dataclass(frozen=True)
class PreprocessedScans:
    """A subject's volumes after each step, in a folder."""

    subject: Subject
    folder: Path

    @property
    def steps(self) -> list[PreprocessingStep]:
        """The steps that rewrite whole scans, in their order."""
        return self.subject.recipe.pipeline.on_scans

    @property
    def _scans(self) -> range:
        return range(len(self.subject.acquisitions))

    def _receipt(self, step: PreprocessingStep, scan: int) -> Receipt:
        return Receipt(self.folder / f"{step.key}-scan-{scan}.json")

    def _path(self, step: PreprocessingStep, volume: int) -> Path:
        return self.folder / f"{step.key}-volume-{volume}.nii"

    def _stack_after(self, step: PreprocessingStep) -> Stack:
        volumes = range(self.subject.estimator.problem.model.volumes)
        paths = [await_file(self._path(step, volume)) for volume in volumes]
        return Stack(list(map(str, paths)), Arrangement())

    def open_stack(self) -> Stack:
        """Open the volumes that the last step left."""
        return self._stack_after(self.steps[-1])

    def _by_volume(self, files: Stack, is_first_scan: bool) -> Stack:
        """Split files that hold several scans, as a compressed file can only be read from its start.

        The first scan's task does that, or checks that it is done. The others wait for it.
        """
        scan_of: dict[int, int] = {}
        for scan, volumes in enumerate(self.subject.acquisitions):
            scan_of |= dict.fromkeys(volumes, scan)
        scans_of_files = [set(map(scan_of.get, layer.places)) - {None} for layer in files.layers]
        if max(map(len, scans_of_files), default=0) < 3:
            return files
        paths = {volume: self.folder / f"input-volume-{volume}.nii" for volume in sorted(scan_of)}
        receipt = Receipt(self.folder / "input.json")
        if not receipt.path.exists() or (is_first_scan and not receipt.is_honoured()):
            for volume, values in files.volumes(list(paths)):
                write_array(paths[volume], files.layer_of(volume).image.grid, values)
            receipt.write(paths.values())
        names = [str(await_file(path)) for path in paths.values()]
        split = Stack(names, Arrangement(), aligned=False)
        split.grid = files.grid
        return split

    def process(self, position: int, scan: int) -> None:
        """Run the step at this position on one scan, unless its volumes are stored whole."""
        look_again(self.folder)
        step = self.steps[position]
        receipt = self._receipt(step, scan)
        is_done = receipt.is_honoured()
        is_first_task = position == 0 and scan == 0  # which also checks the split files, for the others
        if is_done and not is_first_task:
            return
        files = self.subject.open_stack()
        stack = self._stack_after(self.steps[position - 1]) if position else self._by_volume(files, scan == 0)
        if is_done:
            return
        processed = step.process_scan(_StackScans(stack, files, self.subject.acquisitions, self.folder), scan)
        written = []
        for place, values in processed.volumes:
            written.append(self._path(step, place))
            write_array(written[-1], stack.grid, values)
        receipt.write(written, _ScanRecord(motion=processed.motion, wrapped=bool(files.wrapped)))

    def process_all(self) -> None:
        """Make whatever is missing or damaged, in this process."""
        look_again(self.folder)
        if all(self._receipt(step, scan).is_honoured() for step in self.steps for scan in self._scans):
            return
        for position in range(len(self.steps)):
            for scan in self._scans:
                self.process(position, scan)

    def _records(self, step: PreprocessingStep) -> list[_ScanRecord]:
        return [_ScanRecord.model_validate(self._receipt(step, scan).value()) for scan in self._scans]

    def motions(self) -> list[Motion]:
        """Return how each registered scan had moved from the first."""
        motions = []
        for step in self.steps:
            motions += [record.motion for record in self._records(step) if record.motion]
        return motions

    def report(self, remarks: Remarks) -> None:
        """Add each step's notes and warnings."""
        for step in self.steps:
            records = self._records(step)
            if any(record.wrapped for record in records):
                remarks.warn(WRAPPED)
            step.report([record.motion for record in records if record.motion], remarks)


@contextlib.contextmanager
def preprocessed_here(subject: Subject) -> Iterator[PreprocessedScans | None]:
    """Preprocess in this process, for a command that only surveys a subject."""
    if not subject.recipe.pipeline.on_scans:
        yield None
        return
    with tempfile.TemporaryDirectory(prefix="hpcqmri-") as folder:
        scans = PreprocessedScans(subject, Path(folder))
        scans.process_all()
        yield scans


def stayed_still(subject: Subject) -> bool:
    """Return whether the scans are found to lie where the first does, so that registering wouldn't help."""
    from hpcqmri.preprocessing.registration import Reference, search

    stack = subject.open_stack()
    first, *others = (volumes[0] for volumes in subject.acquisitions)
    if len(others) * stack.grid.size > _MOST_CHECKED:
        return False
    ((_, values),) = stack.volumes([first])
    reference = Reference.of(Volume(values, stack.grid.affine), stack.grid)
    for _, values in stack.volumes(others):
        move = search(reference, Volume(values, stack.grid.affine))
        is_still = not move.failure and move.largest < _STILL * stack.grid.spacing.min()
        if not is_still:
            return False
    return True
