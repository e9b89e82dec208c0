"""Prepared results on disk, each named by what it depends on."""

import contextlib
import functools
import random
import time
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.core.recent import Recent
from hpcqmri.core.steps import Step
from hpcqmri.io.storage.files import Damaged, look_again, read_arrays, read_or_discard, read_or_make, write_arrays
from hpcqmri.io.storage.fingerprints import version_of
from hpcqmri.runtime import model_cache
from hpcqmri.runtime.lock import Turns
from hpcqmri.runtime.tasks import Task

_FIRST_PAUSE = 0.02  # s, while others make what is needed
_LONGEST_PAUSE = 2.0  # s
_BULKY = "bulky"
_last_read: Recent[Arrays] = Recent(1)  # one chunk's task after another reads the same dictionary


def _longer(pause: float) -> float:
    return min(1.3 * pause, _LONGEST_PAUSE)


def _read_once(path: Path) -> Arrays:
    try:
        version = version_of(path)
    except OSError:  # reading will wait for it, or say why not
        return read_arrays(path)
    return _last_read.get(version, lambda: read_arrays(path))


@functools.lru_cache(maxsize=256)
def _is_readable(path: Path, _version: str) -> bool:
    try:
        read_arrays(path)
    except Damaged:
        return False
    return True


def _as_read(values: Array) -> Array:
    """Return an array as reading gives it back. Kernels are compiled for a layout, and sums depend on it."""
    if values.flags.forc and values.flags.writeable:
        return values
    return values.copy(order="A")


def _write_and_hold(path: Path, arrays: Arrays) -> None:
    write_arrays(path, arrays)
    as_read = {name: _as_read(np.asarray(values)) for name, values in arrays.items()}
    with contextlib.suppress(OSError):
        _last_read.get(version_of(path), lambda: as_read)


def release_memory() -> None:
    """Drop this process's copy of the step that it last read."""
    _last_read.keep_last(0)


