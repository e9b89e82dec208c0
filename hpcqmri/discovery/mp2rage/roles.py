"""Which files of an MP2RAGE scan are used, and in which roles."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import Remarks, listed
from hpcqmri.discovery.mp2rage.evidence import READOUTS, Content, Identified, identify, is_marked
from hpcqmri.discovery.volumes import File, Volume, VolumeList
from hpcqmri.io.images.agreement import SETTINGS, differences, warn_of_differences
from hpcqmri.io.images.decoding import Part, is_derived
from hpcqmri.io.images.image import Image
from hpcqmri.io.images.mp2rage import AMBIGUOUS, DENOISED, Role
from hpcqmri.io.images.opening import open_image
from hpcqmri.io.images.reorienting import on_one_grid
from hpcqmri.io.images.sidecar import Sidecar
from hpcqmri.physics.sequences.base import Timing

_INTENDED = SETTINGS | {"imagetype", "imagetypetext", "echotrainlength", "pixelbandwidth"}
_OF_THE_PROTOCOL = re.compile(r"^(pixelbandwidth|numbershots|parallelreductionfactor\w+|slicepartialfourier)$")
_SIGNALS = {Content.FIRST: Role.FIRST, Content.SECOND: Role.SECOND, Content.BOTH: Role.BOTH}
_PARTNERS = {
    Part.PHASE: {Content.FIRST: Role.FIRST_PHASE, Content.SECOND: Role.SECOND_PHASE, Content.BOTH: Role.BOTH_PHASES},
    Part.IMAGINARY: {Content.FIRST: Role.FIRST_IMAGINARY, Content.SECOND: Role.SECOND_IMAGINARY},
}
_Readouts = dict[Content, list[Identified]]  # each one's echoes, in order


def _with_given_order(images: list[Identified], remarks: Remarks) -> list[Identified]:
    """Where nothing tells any image of a part, they are taken as given: the first read-out, and the second's echoes."""
    if len(images) == 1 and images[0].content in (Content.UNKNOWN, Content.BY_PRODUCT):
        return [replace(images[0], content=Content.UNI)]
    told = {image.part for image in images if image.content in READOUTS}
    ordered = [image for image in images if image.content is not Content.UNKNOWN]
    has_uni = any(image.content is Content.UNI for image in images)
    for part in Part:
        unknown = [image for image in images if image.content is Content.UNKNOWN and image.part is part]
        may_be_leftovers = has_uni and any(image.sidecar.image_type.strip() for image in unknown)
        if len(unknown) > 1 and part not in told and not may_be_leftovers:
            names = listed([image.sidecar.image.name for image in unknown], 6)
            remarks.note(f"Nothing else tells the read-outs apart, so they are taken in this order: {names}.")
            ordered.append(replace(unknown[0], content=Content.FIRST))
            ordered += [replace(image, content=Content.SECOND) for image in unknown[1:]]
    return ordered


def _best_of(rivals: Sequence[Identified]) -> Identified:
    """Return the read-out among images with its time. A computed one may have copied that."""

    def doubt(image: Identified) -> tuple[bool, bool]:
        return is_derived(image.sidecar), not is_marked(image.sidecar)

    best, *others = sorted(rivals, key=doubt)
    if others and doubt(others[0]) == doubt(best):
        raise InputError(f"both {best.sidecar.image} and {others[0].sidecar.image} could be one read-out. Give one")
    return best


def _in_echo_order(images: list[Identified]) -> list[Identified]:
    """Return one image for each echo of a read-out."""
    echoes = sorted({image.echo for image in images})
    if len(images) == 1:
        return images
    is_unmarked = echoes == [(0, 0)] and not any(image.sidecar.values for image in images)
    if is_unmarked and images[0].content is Content.SECOND:
        return images  # the job's `te` must count them
    best = []
    for echo in echoes:
        best.append(_best_of([image for image in images if image.echo == echo]))
    return best


def _readouts(images: Sequence[Identified], part: Part) -> _Readouts:
    readouts: _Readouts = {}
    for content in READOUTS:
        members = [image for image in images if image.content is content and image.part is part]
        if members:
            readouts[content] = _in_echo_order(members)
    if Content.BOTH in readouts and len(readouts) > 1:
        del readouts[Content.BOTH]
    return readouts


def _has_both(readouts: _Readouts) -> bool:
    return Content.BOTH in readouts or len(readouts) == 2


def _usable_uni(images: Sequence[Identified], has_signs: bool, remarks: Remarks) -> Sidecar | None:
    plain = [image.sidecar for image in images if image.content is Content.UNI]
    denoised = [image.sidecar for image in images if image.content is Content.DENOISED_UNI]
    if denoised and not plain and not has_signs:
        raise InputError(f"{denoised[0].image} {DENOISED}")
    if len(plain) > 1:
        raise InputError(f"both {plain[0].image} and {plain[1].image} are UNI images. Give one")
    if not plain:
        return None
    try:
        open_image(plain[0].image)
    except InputError as error:
        if not has_signs:
            raise
        remarks.note(f"UNI is computed from the phases, as {error}.")
        return None
    return plain[0]


