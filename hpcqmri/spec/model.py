"""The `[model]` table: the tissue and the priors."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from hpcqmri.core.errors import InputError, suggest
from hpcqmri.core.schema import AnyCase, AnyCaseKeys, Table, number, seconds
from hpcqmri.physics.custom import CUSTOM
from hpcqmri.physics.model import Model
from hpcqmri.physics.parameters import Parameter
from hpcqmri.physics.priors import NORMAL_REACH, Prior
from hpcqmri.physics.tissues import DIFFUSIVITY, TISSUES, Tissue
from hpcqmri.spec.function_settings import StatedSetting
from hpcqmri.spec.validation import validate


def _plausible_diffusivity(value: float) -> float:
    if value != 0 and not 1e-6 <= value <= 0.01:
        raise ValueError("must be in mm²/s, where the brain has about 0.8e-3 and free water 3e-3")
    return value


class ModelTable(Table):
    tissue: Annotated[str, AnyCase]
    priors: Annotated[dict[str, Any], AnyCaseKeys] = Field(default_factory=dict)
    function: Any = None  # for tissue "custom": "file.py:name", "package.module:name", or the function itself
    settings: Annotated[dict[str, StatedSetting], AnyCaseKeys] = Field(default_factory=dict)
    units: Annotated[dict[str, str], AnyCaseKeys] = Field(default_factory=dict)
    diffusivity: Annotated[float, BeforeValidator(number), AfterValidator(_plausible_diffusivity)] = DIFFUSIVITY

    @property
    def is_custom(self) -> bool:
        return self.tissue == CUSTOM

    @property
    def sidecar_keys(self) -> dict[str, str]:
        """The settings that each subject's sidecars give, and their keys there."""
        return {name: stated for name, stated in self.settings.items() if isinstance(stated, str)}


class PriorTable(Table):
    uniform: tuple[Any, Any] | None = None
    loguniform: tuple[Any, Any] | None = None
    normal: tuple[Any, Any] | None = None
    range: tuple[Any, Any] | None = None
    points: Annotated[int, Field(ge=1)] | None = None


def parameter_named(model: Model, name: str, where: str) -> Parameter:
    declared = model.every_parameter
    if name not in declared:
        raise InputError(
            f"{where}: tissue '{model.name}' with these scans has no parameter '{name}'. {suggest(name, declared)}"
        )
    return declared[name]


def parse_value(parameter: Parameter, value: Any, where: str, finite: bool = False) -> float:
    try:
        parsed = (seconds if parameter.unit == "s" else number)(value)
    except ValueError as error:
        raise InputError(f"{where} = {repr(value)[:80]} {error}") from None
    low, high = parameter.valid
    no_exchange = parsed == math.inf and parameter.may_be_infinite and not finite
    if (low <= parsed <= high and math.isfinite(parsed)) or no_exchange:
        return parsed
    hints = {
        "s": f' It looks like milliseconds: write {parsed / 1000:g} or "{parsed:g} ms".',
        "fraction": f" It looks like percent: write {parsed / 100:g}.",
    }
    hint = hints.get(parameter.unit.replace("ratio", "fraction"), "") if parsed > high else ""
    raise InputError(f"{where} = {value!r} is outside {low:g} to {high:g} ({parameter.unit}).{hint}")


def parse_prior(parameter: Parameter, value: Any, where: str) -> Prior | float:
    if isinstance(value, list | tuple):
        raise InputError(
            f"{where} = {value!r} needs a kind: write {{ uniform = {list(value)} }}, or loguniform or normal"
        )
    if not isinstance(value, Mapping):
        return parse_value(parameter, value, where)
    table = validate(PriorTable, dict(value), where)
    kinds = [(kind, pair) for kind in ("uniform", "loguniform", "normal") if (pair := getattr(table, kind))]
    if len(kinds) != 1 or (table.range and not table.normal):
        raise InputError(f"{where}: give exactly one of uniform, loguniform and normal; `range` goes with normal")
    kind, pair = kinds[0]
    low = mean = parse_value(parameter, pair[0], f"{where}.{kind}", finite=True)
    if kind != "normal":
        high = parse_value(parameter, pair[1], f"{where}.{kind}", finite=True)
    else:
        sd = parse_spread(parameter, pair[1], f"{where}.normal")
        floor = mean / 100 if parameter.unit == "s" else parameter.valid[0]
        low = max(mean - NORMAL_REACH * sd, floor)
        high = min(mean + NORMAL_REACH * sd, parameter.valid[1])
        if table.range:
            low, high = (parse_value(parameter, entry, f"{where}.range", finite=True) for entry in table.range)
        if sd <= 0 or low > mean + 4 * sd or high < mean - 4 * sd:
            raise InputError(
                f"{where}.normal = {list(pair)} needs a positive standard deviation, and a range near its mean"
            )
    if not low < high or not math.isfinite(high - low) or (kind == "loguniform" and low <= 0):
        raise InputError(f"{where}.{kind} = {list(pair)} must rise from low to high, and loguniform must start above 0")
    return Prior(kind, low, high, table.points, *((mean, sd) if kind == "normal" else ()))  # type: ignore[arg-type]


def parse_priors(model: Model, priors: Mapping[str, Any], where: str = "model.priors") -> dict[str, Prior | float]:
    return {
        name: parse_prior(parameter_named(model, name, where), value, f"{where}.{name}")
        for name, value in priors.items()
    }


def parse_spread(parameter: Parameter, value: Any, where: str) -> float:
    """Parse a spread.

    A standard deviation has its parameter's unit and upper limit, but may be as small as it likes.
    """
    return parse_value(replace(parameter, valid=(0.0, parameter.valid[1])), value, where, finite=True)


def tissue_named(table: ModelTable) -> Tissue:
    if table.tissue not in TISSUES:
        raise InputError(f"model.tissue = {table.tissue!r} is unknown. {suggest(table.tissue, [*TISSUES, CUSTOM])}")
    if table.function is not None or table.units or table.settings:
        raise InputError(
            "model.settings, model.function and model.units go with tissue = 'custom'; remove them, or change the"
            " tissue"
        )
    tissue = TISSUES[table.tissue]
    return tissue if table.diffusivity == DIFFUSIVITY else replace(tissue, diffusivity=table.diffusivity)
