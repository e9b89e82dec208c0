"""Bringing each series' maps into the cohort's array, and knowing whether they are there."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from hpcqmri.core.arrays import digest
from hpcqmri.core.schema import Record
from hpcqmri.derivatives.cohort_array import CohortArray
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.records import FORMAT, InSpace, MapInSpace
from hpcqmri.derivatives.state import Listed, SubjectState
from hpcqmri.io.images.opening import open_image
from hpcqmri.io.storage.files import NFS_DELAY, await_file, write_json
from hpcqmri.io.storage.fingerprints import OwnFile
from hpcqmri.runtime.lease import WriteLease
from hpcqmri.spec.spaces import Space


class _Gathered(Record):
    """What a series' slot was filled with."""

    format: int = FORMAT
    store: str
    slot: int
    content: str
    chunks: dict[str, OwnFile]


class Member(NamedTuple):
    """A finished series in one template's space."""

    prefix: str
    space: Space
    shape: tuple[int, int, int]
    affine: tuple[tuple[float, ...], ...]
    smoothing: float | None  # mm
    maps: tuple[MapInSpace, ...]
    content: str  # a digest of its maps' files
    gathered_at: tuple[str, int] | None  # the store and the slot that hold that content, whole


def _receipt(dataset: Dataset, space: Space, prefix: str) -> Path:
    return dataset.spaces_folder / space.label / "series" / f"{prefix}.json"


def _gathered_at(dataset: Dataset, space: Space, prefix: str, content: str) -> tuple[str, int] | None:
    gathered = dataset.read_record(_Gathered, _receipt(dataset, space, prefix))
    if gathered is None or gathered.content != content:
        return None
    if not all(file.is_intact(dataset.root / name) for name, file in gathered.chunks.items()):
        return None
    return gathered.store, gathered.slot


def _member(dataset: Dataset, prefix: str, stored: InSpace, written: dict[str, OwnFile]) -> Member:
    assert stored.shape and stored.affine
    content = digest([(moved_map.label, written[moved_map.image].checksum) for moved_map in stored.maps])
    gathered_at = _gathered_at(dataset, stored.space, prefix, content)
    affine = tuple(map(tuple, stored.affine))
    return Member(
        prefix, stored.space, stored.shape, affine, stored.smoothing, tuple(stored.maps), content, gathered_at
    )


def members_of(dataset: Dataset, series: tuple[Listed, bool]) -> list[Member] | None:
    """Return a series in each template's space, or None if it has no results.

    It comes with whether another host has just finished it.
    """
    listed, is_awaited = series
    deadline = 0.0
    if is_awaited:
        dataset.current_record(listed.prefix)  # which makes NFS look again
        deadline = time.time() + NFS_DELAY
    state = SubjectState.awaited(dataset, listed, deadline)
    if not (state.results and state.record and state.record.written):
        return None
    in_templates = [stored for stored in state.results.spaces.values() if stored.space.is_template and stored.maps]
    return [_member(dataset, listed.prefix, stored, state.record.written) for stored in in_templates]


def gather(dataset: Dataset, lease: WriteLease, array: CohortArray, members: Sequence[tuple[int, Member]]) -> None:
    """Copy some series' maps into their slots."""
    for slot, member in members:
        if _gathered_at(dataset, member.space, member.prefix, member.content) == (array.name, slot):
            continue
        names = []
        with lease.staging() as staged:
            for moved_map in member.maps:
                volume = open_image(await_file(dataset.root / moved_map.image)).read()[..., 0]
                array.write_chunks(staged, moved_map, slot, volume)
                names += array.chunk_names(moved_map.label, slot)
            lease.commit(staged, dataset.root, names)
        chunks = {name: OwnFile.of(dataset.root / name) for name in names}
        gathered = _Gathered(store=array.name, slot=slot, content=member.content, chunks=chunks)
        write_json(_receipt(dataset, member.space, member.prefix), gathered)
