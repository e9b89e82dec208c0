"""One template's space in an output folder: giving series their slots, and the graph that brings it up to date."""

import math
import shutil
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
from pydantic import Field

from hpcqmri.core.arrays import digest
from hpcqmri.core.grid import Grid
from hpcqmri.core.schema import Record
from hpcqmri.derivatives.cohort_array import CohortArray, assign_slots
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.records import FORMAT, MapInSpace
from hpcqmri.io.images.opening import open_image
from hpcqmri.io.storage.files import await_file, write_json
from hpcqmri.io.storage.fingerprints import OwnFile
from hpcqmri.runtime.lease import WriteLease
from hpcqmri.runtime.tasks import Task
from hpcqmri.workflows.mapping.group.gathering import Member, gather
from hpcqmri.workflows.mapping.group.moments import BLOCK, GroupMap, sum_block, write_group_map

_MOST_GATHERING_TASKS = 2000
_SECONDS_PER_VOXEL = 3e-8  # to copy or to sum one map of one series


class _GroupFiles(Record):
    """The files of one map's mean, sd and count."""

    content: str = ""  # a digest of what they were made from; empty until they are whole
    written: dict[str, OwnFile | None]


class _State(Record):
    """What has been written of a cohort in one space. It is stored data: add fields with defaults, and change none."""

    format: int = FORMAT
    store: str
    grid: str  # a digest
    slots: list[str] = Field(default_factory=list)
    labels: list[str] = Field(default_factory=list)  # of the store's maps
    titles: list[str] = Field(default_factory=list)  # likewise
    outline: dict[str, OwnFile] = Field(default_factory=dict)  # its files but for the maps' chunks
    group: dict[str, _GroupFiles] = Field(default_factory=dict)  # by the map's label


def _state_path(dataset: Dataset, label: str) -> Path:
    return dataset.spaces_folder / label / "state.json"


def _remove_group_files(dataset: Dataset, files: _GroupFiles) -> None:
    for name in filter(dataset.holds, files.written):
        (dataset.root / name).unlink(missing_ok=True)


def remove_unless_named(dataset: Dataset, label: str, name: str | None) -> None:
    """Remove the store and the group maps of a space, unless they go by this name."""
    state = dataset.read_record(_State, _state_path(dataset, label))
    if name and state and state.store == _store_name(name):
        return
    if state and dataset.holds(state.store):
        shutil.rmtree(dataset.root / state.store, ignore_errors=True)
        for files in state.group.values():
            _remove_group_files(dataset, files)
    shutil.rmtree(dataset.spaces_folder / label, ignore_errors=True)


def _store_name(name: str) -> str:
    return f"zarr/{name}.zarr"


