"""Myelin water from the T2 spectrum of spin echoes."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from hpcqmri.core.arrays import Array, Arrays, digest
from hpcqmri.core.errors import InputError
from hpcqmri.core.recent import Recent
from hpcqmri.core.steps import Prepared, Step
from hpcqmri.estimators import clustering
from hpcqmri.estimators.base import Estimator
from hpcqmri.estimators.batch import Batch, SampleFit, in_blocks, noise_weights
from hpcqmri.estimators.capabilities import ChoosesSettings, FitsSamples, FitsSpectra, GroupsVoxels
from hpcqmri.estimators.nnls.maps import ESTIMATES, EXTRAS, fit_maps
from hpcqmri.estimators.nnls.options import NnlsOptions
from hpcqmri.estimators.nnls.pooling import decay_terms, pool_regions, term_names
from hpcqmri.estimators.nnls.solver import Bases, table_bytes, tabulate
from hpcqmri.estimators.nnls.spectra import T1_STEP, SpectrumSolver, fitted_signals
from hpcqmri.estimators.pooling import Pooled, PoolsRegions, RegionMeans
from hpcqmri.estimators.solvability import field_warnings
from hpcqmri.estimators.traits import Traits
from hpcqmri.physics.parameters import B1, Quantity
from hpcqmri.physics.sequences.mese import Mese

FEWEST_ECHOES = 8
MOST_MYELIN = 0.5  # no tissue has more
MOST_TABLE_BYTES = 1_000_000_000
_MOST_KEPT_BYTES = 25_000_000
_recent_tables: Recent[Bases] = Recent(3)  # a subject needs its tables a dozen times, and so does the next


class NnlsPlan(clustering.Clusters):
    """The values of the T1 map that get bases of their own, and how the noise weighs the echoes."""

    weights: list[float]  # of the echoes


class Nnls(
    Estimator[NnlsPlan],
    SpectrumSolver,
    FitsSamples,
    FitsSpectra[NnlsPlan],
    GroupsVoxels[NnlsPlan],
    ChoosesSettings[NnlsPlan],
    PoolsRegions[NnlsPlan],
):
    """Fits a T2 spectrum to each voxel. The myelin water fraction is its share up to `myelin_cutoff`."""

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
        if problem.free or "t2" in problem.stated or "t2" in problem.known:
            name = next(iter(problem.free), "t2")
            raise InputError(
                f"method 'nnls' can't take that for {name}: it takes only a number or a map, for t1 and b1"
            )
        lines = self.options.t2_points
        unpadded = 8 * len(self.b1_grid) * lines * (3 * problem.model.volumes + 2 * lines)
        if unpadded > MOST_TABLE_BYTES:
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
    def quantities(self) -> list[Quantity]:
        quantities = list(ESTIMATES)
        if self.searches_b1:
            quantities.append(B1)
        if self.options.extras:
            quantities += EXTRAS
        return quantities

    @property
    def spectrum_axis(self) -> Array:
        if self.options.spectrum:
            return self.t2_lines
        return np.empty(0)

    @property
    def seconds_per_voxel(self) -> float:
        for_40_lines = 1e-5
        if self.options.regularization in ("gcv", "lcurve"):
            for_40_lines = 2.5e-5
        return (self.options.t2_points / 40) * for_40_lines

    @property
    def _table_bytes(self) -> int:
        return table_bytes(len(self.b1_grid), self.problem.model.volumes, self.options.t2_points)

    @property
    def working_bytes(self) -> int:
        return super().working_bytes + self._table_bytes

    def plan(self, sample: Batch, known: Arrays) -> NnlsPlan:
        t1_map = {}
        if self.regroups:
            t1_map["t1"] = known["t1"]
        clusters = clustering.cluster(self.problem.model, sample, t1_map, None, T1_STEP)
        return NnlsPlan(centres=clusters.centres, lattice=clusters.lattice, weights=noise_weights(sample))

    def choices(self, plan: NnlsPlan, prepared: Prepared) -> list[str]:
        sentences = []
        rule = self.options.regularization
        if rule not in ("fixed", "none"):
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

    def _tabulated(
        self, centre: dict[str, float], weights: list[float], used: Array, read: Callable[[], Arrays]
    ) -> Bases:
        """Return the solver's tables for the echoes that are used. `read` gives what `make_bases` does."""

        def make() -> Bases:
            stored = read()
            if not used.all():
                stored = self.with_eigenvalues(stored["bases"][:, used])
            return load_bases(stored)

        if self._table_bytes > _MOST_KEPT_BYTES:
            return make()
        options = self.options
        grids = options.basis, options.t2_range, options.t2_points, options.regularization == "gcv"
        name = digest(self.problem.describe(), self.searches_b1, grids, centre, weights, used)
        return _recent_tables.get(name, make)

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
        centre = {}
        if "t1" in sample.known:
            centre["t1"] = float(np.median(sample.known["t1"]))
        all_echoes = np.ones(len(weights), bool)
        bases = plain._tabulated(centre, weights, all_echoes, lambda: plain.make_bases(centre, weights))
        solved = plain.solve(bases, replace(sample, signals=sample.signals * weights))
        fitted = fitted_signals(bases, solved) / np.where(sample.used, weights, 1)
        unknowns = (solved.spectra > 0).sum(axis=1)
        if self.searches_b1:
            unknowns += 1
        myelin = solved.spectra[:, self.t2_lines <= self.options.myelin_cutoff].sum(axis=1)
        mwf = myelin / np.maximum(solved.spectra.sum(axis=1), 1e-300)
        return SampleFit(fitted, unknowns, {"mwf": mwf})

    def warnings(self, sample: Batch, plan: NnlsPlan) -> list[str]:
        few = sample[:: 1 + len(sample) // 256]
        median = float(np.median(self.fit_sample(few).maps["mwf"]))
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
        weighted = batch
        if uneven or not used.all():
            weighted = replace(batch, signals=batch.signals[:, used] * weights)
        for centre, voxels in clustering.members(self.problem.model, batch, plan, T1_STEP):
            bases = self._planned_bases(centre, plan, prepared, used)
            fit_block = functools.partial(fit_maps, self, bases, weights if uneven else None)
            for name, values in in_blocks(fit_block, weighted[voxels], 8192).items():
                maps.setdefault(name, np.empty(len(batch)))[voxels] = values
        return maps

    def spectrum_of(self, voxel: Batch, plan: NnlsPlan, prepared: Prepared) -> list[tuple[float, float]]:
        with_spectrum = Nnls(self.problem, self.options.model_copy(update={"spectrum": True}))
        maps = with_spectrum.fit(voxel, plan, prepared)
        shares = np.nan_to_num([maps[f"spectrum_{line}"][0] / maps["m0"][0] for line in range(len(self.t2_lines))])
        return list(zip(self.t2_lines.round(6).tolist(), shares.round(4).tolist(), strict=True))

    def predict(self, batch: Batch, maps: Arrays, plan: NnlsPlan, prepared: Prepared) -> Array:
        fitted = np.empty(batch.signals.shape)
        weighted = replace(batch, signals=(batch.signals * plan.weights)[:, batch.used])
        for centre, voxels in clustering.members(self.problem.model, batch, plan, T1_STEP):
            of_used_echoes = self._planned_bases(centre, plan, prepared, batch.used)
            of_all_echoes = self._planned_bases(centre, plan, prepared, np.ones_like(batch.used))
            solved = self.solve(of_used_echoes, weighted[voxels])
            fitted[voxels] = fitted_signals(of_all_echoes, solved) / plan.weights
        return fitted

    @property
    def pooling_terms(self) -> list[str]:
        return term_names(self.problem.model.volumes, self.regroups)

    def terms_of(self, batch: Batch, plan: NnlsPlan, prepared: Prepared) -> Arrays:
        return decay_terms(batch)

    def pool(self, regions: Sequence[RegionMeans], plan: NnlsPlan, prepared: Prepared) -> list[Pooled]:
        return pool_regions(regions, self.problem, self.options, np.array(plan.weights))


def _key(centre: dict[str, float], plan: NnlsPlan) -> str:
    return f"bases-{digest(centre, plan.weights)}"


def load_bases(stored: Arrays) -> Bases:
    """Return the solver's tables, from what `make_bases` gives."""
    return tabulate(stored["bases"], stored["eigenvalues"])
