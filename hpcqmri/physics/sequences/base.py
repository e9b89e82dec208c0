"""What a scan is. A sequence declares here all that the rest of the package may know of it."""

import functools
import math
from abc import abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from enum import Enum
from typing import Any, ClassVar, NamedTuple

import numpy as np
from pydantic import TypeAdapter

from hpcqmri.core.arrays import Array
from hpcqmri.core.schema import Table
from hpcqmri.physics.assumptions import NO_MT_PULSE, Assumption
from hpcqmri.physics.parameters import Parameter
from hpcqmri.physics.sequences.settings import Kind
from hpcqmri.physics.tissues import Tissue

_SETTING_TITLES = {"flip": "flip angle", "tr": "TR", "te": "TE", "ti": "TI"}


class Family(Enum):
    """How the echo is formed."""

    SPIN_ECHO = "spin echo"  # refocused by pulses, from a 90° excitation
    GRADIENT_ECHO = "gradient echo"  # spoiled and not refocused, so it decays with T2*
    STEADY_STATE = "steady state"  # transverse magnetisation outlives the repetition


class Timing(NamedTuple):
    """One volume's settings, as a sidecar would give them, in seconds and degrees. None where the sequence has none."""

    flip: float | None = None
    te: float | None = None
    ti: float | None = None
    tr: float | None = None  # from one excitation to the next
    tr_preparation: float | None = None  # from one inversion or train to the next
    phase_increment: float | None = None
    spoiler_cycles: float | None = None  # per mm
    spoiler_duration: float | None = None
    mt: bool | None = None

    @staticmethod
    def column(timings: Sequence["Timing"], field: str) -> list[float] | None:
        """Return one setting of all volumes, or None unless each has it."""
        values = [getattr(timing, field) for timing in timings]
        if None in values:
            return None
        return values


