"""Volumes in the order of a job's `[[scans]]`. The job comes first; the sidecars order, refine and check it."""

import contextlib
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcqmri.core.remarks import Remarks, listed
from hpcqmri.discovery.sidecar_scans import all_timings, said_by, timings_of
from hpcqmri.discovery.volumes import File, Volume
from hpcqmri.physics.sequences import Scan
from hpcqmri.physics.sequences.base import Timing
from hpcqmri.spec.job import Job
from hpcqmri.spec.scans import parse_scans
from hpcqmri.spec.validation import TomlTable

_MATTERS = 0.005  # a change in the signal's shape, relative to its largest value
_UNITS = {"flip": "°", "phase_increment": "°", "spoiler_cycles": " cycles per mm"}  # all other settings are times


class _Place(NamedTuple):
    """What a job expects of the volume at one place."""

    scan: Scan
    timing: Timing


class _Conflict(NamedTuple):
    volume: Volume
    stated: float  # by the job
    said: float  # by the sidecar


def _places(scans: Sequence[Scan]) -> list[_Place]:
    places = []
    for scan in scans:
        places += [_Place(scan, timing) for timing in scan.timings()]
    return places


def in_job_order(
    job: Job, tables: list[TomlTable], volumes: list[Volume], remarks: Remarks
) -> tuple[list[Volume], list[TomlTable]]:
    """Return the volumes in the order of these whole tables, and the tables with what else the sidecars say."""
    scans = parse_scans(tables)
    expected = _places(scans)
    volumes = _across_axes(volumes, expected, remarks)
    volumes = _sorted(volumes, expected, _overruled(job, scans), remarks)
    filled = _filled(tables, volumes)
    if job.trained:  # a saved model keeps the job's scans as they stand
        scans_to_compare = scans
    else:
        scans_to_compare = parse_scans(filled)
    _compare_with_sidecars(volumes, scans_to_compare, job, remarks)
    if volumes[0].index and scans[0].stimulated_echoes and "first_echo" not in filled[0]:
        remarks.warn(
            f"The train is taken to begin with {volumes[0].name}. If the volumes that were dropped before it are"
            f" echoes, set first_echo = {volumes[0].index + 1}."
        )
    if filled == tables or job.trained or not _matters(job, tables, filled):
        return volumes, tables
    taken: TomlTable = {}
    for stated, table in zip(tables, filled, strict=True):
        taken |= {key: value for key, value in table.items() if key not in stated}
    remarks.note(f"Taken from the sidecars: {', '.join(f'{key} = {value}' for key, value in taken.items())}.")
    return volumes, filled


def _across_axes(volumes: list[Volume], expected: Sequence[_Place], remarks: Remarks) -> list[Volume]:
    """Order the volumes of a 5-D file.

    A 5-D file runs along its fourth axis first, and a job may list its scans along the fifth first.
    """
    image = volumes[0].file.image
    if len(image.volume_axes) != 2 or len(volumes) != image.volumes:
        return volumes
    fourth, fifth = image.volume_axes
    rows = []
    for place in expected:
        rows.append([value or 0 for value in place.timing])
    settings = np.array(rows)  # (volumes, fields)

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
        order = np.arange(len(volumes)).reshape(fifth, fourth).T.ravel()
        return [volumes[number] for number in order]
    return volumes


def _agree(stated: float | None, said: float | None) -> bool:
    """Compare a job's value with a sidecar's.

    An echo time of 0 and an endless TR are what a job has when it says nothing.
    """
    if isinstance(stated, bool):
        return said in (None, stated)
    if said is None or stated is None or stated in (0, math.inf):
        return True
    return math.isclose(said, stated, rel_tol=0.01, abs_tol=2e-5)


def _block_of(volume: Volume) -> Volume | File:
    """Return what moves as a whole: a file, unless its sidecar gives each volume its own settings."""
    if _is_listed(volume):
        return volume
    return volume.file


def _sorted(volumes: list[Volume], expected: Sequence[_Place], overruled: set[str], remarks: Remarks) -> list[Volume]:
    """Return the volumes in the order of the scans, if the sidecars give the same values in another."""
    varying = []
    for name in Timing._fields:
        values = {getattr(timing, name) for _, timing in expected} - {None}
        if len(values) > 1 and name not in overruled:
            varying.append(name)
    blocks = [list(block) for _, block in itertools.groupby(volumes, _block_of)]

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
    """Return whether a volume is one of a stack whose sidecar lists the settings of each."""
    return volume.file.image.volumes > 1 and volume.timing != Timing() and volume.file.sidecar.lists_its_volumes


