"""Volumes that belong together, and so may share a mistake: a gain of their own, or a wrong place in the order."""

import itertools
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hpcqmri.physics.model import Model

_ALL_PAIRS = 8  # of so few, any two may be swapped; of more, only neighbours


class Reordering(NamedTuple):
    """A mistake in the order of the volumes, and how to undo it."""

    name: str
    order: list[int]  # for each volume of the job, its place in the images


def settings_without(model: Model, *keys: str) -> list[Hashable]:
    """Return a label for each volume, which those share whose scans differ only in these keys."""
    return [
        (scan.sequence, *(value for key, value in scan if key not in keys))
        for scan in model.scans
        for _ in range(scan.volumes)
    ]


def _sequences(model: Model) -> list[str]:
    return [scan.sequence for scan in model.scans for _ in range(scan.volumes)]


def _scan_numbers(model: Model) -> list[int]:
    return [number for number, scan in enumerate(model.scans) for _ in range(scan.volumes)]


def _runs(labels: Sequence[Hashable]) -> list[list[int]]:
    """Return the stretches of volumes that have one label."""
    grouped = itertools.groupby(range(len(labels)), key=labels.__getitem__)
    return [list(run) for _, run in grouped]


def _series(model: Model) -> list[list[list[int]]]:
    """Return the ways to cut the volumes into series, as [[scans]] tables do: by sequence, by flips and by echoes."""
    varied = (("flip", "te", "ti"), ("flip",), ("te",))
    labellings = [settings_without(model, *keys) for keys in varied]
    return [_runs(_sequences(model)), *map(_runs, labellings)]


def _named(run: Sequence[int]) -> str:
    return f"volume {run[0] + 1}" if len(run) == 1 else f"volumes {run[0] + 1} to {run[-1] + 1}"


def _by_label(labels: Sequence[str]) -> dict[str, list[int]]:
    groups: dict[str, list[int]] = {}
    for volume, label in enumerate(labels):
        groups.setdefault(label, []).append(volume)
    return groups


def _distinct(model: Model, kinds: Sequence[dict[str, list[int]]]) -> dict[str, list[int]]:
    everything = frozenset(range(model.volumes))
    seen = {everything}
    groups = {}
    for kind in kinds:
        # A gain of some volumes is the same as one of all the others; the first volume is taken as the reference.
        for name, volumes in sorted(kind.items(), key=lambda group: 0 in group[1]):
            if frozenset(volumes) not in seen:
                seen |= {frozenset(volumes), everything - frozenset(volumes)}
                groups[name] = volumes
    return groups


def sequence_groups(model: Model) -> dict[str, list[int]]:
    """Return the volumes of each sequence that may have its own gain, by name."""
    return _distinct(model, [_by_label([f"the {sequence} scans" for sequence in _sequences(model)])])


def gain_groups(model: Model, files: Sequence[str]) -> dict[str, list[int]]:
    """Return the volumes that may have their own gain, by name, the likeliest first. `files` names each volume's."""
    if len(model.scans) < 2:
        return {}
    kinds = [
        sequence_groups(model),
        {_named(run): run for runs in _series(model) for run in runs if len(run) > 1},
        _by_label(files),
        {f"the volumes from {first + 1} on": list(range(first, model.volumes)) for first in model.first_volumes[1:]},
        {_named(run): run for run in _runs(_scan_numbers(model))},
    ]
    return _distinct(model, kinds)


def _swaps(runs: list[list[int]]) -> Iterator[Reordering]:
    """Swap each two runs. The order lists the volumes of the runs in their new places."""
    places = range(len(runs))
    pairs = itertools.combinations(places, 2) if len(runs) <= _ALL_PAIRS else itertools.pairwise(places)
    for first, second in pairs:
        swapped = list(runs)
        swapped[first] = runs[second]
        swapped[second] = runs[first]
        name = f"{_named(runs[first])} and {_named(runs[second])} swapped"
        if len(runs[first]) == len(runs[second]) == 1:
            name = f"volumes {runs[first][0] + 1} and {runs[second][0] + 1} swapped"
        yield Reordering(name, list(itertools.chain(*swapped)))


def _of_series(runs: list[list[int]]) -> Iterator[Reordering]:
    for name, stored in _swaps(runs):
        # These runs are the job's, so their swap is the order of the images, which must be undone.
        yield Reordering(f"the job's {name}", np.argsort(stored).tolist())
    yield Reordering("each series of volumes in reverse order", [volume for run in runs for volume in run[::-1]])


def _of_volumes(count: int, moves_first: bool) -> Iterator[Reordering]:
    yield from _swaps([[volume] for volume in range(count)])
    for place in range(2, count) if moves_first else ():
        order = [*range(1, place + 1), 0, *range(place + 1, count)]
        yield Reordering(f"the first volume moved to place {place + 1}", order)


def reorderings(model: Model, files: Sequence[str], moves_first: bool) -> list[Reordering]:
    """Return the usual mistakes in the order of the volumes, the likeliest first, and the reverse before all."""
    volumes = list(range(model.volumes))
    found = [Reordering("the volumes in reverse order", volumes[::-1])]
    by_file = _runs(files)
    if len(by_file) < len(volumes):
        found += _swaps(by_file)
    for runs in _series(model):
        if 1 < len(runs) < len(volumes):
            found += _of_series(runs)
    found += _of_volumes(len(volumes), moves_first)
    distinct: dict[tuple[int, ...], Reordering] = {}
    for reordering in found:
        distinct.setdefault(tuple(reordering.order), reordering)
    return [reordering for reordering in distinct.values() if reordering.order != volumes]
