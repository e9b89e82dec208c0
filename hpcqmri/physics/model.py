"""A model is a list of scans times a tissue, or a user's own signal function."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from hpcqmri.arrays import Array, digest
from hpcqmri.compiled.lanes import Formula, padded
from hpcqmri.errors import InputError
from hpcqmri.physics.parameters import Parameter
from hpcqmri.physics.sequences.base import Scan, settings_of
from hpcqmri.physics.tissues import Tissue


class Model(ABC):
    parameters: dict[str, Parameter]  # all but m0, which scales the signal
    volumes: int
    scans: tuple[Scan, ...] = ()
    name: str

    @abstractmethod
    def evaluate(self, table: Array, out: Array) -> None:
        """Fill `out` (volumes, n) from `table` (parameters, n). Both are contiguous, and n is padded."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Everything that the signal depends on, as JSON."""

    def table(self, values: Mapping[str, Any], count: int) -> Array:
        table = np.empty((len(self.parameters), padded(count)))
        for row, name in zip(table, self.parameters, strict=True):
            row[:count] = values[name]
        table[:, count:] = table[:, count - 1 : count] if count else 0
        return table

    def signal(self, values: Mapping[str, Any]) -> Array:
        """Magnitudes, (volumes, n), at m0 = 1. Each value is a number or an array of length n."""
        count = max(np.size(values[name]) for name in self.parameters)
        table = self.table(values, count)
        out = np.empty((self.volumes, table.shape[1]))
        self.evaluate(table, out)
        return out[:, :count]

    def images(self, values: Mapping[str, Any]) -> Array:
        """Magnitudes, (..., volumes), for values that broadcast. `m0` is 1 unless given."""
        shape = np.broadcast_shapes(*map(np.shape, values.values()))
        flat = {name: np.broadcast_to(np.asarray(value, float), shape).ravel() for name, value in values.items()}
        return (self.signal(flat) * flat.get("m0", 1.0)).T.reshape(*shape, self.volumes)

    @property
    def first_volumes(self) -> list[int]:
        """Where each scan's volumes begin."""
        ends = itertools.accumulate((scan.volumes for scan in self.scans), initial=0)
        return list(ends)[:-1] or list(range(self.volumes))


class ScanModel(Model):
    def __init__(self, scans: Sequence[Scan], tissue: Tissue) -> None:
        self.scans, self.tissue, self.name = tuple(scans), tissue, tissue.name
        self.volumes = sum(scan.volumes for scan in scans)
        self.parameters = tissue.parameters | {own.name: own for scan in scans for own in scan.parameters}
        self._formula = Formula(tissue.formula)
        rows: dict[type[Scan], dict[int, Scan]] = {}
        for scan, row in zip(scans, self.first_volumes, strict=True):
            rows.setdefault(type(scan), {})[row] = scan
        self._settings = {kind: settings_of(list(group.values()), list(group)) for kind, group in rows.items()}

    def evaluate(self, table: Array, out: Array) -> None:
        for kind, settings in self._settings.items():
            kind.simulate(self._formula, table, settings, out)

    def describe(self) -> dict[str, Any]:
        return {"tissue": self.name, "scans": [scan.as_table() for scan in self.scans]}


class FunctionModel(Model):
    """A user's function of one array for each parameter, which returns (n, volumes)."""

    name = "custom"

    def __init__(self, function: Callable[..., Any], parameters: list[Parameter], source_digest: str) -> None:
        self.function = function
        self.parameters = {parameter.name: parameter for parameter in parameters}
        probe = np.array([parameter.span.from_unit(np.array([0.3, 0.5, 0.8])) for parameter in parameters])
        try:
            sample = np.asarray(function(*probe))
        except Exception as error:
            raise InputError(f"the signal function failed on arrays of length 3: {error!r}") from error
        if sample.ndim != 2 or len(sample) != 3:
            raise InputError(f"the signal function must return an array (n, volumes); for n = 3 it gave {sample.shape}")
        self.volumes = sample.shape[1]
        # A function passed from Python has no file to name it by, so its values do.
        self.source_digest = source_digest or digest([f"{value:.9g}" for value in sample.ravel()])

    def evaluate(self, table: Array, out: Array) -> None:
        signal = np.asarray(self.function(*table)).T
        out[:] = np.abs(signal) if np.iscomplexobj(signal) else signal

    def describe(self) -> dict[str, Any]:
        return {"tissue": self.name, "function": self.source_digest}
