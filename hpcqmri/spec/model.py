"""The `[model]` table: the tissue and the priors."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from hpcqmri.core.errors import InputError, suggest
from hpcqmri.core.schema import AnyCase, AnyCaseKeys, Table, number, seconds
from hpcqmri.physics.custom import CUSTOM
from hpcqmri.physics.model import Model
from hpcqmri.physics.parameters import Parameter
from hpcqmri.physics.priors import NORMAL_REACH, Prior
from hpcqmri.physics.tissues import DIFFUSIVITY, TISSUES, Tissue
from hpcqmri.spec.function_settings import StatedSetting
from hpcqmri.spec.validation import TomlTable, validate


def _plausible_diffusivity(value: float) -> float:
    if value != 0 and not 1e-6 <= value <= 0.01:
        raise ValueError("must be in mm²/s, where the brain has about 0.8e-3 and free water 3e-3")
    return value


class ModelTable(Table):
    """The `[model]` table: a tissue or the user's own function, and a prior or a fixed value for any parameter."""

    tissue: Annotated[str, AnyCase]
    priors: Annotated[TomlTable, AnyCaseKeys] = Field(default_factory=dict)
    function: Any = None  # for tissue "custom": "file.py:name", "package.module:name", or the function itself
    settings: Annotated[dict[str, StatedSetting], AnyCaseKeys] = Field(default_factory=dict)
    units: Annotated[dict[str, str], AnyCaseKeys] = Field(default_factory=dict)
    diffusivity: Annotated[float, BeforeValidator(number), AfterValidator(_plausible_diffusivity)] = DIFFUSIVITY

    @property
    def is_custom(self) -> bool:
        """Whether the signal comes from the user's own function."""
        return self.tissue == CUSTOM

    @property
    def sidecar_keys(self) -> dict[str, str]:
        """The settings that each subject's sidecars give, and their keys there."""
        return {name: stated for name, stated in self.settings.items() if isinstance(stated, str)}


_Pair = tuple[object, object]  # as typed, so each may be a time with its unit


class PriorTable(Table):
    """A prior as it is typed: [low, high] as `uniform` or `loguniform`, or [mean, sd] as `normal`."""

    uniform: _Pair | None = None
    loguniform: _Pair | None = None
    normal: _Pair | None = None
    range: _Pair | None = None  # that cuts a normal prior off
    points: Annotated[int, Field(ge=1)] | None = None  # of a grid


def parameter_named(model: Model, name: str, where: str) -> Parameter:
    """Return a model's parameter, or refuse a name that it lacks. `where` names the table in the message."""
    declared = model.every_parameter
    if name not in declared:
        raise InputError(
            f"{where}: tissue '{model.name}' with these scans has no parameter '{name}'. {suggest(name, declared)}"
        )
    return declared[name]


def _unit_hint(unit: str, too_large: float) -> str:
    if unit == "s":
        return f' It looks like milliseconds: write {too_large / 1000:g} or "{too_large:g} ms".'
    if unit in ("fraction", "ratio"):
        return f" It looks like percent: write {too_large / 100:g}."
    return ""


def parse_value(parameter: Parameter, value: object, where: str, finite: bool = False) -> float:
    """Return a typed value in the parameter's unit, within its valid range.

    A time may come with its unit, as "80 ms". Infinity passes where the parameter allows it, unless `finite` is set.
    """
    parse = seconds if parameter.unit == "s" else number
    try:
        parsed = parse(value)
    except ValueError as error:
        raise InputError(f"{where} = {repr(value)[:80]} {error}") from None
    low, high = parameter.valid
    if low <= parsed <= high and math.isfinite(parsed):
        return parsed
    if parsed == math.inf and parameter.may_be_infinite and not finite:
        return parsed
    message = f"{where} = {value!r} is outside {low:g} to {high:g} ({parameter.unit})."
    if high < parsed < math.inf:
        message += _unit_hint(parameter.unit, parsed)
    raise InputError(message)


def _parse_ends(parameter: Parameter, pair: _Pair, where: str) -> tuple[float, float]:
    low = parse_value(parameter, pair[0], where, finite=True)
    high = parse_value(parameter, pair[1], where, finite=True)
    return low, high


