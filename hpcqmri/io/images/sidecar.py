"""The one reader of acquisition metadata, for `images`, BIDS and `init` alike."""

import contextlib
import functools
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import Remarks
from hpcqmri.core.schema import as_list, number, seconds
from hpcqmri.io.bids_suffixes import usual_suffix
from hpcqmri.io.paths import sidecar_path
from hpcqmri.io.presence import Unfetched, is_present
from hpcqmri.io.text import read_json
from hpcqmri.physics.sequences import SEQUENCES, Scan
from hpcqmri.physics.sequences.base import Family, Timing
from hpcqmri.physics.sequences.spoiling import CYCLES_PER_MOMENT

# Where each field of a `Timing` is looked for, in order.
KEYS = {
    "flip": ("FlipAngle",),
    "te": ("EchoTime",),
    "ti": ("InversionTime",),
    "tr": ("RepetitionTimeExcitation", "RepetitionTime"),
    "tr_preparation": (
        "RepetitionTimePreparation",
        "RepetitionTimeInversion",  # dcm2niix's, for a stack whose RepetitionTime is that from volume to volume
        "RepetitionTime",
        "RepetitionTimeExcitation",
    ),
    "phase_increment": ("SpoilingRFPhaseIncrement",),
    "spoiler_cycles": ("SpoilingGradientMoment",),
    "spoiler_duration": ("SpoilingGradientDuration",),
    "mt": ("MTState",),
}
_NAMING_KEYS = ("PulseSequenceType", "SequenceName", "PulseSequenceName", "PulseSequenceDetails", "ScanningSequence")
_VENDORS = {"siemens": "siemens", "philips": "philips", "ge": r"^ge(\b|ms|_)|general electric"}
INCOMPLETE = "IncompleteSeries"  # the key in which our conversion says what a series lacks
SIMULATED_TISSUE = "SimulatedTissue"  # the key in which `simulate` names the model that made an image
_TFL_FLIP = 80.0  # Siemens's default for the preparation pulse
_TFL_READOUT = 30.0  # a sidecar's angle below this is that of the readout
_SMALL_FLIP = 45.0  # degrees


@functools.lru_cache(maxsize=256)
def _sequence_named(names: tuple[str, ...]) -> type[Scan] | None:
    specific_first = sorted(SEQUENCES.values(), key=lambda kind: (usual_suffix(kind) is not None, not kind.may_null))
    for kind in specific_first:
        if any(re.search(kind.vendor_names, name) for name in names):
            return kind
    return None


def sidecar_key(kind: type[Scan], key: str) -> str | None:
    """Return the usual key in a sidecar for one of a sequence's settings, if it has any."""
    special_key = kind.sidecar_keys.get(key)
    if special_key:
        return special_key
    timing_field = kind.field_of(key)
    if timing_field in KEYS:
        return KEYS[timing_field][0]
    return None


