"""Which file of an MP2RAGE scan holds what, and the scan's settings from their sidecars."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import Remarks, listed
from hpcqmri.core.schema import as_list, number
from hpcqmri.discovery.sidecar_scans import Table, missing_keys
from hpcqmri.discovery.volumes import File
from hpcqmri.io.images.agreement import SETTINGS, warn_of_differences
from hpcqmri.io.images.decoding import Part, computed_by_scanner, part_of
from hpcqmri.io.images.image import require_same_grid
from hpcqmri.io.images.mp2rage import AMBIGUOUS, DENOISED, Role, volumes_of
from hpcqmri.io.images.opening import open_image
from hpcqmri.io.images.sidecar import Sidecar
from hpcqmri.physics.sequences import Mp2rage
from hpcqmri.spec.scans import parse_scans

SIDECAR_KEYS = {
    "ti": "InversionTime",
    "flip": "FlipAngle",
    "tr": "RepetitionTimePreparation",
    "spacing": "RepetitionTimeExcitation",
    "shots": "NumberShots",
}
_INTENDED = SETTINGS | {"imagetype", "imagetypetext", "echotrainlength", "pixelbandwidth"}
_SHORTEST_TR = 0.5  # s; a RepetitionTime below this is that between pulses


def _marks(sidecar: Sidecar) -> str:
    texts = (sidecar.image.name.lower(), sidecar.image_type, *map(sidecar.text, ("SeriesDescription", "ImageComments")))
    return " ".join(texts)


def is_uni(sidecar: Sidecar) -> bool:
    return re.search(r"(?<![a-z])uni(t1|den|form)?(?![a-z])|mp2rage\w*_t1w", _marks(sidecar)) is not None


def is_denoised(sidecar: Sidecar) -> bool:
    return re.search(r"uni.?den|denois", _marks(sidecar)) is not None


def _part(sidecar: Sidecar) -> Part:
    named = re.search(r"(?<![a-z])(phase|phs|pha?)(?![a-z])", sidecar.image.name.lower())
    return Part.PHASE if named else part_of(sidecar)


def inversion_of(sidecar: Sidecar) -> int | None:
    found = re.search(r"inv[-_ ]?0?([12])(?!\d)", _marks(sidecar))
    return int(found[1]) if found else None


def _in_order(sidecars: Sequence[Sidecar]) -> list[Sidecar]:
    """Sort images by their read-out and their echo, as far as all of them tell."""
    keys = (inversion_of, lambda one: one.number("InversionTime"), lambda one: one.number("EchoTime") or 1e-9)
    told = [key for key in keys if all(key(sidecar) for sidecar in sidecars)]
    return sorted(sidecars, key=lambda sidecar: [key(sidecar) for key in told])


@dataclass(frozen=True)
class Mp2rageFiles:
    files: list[File]
    roles: list[Role]
    readouts: list[Sidecar]  # the magnitudes', in order, whether or not they are used

    def sidecars(self) -> list[Sidecar]:
        return [*self.readouts, *(file.sidecar for file in self.files)]


def _usable_uni(sidecars: Sequence[Sidecar], has_phases: bool, remarks: Remarks) -> Sidecar | None:
    plain = [sidecar for sidecar in sidecars if not is_denoised(sidecar)]
    if sidecars and not plain and not has_phases:
        raise InputError(f"{sidecars[0].image} {DENOISED}")
    if len(plain) > 1:
        raise InputError(f"both {plain[0].image} and {plain[1].image} are UNI images. Give one")
    try:
        return plain[0] if plain and open_image(plain[0].image) else None
    except InputError as error:
        if not has_phases:
            raise
        remarks.note(f"UNI is computed from the phases, as {error}.")
        return None


def sort_files(sidecars: Sequence[Sidecar], remarks: Remarks) -> Mp2rageFiles:
    """Give each file its role. The scanner's UNI comes before the phases, as it is formed for each coil."""
    scans = [one for one in sidecars if not computed_by_scanner(one)] or list(sidecars)
    lone = len(scans) == 1 and open_image(scans[0].image).volumes == 1 and not inversion_of(scans[0])
    uniform = [one for one in scans if lone or (is_uni(one) and not inversion_of(one)) or is_denoised(one)]
    by_part = {part: _in_order([one for one in scans if one not in uniform and _part(one) is part]) for part in Part}
    readouts = by_part[Part.MAGNITUDE] or by_part[Part.REAL]
    others = by_part[Part.PHASE] if by_part[Part.MAGNITUDE] else by_part[Part.IMAGINARY]
    uni = _usable_uni(uniform, bool(others), remarks)
    stacked = len(readouts) == 1 and open_image(readouts[0].image).volumes > 1
    roles = [Role.BOTH] if stacked else [Role.FIRST, Role.SECOND, *[Role.ECHO] * len(readouts)]
    if len(readouts) == 1 and not stacked:
        roles = [] if inversion_of(readouts[0]) == 1 else [Role.SECOND]
    chosen = [*([(uni, Role.UNI)] if uni else []), *zip(readouts, roles, strict=False)]
    if others and (not uni or not by_part[Part.MAGNITUDE]):
        partners = [Role.BOTH_PHASES] if stacked else [Role.FIRST_PHASE, Role.SECOND_PHASE]
        partners = partners if by_part[Part.MAGNITUDE] else [Role.FIRST_IMAGINARY, Role.SECOND_IMAGINARY]
        if len(others) < len(partners):
            raise InputError(f"{others[0].image} has no partner. Give the phases of both read-outs, or the UNI image")
        chosen += zip(others, partners, strict=False)
    if not uni and not stacked and len(readouts) < 2:
        raise InputError(f"{scans[0].image} is only one of MP2RAGE's read-outs. Give both, or the UNI image")
    files = [File(open_image(sidecar.image), sidecar) for sidecar, _ in chosen]
    require_same_grid([file.image for file in files])
    if not (uni or others or files[0].image.dtype.kind == "c" or (files[0].image.read() < 0).mean() > 1e-3):
        raise InputError(f"{files[0].image.path} holds magnitudes. {AMBIGUOUS}")
    if left := [one.image.name for one in sidecars if all(one is not file.sidecar for file in files)]:
        remarks.note(f"T1 doesn't need {listed(left, 6)}, which {'is' if len(left) == 1 else 'are'} left out.")
    if readouts:
        warn_of_differences(readouts[0], readouts[1:], remarks, _INTENDED)
    return Mp2rageFiles(files, [role for _, role in chosen], readouts)