def _filled(tables: list[TomlTable], volumes: list[Volume]) -> list[TomlTable]:
    """Return the tables with what the sidecars say of the keys that the job leaves out."""
    filled = []
    remaining = iter(volumes)
    for table in tables:
        scans = parse_scans([table])
        members = list(itertools.islice(remaining, sum(scan.volumes for scan in scans)))
        kind = type(scans[0])
        with contextlib.suppress(ValueError):  # InputError too: sidecars that make no such scan only get compared
            said = said_by(members, kind)
            added = {key: value for key, value in said.items() if key not in table and key not in ("before", "after")}
            if sum(scan.volumes for scan in parse_scans([added | table])) == len(members):
                table = table | added
        filled.append(table)
    return filled


def _matters(job: Job, tables: list[TomlTable], filled: list[TomlTable]) -> bool:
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
    fields = set()
    for key in job.tables.input.overrule:
        fields |= {scan.field_of(key) for scan in scans}
    return fields


def check_overruled_order(job: Job, volumes: Sequence[Volume], scans: Sequence[Scan], remarks: Remarks) -> None:
    """Warn if the job's values rise where the sidecars' fall. It may correct them, or list its own in another order."""
    for name in sorted(_overruled(job, scans).intersection(Timing._fields)):
        stated = Timing.column(all_timings(scans), name)
        said = Timing.column([volume.timing for volume in volumes], name)
        if not stated or not said:
            continue
        in_their_order = [value for _, value in sorted(zip(said, stated, strict=True))]
        if in_their_order != sorted(in_their_order):
            remarks.warn(
                f"The job's {stated} goes to the images in the order of their files, whose sidecars give"
                f" {volumes[0].file.sidecar.key_for(name)} as {said}. Check that order."
            )


def _possible_timings(volume: Volume, timing: Timing, name: str, of_its_file: list[Timing]) -> list[Timing]:
    """Return the job's settings of which a sidecar's value may be. A stack's one value may be any of its volumes'."""
    if volume.file.image.volumes <= 1 or _is_listed(volume):
        return [timing]
    if name == "te" and volume.index == 0:
        return of_its_file[:1]
    return of_its_file


def _compare_with_sidecars(volumes: Sequence[Volume], scans: Sequence[Scan], job: Job, remarks: Remarks) -> None:
    pairs = list(zip(volumes, _places(scans), strict=True))
    timings_by_file: dict[File, list[Timing]] = {}
    for volume, place in pairs:
        timings_by_file.setdefault(volume.file, []).append(place.timing)
    overruled = _overruled(job, scans)
    for name in Timing._fields:
        if name in overruled:
            continue
        conflicts = []
        for volume, place in pairs:
            said = getattr(timings_of([volume], type(place.scan))[0], name)
            possible = _possible_timings(volume, place.timing, name, timings_by_file[volume.file])
            if not any(_agree(getattr(timing, name), said) for timing in possible):
                conflicts.append(_Conflict(volume, getattr(place.timing, name), said))
        if conflicts:
            _warn_of_conflict(name, conflicts, remarks)


def _warn_of_conflict(name: str, conflicts: list[_Conflict], remarks: Remarks) -> None:
    volume, stated, said = conflicts[0]
    if name == "mt":
        state = "with" if stated else "without"
        remarks.warn(
            f"{volume.name} is fitted {state} an MT pulse, but its sidecar or name says the opposite."
            " The scans may be swapped: check `mt` and the order of `images`."
        )
        return
    key = volume.file.sidecar.key_for(name) or "RefocusFlipAngle"
    unit = _UNITS.get(name, " s")
    message = f"{volume.name} is fitted with the job's {stated:g}{unit}, but its sidecar says {key} = {said:g}{unit}."
    further_files = {conflict.volume.file.image.path.name for conflict in conflicts} - {volume.file.image.path.name}
    if further_files:
        message += f" The same goes for {listed(sorted(further_files), 3)}."
    remarks.warn(
        f"{message} Check [[scans]] and the order of `images`, or leave the key out to take it from the sidecars."
    )
