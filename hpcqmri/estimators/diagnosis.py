"""Why a sample fits badly: it is fitted again under each of the usual mistakes, to see whether one mends it."""

import contextlib
import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from hpcqmri.core.arrays import Array
from hpcqmri.core.errors import InputError
from hpcqmri.estimators.base import Estimator
from hpcqmri.estimators.batch import Batch
from hpcqmri.estimators.capabilities import FitsSamples
from hpcqmri.estimators.direct.base import Direct
from hpcqmri.estimators.sample_fit import fit_sample, seconds_per_voxel
from hpcqmri.estimators.screening import MODEL_TOLERANCE
from hpcqmri.estimators.volume_groups import gain_groups, reorderings, sequence_groups
from hpcqmri.physics.model import ScanModel
from hpcqmri.physics.priors import Prior, uniform
from hpcqmri.physics.problem import Problem, make_problem
from hpcqmri.physics.sequences import Bssfp, Scan, Stfr
from hpcqmri.physics.sequences.spoiling import SpoiledScan, increments, with_spoiling

VOXELS = 96
_FAR_BETTER = 0.5  # of the misfit
_BETTER_SPOILED = 0.87  # of the misfit: three standard errors of a sample's
_AT_NOISE = 1.5  # times the noise, whose level is itself an estimate
_REMNANT = 0.2  # of the misfit; a real scan may keep this, within the model's tolerance
_AS_GOOD = 1.25  # times the least misfit, by chance
_SECONDS = 3.0  # for the orders, and again for the gains
_QUICK_SECONDS = 0.2  # likewise, for a misfit that many sound scans have
_MOST_ORDERS = 96
_MOST_GAINS = 24
_LOG_GAINS = (-2.5, -1.6, -1.0, -0.6, -0.3, -0.12, 0.0, 0.12, 0.3, 0.6, 1.0, 1.6, 2.5)
_GAIN_STEPS = 10  # between two of those
_LEAST_GAIN = 0.05  # a smaller one may only take up the model's own error
_ANY_B1 = uniform(0.4, 1.6)
_INCREMENTS = (117.0, 50.0, 150.0, 0.0)  # GE's, Siemens's and Philips's, and none
_USUAL_CYCLES = 2.0  # per mm
_CHECK_ORDER = "Check the order of `images` and of [[scans]]"
# Medians that no organ has at 3 T, in seconds. T1 rises about as the cube root of the field.
_PLAUSIBLE = {"t1": (0.15, 2.0), "t2": (0.003, 0.6)}


class Cause(Enum):
    """A kind of mistake."""

    ORDER = auto()
    B0_SIGN = auto()
    SPOILING = auto()
    GAIN = auto()
    EXTRA_VOLUME = auto()
    B0 = auto()
    B1 = auto()


# By how much a guess is free to bend the fit. One that is freer may mend it by imitating another.
_TIERS = ((Cause.ORDER, Cause.B0_SIGN, Cause.SPOILING), (Cause.GAIN,), (Cause.B0, Cause.B1), (Cause.EXTRA_VOLUME,))


class Guess(NamedTuple):
    """One mistake, and the misfit that is left when it is undone."""

    cause: Cause
    advice: str
    misfit: float


def band_limit(problem: Problem) -> float | None:
    """Return the off-resonance, in Hz, beyond which the bands of these scans repeat. None if they have none."""
    periods = [scan.tr for scan in problem.model.scans if isinstance(scan, Bssfp)]
    periods += [scan.t_free for scan in problem.model.scans if isinstance(scan, Stfr) and scan.t_free]
    if not periods:
        return None
    return math.ceil(0.5 / min(periods))


def _with_phase_increments(scans: Sequence[Scan], replacements: dict[float, float]) -> list[Scan]:
    changed = []
    for scan in scans:
        if isinstance(scan, Bssfp):
            scan = scan.model_copy(update={"phase_increment": replacements[scan.phase_increment]})
        changed.append(scan)
    return changed


def _with_opposite_spoiling(scan: Scan) -> Scan:
    stated = increments([scan])
    if not stated:
        return scan
    return with_spoiling([scan], -stated.pop())[0]


