"""Choosing, among the series of an export, those that make one protocol."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import Remarks, listed
from hpcqmri.discovery import exports
from hpcqmri.discovery.mt_pulse import find_pulse
from hpcqmri.discovery.sidecar_scans import all_timings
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
_LeftOut = dict[str, list[str]]  # the names of the series that aren't taken, by the reason


@dataclass(frozen=True, eq=False)
class Series:
    """One series of a scanner's export, opened."""

    name: str
    number: int | None  # its SeriesNumber
    files: list[File]
    volumes: list[Volume]
    exam: Path  # the folder of the series that may go with it

    @property
    def sidecar(self) -> Sidecar:
        """Its first file's sidecar."""
        return self.files[0].sidecar

    @property
    def paths(self) -> list[Path]:
        """All its files, with any imaginary parts."""
        paths = []
        for file in self.files:
            paths += file.paths
        return paths

    def values(self, field: str) -> set[float]:
        """Return the distinct values that its volumes have for a field of `Timing`."""
        values = [getattr(volume.timing, field) for volume in self.volumes]
        return {round(value, 6) for value in values if value is not None}

    @property
    def patient(self) -> tuple[str, ...]:
        """What its sidecar says of the patient and the study, which may be nothing."""
        return tuple(map(self.sidecar.text, exports.PATIENT_KEYS))

    @property
    def place(self) -> Hashable:
        """Its matrix and its voxel size in mm, with the longest axis first."""
        grid = self.files[0].image.grid
        axes = sorted(zip(grid.shape, grid.spacing.round(2).tolist(), strict=True), reverse=True)  # however stored
        return tuple(zip(*axes, strict=True))

    @property
    def mt_states(self) -> set[bool]:
        """Whether its volumes had an MT pulse. It may hold both states."""
        return {bool(volume.timing.mt) for volume in self.volumes}


@dataclass(frozen=True)
class Wanted:
    """What a preset's scans are like."""

    kind: type[Scan]
    field: str  # of `Timing`: the one that must vary
    fewest: int  # distinct values of it
    echoes: int = 1  # that each series needs

    @classmethod
    def of(cls, name: str, scans: Sequence[Scan]) -> "Wanted":
        """Describe the scans of the preset with this name, or refuse those that sidecars can't describe."""
        kinds = {type(scan) for scan in scans}
        if len(kinds) != 1 or not usual_suffix(type(scans[0])):
            raise InputError(
                f"sidecars don't describe the scans of preset '{name}'. Print it without --from, and set its [[scans]]"
            )
        kind = kinds.pop()
        timings = all_timings(scans)
        if any(timing.mt for timing in timings):
            suffix = suffix_with_mt(scans)
            if suffix == "MTR":
                return cls(kind, "mt", fewest=2)
            if suffix == "MPM":
                return cls(kind, "mt", fewest=3, echoes=2)
            return cls(kind, "mt", fewest=3)
        field = next(key for key in Timing._fields if len({getattr(timing, key) for timing in timings}) > 1)
        if field == "flip" or scans[0].family is Family.GRADIENT_ECHO:
            return cls(kind, field, fewest=2)
        return cls(kind, field, fewest=3)

    def setting(self, series: Series) -> Hashable:
        """Return what a series adds to the protocol. Two with the same setting are repeats."""
        if self.field == "mt":
            return frozenset(series.mt_states), frozenset(series.values("flip"))
        return frozenset(series.values(self.field))

    def size(self, choice: Sequence[Series]) -> int:
        """Return how many distinct contrasts these series hold. For MT, one state alone counts as one."""
        if self.field == "mt":
            contrasts = set()
            for series in choice:
                contrasts |= {(state, frozenset(series.values("flip"))) for state in series.mt_states}
            if len({state for state, _ in contrasts}) < 2:
                return 1
            return len(contrasts)
        return len(set().union(*(series.values(self.field) for series in choice)))

    def suffices(self, choice: Sequence[Series]) -> bool:
        """Return whether these series hold enough contrasts to be mapped."""
        return self.size(choice) >= self.fewest

    def differences(self, first: Series, second: Series) -> list[agreement.Difference]:
        """Return where two series' sidecars differ, in what isn't meant to."""
        return agreement.differences(first.sidecar, second.sidecar, self.free_keys([first, second]))

    def free_keys(self, choice: Sequence[Series]) -> frozenset[str]:
        """Return the sidecars' keys in which these series may differ."""
        keys = agreement.SETTINGS | self.kind.free_keys
        if reoriented_among([series.files[0].image for series in choice]):
            return keys | agreement.OF_THE_AXES
        return keys

    def objection(self, series: Series) -> str | None:
        """Say why a series can't be one of the preset's scans, if it can't."""
        sidecar = series.sidecar
        if _LOCALISER.search(f"{sidecar.text('SeriesDescription')} {sidecar.text('ProtocolName')}".replace("_", " ")):
            return "a localiser"
        gap = sidecar.get(INCOMPLETE)
        if gap:
            return f"it is incomplete, as {gap}"
        if _is_b1_map(series) or "map" in sidecar.image_type:
            return "a map"
        mark = computed_by_scanner(sidecar)
        if mark:
            return f"it is derived from other images, by {mark}"
        needed_field = "flip" if self.field == "mt" else self.field
        has_settings = bool(series.values(needed_field))
        if not has_settings and not sidecar.values:
            return "no sidecar gives its settings"
        if not has_settings or not self._may_be_its_sequence(series):
            return "another sequence"
        fewest_echoes = self.fewest if self.field == "te" else self.echoes
        if max(len(series.values("te")), 1) < fewest_echoes:
            return "too few echoes"
        return None

    def _may_be_its_sequence(self, series: Series) -> bool:
        is_inverted = bool(series.values("ti") - {0})
        if is_inverted != self.kind.may_null:
            return False
        named = series.sidecar.sequence
        return is_inverted or not named or named.family is self.kind.family