class Scan(Table):
    """One acquisition. Subclasses declare their settings as fields, with the types of `settings`."""

    sequence: ClassVar[str]  # its name in a job file
    title: ClassVar[str]  # in a methods paragraph
    family: ClassVar[Family]
    reference: ClassVar[str | None] = None  # to cite, unless it is in every textbook
    bids_type: ClassVar[str | None] = None  # its PulseSequenceType
    vendor_names: ClassVar[str] = "(?!)"  # a pattern for what sidecars call it, in lower case
    sorted_by: ClassVar[tuple[str, ...]] = ("flip", "tr", "te")  # the fields of `Timing` that order its volumes
    timing_fields: ClassVar[Mapping[str, str]] = {}  # for its keys that `Timing` has under another name
    sidecar_keys: ClassVar[Mapping[str, str]] = {}  # for its keys that it reads from sidecars itself
    later_keys: ClassVar[tuple[str, ...]] = ()  # added since format 1, so left out of descriptions at their defaults
    may_null: ClassVar[bool] = False  # an inversion takes the signal through zero
    always_signed: ClassVar[bool] = False  # and its images are read with their sign
    listed_keys: ClassVar[tuple[str, ...]] = ()  # a list in these belongs to one scan, and makes no further ones
    stimulated_echoes: ClassVar[bool] = False  # imperfect refocusing changes the decay
    angles: ClassVar[tuple[str, ...]] = ()  # scans that differ only in these share their propagators
    durations: ClassVar[tuple[str, ...]] = ("tr",)  # they add up to one repetition
    parameters: ClassVar[tuple[Parameter, ...]] = ()  # of the sequence itself, beside the tissue's
    free_keys: ClassVar[frozenset[str]] = frozenset()  # of sidecars, in lower case: its scans may differ in them

    @property
    def volumes(self) -> int:
        """How many images it gives: one for each of its `timings`."""
        return 1

    @property
    def duration(self) -> float:
        """One repetition in seconds, which is what a scan costs in a time budget."""
        return float(sum(getattr(self, key) for key in self.durations))

    @property
    @abstractmethod
    def squared_angles(self) -> float:
        """The sum over all pulses of one repetition, in degrees². NaN if a pulse has no stated angle."""

    @property
    def rf_power(self) -> float:
        """In degrees² a second, for pulses of equal shape and length. NaN if an angle or the TR isn't stated."""
        if self.duration < math.inf:
            return self.squared_angles / self.duration
        return math.nan

    @property
    def steps(self) -> int:
        """Roughly, how many pulses and dephasing orders a simulation goes through; it only sizes the tasks."""
        return 1

    @property
    def numbers(self) -> dict[str, float]:
        """Its settings, as a kernel takes them."""
        return {key: getattr(self, key) for key in self._numeric_keys()}

    @property
    def is_perfectly_spoiled(self) -> bool:
        """Whether it is taken to destroy all transverse magnetisation between repetitions."""
        return False

    @property
    def own_parameters(self) -> tuple[Parameter, ...]:
        """The parameters that this scan adds to the tissue's."""
        return self.parameters

    @property
    def needs_one_pool(self) -> bool:
        """Whether its signal is modelled only for a tissue of a single pool."""
        return False

    @property
    def why_no_semisolid(self) -> str | None:
        """Why it can't be simulated for a tissue with a semisolid, as the end of a sentence; None if it can."""
        return "has an inversion, whose effect on a semisolid isn't modelled. Leave it out, or choose another tissue"

    @property
    def variant(self) -> Hashable:
        """What scans of one sequence must share, beside their kernel, to be simulated together."""
        return None

    @property
    def is_selective(self) -> bool:
        """Whether its slice profile is modelled."""
        return False

    @property
    def has_unequal_pulses(self) -> bool:
        """Whether its refocusing angles differ, across the slice or along the train, which tells b1 from 2 - b1."""
        return False

    def assumptions(self) -> list[Assumption]:
        """Return what its signal takes for granted."""
        return [NO_MT_PULSE]

    def assumes(self, claim: str) -> bool:
        """Return whether one of its `assumptions` makes this claim."""
        return any(assumption.claim == claim for assumption in self.assumptions())

    def timings(self) -> list[Timing]:
        """Return the settings of each volume."""
        return [Timing(**{key: value for key, value in self if key in Timing._fields})]

    def echo_times(self) -> list[float]:
        """Return each volume's echo time in seconds, or 0 where it has none."""
        return [timing.te or 0.0 for timing in self.timings()]

    @classmethod
    def table_from(cls, timings: Sequence[Timing]) -> dict[str, Any]:
        """Return the inverse of `timings`: the keys of a `[[scans]]` table that these volumes give, with lists.

        It raises ValueError if they can't be this sequence's.
        """
        table = {}
        for key in cls.model_fields:
            if key not in Timing._fields:
                continue
            values = Timing.column(timings, cls.field_of(key))
            if values:
                table[key] = values
        return table

    @classmethod
    def field_of(cls, key: str) -> str:
        """Return the field of `Timing` that a key comes from, if it comes from any."""
        if key == "tr" and (cls.family is Family.SPIN_ECHO or cls.may_null):
            return "tr_preparation"
        return cls.timing_fields.get(key, key)

    @classmethod
    def parsed(cls, key: str, value: object) -> Any:
        """Return one setting as the scan would hold it. It raises ValueError if the value is none of that key's."""
        return cls._validator(key).validate_python(value)

    @classmethod
    @functools.cache
    def _validator(cls, key: str) -> TypeAdapter[object]:
        field = cls.model_fields[key]
        return TypeAdapter(field.rebuild_annotation())

    @classmethod
    @functools.cache  # a design builds thousands of scans
    def kind_of(cls, key: str) -> Kind:
        """Return whether a setting is a time, an angle, a count or something else, as its type declares."""
        return next(marker for marker in cls.model_fields[key].metadata if isinstance(marker, Kind))

    @classmethod
    @functools.cache
    def _numeric_keys(cls) -> list[str]:
        return [key for key in cls.model_fields if cls.kind_of(key) is not Kind.SHAPE]

    @classmethod
    def title_of(cls, key: str) -> str:
        """Return a setting's name in prose, such as "flip angle" for `flip`."""
        return cls.model_fields[key].title or _SETTING_TITLES.get(key) or key.replace("_", " ")

    def describe(self) -> dict[str, Any]:
        """Return the scan as stored models name it: JSON has no infinity, so full recovery is left out."""
        fields = type(self).model_fields
        described: dict[str, Any] = {"sequence": self.sequence}
        later_keys_last = sorted(self, key=lambda setting: setting[0] in self.later_keys)
        for key, value in later_keys_last:
            is_unsaid = key in self.later_keys and value == fields[key].default
            if is_unsaid or value == math.inf:
                continue
            if isinstance(value, Table):
                described[key] = value.model_dump(mode="json", exclude_none=True)
            else:
                described[key] = value
        return described

    def as_table(self) -> dict[str, Any]:
        """Return the scan as a job file writes it."""
        fields = type(self).model_fields
        endless = {key: "inf" for key, value in self if value == math.inf and fields[key].is_required()}
        return self.describe() | endless

    @abstractmethod
    def simulate(self, tissue: Tissue, table: Array, settings: Array, out: Array) -> None:
        """Compute the signals at m0 = 1, of this scan and of all others of its sequence and `variant`.

        Args:
            tissue: The tissue model.
            table: (parameters, n), with a column for each tissue. The tissue's parameters come first, and b1 is row 0.
            settings: A record for each of those scans, from `settings_of`.
            out: (volumes, n), for the whole model. Each scan writes its volumes from its record's `row` on.
        """


def settings_of(scans: Sequence[Scan], rows: Sequence[int], parameters: Sequence[str], signed: bool = False) -> Array:
    """Return scans of one sequence as records for a kernel.

    Beside its settings each has `row`, where it writes; `fresh`, whether its timing differs from the last one's;
    `signed`, whether an inverted signal is negative; and for each parameter of the sequence's own, `NAME_row`, its
    place among `parameters` and so in the table.
    """
    parameter_rows = {
        f"{parameter.name}_row": parameters.index(parameter.name) for parameter in scans[0].own_parameters
    }
    records = []
    last_timing = None
    for scan, row in zip(scans, rows, strict=True):
        timing = [value for key, value in vars(scan).items() if key not in scan.angles]
        bookkeeping = {"row": row, "fresh": timing != last_timing, "signed": signed}
        records.append(scan.numbers | parameter_rows | bookkeeping)
        last_timing = timing
    layout = np.dtype([(key, np.float64) for key in records[0]], align=True)
    return np.array([tuple(record.values()) for record in records], layout)
