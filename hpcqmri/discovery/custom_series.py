"""The BIDS series of a custom model, for which no standard says which entities tell the volumes apart."""

import contextlib
from collections import Counter
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

from hpcqmri.core.errors import InputError
from hpcqmri.core.schema import as_list
from hpcqmri.discovery import bids
from hpcqmri.io.images.opening import open_image
from hpcqmri.spec.function_settings import listed_volumes, setting_value
from hpcqmri.spec.job import Job

_DATATYPES = ("anat", "dwi", "fmap", "perf", "func")
_NEVER_A_SERIES = ("sub", "echo", "flip", "inv", "mt", "part")

Files = list[bids.File]
IsWhole = Callable[[Files, Files], bool]  # whether some files make a series without the rest of those around them


def custom_series(job: Job, label: str, top_level: bids.TopLevel) -> dict[bids.Entities, Files]:
    """Return a subject's series. A session's images are one, unless an entity divides them into whole series."""
    root = job.path(job.tables.input.bids or "")
    all_series = []
    for files in _by_entity(_images(root, label, job.tables.input.suffix or ""), "ses"):
        try:
            all_series += _divided(files, _test_of_wholeness(job, root, files, top_level))
        except InputError:  # it is raised again when the series is read, and then refuses only that one
            all_series.append(files)
    return {_shared_entities(files): files for files in all_series}


def _images(root: Path, label: str, suffix: str) -> Files:
    for datatype in _DATATYPES:
        everything = bids.images(root, label, datatype, None)
        files = [file for file in everything if file.suffix.lower() == suffix.lower()]
        if files:
            return files
    return []


def _by_entity(files: Files, entity: str) -> list[Files]:
    groups: dict[str | None, Files] = {}
    for file in files:
        groups.setdefault(file.entities.get(entity), []).append(file)
    return list(groups.values())


def _shared_entities(files: Files) -> bids.Entities:
    shared = [pair for pair in files[0].entities.items() if pair[0] not in _NEVER_A_SERIES]
    for file in files:
        shared = [pair for pair in shared if pair in file.entities.items()]
    return tuple(shared)


def _divided(files: Files, is_whole: IsWhole) -> list[Files]:
    """Divide by the entity that gives the fewest series. Where two do so equally well, neither is believed."""
    entities: set[str] = set()
    for file in files:
        entities.update(file.entities)
    entities.difference_update(_NEVER_A_SERIES)
    divisions = []
    for entity in sorted(entities):
        groups = _by_entity(files, entity)
        if len(groups) == 1:
            continue
        whole = [group for group in groups if is_whole(group, files)]
        if len(whole) > 1:
            divisions.append(groups)
    fewest = min(map(len, divisions), default=0)
    outcomes = [_each_divided(groups, is_whole) for groups in divisions if len(groups) == fewest]
    if len(set(map(_membership, outcomes))) != 1:
        return [files]
    return outcomes[0]


def _each_divided(groups: list[Files], is_whole: IsWhole) -> list[Files]:
    all_series = []
    for group in groups:
        all_series += _divided(group, is_whole)
    return all_series


def _membership(groups: list[Files]) -> frozenset[frozenset[Path]]:
    return frozenset(map(_paths, groups))


def _paths(files: Files) -> frozenset[Path]:
    return frozenset(file.path for file in files)


def _test_of_wholeness(job: Job, root: Path, files: Files, top_level: bids.TopLevel) -> IsWhole:
    """Files are whole if they have the model's volumes; or, if that is open, vary in all that those around them do."""
    model = job.tables.model
    count = listed_volumes(model.settings)
    if not model.sidecar_keys:
        count = job.model().volumes
    if count > 1:
        return partial(_has_volumes, count)

    @cache
    def values_by_file() -> dict[Path, list[set[float]]]:
        values = {}
        for sidecar in bids.series_metadata(root, files, files[0].suffix, top_level):
            values[sidecar.image] = [_numbers(sidecar.get(key)) for key in model.sidecar_keys.values()]
        return values

    def varying(members: Files) -> list[bool]:
        columns = zip(*(values_by_file()[file.path] for file in members), strict=True)
        values_by_key = [set().union(*column) for column in columns]
        return [len(values) > 1 for values in values_by_key]

    return lambda members, around: varying(members) == varying(around)


def _numbers(stated: object) -> set[float]:
    with contextlib.suppress(ValueError):
        return set(map(setting_value, as_list(stated)))
    return set()


def _has_volumes(count: int, members: Files, _around: Files) -> bool:
    by_part: Counter[str | None] = Counter()
    for file in members:
        by_part[file.entities.get("part")] += open_image(file.path).volumes
    return max(by_part.values()) >= count
