"""What an image's stored values mean: their part, scale, offset and unit.

The vendors' conventions are as dcm2niix documents them. Philips stores a value R with a rescale slope RS, an intercept
RI and a scale slope SS. Its display value R RS + RI has a map's unit, and that divided by RS SS is proportional to the
signal (Chenevert et al., Transl Oncol 2014;7:65).
"""

import functools
import itertools
import math
import re
from collections.abc import Callable
from enum import Enum
from typing import NamedTuple

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import Remarks
from hpcqmri.io.images.image import Image
from hpcqmri.io.images.sidecar import Sidecar

# These releases of dcm2niix could write display values under a flag that denies it.
_MISLEADING_RELEASES = ("20180622", "20201102")
_MOST_STRETCH = 64  # dcm2niix may multiply integers by a whole number, and divide the slope by it
# What a full turn spans: radians, degrees, 12 bits, milliradians, 13 bits, 16 bits.
_TURNS = (2 * math.pi, 360.0, 4096.0, 2000 * math.pi, 8192.0, 65536.0)
_BINARY_TURNS = (4096.0, 8192.0, 65536.0)
_TURN_BY_UNIT = {"rad": 2 * math.pi, "deg": 360.0, "mra": 2000 * math.pi}  # by its first three letters
_COMPUTED = re.compile(
    r"map\b|fieldmaphz|\b(mean|rms|average|sub|subtraction|add|mip|minip|mnip|mpr|reformatted|projection|composed|swi|adc"
    r"|screen save)\b"
)
_QUANTITIES = re.compile(r"m?s|1/m?s|s\^?-1|hz|hertz|rad/s|t|tesla|ppm|%|percent")
_FREQUENCIES = re.compile(r"k?hz|hertz|rad/s|[mu]?t|tesla|ppm")
_B0_MAP = "is a B0 map already, and needs no calibration. Give it as b0 in [input.known], and check its sign"


class Part(Enum):
    """What an image holds. The patterns are dcm2niix's and BIDS's marks in a name, and DICOM's in ImageType."""

    PHASE = r"_part-phase|_ph(?=a?\.|_(Eq|Tilt|Crop)_|_e\d)", ("p", "phase")
    REAL = r"_part-real|_real(?=a?\.|_(Eq|Tilt|Crop)_|_e\d)", ("r", "real")
    IMAGINARY = r"_part-imag|_imaginary(?=[_.])", ("i", "imaginary")
    MAGNITUDE = "", ()


def part_of(sidecar: Sidecar) -> Part:
    """Return what an image holds, by its name and its sidecar. Without any mark, it is a magnitude."""
    marks = *sidecar.image_type.split(), sidecar.text("ComplexImageComponent")
    return _part_marked(sidecar.image.name, marks, sidecar.text("Units"))


@functools.lru_cache(maxsize=256)
def _part_marked(name: str, marks: tuple[str, ...], units: str) -> Part:
    for part in (Part.PHASE, Part.IMAGINARY, Part.REAL):
        pattern, words = part.value
        if not set(marks).isdisjoint(words) or re.search(pattern, name):
            return part
    if units in ("rad", "radian", "radians"):
        return Part.PHASE
    return Part.MAGNITUDE


def computed_by_scanner(sidecar: Sidecar) -> str | None:
    """Return the key and value which say that an image was computed from scans, and is none itself."""
    for key in ("ImageType", "ImageTypeText"):
        if _COMPUTED.search(sidecar.text(key).replace("_", " ")):
            return f"{key} = {sidecar.text(key).upper()!r}"
    if _QUANTITIES.fullmatch(sidecar.text("Units")):
        return f"Units = {sidecar.get('Units')!r}"
    ending = re.search(r"[ _](rms|mip(_\w+)?|mpr(_\w+)?|sub)$", sidecar.text("SeriesDescription"))
    if ending:
        return f"a SeriesDescription that ends in {ending[1].upper()!r}"
    return None


def is_derived(sidecar: Sidecar) -> bool:
    """Return whether DICOM calls an image derived, for another reason than a filter of the scan itself."""
    words = set(sidecar.image_type.split())
    return "derived" in words and words.isdisjoint({"dis2d", "dis3d", "norm", "uni"})