class CohortSpace:
    """The series that share a grid in one space. `name` starts the names of their files."""

    def __init__(self, dataset: Dataset, lease: WriteLease, name: str, members: Sequence[Member]) -> None:
        self.dataset = dataset
        self.lease = lease
        self.name = name
        self.members = {member.prefix: member for member in members}
        first = members[0]
        self.label = first.space.label
        self.maps: dict[str, MapInSpace] = {}
        for member in members:
            self.maps |= {moved_map.label: moved_map for moved_map in member.maps}
        header = open_image(await_file(dataset.root / first.maps[0].image)).grid.header
        self.array = CohortArray(_store_name(name), Grid(first.shape, np.array(first.affine), header))
        blank = _State(store=self.array.name, grid=digest(first.shape, first.affine))
        self.state = dataset.read_record(_State, _state_path(dataset, self.label)) or blank
        if self.state.grid != blank.grid or not self.state.slots:
            shutil.rmtree(dataset.root / self.array.name, ignore_errors=True)
            self.state = blank.replace(group=self.state.group)
        self._outdated: dict[str, tuple[GroupMap, str]] = {}  # with a digest of what each is made from
        self._blocks: set[Path] = set()  # that are worth keeping

    def _save(self, **changes: object) -> None:
        self.state = self.state.replace(**changes)
        write_json(_state_path(self.dataset, self.label), self.state)

    def _has_outline(self) -> bool:
        outline = self.state.outline
        return bool(outline) and all(file.is_intact(self.dataset.root / name) for name, file in outline.items())

    def _is_filled(self, slot: int, prefix: str) -> bool:
        had_slot = slot < len(self.state.slots) and self.state.slots[slot] == prefix
        return had_slot and prefix in self.members and self.members[prefix].gathered_at == (self.array.name, slot)

    def _lay_out(self) -> list[tuple[int, Member]]:
        """Give each series a slot, clear those that hold anything else, and return the series that are to be copied."""
        root = self.dataset.root
        slots = assign_slots(self.state.slots, self.members)
        for slot, prefix in enumerate(self.state.slots):
            if prefix and not self._is_filled(slot, prefix):
                for label in self.state.labels:
                    shutil.rmtree(root / self.array.slot_folder(label, slot), ignore_errors=True)
        for label in set(self.state.labels) - self.maps.keys():
            shutil.rmtree(root / self.array.name / label, ignore_errors=True)
        unfilled = [slot for slot, prefix in enumerate(slots) if prefix and not self._is_filled(slot, prefix)]
        labels = list(self.maps)
        titles = [moved_map.title for moved_map in self.maps.values()]
        if not self._has_outline() or (slots, labels, titles) != (
            self.state.slots,
            self.state.labels,
            self.state.titles,
        ):
            self._save(slots=slots, labels=labels, titles=titles, outline={})
            with self.lease.staging() as staged:
                names = self.array.write_outline(staged, slots, list(self.maps.values()), self.label)
                self.lease.commit(staged, root, names)
            self._save(outline={name: OwnFile.of(root / name) for name in names})
        return [(slot, self.members[slots[slot]]) for slot in unfilled]

    def _key(self, *parts: object) -> str:
        return "-".join(map(str, (*parts, self.label))) + f"@{self.dataset.root.name}"

    def _seconds(self, maps: int) -> float:
        return maps * self.array.grid.size * _SECONDS_PER_VOXEL

    def _gathering_tasks(self, unfilled: list[tuple[int, Member]]) -> dict[int, list[Task]]:
        """Return the tasks that fill slots, by their block."""
        by_block: dict[int, list[tuple[int, Member]]] = {}
        for slot, member in unfilled:
            by_block.setdefault(slot // BLOCK, []).append((slot, member))
        size = math.ceil(len(unfilled) / _MOST_GATHERING_TASKS)
        tasks: dict[int, list[Task]] = {block: [] for block in by_block}
        for block, members in by_block.items():
            for start in range(0, len(members), size):
                batch = members[start : start + size]
                arguments = self.dataset, self.lease, self.array, batch
                seconds = self._seconds(len(batch) * len(self.maps))
                tasks[block].append(Task(self._key("gather", block, start), "gather", gather, arguments, (), seconds))
        return tasks

    def _is_current(self, label: str, content: str) -> bool:
        files = self.state.group.get(label)
        if files is None or files.content != content:
            return False
        return all(file and file.is_intact(self.dataset.root / name) for name, file in files.written.items())

    def _counted_slots(self, label: str, failed: Collection[str]) -> dict[int, dict[int, str]]:
        """Return a digest of what each slot holds, by block and slot, for those that count in one group map."""
        by_block: dict[int, dict[int, str]] = {}
        for slot, prefix in enumerate(self.state.slots):
            member = self.members.get(prefix)
            if member is None or prefix in failed:
                continue
            if any(moved_map.label == label for moved_map in member.maps):
                by_block.setdefault(slot // BLOCK, {})[slot] = member.content
        return by_block

    def _group_tasks(self, label: str, failed: Collection[str], gathering: dict[int, list[Task]]) -> list[Task]:
        """Return the tasks that sum a map's changed blocks and merge all, unless its group maps are current."""
        by_block = self._counted_slots(label, failed)
        folder = self.dataset.spaces_folder / self.label / "blocks"
        paths = {block: folder / f"{label}-{digest(list(slots.items()))}.npz" for block, slots in by_block.items()}
        if len(paths) > 1:
            self._blocks.update(paths.values())
        left_out = sorted(self.members.keys() & failed)
        content = digest([path.name for path in paths.values()], left_out)
        if self._is_current(label, content):
            return []
        tasks = []
        for block, path in paths.items():
            if not path.exists():
                arguments = self.dataset.root, self.array, label, list(by_block[block]), path
                needs = tuple(task.key for task in gathering.get(block, ()))
                seconds = self._seconds(len(by_block[block]))
                tasks.append(Task(self._key("sum", label, block), "sum", sum_block, arguments, needs, seconds))
        series = sum(map(len, by_block.values()))
        group = GroupMap(self.name, self.array.grid, self.maps[label], list(paths.values()), series, left_out)
        self._outdated[label] = group, content
        needs = tuple(task.key for task in tasks)
        seconds = self._seconds(len(paths) + 3)
        key = self._key("group", label)
        return [*tasks, Task(key, "group", write_group_map, (self.dataset.root, self.lease, group), needs, seconds)]

    def begin(self, failed: Collection[str]) -> list[Task]:
        """Lay out the store, remove outdated group maps, and return the graph of what is left to do."""
        gathering = self._gathering_tasks(self._lay_out())
        tasks = []
        for of_block in gathering.values():
            tasks += of_block
        for label, moved_map in self.maps.items():
            if moved_map.is_estimate:
                tasks += self._group_tasks(label, failed, gathering)
        group = dict(self.state.group)
        for label in list(group):
            if label in self._outdated or label not in self.maps:
                _remove_group_files(self.dataset, group.pop(label))
        for label, (outdated, _) in self._outdated.items():  # named first, so that a kill leaves no unknown file
            group[label] = _GroupFiles(written=dict.fromkeys(outdated.files))
        if group != self.state.group:
            self._save(group=group)
        return tasks

    def conclude(self) -> None:
        """Record the group maps that the graph has made, and remove the sums that are of no more use."""
        group = dict(self.state.group)
        for label, (made, content) in self._outdated.items():
            written = {name: OwnFile.of(await_file(self.dataset.root / name)) for name in made.files}
            group[label] = _GroupFiles(content=content, written=dict(written))
        if self._outdated:
            self._save(group=group)
        for path in set((self.dataset.spaces_folder / self.label / "blocks").glob("*")) - self._blocks:
            path.unlink(missing_ok=True)
