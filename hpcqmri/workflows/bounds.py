"""How precise a job's estimates can be at one tissue, and how precise its estimator is."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcqmri.core.arrays import Array, Arrays, digest
from hpcqmri.core.errors import InputError
from hpcqmri.core.steps import Prepared
from hpcqmri.design.bounds import Bounds, cramer_rao, information_axes, weighted_jacobian
from hpcqmri.estimators.base import Estimator, Plan
from hpcqmri.estimators.batch import Batch
from hpcqmri.estimators.perk.conditional import bias_and_covariance
from hpcqmri.estimators.perk.estimator import Perk
from hpcqmri.physics.noise import rician
from hpcqmri.physics.priors import Prior
from hpcqmri.physics.problem import Problem
from hpcqmri.runtime.session import Session, raise_first_error
from hpcqmri.runtime.tasks import Task
from hpcqmri.spec.job import Job, noise_by_volume
from hpcqmri.spec.job_file import InputTable
from hpcqmri.spec.model import parameter_named, parse_value
from hpcqmri.spec.recipe import Recipe
from hpcqmri.spec.validation import naming_source, validate

MOST_TRIALS = 10**7
_SHARE = 500  # trials in a task
_NUDGE = 0.5  # noise standard deviations; large enough to step across a dictionary's grid


@dataclass(frozen=True)
class Case:
    """A problem at one true tissue and one level of noise."""

    problem: Problem
    at: dict[str, float]  # the true tissue
    noise: Array  # the sd of each volume
    overridden: tuple[str, ...]  # fixed in the job, and given another true value

    @property
    def unknown(self) -> list[str]:
        """The parameters that are estimated."""
        return [name for name in self.problem.unknowns if not isinstance(self.problem.stated.get(name), float)]

    def bounds(self) -> Bounds:
        """Return the Cramér-Rao bounds of the unknown parameters."""
        return cramer_rao(self.problem.model, self.at, self.unknown, self.noise)


def _usual_tissue(problem: Problem) -> dict[str, float]:
    model = problem.model
    usual = {name: model.parameters[name].default for name in problem.known} | problem.free
    if model.scale:
        usual[model.scale.name] = model.scale_in(problem.stated)
    values = dict(problem.fixed)
    for name, value in usual.items():
        values[name] = value.centre if isinstance(value, Prior) else value
    return values


def make_case(job: Job, at: Mapping[str, Any], noise: Sequence[float] | None) -> Case:
    """Choose the true tissue. What `at` leaves out is at the centre of its prior; m0 is 1, b1 is 1 and b0 is 0."""
    with naming_source(job.name):
        problem = job.problem()
        if problem.model.spectral:
            raise InputError("tissue 'spectrum' has no bound, as its lines outnumber the echoes; use 'two-pool'")
        noise = noise or job.tables.input.noise
        if not noise:
            noise = validate(InputTable, {"noise": job.tables.simulate.get("noise")}).noise
    if not noise or not all(0 < level < np.inf for level in noise):
        raise InputError("the noise must be above zero: give --noise, or input.noise in the job")
    model = problem.model
    chosen = {}
    for name, value in at.items():
        parameter = parameter_named(model, name.lower(), "--at")
        chosen[name.lower()] = parse_value(parameter, value, f"--at {name}")
    values = _usual_tissue(problem) | chosen
    if not any(0 < abs(level) < np.inf for level in model.signal(values)[:, 0] * model.scale_in(values)):
        raise InputError("the signal is zero or undefined at these values; check --at")
    if all(isinstance(problem.stated.get(name), float) for name in problem.unknowns):
        raise InputError(f"{job.name}: every parameter is fixed, so there is nothing to bound")
    overridden = tuple(
        name for name, value in chosen.items() if problem.fixed.get(name, value) != value and np.isfinite(value)
    )
    return Case(problem, values, noise_by_volume(noise, model), overridden)


def _batch(case: Case, signals: Array, first: int = 0) -> Batch:
    known = {name: np.full(len(signals), case.at[name]) for name in case.problem.known}
    return Batch(signals, known, case.noise, first + np.arange(len(signals)), population=len(signals))


def _trials(
    case: Case, estimator: Estimator, plan: Plan, prepared: Prepared, first: int, count: int, gaussian: bool
) -> dict[str, Any]:
    """Return sums over a share of the trials: errors, their squares, and their slopes along the information's axes."""
    model = case.problem.model
    names = [quantity.name for quantity in estimator.quantities]
    clean = np.tile(model.images(case.at), (count, 1))

    def errors(signals: Array) -> Array:
        random = np.random.default_rng(first)  # the same noise on both sides of each slope
        if gaussian:
            noisy = signals + case.noise * random.standard_normal(signals.shape)
        else:
            noisy = rician(signals, case.noise, random)
        maps: Arrays = estimator.fit(_batch(case, noisy, first), plan, prepared)
        return np.array([maps[name] - case.at[name] for name in names])

    jacobian = weighted_jacobian(model, case.at, [*case.unknown, *case.overridden], case.noise)
    axes = information_axes(jacobian) * case.noise * _NUDGE
    at_truth = errors(clean)
    slopes = np.array([(errors(clean + axis) - errors(clean - axis)) / (2 * _NUDGE) for axis in axes])
    good = np.isfinite(at_truth).all(axis=0) & np.isfinite(slopes).all(axis=(0, 1))
    return {
        "count": int(good.sum()),
        "errors": at_truth[:, good].sum(axis=1).tolist(),
        "squares": (at_truth[:, good] ** 2).sum(axis=1).tolist(),
        "slopes": slopes[..., good].sum(axis=2).tolist(),
    }


