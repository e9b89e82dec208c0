"""A model gives a signal from parameters. The usual one is a list of scans times a tissue."""

import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from hpcqmri.compiled.lanes import staggered
from hpcqmri.core.arrays import Array
from hpcqmri.core.errors import InputError
from hpcqmri.physics.parameters import M0, T2_STAR, WIDEST_T2_STAR, DerivedMap, Parameter
from hpcqmri.physics.sequences.base import Family, Scan, settings_of
from hpcqmri.physics.sequences.spoiling import increments
from hpcqmri.physics.tissues import Tissue

SAME_ECHO_TIME = 5e-4  # s; over this, tissue with a T2* of 50 ms decays by 1%

Value: TypeAlias = Any  # of a parameter, in its own unit: a number, or an array with one for each tissue
Values = Mapping[str, Value]  # by the parameters' names


class Model(ABC):
    """A signal with one value for each volume, as a function of named parameters.

    The signal is proportional to `scale`, which is usually m0. So `signal` leaves it out, and estimators solve for it.
    """

    parameters: dict[str, Parameter]  # all but the scale
    scale: Parameter | None = M0  # the factor of the whole signal; None if the signal is a ratio
    derived: tuple[DerivedMap, ...] = ()
    volumes: int
    scans: tuple[Scan, ...] = ()
    settings: Mapping[str, list[float]] = {}  # in place of scans: what a user's function is told of each volume
    tissue: Tissue | None = None
    signed: bool = False  # an inverted signal is negative, as in a phase-sensitive image
    name: str

    @property
    def identity(self) -> dict[str, str]:
        """What the signal depends on that no job file says."""
        return {}

    @abstractmethod
    def evaluate(self, table: Array, out: Array) -> None:
        """Fill `out` (volumes, n) from `table` (parameters, n). Both are contiguous, and n is padded."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Return everything that the signal depends on, as JSON."""

    @property
    def every_parameter(self) -> dict[str, Parameter]:
        """Its parameters, with the scale first."""
        if self.scale is None:
            return dict(self.parameters)
        return {self.scale.name: self.scale} | self.parameters

    def is_scale(self, name: str) -> bool:
        """Return whether this parameter is the factor of the whole signal, as m0 is."""
        return self.scale is not None and self.scale.name == name

    def scale_in(self, values: Values) -> Value:
        """Return the scale's value among these, or 1."""
        if self.scale is None:
            return 1.0
        return values.get(self.scale.name, 1.0)

    @property
    def seconds(self) -> float:
        """The rough cost of simulating one tissue; it only sizes the tasks."""
        pools = self.tissue.pools if self.tissue else 3
        steps = sum(scan.steps for scan in self.scans) or self.volumes
        return 3e-9 * pools**2 * steps

    def table(self, values: Values, count: int) -> Array:
        """Return `count` tissues as `evaluate` takes them: (parameters, n), padded with copies of the last tissue."""
        table = np.empty((len(self.parameters), staggered(count)))
        for row, name in zip(table, self.parameters, strict=True):
            row[:count] = values[name]
        if count:
            table[:, count:] = table[:, count - 1 : count]
        return table

    def signal(self, values: Values) -> Array:
        """Return the magnitudes, (volumes, n), at m0 = 1. Each value is a number or an array of length n."""
        count = max(np.size(values[name]) for name in self.parameters)
        table = self.table(values, count)
        out = np.empty((self.volumes, table.shape[1]))
        self.evaluate(table, out)
        return out[:, :count]

    def images(self, values: Values) -> Array:
        """Return the magnitudes, (..., volumes), for values that broadcast. `m0` is 1 unless given."""
        shape = np.broadcast_shapes(*map(np.shape, values.values()))
        flat = {name: np.broadcast_to(np.asarray(value, float), shape).ravel() for name, value in values.items()}
        return (self.signal(flat) * self.scale_in(flat)).T.reshape(*shape, self.volumes)

    @property
    def first_volumes(self) -> list[int]:
        """Where each scan's volumes begin. Without scans, each volume counts as one."""
        if not self.scans:
            return list(range(self.volumes))
        ends = itertools.accumulate((scan.volumes for scan in self.scans), initial=0)
        return list(ends)[:-1]

    @functools.cached_property
    def leading_volumes(self) -> list[int]:
        """Each scan's first volume, unless another scan differs from it only by an earlier echo."""
        earliest: dict[Hashable, float] = {}
        for scan in self.scans:
            key = _all_but_echo_time(scan)
            earliest[key] = min(earliest.get(key, math.inf), scan.echo_times()[0])
        return [
            volume
            for volume, scan in zip(self.first_volumes, self.scans, strict=False)
            if scan.echo_times()[0] == earliest[_all_but_echo_time(scan)]
        ]

    @property
    def acquisitions(self) -> list[list[int]]:
        """The volumes that were made at one time, and so move together: a train, or a gradient echo's echoes."""
        if not self.scans:
            return [[volume] for volume in range(self.volumes)]
        groups: dict[Hashable, list[int]] = {}
        repeats: Counter[Hashable] = Counter()
        for scan, first in zip(self.scans, self.first_volumes, strict=True):
            key: Hashable = first
            if scan.family is Family.GRADIENT_ECHO:  # its echoes are separate scans, and a repeat starts a new group
                settings = (scan.sequence, *dict(scan).values())
                repeats[settings] += 1
                key = (_all_but_echo_time(scan), repeats[settings])
            groups.setdefault(key, []).extend(range(first, first + scan.volumes))
        return list(groups.values())

    @property
    def spectral(self) -> bool:
        """Whether the tissue is a spectrum of T2 values, and the signal that of one of its lines."""
        return self.tissue is not None and self.tissue.spectral

    @property
    def single_pool(self) -> bool:
        """Whether the tissue has one T1 and one T2."""
        return self.tissue is not None and self.tissue.pools == 1 and not self.tissue.spectral

    @property
    def may_null(self) -> bool:
        """Whether an inversion takes the signal of any scan through zero."""
        return any(scan.may_null for scan in self.scans)

    @property
    def may_be_signed(self) -> bool:
        """Whether its images may hold negative values, as those of a user's own function may."""
        return self.may_null or not self.scans

    @property
    def families(self) -> set[Family]:
        """The ways in which its scans form their echoes."""
        return {scan.family for scan in self.scans}

    @property
    def plain_spin_echoes(self) -> bool:
        """Whether the volumes are a T2 decay."""
        return self.families == {Family.SPIN_ECHO} and not self.may_null

    @property
    def decays_with_t2_star(self) -> bool:
        """Whether all of its scans are gradient echoes, so that the parameter `t2` is really T2*."""
        return self.families == {Family.GRADIENT_ECHO}

    @property
    def has_one_echo_time(self) -> bool:
        """Whether it has gradient echoes whose times differ only by chance, and by little beside T2*."""
        multi_echo = len(self.leading_volumes) < len(self.scans)
        return self.decays_with_t2_star and not multi_echo and np.ptp(self.echo_times()) <= SAME_ECHO_TIME

    def echo_times(self) -> Array:
        """Return the echo times (volumes,), in seconds; 0 where a volume has none."""
        times = []
        for scan in self.scans:
            times += scan.echo_times()
        return np.array(times)


