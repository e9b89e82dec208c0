"""Running a scan design: every start of every profile is a task, stored as it finishes."""

import contextlib
import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tomli_w

from hpcqmri.core.arrays import Arrays, digest
from hpcqmri.core.errors import InputError, RunError
from hpcqmri.core.steps import Step
from hpcqmri.core.version import CODE
from hpcqmri.design.criteria import tail_share
from hpcqmri.estimators.batch import Batch
from hpcqmri.estimators.perk.estimator import Perk, PerkOptions, PerkPlan
from hpcqmri.io.storage.files import Damaged, write_json, write_text, write_tsv
from hpcqmri.phantom.head import VALUES, WHITE
from hpcqmri.physics.model import ScanModel
from hpcqmri.physics.parameters import M0
from hpcqmri.physics.priors import Prior, uniform
from hpcqmri.runtime.cache import Cache, remove_bulky
from hpcqmri.runtime.placement import Demand
from hpcqmri.runtime.session import Session, open_session, raise_first_error
from hpcqmri.runtime.tasks import Outcome
from hpcqmri.spec.cluster import Cluster
from hpcqmri.spec.design import Design, Profile
from hpcqmri.workflows.design_outcome import expected_precision, job_for, needs_prior, write_design_file

log = logging.getLogger("hpcqmri")
FORMAT = 1
SAME_OPTIMUM = 2e-4  # relative difference in cost; scans in another order are the same design
# Starts are finished results, so they outlive an upgrade. Change this only with what a start computes.
_STARTS = "v0.1.0"
_ROUGH = "rough"  # the stage of a start that was searched and judged on samples alone
_POLISHED_SHARE, _FEWEST_POLISHED = 0.25, 16
_MOST_LOST = 10  # starts that are named
_HEADING = "# Written by `hpcqmri design`."


@dataclass(frozen=True)
class DesignResult:
    """What `design_scans` found. `optima` are the rows of optima.tsv, the chosen design first."""

    folder: Path
    scans: list[dict[str, Any]]
    cost: float
    optima: list[dict[str, Any]]
    failed_starts: int
    warnings: list[str]
    precision: list[dict[str, Any]] = field(default_factory=list)  # a row for each wanted parameter


@dataclass(frozen=True)
class _Optimum:
    profile: Profile
    found: Arrays
    stage: str
    perk_rmse: float | None = None
    lost: str | None = None  # why its task gave no result

    @property
    def cost(self) -> float:
        return float(self.found["cost"])

    @property
    def rf_power(self) -> float:
        """The greatest among its scans, in degrees² a second. NaN if that of any isn't known."""
        return float(np.max([scan.rf_power for scan in self.model.scans]))

    @property
    def model(self) -> ScanModel:
        search = self.profile.search
        return ScanModel(search.space.scans(self.found["position"], rounded=True), search.cost.tissue)


def _distinct(optima: list[_Optimum], count: int) -> list[_Optimum]:
    kept: list[_Optimum] = []
    for optimum in sorted(optima, key=lambda optimum: optimum.cost):
        repeats = any(
            other.profile is optimum.profile and optimum.cost < other.cost * (1 + SAME_OPTIMUM) for other in kept
        )
        if len(kept) < count and not repeats and math.isfinite(optimum.cost):
            kept.append(optimum)
    return kept


class _Start(NamedTuple):
    profile: Profile
    number: int
    stage: str
    step: Step


def _start(profile: Profile, number: int, stage: str, function: Callable[..., Arrays], *arguments: Any) -> _Start:
    return _Start(profile, number, stage, Step(f"{stage}-{profile.key}-{number}", function, arguments, keep=True))