def _by_parameter(names: Iterable[str], values: Array) -> dict[str, Any]:
    return dict(zip(names, values.tolist(), strict=True))


def monte_carlo(case: Case, job: Job, trials: int, session: Session, gaussian: bool = False) -> dict[str, Any]:
    """Return the estimator's bias and spread, beside the bound for its own gradient (Lankford and Does, equation 8)."""
    with naming_source(job.name):
        estimator = job.estimator()
    if not 2 <= trials <= MOST_TRIALS:
        raise InputError(f"--monte-carlo {trials} must be from 2 to {MOST_TRIALS:,}")
    if estimator.traits.halo:
        raise InputError("method 'regularized' needs neighbours, so one tissue can't test it; use `hpcqmri simulate`")
    sample = _batch(case, case.problem.model.images(case.at)[None])
    plan = estimator.plan(sample, sample.known)
    prepared = session.compute(Recipe.of(job, estimator.problem).cache_scope, estimator.steps(plan))
    run = digest(repr(case.at), trials)
    tasks = []
    for first in range(0, trials, _SHARE):
        arguments = (case, estimator, plan, prepared, first, min(_SHARE, trials - first), gaussian)
        tasks.append(Task(f"trials-{run}-{first}", "trials", _trials, arguments))
    outcomes = session.run(tasks)
    raise_first_error(outcomes)

    def total(key: str) -> Array:
        return np.sum([outcomes[task.key].value[key] for task in tasks], axis=0)

    count = total("count")
    if count < 2:
        raise InputError("the estimator found no solution at this tissue and noise; lower the noise")
    errors = total("errors")
    spreads = np.sqrt(np.maximum(total("squares") - errors**2 / count, 0) / (count - 1))
    names = [quantity.name for quantity in estimator.quantities]
    result = {
        "trials": int(count),
        "bias": _by_parameter(names, errors / count),
        "sd": _by_parameter(names, spreads),
        "biased_bound": _by_parameter(names, np.linalg.norm(total("slopes") / count, axis=0)),
    }
    if isinstance(estimator, Perk):
        snr = case.at["m0"] / case.noise.min()
        trained = estimator.trained(plan, prepared)
        bias, covariance = bias_and_covariance(estimator.regression(plan), trained, case.at, snr)
        free = case.problem.free
        result["predicted_bias"] = _by_parameter(free, bias)
        result["predicted_sd"] = _by_parameter(free, np.sqrt(np.maximum(np.diag(covariance), 0)))
        result["predicted_covariance"] = _by_parameter(free, covariance)
    return result
