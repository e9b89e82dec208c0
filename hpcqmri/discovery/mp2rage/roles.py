"""Which file of an MP2RAGE scan holds what."""

import re
from collections.abc import Sequence

from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import Remarks, listed
from hpcqmri.discovery.volumes import File, Volume, VolumeList
from hpcqmri.io.images.agreement import SETTINGS, warn_of_differences
from hpcqmri.io.images.decoding import Part, computed_by_scanner, part_of
from hpcqmri.io.images.image import require_same_grid
from hpcqmri.io.images.mp2rage import AMBIGUOUS, DENOISED, Role
from hpcqmri.io.images.opening import open_image
from hpcqmri.io.images.sidecar import Sidecar
from hpcqmri.physics.sequences.base import Timing

_INTENDED = SETTINGS | {"imagetype", "imagetypetext", "echotrainlength", "pixelbandwidth"}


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


def sort_files(sidecars: Sequence[Sidecar], remarks: Remarks) -> VolumeList:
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
    volumes = []
    for file, (_, role) in zip(files, chosen, strict=True):
        volumes += [Volume(file, index, Timing(), role=role) for index in range(file.image.volumes)]
    return VolumeList(volumes, unread=tuple(readouts[len(roles) :]))
