"""The units that a known map may come in."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcqmri.calibration.flip_angles import FlipScan
from hpcqmri.core.arrays import Array
from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import Remarks
from hpcqmri.io.images.sidecar import Sidecar
from hpcqmri.physics.parameters import PLAUSIBLE_B1, Parameter

_RATIOS = {"ratio": 1.0, "fraction": 1.0, "percent": 0.01, "%": 0.01, "permille": 0.001}
UNITS = {
    "ratio": _RATIOS,
    "fraction": _RATIOS,
    "s": {"s": 1.0, "second": 1.0, "seconds": 1.0, "ms": 0.001},
    "Hz": {"hz": 1.0, "rad/s": 1 / (2 * np.pi)},
}
DEGREES = "degrees"
_UNSTATED_PERCENT = (65.0, 150.0)  # a map of a 60° pulse in degrees must not pass


@dataclass(frozen=True)
class KnownMap:
    """The file of a map that a fit takes as known, with what the job and its sidecar say of its unit."""

    path: Path
    unit: str | None = None
    nominal: float | None = None  # the flip angle that a B1 map in degrees was measured with
    # What a B1 map's sidecar says. It is often wrong, so it counts only where the values bear it out.
    hinted_unit: str | None = None
    hinted_flip: float | None = None
    scan: FlipScan | None = None  # if the file, with the `others`, is a scan that B1 is computed from
    others: tuple[Path, ...] = ()
    # Takes its values to their unit, where the converter scaled them as if they were a scan's.
    display_scale: float = 1.0
    voltage_ratio: float = 1.0  # of the scans' transmit voltage to the B1 map's

    @property
    def paths(self) -> tuple[Path, ...]:
        return (self.path, *self.others)

    @property
    def file_keys(self) -> dict[str, Path | list[Path]]:
        """Its files, as a job would name them."""
        if len(self.others) > 1:
            return {"path": self.path, "second": list(self.others)}
        return dict(zip(("path", "second"), self.paths, strict=False))

    def as_table(self) -> dict[str, Any]:
        """Return what a job would state of it, besides its files."""
        table: dict[str, Any] = {}
        if self.unit:
            table["unit"] = self.unit
        if self.nominal:
            table["nominal"] = self.nominal
        if self.scan:
            table["scan"] = self.scan.model_dump(mode="json", exclude_none=True)
        return table


def require_valid_unit(name: str, unit: str | None, nominal: float | None, parameter: Parameter) -> None:
    """Refuse a unit that this parameter can't have, or a `nominal` angle with any unit but degrees."""
    choices = list(UNITS.get(parameter.unit, ()))
    if name == "b1":
        choices.append(DEGREES)
    if unit not in (None, *choices) or (nominal is not None and unit != DEGREES):
        raise InputError(
            f"input.known.{name}: the unit must be one of {', '.join(choices)}; `nominal` goes with degrees"
        )


def with_sidecar(known: KnownMap, parameter: Parameter, sidecar: Sidecar, remarks: Remarks) -> KnownMap:
    """Add what a map's sidecar says of its unit. What the job states comes first."""
    if known.scan:
        return known
    if sidecar.fault and not known.unit:
        raise InputError(sidecar.fault)
    if parameter.name == "b1":
        return _b1_with_sidecar(known, sidecar, remarks)
    stated = sidecar.text("Units")
    choices = UNITS.get(parameter.unit, {})
    if known.unit or not choices or not stated:
        return known
    if stated not in choices:
        raise InputError(
            f"the sidecar of {known.path} gives the unit '{stated}'. Convert the map if need be. {_remedy(parameter)}"
        )
    return replace(known, unit=stated)


def _b1_with_sidecar(known: KnownMap, sidecar: Sidecar, remarks: Remarks) -> KnownMap:
    stated = sidecar.text("Units")
    flip = sidecar.number("FlipAngle")
    if sidecar.is_angle_map:
        needs_angle = known.unit in (None, DEGREES) and not known.nominal and stated not in _RATIOS
        flip = sidecar.angle_maps_flip(remarks if needs_angle else Remarks())
    if known.unit == DEGREES:
        nominal = known.nominal or flip
        if not nominal:
            raise InputError(
                f"input.known.b1: `nominal` goes with degrees, unless the sidecar of {known.path} has FlipAngle"
            )
        return replace(known, nominal=nominal)
    if known.unit:
        return known
    hint = None
    if stated.startswith(("deg", "°")):
        hint = DEGREES
    elif stated in _RATIOS:
        hint = stated
    return replace(known, hinted_unit=hint, hinted_flip=flip)


def _remedy(parameter: Parameter) -> str:
    units = ", ".join(UNITS.get(parameter.unit, ()))
    return f'State its unit: {parameter.name} = {{ path = "...", unit = "..." }}, one of: {units}'


def _b1_remedy(median: float) -> str:
    """Say how to state each unit that would make this median a plausible B1."""
    in_degrees = 'unit = "degrees", nominal = THE FLIP ANGLE that it was measured with'
    in_tenths = 'unit = "degrees", nominal = 10 × THE FLIP ANGLE, for tenths of a degree (800 for Siemens\'s 80°)'
    options = {  # with the value that would stand for the nominal field
        'unit = "percent"': 100,
        in_degrees: np.clip(median, 20, 180),
        in_tenths: np.clip(median, 400, 900),
        'unit = "permille"': 1000,
    }
    likely = [text for text, nominal in options.items() if _is_plausible_b1(median / nominal)]
    if not likely:
        return "State its unit, or check that it is a map of the transmit field"
    return f'State its unit in b1 = {{ path = "...", ... }}: {"; or ".join(likely)}'