@dataclass(frozen=True)
class Cache:
    """A folder with one .npz file for each step that is made.

    A step is either *kept* after the run, or *bulky*, and then removed once no subject needs it.
    """

    folder: Path
    scope: str  # names what all its steps depend on: see `Recipe.cache_scope`
    shared: bool = False  # other processes may be making the same steps
    owner: str = ""  # tells its tasks from those of another cache with this scope in one run

    def name(self, key: str) -> str:
        """Return the name under which a step is stored."""
        return f"{key}-{self.scope}"

    def task_key(self, key: str) -> str:
        """Return the key of the task that makes a step."""
        return f"{self.name(key)}{self.owner}"

    def _kept_file(self, key: str) -> Path:
        return self.folder / f"{self.name(key)}.npz"

    def _bulky_file(self, key: str) -> Path:
        return self.folder / f"{_BULKY}-{self.name(key)}.npz"

    def __call__(self, key: str) -> Arrays:
        """Return a step's arrays. Later tasks may get the same dictionary: it may be added to, but not changed."""
        return self._read(key, _read_once)

    def _read(self, key: str, read: Callable[[Path], Arrays] = read_arrays) -> Arrays:
        kept = self._kept_file(key)
        bulky = self._bulky_file(key)
        if not (bulky.exists() or kept.exists()):
            look_again(self.folder)
        if kept.exists() and not bulky.exists():
            return read_or_discard(kept, read)
        return read_or_discard(bulky, read)

    def has(self, key: str) -> bool:
        """Return whether a step is stored whole.

        A bulky file is only seen to have its end. Whoever reads it finds any other damage, and has it made again.
        """
        if zipfile.is_zipfile(self._bulky_file(key)):
            return True
        kept = self._kept_file(key)
        try:
            return _is_readable(kept, version_of(kept))
        except FileNotFoundError:
            return False

    def keep(self, key: str, arrays: Arrays) -> None:
        """Store a step's result that was found elsewhere."""
        write_arrays(self._kept_file(key), arrays)

    def kept_keys(self) -> list[str]:
        """Return the keys of the steps that are kept in this scope."""
        ending = f"-{self.scope}.npz"
        names = [path.name for path in self.folder.glob(f"*{ending}")]
        return [name.removesuffix(ending) for name in names if not name.startswith(_BULKY)]

    def forget(self, key: str) -> None:
        """Remove a kept step."""
        self._kept_file(key).unlink(missing_ok=True)

    def make(self, step: Step) -> None:
        """Make a step whose needs are stored, unless it is stored too."""
        if self.shared:
            list(self.make_with_others([step]))
        elif not self.has(step.key):
            self._compute(step)

    def _compute(self, step: Step) -> None:
        release_memory()
        result = step.function(*step.arguments, *map(self._read, step.needs))
        if step.keep:
            _write_and_hold(self._kept_file(step.key), result)
        else:
            _write_and_hold(self._bulky_file(step.key), result)
        if step.in_model_cache:
            model_cache.remember(self.name(step.key), result)

    def make_with_others(self, steps: list[Step]) -> Iterator[Step]:
        """Make steps together with processes that want them too, and yield each once it is stored.

        No scheduler connects them: each takes any step that nobody is making, and looks for the results of the others.
        """
        turns = Turns(self.folder / "turns")
        left = {step.key: step for step in steps}
        pause = _FIRST_PAUSE
        while left:
            look_again(self.folder)
            ready = [step for step in left.values() if left.keys().isdisjoint(step.needs)]
            random.shuffle(ready)
            waited_for = len(left)
            for step in ready:
                if self._is_stored_or_made(step, turns):
                    yield left.pop(step.key)
            if len(left) < waited_for:
                pause = _FIRST_PAUSE
            else:
                time.sleep(pause)
                pause = _longer(pause)

    def _is_stored_or_made(self, step: Step, turns: Turns) -> bool:
        if self.has(step.key):
            return True
        with turns.taken(self.name(step.key)) as has_turn:
            if has_turn:
                look_again(self.folder)  # the last to have the turn may have just made it
                if not self.has(step.key):
                    self._compute(step)
            return has_turn

    def _recalled(self, step: Step) -> bool:
        """Copy a step from the user's cache of models, and return whether it was there."""
        if not step.in_model_cache:
            return False
        arrays = model_cache.recall(self.name(step.key))
        if not arrays:
            return False
        self.keep(step.key, arrays)
        return True

    def bulky_files(self, steps: Iterable[Step]) -> list[str]:
        """Return the names, in its folder, of the files that go after the run."""
        return [self._bulky_file(step.key).name for step in steps if not step.keep]

    def missing(self, steps: list[Step]) -> list[Step]:
        """Return the final steps that aren't stored, after those of their needs that aren't."""
        wanted = set(_final_keys(steps))
        missing = []
        for step in reversed(steps):
            if step.key in wanted and not self.has(step.key) and not self._recalled(step):
                wanted.update(step.needs)
                missing.append(step)
        return missing[::-1]

    def tasks(self, steps: list[Step], stage: str = "prepare") -> list[Task]:
        """Return a task for each step that is missing."""
        tasks = []
        for step in self.missing(steps):
            needs = tuple(map(self.task_key, step.needs))
            tasks.append(Task(self.task_key(step.key), stage, self.make, (step,), needs))
        return tasks

    def final_names(self, steps: list[Step]) -> tuple[str, ...]:
        """Return what a task must wait for, to use these steps."""
        return tuple(map(self.task_key, _final_keys(steps)))


def _final_keys(steps: list[Step]) -> list[str]:
    """Return the keys of the steps that no other needs."""
    needed: set[str] = set()
    for step in steps:
        needed.update(step.needs)
    return [step.key for step in steps if step.key not in needed]


def made_once(path: Path, make: Callable[[], Arrays]) -> Arrays:
    """Return arrays that processes on any hosts may want together. The first makes them, and the others wait."""
    turns = Turns(path.parent)
    pause = _FIRST_PAUSE
    while True:
        look_again(path.parent)
        with turns.taken(path.stem) as has_turn:
            if has_turn:
                return read_or_make(path, make)
        time.sleep(pause)
        pause = _longer(pause)


def remove_bulky(folder: Path) -> None:
    """Remove the steps of a cache's folder that aren't kept after a run."""
    for path in folder.glob(f"{_BULKY}-*.npz"):
        path.unlink(missing_ok=True)
