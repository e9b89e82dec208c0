"""Which parameters the scans can't determine, whatever the estimator.

The measure is the Cramér-Rao bound within the job's ranges, in a scan with little noise. So it finds what the protocol
can't tell apart, and not what is merely dim: the uncertainty maps show that.
"""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.core.errors import InputError
from hpcqmri.estimators.base import Estimator
from hpcqmri.estimators.batch import Batch, best_m0, in_blocks, row_sums
from hpcqmri.estimators.capabilities import FitsSamples
from hpcqmri.estimators.sample_fit import MOST_LOCAL_UNKNOWNS
from hpcqmri.estimators.solvability import USELESS_MWF_SD
from hpcqmri.physics.fisher import covariance_factor, jacobian
from hpcqmri.physics.spoiling_table import tabulated

VOXELS = 64  # that stand for a subject
GOOD_SNR = 300.0  # of a voxel's brightest volume; a noisier voxel is judged as if it had this
USELESS_SD = 0.1  # of the value
_BEST_SNR = 1e6  # beyond this the derivatives' rounding decides
_COMMON = 0.25  # of the voxels; fewer are fluid or vessels, for which no protocol is made
_MARGIN = 0.5  # of the limit, for one voxel: its bound is taken at an estimate that may itself be far off
_BLOCK = 4096


class Undetermined(NamedTuple):
    """The parameters that the scans can't determine, and what would."""

    names: list[str]
    mended_by: list[str]  # parameters of which any one, if it were known, would let the scans determine the rest


def _estimated(estimator: Estimator) -> list[str]:
    return [quantity.name for quantity in estimator.quantities if quantity.name in estimator.problem.free]


def _judged(estimator: Estimator) -> list[str]:
    """Return the parameters that must be determined. `output.maps` has no say, as a change of it refits nothing."""
    model = estimator.problem.model
    names = _estimated(estimator)
    if model.tissue and model.tissue.pools > 1:
        # No scan resolves every pool's own times. Some methods are made to take them from the priors.
        if estimator.traits.averages_over_prior or estimator.traits.leans_on_ranges:
            return []
        return [name for name in names if name == "mwf"]
    # The signal is even about some value of these, where a bound is infinite however good the scans are.
    even = ["b0"]
    if model.plain_spin_echoes:
        even.append("b1")
    return [name for name in names if name not in even]


def _leeway(estimator: Estimator, name: str, values: Array) -> Array:
    """Return how far its prior lets an estimate stray."""
    prior = estimator.problem.free[name]
    if not estimator.traits.averages_over_prior:
        return prior.slope(values) / 2
    if prior.kind == "normal":
        return np.full(len(values), prior.sd)
    return prior.slope(values) / np.sqrt(12)


def _limit(estimator: Estimator, name: str, values: Array) -> Array:
    """Return the standard deviation at which an estimate is of no use."""
    prior = estimator.problem.free[name]
    unit = estimator.problem.model.parameters[name].unit
    if unit == "fraction":
        return np.full(len(values), USELESS_MWF_SD)
    if unit == "s" or prior.logarithmic:
        return USELESS_SD * values
    usual = min(prior.width, estimator.problem.model.parameters[name].span.width)
    return USELESS_SD * np.maximum(np.abs(values), usual)  # it may be zero


def _information(estimator: Estimator, batch: Batch, values: Arrays, names: list[str]) -> Array:
    """Return the weighted Jacobian, (names and then scales, volumes and then priors, n)."""
    problem = tabulated(estimator.problem)
    at = problem.fixed | batch.known | values
    columns = jacobian(problem.model, at, names)
    weights = batch.noise.min() / batch.noise
    signals = batch.signals * weights
    if problem.model.scale:
        shapes = problem.model.signal(at).T
        members = [np.isin(np.arange(len(weights)), group) for group in estimator.scale_groups]
        scales = sum(member[:, None] * best_m0(shapes * weights * member, signals) for member in members)
        by_scales = [(shapes * member).T for member in members]
        columns = np.array([*(columns * scales), *by_scales])
    peak = np.abs(signals).max(axis=1)
    noise = np.clip(batch.noise.min(), peak / _BEST_SNR, peak / GOOD_SNR)
    priors = np.zeros((len(columns), len(names), len(batch)))
    for place, name in enumerate(names):
        priors[place, place] = 1 / _leeway(estimator, name, values[name])
    return np.concatenate([columns * weights[:, None] / noise, priors], axis=1)


@np.errstate(all="ignore")
def _doubts(estimator: Estimator, batch: Batch, maps: Arrays, judged: Sequence[str], held: str = "") -> Arrays:
    """Return each judged parameter's bound over its limit, if the `held` one were known. NaN without an estimate."""
    values = {}
    for name, prior in estimator.problem.free.items():
        values[name] = maps.get(name, np.full(len(batch), prior.centre))
    names = [name for name in _estimated(estimator) if name != held]
    factor = covariance_factor(_information(estimator, batch, values, names))
    doubts = {}
    for name, rows in zip(names, factor, strict=False):
        if name in judged:
            bound = np.sqrt(row_sums(rows.T**2))
            doubts[name] = bound / _limit(estimator, name, values[name])
    return doubts


def _rough_maps(estimator: Estimator, sample: Batch) -> Arrays:
    """Return estimates that need no prepared state; none where the middle of the ranges must serve."""
    from hpcqmri.estimators.lsq.estimator import Lsq, LsqOptions

    if isinstance(estimator, FitsSamples):
        fit = estimator.fit_sample(sample)
        if fit:
            return fit.maps
    if len(estimator.problem.unknowns) <= MOST_LOCAL_UNKNOWNS:
        with contextlib.suppress(InputError):  # too few volumes
            return Lsq(estimator.problem, LsqOptions()).fit_sample(sample).maps
    return {}


def find_undetermined(estimator: Estimator, sample: Batch) -> Undetermined | None:
    """Return what the scans can't determine in much of a sample of tissue, if anything."""
    judged = _judged(estimator)
    if not judged or not len(sample):
        return None
    maps = _rough_maps(estimator, sample)

    def undetermined(held: str = "") -> list[str]:
        doubts = _doubts(estimator, sample, maps, judged, held)
        return [name for name, doubt in doubts.items() if np.mean(doubt > 1) >= _COMMON]

    names = undetermined()
    if not names:
        return None
    candidates = _estimated(estimator)
    if len(names) == 1:  # it is no remedy to know the very thing that is sought
        candidates.remove(names[0])
    mending = [name for name in candidates if not undetermined(held=name)]
    # A tissue's times are what is sought, so they are named only where nothing else would do.
    parameters = estimator.problem.model.parameters
    not_times = [name for name in mending if parameters[name].unit != "s"]
    return Undetermined(names, not_times or mending)


def is_undetermined(estimator: Estimator, batch: Batch, maps: Arrays, names: Sequence[str]) -> Array:
    """Return the mask (n,) of the voxels in which the scans don't determine one of these parameters."""
    estimates = {name: maps[name] for name in estimator.problem.free if name in maps}

    def judge(block: Batch) -> Arrays:
        return _doubts(estimator, block, block.known, names)

    # The estimates travel among the known maps, so that they are cut into blocks with them.
    with_estimates = Batch(batch.signals, batch.known | estimates, batch.noise, batch.index)
    doubts = in_blocks(judge, with_estimates, _BLOCK)
    return np.any([doubt > _MARGIN for doubt in doubts.values()], axis=0)