class _PhilipsScale(NamedTuple):
    """What values are divided by, to be proportional to the signal."""

    gain: float  # for the values as the image gives them
    display: float  # for Philips's display values: RS SS


def _philips_scale(image: Image, sidecar: Sidecar, remarks: Remarks) -> _PhilipsScale:
    """Tell from the header's slope which of Philips's scalings the converter applied."""
    rescale = sidecar.number("PhilipsRescaleSlope")
    scale = sidecar.number("PhilipsScaleSlope")
    if not (rescale and scale):
        return _PhilipsScale(1.0, 1.0)
    display = rescale * scale
    gain_by_slope = {1 / scale: 1.0, rescale: display}
    real_world = sidecar.number("PhilipsRWVSlope")
    if real_world:
        gain_by_slope.setdefault(real_world, real_world * scale)
    if image.slope != 1 or image.dtype.kind in "iu":
        for stretch, slope in itertools.product(range(1, _MOST_STRETCH + 1), gain_by_slope):
            if math.isclose(image.slope * stretch, slope, rel_tol=1e-4):
                return _PhilipsScale(gain_by_slope[slope], display)
    # Another program has saved it since, so only the converter's word is left.
    if sidecar.text("UsePhilipsFloatNotDisplayScaling") not in ("1", "1.0", "true"):
        return _PhilipsScale(display, display)
    release = re.search(r"20\d{6}", sidecar.text("ConversionSoftwareVersion"))
    if release and _MISLEADING_RELEASES[0] <= release[0] <= _MISLEADING_RELEASES[1]:
        remarks.warn(
            f"dcm2niix {sidecar.get('ConversionSoftwareVersion')} could write Philips's display values though"
            " UsePhilipsFloatNotDisplayScaling is 1, and these headers have lost the slope that would tell. They are"
            " taken as display values. Convert the DICOM again with a newer dcm2niix."
        )
        return _PhilipsScale(display, display)
    return _PhilipsScale(1.0, display)


def intensity_gain(image: Image, sidecar: Sidecar, remarks: Remarks) -> float:
    """Return what a scan's values must be divided by, to be proportional to the signal in every series."""
    return _philips_scale(image, sidecar, remarks).gain


def to_display_unit(image: Image, sidecar: Sidecar) -> float:
    """Return what a map's values must be multiplied by, to have the unit that the scanner gave them."""
    scale = _philips_scale(image, sidecar, Remarks())
    if scale.gain == 1:
        return scale.display
    return 1.0


def magnitude_among_parts(image: Image, sidecar: Sidecar) -> int | None:
    """Return the volume with the magnitude, if the file stacks one image's parts, as GE's do."""
    one_image = sidecar.get("EchoTime") is not None and not sidecar.lists_its_volumes
    if not one_image or not 2 <= image.volumes <= 4 or image.dtype.kind not in "if":
        return None
    if sidecar.vendor not in ("ge", None):
        return None
    signals = image.read().reshape(-1, image.volumes, order="F")
    stride = 1 + image.grid.size // 50_000
    volumes = np.nan_to_num(signals[::stride].T)
    negative_share = (volumes < 0).sum(axis=1) / np.maximum((volumes != 0).sum(axis=1), 1)
    for magnitude, real, imaginary in itertools.permutations(range(image.volumes), 3):
        error = np.linalg.norm(np.hypot(volumes[real], volumes[imaginary]) - volumes[magnitude])
        are_signed = negative_share[real] and negative_share[imaginary]
        if are_signed and error < 0.02 * np.linalg.norm(volumes[magnitude]):
            return magnitude
    if sidecar.get("InversionTime") or sidecar.vendor is None:  # an inversion recovery may be signed
        return None
    unsigned = np.flatnonzero(negative_share < 0.1)
    if not len(unsigned):
        raise InputError(
            f"{image.path} has {image.volumes} volumes for one echo, and all are signed, like real and imaginary parts."
            " Export the magnitudes too, or split it into files named _real and _imaginary"
        )
    if len(unsigned) > 1:
        return None
    return int(unsigned[0])


class PhaseScale(NamedTuple):
    """What takes a phase image's values to radians."""

    radians: float = 1.0  # for each unit
    zero: float = 0.0  # the value that stands for no phase
    guess: str | None = None  # a warning, if `zero` was guessed

    def in_radians(self, values: Array) -> Array:
        """Return `radians` × (values − `zero`)."""
        return np.float32(self.radians) * (values - np.float32(self.zero))


