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
    path: Path
    unit: str | None = None
    nominal: float | None = None  # the flip angle that a B1 map in degrees was measured with
    # What a B1 map's sidecar says. It is often wrong, so it counts only where the values bear it out.
    hinted_unit: str | None = None
    hinted_flip: float | None = None
    scan: FlipScan | None = None  # if the file, with the `others`, is a scan that B1 is computed from
    others: tuple[Path, ...] = ()
    display_scale: float = (
        1.0  # takes its values to their unit, where the converter scaled them as if they were a scan's
    )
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
        stated = {
            "unit": self.unit,
            "nominal": self.nominal,
            "scan": self.scan and self.scan.model_dump(mode="json", exclude_none=True),
        }
        return {key: value for key, value in stated.items() if value}


def require_valid_unit(name: str, unit: str | None, nominal: float | None, parameter: Parameter) -> None:
    choices = [*UNITS.get(parameter.unit, ()), *([DEGREES] if name == "b1" else [])]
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
    stated = sidecar.text("Units")
    if parameter.name == "b1":
        needs_angle = known.unit in (None, DEGREES) and not known.nominal and stated not in _RATIOS
        flip = sidecar.number("FlipAngle")
        if sidecar.is_angle_map:
            flip = sidecar.angle_maps_flip(remarks if needs_angle else Remarks())
        if known.unit == DEGREES and not (known.nominal or flip):
            raise InputError(
                f"input.known.b1: `nominal` goes with degrees, unless the sidecar of {known.path} has FlipAngle"
            )
        if known.unit:
            return replace(known, nominal=known.nominal or flip) if known.unit == DEGREES else known
        hint = DEGREES if stated.startswith(("deg", "°")) else stated if stated in _RATIOS else None
        return replace(known, hinted_unit=hint, hinted_flip=flip)
    choices = UNITS.get(parameter.unit, {})
    if known.unit or not choices or not stated:
        return known
    if stated not in choices:
        raise InputError(
            f"the sidecar of {known.path} gives the unit '{stated}'. Convert the map if need be. {_remedy(parameter)}"
        )
    return replace(known, unit=stated)


def _remedy(parameter: Parameter) -> str:
    units = ", ".join(UNITS.get(parameter.unit, ()))
    return f'State its unit: {parameter.name} = {{ path = "...", unit = "..." }}, one of: {units}'


def _b1_remedy(median: float) -> str:
    options = {
        'unit = "percent"': 100,
        'unit = "degrees", nominal = THE FLIP ANGLE that it was measured with': np.clip(median, 20, 180),
        'unit = "degrees", nominal = 10 × THE FLIP ANGLE, for tenths of a degree (800 for Siemens\'s 80°)': np.clip(
            median, 400, 900
        ),
        'unit = "permille"': 1000,
    }
    likely = [text for text, nominal in options.items() if _is_plausible_b1(median / nominal)]
    if not likely:
        return "State its unit, or check that it is a map of the transmit field"
    return f'State its unit in b1 = {{ path = "...", ... }}: {"; or ".join(likely)}'


def _is_plausible_b1(median: float) -> bool:
    return PLAUSIBLE_B1[0] <= median <= PLAUSIBLE_B1[1]


def _factor(known: KnownMap, parameter: Parameter) -> float:
    return 1 / known.nominal if known.nominal else UNITS.get(parameter.unit, {}).get(known.unit or "", 1.0)


def _resolved_b1(known: KnownMap, parameter: Parameter, median: float, remarks: Remarks) -> KnownMap:
    def angles(flip: float | None) -> list[KnownMap]:
        return [KnownMap(known.path, DEGREES, scale * flip) for scale in (1, 10)] if flip else []

    def plausible(options: list[KnownMap]) -> list[KnownMap]:
        return [option for option in options if _is_plausible_b1(median * _factor(option, parameter))]

    if known.unit:
        return next(iter(plausible(angles(known.nominal))), known)
    if known.hinted_unit == DEGREES:
        return next(iter(plausible(angles(known.hinted_flip))), KnownMap(known.path, DEGREES))
    if known.hinted_unit and plausible([hinted := KnownMap(known.path, known.hinted_unit)]):
        return hinted
    usual = KnownMap(known.path, "percent" if _UNSTATED_PERCENT[0] <= median <= _UNSTATED_PERCENT[1] else "ratio")
    options = plausible([usual, *angles(known.hinted_flip if median > PLAUSIBLE_B1[1] else None)])

    def from_nominal(option: KnownMap) -> float:
        return abs(median * _factor(option, parameter) - 1)

    is_bids = "_TB1map" in known.path.name  # which recommends percent
    if not is_bids:
        options.sort(key=from_nominal)
    medians = [median * _factor(option, parameter) for option in options]
    if len(options) < 2 or abs(medians[0] - medians[1]) <= 0.01:
        return options[0] if options else usual
    if options[0].unit == DEGREES or from_nominal(options[1]) < (from_nominal(options[0]) - 0.1 if is_bids else 0.25):
        remarks.warn(
            f"{known.path.name} may be in percent, or in degrees of its sidecar's FlipAngle, {known.hinted_flip:g}. It"
            f" was read in {options[0].unit}, with a median of {medians[0]:.2f}. {_b1_remedy(median)}."
        )
    return options[0]


def in_model_units(values: Array, known: KnownMap, parameter: Parameter, remarks: Remarks) -> tuple[Array, KnownMap]:
    """Return the values, and the map with the unit that they turned out to have."""

    values = values * values.dtype.type(known.display_scale) if known.display_scale != 1 else values

    def is_present(some: Array) -> Array:
        return np.isfinite(some) & ((some != 0) | (parameter.valid[0] <= 0))

    some = values[:: 1 + len(values) // 200_000]
    present = some[is_present(some)] if is_present(some).any() else values[is_present(values)]
    if not len(present):
        raise InputError(f"{known.path} has no usable value inside the mask. Check that it covers the images")
    median = float(np.median(present))
    is_b1 = parameter.name == "b1"
    if is_b1:
        known = _resolved_b1(known, parameter, median, remarks)
    unit = known.unit or parameter.unit
    factor = _factor(known, parameter)
    low, high = PLAUSIBLE_B1 if is_b1 else parameter.valid
    if not low <= median * factor <= high:
        raise InputError(
            f"{known.path} has a median of {median:.4g} inside the mask, which is no plausible {parameter.name} in "
            f"'{unit}'. {_b1_remedy(median) if is_b1 else _remedy(parameter)}"
        )
    nominal = f", of {known.nominal:g}" if known.nominal else ""
    remarks.note(
        f"{parameter.name} is read from {known.path.name} in the unit '{unit}'{nominal} (median {median:.4g})."
    )
    return values * values.dtype.type(factor), known
