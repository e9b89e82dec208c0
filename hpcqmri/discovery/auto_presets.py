"""`--preset auto`: a preset for each kind of scan in a BIDS dataset, from the names of its files."""

import contextlib
import functools
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from hpcqmri.core.errors import InputError
from hpcqmri.discovery import bids
from hpcqmri.discovery.mp2rage.reading import Mp2rageReading
from hpcqmri.io.presence import Unfetched

AUTO = "auto"
_PRESETS = {
    "MP2RAGE": "mp2rage-t1",
    "VFA": "vfa-t1",
    "IRT1": "irt1",
    "MPM": "mpm",
    "MTS": "mtsat",
    "MTR": "mtr",
    "MESE": "mese-nnls",
    "MEGRE": "megre-t2star",
}
_FOR_SHORT_TRAINS = "mese-t2"
_FEWEST_FOR_SPECTRUM = 16  # echoes


class Choice(NamedTuple):
    """The preset that suits one subject's scans of one kind."""

    suffix: str
    preset: str


class Chosen(NamedTuple):
    """A preset, and how many subjects have its kind of scan."""

    suffix: str
    preset: str
    subjects: int


Mapper = Callable[[Callable[[str], list[Choice]], list[str]], Iterable[list[Choice]]]


def _preset_for(suffix: str, files: list[bids.File]) -> str:
    echoes = {file.entities.get("echo") for file in files} - {None}
    if suffix == "MESE" and 0 < len(echoes) < _FEWEST_FOR_SPECTRUM:
        return _FOR_SHORT_TRAINS
    return _PRESETS[suffix]


def _choices(root: Path, label: str) -> list[Choice]:
    reading = Mp2rageReading()
    by_suffix: dict[str, list[bids.File]] = {}
    with contextlib.suppress(Unfetched):  # the check of its scans will say so
        for file in reading.among(bids.images_in_any_case(root, label, (*_PRESETS, *reading.other_suffixes))):
            suffix = file.suffix.upper()
            if suffix not in _PRESETS:
                suffix = "MP2RAGE"
            by_suffix.setdefault(suffix, []).append(file)
    return [Choice(suffix, _preset_for(suffix, files)) for suffix, files in by_suffix.items()]


def suitable_presets(root: Path, mapper: Mapper) -> list[Chosen]:
    """Return, for each kind of scan, the preset that suits most subjects. `mapper` is `map`, or works in parallel."""
    votes: dict[str, Counter[str]] = {suffix: Counter() for suffix in _PRESETS}
    for choices in mapper(functools.partial(_choices, root), bids.subject_labels(root)):
        for choice in choices:
            votes[choice.suffix][choice.preset] += 1
    chosen = []
    for suffix, count in votes.items():
        if count:
            commonest = max(count, key=count.__getitem__)
            chosen.append(Chosen(suffix, commonest, count.total()))
    if not chosen:
        raise InputError(
            f"--preset auto found no scans to map in {root}. It looks in sub-*/anat and sub-*/ses-*/anat for"
            f" {', '.join(_PRESETS)} and UNIT1. Check the path, or give a --job for other scans"
        )
    return chosen
