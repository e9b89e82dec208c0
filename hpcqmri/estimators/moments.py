"""The closed forms: quick, and biased by noise and by what they neglect."""

from dataclasses import replace

import numpy as np

from hpcqmri.compiled.elementary import cos_sin
from hpcqmri.compiled.jit import kernel
from hpcqmri.compiled.lanes import LANES, load, padded, store, traced
from hpcqmri.compiled.numbers import Real
from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.core.errors import InputError
from hpcqmri.core.steps import Prepared
from hpcqmri.estimators.base import Estimator, Plan
from hpcqmri.estimators.batch import Batch, best_m0, in_blocks, row_sums
from hpcqmri.estimators.results import mark_bounds
from hpcqmri.estimators.status import Status
from hpcqmri.estimators.traits import Traits
from hpcqmri.physics.model import Model, ScanModel
from hpcqmri.physics.parameters import M0, Quantity
from hpcqmri.physics.sequences.base import Scan
from hpcqmri.physics.sequences.dess import Dess
from hpcqmri.physics.sequences.spgr import Spgr
from hpcqmri.physics.sequences.spoiling import increments, with_spoiling
from hpcqmri.physics.spoiling_table import tabulated

_ROUNDING = 1e-12  # of the signal
_SPOILED_ROUNDS = 2
_UNSPOILED_ROUNDS = 30


def _by_volume(model: Model) -> list[tuple[int, Scan]]:
    return list(zip(model.first_volumes, model.scans, strict=False))


def flip_series(model: Model) -> dict[int, Spgr]:
    """Return the SPGR scans by volume, if they are two or more flips at one TR and TE."""
    series = {volume: scan for volume, scan in _by_volume(model) if isinstance(scan, Spgr) and not scan.mt}
    timings = {(scan.tr, scan.te) for scan in series.values()}
    flips = {scan.flip for scan in series.values()}
    if len(timings) == 1 and len(flips) > 1:
        return series
    return {}


def _used_flips(model: Model, used: Array | None) -> dict[int, Spgr]:
    """Return those of `flip_series` that the mask `used` (volumes,) holds. None stands for all."""
    return {volume: scan for volume, scan in flip_series(model).items() if used is None or used[volume]}


def _dess_scans(model: Model, used: Array) -> list[tuple[int, Dess]]:
    """Return the DESS scans of which both echoes are used, each with its first volume."""
    scans = []
    for first, scan in _by_volume(model):
        if isinstance(scan, Dess) and used[first : first + 2].all():
            scans.append((first, scan))
    return scans


def _slope(x: Array, y: Array, weights: Array) -> Array:
    """Return the slope (n,) of the weighted least-squares line through each row of (n, points)."""
    centred = x - (row_sums(weights * x) / row_sums(weights))[:, None]
    return row_sums(weights * centred * y) / row_sums(weights * centred**2)


def _time_constant(rate: Array) -> Array:
    return 1 / np.where(np.isfinite(rate) & (rate > 0), rate, np.nan)


@traced
def _add_point(sums: Array, signal: Real, b1: Real, flip: Real) -> Array:
    """Add one flip's point (x, y) to the sums of x, y, x² and xy."""
    cos, sin = cos_sin(b1 * flip)
    up = signal / sin
    across = up * cos
    return sums + np.array([across, up, across * across, across * up], object)


_no_points = traced(lambda like: np.full(4, like.like(0.0)))
_line_slope = traced(lambda sums, count: (sums[3] * count - sums[0] * sums[1]) / (sums[2] * count - sums[0] * sums[0]))


@kernel
def _despot1_slopes(table: Array, flips: Array, slopes: Array) -> None:
    """Fill `slopes` with those of DESPOT1's line. `table` has a row for each flip's signals, and last b1."""
    for at in range(0, len(slopes), LANES):
        b1 = load(table, (len(flips), at))
        sums = _no_points(b1)
        for row in range(len(flips)):
            sums = _add_point(sums, load(table, (row, at)), b1, flips[row])
        store(slopes, (at,), _line_slope(sums, len(flips)))


@np.errstate(all="ignore")
def despot1(model: Model, signals: Array, b1: Array | float, used: Array | None = None) -> Array:
    """Return T1 from the line through (S / tan a, S / sin a), whose slope is exp(-TR / T1); NaN where there is none."""
    series = _used_flips(model, used)
    count = len(signals)
    table = np.ones((len(series) + 1, padded(count)))
    for row, volume in enumerate(series):
        table[row, :count] = signals[:, volume]
    table[-1, :count] = b1
    slopes = np.empty(table.shape[1])
    _despot1_slopes(table, np.radians([scan.flip for scan in series.values()]), slopes)
    tr = next(iter(series.values())).tr
    return _time_constant(-np.log(slopes[:count]) / tr)


@np.errstate(all="ignore")
def dess_t2(model: Model, signals: Array, used: Array) -> Array:
    """Return T2 by Nataraj (2018), equation 3.13, averaged over the scans.

    It neglects T1, so it reads low at small flips.
    """
    scans = _dess_scans(model, used)
    rates = [np.log(signals[:, volume] / signals[:, volume + 1]) / (2 * (scan.tr - scan.te)) for volume, scan in scans]
    return _time_constant(row_sums(np.transpose(rates)) / len(rates))


@np.errstate(all="ignore")
def log_linear_t2(model: Model, signals: Array, used: Array) -> Array:
    """Return T2 from a line through the logarithms.

    Weighted by the squared signal, which undoes the logarithm's stretching of the noise.
    """
    positive = np.maximum(signals / signals.max(axis=1, keepdims=True), 1e-30)
    times = np.broadcast_to(model.echo_times(), signals.shape)
    return _time_constant(-_slope(times, np.log(positive), weights=positive**2 * used))