def _spoilings(scans: Sequence[Scan]) -> Iterator[tuple[str, list[Scan]]]:
    """Yield the advice for each other spoiling that the scanner may have used, and the scans with it."""
    sign_matters = any(isinstance(scan, Stfr) for scan in scans)  # SPGR can't tell an increment from its opposite
    stated = increments(scans)
    if sign_matters and stated - {0, 180, -180}:
        advice = f"the opposite sign of rf_spoiling. Set rf_spoiling = {-max(stated, key=abs):g} in [[scans]]"
        yield advice, [_with_opposite_spoiling(scan) for scan in scans]
    if stated:
        return
    usual = list(_INCREMENTS)
    if sign_matters:
        usual += [-increment for increment in _INCREMENTS if increment]
    for increment in usual:
        advice = f"real spoiling. Set rf_spoiling = {increment:g} and the scanner's spoiler_cycles in [[scans]]"
        yield advice, with_spoiling(scans, increment, _USUAL_CYCLES)


def _joined(angles: Sequence[float]) -> str:
    return ", ".join(f"{angle:g}" for angle in angles)


@dataclass(frozen=True)
class Diagnosis:
    """Tries the usual mistakes on a sample, and names only those whose undoing mends its fit."""

    estimator: Estimator
    sample: Batch  # of a few voxels
    noise: float  # the misfit that noise alone would leave, in units of the sample's `noise`
    files: Sequence[str]  # of each volume

    def _misfit(self, batch: Batch, estimator: Estimator | None = None) -> float:
        """Return the noise that would leave the median voxel's misfit, so that every guess is judged alike."""
        fit = fit_sample(estimator or self.estimator, batch)
        if fit is None:
            return math.inf
        used = batch.used
        squares = (((batch.signals - fit.fitted) / batch.noise)[:, used] ** 2).sum(axis=1)
        by_chance = chdtri(np.maximum(used.sum() - fit.unknowns, 1), 0.5)
        return float(np.sqrt(np.median(np.where(np.isnan(squares), np.inf, squares / by_chance))))

    @functools.cached_property
    def _before(self) -> float:
        return self._misfit(self.sample)

    def _mends(self, guess: Guess) -> bool:
        """Return whether a guess leaves only the noise, or the little that any real scan departs from its model."""
        signals = (self.sample.signals / self.sample.noise)[:, self.sample.used]
        tolerated = MODEL_TOLERANCE * float(np.median(np.sqrt((signals**2).mean(axis=1))))
        return guess.misfit <= max(_AT_NOISE * self.noise, min(tolerated, _REMNANT * self._before))

    def _misfit_of(self, scans: Sequence[Scan], freed: dict[str, Prior] | None = None) -> float:
        """Return the misfit under other scans, or with some parameters `freed`."""
        from hpcqmri.estimators.lsq.estimator import Lsq, LsqOptions

        problem = self.estimator.problem
        assert isinstance(problem.model, ScanModel)
        freed = freed or {}
        known = {name: values for name, values in self.sample.known.items() if name not in freed}
        model = ScanModel(scans, problem.model.tissue, problem.model.signed)
        changed = make_problem(model, problem.stated | freed, tuple(known))
        batch = replace(self.sample, known=known)
        with contextlib.suppress(InputError):
            return self._misfit(batch, type(self.estimator)(changed, self.estimator.options))
        if not isinstance(self.estimator, FitsSamples):  # its sample is fitted by least squares in any case
            with contextlib.suppress(InputError):
                return self._misfit(batch, Lsq(changed, LsqOptions()))
        return math.inf

    def _simple_guesses(self) -> Iterator[Guess]:
        sample = self.sample
        if "b0" in sample.known:
            mirrored = replace(sample, known=sample.known | {"b0": -sample.known["b0"]})
            advice = "the opposite sign of the B0 map. Negate it, or make it with or without --conjugate"
            yield Guess(Cause.B0_SIGN, advice, self._misfit(mirrored))
        count = len(sample.noise)
        advice = f"the last volume left out. If it is the scanner's own map, set drop = [{count}] in [input]"
        yield Guess(Cause.EXTRA_VOLUME, advice, self._misfit(sample.without(np.arange(count) == count - 1)))

    def _phase_cycles(self) -> Iterator[Guess]:
        scans = self.estimator.problem.model.scans
        stated = list(dict.fromkeys(scan.phase_increment for scan in scans if isinstance(scan, Bssfp)))
        reordered = itertools.islice(itertools.permutations(stated), 1, 24)  # the first is as stated
        cycles = [list(order) for order in reordered]
        opposite = [(increment + 180) % 360 for increment in stated]
        if stated and opposite not in cycles:
            cycles.append(opposite)
        for cycle in cycles:
            changed = _with_phase_increments(scans, dict(zip(stated, cycle, strict=True)))
            advice = f"phase_increment = {_joined(cycle)} in place of {_joined(stated)}. {_CHECK_ORDER}"
            yield Guess(Cause.ORDER, advice, self._misfit_of(changed))

    def _orders(self, count: int) -> Iterator[Guess]:
        model = self.estimator.problem.model
        # A first echo that is too dim is a sign of stimulated echoes, and no mistake in the order.
        moves_first = self.estimator.models_refocusing or not any(scan.stimulated_echoes for scan in model.scans)
        for name, order in reorderings(model, self.files, moves_first)[:count]:
            batch = replace(self.sample, signals=self.sample.signals[:, order])
            yield Guess(Cause.ORDER, f"{name}. {_CHECK_ORDER}", self._misfit(batch))

    def _gain(self, name: str, volumes: Sequence[int], least: float = 0.0) -> Guess:
        """Fit one gain for these volumes. One whose logarithm is smaller than `least` counts as no remedy."""
        from scipy.optimize import minimize_scalar

        sample = self.sample
        member = np.isin(np.arange(len(sample.noise)), volumes)

        def misfit(log_gain: float) -> float:
            # The noise is divided too, or a large gain would hide a misfit by dimming its volumes.
            gains = np.where(member, math.exp(log_gain), 1)
            return min(self._misfit(replace(sample, signals=sample.signals / gains, noise=sample.noise / gains)), 1e30)

        # The misfit has several minima, so a coarse search goes first.
        place = int(np.argmin([misfit(log_gain) for log_gain in _LOG_GAINS]))
        around = _LOG_GAINS[max(place - 1, 0) : place + 2]
        best = minimize_scalar(
            misfit, bounds=(around[0], around[-1]), method="bounded", options={"maxiter": _GAIN_STEPS}
        )
        advice = f"a gain of {math.exp(best.x):.2f} for {name}. If the scanner changed it, set `gain` in [input]"
        if abs(best.x) >= least:
            return Guess(Cause.GAIN, advice, best.fun)
        return Guess(Cause.GAIN, advice, math.inf)

    def _freed(self, cause: Cause, prior: Prior) -> Guess:
        """Fit a field that the job takes as given."""
        problem = self.estimator.problem
        name = cause.name.lower()
        remedy = f"Give a {cause.name} map in [input.known]"
        if name in problem.known:
            remedy = f"Check the {cause.name} map's unit and position"
        setting = f"{name} = {{ uniform = [{prior.low:g}, {prior.high:g}] }}"
        advice = f"{cause.name} fitted in each voxel. {remedy}, or set {setting} in [model.priors]"
        return Guess(cause, advice, self._misfit_of(problem.model.scans, {name: prior}))

    def _fields(self) -> Iterator[Guess]:
        problem = self.estimator.problem
        limit = band_limit(problem)
        if limit and "b0" not in problem.free:
            yield self._freed(Cause.B0, uniform(-limit, limit))
        if "b1" not in problem.free and problem.model.scans and self.estimator.traits.takes_refocusing_from_b1:
            yield self._freed(Cause.B1, _ANY_B1)

    def _other_spoilings(self) -> list[Guess]:
        scans = self.estimator.problem.model.scans
        if not any(isinstance(scan, SpoiledScan) for scan in scans):
            return []
        return [Guess(Cause.SPOILING, advice, self._misfit_of(respoiled)) for advice, respoiled in _spoilings(scans)]

    def better_spoiling(self) -> str | None:
        """Return the other spoiling that mends the fit, if one does. The misfit needn't fall far."""
        best = min(self._other_spoilings(), key=lambda guess: guess.misfit, default=None)
        if best and best.misfit < _BETTER_SPOILED * self._before and self._mends(best):
            return best.advice
        return None

    def _guesses(self, seconds: float) -> Iterator[Guess]:
        # Where the misfit seems to be noise already, only the first guesses are made, in case that level is wrong.
        may_halve = _FAR_BETTER * self._before > self.noise
        affordable_fits = 0.0
        if may_halve:
            affordable_fits = seconds / (len(self.sample) * seconds_per_voxel(self.estimator))
        yield from self._simple_guesses()
        yield from self._phase_cycles()
        yield from self._orders(1 + int(min(affordable_fits, _MOST_ORDERS)))
        yield from self._other_spoilings()
        groups = gain_groups(self.estimator.problem.model, self.files)
        count = int(min(affordable_fits / (len(_LOG_GAINS) + _GAIN_STEPS), _MOST_GAINS))
        for name, volumes in itertools.islice(groups.items(), count):
            yield self._gain(name, volumes)
        if may_halve:
            yield from self._fields()

    def _likeliest(self, guesses: Iterable[Guess]) -> list[str]:
        """Return the guess that mends the fit, with those of other causes that the images can't tell from it."""
        if math.isinf(self._before):
            return []
        mending = [guess for guess in guesses if guess.misfit < _FAR_BETTER * self._before and self._mends(guess)]
        least = min((guess.misfit for guess in mending), default=0.0)
        advice: dict[Cause, str] = {}
        for guess in mending:  # the likeliest of each cause comes first
            if guess.misfit <= _AS_GOOD * least:
                advice.setdefault(guess.cause, guess.advice)
        for tier in _TIERS:
            if advice.keys() & tier:
                causes = dict.fromkeys((*tier, Cause.EXTRA_VOLUME))
                return [advice[cause] for cause in causes if cause in advice]
        return []

    def remedies(self, thorough: bool) -> list[str]:
        """Return the changes that mend a misfit beyond the model's tolerance."""
        return self._likeliest(self._guesses(_SECONDS if thorough else _QUICK_SECONDS))

    def subtle_remedies(self) -> list[str]:
        """Return the changes that mend a misfit within that tolerance. The maps take up most of these mistakes."""
        problem = self.estimator.problem
        guesses = []
        if len(self.estimator.scale_groups) == 1:  # else each sequence has a scale of its own already
            for name, volumes in sequence_groups(problem.model).items():
                guesses.append(self._gain(name, volumes, _LEAST_GAIN))
        limit = band_limit(problem)
        if limit and "b0" in problem.fixed:
            guesses.append(self._freed(Cause.B0, uniform(-limit, limit)))
        if not guesses:
            return []
        return self._likeliest(guesses)


