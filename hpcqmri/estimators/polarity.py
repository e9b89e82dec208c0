"""Whether an inversion recovery holds signed values or magnitudes."""

from dataclasses import replace

import numpy as np

from hpcqmri.estimators.base import Estimator, for_signed_data
from hpcqmri.estimators.batch import Batch
from hpcqmri.estimators.capabilities import FitsSamples
from hpcqmri.estimators.screening import is_usable, screen
from hpcqmri.physics.problem import Problem

_INVERTED = 0.1  # of a voxel's largest value; interpolation leaves smaller negative ones in magnitudes too
_CLEARLY_SIGNED = 0.05  # of the voxels
_MOST_FITTED = 512  # voxels
_AS_GOOD = 1.5  # times the misfit as magnitudes, which may choose any signs


def _misfit(estimator: Estimator, sample: Batch) -> float:
    assert isinstance(estimator, FitsSamples)
    fit = estimator.fit_sample(sample)
    assert fit
    return float(np.sqrt(np.nanmean(sample.misfit(fit.fitted) ** 2)))


def is_signed(problem: Problem, sample: Batch) -> bool:
    """Return whether the images hold signed values.

    Where few voxels are negative, the others decide: a magnitude that passes the null fits no signed curve.
    """
    if problem.model.signed:
        return True
    if not problem.model.may_null:
        return False
    inverted = sample.signals.min(axis=1) < -_INVERTED * np.abs(sample.signals).max(axis=1)
    if inverted.mean() > _CLEARLY_SIGNED:
        return True
    usable = is_usable(screen(problem.model, sample, signed=True))
    a_fit_can_tell = problem.model.single_pool and len(problem.free) < problem.model.volumes
    if not (inverted & usable).any() or not a_fit_can_tell:
        return False
    from hpcqmri.estimators.lsq.estimator import Lsq, LsqOptions

    few = sample[usable][:: 1 + len(sample) // _MOST_FITTED]
    estimator: Estimator = Lsq(problem, LsqOptions())
    as_magnitudes = _misfit(estimator, replace(few, signals=np.abs(few.signals)))
    as_signed = _misfit(for_signed_data(estimator), few)
    negligible = 1e-3 * float(np.median(np.abs(few.signals)))
    return as_signed < _AS_GOOD * as_magnitudes + negligible