def _all_but_echo_time(scan: Scan) -> Hashable:
    return scan.sequence, *(value for key, value in scan if key != "te")


def _require_saturation(scans: Sequence[Scan], tissue: Tissue) -> None:
    for number, scan in enumerate(scans, 1):
        if scan.why_no_semisolid:
            raise InputError(f"tissue '{tissue.name}': scan {number} ('{scan.sequence}') {scan.why_no_semisolid}")


def _require_no_single_pool_scan(scans: Sequence[Scan]) -> None:
    for scan in scans:
        if scan.needs_one_pool:
            raise InputError(f"{scan.title} scans like these are modelled for tissue 'single' only; change the tissue")


class ScanModel(Model):
    """The signal of one kind of tissue under a list of scans, whose volumes follow each other in that order."""

    tissue: Tissue

    def __init__(self, scans: Sequence[Scan], tissue: Tissue, signed: bool = False) -> None:
        if tissue.pools > 1 or tissue.spectral:
            _require_no_single_pool_scan(scans)
        if tissue.has_semisolid:
            _require_saturation(scans, tissue)
        self.signed = signed or any(scan.always_signed for scan in scans)
        self.scans = tuple(scans)
        self.tissue = tissue
        self.name = tissue.name
        self.scale = tissue.scale
        self.derived = tuple(tissue.derived)
        self.volumes = sum(scan.volumes for scan in scans)
        self.parameters = dict(tissue.parameters)
        for scan in scans:
            for parameter in scan.own_parameters:
                self.parameters[parameter.name] = parameter
        if self.decays_with_t2_star:
            self.derived = (T2_STAR, *self.derived)
            if "t2" in self.parameters:
                self.parameters["t2"] = replace(self.parameters["t2"], widest=WIDEST_T2_STAR)
        self._settings = self._settings_by_kernel(signed)

    def _settings_by_kernel(self, signed: bool) -> list[tuple[Scan, Array]]:
        """Group the scans that one call of a kernel simulates. Return each group's first scan, and all its settings."""
        groups: dict[Hashable, dict[int, Scan]] = {}
        for scan, row in zip(self.scans, self.first_volumes, strict=True):
            groups.setdefault((type(scan), scan.variant), {})[row] = scan
        calls = []
        for scans_by_row in groups.values():
            scans = list(scans_by_row.values())
            settings = settings_of(scans, list(scans_by_row), list(self.parameters), signed)
            calls.append((scans[0], settings))
        return calls

    def evaluate(self, table: Array, out: Array) -> None:
        for scan, settings in self._settings:
            scan.simulate(self.tissue, table, settings, out)

    def describe(self) -> dict[str, Any]:
        described: dict[str, object] = {"tissue": self.name, "scans": [scan.describe() for scan in self.scans]}
        if increments(self.scans):  # only real spoiling depends on diffusion
            described["diffusivity"] = self.tissue.diffusivity
        return described
