"""Myelin water from the T2 spectrum of spin echoes."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from hpcqmri.core.arrays import Array, Arrays, digest
from hpcqmri.core.errors import InputError
from hpcqmri.core.recent import Recent
from hpcqmri.core.schema import AnyCase, Duration, Positive, Table
from hpcqmri.core.steps import Prepared, Step
from hpcqmri.estimators import clustering
from hpcqmri.estimators.base import Estimator
from hpcqmri.estimators.batch import Batch, SampleFit, in_blocks, misfit, noise_weights, row_sums
from hpcqmri.estimators.capabilities import ChoosesSettings, FitsSamples, FitsSpectra, GroupsVoxels
from hpcqmri.estimators.nnls.pooling import (
    B1_SPREADS,
    LOG_T1,
    DecayFitter,
    decay_terms,
    normal_nodes,
    pool_decays,
    term_names,
)
from hpcqmri.estimators.nnls.search import GCV, LCURVE, RULES, Lines, Solutions, fit_spectra, make_curve, make_walk
from hpcqmri.estimators.nnls.solver import Bases, make_scratch, table_bytes, tabulate
from hpcqmri.estimators.pooling import Pooled, PoolsRegions, RegionMeans
from hpcqmri.estimators.solvability import field_warnings
from hpcqmri.estimators.status import Status
from hpcqmri.estimators.traits import Traits
from hpcqmri.physics.model import ScanModel
from hpcqmri.physics.parameters import B1, M0, Quantity
from hpcqmri.physics.sequences.mese import Mese

ANGLE_STEP = 0.5  # degrees
WIDEST_ANGLE = 230.0  # the most that is searched with unequal pulses, which tell it from 360° less
KNOWN_B1 = (0.2, 1.8)  # beyond these the 90° pulse excites too little to fit
T1_STEP = 0.1  # relative; T1 enters only through stimulated echoes and saturation
FEWEST_ECHOES = 8
MOST_MYELIN = 0.5  # no tissue has more
MOST_TABLE_BYTES = 1_000_000_000
_MOST_KEPT_BYTES = 25_000_000
_recent_tables: Recent[Bases] = Recent(3)  # a subject needs its tables a dozen times, and so does the next
_EXTRAS = (
    Quantity("f_ie", "fraction", "Intra/extracellular water fraction"),
    Quantity("f_long", "fraction", "Fraction beyond ie_cutoff"),
    Quantity("t2_mean", "s", "Geometric mean T2 of the spectrum"),
    Quantity("t2_width", "ratio", "Standard deviation of ln T2 in the spectrum"),
    Quantity("weight", "ratio", "Weight of the penalty"),
    Quantity("chi2_factor", "ratio", "Factor by which the penalty raised the squared misfit"),
    Quantity("snr", "ratio", "Largest echo over the misfit"),
)


class NnlsOptions(Table):
    t2_range: tuple[Duration, Duration] = (0.015, 2.0)
    t2_points: Annotated[int, Field(ge=2, le=500)] = 40
    myelin_cutoff: Duration = 0.040
    ie_cutoff: Duration = 0.2
    regularization: Annotated[Literal["chi2", "lcurve", "gcv", "discrepancy", "fixed", "none"], AnyCase] = "chi2"
    chi2_factor: Annotated[Positive, Field(ge=1, le=10)] = 1.02
    weight: Positive | None = None
    basis: Annotated[Literal["epg", "exponential"], AnyCase] = "epg"
    spectrum: bool = False
    extras: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        low, high = self.t2_range
        if high > 30 or self.myelin_cutoff > 1 or self.ie_cutoff > 30:
            raise ValueError(
                't2_range or a cutoff looks like milliseconds. Times are in seconds: write 0.04 or "40 ms"'
            )
        if not low <= self.myelin_cutoff < min(high, self.ie_cutoff):
            raise ValueError(f"myelin_cutoff = {self.myelin_cutoff:g} s must lie inside t2_range and below ie_cutoff")
        if (self.regularization == "fixed") != (self.weight is not None):
            raise ValueError("give `weight` with regularization = 'fixed', and only then")
        return self


class NnlsPlan(clustering.Clusters):
    weights: list[float]  # of the echoes


class Nnls(Estimator[NnlsPlan], FitsSamples, FitsSpectra, GroupsVoxels, ChoosesSettings, PoolsRegions):
    plan_type = NnlsPlan
    traits = Traits(
        algorithm="non-negative least squares on a T2 spectrum",
        finds_b1=True,
        takes_refocusing_from_b1=False,
        reference=(
            "Prasloski T, Mädler B, Xiang QS, MacKay A, Jones C. Applications of stimulated echo correction to "
            "multicomponent T2 analysis. Magn Reson Med 2012;67:1803-1814"
        ),
        always_uncertain=("mwf",),
    )
    fit_gives_terms = False
    Options = NnlsOptions
    options: NnlsOptions

    def check(self) -> None:
        problem = self.problem
        scans = self.problem.model.scans
        if not problem.model.spectral:
            raise InputError(f"method 'nnls' fits tissue 'spectrum', not '{problem.model.name}'; change one of the two")
        if not problem.model.plain_spin_echoes or problem.model.volumes < 3:
            raise InputError("method 'nnls' needs at least three spin echoes, from sequence 'mese' or 'se'")
        if self.options.basis == "epg" and (len(scans) > 1 or not isinstance(scans[0], Mese)):
            raise InputError("basis 'epg' needs exactly one 'mese' scan. For uneven echoes set basis = 'exponential'")
        if problem.free or "t2" in (*problem.stated, *problem.known):
            name = next(iter(problem.free), "t2")
            raise InputError(
                f"method 'nnls' can't take that for {name}: it takes only a number or a map, for t1 and b1"
            )
        lines = self.options.t2_points
        if (unpadded := 8 * len(self.b1_grid) * lines * (3 * problem.model.volumes + 2 * lines)) > MOST_TABLE_BYTES:
            raise InputError(f"the bases would take {unpadded / 1e9:.1f} GB, over the limit of 1 GB; lower t2_points")

    def protocol_warnings(self) -> list[str]:
        model = self.problem.model
        warnings = []
        if model.volumes < FEWEST_ECHOES:
            warnings.append(
                f"Fewer than {FEWEST_ECHOES} echoes can't resolve a T2 spectrum, so the myelin water fraction is"
                " arbitrary."
            )
        if not self.models_refocusing and any(scan.has_unequal_pulses for scan in model.scans):
            warnings.append(
                "Basis 'exponential' neglects `slice_profile` and `later_refocus`. Basis 'epg' models them."
            )
        return warnings

    @property
    def needs_noise(self) -> bool:
        return self.options.regularization == "discrepancy"

    @property
    def models_refocusing(self) -> bool:
        return self.options.basis == "epg"

    @property
    def _searches_b1(self) -> bool:
        return self.options.basis == "epg" and "b1" not in (*self.problem.stated, *self.problem.known)

    @functools.cached_property
    def t2_lines(self) -> Array:
        return np.geomspace(*self.options.t2_range, self.options.t2_points)

    @functools.cached_property
    def _lines(self) -> Lines:
        cutoffs = np.array([self.options.myelin_cutoff, self.options.ie_cutoff, np.inf])
        peaks = (cutoffs * (1 + 1e-12)).searchsorted(self.t2_lines)
        return Lines(np.log(self.t2_lines), peaks, int(np.count_nonzero(peaks == 0)))

    @functools.cached_property
    def b1_grid(self) -> Array:
        scan = self.problem.model.scans[0]
        if self.options.basis == "exponential" or not isinstance(scan, Mese):
            return np.ones(1)
        if self._searches_b1:
            most = WIDEST_ANGLE if scan.has_unequal_pulses else 180.0
            angles = np.arange(most, scan.refocus / 2 - 1e-9, -ANGLE_STEP)[::-1]
            return angles.clip(max=KNOWN_B1[1] * scan.refocus) / scan.refocus
        if "b1" in self.problem.known:
            return np.linspace(*KNOWN_B1, round(np.ptp(KNOWN_B1) * 180 / ANGLE_STEP) + 1)
        return np.array([self.problem.fixed["b1"]])

    @property
    def quantities(self) -> list[Quantity]:
        return [
            Quantity("mwf", "fraction", "Myelin water fraction"),
            Quantity("t2_myelin", "s", "Geometric mean T2 of myelin water"),
            Quantity("t2_ie", "s", "Geometric mean T2 of intra/extracellular water"),
            M0,
            *([B1] if self._searches_b1 else []),
            *(_EXTRAS if self.options.extras else ()),
        ]

    @property
    def spectrum_axis(self) -> Array:
        return self.t2_lines if self.options.spectrum else np.empty(0)

    @property
    def seconds_per_voxel(self) -> float:
        return (self.options.t2_points / 40) * (2.5e-5 if self.options.regularization in ("gcv", "lcurve") else 1e-5)

    @property
    def _table_bytes(self) -> int:
        return table_bytes(len(self.b1_grid), self.problem.model.volumes, self.options.t2_points)

    @property
    def working_bytes(self) -> int:
        return super().working_bytes + self._table_bytes

    def plan(self, sample: Batch, known: Arrays) -> NnlsPlan:
        t1_map = {"t1": known["t1"]} if self.regroups else {}
        clusters = clustering.cluster(self.problem.model, sample, t1_map, None, T1_STEP)
        return NnlsPlan(centres=clusters.centres, lattice=clusters.lattice, weights=noise_weights(sample))

    def choices(self, plan: NnlsPlan, prepared: Prepared) -> list[str]:
        sentences = []
        if (rule := self.options.regularization) not in ("fixed", "none"):
            sentences.append(f"NNLS chose the weight of its penalty in each voxel, by the rule '{rule}'.")
        if self.regroups:
            sentences.append(f"NNLS rounded the T1 map to {len(plan.centres):,} values.")
        return sentences

    @property
    def regroups(self) -> bool:
        return "t1" in self.problem.known and self.options.basis == "epg"

    def groups(self, known: Arrays, plan: NnlsPlan) -> Array:
        return clustering.nearest_centre(self.problem.model, known, plan, T1_STEP)

    def steps(self, plan: NnlsPlan) -> list[Step]:
        return [Step(_key(centre, plan), self.make_bases, (centre, plan.weights)) for centre in plan.centres]

    def make_bases(self, centre: dict[str, float], weights: Sequence[float]) -> Arrays:
        """Make the decay curves. `bases` is (angles, echoes, lines), with each echo times its weight."""
        return self._with_eigenvalues(self._curves(centre) * np.array(weights)[:, None])

    def _curves(self, centre: dict[str, float], b1_shift: float = 0.0) -> Array:
        if self.options.basis == "exponential":
            return np.exp(-self.problem.model.echo_times()[None, :, None] / self.t2_lines)
        b1, t2 = np.meshgrid(self.b1_grid + b1_shift, self.t2_lines, indexing="ij")
        signal = self.problem.signal(centre | {"b1": b1.ravel(), "t2": t2.ravel()})
        return signal.reshape(-1, *b1.shape).transpose(1, 0, 2)

    def _with_eigenvalues(self, bases: Array) -> Arrays:
        eigenvalues = np.zeros(bases.shape[::2])
        if self.options.regularization == "gcv":
            eigenvalues[:, : min(bases.shape[1:])] = np.linalg.svd(bases, compute_uv=False) ** 2
        return {"bases": np.ascontiguousarray(bases), "eigenvalues": eigenvalues}

    def _tabulated(
        self, centre: dict[str, float], weights: list[float], used: Array, read: Callable[[], Arrays]
    ) -> Bases:
        """Return the solver's tables for the echoes that are used. `read` gives what `make_bases` does."""

        def make() -> Bases:
            stored = read()
            return load_bases(stored if used.all() else self._with_eigenvalues(stored["bases"][:, used]))

        if self._table_bytes > _MOST_KEPT_BYTES:
            return make()
        options = self.options
        grids = options.basis, options.t2_range, options.t2_points, options.regularization == "gcv"
        return _recent_tables.get(
            digest(self.problem.describe(), self._searches_b1, grids, centre, weights, used), make
        )

    def _planned_bases(self, centre: dict[str, float], plan: NnlsPlan, prepared: Prepared, used: Array) -> Bases:
        return self._tabulated(centre, plan.weights, used, lambda: prepared(_key(centre, plan)))

    def can_fit(self, used: Array) -> bool:
        """Return whether these echoes suffice. Myelin water must not have decayed by the first echo that is left."""
        enough = used.sum() >= min(FEWEST_ECHOES, len(used) - 1)
        return bool(enough and self.problem.model.echo_times()[used].min() <= self.options.myelin_cutoff)

    def fit_sample(self, sample: Batch) -> SampleFit:
        """Fit without the penalty, which raises the misfit, and at one T1, which barely matters."""
        plain = Nnls(self.problem, self.options.model_copy(update={"regularization": "none", "weight": None}))
        weights = noise_weights(sample)
        centre = {name: float(np.median(sample.known[name])) for name in {"t1"} & set(sample.known)}
        bases = plain._tabulated(
            centre, weights, np.ones(len(weights), bool), lambda: plain.make_bases(centre, weights)
        )
        spectra, angles, *_ = plain.solve(bases, replace(sample, signals=sample.signals * weights))
        fitted = _signals(bases, angles, spectra) / np.where(sample.used, weights, 1)
        myelin = spectra[:, self.t2_lines <= self.options.myelin_cutoff].sum(axis=1)
        maps = {"mwf": myelin / np.maximum(spectra.sum(axis=1), 1e-300)}
        return SampleFit(fitted, (spectra > 0).sum(axis=1) + self._searches_b1, maps)

    def warnings(self, sample: Batch, plan: NnlsPlan) -> list[str]:
        median = float(np.median(self.fit_sample(sample[:: 1 + len(sample) // 256]).maps["mwf"]))
        if median < MOST_MYELIN:
            return []
        return [
            f"The median myelin water fraction is {median:.0%}, so the tissue's main T2 lies under myelin_cutoff, as in"
            " fixed tissue or at high field. Lower `myelin_cutoff` and `t2_range` to suit it."
        ]

    def warnings_at(self, field_strength: float) -> list[str]:
        if field_strength <= 5 or self.options.myelin_cutoff != NnlsOptions().myelin_cutoff:
            return []
        return field_warnings(field_strength, ["t2_range", "myelin_cutoff"])

    def fit(self, batch: Batch, plan: NnlsPlan, prepared: Prepared) -> Arrays:
        maps: Arrays = {}
        used = batch.used
        weights = np.array(plan.weights)[used]
        uneven = weights.min() < 1
        weighted = replace(batch, signals=batch.signals[:, used] * weights) if uneven or not used.all() else batch
        for centre, voxels in clustering.members(self.problem.model, batch, plan, T1_STEP):
            bases = self._planned_bases(centre, plan, prepared, used)
            fit_block = functools.partial(self._fit_block, bases, weights if uneven else None)
            for name, values in in_blocks(fit_block, weighted[voxels], 8192).items():
                maps.setdefault(name, np.empty(len(batch)))[voxels] = values
        return maps

    def solve(self, bases: Bases, batch: Batch) -> Solutions:
        """Fit each voxel's spectrum. Its angles are indices into `b1_grid`."""
        if self._searches_b1 and any(scan.has_unequal_pulses for scan in self.problem.model.scans):
            return self._solve_at(bases, batch, self._better_branch(bases, batch), self.options.regularization)
        angles = np.full(len(batch), -1 if self._searches_b1 else 0)
        if "b1" in batch.known and len(self.b1_grid) > 1:
            steps = (batch.known["b1"] - self.b1_grid[0]) / (self.b1_grid[1] - self.b1_grid[0])
            angles = np.rint(steps).astype(np.int64).clip(0, len(self.b1_grid) - 1)
        return self._solve_at(bases, batch, angles, self.options.regularization)

    def _better_branch(self, bases: Bases, batch: Batch) -> Array:
        """Solve on both sides of 180°.

        With unequal pulses the misfit has a minimum on either side of 180°, and only one of them is right.
        """
        split = len(self.b1_grid) - 1 - round((WIDEST_ANGLE - 180) / ANGLE_STEP)
        below, above = (
            self._solve_at(Bases(*(table[side] for table in bases)), batch, np.full(len(batch), -1), "none")
            for side in (slice(split + 1), slice(split, None))
        )
        return np.where(above.misfits < below.misfits, split + above.angles, below.angles)

    def _solve_at(self, bases: Bases, batch: Batch, angles: Array, regularization: str) -> Solutions:
        misfits, weights, factors, spreads = np.empty((4, len(batch)))
        spectra = np.empty((len(batch), len(self.t2_lines)))
        out = Solutions(spectra, angles, misfits, weights, factors, spreads, np.zeros((2, 3, len(batch))))
        settings = np.full(len(batch), self.options.weight or self.options.chi2_factor)
        if self.needs_noise:
            settings = batch.noise.min() * batch.noise_shares
        signals = np.ascontiguousarray(batch.signals, float)
        rule = RULES[regularization]
        eigenvalues = bases.eigenvalues if rule == GCV else None
        curve = make_curve() if rule == LCURVE else None
        fit_spectra(
            signals,
            bases,
            rule,
            settings,
            self._lines,
            make_scratch(bases),
            make_walk(),
            eigenvalues,
            curve,
            out,
        )
        return out

    def _fit_block(self, bases: Bases, weights: Array | None, batch: Batch) -> Arrays:
        solved = self.solve(bases, batch)
        spectra, angles, misfits, *_ = solved
        if weights is not None:  # the solver's misfit is the weighted one
            misfits = misfit(batch.signals / weights, _signals(bases, angles, spectra) / weights)
        totals = solved.peaks[0]
        with np.errstate(invalid="ignore"):
            log_means = solved.peaks[1] / totals  # NaN for an empty peak
        m0 = totals[0] + totals[1] + totals[2]
        failed = ~(m0 > 0)
        m0[failed] = np.nan
        status = np.where(failed, Status.NOT_CONVERGED, Status.FITTED)
        maps = {"mwf": totals[0] / m0, "t2_myelin": np.exp(log_means[0]), "t2_ie": np.exp(log_means[1]), "m0": m0}
        maps["sd_mwf"] = np.where(failed, np.nan, solved.spreads * batch.noise.min() * batch.noise_shares)
        if self.options.extras:
            maps |= self._extras(solved, totals / m0, spectra / m0[:, None], batch.signals.max(axis=1) / misfits)
        if self._searches_b1:
            maps["b1"] = self.b1_grid[angles]
            status[(angles == 0) & ~failed] = Status.AT_BOUND
        elif "b1" in batch.known and len(self.b1_grid) > 1:
            beyond = (batch.known["b1"] < KNOWN_B1[0]) | (batch.known["b1"] > KNOWN_B1[1])
            status[beyond] = Status.BAD_KNOWN_MAP
            spectra[beyond] = misfits[beyond] = np.nan
            maps = {name: np.where(beyond, np.nan, values) for name, values in maps.items()}
        lines = {f"spectrum_{i}": spectra[:, i] for i in range(len(self.spectrum_axis))}
        return maps | lines | {"rmse": misfits, "status": status}

    def _extras(self, solved: Solutions, peaks: Array, shares: Array, snr: Array) -> Arrays:
        log_t2 = np.log(self.t2_lines)
        mean = row_sums(shares * log_t2)
        width = np.sqrt(row_sums(shares * (log_t2 - mean[:, None]) ** 2))
        values = peaks[1], peaks[2], np.exp(mean), width, solved.weights, solved.factors, snr
        return {quantity.name: value for quantity, value in zip(_EXTRAS, values, strict=True)}

    def spectrum_of(self, voxel: Batch, plan: NnlsPlan, prepared: Prepared) -> list[tuple[float, float]]:
        maps = Nnls(self.problem, self.options.model_copy(update={"spectrum": True})).fit(voxel, plan, prepared)
        shares = np.nan_to_num([maps[f"spectrum_{line}"][0] / maps["m0"][0] for line in range(len(self.t2_lines))])
        return list(zip(self.t2_lines.round(6).tolist(), shares.round(4).tolist(), strict=True))

    def predict(self, batch: Batch, maps: Arrays, plan: NnlsPlan, prepared: Prepared) -> Array:
        fitted = np.empty(batch.signals.shape)
        weighted = replace(batch, signals=(batch.signals * plan.weights)[:, batch.used])
        for centre, voxels in clustering.members(self.problem.model, batch, plan, T1_STEP):
            seen = self._planned_bases(centre, plan, prepared, batch.used)
            whole = self._planned_bases(centre, plan, prepared, np.ones_like(batch.used))
            spectra, angles, *_ = self.solve(seen, weighted[voxels])
            fitted[voxels] = _signals(whole, angles, spectra) / plan.weights
        return fitted

    @property
    def pooling_terms(self) -> list[str]:
        return term_names(self.problem.model.volumes, self.regroups)

    def terms_of(self, batch: Batch, plan: NnlsPlan, prepared: Prepared) -> Arrays:
        return decay_terms(batch)

    def pool(self, regions: Sequence[RegionMeans], plan: NnlsPlan, prepared: Prepared) -> list[Pooled]:
        by_t1: dict[float | None, list[int]] = {}
        for place, region in enumerate(regions):
            t1 = None
            if LOG_T1 in region.terms:
                t1 = float(np.exp(T1_STEP * round(region.terms[LOG_T1] / T1_STEP)))
            by_t1.setdefault(t1, []).append(place)
        estimator = self._for_mean_decays()
        spreads = B1_SPREADS if estimator._searches_b1 else (0.0,)
        found: dict[int, Pooled] = {}
        for t1, places in by_t1.items():
            fitter_for = functools.partial(estimator._decay_fitter, {"t1": t1} if t1 else {}, plan)
            estimates = pool_decays([regions[place] for place in places], fitter_for, spreads)
            found |= dict(zip(places, estimates, strict=True))
        return [found[place] for place in range(len(regions))]

    def _for_mean_decays(self) -> "Nnls":
        """Return the estimator that fits a region.

        It searches the angle even beside a B1 map, as a mean of decays isn't the decay at the mean B1. It takes the
        default penalty, which fades with the noise, since one that is set for a voxel would keep a voxel's bias.
        Its curves keep their signs: a short T2's inverted echoes are lost in a voxel's noise, but not in a mean's.
        """
        model = self.problem.model
        assert isinstance(model, ScanModel)
        problem = replace(self.problem, model=ScanModel(model.scans, model.tissue, signed=True))
        if "b1" in problem.known:
            stated = {name: value for name, value in problem.stated.items() if name != "b1"}
            known = tuple(name for name in problem.known if name != "b1")
            problem = replace(problem, stated=stated, known=known, fixed=problem.fixed | {"b1": 1.0})
        penalty = NnlsOptions().model_dump(include={"regularization", "chi2_factor", "weight"})
        return Nnls(problem, self.options.model_copy(update=penalty))

    def _decay_fitter(self, centre: dict[str, float], plan: NnlsPlan, b1_spread: float) -> DecayFitter:
        """Return the fitter for regions in which B1 is normal, with this standard deviation."""
        weights = np.array(plan.weights)
        nodes, shares = normal_nodes(5 if b1_spread else 1)
        curves = np.sum(
            [share * self._curves(centre, b1_spread * node) for node, share in zip(nodes, shares, strict=True)], axis=0
        )
        bases = load_bases(self._with_eigenvalues(curves * weights[:, None]))

        def solve(decays: Array) -> Solutions:
            return self.solve(bases, Batch(decays * weights, {}, 1 / weights, np.arange(len(decays))))

        return DecayFitter(solve, curves, self._lines.peak == 0)


def _key(centre: dict[str, float], plan: NnlsPlan) -> str:
    return f"bases-{digest(centre, plan.weights)}"


def _signals(bases: Bases, angles: Array, spectra: Array) -> Array:
    """Return the spectra's signals (n, echoes), added up a line at a time in the same order for any batch."""
    echoes = bases.by_echo.shape[1]
    total = np.zeros((len(spectra), echoes))
    for line, amplitudes in enumerate(spectra.T):
        present = np.flatnonzero(amplitudes)
        total[present] += bases.by_line[angles[present], line, :echoes] * amplitudes[present, None]
    return total


def load_bases(stored: Arrays) -> Bases:
    return tabulate(stored["bases"])._replace(eigenvalues=np.array(stored["eigenvalues"]))
