"""Prepared results on disk, each named by what it depends on."""

import zipfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from hpcqmri.arrays import Arrays
from hpcqmri.io.files import Damaged, read_arrays, write_arrays
from hpcqmri.runtime.tasks import Task
from hpcqmri.steps import Step
from hpcqmri.version import __version__


@dataclass(frozen=True)
class DiskShelf:
    folder: Path

    def _path(self, key: str) -> Path:
        # Another release may compute a step differently, so it makes its own.
        return self.folder / f"{key}-v{__version__}.npz"

    def __call__(self, key: str) -> Arrays:
        try:
            return read_arrays(self._path(key))
        except Damaged:
            self.discard([key])
            raise

    def has(self, key: str) -> bool:
        """A truncated file has lost the zip directory at its end."""
        return zipfile.is_zipfile(self._path(key))

    def make(self, step: Step) -> None:
        write_arrays(self._path(step.key), step.function(*step.arguments, *map(self, step.needs)))

    def discard(self, keys: Iterable[str]) -> None:
        for key in keys:
            self._path(key).unlink(missing_ok=True)

    def tasks(self, steps: list[Step], stage: str = "prepare") -> list[Task]:
        """For the final steps that are missing, and what those need."""
        wanted, missing = set(final_keys(steps)), []
        for step in reversed(steps):
            if step.key in wanted and not self.has(step.key):
                wanted.update(step.needs)
                missing.append(Task(step.key, stage, self.make, (step,), step.needs))
        return missing[::-1]


def final_keys(steps: list[Step]) -> tuple[str, ...]:
    needed = {key for step in steps for key in step.needs}
    return tuple(step.key for step in steps if step.key not in needed)