def implausible_median(estimator: Estimator, sample: Batch, field_strength: float | None) -> str | None:
    """Describe an implausible median, if there is one, for a fit with no volume to spare, which matches any data."""
    problem = estimator.problem
    exact = len(problem.unknowns) == problem.model.volumes == problem.independent_volumes
    if not problem.model.single_pool or not exact or isinstance(estimator, Direct) or len(sample) < VOXELS:
        return None
    from hpcqmri.estimators.lsq.estimator import Lsq, LsqOptions

    def medians(signals: Array) -> dict[str, float]:
        maps = Lsq(problem, LsqOptions()).fit_sample(replace(sample, signals=signals)).maps
        return {name: float(np.nanmedian(maps[name])) for name in _PLAUSIBLE if name in maps}

    def is_plausible(name: str, median: float) -> bool:
        if name in problem.stated and 0.6 < median / problem.free[name].centre < 1.7:  # the job expects it
            return True
        low, high = _PLAUSIBLE[name]
        if name == "t1" and field_strength and field_strength > 3:
            high *= (field_strength / 3) ** (1 / 3)
        return low <= median <= high

    for name, median in medians(sample.signals).items():
        if is_plausible(name, median):
            continue
        text = (
            f"The median {name.upper()} is {median:.3g} s, which is unusual for tissue, and these scans have no"
            " volume to spare that could show a mistake."
        )
        in_reverse = medians(sample.signals[:, ::-1])[name]
        if is_plausible(name, in_reverse):
            return f"{text} With the volumes in reverse order it is {in_reverse:.3g} s: check their order."
        return f"{text} Check the order of the volumes, their gain, and [[scans]]."
    return None