def _require_rising(kind: str, pair: _Pair, low: float, high: float, where: str) -> None:
    if not low < high or not math.isfinite(high - low) or (kind == "loguniform" and low <= 0):
        raise InputError(f"{where}.{kind} = {list(pair)} must rise from low to high, and loguniform must start above 0")


def _flat_prior(
    parameter: Parameter, kind: Literal["uniform", "loguniform"], pair: _Pair, points: int | None, where: str
) -> Prior:
    low, high = _parse_ends(parameter, pair, f"{where}.{kind}")
    _require_rising(kind, pair, low, high, where)
    return Prior(kind, low, high, points)


def _normal_prior(parameter: Parameter, pair: _Pair, table: PriorTable, where: str) -> Prior:
    """Return a normal prior that is cut off at its `range`, or else `NORMAL_REACH` standard deviations out."""
    mean = parse_value(parameter, pair[0], f"{where}.normal", finite=True)
    sd = parse_spread(parameter, pair[1], f"{where}.normal")
    if table.range:
        low, high = _parse_ends(parameter, table.range, f"{where}.range")
    else:
        floor, ceiling = parameter.valid
        if parameter.unit == "s":
            floor = mean / 100
        low = max(mean - NORMAL_REACH * sd, floor)
        high = min(mean + NORMAL_REACH * sd, ceiling)
    if sd <= 0 or low > mean + 4 * sd or high < mean - 4 * sd:
        raise InputError(
            f"{where}.normal = {list(pair)} needs a positive standard deviation, and a range near its mean"
        )
    _require_rising("normal", pair, low, high, where)
    return Prior("normal", low, high, table.points, mean, sd)


def parse_prior(parameter: Parameter, value: object, where: str) -> Prior | float:
    """Return the prior that a table such as `{ uniform = [0.5, 2] }` gives, or the fixed value that a number gives."""
    if isinstance(value, list | tuple):
        raise InputError(
            f"{where} = {value!r} needs a kind: write {{ uniform = {list(value)} }}, or loguniform or normal"
        )
    if not isinstance(value, Mapping):
        return parse_value(parameter, value, where)
    table = validate(PriorTable, dict(value), where)
    pairs = [pair for pair in (table.uniform, table.loguniform, table.normal) if pair]
    if len(pairs) != 1 or (table.range and not table.normal):
        raise InputError(f"{where}: give exactly one of uniform, loguniform and normal; `range` goes with normal")
    if table.uniform:
        return _flat_prior(parameter, "uniform", pairs[0], table.points, where)
    if table.loguniform:
        return _flat_prior(parameter, "loguniform", pairs[0], table.points, where)
    return _normal_prior(parameter, pairs[0], table, where)


def parse_priors(model: Model, priors: Mapping[str, object], where: str = "model.priors") -> dict[str, Prior | float]:
    """Return the prior or the fixed value of each parameter that a table names, in the table's order."""
    parsed = {}
    for name, stated in priors.items():
        parameter = parameter_named(model, name, where)
        parsed[name] = parse_prior(parameter, stated, f"{where}.{name}")
    return parsed


def parse_spread(parameter: Parameter, value: object, where: str) -> float:
    """Parse a standard deviation. It has its parameter's unit and upper limit, but may be as small as it likes."""
    return parse_value(replace(parameter, valid=(0.0, parameter.valid[1])), value, where, finite=True)


def tissue_named(table: ModelTable) -> Tissue:
    """Return the built-in tissue that `[model]` names, with the table's diffusivity."""
    if table.tissue not in TISSUES:
        raise InputError(f"model.tissue = {table.tissue!r} is unknown. {suggest(table.tissue, [*TISSUES, CUSTOM])}")
    if table.function is not None or table.units or table.settings:
        raise InputError(
            "model.settings, model.function and model.units go with tissue = 'custom'; remove them, or change the"
            " tissue"
        )
    tissue = TISSUES[table.tissue]
    if table.diffusivity == DIFFUSIVITY:
        return tissue
    return replace(tissue, diffusivity=table.diffusivity)