@dataclass(frozen=True)
class Sidecar:
    """What is known of one image; `values` has its keys in lower case."""

    image: Path
    values: dict[str, Any] = field(default_factory=dict)
    fault: str | None = None  # why its file couldn't be read

    @classmethod
    def beside(cls, image: Path) -> Self:
        """Read the JSON file next to an image. A missing one has no values, and an unreadable one has a `fault`."""
        path = sidecar_path(image)
        try:
            if not is_present(path):
                return cls(image)
            return cls(image, read_json(path))
        except Unfetched:
            raise
        except InputError as error:
            return cls(image, fault=str(error))

    def get(self, key: str) -> Any:
        """Return the value of a key in any case; None if it is missing, empty or "n/a"."""
        value = self.values.get(key.lower())
        if value in ("n/a", ""):
            return None
        return value

    def text(self, key: str) -> str:
        """Return a value as text, in lower case; a list is joined by spaces."""
        value = self.get(key)
        if value is None:
            return ""
        return " ".join(map(str, as_list(value))).strip().lower()

    def number(self, key: str) -> float | None:
        """Return a value if it is a positive number, and else None."""
        if self.get(key) is None:
            return None
        with contextlib.suppress(ValueError):
            value = number(self.get(key))
            if 0 < value < math.inf:
                return value
        return None

    def key_for(self, timing_field: str) -> str | None:
        """Return the key that gives a field of `Timing` here: the first of its `KEYS` with a value."""
        for key in KEYS[timing_field]:
            if key.lower() in self.values and self.get(key) is not None:
                return key
        return None

    def _numbers(self, timing_field: str) -> list[float]:
        """Return the values stated for a field of `Timing`, in that field's unit."""
        key = self.key_for(timing_field)
        if key is None or timing_field == "mt":  # only some methods take that
            return []
        is_time = timing_field not in ("flip", "phase_increment", "spoiler_cycles")
        convert = seconds if is_time else number
        try:
            values = [convert(value) for value in as_list(self.get(key))]
            if not all(map(math.isfinite, values)):
                raise ValueError("must be finite")
        except ValueError as error:
            raise InputError(f"{key} = {self.get(key)!r} for {self.image}: {error}") from None
        if timing_field == "spoiler_cycles":
            return [value * CYCLES_PER_MOMENT for value in values]
        return values

    def timings(self, volumes: int) -> list[Timing]:
        """Return the settings for each volume.

        One echo or inversion time in a stack's sidecar is that of its first volume.
        """
        columns: list[list[Any]] = []
        for name in Timing._fields:
            values: list[float | None] = [*self._numbers(name)]
            if len(values) not in (0, 1, volumes):
                raise InputError(
                    f"{self.key_for(name)} for {self.image} has {len(values)} values, but the image has {volumes}"
                    " volumes. Correct the sidecar"
                )
            filler = None
            if values and name not in ("te", "ti"):
                filler = values[0]
            columns.append(values + [filler] * (volumes - len(values)))
        return [Timing(*row) for row in zip(*columns, strict=True)]

    @property
    def lists_its_volumes(self) -> bool:
        """Whether any setting has a value for each of several volumes."""
        return any(len(self._numbers(name)) > 1 for name in Timing._fields)

    def for_sequence(self, timing: Timing, kind: type[Scan]) -> Timing:
        """Return the settings as a sequence means them.

        A spin echo's FlipAngle is its refocusing angle if it is above 90°, and else its excitation.
        """
        if kind.family is not Family.SPIN_ECHO:
            return timing
        flip = self.number("RefocusFlipAngle") or timing.flip
        if flip and 90 < flip <= 180:
            return timing._replace(flip=flip)
        return timing._replace(flip=None)

    def first_match(self, patterns: Mapping[str, str]) -> str | None:
        """Return the first key whose value, in lower case, matches its pattern."""
        for key, pattern in patterns.items():
            if key.lower() in self.values and re.search(pattern, self.text(key)):
                return key
        return None

    @functools.cached_property
    def image_type(self) -> str:
        """The words of ImageType, and those that Siemens's XA software moves to ImageTypeText."""
        return f"{self.text('ImageType')} {self.text('ImageTypeText')}".replace("\\", " ")

    @functools.cached_property
    def vendor(self) -> str | None:
        """The maker: "siemens", "philips", "ge", or else Manufacturer in lower case; None if it isn't stated."""
        name = self.text("Manufacturer")
        for vendor, pattern in _VENDORS.items():
            if re.search(pattern, name):
                return vendor
        return name or None

    @property
    def is_two_dimensional(self) -> bool:
        return self.text("MRAcquisitionType") == "2d"

    @property
    def is_angle_map(self) -> bool:
        """Whether it is Siemens's map of the flip angle."""
        return "famp" in self.image.name or "flip angle map" in f"{self.text('ImageComments')} {self.text('ImageType')}"

    def angle_maps_flip(self, remarks: Remarks) -> float:
        """Return the nominal angle of such a map, which is that of its preparation pulse."""
        flip = self.number("FlipAngle")
        if flip and flip > _TFL_READOUT:
            return flip
        remarks.warn(
            f"The sidecar of {self.image.name} doesn't give the target angle of its preparation pulse, so Siemens's"
            f" usual {_TFL_FLIP:g}° is taken. If it was 90°, T1 is 21% too low. Look it up in the protocol, and give it"
            " as that sidecar's FlipAngle."
        )
        return _TFL_FLIP

    @functools.cached_property
    def sequence(self) -> type[Scan] | None:
        """What it calls the sequence. Broad names, such as "GR" and "SE", yield to specific ones."""
        return _sequence_named(tuple(self.text(key).replace("_", " ") for key in _NAMING_KEYS))

    @property
    def has_pulse_train(self) -> bool:
        """Whether small pulses follow each inversion, at a rate that would saturate the recovery."""
        flip = self.number("FlipAngle")
        between_pulses = self.number("RepetitionTimeExcitation")
        stated = (self.number(key) for key in KEYS["tr_preparation"])
        between_inversions = next(filter(None, stated), None)
        if not (flip and between_pulses and between_inversions):
            return False
        return flip < _SMALL_FLIP and between_pulses < 0.5 * between_inversions