def _pair(found: Mp2rageFiles, key: str, one_serves_both: bool) -> list[Any] | None:
    """Return a key's values for the two read-outs: from their own sidecars, or from a list in any."""
    own = [sidecar.get(key) for sidecar in found.readouts[:2]]
    if len(own) == 2 and None not in own and not any(isinstance(value, list) for value in own):
        return own
    stated = [as_list(sidecar.get(key)) for sidecar in found.sidecars() if sidecar.get(key) is not None]
    return next((values for values in stated if len(values) == 2 or one_serves_both), None)


def _shots(found: Mp2rageFiles, remarks: Remarks) -> Any:
    """Return the pulses before the centre and from it on. Partial Fourier leaves out some of the first."""

    def first(key: str) -> Any:
        return next((sidecar.get(key) for sidecar in found.sidecars() if sidecar.get(key) is not None), None)

    shots = first("NumberShots")
    try:
        fourier = number(first("SlicePartialFourier"))
        stated = None if shots is None else number(shots)
    except ValueError:
        return shots
    shape = found.files[0].image.grid.shape
    slices = next(filter(None, (sidecar.number("SlicesPerSlab") for sidecar in found.sidecars())), None)
    if stated:  # which counts either the slices or the pulses
        slices = stated if stated == slices or (not slices and stated in shape) else stated / fourier
    elif not slices:
        slices = min(shape)
        remarks.warn(
            f"The sidecars give neither NumberShots nor SlicesPerSlab, so each read-out is taken to cover {slices}"
            " slices, the image's shortest side. If that is wrong, give `shots` in [[scans]]."
        )
    return [slices * (fourier - 0.5), slices / 2]


def from_sidecars(found: Mp2rageFiles, with_shots: bool, remarks: Remarks) -> Table:
    for sidecar in found.sidecars():
        if sidecar.fault:
            raise InputError(sidecar.fault)
    table = {key: _pair(found, SIDECAR_KEYS[key], key == "spacing") for key in ("ti", "flip", "spacing")}
    times = [sidecar.number(key) for key in (SIDECAR_KEYS["tr"], "RepetitionTime") for sidecar in found.sidecars()]
    table["tr"] = next((time for time in times if time and time > _SHORTEST_TR), None)  # type: ignore[assignment]
    table["shots"] = _shots(found, remarks if with_shots else Remarks())
    if volumes_of([file.image for file in found.files], found.roles) > 2:
        echoes = [time for sidecar in found.readouts[1:] for time in as_list(sidecar.get("EchoTime"))]
        table["te"] = None if None in echoes else echoes
        table["first_te"] = found.readouts[0].get("EchoTime") if len(found.readouts) > 1 else None
    return {key: value for key, value in table.items() if value not in (None, [])}


def _scan(table: Table) -> Mp2rage:
    (scan,) = parse_scans([table | {"sequence": Mp2rage.sequence}])
    assert isinstance(scan, Mp2rage)
    return scan


def scan_table(found: Mp2rageFiles, supplied: Table, sidecars_first: bool, remarks: Remarks) -> Table:
    """Return the scan's table. The job supplies what the sidecars lack, and replaces timings that can't fit."""
    said = from_sidecars(found, "shots" not in supplied, remarks)
    name = found.files[0].image.path
    if missing := missing_keys({"sequence": Mp2rage.sequence} | said | supplied):
        keys = listed([f"{SIDECAR_KEYS[key]} (`{key}`)" for key in missing])
        raise InputError(f"no sidecar of {name} gives {keys} for both read-outs. Add that there, or in [[scans]]")
    candidates = []
    faults = []
    for table in (supplied | said, said | supplied):
        try:
            candidates.append(_scan(table))
        except InputError as error:
            faults.append(error)
    if not candidates or (faults and not sidecars_first and _fails(said | supplied)):
        raise InputError(f"the timings of {name} can't be right: {faults[-1]}")
    scan = candidates[0] if sidecars_first else candidates[-1]
    if faults:
        remarks.warn(f"The job's timings are used for {name.name}, as its sidecars' can't be right: {faults[0]}.")
    elif differing := [key for key in SIDECAR_KEYS if not _same(*(getattr(one, key) for one in candidates))]:
        key = differing[0]
        remarks.warn(
            f"The job gives {key} = {supplied[key]}, and the sidecars of {name.name} give {SIDECAR_KEYS[key]} ="
            f" {said[key]}. The {'sidecars come' if sidecars_first else 'job comes'} first."
        )
    volumes = volumes_of([file.image for file in found.files], found.roles)
    if volumes != scan.volumes:
        raise InputError(f"{name} comes with {volumes - 1} echoes of the second read-out, and `te` has {len(scan.te)}")
    return scan.as_table()


def _fails(table: Table) -> bool:
    try:
        _scan(table)
    except InputError:
        return True
    return False


def _same(first: Any, second: Any) -> bool:
    return all(abs(one - other) <= 0.01 * other for one, other in zip(as_list(first), as_list(second), strict=True))
