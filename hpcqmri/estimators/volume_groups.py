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
    labels: list[Hashable] = []
    for scan in model.scans:
        settings = [value for key, value in scan if key not in keys]
        labels += [(scan.sequence, *settings)] * scan.volumes
    return labels


def _scan_numbers(model: Model) -> list[int]:
    """Return the number of each volume's scan."""
    numbers = []
    for number, scan in enumerate(model.scans):
        numbers += [number] * scan.volumes
    return numbers


def _sequences(model: Model) -> list[str]:
    """Return the name of each volume's sequence."""
    return [model.scans[number].sequence for number in _scan_numbers(model)]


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
    if len(run) == 1:
        return f"volume {run[0] + 1}"
    return f"volumes {run[0] + 1} to {run[-1] + 1}"


def _by_label(labels: Sequence[str]) -> dict[str, list[int]]:
    groups: dict[str, list[int]] = {}
    for volume, label in enumerate(labels):
        groups.setdefault(label, []).append(volume)
    return groups


def _distinct(model: Model, kinds: Sequence[dict[str, list[int]]]) -> dict[str, list[int]]:
    """Merge named groups of volumes, leaving out each that repeats an earlier one."""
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
    series: dict[str, list[int]] = {}
    for runs in _series(model):
        series |= {_named(run): run for run in runs if len(run) > 1}
    tails = {f"the volumes from {first + 1} on": list(range(first, model.volumes)) for first in model.first_volumes[1:]}
    scans = {_named(run): run for run in _runs(_scan_numbers(model))}
    return _distinct(model, [sequence_groups(model), series, _by_label(files), tails, scans])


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
    each_reversed = []
    for run in runs:
        each_reversed += run[::-1]
    yield Reordering("each series of volumes in reverse order", each_reversed)


def _of_volumes(count: int, moves_first: bool) -> Iterator[Reordering]:
    yield from _swaps([[volume] for volume in range(count)])
    if not moves_first:
        return
    for place in range(2, count):
        order = [*range(1, place + 1), 0, *range(place + 1, count)]
        yield Reordering(f"the first volume moved to place {place + 1}", order)


def reorderings(model: Model, files: Sequence[str], moves_first: bool) -> list[Reordering]:
    """Return the usual mistakes in the order of the volumes, the likeliest first, and the reverse before all."""
    volumes = list(range(model.volumes))
    mistakes = [Reordering("the volumes in reverse order", volumes[::-1])]
    by_file = _runs(files)
    if len(by_file) < len(volumes):
        mistakes += _swaps(by_file)
    for runs in _series(model):
        if 1 < len(runs) < len(volumes):
            mistakes += _of_series(runs)
    mistakes += _of_volumes(len(volumes), moves_first)
    distinct: dict[tuple[int, ...], Reordering] = {}
    for reordering in mistakes:
        distinct.setdefault(tuple(reordering.order), reordering)
    return [reordering for reordering in distinct.values() if reordering.order != volumes]
