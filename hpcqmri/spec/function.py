"""`model.function`: a user's signal function, from a file, a module or Python."""

import hashlib
import importlib
import inspect
import sys
import types
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from hpcqmri.core.errors import InputError, suggest
from hpcqmri.io.paths import resolve
from hpcqmri.io.presence import require_content
from hpcqmri.io.text import unreadable
from hpcqmri.physics.custom import FunctionModel, VolumeSettings, WithSettings, probe
from hpcqmri.physics.parameters import B0, B1, Parameter
from hpcqmri.physics.priors import Prior, uniform
from hpcqmri.spec.imported_modules import modules_imported_by, modules_used_by, require_as_imported
from hpcqmri.spec.model import ModelTable, parse_prior

_RESERVED = ("m0", "rmse", "status", "at_low", "at_high", "surprise")
_USUAL_UNITS = {"t1": "s", "t2": "s", "mwf": "fraction", "b1": "ratio", "b0": "Hz"}
_FIELD_PARAMETERS = {"b1": B1, "b0": B0}  # which need no prior

UserFunction = Callable[..., Any]  # it takes each parameter and setting, and gives a signal for each volume
_SettingColumns = tuple[tuple[str, tuple[float, ...]], ...]  # an argument's name, with its value for each volume


class Place(NamedTuple):
    """Where a function is defined."""

    home: Path | str  # a file, or the name of a module
    name: str


@dataclass(frozen=True)
class FileFunction:
    """A function that each process loads from its file or module, so that it can be sent to workers by name."""

    place: Place
    source: str  # a digest of the file
    values: str  # a digest of the function's values
    parameters: tuple[Parameter, ...]
    settings: _SettingColumns

    def __call__(self, *arguments: Any) -> Any:
        if self not in _checked:
            _checked[self] = self._as_it_was()
        return _checked[self](*arguments)

    def _as_it_was(self) -> UserFunction:
        if (self.place, self.source) in _loaded:  # for other settings, so it needn't be compiled again
            function = _bound(_loaded[self.place, self.source], self.parameters, self.settings)
            if probe(function, self.parameters) == self.values:
                return function
        unbound, source = _load(self.place)
        function = _bound(unbound, self.parameters, self.settings)
        if source != self.source or probe(function, self.parameters) != self.values:
            raise InputError(f"{self.place.home}, or something that it reads, has changed since the run began")
        return function


_loaded: dict[tuple[Place, str], UserFunction] = {}  # the latest, by the digest of its file
_checked: dict[FileFunction, UserFunction] = {}


def _bound(function: UserFunction, parameters: tuple[Parameter, ...], settings: _SettingColumns) -> UserFunction:
    if not settings:
        return function
    return WithSettings(function, tuple(parameter.name for parameter in parameters), settings)


def _read(path: Path) -> bytes:
    try:
        source = path.read_bytes()
    except OSError as error:
        raise unreadable(path, error) from None
    require_content(path, source)
    return source


def _load_file(path: Path, name: str) -> tuple[UserFunction, str]:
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


def _import(module_name: str, name: str) -> tuple[UserFunction, str]:
    try:
        module = importlib.import_module(module_name)
        function = getattr(module, name)
    except Exception as error:
        raise InputError(
            f"model.function: can't import {name} from the module {module_name}: {error!r}. It must be installed"
            ' wherever the job runs; for a file, write "file.py:name"'
        ) from None
    path = Path(getattr(module, "__file__", None) or "")
    source = module_name.encode()
    if path.is_file():
        source = path.read_bytes()
    return function, hashlib.sha256(source).hexdigest()[:16]


def _load(place: Place) -> tuple[UserFunction, str]:
    """Return the function, and a digest of its file."""
    if isinstance(place.home, Path):
        function, source = _load_file(place.home, place.name)
    else:
        function, source = _import(place.home, place.name)
    if not callable(function):
        raise InputError(f"model.function: {place.name} in {place.home} is no function")
    _loaded[place, source] = function
    return function, source


def locate(text: str, base: Path) -> Place:
    """Return the place that "file.py:name" or "package.module:name" stands for."""
    home, _, name = text.rpartition(":")
    path = resolve(base, home)
    is_dotted_name = all(map(str.isidentifier, home.split(".")))
    if is_dotted_name and not home.lower().endswith(".py") and not path.is_file():
        return Place(home, name)
    return Place(path, name)


