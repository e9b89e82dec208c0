"""Volumes in the order of a job's `[[scans]]`. The job comes first; the sidecars order, refine and check it."""

import contextlib
import itertools
import math
from collections.abc import Sequence

import numpy as np

from hpcqmri.core.remarks import Remarks, listed
from hpcqmri.discovery.sidecar_scans import (
    Table,
    said_by,
    timings_of,
)
from hpcqmri.discovery.volumes import Volume
from hpcqmri.physics.sequences import Scan
from hpcqmri.physics.sequences.base import Timing
from hpcqmri.spec.job import Job
from hpcqmri.spec.scans import parse_scans

_MATTERS = 0.005  # a change in the signal's shape, relative to its largest value


def in_job_order(
    job: Job, tables: list[Table], volumes: list[Volume], remarks: Remarks
) -> tuple[list[Volume], list[Table]]:
    """Return the volumes in the order of these whole tables, and the tables with what else the sidecars say."""
    scans = parse_scans(tables)
    expected = [(scan, timing) for scan in scans for timing in scan.timings()]
    volumes = _sorted(_across_axes(volumes, expected, remarks), expected, _overruled(job, scans), remarks)
    filled = _filled(tables, volumes)
    _compare_with_sidecars(volumes, parse_scans(tables if job.trained else filled), job, remarks)
    if volumes[0].index and scans[0].stimulated_echoes and "first_echo" not in filled[0]:
        remarks.warn(
            f"The train is taken to begin with {volumes[0].name}. If the volumes that were dropped before it are"
            f" echoes, set first_echo = {volumes[0].index + 1}."
        )
    if filled == tables or job.trained or not _matters(job, tables, filled):
        return volumes, tables
    taken: Table = {}
    for stated, table in zip(tables, filled, strict=True):
        taken |= {key: value for key, value in table.items() if key not in stated}
    remarks.note(f"Taken from the sidecars: {', '.join(f'{key} = {value}' for key, value in taken.items())}.")
    return volumes, filled


Expected = Sequence[tuple[Scan, Timing]]


def _across_axes(volumes: list[Volume], expected: Expected, remarks: Remarks) -> list[Volume]:
    """Order the volumes of a 5-D file.

    A 5-D file runs along its fourth axis first, and a job may list its scans along the fifth first.
    """
    image = volumes[0].file.image
    if len(image.volume_axes) != 2 or len(volumes) != image.volumes:
        return volumes
    fourth, fifth = image.volume_axes
    settings = np.array([[value or 0 for value in timing] for _, timing in expected])

    def runs_first_along(length: int) -> bool:
        grid = settings.reshape(-1, length, settings.shape[1])
        same_in_every_row = (grid == grid[:1]).all(axis=(0, 1))  # for each setting
        same_along_a_row = (grid == grid[:, :1]).all(axis=(0, 1))
        return bool(np.all(same_in_every_row | same_along_a_row))

    if runs_first_along(fourth) == runs_first_along(fifth):
        remarks.warn(
            f"{image.path.name} has five axes, and was read along the fourth first. Check that the scans are listed in"
            " that order."
        )
    elif runs_first_along(fifth):
        remarks.note(f"{image.path.name} was read along its fifth axis first, as the scans are listed.")
        return [volumes[number] for number in np.arange(len(volumes)).reshape(fifth, fourth).T.ravel()]
    return volumes


def _agree(stated: float | None, said: float | None) -> bool:
    """Compare a job's value with a sidecar's.

    An echo time of 0 and an endless TR are what a job has when it says nothing.
    """
    if isinstance(stated, bool):
        return said in (None, stated)
    return said is None or stated in (None, 0, math.inf) or math.isclose(said, stated or 0, rel_tol=0.01, abs_tol=2e-5)


def _sorted(volumes: list[Volume], expected: Expected, overruled: set[str], remarks: Remarks) -> list[Volume]:
    """Return the volumes in the order of the scans, if the sidecars give the same values in another."""
    varying = []
    for name in Timing._fields:
        values = {getattr(timing, name) for _, timing in expected} - {None}
        if len(values) > 1 and name not in overruled:
            varying.append(name)
    blocks = [
        list(block)
        for _, block in itertools.groupby(volumes, lambda volume: volume if _is_listed(volume) else volume.file)
    ]

    def gap(block: list[Volume], place: int) -> float:
        """Return how far a block's settings are from those at a place.

        Infinite if the block can't stand there; a block that says nothing comes after those that fit.
        """
        scan, timing = expected[place]
        said = timings_of(block[:1], type(scan))[0]
        pairs = [(getattr(timing, name), getattr(said, name)) for name in varying]
        if not all(_agree(*pair) for pair in pairs):
            return math.inf
        gaps = [abs(said / stated - 1) for stated, said in pairs if stated and said]
        return max(gaps, default=1.0)

    starts = itertools.accumulate(map(len, blocks), initial=0)
    if all(gap(block, place) < math.inf for block, place in zip(blocks, starts, strict=False)):
        return volumes
    ordered: list[Volume] = []
    while blocks:
        best = min(blocks, key=lambda block: gap(block, len(ordered)))
        if gap(best, len(ordered)) == math.inf:
            return volumes
        blocks.remove(best)
        ordered += best
    names = listed(list(dict.fromkeys(volume.file.image.path.name for volume in ordered)), 6)
    remarks.note(f"The images were sorted by their sidecars into the order of the scans: {names}.")
    return ordered


