"""Choosing, among the series of an export, those that make one protocol."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import Remarks, listed
from hpcqmri.discovery import exports
from hpcqmri.discovery.mt_pulse import find_pulse
from hpcqmri.discovery.volumes import File, Volume, list_volumes, open_files, without_strays
from hpcqmri.estimators.direct.transfer import Mtr, Mtsat
from hpcqmri.io.bids_suffixes import suffix_with_mt, usual_suffix
from hpcqmri.io.images import agreement
from hpcqmri.io.images.decoding import Part, computed_by_scanner, is_derived, part_of
from hpcqmri.io.images.opening import open_image
from hpcqmri.io.images.reorienting import reoriented_among
from hpcqmri.io.images.sidecar import INCOMPLETE, Sidecar
from hpcqmri.physics.sequences import Scan, Spgr
from hpcqmri.physics.sequences.base import Family, Timing

_LOCALISER = re.compile(r"locali[sz]er|scout|survey|3.?pl(ane)?\b|\bloc\b")
_B1_MAP = re.compile(r"flip angle map|famp|tb1map|b1.?map")


@dataclass(frozen=True, eq=False)
class Series:
    name: str
    number: int | None
    files: list[File]
    volumes: list[Volume]
    exam: Path  # the folder of the series that may go with it

    @property
    def sidecar(self) -> Sidecar:
        return self.files[0].sidecar

    @property
    def paths(self) -> list[Path]:
        return [path for file in self.files for path in (file.image.path, file.imaginary) if path]

    def values(self, field: str) -> set[float]:
        return {round(value, 6) for volume in self.volumes if (value := getattr(volume.timing, field)) is not None}

    @property
    def patient(self) -> tuple[str, ...]:
        return tuple(map(self.sidecar.text, exports.PATIENT_KEYS))

    @property
    def place(self) -> Hashable:
        grid = self.files[0].image.grid
        axes = sorted(zip(grid.shape, grid.spacing.round(2).tolist(), strict=True), reverse=True)  # however stored
        return tuple(zip(*axes, strict=True))

    @property
    def mt_states(self) -> set[bool]:
        return {bool(volume.timing.mt) for volume in self.volumes}


@dataclass(frozen=True)
class Wanted:
    """What a preset's scans are like."""

    kind: type[Scan]
    field: str  # of `Timing`: the one that must vary
    fewest: int
    echoes: int = 1  # that each series needs

    @classmethod
    def of(cls, name: str, scans: Sequence[Scan]) -> "Wanted":
        kinds = {type(scan) for scan in scans}
        if len(kinds) != 1 or not usual_suffix(type(scans[0])):
            raise InputError(
                f"sidecars don't describe the scans of preset '{name}'. Print it without --from, and set its [[scans]]"
            )
        timings = [timing for scan in scans for timing in scan.timings()]
        if any(timing.mt for timing in timings):
            suffix = suffix_with_mt(scans)
            return cls(kinds.pop(), "mt", 2 if suffix == "MTR" else 3, 2 if suffix == "MPM" else 1)
        field = next(key for key in Timing._fields if len({getattr(timing, key) for timing in timings}) > 1)
        return cls(kinds.pop(), field, 2 if field == "flip" or scans[0].family is Family.GRADIENT_ECHO else 3)

    def setting(self, series: Series) -> Hashable:
        if self.field == "mt":
            return frozenset(series.mt_states), frozenset(series.values("flip"))
        return frozenset(series.values(self.field))

    def size(self, choice: Sequence[Series]) -> int:
        if self.field == "mt":
            contrasts = set()
            for series in choice:
                contrasts |= {(state, frozenset(series.values("flip"))) for state in series.mt_states}
            if len({state for state, _ in contrasts}) < 2:
                return 1
            return len(contrasts)
        return len(set().union(*(series.values(self.field) for series in choice)))

    def suffices(self, choice: Sequence[Series]) -> bool:
        return self.size(choice) >= self.fewest

    def differences(self, first: Series, second: Series) -> list[agreement.Difference]:
        return agreement.differences(first.sidecar, second.sidecar, self.free_keys([first, second]))

    def free_keys(self, choice: Sequence[Series]) -> frozenset[str]:
        keys = agreement.SETTINGS | self.kind.free_keys
        if reoriented_among([series.files[0].image for series in choice]):
            return keys | agreement.OF_THE_AXES
        return keys

    def objection(self, series: Series) -> str | None:
        sidecar = series.sidecar
        named = sidecar.sequence
        inverted = bool(series.values("ti") - {0})
        if _LOCALISER.search(f"{sidecar.text('SeriesDescription')} {sidecar.text('ProtocolName')}".replace("_", " ")):
            return "a localiser"
        if gap := sidecar.get(INCOMPLETE):
            return f"it is incomplete, as {gap}"
        if _is_b1_map(series) or "map" in sidecar.image_type:
            return "a map"
        if mark := computed_by_scanner(sidecar):
            return f"it is derived from other images, by {mark}"
        if not series.values("flip" if self.field == "mt" else self.field):
            return "no sidecar gives its settings" if not sidecar.values else "another sequence"
        if inverted != self.kind.may_null or (named and not inverted and named.family is not self.kind.family):
            return "another sequence"
        if len(series.values("te") or [0]) < (self.fewest if self.field == "te" else self.echoes):
            return "too few echoes"
        return None


