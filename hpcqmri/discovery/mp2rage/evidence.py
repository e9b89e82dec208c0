"""What each image of an MP2RAGE scan is, by positive evidence.

BIDS's marks and the image's type come first, and then its inversion time or trigger delay. Free text decides the rest.
"""

import contextlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

from hpcqmri.core.errors import InputError
from hpcqmri.core.schema import number
from hpcqmri.io.images.decoding import Part, computed_by_scanner, part_of
from hpcqmri.io.images.opening import open_image
from hpcqmri.io.images.sidecar import Sidecar

_TIME_KEYS = ("InversionTime", "TriggerDelayTime", "TriggerTime")
_DISTINCT_TIMES = 1.5  # times closer than this ratio may be the same read-out of two protocols
_ENTITY = re.compile(r"(?:^|_)inv-0?([12])_")
_INVERSION = re.compile(r"inv(?:ersion)?[-_ ]?0?([12])(?!\d)")
_UNIFORM = re.compile(r"(?<![a-z])uni(t1|den|form)?(?![a-z])|mp2rage\w*_t1w|acq-[a-z0-9]*uni|mp2rageuni|rec-uni")
_UNIFORM_DENOISED = re.compile(r"uni.?den")
_DENOISING = re.compile(r"denois")
_BY_PRODUCT = re.compile(r"(?<![a-z])(div|ratio|t1.?map|t1.images|flaws|mask)(?![a-z])")
_ECHO = re.compile(r"(?:echo-?|_e|_te)(\d+)")
_PART_WORDS = {
    Part.PHASE: re.compile(r"(?<![a-z])(phase|phs|pha?)(?![a-z])"),
    Part.IMAGINARY: re.compile(r"(?<![a-z])imag(inary)?(?![a-z])"),
    Part.REAL: re.compile(r"(?<![a-z])real(?![a-z])"),
}


class Content(Enum):
    """What an image shows, whichever its part."""

    FIRST = auto()
    SECOND = auto()
    BOTH = auto()  # on the fourth axis
    UNI = auto()
    DENOISED_UNI = auto()
    BY_PRODUCT = auto()  # such as the scanner's T1 map
    UNKNOWN = auto()


READOUTS = (Content.FIRST, Content.SECOND, Content.BOTH)
_COMPUTED = (Content.UNI, Content.BY_PRODUCT)
_NUMBERED = {"1": Content.FIRST, "2": Content.SECOND}


@dataclass(frozen=True, eq=False)
class Identified:
    """An image, and what the evidence says that it is."""

    sidecar: Sidecar
    content: Content
    part: Part

    @property
    def echo_number(self) -> int:
        """Counted from 1, and 0 if it isn't known."""
        named = _ECHO.search(_name(self.sidecar))
        if named:
            return int(named[1])
        return int(self.sidecar.number("EchoNumber") or 0)

    @property
    def echo(self) -> tuple[float, int]:
        """What tells and sorts a read-out's echoes."""
        return self.sidecar.number("EchoTime") or 0, self.echo_number


def _name(sidecar: Sidecar) -> str:
    """Return an image's name in lower case, without a subject and a session, whose labels may hold any word."""
    return re.sub(r"^sub-[^_]+_(ses-[^_]+_)?", "", sidecar.image.name.lower())


def _texts(sidecar: Sidecar) -> tuple[str, ...]:
    return _name(sidecar), sidecar.text("SeriesDescription"), sidecar.text("ImageComments")


def _stated(sidecar: Sidecar) -> Content | None:
    """Return what BIDS's marks or the image's type say."""
    types = sidecar.image_type.split()
    if computed_by_scanner(sidecar) or "div" in types:
        return Content.BY_PRODUCT
    entity = _ENTITY.search(_name(sidecar))
    if entity:
        return _NUMBERED[entity[1]]
    if "uni" in types or "_unit1." in sidecar.image.name.lower():
        return Content.UNI
    typed = _INVERSION.search(sidecar.image_type)
    if typed:
        return _NUMBERED[typed[1]]
    return None


def _described(sidecar: Sidecar) -> Content | None:
    """Return what free text says. A protocol's name may hold any word, so a read-out's number comes first."""
    for text in _texts(sidecar):
        numbers = set(_INVERSION.findall(text))
        if len(numbers) == 1:
            return _NUMBERED[numbers.pop()]
        if _UNIFORM.search(text):
            return Content.UNI
        if _BY_PRODUCT.search(text):
            return Content.BY_PRODUCT
    return None


