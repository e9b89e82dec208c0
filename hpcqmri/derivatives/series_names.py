"""The series that a typed name means: one series, or all of a session or of a subject."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from hpcqmri.discovery.subjects import participant_of
from hpcqmri.io.people_tables import LabelFinder

_ENDING = re.compile(r"(?i)\.html$|_[a-z0-9]+\.nii(\.gz)?$|\.0$")  # of a page, a map, or a spreadsheet's number
_ENTITY = re.compile(r"(?i)([a-z]+)-([a-z0-9+]+)")
_LOOSE_ENTITY = re.compile(r"(?i)(?<![a-z0-9])(sub|ses|run|acq)(?:ject|sion)?\s*[-_\u2010-\u2015 ]\s*")
_SEPARATORS = re.compile(r"[_/\\\s]+")


class Meant(NamedTuple):
    """The series that a typed name stands for."""

    prefixes: list[str]
    detail: int  # how many entities the name has


def _entities(name: str) -> dict[str, str]:
    """Return a name's entities, or none if any part of it is something else."""
    entities: dict[str, str] = {}
    for part in filter(None, _SEPARATORS.split(name)):
        entity = _ENTITY.fullmatch(part)
        if not entity:
            return {}
        entities[entity[1].lower()] = entity[2]
    return entities


class SeriesFinder:
    """Finds series by a name in any case, and without the leading zeros that a spreadsheet drops."""

    def __init__(self, labels: Mapping[str, str]) -> None:
        """`labels` has each series' subject as the input names it, by prefix."""
        self._series: dict[str, list[str]] = {}
        self._by_label = {}
        for prefix, label in labels.items():
            subject = participant_of(prefix).removeprefix("sub-")
            self._series.setdefault(subject, []).append(prefix)
            self._by_label[label] = subject
        self._subject_named = LabelFinder("sub", self._series)

    def __call__(self, typed: str) -> Meant:
        if typed in self._by_label:
            return Meant(self._series[self._by_label[typed]], 1)
        name = _ENDING.sub("", typed)
        if not re.fullmatch(r"sub-[^\W_]+(_[a-z]+-[^\W_]+)*", name):
            name = _LOOSE_ENTITY.sub(lambda entity: f"{entity[1].lower()}-", name)
        entities = _entities(name) or _entities(f"sub-{name}")
        subject = self._subject_named(entities.get("sub", ""))
        prefixes = self._series.get(subject or "", [])
        for key, label in entities.items():
            if key != "sub":
                labels = {prefix: _entities(prefix).get(key) for prefix in prefixes}
                meant = LabelFinder(key, set(filter(None, labels.values())))(label)
                prefixes = [prefix for prefix in prefixes if meant and labels[prefix] == meant]
        return Meant(prefixes, len(entities))