def _searched(session: Session, starts: list[_Start]) -> list[_Optimum]:
    """Run a task for each start. One whose task fails, or kills its process, counts as a failed one."""
    cache = session.cache(_STARTS)
    outcomes = session.run(cache.tasks([start.step for start in starts], "search"))
    if causes := [outcome.error for outcome in outcomes.values() if outcome.kind == "system"]:
        raise RunError(causes[0])
    optima = []
    for start in starts:
        error = outcomes.get(cache.name(start.step.key), Outcome()).error
        if error:
            name = f"Start {start.number + 1} of {start.profile.search.space.name}"
            found = {"cost": np.array(math.inf), "error": np.array(error)}
            optima.append(_Optimum(start.profile, found, start.stage, lost=f"{name} failed: {error}."))
        else:
            optima.append(_Optimum(start.profile, _stored(session, start.step), start.stage))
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
            if profile.search.confirms(found := cache(key)):
                cache.keep(f"{stage}-{profile.key}-{which}", found)
        cache.forget(key)


def _run_starts(design: Design, session: Session) -> list[_Optimum]:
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
        rough = [place for place in rough if "error" not in optima[place].found]
        for place in sorted(rough, key=lambda place: optima[place].cost)[:kept]:
            number = starts[place].number
            arguments = optima[place].found["position"], settings.seed, number
            polishing[place] = _start(profile, number, "polished", profile.search.polish, *arguments)
    for place, polished in zip(polishing, _searched(session, list(polishing.values())), strict=True):
        optima[place] = polished
    return optima


def _refine(
    session: Session, stage: str, method: str, optima: list[_Optimum], *arguments: list[float]
) -> list[_Optimum]:
    steps = []
    for optimum, *more in zip(optima, *arguments, strict=True):
        key = f"{stage}-{optimum.profile.key}-{digest(optimum.found['position'], more)}"
        steps.append(Step(key, getattr(optimum.profile.search, method), (optimum.found["position"], *more), keep=True))
    session.compute(_STARTS, list({step.key: step for step in steps}.values()), "finish")
    results = [_stored(session, step) for step in steps]
    return [_Optimum(optimum.profile, found, stage) for optimum, found in zip(optima, results, strict=True)]


def _most_robust(design: Design, session: Session, optima: list[_Optimum]) -> list[_Optimum]:
    """Find the most robust design for each profile, from each of its optima within the tolerance of its best."""
    least = {
        profile.key: min((optimum.cost for optimum in optima if optimum.profile is profile), default=0.0)
        for profile in design.profiles
    }
    ceilings = [least[optimum.profile.key] * (1 + design.settings.tolerance) for optimum in optima]
    near = [(optimum, ceiling) for optimum, ceiling in zip(optima, ceilings, strict=True) if optimum.cost <= ceiling]
    robust = _refine(
        session, "robust", "most_robust", [optimum for optimum, _ in near], [ceiling for _, ceiling in near]
    )
    best = {
        optimum.profile.key: optimum
        for optimum in sorted(robust, key=lambda optimum: -float(optimum.found["broad_cost"]))
    }
    return sorted(best.values(), key=lambda optimum: optimum.cost)


def _training(design: Design, session: Session, optimum: _Optimum) -> tuple[Perk, PerkPlan, Cache]:
    """Set up PERK on the same prior, at the design's m0 give or take 20%."""
    settings = design.settings
    problem = replace(optimum.profile.problem, model=optimum.model)
    noise = optimum.profile.noise
    snr = float(optimum.profile.search.make_points().values["m0"].mean() / noise.min())
    perk = Perk(problem, PerkOptions(samples=60_000, seed=settings.seed))
    plan = PerkPlan(
        brightness=uniform(0.8 * snr, 1.2 * snr),
        of_m0=True,
        cover={name: prior for name in problem.known if isinstance(prior := problem.stated[name], Prior)},
        noise=(noise / noise.min()).tolist(),
        raw=False,
    )
    return perk, plan, session.cache(digest(CODE, problem.describe(), perk.options.model_dump()))


def _responses(design: Design, session: Session, optimum: _Optimum) -> dict[str, float]:
    """Return PERK's responses in white matter."""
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


