"""Whether scans belong together: nothing may differ between their sidecars but the harmless and the intended."""

import contextlib
import functools
import math
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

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
_DECISIVE = re.compile(r"contrast|bolus|imagetype|^receivecoilname$|^patient(id|name)$")

_Comparable = list[float] | set[str] | str


@dataclass(frozen=True)
class Difference:
    """A key, in lower case, with its value in each of two sidecars; None where one lacks it."""

    key: str
    first: object
    second: object

    @property
    def changes_the_contrast(self) -> bool:
        """Whether the scans can't make one map, whatever else is true."""
        return _DECISIVE.search(self.key) is not None

    def __str__(self) -> str:
        if self.key in _IDENTITIES:
            return f"the patient ({spelling(self.key)})"
        return f"{spelling(self.key)} ({_shown(self.first)} and {_shown(self.second)})"


def _shown(value: object) -> str:
    if value is None:
        return "none"
    return repr(_joined(value)[:80])


def _joined(value: object) -> str:
    return " ".join(map(str, as_list(value)))


@functools.cache
def _is_harmless(key: str) -> bool:
    return _HARMLESS.search(key) is not None


def _unusual_types(value: object) -> set[str]:
    """Return the words of an ImageType that not every plain image has."""
    words = re.split(r"[\s\\_]+", _joined(value).strip().lower())
    return {word for word in words if word and not _PLAIN_TYPES.fullmatch(word)}


def _comparable(key: str, value: object) -> _Comparable:
    """Return a value without its spelling: as numbers, a set of words, or a word."""
    with contextlib.suppress(ValueError):
        return [number(element) for element in as_list(value)]
    text = _joined(value).strip().lower()
    if key in _IMAGE_TYPES:
        return _unusual_types(value)
    if key in _WORD_LISTS:  # an MT pulse is judged apart, as a method may intend it
        return set(re.split(r"[\s\\_]+", text)) - {"", "none", "mt", "mtc", "gems"}
    if key == _ELEMENTS:
        return set(re.split(r"[;\s]+", text))
    if key in ("sequencename", "pulsesequencename"):  # Siemens counts the echoes in it
        return re.sub(r"(?<=d)\d+\w*", "", text)
    if text in _OFF:
        return ""
    if text in ("true", "yes", "on", "y"):
        return "1"
    return text


def _may_be_left_out(key: str, value: object) -> bool:
    """Return whether a sidecar with this value agrees with one that lacks the key."""
    if key in _IMAGE_TYPES:
        return not any(map(_TREATMENTS.match, _unusual_types(value)))
    stated = _comparable(key, value)
    return not _SWITCHES.search(key) or not stated or stated == [0]


def _agree(key: str, first: object, second: object) -> bool:
    if first is None:
        return _may_be_left_out(key, second)
    if second is None:
        return _may_be_left_out(key, first)
    left = _comparable(key, first)
    right = _comparable(key, second)
    if isinstance(left, list) and isinstance(right, list):  # both are numbers
        allows_tolerance = len(left) == len(right) and key not in _IDENTITIES
        if allows_tolerance:
            return all(math.isclose(*pair, rel_tol=_TOLERANCE) for pair in zip(left, right, strict=True))
    if left == right:
        return True
    return {str(left), str(right)} in ({"", "[0.0]"}, {"1", "[1.0]"})  # a switch, as a word and as a number


def _have_the_same_elements(first: Sidecar, second: Sidecar) -> bool:
    first_elements = first.get(_ELEMENTS)
    second_elements = second.get(_ELEMENTS)
    if first_elements is None or second_elements is None:
        return False
    return first_elements == second_elements or _agree(_ELEMENTS, first_elements, second_elements)


def differences(first: Sidecar, second: Sidecar, intended: Collection[str] = SETTINGS) -> list[Difference]:
    """Return how two scans differ, but for the harmless and the `intended` keys."""
    if not first.values or not second.values:
        return []
    keys = [key for key in first.values | second.values if not _is_harmless(key) and key not in intended]
    if _have_the_same_elements(first, second):
        keys = [key for key in keys if key not in _COIL_NAMES]
    disagreements = []
    for key in keys:
        first_value = first.get(key)
        second_value = second.get(key)
        if first_value == second_value or isinstance(first_value or second_value, dict):
            continue
        if not _agree(key, first_value, second_value):
            disagreements.append(Difference(key, first_value, second_value))
    return disagreements


def scale_keys(sidecars: Iterable[Sidecar]) -> set[str]:
    """Return the keys that a stated `gain` answers for."""
    keys: set[str] = set()
    for sidecar in sidecars:
        keys.update(filter(_SCALES.search, sidecar.values))
    return keys


def described(disagreements: Sequence[Difference]) -> str:
    """List a few differences for a message, those that change the contrast first."""
    gravest_first = sorted(disagreements, key=lambda difference: not difference.changes_the_contrast)
    return listed([str(difference) for difference in gravest_first], 4)


def warn_of_differences(
    first: Sidecar,
    others: Iterable[Sidecar],
    remarks: Remarks,
    intended: Collection[str] = SETTINGS,
    only: re.Pattern[str] | None = None,
) -> None:
    """Warn once for each way in which the others differ from the first. With `only`, just the keys it matches count."""
    files_by_difference: dict[str, list[str]] = {}
    for sidecar in others:
        disagreements = differences(first, sidecar, intended)
        if only:
            disagreements = [difference for difference in disagreements if only.search(difference.key)]
        if disagreements:
            files_by_difference.setdefault(described(disagreements), []).append(sidecar.image.name)
    for how, files in files_by_difference.items():
        remarks.warn(
            f"{first.image.name} and {listed(files, 3)} differ in {how}, so the maps may be wrong. Use scans that"
            " agree; if only their intensity scale differs, set `gain` in [input]; if a sidecar is wrong, correct it."
        )


def has_contrast_agent(sidecar: Sidecar) -> bool:
    """Return whether any of DICOM's ContrastBolus keys names an agent or a dose."""
    for key in sidecar.values:
        if "bolus" in key and sidecar.get(key) and not _may_be_left_out(key, sidecar.get(key)):
            return True
    return False
