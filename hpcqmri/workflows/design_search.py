"""The search for a scan design: every start of every profile is a task, stored as it finishes."""

import contextlib
import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hpcqmri.core.arrays import Arrays, digest
from hpcqmri.core.errors import InputError, RunError
from hpcqmri.core.steps import Step
from hpcqmri.core.version import CODE
from hpcqmri.estimators.batch import Batch
from hpcqmri.estimators.perk.estimator import Perk, PerkOptions, PerkPlan
from hpcqmri.io.storage.files import Damaged
from hpcqmri.phantom.head import VALUES, WHITE
from hpcqmri.physics.model import ScanModel
from hpcqmri.physics.priors import Prior, uniform
from hpcqmri.runtime.cache import Cache, remove_bulky
from hpcqmri.runtime.placement import Demand
from hpcqmri.runtime.session import Session, raise_first_error
from hpcqmri.runtime.tasks import Outcome, Task
from hpcqmri.spec.design import Design, Profile
from hpcqmri.workflows.design_outcome import needs_prior

log = logging.getLogger("hpcqmri")
SAME_OPTIMUM = 2e-4  # relative difference in cost; scans in another order are the same design
# Starts are finished results, so they outlive an upgrade. Change this only with what a start computes.
_STARTS = "v0.1.0"
_ROUGH = "rough"  # the stage of a start that was searched and judged on samples alone
_POLISHED_SHARE = 0.25
_FEWEST_POLISHED = 16


@dataclass(frozen=True)
class Optimum:
    """Where one search of one profile ended."""

    profile: Profile
    result: Arrays  # as stored: its `position`, `cost` and `broad_cost`, or an `error`
    stage: str
    perk_rmse: float | None = None
    lost: str | None = None  # why its task gave no result

    @property
    def cost(self) -> float:
        return float(self.result["cost"])

    @property
    def broad_cost(self) -> float:
        """Its cost over the broad ranges."""
        return float(self.result["broad_cost"])

    @property
    def rf_power(self) -> float:
        """The greatest among its scans, in degrees² a second. NaN if that of any isn't known."""
        return float(np.max([scan.rf_power for scan in self.model.scans]))

    @property
    def model(self) -> ScanModel:
        """The signal model of its scans, with their settings rounded."""
        search = self.profile.search
        return ScanModel(search.space.scans(self.result["position"], rounded=True), search.cost.tissue)


def _distinct(optima: list[Optimum], count: int) -> list[Optimum]:
    """Return up to `count` of the best, leaving out those that failed or that repeat a better one."""
    kept: list[Optimum] = []
    for optimum in sorted(optima, key=lambda optimum: optimum.cost):
        rivals = [better for better in kept if better.profile is optimum.profile]
        repeats = any(optimum.cost < better.cost * (1 + SAME_OPTIMUM) for better in rivals)
        if len(kept) < count and not repeats and math.isfinite(optimum.cost):
            kept.append(optimum)
    return kept


def _of_profile(optima: list[Optimum], profile: Profile) -> list[Optimum]:
    return [optimum for optimum in optima if optimum.profile is profile]


class _Start(NamedTuple):
    profile: Profile
    number: int
    stage: str
    step: Step


def _start(profile: Profile, number: int, stage: str, function: Callable[..., Arrays], *arguments: object) -> _Start:
    return _Start(profile, number, stage, Step(f"{stage}-{profile.key}-{number}", function, arguments, keep=True))


def _searched(session: Session, starts: list[_Start]) -> list[Optimum]:
    """Run a task for each start. One whose task fails, or kills its process, counts as a failed one."""
    cache = session.cache(_STARTS)
    outcomes = session.run(cache.tasks([start.step for start in starts], "search"))
    for outcome in outcomes.values():
        if outcome.kind == "system":
            raise RunError(outcome.error)
    optima = []
    for start in starts:
        error = outcomes.get(cache.name(start.step.key), Outcome()).error
        if error:
            name = f"Start {start.number + 1} of {start.profile.search.space.name}"
            failure = {"cost": np.array(math.inf), "error": np.array(error)}
            optima.append(Optimum(start.profile, failure, start.stage, lost=f"{name} failed: {error}."))
        else:
            optima.append(Optimum(start.profile, _stored(session, start.step), start.stage))
    return optima


def _stored(session: Session, step: Step) -> Arrays:
    """Return a finished step's result. If that has been damaged since, it is made again."""
    try:
        return session.cache(_STARTS)(step.key)
    except Damaged:
        return session.compute(_STARTS, [step], "search")(step.key)


