"""The `[model]` table: the tissue or a user's function, and the priors."""

import functools
import hashlib
import importlib.util
import inspect
import math
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from hpcqmri.errors import InputError, suggest
from hpcqmri.io.opening import resolve
from hpcqmri.io.text import unreadable
from hpcqmri.physics.model import FunctionModel, Model, ScanModel
from hpcqmri.physics.parameters import B0, B1, M0, Parameter
from hpcqmri.physics.priors import NORMAL_REACH, Prior
from hpcqmri.physics.sequences import Scan
from hpcqmri.physics.tissues import TISSUES
from hpcqmri.schema import AnyCase, AnyCaseKeys, Table, number, seconds
from hpcqmri.spec.validation import validate

_RESERVED = ("m0", "rmse", "status", "at_low", "at_high", "surprise")


class ModelTable(Table):
    tissue: Annotated[str, AnyCase]
    priors: Annotated[dict[str, Any], AnyCaseKeys] = Field(default_factory=dict)
    function: Any = None  # for tissue "custom": "file.py:name", or from Python the function itself
    units: Annotated[dict[str, str], AnyCaseKeys] = Field(default_factory=dict)


class PriorTable(Table):
    uniform: tuple[Any, Any] | None = None
    loguniform: tuple[Any, Any] | None = None
    normal: tuple[Any, Any] | None = None
    range: tuple[Any, Any] | None = None
    points: Annotated[int, Field(ge=1)] | None = None


def parameter_named(model: Model, name: str, where: str) -> Parameter:
    declared = {"m0": M0} | model.parameters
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
    no_exchange = parsed == math.inf and parameter.name.startswith("tau") and not finite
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
    low, high = mean, sd = [parse_value(parameter, entry, f"{where}.{kind}", finite=True) for entry in pair]
    if kind == "normal":
        floor = mean / 100 if parameter.unit == "s" else parameter.valid[0]
        low, high = max(mean - NORMAL_REACH * sd, floor), min(mean + NORMAL_REACH * sd, parameter.valid[1])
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


def build_model(table: ModelTable, scans: Sequence[Scan], base: Path) -> Model:
    if table.tissue == "custom":
        return _custom_model(table, base)
    if table.tissue not in TISSUES:
        raise InputError(f"model.tissue = {table.tissue!r} is unknown. {suggest(table.tissue, [*TISSUES, 'custom'])}")
    if table.function is not None or table.units:
        raise InputError("model.function and model.units go with tissue = 'custom'; remove them, or change the tissue")
    return ScanModel(scans, TISSUES[table.tissue])


@dataclass(frozen=True)
class FileFunction:
    """A function that each process loads from its file, so that it can be sent to workers by name."""

    path: Path
    name: str
    digest: str

    def __call__(self, *arguments: Any) -> Any:
        return _load(self)(*arguments)


@functools.cache
def _load(function: FileFunction) -> Callable[..., Any]:
    specification: Any = importlib.util.spec_from_file_location(f"hpcqmri_user_{function.digest}", function.path)
    try:
        module = sys.modules[specification.name] = importlib.util.module_from_spec(specification)
        specification.loader.exec_module(module)
        return getattr(module, function.name)
    except Exception as error:
        raise InputError(f"model.function: can't load {function.name} from {function.path}: {error!r}") from None


def _custom_model(table: ModelTable, base: Path) -> Model:
    function = table.function
    if isinstance(function, str) and ":" in function:
        file, name = function.rsplit(":", 1)
        path = resolve(base, file)
        try:
            source = path.read_bytes()
        except OSError as error:
            raise unreadable(path, error) from None
        function = FileFunction(path, name, hashlib.sha256(source).hexdigest()[:16])
        plain, digest = _load(function), function.digest
    elif callable(function):
        plain, digest = function, ""
    else:
        raise InputError('tissue "custom" needs model.function = "file.py:name"')
    plain = getattr(plain, "py_func", plain)
    parameters = [_custom_parameter(name, table) for name in inspect.signature(plain).parameters]
    return FunctionModel(function, parameters, digest)


def _custom_parameter(name: str, table: ModelTable) -> Parameter:
    if name in _RESERVED or name != name.lower() or name.startswith(("sd_", "spectrum")):
        raise InputError(
            f"the signal function can't take '{name}': use lower case, and leave out m0, which scales its result"
        )
    if name not in table.priors and name in ("b1", "b0"):
        return B1 if name == "b1" else B0
    if name not in table.priors:
        raise InputError(
            f"model.priors has nothing for '{name}', an argument of the signal function. A known map needs its range"
            " there too"
        )
    usual = "s" if name in ("t1", "t2") else {"mwf": "fraction", "b1": "ratio", "b0": "Hz"}.get(name, "arbitrary")
    unit = table.units.get(name, usual)
    default = parse_prior(Parameter(name, unit, name), table.priors[name], f"model.priors.{name}")
    typical = (
        default
        if isinstance(default, Prior)
        else Prior("uniform", default - abs(default) / 2 - 1e-9, default + abs(default) / 2 + 1e-9)
    )
    return Parameter(name, unit, name, default, typical=typical)
