"""Why a sample fits badly: it is fitted again under each of the usual mistakes, to see whether one mends it."""

import contextlib
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.core.errors import InputError
from hpcqmri.estimators.base import Estimator
from hpcqmri.estimators.batch import Batch
from hpcqmri.estimators.direct.base import Direct
from hpcqmri.estimators.sample_fit import fit_sample, seconds_per_voxel
from hpcqmri.physics.model import ScanModel
from hpcqmri.physics.problem import make_problem
from hpcqmri.physics.sequences import Scan, Stfr
from hpcqmri.physics.sequences.spoiling import SpoiledScan, increments, with_spoiling

VOXELS = 96
_MENDED = 0.5  # of the misfit
_SECONDS = 3.0  # for the guesses that need many fits
_GAIN_STEPS = 14
_INCREMENTS = (117.0, 50.0, 150.0, 0.0)  # GE's, Siemens's and Philips's, and none
_USUAL_CYCLES = 2.0  # per mm
# Medians that no organ has at 3 T, in seconds. T1 rises about as the cube root of the field.
_PLAUSIBLE = {"t1": (0.15, 2.0), "t2": (0.003, 0.6)}


class Guess(NamedTuple):
    advice: str
    misfit: float


@dataclass(frozen=True)
class Diagnosis:
    estimator: Estimator
    sample: Batch  # of a few voxels
    gain_groups: Mapping[str, Sequence[int]]  # volumes that may have a gain of their own, by name

    def _misfit(self, batch: Batch, estimator: Estimator | None = None) -> float:
        """Return the misfit relative to the signal, per volume to spare so that every guess is judged alike."""
        fit = fit_sample(estimator or self.estimator, batch)
        if fit is None:
            return math.inf
        used = batch.used
        squares = ((batch.signals - fit.fitted)[:, used] ** 2).sum(axis=1) / np.maximum(used.sum() - fit.unknowns, 1)
        return float(
            np.sqrt(np.median(np.nan_to_num(squares / (batch.signals[:, used] ** 2).mean(axis=1), nan=np.inf)))
        )

    def _with(self, signals: Array) -> Batch:
        return replace(self.sample, signals=signals)

    def _simple_guesses(self) -> Iterator[tuple[str, Batch]]:
        sample = self.sample
        volumes = np.arange(sample.signals.shape[1])
        yield (
            "the volumes in reverse order. Check the order of `images` and of [[scans]]",
            self._with(sample.signals[:, ::-1]),
        )
        if "b0" in sample.known:
            mirrored = replace(sample, known=sample.known | {"b0": -sample.known["b0"]})
            yield "the opposite sign of the B0 map. Negate it, or make it with or without --conjugate", mirrored
        advice = f"the last volume left out. If it is the scanner's own map, set drop = [{len(volumes)}] in [input]"
        yield advice, sample.without(volumes == volumes[-1])

    def _reorderings(self) -> Iterator[tuple[str, Batch]]:
        signals = self.sample.signals
        count = signals.shape[1]
        pairs = itertools.combinations(range(count), 2) if count <= 8 else itertools.pairwise(range(count))
        orders = {}
        for first, second in pairs:
            order = list(range(count))
            order[first] = second
            order[second] = first
            orders[f"volumes {first + 1} and {second + 1} swapped"] = order
        # A first echo that is too dim is a sign of stimulated echoes, and no mistake in the order.
        stimulated = any(scan.stimulated_echoes for scan in self.estimator.problem.model.scans)
        for place in range(2, count) if self.estimator.models_refocusing or not stimulated else ():
            orders[f"the first volume moved to place {place + 1}"] = [*range(1, place + 1), 0, *range(place + 1, count)]
        for name, order in orders.items():
            yield f"{name}. Check the order of `images` and of [[scans]]", self._with(signals[:, order])

    def _gain(self, name: str, volumes: Sequence[int]) -> Guess:
        from scipy.optimize import minimize_scalar

        member = np.isin(np.arange(self.sample.signals.shape[1]), volumes)

        def misfit(log_gain: float) -> float:
            return min(self._misfit(self._with(self.sample.signals / np.where(member, math.exp(log_gain), 1))), 1e3)

        best = minimize_scalar(misfit, bounds=(-2.5, 2.5), method="bounded", options={"maxiter": _GAIN_STEPS})
        return Guess(
            f"a gain of {math.exp(best.x):.2f} for {name}. If the scanner changed it, set `gain` in [input]", best.fun
        )

    def _spoilings(self) -> Iterator[tuple[str, list[Scan]]]:
        scans = self.estimator.problem.model.scans
        signed = any(isinstance(scan, Stfr) for scan in scans)  # SPGR can't tell an increment from its opposite
        stated = increments(scans)
        if signed and stated - {0, 180, -180}:
            opposite = [
                with_spoiling([scan], -increments([scan]).pop())[0] if increments([scan]) else scan for scan in scans
            ]
            yield (
                f"the opposite sign of rf_spoiling. Set rf_spoiling = {-max(stated, key=abs):g} in [[scans]]",
                opposite,
            )
        for increment in (*_INCREMENTS, *(-own for own in _INCREMENTS if signed and own)) if not stated else ():
            advice = f"real spoiling. Set rf_spoiling = {increment:g} and the scanner's spoiler_cycles in [[scans]]"
            yield advice, with_spoiling(scans, increment, _USUAL_CYCLES)

    def best_spoiling(self) -> Guess | None:
        """Return the other spoiling that fits best, with its misfit over that of the job's own."""
        problem = self.estimator.problem
        if not isinstance(problem.model, ScanModel) or not any(isinstance(s, SpoiledScan) for s in problem.model.scans):
            return None
        guesses = []
        for advice, scans in self._spoilings():
            other = make_problem(ScanModel(scans, problem.model.tissue), problem.stated, problem.known)
            with contextlib.suppress(InputError):
                estimator = type(self.estimator)(other, self.estimator.options)
                guesses.append(Guess(advice, self._misfit(self.sample, estimator)))
        best = min(guesses, key=lambda guess: guess.misfit, default=None)
        return best and best._replace(misfit=best.misfit / self._misfit(self.sample))

    def remedy(self, thorough: bool) -> str | None:
        """Return what the images fit better with. A guess that is fitted must do clearly better than one that isn't."""
        before = self._misfit(self.sample)
        fits = _SECONDS / (len(self.sample) * seconds_per_voxel(self.estimator)) if thorough else 0
        batches = [*self._simple_guesses(), *itertools.islice(self._reorderings(), int(min(fits, 64)))]
        best = min((Guess(advice, self._misfit(batch)) for advice, batch in batches), key=lambda guess: guess.misfit)
        if (spoiling := self.best_spoiling()) and spoiling.misfit * before < best.misfit:
            best = spoiling._replace(misfit=spoiling.misfit * before)
        gains = [
            self._gain(*group) for group in itertools.islice(self.gain_groups.items(), int(min(fits / _GAIN_STEPS, 12)))
        ]
        if gains and (gain := min(gains, key=lambda guess: guess.misfit)).misfit < _MENDED * best.misfit:
            best = gain
        return best.advice if best.misfit < _MENDED * before < math.inf else None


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
        low, high = _PLAUSIBLE[name]
        expected = name in problem.stated and 0.6 < median / problem.free[name].centre < 1.7
        return expected or low <= median <= high * (max((field_strength or 3) / 3, 1) ** (1 / 3) if name == "t1" else 1)

    for name, median in medians(sample.signals).items():
        if not is_plausible(name, median):
            text = (
                f"The median {name.upper()} is {median:.3g} s, which is unusual for tissue, and these scans have no"
                " volume to spare that could show a mistake."
            )
            if is_plausible(name, reverse := medians(sample.signals[:, ::-1])[name]):
                return f"{text} With the volumes in reverse order it is {reverse:.3g} s: check their order."
            return f"{text} Check the order of the volumes, their gain, and [[scans]]."
    return None
