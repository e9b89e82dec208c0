"""PERK as an estimator: which model a subject needs, and whether a saved one suits the job."""

import copy
import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field

from hpcqmri.core.arrays import Array, Arrays, digest
from hpcqmri.core.difference import first_difference
from hpcqmri.core.errors import InputError
from hpcqmri.core.schema import AnyCase, Positive, Record, Seed, Table
from hpcqmri.core.steps import Prepared, Step
from hpcqmri.core.version import __version__
from hpcqmri.estimators.base import Estimator, Plan, PreparingCost
from hpcqmri.estimators.batch import Batch, in_blocks
from hpcqmri.estimators.capabilities import ChoosesSettings, LeansOnPrior
from hpcqmri.estimators.perk import cost, ranges
from hpcqmri.estimators.perk.holdout import describe_settings
from hpcqmri.estimators.perk.region_training import RegionTraining
from hpcqmri.estimators.perk.regions import REGION_INTERCEPTS, REGION_WEIGHTS, TERMS, estimate_of
from hpcqmri.estimators.perk.regression import Regression
from hpcqmri.estimators.perk.responses import simulate_responses
from hpcqmri.estimators.perk.training import BANDWIDTHS, Training, kernel_key
from hpcqmri.estimators.pooling import OLDER_MODEL, POOLED_MAP, Pooled, PoolsRegions, RegionMeans
from hpcqmri.estimators.solvability import has_volumes_for_unknowns
from hpcqmri.estimators.status import Status
from hpcqmri.estimators.traits import Traits
from hpcqmri.physics.priors import Prior
from hpcqmri.physics.sequences.spoiling import with_spoiling

MODEL_FORMAT = 1
_PLAIN, _QUIET = "", "quiet_"  # the tiers: the model for voxels as they are, and that for denoised ones


class PerkOptions(Table):
    """The size of PERK's regression. A `bandwidth` or `ridge` that is left out is chosen on held-out samples."""

    samples: Annotated[int, Field(ge=1000, le=10**8)] = 160_000
    features: Annotated[int, Field(ge=4, le=10_000)] = 1000
    bandwidth: Positive | None = None
    ridge: Positive | None = None
    seed: Seed = 0
    inputs: Annotated[Literal["normalized", "raw"], AnyCase] = "normalized"
    model: str | None = None  # the path of a saved one
    checksum: Annotated[str | None, Field(exclude=True)] = None  # that `model` must have; it changes no result


class PerkPlan(Plan):
    """What a model is trained for, in units of the noise. See `Regression`."""

    brightness: Prior
    of_m0: bool
    cover: dict[str, Prior]
    noise: list[float]
    raw: bool
    quiet: Prior | None = None  # the brightness of denoised voxels: one model for both ranges would serve neither well

    @property
    def tiers(self) -> dict[str, "PerkPlan"]:
        """One for each model, by the start of its arrays' names when saved."""
        tiers = {_PLAIN: self.replace(quiet=None)}
        if self.quiet:
            tiers[_QUIET] = self.replace(quiet=None, brightness=self.quiet)
        return tiers


class ModelHeader(Record):
    """What a saved model holds beside its arrays."""

    format: int = MODEL_FORMAT
    version: str = __version__
    problem: dict[str, Any]  # its `describe()`
    priors: dict[str, Any]  # as the job stated them
    plan: PerkPlan
    options: dict[str, Any] = Field(default_factory=dict)  # that it was trained with; an older model lacks them

    @classmethod
    def of(cls, saved: Arrays) -> Self:
        """Read the header among a saved model's arrays."""
        return cls.model_validate(json.loads(str(saved["header"])))


def trained_options(saved: Arrays) -> dict[str, Any]:
    """Return the settings that a saved model was trained with, as far as it tells them."""
    header = ModelHeader.of(saved)
    if header.options:
        return header.options
    return {"features": 2 * len(saved["frequencies"]), "inputs": "raw" if header.plan.raw else "normalized"}


