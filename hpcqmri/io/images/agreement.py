"""Whether scans belong together: nothing may differ between their sidecars but the harmless and the intended."""

import contextlib
import functools
import math
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from hpcqmri.core.remarks import Remarks, listed
from hpcqmri.core.schema import as_list, number
from hpcqmri.io.images.sidecar import KEYS, Sidecar
from hpcqmri.io.text import spelling

_TOLERANCE = 0.01  # scanners round what they report
_HARMLESS = re.compile(
    # Names, numbers and times.
    r"^(series|study|protocol|procedure|station|institution|task|file|original|referring|operator|accession|instance)"
    r"|^patient(?!position|id$|name$)|description|comment|uid|date|birth|time$|^(acquisition|echo)(number|duration)s?$"
    # The converter's and the dataset's own keys.
    r"|^conversion|^bids|^dcm|^deidentif|^hpcqmri$|^rawimage$|^intendedfor$|^b0field|^sources$|^units$|^modality$"
    r"|^bodypart|^global$|checksum|^md5|^consistencyinfo$|^wipmemblock$|^pulsesequencedetails$"
    # What the scanner adjusts or reports for each series.
    r"|^sar$|^db_?dt$|^b1rms$|^window|frequency$|^shim|^prescanreuse|^slicetiming$|^multiband|^acquisitionorder$"
    # Where it lies, which the grids say; and how it is stored, which the decoder says.
    r"|orientation|^imageposition|^tableposition|^slicelocation|^philips|^usephilips|^compleximagecomponent$"
)
# Keys that a sidecar leaves out when the feature is off, so that having one is a difference.
_SWITCHES = re.compile(r"contrast|bolus|^mtstate$|deeplearning|filter|suppress|saturation|normali[sz]|^scanoptions$")
_TREATMENTS = re.compile(r"norm|dis[23]d|fil|derived|^dl|^air")  # likewise, among the words of ImageType
_PLAIN_TYPES = re.compile(
    r"original|primary|secondary|other|none|nd|[mpri]|magnitude|phase|real|imaginary|(te|ti|inv)?\d+"
)
_OFF = ("", "0", "0.0", "false", "no", "none", "off", "n", "n/a")
_IDENTITIES = ("patientid", "patientname")  # compared, and never printed
_WORD_LISTS = ("scanoptions", "sequencevariant", "scanningsequence")
_COIL_NAMES = ("receivecoilname", "coilstring")  # Siemens names any one of the coils that are on
_ELEMENTS = "receivecoilactiveelements"
_IMAGE_TYPES = ("imagetype", "imagetypetext")

SETTINGS = frozenset(key.lower() for keys in KEYS.values() for key in keys) | {"refocusflipangle"}  # all are modelled
# What names the stored axes, and so changes with their order.
OF_THE_AXES = frozenset({"phaseencodingdirection", "phaseencodingaxis", "sliceencodingdirection"})
# What different sequences of one exam must share; what a field map must share with its scans; and what scales a scan.
OF_THE_EXAM = re.compile(
    r"coil|contrast|bolus|txrefamp|gain|fieldstrength|manufacturer|device|patient|imagetype|filter|deeplearning"
)
OF_THE_FIELD = re.compile(r"fieldstrength|^transmit|^manufacturer$|device|patient")
_SCALES = re.compile(r"receivergain|receivegain|averages|numberofexcitations")


@dataclass(frozen=True)
class Difference:
    key: str
    first: Any
    second: Any

    @property
    def changes_the_contrast(self) -> bool:
        """Whether the scans can't make one map, whatever else is true."""
        return re.search(r"contrast|bolus|imagetype|^receivecoilname$|^patient(id|name)$", self.key) is not None

    def __str__(self) -> str:
        if self.key in _IDENTITIES:
            return f"the patient ({spelling(self.key)})"
        return f"{spelling(self.key)} ({_shown(self.first)} and {_shown(self.second)})"


def _shown(value: Any) -> str:
    return "none" if value is None else repr(" ".join(map(str, as_list(value)))[:80])