def _with_perk_rmse(design: Design, session: Session, optima: list[_Optimum]) -> list[_Optimum]:
    """Add PERK's weighted error on held-out tissues."""
    settings = design.settings
    trainings = [_training(design, session, optimum) for optimum in optima]
    tasks = {task.key: task for perk, plan, cache in trainings for task in cache.tasks(perk.steps(plan), "rank")}
    raise_first_error(session.run(list(tasks.values())))
    ranked = []
    for optimum, (perk, plan, cache) in zip(optima, trainings, strict=True):
        errors = dict(zip(perk.regression(plan).names, cache(perk.key(plan))["holdout_rmse"], strict=True))
        errors["m0"] *= optimum.profile.noise.min()
        weighted = math.hypot(*(weight * errors[name] for name, weight in settings.weights.items()))
        ranked.append(replace(optimum, perk_rmse=weighted))
    remove_bulky(session.cache_folder)
    return sorted(ranked, key=lambda optimum: optimum.perk_rmse or 0.0)


def _finalists(design: Design, session: Session, starts: list[_Optimum]) -> list[_Optimum]:
    """Return the best designs, the chosen one first."""
    settings = design.settings
    starts = [start for start in starts if start.stage != _ROUGH]
    chosen = _distinct(starts, settings.finalists)
    for profile in design.profiles:  # so that the table compares every profile at its best
        chosen += [
            best
            for best in _distinct([start for start in starts if start.profile is profile], 1)
            if all(best is not other for other in chosen)
        ]
    optima = _distinct(_refine(session, "optimum", "finish", chosen), len(chosen))
    if settings.broad:
        robust = _most_robust(design, session, optima)
        ceiling = optima[0].cost * (1 + settings.tolerance)
        optima = sorted(
            [*robust, *optima],
            key=lambda optimum: (
                (0, float(optimum.found["broad_cost"])) if optimum.cost <= ceiling else (1, optimum.cost)
            ),
        )
    if settings.rank_by == "perk":
        optima = [*_with_perk_rmse(design, session, optima[: settings.finalists]), *optima[settings.finalists :]]
    return optima


def _is_foreign(path: Path) -> bool:
    return path.exists() and not path.read_bytes().startswith(_HEADING.encode())


def _headed(job: str) -> str:
    return f"{_HEADING} Checksum: {digest(job)[:8]}\n{job}"


def is_edited(job: Path) -> bool:
    text = job.read_text(encoding="utf-8", errors="replace") if job.exists() else None
    return text is not None and text != _headed(text.partition("\n")[2])


def _search(design: Design, session: Session) -> tuple[list[_Optimum], list[_Optimum]]:
    """Return all starts, and the finalists."""
    starts = _run_starts(design, session)
    errors = [str(start.found["error"]) for start in starts if "error" in start.found]
    if errors and not any(math.isfinite(start.cost) for start in starts):
        raise RunError(f"all {len(starts)} starts failed, {len(errors)} of them with an error: {errors[0]}")
    if not any(math.isfinite(start.cost) for start in starts if start.stage != _ROUGH):
        raise RunError(
            f"all {len(starts)} starts failed: the bound is infinite somewhere in the prior."
            " Use criterion 'bayesian' or 'quantile'"
        )
    return starts, _finalists(design, session, starts)


def run_design(design: Design, out: Path, cluster: Cluster) -> DesignResult:
    """Search for the best scans, or resume doing so, and write them into `out`."""
    if _is_foreign(out / "scans.toml"):
        raise InputError(f"{out / 'scans.toml'} exists, and hpcqmri didn't write it. Choose another folder")
    with open_session(out, cluster) as session:
        _adopt_earlier_results(design, session)
        starts, optima = _search(design, session)
        if not optima[0].profile.search.confirms(optima[0].found):
            log.info("The stored searches don't give the cost that they were stored with, so they are run again.")
            cache = session.cache(_STARTS)
            for key in cache.kept_keys():
                cache.forget(key)
            starts, optima = _search(design, session)
        return _write(design, out, starts, optima, _responses(design, session, optima[0]))