@dataclass(frozen=True)
class SignalFunction:
    """A job's function, which is a model once its settings have values."""

    origin: Place | UserFunction
    source: str | None  # a digest of its file
    parameters: tuple[Parameter, ...]
    setting_arguments: dict[str, str]  # by the job's names, which are in lower case

    def takes(self, name: str) -> bool:
        """Return whether it has this parameter."""
        return any(parameter.name == name for parameter in self.parameters)

    def model(self, settings: VolumeSettings) -> FunctionModel:
        """Return the model for volumes with these settings."""
        columns = tuple((argument, tuple(settings[name])) for name, argument in self.setting_arguments.items())
        parameters = self.parameters
        if not isinstance(self.origin, Place):
            function = _bound(self.origin, parameters, columns)
            name = getattr(self.origin, "__name__", "")
            return FunctionModel(function, parameters, name, None, probe(function, parameters), settings)
        source = self.source or ""
        if (self.origin, source) not in _loaded:  # the job came from another process
            _, current_source = _load(self.origin)
            if current_source != source:
                raise InputError(f"{self.origin.home} has changed since the run began")
        function = _bound(_loaded[self.origin, source], parameters, columns)
        portable = FileFunction(self.origin, source, probe(function, parameters), parameters, columns)
        require_as_imported(_modules_of(self.origin))  # to remember those that its first call imported
        _checked.setdefault(portable, function)
        return FunctionModel(portable, parameters, self.origin.name, source, portable.values, settings)


def _modules_of(place: Place) -> list[str]:
    if isinstance(place.home, Path):
        return list(modules_imported_by(_read(place.home)))
    return [place.home]


def signal_function(table: ModelTable, base: Path, known: Collection[str]) -> SignalFunction:
    """Load a job's function, and sort its arguments into parameters and settings. `known` names [input.known]."""
    if callable(table.function):
        require_as_imported(modules_used_by(table.function))
        return _with_arguments(table.function, table, known)
    if not isinstance(table.function, str) or ":" not in table.function:
        raise InputError('tissue "custom" needs model.function = "file.py:name", or "package.module:name"')
    place = locate(table.function, base)
    imported = _modules_of(place)
    require_as_imported(imported)  # first, as the file may not even load with their old versions
    function, source = _load(place)
    require_as_imported(imported)  # to remember those that it has only now imported
    return replace(_with_arguments(function, table, known), origin=place, source=source)


def _with_arguments(function: UserFunction, table: ModelTable, known: Collection[str]) -> SignalFunction:
    arguments = list(inspect.signature(getattr(function, "py_func", function)).parameters)
    settings = {}
    for name in table.settings:
        settings[name] = _argument_for(name, arguments)
        if name in table.priors or name in known:
            raise InputError(
                f"'{name}' is in model.settings, and in model.priors or input.known too. A setting has a value for each"
                " volume, and a parameter one for each voxel; keep one"
            )
    parameters = tuple(_parameter(name, table) for name in arguments if name not in settings.values())
    if not parameters:
        raise InputError("the signal function takes no parameter to estimate; give it one, with a prior")
    by_file: dict[str, str] = {}
    for parameter in parameters:
        first_name = by_file.setdefault(parameter.file_label, parameter.name)
        if first_name != parameter.name:
            raise InputError(f"'{first_name}' and '{parameter.name}' would be written to the same file; rename one")
    return SignalFunction(function, None, parameters, settings)


def _argument_for(setting: str, arguments: list[str]) -> str:
    """Return the argument with a setting's name: in lower case if there is one, or else in any case."""
    for argument in (setting, *arguments):
        if argument in arguments and argument.lower() == setting:
            return argument
    raise InputError(
        f"model.settings.{setting}: the signal function takes no such argument. {suggest(setting, arguments)}"
    )


def _parameter(name: str, table: ModelTable) -> Parameter:
    if name in _RESERVED or name != name.lower() or name.startswith(("sd_", "spectrum")):
        raise InputError(
            f"the signal function can't take '{name}': use lower case, and leave out m0, which scales its result"
        )
    if name not in table.priors and name in _FIELD_PARAMETERS:
        return _FIELD_PARAMETERS[name]
    if name not in table.priors:
        raise InputError(
            f"model.priors has nothing for '{name}', an argument of the signal function. A known map needs its range"
            " there too, and what varies by volume belongs in [model.settings]"
        )
    unit = table.units.get(name, _USUAL_UNITS.get(name, "arbitrary"))
    default = parse_prior(Parameter(name, unit, name, may_be_infinite=True), table.priors[name], f"model.priors.{name}")
    if isinstance(default, Prior):
        return Parameter(name, unit, name, default, typical=default)
    reach = abs(default) / 2 + 1e-9
    return Parameter(name, unit, name, default, typical=uniform(default - reach, default + reach), may_be_infinite=True)