def _adopt_earlier_results(design: Design, session: Session) -> None:
    """Take over what earlier releases stored, wherever it proves to be a result of this very design."""
    cache = session.cache(_STARTS)
    by_earlier_key = {profile.earlier_key: profile for profile in design.profiles}
    for key in cache.kept_keys():
        stage, profile_key, which = key.split("-", 2)
        profile = by_earlier_key.get(profile_key)
        if profile is None:
            continue
        with contextlib.suppress(Damaged):
            result = cache(key)
            if profile.search.confirms(result):
                cache.keep(f"{stage}-{profile.key}-{which}", result)
        cache.forget(key)


def _run_starts(design: Design, session: Session) -> list[Optimum]:
    """Run every start. Where they have two stages, only the most promising of each profile get the second."""
    settings = design.settings
    seconds = settings.starts * sum(profile.search.start_seconds for profile in design.profiles)
    session.expect(Demand(seconds, needs_interpreters=True))
    starts = []
    for profile in design.profiles:
        has_two_stages = profile.search.has_two_stages
        for number in range(settings.starts):
            start = _start(profile, number, "start", profile.search.start, settings.seed, number)
            if has_two_stages and not session.cache(_STARTS).has(start.step.key):  # as an earlier release stored it
                start = _start(profile, number, _ROUGH, profile.search.rough_start, settings.seed, number)
            starts.append(start)
    optima = _searched(session, starts)
    kept = max(math.ceil(settings.starts * _POLISHED_SHARE), _FEWEST_POLISHED, settings.finalists)
    polishing = {}
    for profile in design.profiles:
        rough = [place for place, start in enumerate(starts) if start.profile is profile and start.stage == _ROUGH]
        rough = [place for place in rough if "error" not in optima[place].result]
        for place in sorted(rough, key=lambda place: optima[place].cost)[:kept]:
            number = starts[place].number
            arguments = optima[place].result["position"], settings.seed, number
            polishing[place] = _start(profile, number, "polished", profile.search.polish, *arguments)
    for place, polished in zip(polishing, _searched(session, list(polishing.values())), strict=True):
        optima[place] = polished
    return optima


def _refine(session: Session, stage: str, method: str, optima: list[Optimum], *arguments: list[float]) -> list[Optimum]:
    """Search on from each optimum, by this method of its search. Each of `arguments` has a value for each optimum."""
    steps = []
    for optimum, *more in zip(optima, *arguments, strict=True):
        position = optimum.result["position"]
        key = f"{stage}-{optimum.profile.key}-{digest(position, more)}"
        steps.append(Step(key, getattr(optimum.profile.search, method), (position, *more), keep=True))
    by_key = {step.key: step for step in steps}
    session.compute(_STARTS, list(by_key.values()), "finish")
    return [
        Optimum(optimum.profile, _stored(session, step), stage) for optimum, step in zip(optima, steps, strict=True)
    ]


def _most_robust(design: Design, session: Session, optima: list[Optimum]) -> list[Optimum]:
    """Find the most robust design for each profile, from each of its optima within the tolerance of its best."""
    near = []
    ceilings = []
    for optimum in optima:
        least = min(rival.cost for rival in _of_profile(optima, optimum.profile))
        ceiling = least * (1 + design.settings.tolerance)
        if optimum.cost <= ceiling:
            near.append(optimum)
            ceilings.append(ceiling)
    robust = _refine(session, "robust", "most_robust", near, ceilings)
    worst_first = sorted(robust, key=lambda optimum: -optimum.broad_cost)
    best = {optimum.profile.key: optimum for optimum in worst_first}  # each profile's last one stays
    return sorted(best.values(), key=lambda optimum: optimum.cost)


def _training(design: Design, session: Session, optimum: Optimum) -> tuple[Perk, PerkPlan, Cache]:
    """Set up PERK on the same prior, at the design's m0 give or take 20%."""
    settings = design.settings
    problem = replace(optimum.profile.problem, model=optimum.model)
    noise = optimum.profile.noise
    snr = float(optimum.profile.search.make_points().values["m0"].mean() / noise.min())
    perk = Perk(problem, PerkOptions(samples=60_000, seed=settings.seed))
    stated = {name: problem.stated[name] for name in problem.known}
    plan = PerkPlan(
        brightness=uniform(0.8 * snr, 1.2 * snr),
        of_m0=True,
        cover={name: prior for name, prior in stated.items() if isinstance(prior, Prior)},
        noise=(noise / noise.min()).tolist(),
        raw=False,
    )
    return perk, plan, session.cache(digest(CODE, problem.describe(), perk.options.model_dump()))