class Moments(Estimator[Plan]):
    """T1 by DESPOT1's line, and T2 from the ratio of DESS's echoes or from a line through log spin echoes."""

    traits = Traits(
        algorithm="the method of moments (closed forms)",
        approximate=True,
        takes_refocusing_from_b1=False,
    )

    @property
    def _names(self) -> list[str]:
        """The free parameters for which these scans have a closed form."""
        model = self.problem.model
        has_echo_train = model.plain_spin_echoes and len(set(model.echo_times())) > 1
        names = []
        if "t1" in self.problem.free and flip_series(model):
            names.append("t1")
        if "t2" in self.problem.free and (has_echo_train or self._has_dess):
            names.append("t2")
        return names

    @property
    def _has_dess(self) -> bool:
        return any(isinstance(scan, Dess) for scan in self.problem.model.scans)

    def check(self) -> None:
        if not self.problem.model.single_pool or not self._names or not set(self.problem.free) <= {"t1", "t2"}:
            raise InputError(
                "method 'moments' gives t1 and t2 of tissue 'single' from two or more SPGR flips at one TR, from DESS "
                "or from spin echoes, with b1 known. For anything else use method 'lsq'"
            )
        model = self.problem.model
        if model.plain_spin_echoes and len({scan.duration for scan in model.scans}) > 1:
            raise InputError(
                "method 'moments' takes spin echoes as one decay, but these differ in tr, and so in how far they have"
                " recovered. Use method 'lsq', which fits t1 too"
            )

    def protocol_warnings(self) -> list[str]:
        if not any(scan.stimulated_echoes for scan in self.problem.model.scans):
            return []
        return [
            "Method 'moments' neglects stimulated echoes, whatever b1 is, so T2 reads high. Method 'lsq' models them."
        ]

    @property
    def quantities(self) -> list[Quantity]:
        quantities: list[Quantity] = [self.problem.model.parameters[name] for name in self._names]
        if len(quantities) == len(self.problem.free):  # m0 needs the whole model
            quantities.append(M0)
        return quantities

    @property
    def seconds_per_voxel(self) -> float:
        return 1e-6

    def can_fit(self, used: Array) -> bool:
        model = self.problem.model
        flips = {scan.flip for scan in _used_flips(model, used).values()}
        has_two_echoes = model.plain_spin_echoes and len(set(model.echo_times()[used])) > 1
        possible = {"t1": len(flips) > 1, "t2": has_two_echoes or bool(_dess_scans(model, used))}
        return all(possible[name] for name in self._names)

    def _completed(self, maps: Arrays, count: int) -> Arrays:
        """Return every free parameter (count,): its map, or its prior's centre if it has no closed form."""
        return {name: maps.get(name, np.full(count, prior.centre)) for name, prior in self.problem.free.items()}

    def _shape(self, batch: Batch, maps: Arrays) -> Array:
        """Return the signals (n, volumes) of these maps, for an m0 of 1."""
        return tabulated(self.problem).signal(self._completed(maps, len(batch)) | batch.known).T

    def fit(self, batch: Batch, plan: Plan, prepared: Prepared) -> Arrays:
        return in_blocks(self._fit_block, batch, 16384)

    def _with_real_spoiling(self, batch: Batch, maps: Arrays) -> Array:
        """Return T1 from the signals that perfect spoiling would have given, found in turns with T1."""
        problem = tabulated(self.problem)
        assert isinstance(problem.model, ScanModel)
        perfect = replace(problem, model=ScanModel(with_spoiling(problem.model.scans, None), problem.model.tissue))
        b1 = (problem.fixed | batch.known)["b1"]
        t1 = maps["t1"]
        rounds = _UNSPOILED_ROUNDS if 0 in increments(problem.model.scans) else _SPOILED_ROUNDS
        for _ in range(rounds):
            estimates = maps | {"t1": t1}
            values = {}
            for name, prior in problem.free.items():
                values[name] = np.nan_to_num(estimates.get(name, prior.centre), nan=prior.centre)
            ratios = perfect.signal(values | batch.known) / problem.signal(values | batch.known)
            t1 = despot1(problem.model, batch.signals * ratios.T, b1, batch.used)
        return t1

    def _fit_block(self, batch: Batch) -> Arrays:
        model = self.problem.model
        maps = {}
        if "t1" in self._names:
            maps["t1"] = despot1(model, batch.signals, (self.problem.fixed | batch.known)["b1"], batch.used)
        if "t2" in self._names:
            if self._has_dess:
                maps["t2"] = dess_t2(model, batch.signals, batch.used)
            else:
                maps["t2"] = log_linear_t2(model, batch.signals, batch.used)
        if "t1" in maps and increments(model.scans):
            maps["t1"] = self._with_real_spoiling(batch, maps)
        failed = np.isnan(list(maps.values())).any(axis=0)
        values = self._completed(maps, len(batch))
        places = np.array([prior.to_unit(values[name]) for name, prior in self.problem.free.items()])
        maps |= mark_bounds(places <= 0, places >= 1, np.where(failed, Status.NOT_CONVERGED, Status.FITTED))
        shape = self._shape(batch, maps)
        maps["m0"] = np.where(failed, np.nan, best_m0(shape * batch.used, batch.signals))
        misfits = batch.misfit(shape * maps["m0"][:, None])
        misfits[misfits < _ROUNDING * np.abs(batch.signals[:, 0])] = 0  # an exact fit's map would be random digits
        return maps | {"rmse": misfits}

    def predict(self, batch: Batch, maps: Arrays, plan: Plan, prepared: Prepared) -> Array:
        shape = self._shape(batch, maps)
        return shape * best_m0(shape, batch.signals)[:, None]