def _in_one_line(table: dict[str, Any]) -> str:
    return " ".join(f"{key}={value}" for key, value in table.items())


def _write(
    design: Design, out: Path, starts: list[_Optimum], optima: list[_Optimum], responses: dict[str, float]
) -> DesignResult:
    best = optima[0]
    settings = design.settings
    failed = sum(not math.isfinite(start.cost) for start in starts)
    warnings = [start.lost for start in starts if start.lost][:_MOST_LOST]
    search = best.profile.search
    points = best.profile.search.make_points()
    costs = search.cost.at(best.model, points)
    spreads = np.sqrt(search.cost.variances(best.model, points))
    if settings.criterion == "mean" and (share := tail_share(costs, points.weights)) > 0.5:
        warnings.append(
            f"The mean is ruled by its tail: the worst 1% of the prior gives {share:.0%} of it, so the design serves"
            " nearly singular tissues. Consider criterion 'bayesian' or 'quantile'."
        )
    if settings.total_time and (used := sum(scan.duration for scan in best.model.scans)) < 0.02 * settings.total_time:
        warnings.append(
            f"The scans take {used:.3g} s of total_time = {settings.total_time:g} s. If that was meant in milliseconds,"
            f' write "{settings.total_time:g} ms".'
        )
    rows = [
        {
            "rank": rank, "profile": optimum.profile.search.space.name, "kind": optimum.stage, "cost": optimum.cost,
            "broad_cost": float(optimum.found["broad_cost"]), "perk_rmse": optimum.perk_rmse,
            "total_time": sum(scan.duration for scan in optimum.model.scans), "rf_power": optimum.rf_power,
            "scans": "; ".join(_in_one_line(scan.as_table()) for scan in optimum.model.scans),
        }
        for rank, optimum in enumerate(optima, 1)
    ]  # fmt: skip
    scans = [scan.as_table() for scan in best.model.scans]
    tables = "".join(f"\n[[scans]]\n{tomli_w.dumps(scan)}" for scan in scans)
    write_text(
        out / "scans.toml", f"{_HEADING} Cost ({settings.criterion}): {best.cost:.6g}. Seconds and degrees.\n{tables}"
    )
    if is_edited(out / "job.toml"):
        warnings.append(f"{out / 'job.toml'} was edited or is not hpcqmri's, so it stays. The scans are in scans.toml.")
    else:
        job = job_for(settings, replace(best.profile.problem, model=best.model), best.profile.noise)
        write_text(out / "job.toml", _headed(f"# Name your own images and maps in [input].\n\n{tomli_w.dumps(job)}"))
    precision = expected_precision(search.cost, best.model, points, responses)
    write_tsv(out / "optima.tsv", rows)
    shown = np.random.default_rng(0).choice(len(points), min(len(points), 2000), replace=False)
    stored = {
        "format": FORMAT, "criterion": settings.criterion, "cost": best.cost, "scans": scans, "optima": rows,
        "rf_power": best.rf_power, "max_rf_power": settings.rf_limit,
        "failed_starts": failed, "warnings": warnings, "precision": precision,
        "units": {name: [own.title, own.unit] for name, own in ({"m0": M0} | best.model.parameters).items()},
        "starts": [{"profile": start.profile.search.space.name, "cost": start.cost} for start in starts],
        "prior": {name: values[shown] for name, values in points.values.items() if np.ptp(values) and name != "m0"},
        "sd": dict(zip(settings.weights, spreads[:, shown], strict=True)),
    }  # fmt: skip
    write_json(out / "design.json", stored)
    write_design_file(out, design, best.profile)
    return DesignResult(out.absolute(), scans, best.cost, rows, failed, warnings, precision)