def _is_plausible_b1(median: float) -> bool:
    return PLAUSIBLE_B1[0] <= median <= PLAUSIBLE_B1[1]


def _factor(known: KnownMap, parameter: Parameter) -> float:
    """Return what takes a map's values to the parameter's unit."""
    if known.nominal:
        return 1 / known.nominal
    return UNITS.get(parameter.unit, {}).get(known.unit or "", 1.0)


def _in_degrees(path: Path, flip: float | None) -> list[KnownMap]:
    """Return the readings of a B1 map as degrees of this nominal angle, and as tenths of a degree."""
    if not flip:
        return []
    return [KnownMap(path, DEGREES, scale * flip) for scale in (1, 10)]


def _plausible(readings: list[KnownMap], parameter: Parameter, median: float) -> list[KnownMap]:
    return [reading for reading in readings if _is_plausible_b1(median * _factor(reading, parameter))]


def _resolved_b1(known: KnownMap, parameter: Parameter, median: float, remarks: Remarks) -> KnownMap:
    """Return a B1 map with its unit: the job's, else the sidecar's if the `median` bears it out, else a guess."""
    if known.unit:
        readings = _plausible(_in_degrees(known.path, known.nominal), parameter, median)
        if readings:
            return readings[0]
        return known
    if known.hinted_unit == DEGREES:
        readings = _plausible(_in_degrees(known.path, known.hinted_flip), parameter, median)
        if readings:
            return readings[0]
        return KnownMap(known.path, DEGREES)
    if known.hinted_unit:
        hinted = KnownMap(known.path, known.hinted_unit)
        if _plausible([hinted], parameter, median):
            return hinted
    return _guessed_b1(known, parameter, median, remarks)


def _guessed_b1(known: KnownMap, parameter: Parameter, median: float, remarks: Remarks) -> KnownMap:
    """Tell a B1 map's unit from its median, and warn if two units would do."""
    if _UNSTATED_PERCENT[0] <= median <= _UNSTATED_PERCENT[1]:
        usual = KnownMap(known.path, "percent")
    else:
        usual = KnownMap(known.path, "ratio")
    readings = [usual]
    if median > PLAUSIBLE_B1[1]:
        readings += _in_degrees(known.path, known.hinted_flip)
    readings = _plausible(readings, parameter, median)
    if not readings:
        return usual
    if len(readings) == 1:
        return readings[0]

    def b1(reading: KnownMap) -> float:
        return median * _factor(reading, parameter)

    def from_nominal(reading: KnownMap) -> float:
        return abs(b1(reading) - 1)

    is_bids = "_TB1map" in known.path.name  # which recommends percent
    if not is_bids:
        readings.sort(key=from_nominal)
    chosen, rival = readings[:2]
    if abs(b1(chosen) - b1(rival)) <= 0.01:
        return chosen
    if is_bids:
        rival_is_likely = from_nominal(rival) < from_nominal(chosen) - 0.1
    else:
        rival_is_likely = from_nominal(rival) < 0.25
    if chosen.unit == DEGREES or rival_is_likely:
        remarks.warn(
            f"{known.path.name} may be in percent, or in degrees of its sidecar's FlipAngle, {known.hinted_flip:g}. It"
            f" was read in {chosen.unit}, with a median of {b1(chosen):.2f}. {_b1_remedy(median)}."
        )
    return chosen


def _usable(values: Array, parameter: Parameter) -> Array:
    """Return the finite values. A zero stands for a missing one, if the parameter must be positive."""
    is_usable = np.isfinite(values)
    if parameter.valid[0] > 0:
        is_usable &= values != 0
    return values[is_usable]


def in_model_units(values: Array, known: KnownMap, parameter: Parameter, remarks: Remarks) -> tuple[Array, KnownMap]:
    """Return a map's values (voxels,) in the parameter's unit, and the map with the unit that it turned out to have."""
    if known.display_scale != 1:
        values = values * values.dtype.type(known.display_scale)
    sample = _usable(values[:: 1 + len(values) // 200_000], parameter)
    if not len(sample):
        sample = _usable(values, parameter)
    if not len(sample):
        raise InputError(f"{known.path} has no usable value inside the mask. Check that it covers the images")
    median = float(np.median(sample))
    is_b1 = parameter.name == "b1"
    low, high = parameter.valid
    if is_b1:
        known = _resolved_b1(known, parameter, median, remarks)
        low, high = PLAUSIBLE_B1
    unit = known.unit or parameter.unit
    factor = _factor(known, parameter)
    if not low <= median * factor <= high:
        remedy = _b1_remedy(median) if is_b1 else _remedy(parameter)
        raise InputError(
            f"{known.path} has a median of {median:.4g} inside the mask, which is no plausible {parameter.name} in "
            f"'{unit}'. {remedy}"
        )
    nominal = ""
    if known.nominal:
        nominal = f", of {known.nominal:g}"
    remarks.note(
        f"{parameter.name} is read from {known.path.name} in the unit '{unit}'{nominal} (median {median:.4g})."
    )
    return values * values.dtype.type(factor), known