def _is_b1_map(series: Series) -> bool:
    sidecar = series.sidecar
    if len(series.volumes) != 1 or "anat" in sidecar.text("ImageComments"):
        return False
    marks = f"{sidecar.text('ImageType')} {sidecar.text('ImageComments')} {sidecar.image.name.lower()}"
    return _B1_MAP.search(marks) is not None


def _all_series(images: Sequence[Path], left: _LeftOut, remarks: Remarks) -> list[Series]:
    """Return the series in the order of their acquisition."""
    groups = exports.group_by_series(images)
    opened = []
    for sidecars, exam, name in zip(groups, exports.exam_folders(groups), exports.names(groups), strict=True):
        kept = without_strays(sidecars, remarks)
        first = kept[0]
        stated_number = first.number("SeriesNumber")
        try:
            if part_of(first) is not Part.PHASE:
                files = open_files(kept)
            elif _B1_MAP.search(first.text("ImageComments")):  # a map of flip angles may be marked as a phase
                files = [File(open_image(first.image), first)]
            else:
                left.setdefault("phase images", []).append(first.image.name.partition(".nii")[0])
                continue
            volumes = list_volumes(files, drop=(), gain=(), needs_sidecars=True, remarks=Remarks())
            number = int(stated_number) if stated_number else None
            opened.append(Series(name, number, files, volumes, exam))
        except InputError as error:
            left.setdefault(f"unreadable ({error})", []).append(name)
    return sorted(opened, key=lambda series: series.number or 0)


def _protocols(wanted: Wanted, suitable: Sequence[Series]) -> list[list[Series]]:
    """Group the series that lie in one place and share the settings that aren't meant to vary."""
    groups: dict[Hashable, list[Series]] = {}
    for series in suitable:
        sidecar = series.sidecar
        first_echo = round(min(series.values("te"), default=0), 3)
        repetition = None
        if not wanted.kind.may_null and wanted.field != "mt":
            repetition = frozenset(round(tr, 3) for tr in series.values("tr"))
        folder = series.exam
        if wanted.suffices([series]):  # whole protocols in folders of their own may be different people's
            folder = sidecar.image.parent
        key = (series.place, series.patient, folder, sidecar.sequence, first_echo, repetition)
        groups.setdefault(key, []).append(series)
    return list(groups.values())