def perk_responses(design: Design, session: Session, optimum: Optimum) -> dict[str, float]:
    """Return the share of a real change in each parameter that PERK shows in white matter, if PERK is needed."""
    problem = replace(optimum.profile.problem, model=optimum.model)
    if not problem.free or not needs_prior(design.settings, problem):
        return {}
    try:
        perk, plan, cache = _training(design, session, optimum)
    except InputError:  # a prior that a bound can bear may leave no room for a pool
        return {}
    session.compute(cache.scope, perk.steps(plan), "rank")
    remove_bulky(session.cache_folder)
    points = optimum.profile.search.make_points()
    points = points[np.random.default_rng(0).choice(len(points), 500)]
    signals = optimum.model.signal(problem.fixed | points.values).T * plan.brightness.centre
    known = {name: points.values[name] for name in problem.known}
    like = Batch(signals, known, np.array(plan.noise), np.arange(len(signals)))
    return perk.responses(like, VALUES[WHITE], plan, cache)


def _with_perk_rmse(design: Design, session: Session, optima: list[Optimum]) -> list[Optimum]:
    """Add PERK's weighted error on held-out tissues."""
    settings = design.settings
    trainings = [_training(design, session, optimum) for optimum in optima]
    tasks: dict[str, Task] = {}
    for perk, plan, cache in trainings:
        tasks |= {task.key: task for task in cache.tasks(perk.steps(plan), "rank")}
    raise_first_error(session.run(list(tasks.values())))
    ranked = []
    for optimum, (perk, plan, cache) in zip(optima, trainings, strict=True):
        errors = dict(zip(perk.regression(plan).names, cache(perk.key(plan))["holdout_rmse"], strict=True))
        errors["m0"] *= optimum.profile.noise.min()
        weighted = math.hypot(*(weight * errors[name] for name, weight in settings.weights.items()))
        ranked.append(replace(optimum, perk_rmse=weighted))
    remove_bulky(session.cache_folder)
    return sorted(ranked, key=lambda optimum: optimum.perk_rmse or 0.0)


def _finalists(design: Design, session: Session, starts: list[Optimum]) -> list[Optimum]:
    """Return the best designs, the chosen one first."""
    settings = design.settings
    starts = [start for start in starts if start.stage != _ROUGH]
    chosen = _distinct(starts, settings.finalists)
    for profile in design.profiles:  # so that the table compares every profile at its best
        for best in _distinct(_of_profile(starts, profile), 1):
            if all(best is not finalist for finalist in chosen):
                chosen.append(best)
    optima = _distinct(_refine(session, "optimum", "finish", chosen), len(chosen))
    if settings.broad:
        ceiling = optima[0].cost * (1 + settings.tolerance)

        def rank(optimum: Optimum) -> tuple[int, float]:
            """Those within the tolerance come first, by their robustness."""
            if optimum.cost <= ceiling:
                return 0, optimum.broad_cost
            return 1, optimum.cost

        optima = sorted([*_most_robust(design, session, optima), *optima], key=rank)
    if settings.rank_by == "perk":
        optima[: settings.finalists] = _with_perk_rmse(design, session, optima[: settings.finalists])
    return optima


def _search(design: Design, session: Session) -> tuple[list[Optimum], list[Optimum]]:
    starts = _run_starts(design, session)
    errors = [str(start.result["error"]) for start in starts if "error" in start.result]
    if errors and not any(math.isfinite(start.cost) for start in starts):
        raise RunError(f"all {len(starts)} starts failed, {len(errors)} of them with an error: {errors[0]}")
    if not any(math.isfinite(start.cost) for start in starts if start.stage != _ROUGH):
        raise RunError(
            f"all {len(starts)} starts failed: the bound is infinite somewhere in the prior."
            " Use criterion 'bayesian' or 'quantile'"
        )
    return starts, _finalists(design, session, starts)


def search_design(design: Design, session: Session) -> tuple[list[Optimum], list[Optimum]]:
    """Search, or resume doing so. Return every start, and the finalists with the chosen design first."""
    _adopt_earlier_results(design, session)
    starts, finalists = _search(design, session)
    best = finalists[0]
    if best.profile.search.confirms(best.result):
        return starts, finalists
    log.info("The stored searches don't give the cost that they were stored with, so they are run again.")
    cache = session.cache(_STARTS)
    for key in cache.kept_keys():
        cache.forget(key)
    return _search(design, session)