def require_phase(sidecar: Sidecar) -> None:
    """Refuse a map of the field that is given as a phase."""
    if _FREQUENCIES.fullmatch(sidecar.text("Units")):
        raise InputError(f"{sidecar.image} has Units = {sidecar.get('Units')!r}, so it {_B0_MAP}")
    marked_in_type = re.search(r"fieldmaphz|\bb0\b|field.map", sidecar.image_type)
    marked_in_name = re.search(r"(?i)fieldmaphz", sidecar.image.name)
    if marked_in_type or marked_in_name:
        raise InputError(f"{sidecar.image} is marked as a field map in hertz, so it {_B0_MAP}")


def _turn_by_vendor(image: Image, sidecar: Sidecar, low: float, high: float, display: float) -> float | None:
    """Return what a full turn spans, if the header or the vendor says so, whatever range the values reach."""
    if image.dtype.kind not in "iu":
        return None
    offset = -2 * image.intercept * display  # the stored integers start at minus half a turn
    for turn in _TURNS:
        if math.isclose(offset, turn, rel_tol=2e-3):
            return turn
    if part_of(sidecar) is not Part.PHASE or high - low <= 2 * math.pi:
        return None
    largest = max(-low, high)
    if sidecar.vendor == "siemens" and largest <= 4096:
        unsigned_twelve_bits = low >= 0 and high > 1024
        signed_twelve_bits = largest <= 2048 and high - low > 4000
        if unsigned_twelve_bits or signed_twelve_bits:
            return 4096.0
        return 8192.0
    if sidecar.vendor == "ge" and largest <= 3142:
        return 2000 * math.pi
    return None


def _turn_by_range(low: float, high: float, wraps: Callable[[float], bool]) -> float | None:
    """Noise fills the whole circle, so a scanner's integer range shows in the extremes."""
    for turn in _TURNS[1:]:
        spans = 0.98 * turn <= high - low <= 1.001 * turn
        starts_or_centres_at_zero = min(abs(low), abs(low + high)) < 0.02 * turn
        if spans and starts_or_centres_at_zero and wraps(turn):
            return turn
    return None


def phase_scale(image: Image, sidecar: Sidecar, low: float, high: float, wraps: Callable[[float], bool]) -> PhaseScale:
    """Decode a phase, from its extremes and a test of whether it wraps at a given turn."""
    require_phase(sidecar)
    display = to_display_unit(image, sidecar)
    low *= display
    high *= display
    turn = _turn_by_vendor(image, sidecar, low, high, display)
    if turn is None and max(-low, high) <= 2 * math.pi + 1e-3:
        turn = 2 * math.pi
    if turn is None:
        turn = _turn_by_range(low, high, lambda span: wraps(span / display))
    unit = sidecar.text("Units")
    stated = _TURN_BY_UNIT.get(unit[:3])
    if stated:
        if turn not in (None, stated, 2 * math.pi):
            raise InputError(
                f"{image.path} has Units = {unit!r}, but runs from {low:g} to {high:g}, as a scanner's integers do."
                " Remove Units from its sidecar, or convert it"
            )
        turn = stated
    if turn is None:
        raise InputError(
            f"{image.path} runs from {low:g} to {high:g}, which is no known range of phase. Convert it to radians, or"
            f" give its Units in its sidecar. If it is in hertz, it {_B0_MAP}"
        )
    radians = 2 * math.pi * display / turn
    if turn not in _BINARY_TURNS or low < -0.02 * turn or high < turn / 4 or image.intercept < 0:
        return PhaseScale(radians)
    zero = turn / 2 / display  # unsigned integers put no phase in the middle of their range
    if sidecar.vendor:
        return PhaseScale(radians, zero)
    guess = (
        f"{image.path.name} is unsigned, and no sidecar names its vendor. Its offset is taken as {turn / 2:g}, as"
        " Siemens and Philips store it. If 0 means no phase, convert it to radians."
    )
    return PhaseScale(radians, zero, guess)


def phase_rises_with_frequency(sidecar: Sidecar) -> bool | None:
    """Return whether the scanner's phase needs conjugating for our models; None for an unknown vendor."""
    return {"siemens": True, "philips": True, "ge": False}.get(sidecar.vendor or "")