def _is_listed(volume: Volume) -> bool:
    return volume.file.image.volumes > 1 and volume.timing != Timing() and volume.file.sidecar.lists_its_volumes


def _filled(tables: list[Table], volumes: list[Volume]) -> list[Table]:
    """Return the tables with what the sidecars say of the keys that the job leaves out."""
    filled = []
    remaining = iter(volumes)
    for table in tables:
        scans = parse_scans([table])
        members = list(itertools.islice(remaining, sum(scan.volumes for scan in scans)))
        kind = type(scans[0])
        with contextlib.suppress(ValueError):  # InputError too: sidecars that make no such scan only get compared
            found = said_by(members, kind)
            found = {key: value for key, value in found.items() if key not in table and key not in ("before", "after")}
            if sum(scan.volumes for scan in parse_scans([found | table])) == len(members):
                table = table | found
        filled.append(table)
    return filled


def _matters(job: Job, tables: list[Table], filled: list[Table]) -> bool:
    """Return whether the sidecars' values change the signal.

    What wouldn't change the maps is left out, so that finished results and saved models still suit the job.
    """
    shapes = []
    for scans in (tables, filled):
        model = job.model(scans)
        values = {name: parameter.span.centre for name, parameter in model.parameters.items()}
        signal = model.signal(values | {"b1": 0.9, "t1": 1.0, "t2": 0.05})[:, 0]
        shapes.append(signal / signal.max())
    return bool(np.abs(shapes[0] - shapes[1]).max() > _MATTERS)


def _overruled(job: Job, scans: Sequence[Scan]) -> set[str]:
    """Return the fields of `Timing` in which the job wins over the sidecars."""
    return {scan.field_of(key) for scan in scans for key in job.tables.input.overrule}


def check_overruled_order(job: Job, volumes: Sequence[Volume], scans: Sequence[Scan], remarks: Remarks) -> None:
    """Warn if the job's values rise where the sidecars' fall. It may correct them, or list its own in another order."""
    for name in sorted(_overruled(job, scans).intersection(Timing._fields)):
        stated = Timing.column([timing for scan in scans for timing in scan.timings()], name)
        said = Timing.column([volume.timing for volume in volumes], name)
        if not stated or not said:
            continue
        in_their_order = [value for _, value in sorted(zip(said, stated, strict=True))]
        if in_their_order != sorted(in_their_order):
            remarks.warn(
                f"The job's {stated} goes to the images in the order of their files, whose sidecars give"
                f" {volumes[0].file.sidecar.key_for(name)} as {said}. Check that order."
            )


def _compare_with_sidecars(volumes: Sequence[Volume], scans: Sequence[Scan], job: Job, remarks: Remarks) -> None:
    expected = [(scan, timing) for scan in scans for timing in scan.timings()]
    pairs = list(zip(volumes, expected, strict=True))
    overruled = _overruled(job, scans)
    for name in Timing._fields:
        if name in overruled:
            continue
        conflicts = []
        for volume, (scan, timing) in pairs:
            said = getattr(timings_of([volume], type(scan))[0], name)
            # One value in a stack's sidecar may be that of any of its volumes.
            whole_stack = volume.file.image.volumes > 1 and not _is_listed(volume)
            peers = [other for peer, (_, other) in pairs if peer.file is volume.file] if whole_stack else [timing]
            if name == "te" and whole_stack:
                peers = peers[:1] if volume.index == 0 else peers
            if not any(_agree(getattr(peer, name), said) for peer in peers):
                conflicts.append((volume, getattr(timing, name), said))
        if conflicts:
            _warn_of_conflict(name, conflicts, remarks)


def _warn_of_conflict(name: str, conflicts: list[tuple[Volume, float, float]], remarks: Remarks) -> None:
    volume, stated, said = conflicts[0]
    if name == "mt":
        remarks.warn(
            f"{volume.name} is fitted {'with' if stated else 'without'} an MT pulse, but its sidecar or name says the"
            " opposite. The scans may be swapped: check `mt` and the order of `images`."
        )
        return
    key = volume.file.sidecar.key_for(name) or "RefocusFlipAngle"
    unit = {"flip": "°", "phase_increment": "°", "spoiler_cycles": " cycles per mm"}.get(name, " s")
    others = sorted({conflict[0].file.image.path.name for conflict in conflicts} - {volume.file.image.path.name})
    likewise = f" The same goes for {listed(others, 3)}." if others else ""
    remarks.warn(
        f"{volume.name} is fitted with the job's {stated:g}{unit}, but its sidecar says {key} = {said:g}{unit}."
        f"{likewise} Check [[scans]] and the order of `images`, or leave the key out to take it from the sidecars."
    )
