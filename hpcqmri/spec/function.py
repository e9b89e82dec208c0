"""`model.function`: a user's signal function, from a file or from Python."""

import hashlib
import inspect
import sys
import types
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpcqmri.core.errors import InputError
from hpcqmri.io.paths import resolve
from hpcqmri.io.presence import require_content
from hpcqmri.io.text import unreadable
from hpcqmri.physics.custom import FunctionModel, probe
from hpcqmri.physics.parameters import B0, B1, Parameter
from hpcqmri.physics.priors import Prior, uniform
from hpcqmri.spec.imported_modules import modules_imported_by, modules_used_by, require_as_imported
from hpcqmri.spec.model import ModelTable, parse_prior

_RESERVED = ("m0", "rmse", "status", "at_low", "at_high", "surprise")
_USUAL_UNITS = {"t1": "s", "t2": "s", "mwf": "fraction", "b1": "ratio", "b0": "Hz"}


@dataclass(frozen=True)
class FileFunction:
    """A function that each process loads from its file, so that it can be sent to workers by name."""

    path: Path
    name: str
    source: str  # digests of the file, and of the function's values
    values: str
    parameters: tuple[Parameter, ...]

    def __call__(self, *arguments: Any) -> Any:
        if self not in _loaded:
            function, source = _load(self.path, self.name)
            if source != self.source or probe(function, self.parameters) != self.values:
                raise InputError(f"{self.path}, or something that it reads, has changed since the run began")
            _loaded[self] = function
        return _loaded[self](*arguments)


_loaded: dict[FileFunction, Callable[..., Any]] = {}


def _read(path: Path) -> bytes:
    try:
        source = path.read_bytes()
    except OSError as error:
        raise unreadable(path, error) from None
    require_content(path, source)
    return source


def _load(path: Path, name: str) -> tuple[Callable[..., Any], str]:
    """Load a function from the source: Python's own cache of bytecode misses an edit within the same second."""
    source = _read(path)
    digest = hashlib.sha256(source).hexdigest()[:16]
    module = types.ModuleType(f"hpcqmri_user_{digest}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    try:
        exec(compile(source, path, "exec"), module.__dict__)
        return getattr(module, name), digest
    except Exception as error:
        raise InputError(f"model.function: can't load {name} from {path}: {error!r}") from None


def locate(text: str, base: Path) -> tuple[Path, str]:
    file, _, name = text.rpartition(":")
    return resolve(base, file), name


def function_model(table: ModelTable, base: Path) -> FunctionModel:
    if callable(table.function):
        require_as_imported(modules_used_by(table.function))
        parameters = _parameters(table.function, table)
        name = getattr(table.function, "__name__", "")
        return FunctionModel(table.function, parameters, name, None, probe(table.function, parameters))
    if not isinstance(table.function, str) or ":" not in table.function:
        raise InputError('tissue "custom" needs model.function = "file.py:name"')
    path, name = locate(table.function, base)
    imported = list(modules_imported_by(_read(path)))
    require_as_imported(imported)  # first, as the file may not even load with their old versions
    function, source = _load(path, name)
    parameters = _parameters(function, table)
    portable = FileFunction(path, name, source, probe(function, parameters), parameters)
    require_as_imported(imported)  # to remember those that it has only now imported
    _loaded.setdefault(portable, function)
    return FunctionModel(portable, parameters, name, source, portable.values)


def _parameters(function: Any, table: ModelTable) -> tuple[Parameter, ...]:
    names = inspect.signature(getattr(function, "py_func", function)).parameters
    parameters = tuple(_parameter(name, table) for name in names)
    by_file: dict[str, str] = {}
    for parameter in parameters:
        if (other := by_file.setdefault(parameter.file_label, parameter.name)) != parameter.name:
            raise InputError(f"'{other}' and '{parameter.name}' would be written to the same file; rename one")
    return parameters


def _parameter(name: str, table: ModelTable) -> Parameter:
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
    unit = table.units.get(name, _USUAL_UNITS.get(name, "arbitrary"))
    default = parse_prior(Parameter(name, unit, name, may_be_infinite=True), table.priors[name], f"model.priors.{name}")
    if isinstance(default, Prior):
        return Parameter(name, unit, name, default, typical=default)
    reach = abs(default) / 2 + 1e-9
    return Parameter(name, unit, name, default, typical=uniform(default - reach, default + reach), may_be_infinite=True)
