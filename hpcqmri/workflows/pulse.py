"""Running a pulse design: each start at each penalty is a task, stored as it finishes."""

import itertools
from collections.abc import Iterator
from dataclasses import asdict, astuple, dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcqmri.core.arrays import Array, Arrays, digest
from hpcqmri.core.errors import InputError
from hpcqmri.core.steps import Step
from hpcqmri.core.version import CODE, __version__
from hpcqmri.io.pulseq import HERTZ_PER_TESLA, write_pulseq
from hpcqmri.io.storage.files import read_own_json, write_json, write_tsv
from hpcqmri.pulses.algorithms import Limits, Search, energy, minimise, small_tip_pulse
from hpcqmri.pulses.judging import SAME_FLIP, Judged, judge, simulated
from hpcqmri.pulses.model import Goal
from hpcqmri.report.pulse import write_pulse_page
from hpcqmri.runtime.session import STATE, Session, open_session
from hpcqmri.spec.cluster import Cluster
from hpcqmri.spec.pulse import PulseDesign
from hpcqmri.spec.pulse_tables import SearchTable
from hpcqmri.workflows.code_file import write_code_file

FORMAT = 1
_OUTPUTS = ("pulse.tsv", "conventional.tsv", "pulse.seq", "pulse.json", "candidates.tsv", "costs.tsv", "index.html")
_NEAR_ENOUGH = 1.02  # of the least error; among those the least energy wins
# These are beyond most clinical scanners.
_STRONG_GRADIENT = 0.045  # T/m
_FAST_SLEW = 200.0  # T/m/s


@dataclass(frozen=True, eq=False)
class PulseResult:
    """What `design_pulse` found. Errors are relative, by Bloch simulation of the steady state."""

    folder: Path
    rf: Array  # in hertz
    error: float
    conventional_error: float
    equal_energy_error: float  # of a steady-state design with the conventional pulse's energy
    energy_ratio: float  # to the conventional pulse
    reached: bool  # whether `error` is within limits.error, at the wanted flip
    warnings: list[str]


class _Choice(NamedTuple):
    """What sets one search apart from the others."""

    algorithm: str
    penalty: float
    start: int


def _conventional(goal: Goal, judged: Goal) -> Arrays:
    rf = small_tip_pulse(goal, goal.excitation.response_matrix(), goal.weights)
    return {"rf": rf, "costs": np.empty(0), "diverged": np.array(False)} | simulated(judged, rf)


def _candidate(
    goal: Goal,
    judged: Goal,
    limits: Limits,
    settings: SearchTable,
    choice: _Choice,
    equal_energy: bool,
    conventional: Arrays,
) -> Arrays:
    if equal_energy:
        limits = replace(limits, energy=min(limits.energy, energy(conventional["rf"], goal.excitation.step)))
    search = Search(goal, limits, choice.penalty, settings.smoothing, conventional["rf"])
    result = minimise(search, choice.algorithm, choice.start, settings.seed, settings.iterations)
    return result | simulated(judged, result["rf"])


def _identity(goal: Goal) -> str:
    parts = [*astuple(goal.excitation), goal.pattern, goal.weights, goal.flip]
    return digest(CODE, [part.tolist() if isinstance(part, np.ndarray) else part for part in parts])


def _search(design: PulseDesign, session: Session) -> tuple[Judged, Judged, list[Judged]]:
    """Return the conventional pulse, the design of equal energy, and the other candidates."""
    goal = design.goal
    settings = design.tables.search
    shared = asdict(design.limits), settings.smoothing, settings.seed, settings.iterations

    def step_for(choice: _Choice, equal_energy: bool) -> Step:
        key = f"pulse-{digest(repr(shared), (choice, equal_energy))}"
        arguments = (goal, design.judged, design.limits, settings, choice, equal_energy)
        return Step(key, _candidate, arguments, ("conventional",), keep=True)

    conventional_step = Step("conventional", _conventional, (goal, design.judged), keep=True)
    least_penalty = min(settings.penalties)
    equal_step = step_for(_Choice("gauss-newton", least_penalty, 0), equal_energy=True)
    combinations = itertools.product(settings.algorithm, settings.penalties, range(settings.starts))
    steps = {choice: step_for(choice, equal_energy=False) for choice in itertools.starmap(_Choice, combinations)}
    cache = session.compute(digest(_identity(goal), _identity(design.judged)), [conventional_step], "start")
    cache = session.compute(cache.scope, [conventional_step, equal_step, *steps.values()], "search")
    conventional = judge(design.judged, cache(conventional_step.key), "small-tip", None, None)
    equal = judge(design.judged, cache(equal_step.key), "equal energy", least_penalty, 0)
    return conventional, equal, [judge(design.judged, cache(step.key), *choice) for choice, step in steps.items()]


def _best(candidates: list[Judged]) -> Judged:
    """Return the pulse of least energy among the most exact. Those with the wanted flip angle go first."""
    if any(candidate.has_flip for candidate in candidates):
        candidates = [candidate for candidate in candidates if candidate.has_flip]
    least_error = min(candidate.error for candidate in candidates)
    near = [candidate for candidate in candidates if candidate.error <= _NEAR_ENOUGH * least_error]
    return min(near, key=lambda candidate: candidate.energy)


def _cost_rows(candidates: list[Judged]) -> Iterator[dict[str, object]]:
    for candidate in candidates:
        for iteration, cost in enumerate(candidate.costs.tolist()):
            yield candidate.name | {"iteration": iteration, "cost": cost}