def _is_b1_map(series: Series) -> bool:
    sidecar = series.sidecar
    marks = f"{sidecar.text('ImageType')} {sidecar.text('ImageComments')} {sidecar.image.name.lower()}"
    return (
        len(series.volumes) == 1 and _B1_MAP.search(marks) is not None and "anat" not in sidecar.text("ImageComments")
    )


def _all_series(images: Sequence[Path], left: dict[str, list[str]], remarks: Remarks) -> list[Series]:
    """Return the series in the order of their acquisition."""
    groups = exports.group_by_series(images)
    found = []
    for sidecars, exam, name in zip(groups, exports.exam_folders(groups), exports.names(groups), strict=True):
        kept = without_strays(sidecars, remarks)
        number = kept[0].number("SeriesNumber")
        try:
            if part_of(kept[0]) is Part.PHASE and not _B1_MAP.search(kept[0].text("ImageComments")):
                left.setdefault("phase images", []).append(kept[0].image.name.partition(".nii")[0])
                continue
            files = (
                open_files(kept) if part_of(kept[0]) is not Part.PHASE else [File(open_image(kept[0].image), kept[0])]
            )
            volumes = list_volumes(files, (), (), True, Remarks())
            found.append(Series(name, int(number) if number else None, files, volumes, exam))
        except InputError as error:
            left.setdefault(f"unreadable ({error})", []).append(name)
    return sorted(found, key=lambda series: series.number or 0)


def _protocols(wanted: Wanted, suitable: Sequence[Series]) -> list[list[Series]]:
    """Group the series that lie in one place and share the settings that aren't meant to vary."""
    groups: dict[Hashable, list[Series]] = {}
    for series in suitable:
        sidecar = series.sidecar
        first_echo = round(min(series.values("te"), default=0), 3)
        repetition = (
            None
            if wanted.kind.may_null or wanted.field == "mt"
            else frozenset(round(tr, 3) for tr in series.values("tr"))
        )
        # Whole protocols in folders of their own may be different people's.
        folder = sidecar.image.parent if wanted.suffices([series]) else series.exam
        key = (series.place, series.patient, folder, sidecar.sequence, first_echo, repetition)
        groups.setdefault(key, []).append(series)
    return list(groups.values())