def _parts_to_use(by_part: dict[Part, _Readouts], has_uni: bool) -> tuple[Part, Part | None]:
    """Return the part that gives the signals, and that which gives their signs."""
    if by_part[Part.MAGNITUDE] and has_uni:
        return Part.MAGNITUDE, None
    pairs = ((Part.MAGNITUDE, Part.PHASE), (Part.REAL, Part.IMAGINARY))
    for signals, signs in pairs:
        contents = by_part[signs].keys()
        has_partners = contents == by_part[signals].keys() and contents <= _PARTNERS[signs].keys()
        if has_partners and _has_both(by_part[signals]):
            return signals, signs
    for signals, signs in pairs:
        if by_part[signs] and not has_uni and (by_part[signals] or signs is Part.IMAGINARY):
            lone = next(iter(by_part[signs].values()))[0].sidecar.image
            raise InputError(f"{lone} has no partner. Give the phases of both read-outs, or the UNI image")
    if by_part[Part.REAL] and not by_part[Part.IMAGINARY]:
        return Part.REAL, None
    return Part.MAGNITUDE, None


def _in_roles(by_part: dict[Part, _Readouts], signals: Part, signs: Part | None) -> list[tuple[Sidecar, Role]]:
    readouts = by_part[signals]
    if readouts.keys() == {Content.FIRST}:  # near its null, it says nothing of the scale
        return []
    chosen = [(echoes[0].sidecar, _SIGNALS[content]) for content, echoes in readouts.items()]
    decay = readouts
    if signs is Part.IMAGINARY:  # a real part alone is no magnitude
        decay = by_part[Part.MAGNITUDE]
    chosen += [(echo.sidecar, Role.ECHO) for echo in decay.get(Content.SECOND, [])[1:]]
    if signs:
        chosen += [(echoes[0].sidecar, _PARTNERS[signs][content]) for content, echoes in by_part[signs].items()]
    return chosen


def _note_what_is_left(sidecars: Sequence[Sidecar], known: set[Path], files: Sequence[File], remarks: Remarks) -> None:
    left = [sidecar for sidecar in sidecars if all(sidecar is not file.sidecar for file in files)]
    unneeded = [sidecar.image.name for sidecar in left if sidecar.image in known]
    if unneeded:
        verb = "is" if len(unneeded) == 1 else "are"
        remarks.note(f"T1 doesn't need {listed(unneeded, 6)}, which {verb} left out.")
    unknown = [sidecar.image.name for sidecar in left if sidecar.image not in known]
    if unknown:
        remarks.note(f"Left out, as no inversion time, inv mark or image type gives a role: {listed(unknown, 6)}.")


def _warn_of_another_protocol(uni: Sidecar, readouts: Sequence[Sidecar], remarks: Remarks) -> None:
    """UNI takes its timings from the read-outs, and has the settings of one of them if they are its own."""
    for readout in readouts:
        if not any(_OF_THE_PROTOCOL.search(difference.key) for difference in differences(uni, readout)):
            return
    warn_of_differences(uni, readouts[:1], remarks, only=_OF_THE_PROTOCOL)


def _is_signed(image: Image) -> bool:
    """Return whether an image is complex, or has negative values beyond a few strays."""
    if image.dtype.kind == "c":
        return True
    negative_share = (image.read() < 0).mean()
    return bool(negative_share > 1e-3)


def sort_files(sidecars: Sequence[Sidecar], remarks: Remarks) -> VolumeList:
    """Give each file its role. The scanner's UNI comes before the phases, as it is formed for each coil."""
    images = _with_given_order(identify(sidecars), remarks)
    by_part = {part: _readouts(images, part) for part in Part}
    has_signs = bool(by_part[Part.PHASE] or by_part[Part.IMAGINARY])
    uni = _usable_uni(images, has_signs, remarks)
    signals, signs = _parts_to_use(by_part, uni is not None)
    readouts = []
    for echoes in by_part[signals].values():
        readouts += [image.sidecar for image in echoes]
    if not uni and not readouts:
        names = listed([str(sidecar.image) for sidecar in sidecars], 4)
        raise InputError(f"nothing marks {names} as UNI or as a read-out's magnitude. Put UNI, inv-1 or inv-2 in names")
    if not uni and not _has_both(by_part[signals]):
        raise InputError(f"{readouts[0].image} is only one of MP2RAGE's read-outs. Give both, or the UNI image")
    chosen = _in_roles(by_part, signals, signs)
    unread: tuple[Sidecar, ...] = ()
    if not chosen:  # a lone first read-out still gives its timings
        unread = tuple(readouts[:1])
    if uni:
        chosen.insert(0, (uni, Role.UNI))
    files = [File(open_image(sidecar.image), sidecar) for sidecar, _ in chosen]
    on_one_grid([file.image for file in files])
    if not (uni or signs or _is_signed(files[0].image)):
        raise InputError(f"{files[0].image.path} holds magnitudes. {AMBIGUOUS}")
    _note_what_is_left(sidecars, {image.sidecar.image for image in images}, files, remarks)
    if readouts:
        warn_of_differences(readouts[0], readouts[1:], remarks, _INTENDED)
    if uni:
        _warn_of_another_protocol(uni, readouts, remarks)
    volumes = []
    for file, (_, role) in zip(files, chosen, strict=True):
        volumes += [Volume(file, index, Timing(), role=role) for index in range(file.image.volumes)]
    return VolumeList(volumes, unread=unread)