@functools.cache
def _is_harmless(key: str) -> bool:
    return _HARMLESS.search(key) is not None


def _comparable(key: str, value: Any) -> Any:
    """Return a value without its spelling: as numbers, a set of words, or a word."""
    with contextlib.suppress(ValueError):
        return [number(entry) for entry in as_list(value)]
    text = " ".join(map(str, as_list(value))).strip().lower()
    if key in _IMAGE_TYPES:
        return {word for word in re.split(r"[\s\\_]+", text) if word and not _PLAIN_TYPES.fullmatch(word)}
    if key in _WORD_LISTS:  # an MT pulse is judged apart, as a method may intend it
        return set(re.split(r"[\s\\_]+", text)) - {"", "none", "mt", "mtc", "gems"}
    if key == _ELEMENTS:
        return set(re.split(r"[;\s]+", text))
    if key in ("sequencename", "pulsesequencename"):  # Siemens counts the echoes in it
        return re.sub(r"(?<=d)\d+\w*", "", text)
    return "" if text in _OFF else "1" if text in ("true", "yes", "on", "y") else text


def _agree(key: str, first: Any, second: Any) -> bool:
    if first is None or second is None:
        stated = _comparable(key, second if first is None else first)
        if key in _IMAGE_TYPES:
            return not any(map(_TREATMENTS.match, stated))
        return not _SWITCHES.search(key) or not stated or stated == [0]
    one = _comparable(key, first)
    other = _comparable(key, second)
    if isinstance(one, list) and isinstance(other, list) and len(one) == len(other) and key not in _IDENTITIES:
        return all(math.isclose(*pair, rel_tol=_TOLERANCE) for pair in zip(one, other, strict=True))
    return bool(one == other) or {str(one), str(other)} in ({"", "[0.0]"}, {"1", "[1.0]"})


def _have_the_same_elements(first: Sidecar, second: Sidecar) -> bool:
    elements = first.get(_ELEMENTS), second.get(_ELEMENTS)
    return None not in elements and (elements[0] == elements[1] or _agree(_ELEMENTS, *elements))


def differences(first: Sidecar, second: Sidecar, intended: Collection[str] = SETTINGS) -> list[Difference]:
    """Return how two scans differ, but for the harmless and the `intended` keys."""
    if not first.values or not second.values:
        return []
    keys = [key for key in first.values | second.values if not _is_harmless(key) and key not in intended]
    if _have_the_same_elements(first, second):
        keys = [key for key in keys if key not in _COIL_NAMES]
    pairs = [Difference(key, first.get(key), second.get(key)) for key in keys if first.get(key) != second.get(key)]
    return [
        pair
        for pair in pairs
        if not isinstance(pair.first or pair.second, dict) and not _agree(pair.key, pair.first, pair.second)
    ]


def scale_keys(sidecars: Iterable[Sidecar]) -> set[str]:
    """Return the keys that a stated `gain` answers for."""
    return {key for sidecar in sidecars for key in sidecar.values if _SCALES.search(key)}


def described(found: Sequence[Difference]) -> str:
    return listed([str(difference) for difference in sorted(found, key=lambda one: not one.changes_the_contrast)], 4)


def warn_of_differences(
    first: Sidecar,
    others: Iterable[Sidecar],
    remarks: Remarks,
    intended: Collection[str] = SETTINGS,
    only: re.Pattern[str] | None = None,
) -> None:
    """Warn once for each way in which the others differ from the first."""
    names: dict[str, list[str]] = {}
    for other in others:
        found = [one for one in differences(first, other, intended) if not only or only.search(one.key)]
        if found:
            names.setdefault(described(found), []).append(other.image.name)
    for how, files in names.items():
        remarks.warn(
            f"{first.image.name} and {listed(files, 3)} differ in {how}, so the maps may be wrong. Use scans that"
            " agree; if only their intensity scale differs, set `gain` in [input]; if a sidecar is wrong, correct it."
        )


def has_contrast_agent(sidecar: Sidecar) -> bool:
    return any(not _agree(key, None, sidecar.get(key)) for key in sidecar.values if "bolus" in key and sidecar.get(key))