def _agreeing(wanted: Wanted, protocol: Sequence[Series], tolerant: bool) -> list[list[Series]]:
    """Split a protocol into sets that agree. If `tolerant`, only what changes the contrast keeps series apart."""
    sets: list[list[Series]] = []
    for series in protocol:
        for members in sets:
            differences = []
            for member in members:
                differences += wanted.differences(member, series)
            if tolerant:
                differences = [difference for difference in differences if difference.changes_the_contrast]
            if not differences:
                members.append(series)
                break
        else:
            sets.append([series])
    return sets


def _without_repeats(wanted: Wanted, members: Sequence[Series], remarks: Remarks) -> list[Series]:
    by_setting: dict[Hashable, Series] = {}
    for series in members:
        setting = wanted.setting(series)
        earlier = by_setting.get(setting)
        if earlier:
            remarks.warn(f"{series.name} repeats {earlier.name}, so the later was taken. Choose with --series.")
        by_setting[setting] = series
    return list(by_setting.values())


def _sufficient_sets(wanted: Wanted, protocol: Sequence[Series], by_number: bool) -> list[list[Series]]:
    """Return a protocol's sets that can be mapped: those that agree wholly, or else those that agree in contrast."""
    if not by_number:
        exact = list(filter(wanted.suffices, _agreeing(wanted, protocol, tolerant=False)))
        if exact:
            return exact
    return list(filter(wanted.suffices, _agreeing(wanted, protocol, tolerant=True)))


def _choices(wanted: Wanted, suitable: Sequence[Series], by_number: bool) -> list[list[Series]]:
    """Return the sets that could be mapped, the best first: original, without contrast agent, large, and late."""
    if wanted.field == "te":  # a train of echoes is one series
        choices = [[series] for series in suitable]
    else:
        choices = []
        for protocol in _protocols(wanted, suitable):
            choices += _sufficient_sets(wanted, protocol, by_number)

    def merit(choice: list[Series]) -> tuple[bool, bool, int]:
        sidecar = choice[0].sidecar
        return not is_derived(sidecar), not agreement.has_contrast_agent(sidecar), wanted.size(choice)

    return sorted(choices, key=merit)[::-1]


def _by_pulse(wanted: Wanted, suitable: Sequence[Series], left: _LeftOut, remarks: Remarks) -> list[Series]:
    """Return the series with their MT states, or without those that have the pulse if the preset takes none."""
    expected = wanted.field == "mt"
    exams: dict[Hashable, list[Series]] = {}
    for series in suitable:
        exams.setdefault((series.exam, series.patient, series.place), []).append(series)
    kept = {}
    for members in exams.values():
        of_exam = []
        for series in members:
            of_exam += series.volumes
        pulse = find_pulse(of_exam, expected, may_compare=wanted.kind is Spgr)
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


def _for_transfer(wanted: Wanted, chosen: Sequence[Series], left: _LeftOut) -> list[Series]:
    """Keep the last scan with the MT pulse, and those without that the method uses, the nearest in flip first."""
    pulsed = [series for series in chosen if any(series.mt_states)][-1]
    plain = [series for series in chosen if not any(series.mt_states)]
    plain.sort(key=lambda series: abs(min(series.values("flip")) - min(pulsed.values("flip"))))
    owners = []
    timings = []
    for series in (*plain, pulsed):
        owners += [series] * len(series.volumes)
        timings += [volume.timing for volume in series.volumes]
    method = Mtsat if wanted.fewest > 2 else Mtr
    kept = list(dict.fromkeys(owners[place] for place in method.used_volumes(timings)))
    left.setdefault("the method doesn't need it", []).extend(series.name for series in chosen if series not in kept)
    return kept


def _why_apart(wanted: Wanted, series: Series, others: Sequence[Series]) -> tuple[str, bool]:
    """Say why a series isn't with the nearest of the others, and whether they look like one protocol."""
    partners = [partner for partner in others if partner is not series and partner.exam == series.exam]
    for partner in sorted(partners, key=lambda partner: partner.place != series.place):
        if partner.place != series.place:
            shapes = f"{partner.place} and {series.place}"
            return f"its shape and spacing are not those of {partner.name} ({shapes}), so slices may be missing", False
        differences = wanted.differences(partner, series)
        if differences:
            return f"{partner.name} and it differ in {agreement.described(differences)}", True
    return "no other series in its folder goes with it", False