def is_marked(sidecar: Sidecar) -> bool:
    """Return whether anything calls an image a UNI, or a numbered read-out."""
    return (_stated(sidecar) or _described(sidecar)) not in (None, Content.BY_PRODUCT)


def _time(sidecar: Sidecar, key: str) -> float | None:
    if sidecar.get(key) is not None:
        with contextlib.suppress(ValueError):
            return number(sidecar.get(key))
    return None


def _times(sidecars: Sequence[Sidecar]) -> list[float | None]:
    """Return the images' times after the inversion, by the first key that tells some of them apart."""
    for key in _TIME_KEYS:
        times = [_time(sidecar, key) for sidecar in sidecars]
        if len(set(times) - {None}) > 1:
            return times
    return [sidecar.number("InversionTime") for sidecar in sidecars]


def _is_stack(sidecar: Sidecar) -> bool:
    with contextlib.suppress(InputError):
        return open_image(sidecar.image).volumes > 1
    return False


def _by_time(sidecar: Sidecar, time: float | None, times: set[float], described: Content | None) -> Content:
    """Return which read-out an image is, if any. `times` are those of all the read-outs."""
    if time is not None and len(times) > 1:
        are_distinct = max(times) > _DISTINCT_TIMES * min(times)
        if are_distinct or not described:
            is_early = time < (min(times) + max(times)) / 2
            return Content.FIRST if is_early else Content.SECOND
    if described:
        return described
    if _is_stack(sidecar):
        return Content.BOTH
    if any(map(_DENOISING.search, _texts(sidecar))) and time is None:
        return Content.UNI
    return Content.UNKNOWN


def _contents(sidecars: Sequence[Sidecar]) -> list[Content]:
    stated = list(map(_stated, sidecars))
    if all(stated):
        return [content for content in stated if content]
    described = [content or _described(sidecar) for sidecar, content in zip(sidecars, stated, strict=True)]
    times = _times(sidecars)
    # A computed image may carry a read-out's time. But a word that stands at both times is part of the protocol's name.
    for word in _COMPUTED:
        worded = [index for index, content in enumerate(described) if content is word and not stated[index]]
        has_readouts = any(content in READOUTS for content in described)
        if len({times[index] for index in worded} - {None}) > 1 and not has_readouts:
            for index in worded:
                if times[index] is not None:
                    described[index] = None
    readout_times = set()
    for time, content in zip(times, described, strict=True):
        if time is not None and content not in _COMPUTED:
            readout_times.add(time)
    contents = []
    for index, sidecar in enumerate(sidecars):
        content = described[index]
        if content is None or not (stated[index] or content in _COMPUTED):
            content = _by_time(sidecar, times[index], readout_times, content)
        contents.append(content)
    return contents


def _is_denoised(uni: Sidecar, readouts: Sequence[Sidecar]) -> bool:
    """A filter that the read-outs name too isn't the one that darkens UNI's background."""
    name, description, comment = _texts(uni)
    if _UNIFORM_DENOISED.search(f"{name} {description} {comment}"):
        return True
    their_comments = {readout.text("ImageComments") for readout in readouts}
    if _DENOISING.search(comment) and comment not in their_comments:
        return True
    their_names = [f"{_name(readout)} {readout.text('SeriesDescription')}" for readout in readouts]
    is_in_protocol = any(map(_DENOISING.search, their_names))
    return _DENOISING.search(f"{name} {description}") is not None and not is_in_protocol


def _part(sidecar: Sidecar, readouts: Sequence[Sidecar]) -> Part:
    """Return the stated part, or else the one in its name. A word in every read-out's name may be the protocol's."""
    stated = part_of(sidecar)
    if stated is not Part.MAGNITUDE or "part-mag" in sidecar.image.name:
        return stated
    for part, word in _PART_WORDS.items():
        with_word = [readout for readout in readouts if word.search(_name(readout))]
        is_everywhere = len(readouts) > 1 and len(with_word) == len(readouts)
        if word.search(_name(sidecar)) and not (is_everywhere and sidecar.image_type.strip()):
            return part
    return Part.MAGNITUDE


def identify(sidecars: Sequence[Sidecar]) -> list[Identified]:
    """Return what each of a session's or a scan's images is."""
    contents = _contents(sidecars)
    readouts = [sidecar for sidecar, content in zip(sidecars, contents, strict=True) if content in READOUTS]
    identified = []
    for sidecar, content in zip(sidecars, contents, strict=True):
        if content is Content.UNI and _is_denoised(sidecar, readouts):
            content = Content.DENOISED_UNI
        identified.append(Identified(sidecar, content, _part(sidecar, readouts)))
    return identified
