"""Fitting a sample of voxels before anything is prepared, to see what the model leaves unexplained."""

from dataclasses import replace

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.estimators.base import Estimator
from hpcqmri.estimators.batch import Batch, SampleFit
from hpcqmri.estimators.capabilities import FitsSamples
from hpcqmri.physics.model import ScanModel
from hpcqmri.physics.priors import Prior
from hpcqmri.physics.problem import Problem, make_problem
from hpcqmri.physics.tissues import TISSUES

MOST_LOCAL_UNKNOWNS = 4  # beyond these a local fit is slow, and spends fewer volumes than it has unknowns
_LONG_TRAIN = 16
_DRAWS = 96
_FIT_EVALUATIONS = 50  # of the model, for each unknown
_LEAK = 0.5  # of the noise: a direction in which the tissues' signals vary by less than this is taken to hold none
_MAD_TO_SD = 1.4826


def fit_sample(estimator: Estimator, sample: Batch) -> SampleFit | None:
    """Fit a sample. None if no volume is to spare."""
    problem = estimator.problem
    volumes = sample.used.sum()
    if isinstance(estimator, FitsSamples):
        fit = estimator.fit_sample(sample)
        if fit:
            return fit if np.median(fit.unknowns) < volumes else None
    unknowns = len(problem.unknowns)
    if unknowns > MOST_LOCAL_UNKNOWNS or unknowns > min(volumes, problem.independent_volumes):
        return _fit_spectra(problem, sample) or project_on_span(problem, sample)
    if unknowns == volumes:
        return None
    from hpcqmri.estimators.lsq.estimator import Lsq, LsqOptions

    return Lsq(problem, LsqOptions()).fit_sample(sample)


def _fit_spectra(problem: Problem, sample: Batch) -> SampleFit | None:
    """Fit a sample by NNLS.

    A long train of spin echoes gets the noise that NNLS finds in it, whichever method maps it.
    """
    scans = problem.model.scans
    if len(scans) != 1 or not scans[0].stimulated_echoes:
        return None
    if len(sample.used) < _LONG_TRAIN or not sample.used.all():
        return None
    from hpcqmri.estimators.nnls.estimator import Nnls
    from hpcqmri.estimators.nnls.options import NnlsOptions

    spectra = Nnls(make_problem(ScanModel(scans, TISSUES["spectrum"]), {}), NnlsOptions(t2_range=(0.008, 2.0)))
    return spectra.fit_sample(replace(sample, known={}))


def fit_unconfined(problem: Problem, batch: Batch) -> Array | None:
    """Return the signals of a single pool that may go beyond the job's ranges, and below the default times."""
    if not problem.model.single_pool or len(problem.unknowns) >= min(batch.used.sum(), problem.independent_volumes + 1):
        return None
    from hpcqmri.estimators.lsq.estimator import Lsq, LsqOptions

    def widened(name: str, prior: Prior) -> Prior:
        usual = problem.model.parameters[name].span
        lowest = usual.low / 10 if usual.logarithmic else usual.low  # phantoms and contrast agents relax faster
        return replace(prior, low=min(prior.low, lowest), high=max(prior.high, usual.high))

    free = {name: widened(name, prior) for name, prior in problem.free.items()}
    return Lsq(replace(problem, free=free), LsqOptions()).fit_sample(batch).fitted


def seconds_per_voxel(estimator: Estimator) -> float:
    """Return the rough seconds that a voxel takes in `fit_sample`."""
    if isinstance(estimator, FitsSamples):
        return estimator.seconds_per_voxel
    problem = estimator.problem
    if len(problem.unknowns) <= MOST_LOCAL_UNKNOWNS:
        return max(1e-5, _FIT_EVALUATIONS * len(problem.unknowns) * problem.model.seconds)
    if problem.known:  # each voxel is projected on directions of its own
        return max(2e-4, _DRAWS * problem.model.seconds)
    return 1e-5


def project_on_span(problem: Problem, sample: Batch) -> SampleFit | None:
    """Project a sample on the span of the model's signals.

    However many unknowns a model has, its signals lie close to a few directions. The rest is noise. Each voxel's known
    values give it directions of its own.
    """
    used = sample.used
    if used.sum() < 2:
        return None
    weights = sample.noise.min() / sample.noise[used]
    signals = sample.signals[:, used] * weights
    directions, strengths = _directions(problem, sample, weights)
    along = (directions.transpose(0, 2, 1) @ signals[..., None])[..., 0]
    leaks = np.median(strengths * np.linalg.norm(signals, axis=1)[:, None], axis=0)
    weakest_quarter = along[:, : max(1, len(leaks) // 4)]
    noise = _MAD_TO_SD * np.median(np.abs(weakest_quarter))
    empty = int((leaks[:-1] < _LEAK * noise).sum())
    if not empty:
        return None
    fitted = sample.signals.copy()
    fitted[:, used] = (directions[..., empty:] @ along[:, empty:, None])[..., 0] / weights
    return SampleFit(fitted, np.full(len(sample), len(leaks) - empty), {})


def _directions(problem: Problem, sample: Batch, weights: Array) -> tuple[Array, Array]:
    """Return the signals' directions (n or 1, volumes, directions), the weakest first, and the root mean square of unit
    signals along each.
    """
    count = len(sample)
    draws = max(_DRAWS, 3 * len(weights))
    if not problem.known:  # all voxels share their directions, which may then cost more
        count = 1
        draws *= 20
    random = np.random.default_rng(0)
    values = {name: np.tile(prior.quantile(random.random(draws)), count) for name, prior in problem.free.items()}
    values |= {name: known.repeat(draws) for name, known in sample.known.items()}
    values = problem.constrained(values, random)
    weighted = problem.signal(values)[sample.used].T * weights
    shapes = np.nan_to_num(weighted, posinf=0, neginf=0).reshape(count, draws, -1)
    shapes /= np.maximum(np.linalg.norm(shapes, axis=2, keepdims=True), 1e-300)
    energies, directions = np.linalg.eigh(shapes.transpose(0, 2, 1) @ shapes / draws)
    return directions, np.sqrt(np.maximum(energies, 0))