def _agreeing(wanted: Wanted, protocol: Sequence[Series], tolerant: bool) -> list[list[Series]]:
    """Split a protocol into sets that agree. If `tolerant`, only what changes the contrast keeps series apart."""
    sets: list[list[Series]] = []
    for series in protocol:
        for members in sets:
            found = [one for member in members for one in wanted.differences(member, series)]
            if not any(one.changes_the_contrast or not tolerant for one in found):
                members.append(series)
                break
        else:
            sets.append([series])
    return sets


def _without_repeats(wanted: Wanted, members: Sequence[Series], remarks: Remarks) -> list[Series]:
    by_setting: dict[Hashable, Series] = {}
    for series in members:
        if earlier := by_setting.get(setting := wanted.setting(series)):
            remarks.warn(f"{series.name} repeats {earlier.name}, so the later was taken. Choose with --series.")
        by_setting[setting] = series
    return list(by_setting.values())


def _choices(wanted: Wanted, suitable: Sequence[Series], by_number: bool) -> list[list[Series]]:
    """Return the sets that could be mapped, the best first: original, without contrast agent, large, and late."""
    choices = [[series] for series in suitable]
    if wanted.field != "te":
        choices = []
        for protocol in _protocols(wanted, suitable):
            sets = [] if by_number else list(filter(wanted.suffices, _agreeing(wanted, protocol, tolerant=False)))
            choices += sets or filter(wanted.suffices, _agreeing(wanted, protocol, tolerant=True))

    def merit(choice: list[Series]) -> tuple[bool, bool, int]:
        sidecar = choice[0].sidecar
        return not is_derived(sidecar), not agreement.has_contrast_agent(sidecar), wanted.size(choice)

    return sorted(choices, key=merit)[::-1]


def _by_pulse(wanted: Wanted, suitable: Sequence[Series], left: dict[str, list[str]], remarks: Remarks) -> list[Series]:
    """Return the series with their MT states, or without those that have the pulse if the preset takes none."""
    expected = wanted.field == "mt"
    exams: dict[Hashable, list[Series]] = {}
    for series in suitable:
        exams.setdefault((series.exam, series.patient, series.place), []).append(series)
    kept = {}
    for members in exams.values():
        pulse = find_pulse([volume for series in members for volume in series.volumes], expected, wanted.kind is Spgr)
        for series in members:
            volumes = [volume for volume in pulse.volumes if volume.file in series.files]
            evidence = next((pulse.evidence[volume] for volume in volumes if volume.timing.mt), None)
            usable = [volume for volume in volumes if expected or not volume.timing.mt]
            if usable:
                kept[series] = replace(series, volumes=usable)
            if not evidence:
                continue
            if usable:
                remarks.note(f"{series.name} has the MT pulse, by {evidence}.")
            elif pulse.by_brightness:
                remarks.warn(f"Left {series.name}: it seems to have an MT pulse, by {evidence}. Choose with --series.")
            else:
                left.setdefault(f"it has an MT pulse, by {evidence}", []).append(series.name)
    return [kept[series] for series in suitable if series in kept]


def _for_transfer(wanted: Wanted, chosen: Sequence[Series], left: dict[str, list[str]]) -> list[Series]:
    """Keep the last scan with the MT pulse, and those without that the method uses, the nearest in flip first."""
    *_, pulsed = (series for series in chosen if True in series.mt_states)
    plain = [series for series in chosen if True not in series.mt_states]
    plain.sort(key=lambda series: abs(min(series.values("flip")) - min(pulsed.values("flip"))))
    volumes = [(series, volume) for series in (*plain, pulsed) for volume in series.volumes]
    method = Mtsat if wanted.fewest > 2 else Mtr
    used = method.used_volumes([volume.timing for _, volume in volumes])
    kept = list(dict.fromkeys(volumes[place][0] for place in used))
    left.setdefault("the method doesn't need it", []).extend(series.name for series in chosen if series not in kept)
    return kept