class Perk(Estimator[PerkPlan], LeansOnPrior[PerkPlan], ChoosesSettings[PerkPlan], PoolsRegions[PerkPlan]):
    """Estimates each parameter's posterior mean, by a kernel ridge regression that is trained on simulated signals."""

    plan_type = PerkPlan
    Options = PerkOptions
    options: PerkOptions
    traits = Traits(
        algorithm="parameter estimation via regression with kernels (PERK), with random Fourier features",
        reference=(
            "Nataraj G, Nielsen JF, Scott CD, Fessler JA. Dictionary-free MRI PERK: parameter estimation via"
            " regression with kernels. IEEE Trans Med Imaging 2018;37:2103-2114"
        ),
        judges_misfit=True,
        averages_over_prior=True,
        marks_bounds=False,
        predicts_from_maps=False,
    )
    gives_uncertainty = True
    saved: Arrays | None = None  # a model that takes the place of training
    has_regions: bool = False  # else no weights are trained for them

    @property
    def needs_noise(self) -> bool:
        return True

    def check(self) -> None:
        super().check()
        self.problem.require_room_for_pools()

    @property
    def seconds_per_voxel(self) -> float:
        scans = self.problem.model.scans
        return 3e-9 * self.options.features + 1e-8 * sum(scan.steps for scan in with_spoiling(scans, None))

    def preparing_cost(self, plan: PerkPlan | None) -> PreparingCost:
        if self.saved is not None:
            return PreparingCost()
        samples = self.options.samples
        features = self.options.features
        signal_seconds = self.problem.model.seconds
        trials = 0 if self.options.bandwidth else len(BANDWIDTHS)
        total = cost.model_seconds(samples, features, trials, signal_seconds)
        if plan:
            total *= len(plan.tiers)
        if self.has_regions:
            total += cost.region_seconds(samples, features, signal_seconds)
        return PreparingCost(total, cost.longest_step_seconds(samples, features, signal_seconds))

    @property
    def working_bytes(self) -> int:
        if self.saved is not None:
            return super().working_bytes
        return super().working_bytes + 8 * self.options.features * (12_000 + 6 * self.options.features)

    def plan(self, sample: Batch, known: Arrays) -> PerkPlan:
        if self.saved is not None:
            return ModelHeader.of(self.saved).plan
        unit = sample.noise.min()
        m0 = self.problem.stated.get("m0")
        if sample.noise_left is not None:
            m0 = None  # with a noise of its own in each voxel, a range of m0 is none of signal-to-noise ratios
        if isinstance(m0, Prior):
            brightness = ranges.m0_band(m0, unit)
        else:
            brightness = ranges.norm_band(sample)
        return PerkPlan(
            brightness=brightness,
            of_m0=isinstance(m0, Prior),
            cover={name: ranges.covering(self.problem, name, values) for name, values in sample.known.items()},
            noise=(sample.noise / unit).round(6).tolist(),
            raw=self.options.inputs == "raw",
            quiet=ranges.quiet_band(sample),
        )

    def warnings(self, sample: Batch, plan: PerkPlan) -> list[str]:
        """Name each known map that makes it doubt voxels. The Cramér-Rao bound says nothing of a Bayesian estimate."""
        return ranges.uncovered_warnings(self.regression(plan), sample, is_saved=self.saved is not None)

    def choices(self, plan: PerkPlan, prepared: Prepared) -> list[str]:
        names = self.regression(plan).names
        titles = {_PLAIN: "PERK's model", _QUIET: "PERK's model for denoised voxels"}
        sentences = []
        for tier in plan.tiers:
            sentences += describe_settings(self.trained(plan, prepared, tier), names, titles[tier])
        return sentences

    def regression(self, plan: PerkPlan) -> Regression:
        """Return what draws this plan's samples, and applies its model."""
        cover = {name: plan.cover[name] for name in self.problem.known}
        return Regression(self.problem, cover, plan.brightness, plan.of_m0, np.array(plan.noise), plan.raw)

    def training(self, plan: PerkPlan) -> Training:
        """Return the training of one tier's model, with the job's options."""
        return Training(self.regression(plan), **self.options.model_dump(exclude={"inputs", "model"}))

    def key(self, plan: PerkPlan) -> str:
        """Return the key of the step that gives one tier's trained model."""
        return "perk-" + digest(plan.model_dump())

    def steps(self, plan: PerkPlan) -> list[Step]:
        if self.saved is not None:
            return []
        steps = []
        for tier in plan.tiers.values():
            steps += self.training(tier).steps(self.key(tier))
        if self.has_regions:
            plain = plan.tiers[_PLAIN]  # regions are pooled from voxels that aren't denoised
            training = RegionTraining(self.regression(plain), self.options.samples, self.options.seed)
            steps += training.steps(self._regions_key(plan), kernel_key(self.key(plain)))
        return steps

    def _regions_key(self, plan: PerkPlan) -> str:
        return self.key(plan.tiers[_PLAIN]) + "-regions"

    def trained(self, plan: PerkPlan, prepared: Prepared, tier: str = _PLAIN) -> Arrays:
        """Return the arrays of a tier's model, whether it was saved or has just been trained."""
        if self.saved is None:
            return prepared(self.key(plan.tiers[tier]))
        return {name.removeprefix(tier): values for name, values in self.saved.items() if name.startswith(tier)}

    def _region_weights(self, plan: PerkPlan, prepared: Prepared) -> Arrays:
        """Return the arrays that regions add to the model, if there are any and they are wanted."""
        if not self.has_regions or self.why_not_pooled():
            return {}
        if self.saved is None:
            return prepared(self._regions_key(plan))
        return {name: self.saved[name] for name in (REGION_WEIGHTS, REGION_INTERCEPTS)}

    def for_regions(self) -> Self:
        estimator = copy.copy(self)
        estimator.has_regions = bool(self.pooling_terms)
        return estimator

    @property
    def pooling_terms(self) -> list[str]:
        if POOLED_MAP in self.problem.free and POOLED_MAP in self.results.needed:
            return list(TERMS)
        return []

    def why_not_pooled(self) -> str | None:
        if self.saved is None or REGION_WEIGHTS in self.saved:
            return None
        return OLDER_MODEL

    def terms_of(self, batch: Batch, plan: PerkPlan, prepared: Prepared) -> Arrays:
        maps = self.fit(batch, plan, prepared)
        return {name: maps[name] for name in TERMS}

    def pool(self, regions: Sequence[RegionMeans], plan: PerkPlan, prepared: Prepared) -> list[Pooled]:
        return [estimate_of(region, self.problem.free[POOLED_MAP]) for region in regions]

    def can_fit(self, used: Array) -> bool:
        if len(self.problem.unknowns) > self.problem.independent_volumes:
            return False
        return has_volumes_for_unknowns(self.problem, self.scale_groups, used)

    def _completed(self, batch: Batch) -> Batch:
        """Fill in the volumes that are left out from a fit of the others, as a model takes them all."""
        from hpcqmri.estimators.lsq.estimator import Lsq, LsqOptions

        fitted = Lsq(self.problem, LsqOptions()).fit_sample(batch).fitted
        noise = np.where(batch.used, batch.noise, batch.noise.min())
        return replace(batch, signals=np.where(batch.used, batch.signals, fitted), noise=noise)

    def fit(self, batch: Batch, plan: PerkPlan, prepared: Prepared) -> Arrays:
        if not batch.used.all():
            maps = self.fit(self._completed(batch), plan, prepared)
            # The model's uncertainty is that of all volumes, and so too small.
            untrusted = [name for name in maps if "sd_" in name or name in TERMS]
            return maps | {name: np.full(len(batch), np.nan) for name in untrusted}
        if plan.quiet is None or batch.noise_left is None:
            return self._fit_by(self.trained(plan, prepared), batch, plan, self._region_weights(plan, prepared))
        is_quiet = ranges.is_quiet(batch, plan.quiet)
        maps = {}
        for tier, voxels in ((_PLAIN, ~is_quiet), (_QUIET, is_quiet)):
            if not voxels.any():
                continue
            model = self.trained(plan, prepared, tier)
            for name, values in self._fit_by(model, batch[voxels], plan, {}).items():
                maps.setdefault(name, np.empty(len(batch), values.dtype))[voxels] = values
        return maps

    def _fit_by(self, model: Arrays, batch: Batch, plan: PerkPlan, regional: Arrays) -> Arrays:
        """Apply one model. With `regional` weights, the results hold each voxel's terms too."""
        regression = self.regression(plan)
        if plan.of_m0:  # a saved model that knows m0 in units of the full noise
            batch = replace(batch, noise_left=None)
        # A model takes the signal-to-noise ratio as an input, so it serves any noise that is left in a voxel.
        unit = batch.noise.min() * batch.noise_shares
        scaled = replace(batch, signals=batch.signals / unit[:, None])
        with_sd = self.results.with_uncertainty

        def answer(block: Batch) -> Arrays:
            return regression.answer(model, block.signals.T, block.known, with_sd, regional)

        maps = in_blocks(answer, scaled, 4096)
        outside = ~(maps.pop("surprise") <= 1)
        for name in maps.keys() & {"m0", "sd_m0", "rmse"}:
            maps[name] *= unit
        # Outside its prior PERK knows nothing, so the uncertainty there is the prior's whole width.
        for name in with_sd:
            prior = self.problem.free.get(name)
            if prior:
                maps[f"sd_{name}"][outside] = prior.high - prior.low
            else:
                maps[f"sd_{name}"][outside] = maps["m0"][outside]
        return maps | {"status": np.where(outside, Status.OUTSIDE_PRIOR, Status.FITTED)}

    def predict(self, batch: Batch, maps: Arrays, plan: PerkPlan, prepared: Prepared) -> Array:
        return super().predict(batch, self.fit(batch, plan, prepared), plan, prepared)  # `maps` may lack some

    def responses(
        self, like: Batch, tissue: Mapping[str, float], plan: PerkPlan, prepared: Prepared
    ) -> dict[str, float]:
        names = self.problem.free.keys() & self.results.rows
        return simulate_responses(self.problem, lambda batch: self.fit(batch, plan, prepared), names, like, tissue)

    def for_saving(self, plan: PerkPlan, prepared: Prepared) -> Arrays:
        """Return the arrays of a model's file: each tier's, any weights for regions, and the header."""
        options = self.options.model_dump(exclude={"model"})
        header = ModelHeader(
            problem=self.problem.describe(), priors=self.problem.stated_tables(), plan=plan, options=options
        )
        arrays = {}
        for tier in plan.tiers:
            for name, values in self.trained(plan, prepared, tier).items():
                arrays[tier + name] = values
        arrays |= self._region_weights(plan, prepared)
        return arrays | {"header": np.array(json.dumps(header.model_dump()))}

    def adopt(self, saved: Arrays, source: str) -> None:
        """Use a saved model in place of training, if it was trained for this very problem."""
        ours = self.problem.describe()
        theirs = ours | ModelHeader.of(saved).problem  # an older model says less of a custom function
        difference = first_difference(theirs, ours, "in the model", "in the job")
        if difference:
            raise InputError(
                f"{source} was trained for another problem: {difference}. Train again with `hpcqmri train`"
            )
        self.saved = saved
        self.options = self.options.model_copy(update=trained_options(saved))
