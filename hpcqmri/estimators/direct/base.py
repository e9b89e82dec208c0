"""What the direct methods share: their scaffolding, and one decay rate over several contrasts."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.core.errors import InputError
from hpcqmri.core.steps import Prepared
from hpcqmri.estimators.base import Estimator, Plan
from hpcqmri.estimators.batch import Batch, SampleFit, in_blocks
from hpcqmri.estimators.capabilities import FitsSamples
from hpcqmri.estimators.results import mark_bounds
from hpcqmri.estimators.status import Status
from hpcqmri.estimators.traits import Traits
from hpcqmri.physics.parameters import DerivedMap, Quantity

R1 = DerivedMap("r1", "1/s", "R1", ("t1",), np.reciprocal, suffix="R1map")
R2_STAR = Quantity("r2star", "1/s", "R2*", suffix="R2starmap")
_BLOCK = 8192  # voxels, so that the arrays stay in the processor's cache
_DIMMEST = 1e-3  # of a voxel's brightest echo; a late one may round to zero


class Decay(NamedTuple):
    """Echoes taken back to a time of 0. Each array has a row for each contrast, but the rate and its variance."""

    amplitudes: Array
    variances: Array  # of their logarithms, at a known rate
    centres: Array  # the echo times at which they don't depend on the rate
    rate: Array  # (n,): R2*, in 1/s
    rate_variance: Array


def fit_decay(signals: Array, noise: Array, times: Array, contrasts: Sequence[Sequence[int]]) -> Decay:
    """Fit lines of one slope through the logarithms of (volumes, n) signals (ESTATICS, Weiskopf et al. 2014).

    A first fit gives the weights of a second, as the logarithm stretches the noise of dim echoes.
    """
    if all(len(volumes) == 1 for volumes in contrasts):
        only_echoes = [volumes[0] for volumes in contrasts]
        amplitudes = signals[only_echoes]
        variances = (noise[only_echoes, None] / amplitudes) ** 2
        return Decay(amplitudes, variances, np.zeros(len(contrasts)), np.zeros(1), np.zeros(1))
    logs = np.log(np.maximum(signals, _DIMMEST * signals.max(axis=0)))
    rough = _fit_lines(logs, (noise**-2.0)[:, None], times, contrasts)
    weights = (decayed(rough, times, contrasts) / noise[:, None]) ** 2
    return _fit_lines(logs, weights, times, contrasts)


def _fit_lines(logs: Array, weights: Array, times: Array, contrasts: Sequence[Sequence[int]]) -> Decay:
    """Fit log S = log amplitude - rate × time, by least squares with `weights` (volumes, n or 1)."""
    totals = []
    centres = []
    mean_logs = []
    information = moment = np.zeros(())
    for volumes in contrasts:
        total = sum(weights[volume] for volume in volumes)
        centre = sum(weights[volume] * times[volume] for volume in volumes) / total
        totals.append(total)
        centres.append(centre)
        mean_logs.append(sum(weights[volume] * logs[volume] for volume in volumes) / total)
        for volume in volumes:
            offset = times[volume] - centre
            information = information + weights[volume] * offset**2
            moment = moment + weights[volume] * offset * logs[volume]
    rate = -moment / information
    centre_times = np.array(centres)
    amplitudes = np.exp(np.array(mean_logs) + rate * centre_times)
    return Decay(amplitudes, 1 / np.array(totals), centre_times, rate, 1 / information)


def decayed(decay: Decay, times: Array, contrasts: Sequence[Sequence[int]]) -> Array:
    """Return the fitted signals, (volumes, n)."""
    fitted = np.zeros((len(times), decay.amplitudes.shape[1]))
    factors = {time: np.exp(-time * decay.rate) for time in set(times.tolist())}
    for amplitude, volumes in zip(decay.amplitudes, contrasts, strict=True):
        for volume in volumes:
            fitted[volume] = amplitude * factors[times[volume]]
    return fitted


class Direct(Estimator[Plan], FitsSamples):
    """A method for one pool that gives its maps and its fitted signals in one pass."""

    name: ClassVar[str]
    gives_uncertainty = True
    traits = Traits(
        algorithm="a closed formula",
        fits_signed=True,
        adds=(R1,),
    )

    def check(self) -> None:
        if not self.problem.model.single_pool:
            raise InputError(f"method '{self.name}' goes with tissue = 'single'; change one of the two")
        with_priors = self.problem.free.keys() & self.problem.stated.keys()
        unsupported = with_priors - {"t1", "t2", "mtsat"}
        if unsupported:
            raise InputError(f"method '{self.name}' can't estimate {min(unsupported)}. Give it as a number or a map")

    def protocol_warnings(self) -> list[str]:
        return []

    def warnings(self, sample: Batch, plan: Plan) -> list[str]:
        return []

    @property
    def seconds_per_voxel(self) -> float:
        return 2e-7 + 4e-8 * self.problem.model.volumes

    @property
    @abstractmethod
    def spent(self) -> int:
        """How many volumes a fit spends on its unknowns."""

    @abstractmethod
    def compute(self, signals: Array, batch: Batch) -> tuple[Arrays, Array]:
        """Return the maps and the fitted signals, from (volumes, n) signals."""

    def b1_of(self, batch: Batch) -> Array | float:
        """Return B1 as a multiple of the nominal flip: the known map's values (n,), or the job's one number."""
        return (self.problem.fixed | batch.known)["b1"]

    def with_t1_bounds(self, maps: Arrays, too_short: Array, too_long: Array) -> Arrays:
        """Add the status. A T1 of NaN has no solution."""
        is_t1 = np.array([name == "t1" for name in self.problem.free])[:, None]
        status = np.where(np.isnan(maps["t1"]), Status.NOT_CONVERGED, Status.FITTED)
        return maps | mark_bounds(is_t1 & too_short, is_t1 & too_long, status)

    @np.errstate(all="ignore")
    def _computed(self, batch: Batch) -> tuple[Arrays, Array]:
        return self.compute(np.ascontiguousarray(batch.signals.T), batch)

    def _fit_block(self, batch: Batch) -> Arrays:
        maps, fitted = self._computed(batch)
        if batch.noise_left is not None:
            maps |= {name: values * batch.noise_left for name, values in maps.items() if name.startswith("sd_")}
        if self.spent >= batch.used.sum():  # the fit is exact
            misfit = np.zeros(len(batch))
        else:
            misfit = batch.misfit(fitted.T)
        return {"status": np.full(len(batch), Status.FITTED)} | maps | {"rmse": misfit}

    def fit(self, batch: Batch, plan: Plan, prepared: Prepared) -> Arrays:
        return in_blocks(self._fit_block, batch, _BLOCK)

    def fit_sample(self, sample: Batch) -> SampleFit:
        maps, fitted = self._computed(sample)
        return SampleFit(fitted.T, np.full(len(sample), self.spent), maps)

    def predict(self, batch: Batch, maps: Arrays, plan: Plan, prepared: Prepared) -> Array:
        return self._computed(batch)[1].T