def _described(choice: Sequence[Series]) -> str:
    names = listed([series.name for series in choice], 12)
    numbers = ",".join(str(series.number) for series in choice if series.number)
    if numbers:
        return f"{names} (--series {numbers})"
    return names


def _described_beside(wanted: Wanted, chosen: Sequence[Series], alternative: Sequence[Series]) -> str:
    differences = wanted.differences(chosen[0], alternative[0])
    if differences:
        return f"{_described(alternative)}, with a difference in {agreement.described(differences)}"
    return _described(alternative)


def _goes_with(b1: Series, scan: Series) -> bool:
    folder = scan.paths[0].parent
    is_near = b1.paths[0].parent in (folder, folder.parent / "fmap") or b1.exam == scan.exam
    return is_near and (b1.patient == scan.patient or not any(b1.patient))


def _b1_map(everything: Sequence[Series], scan: Series, remarks: Remarks) -> Series | None:
    maps = [series for series in everything if _is_b1_map(series) and _goes_with(series, scan)]
    maps = [series for series in maps if series.sidecar.is_angle_map] or maps
    if not maps:
        return None
    if len(maps) > 1:
        remarks.warn(f"Any of {listed([series.name for series in maps])} could be the B1 map; the last was taken.")
    remarks.note(f"Took {maps[-1].name} as the B1 map.")
    return maps[-1]


def _suitable(wanted: Wanted, everything: Sequence[Series], numbers: Sequence[int], left: _LeftOut) -> list[Series]:
    suitable = []
    for series in everything:
        objection: str | None = "not in --series"
        if not numbers or series.number in numbers:
            objection = wanted.objection(series)
        if objection:
            left.setdefault(objection, []).append(series.name)
        else:
            suitable.append(series)
    return suitable


def _account_for_unmatched(
    wanted: Wanted, suitable: list[Series], choices: list[list[Series]], left: _LeftOut, remarks: Remarks
) -> None:
    """Give a reason for each suitable series that is in no choice. One that would add a contrast gets a warning."""
    best = choices[0] if choices else []
    for series in suitable:
        if any(series in choice for choice in choices):
            continue
        reason, is_alike = _why_apart(wanted, series, best or suitable)
        if best and is_alike and wanted.size([*best, series]) > wanted.size(best):
            remarks.warn(f"Left {series.name}: {reason}. To use it all the same, name it in --series.")
        else:
            left.setdefault(reason, []).append(series.name)


def choose_series(
    images: Sequence[Path], wanted: Wanted, numbers: Sequence[int], takes_b1: bool, remarks: Remarks
) -> tuple[list[Series], Series | None]:
    """Return the best set of series and its B1 map, and account for all the others."""
    left: _LeftOut = {}
    everything = _all_series(images, left, remarks)
    suitable = _suitable(wanted, everything, numbers, left)
    suitable = _by_pulse(wanted, suitable, left, remarks)
    choices = _choices(wanted, suitable, bool(numbers))
    _account_for_unmatched(wanted, suitable, choices, left, remarks)
    if not choices:
        raise InputError("It has " + "; ".join(f"{listed(names)}: {reason}" for reason, names in left.items()))

    best, *alternatives = choices
    chosen = _without_repeats(wanted, best, remarks)
    if wanted.field == "mt":
        chosen = _for_transfer(wanted, chosen, left)
    remarks.note(f"Took {_described(chosen)}.")
    sidecars = [series.sidecar for series in chosen]
    agreement.warn_of_differences(sidecars[0], sidecars[1:], remarks, wanted.free_keys(chosen))
    b1 = None
    if takes_b1:
        b1 = _b1_map(everything, chosen[0], remarks)

    for reason, names in left.items():
        unused = [name for name in names if not b1 or name != b1.name]
        if unused:
            remarks.note(f"Left {listed(unused, 20)}: {reason}.")
    if alternatives:
        described = [_described_beside(wanted, chosen, alternative) for alternative in alternatives]
        remarks.warn(f"There are other choices: {'; or '.join(described)}.")
    return chosen, b1


def b1_map_among(images: Sequence[Path], scan: Series, remarks: Remarks) -> Series | None:
    """Return a scan's B1 map, if these images hold one."""
    if not images:
        return None
    return _b1_map(_all_series(images, {}, Remarks()), scan, remarks)