def _write_table(path: Path, rf: Array, goal: Goal) -> None:
    excitation = goal.excitation
    rows = np.column_stack([excitation.times, rf.real, rf.imag, excitation.gradients]).tolist()
    write_tsv(path, (dict(zip(("time", "rf_real", "rf_imag", "gx", "gy", "gz"), row, strict=True)) for row in rows))


def _warnings(
    design: PulseDesign, best: Judged, conventional: Judged, candidates: list[Judged], rephased: float
) -> list[str]:
    excitation = design.goal.excitation
    warnings = list(design.warnings)
    if best.error > design.tables.limits.error:
        hidden = design.goal.error(design.goal.excitation.simulate(best.rf)) < best.error / 2
        remedy = "Loosen the limits, lengthen the pulse, or widen the transition."
        if hidden:
            remedy = "Most of it lies between the places of the search: raise pattern.points, or give a finer image."
        warnings.append(
            f"The pattern was not reached: the best pulse's error is {best.error:.3g}, and limits.error is"
            f" {design.tables.limits.error:g}. {remedy}"
        )
    elif not best.has_flip:
        warnings.append(
            f"The pattern was not reached: the best pulse's flip angle is {best.flip:.3g}° on average, which gives"
            " another contrast. Loosen the limits, or lengthen the pulse."
        )
    elif best.flip_error > SAME_FLIP:
        warnings.append(
            f"The signal is as wanted, but the flip angle is off by {best.flip_error:.0%} (RMS) across the pattern, so"
            " the contrast varies. Loosen the limits, lengthen the pulse, or leave the edges out."
        )
    elif best.error > conventional.error:
        warnings.append("The conventional pulse, which heeds no limit or penalty, has the smaller error.")
    for algorithm in design.tables.search.algorithm:
        diverged = [candidate.diverged for candidate in candidates if candidate.algorithm == algorithm]
        if any(diverged):
            warnings.append(
                f"Algorithm '{algorithm}' diverged in {sum(diverged)} of {len(diverged)} searches;"
                " its best iterates were kept."
            )
    if rephased > excitation.train.te * (1 + 1e-9):
        warnings.append(
            f"The gradients in pulse.seq end {1000 * rephased:.3g} ms after the pulse's centre, which is later than"
            f" te = {1000 * excitation.train.te:g} ms."
        )
    tesla = excitation.gradients / HERTZ_PER_TESLA
    strongest = np.abs(tesla).max()
    fastest = np.abs(np.diff(tesla, axis=0)).max() / excitation.step
    if strongest > _STRONG_GRADIENT or fastest > _FAST_SLEW:
        warnings.append(
            f"The gradients reach {1000 * strongest:.3g} mT/m and {fastest:.3g} T/m/s during the pulse."
            " Check that your scanner can."
        )
    return warnings


def _write_pulse_file(out: Path, design: PulseDesign, best: Judged) -> None:
    chosen = ", ".join(f"{key} {value}" for key, value in best.name.items())
    comments = [
        "To search again, run: hpcqmri pulse pulse.toml --out FOLDER",
        f"The chosen pulse has {chosen}.",
        f"It was searched on {len(design.goal.pattern):,} places, and judged on {design.grid.size:,}.",
    ]
    write_code_file(out, "pulse", design.filled, comments)


def _refuse_foreign_files(out: Path, mark: Path) -> None:
    if mark.exists() or "hpcqmri" in (read_own_json(out / "pulse.json") or {}):
        return
    for name in _OUTPUTS:
        if (out / name).exists():
            raise InputError(f"{out / name} exists, and `hpcqmri pulse` didn't write it. Choose another folder")


def run_pulse(design: PulseDesign, out: Path, cluster: Cluster) -> PulseResult:
    """Search for the best pulse, or resume doing so, and write it into `out` with its tables and its page."""
    out = out.absolute()
    mark = out / STATE / "pulse"
    _refuse_foreign_files(out, mark)
    goal = design.goal
    excitation = goal.excitation
    with open_session(out, cluster) as session:
        mark.touch()
        conventional, equal, others = _search(design, session)
        candidates = [equal, *others]
        best = _best(others)
        rephased = write_pulseq(
            out / "pulse.seq", best.rf, excitation.gradients, excitation.step, excitation.centre, excitation.rephasing
        )
        result = PulseResult(
            folder=out,
            rf=best.rf,
            error=best.error,
            conventional_error=conventional.error,
            equal_energy_error=equal.error,
            energy_ratio=best.energy / conventional.energy,
            reached=best.has_flip and best.error <= design.tables.limits.error,
            warnings=_warnings(design, best, conventional, candidates, rephased),
        )
        _write_table(out / "pulse.tsv", best.rf, goal)
        _write_table(out / "conventional.tsv", conventional.rf, goal)
        rows = [pulse.row | {"chosen": pulse is best} for pulse in (conventional, *candidates)]
        write_tsv(out / "candidates.tsv", rows)
        write_tsv(out / "costs.tsv", _cost_rows(candidates))
        figures = {key: value for key, value in vars(result).items() if key not in ("folder", "rf")}
        origin = {"format": FORMAT, "version": __version__, "file": design.tables.model_dump(exclude_unset=True)}
        timing = {"centre": excitation.centre, "rephasing": excitation.rephasing}
        write_json(out / "pulse.json", figures | timing | {"hpcqmri": origin})
        _write_pulse_file(out, design, best)
        write_pulse_page(out / "index.html", design, best, conventional, candidates, result.warnings)
    return result