def _why_apart(wanted: Wanted, series: Series, others: Sequence[Series]) -> tuple[str, bool]:
    """Say why a series isn't with the nearest of the others, and whether they look like one protocol."""
    partners = [other for other in others if other is not series and other.exam == series.exam]
    for other in sorted(partners, key=lambda other: other.place != series.place):
        if other.place != series.place:
            shapes = f"{other.place} and {series.place}"
            return f"its shape and spacing are not those of {other.name} ({shapes}), so slices may be missing", False
        if found := wanted.differences(other, series):
            return f"{other.name} and it differ in {agreement.described(found)}", True
    return "no other series in its folder goes with it", False


def _described(choice: Sequence[Series]) -> str:
    numbers = ",".join(str(series.number) for series in choice if series.number)
    return listed([series.name for series in choice], 12) + (f" (--series {numbers})" if numbers else "")


def _b1_map(everything: Sequence[Series], choice: Sequence[Series], remarks: Remarks) -> Series | None:
    own = choice[0].paths[0].parent
    maps = [
        series
        for series in everything
        if _is_b1_map(series)
        and (series.paths[0].parent in (own, own.parent / "fmap") or series.exam == choice[0].exam)
        and (series.patient == choice[0].patient or not any(series.patient))
    ]
    maps = [series for series in maps if series.sidecar.is_angle_map] or maps
    if len(maps) > 1:
        remarks.warn(f"Any of {listed([series.name for series in maps])} could be the B1 map; the last was taken.")
    if maps:
        remarks.note(f"Took {maps[-1].name} as the B1 map.")
    return maps[-1] if maps else None


def choose_series(
    images: Sequence[Path], wanted: Wanted, numbers: Sequence[int], takes_b1: bool, remarks: Remarks
) -> tuple[list[Series], Series | None]:
    """Return the best set of series and its B1 map, and account for all the others."""
    left: dict[str, list[str]] = {}
    everything = _all_series(images, left, remarks)
    suitable = []
    for series in everything:
        if objection := "not in --series" if numbers and series.number not in numbers else wanted.objection(series):
            left.setdefault(objection, []).append(series.name)
        else:
            suitable.append(series)
    suitable = _by_pulse(wanted, suitable, left, remarks)
    choices = _choices(wanted, suitable, bool(numbers))
    for series in suitable:
        if not any(series in choice for choice in choices):
            reason, alike = _why_apart(wanted, series, choices[0] if choices else suitable)
            if choices and alike and wanted.size([*choices[0], series]) > wanted.size(choices[0]):
                remarks.warn(f"Left {series.name}: {reason}. To use it all the same, name it in --series.")
            else:
                left.setdefault(reason, []).append(series.name)
    if not choices:
        raise InputError("It has " + "; ".join(f"{listed(names)}: {reason}" for reason, names in left.items()))
    chosen = _without_repeats(wanted, choices[0], remarks)
    if wanted.field == "mt":
        chosen = _for_transfer(wanted, chosen, left)
    remarks.note(f"Took {_described(chosen)}.")
    sidecars = [series.sidecar for series in chosen]
    agreement.warn_of_differences(sidecars[0], sidecars[1:], remarks, wanted.free_keys(chosen))
    b1 = _b1_map(everything, chosen, remarks) if takes_b1 else None
    for reason, names in left.items():
        if names := [name for name in names if not b1 or name != b1.name]:
            remarks.note(f"Left {listed(names, 20)}: {reason}.")
    if others := choices[1:]:
        remarks.warn(f"There are other choices: {'; or '.join(_other(wanted, chosen, other) for other in others)}.")
    return chosen, b1


def _other(wanted: Wanted, chosen: Sequence[Series], other: Sequence[Series]) -> str:
    found = wanted.differences(chosen[0], other[0])
    return _described(other) + (f", with a difference in {agreement.described(found)}" if found else "")


def b1_map_among(images: Sequence[Path], scan: Series, remarks: Remarks) -> Series | None:
    """Return a scan's B1 map, if these images hold one."""
    if not images:
        return None
    return _b1_map(_all_series(images, {}, Remarks()), [scan], remarks)
