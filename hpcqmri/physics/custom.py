"""A user's own signal function as a model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcqmri.core.arrays import Array, digest
from hpcqmri.core.errors import InputError
from hpcqmri.physics.model import Model
from hpcqmri.physics.parameters import Parameter

CUSTOM = "custom"  # as the `tissue` of a job file
CUSTOM_TITLE = "a user-defined signal model"
_PROBES = 64

SignalFunction = Callable[..., Any]  # from an array (n,) for each parameter, to signals (n, volumes)
VolumeSettings = dict[str, list[float]]  # each setting's value for each volume


@dataclass(frozen=True)
class WithSettings:
    """A function of parameters and settings, as one of its parameters alone."""

    function: Callable[..., object]
    parameters: tuple[str, ...]
    settings: tuple[tuple[str, tuple[float, ...]], ...]  # by the function's own names

    def __call__(self, *values: Array) -> object:
        settings = {name: np.array(column) for name, column in self.settings}  # afresh, as the function may alter them
        return self.function(**dict(zip(self.parameters, values, strict=True)), **settings)


def _signals(function: SignalFunction, parameters: Sequence[Parameter], positions: Array) -> Array:
    """Call the function for signals (n, volumes), at (parameters, n) positions in the parameters' ranges."""
    count = positions.shape[1]
    arguments = [parameter.span.from_unit(row) for parameter, row in zip(parameters, positions, strict=True)]
    try:
        with np.errstate(all="ignore"):
            signals = np.asarray(function(*arguments))
    except Exception as error:
        raise InputError(f"the signal function failed on arrays of length {count}: {error!r}") from error
    if signals.ndim != 2 or len(signals) != count:
        raise InputError(
            f"the signal function must return an array (n, volumes); for n = {count} it gave {signals.shape}"
        )
    return signals


def probe(function: SignalFunction, parameters: Sequence[Parameter]) -> str:
    """Return a digest of its values, which notices a change in a module that it imports or in a file that it reads."""
    positions = np.random.default_rng(0).random((len(parameters), _PROBES))
    return digest([f"{value:.7g}" for value in _signals(function, parameters, positions).ravel()])


class FunctionModel(Model):
    """A model whose signal comes from a user's function of one array (n,) for each parameter.

    The function returns (n, volumes) at m0 = 1. Of a complex signal, the magnitude is taken.
    """

    name = CUSTOM

    def __init__(
        self,
        function: SignalFunction,
        parameters: Sequence[Parameter],
        title: str,
        source: str | None,
        values: str,
        settings: VolumeSettings,
    ) -> None:
        """Wrap a function that holds its `settings`. `source` is a digest of its file; `values` is its `probe`."""
        self.function = function
        self.settings = settings
        self._is_from_file = source is not None
        self.parameters = {parameter.name: parameter for parameter in parameters}
        sample = _signals(function, parameters, np.tile([0.3, 0.5, 0.8], (len(parameters), 1)))
        self.volumes = sample.shape[1]
        count = max(map(len, settings.values()), default=1)
        if count not in (1, self.volumes):
            raise InputError(
                f"model.settings describe {count} volumes, but the signal function gives {self.volumes}. It must return"
                " an array (n, volumes), with a column for each value of its settings"
            )
        self._identity = {
            # Format 1 has this key alone, and there a function without a file is named by these three signals.
            "function": source or digest([f"{value:.9g}" for value in sample.ravel()]),
            "function_name": title,
            "function_values": values,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Refuse a function that is no longer the same in another process, which imports its modules afresh."""
        vars(self).update(state)
        if self._is_from_file:  # it checks itself, when it is first called
            return
        if probe(self.function, list(self.parameters.values())) != self._identity["function_values"]:
            raise InputError("the signal function gives other values here. Reload the modules that it uses")

    @property
    def identity(self) -> dict[str, str]:
        return self._identity

    def evaluate(self, table: Array, out: Array) -> None:
        signal = np.asarray(self.function(*table)).T
        if np.iscomplexobj(signal):
            signal = np.abs(signal)
        out[:] = signal

    def describe(self) -> dict[str, Any]:
        described: dict[str, object] = {"tissue": self.name}
        if self.settings:  # models that were stored before there were any lack the key
            described["settings"] = self.settings
        return described | self.identity
