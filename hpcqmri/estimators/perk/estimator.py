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
from hpcqmri.estimators.perk.holdout import describe_settings
from hpcqmri.estimators.perk.region_training import RegionTraining
from hpcqmri.estimators.perk.regions import REGION_INTERCEPTS, REGION_WEIGHTS, TERMS, estimate_of
from hpcqmri.estimators.perk.regression import Regression, norms
from hpcqmri.estimators.perk.training import (
    BANDWIDTHS,
    SHARD,
    TRIAL_FEATURES,
    TRIAL_SAMPLES,
    Training,
    kernel_key,
    samples_per_sum,
)
from hpcqmri.estimators.pooling import OLDER_MODEL, POOLED_MAP, Pooled, PoolsRegions, RegionMeans
from hpcqmri.estimators.solvability import has_volumes_for_unknowns
from hpcqmri.estimators.status import Status
from hpcqmri.estimators.traits import Traits
from hpcqmri.physics.parameters import Parameter
from hpcqmri.physics.priors import Prior, loguniform
from hpcqmri.physics.sequences.spoiling import with_spoiling

MODEL_FORMAT = 1
_INSIDE = 1.3  # times a band's lower end
_RESPONSE_DRAWS = 1000
_NOTABLE_SHARE = 0.05  # of the voxels, as for the warning on their status
BAND = 4.0  # a model is trained for norms this far either side of its band's centre, and further if the image needs it


class PerkOptions(Table):
    samples: Annotated[int, Field(ge=1000, le=10**8)] = 160_000
    features: Annotated[int, Field(ge=4, le=10_000)] = 1000
    bandwidth: Positive | None = None
    ridge: Positive | None = None
    seed: Seed = 0
    inputs: Annotated[Literal["normalized", "raw"], AnyCase] = "normalized"
    model: str | None = None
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
        plain = self.replace(quiet=None)
        return {"": plain} | ({"quiet_": plain.replace(brightness=self.quiet)} if self.quiet else {})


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
        return cls.model_validate(json.loads(str(saved["header"])))


def trained_options(saved: Arrays) -> dict[str, Any]:
    """Return the settings that a saved model was trained with, as far as it tells them."""
    header = ModelHeader.of(saved)
    return header.options or {
        "features": 2 * len(saved["frequencies"]),
        "inputs": "raw" if header.plan.raw else "normalized",
    }


class Perk(Estimator[PerkPlan], LeansOnPrior, ChoosesSettings, PoolsRegions):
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
    saved: Arrays | None = None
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
        samples = min(self.options.samples, samples_per_sum(self.options.samples))
        longest_sum = samples * (1e-11 * self.options.features**2 + self.problem.model.seconds)
        return PreparingCost(self._training_seconds(plan), longest_sum)

    def _training_seconds(self, plan: PerkPlan | None) -> float:
        options = self.options
        tries = 0 if options.bandwidth else len(BANDWIDTHS)
        moments = 3e-11 * (options.samples * options.features**2 + tries * TRIAL_SAMPLES * TRIAL_FEATURES**2)
        drawn = 2 * options.samples + (tries + 5) * SHARD
        models = len(plan.tiers) if plan else 1
        regions = RegionTraining.seconds(options.samples, options.features, self.problem.model.seconds)
        per_model = (
            moments
            + drawn * (self.problem.model.seconds + 5e-9 * options.features)
            + 3e-10 * (options.features**3 + tries * TRIAL_FEATURES**3)
        )
        return models * per_model + regions * self.has_regions

    @property
    def working_bytes(self) -> int:
        if self.saved is not None:
            return super().working_bytes
        return super().working_bytes + 8 * self.options.features * (12_000 + 6 * self.options.features)

    def plan(self, sample: Batch, known: Arrays) -> PerkPlan:
        """Choose ranges in coarse steps, in units of the noise so that a cohort's subjects ask for the same model."""
        if self.saved is not None:
            return ModelHeader.of(self.saved).plan
        unit = sample.noise.min()
        m0 = self.problem.stated.get("m0")
        if sample.noise_left is not None:
            m0 = None  # with a noise of its own in each voxel, a range of m0 is none of signal-to-noise ratios
        if isinstance(m0, Prior):
            brightness = replace(m0, **{key: getattr(m0, key) / unit for key in ("low", "high", "mean", "sd")})
        else:
            brightness = _band(np.linalg.norm(sample.signals, axis=1) / unit, np.linalg.norm(sample.noise) / unit)
        cover = {
            name: self._cover(self.problem.model.parameters[name], values) for name, values in sample.known.items()
        }
        return PerkPlan(
            brightness=brightness,
            of_m0=isinstance(m0, Prior),
            cover=cover,
            noise=(sample.noise / unit).round(6).tolist(),
            raw=self.options.inputs == "raw",
            quiet=None if sample.noise_left is None else _quiet_band(sample),
        )

    def _cover(self, parameter: Parameter, values: Array) -> Prior:
        stated = self.problem.stated.get(parameter.name)
        if isinstance(stated, Prior):
            return stated
        prior = parameter.span
        (lowest, highest) = np.quantile(values, [0.005, 0.995])
        while lowest < prior.low or highest > prior.high:
            low, high = prior.from_unit(np.array([-0.25, 1.25])).clip(*parameter.valid)
            prior = replace(prior, low=float(low), high=float(high))
        return prior

    def warnings(self, sample: Batch, plan: PerkPlan) -> list[str]:
        """Name each known map that makes it doubt voxels. The Cramér-Rao bound says nothing of a Bayesian estimate."""
        regression = self.regression(plan)
        found = []
        for name, prior in regression.cover.items():
            values = sample.known[name]
            share = regression.is_uncovered(name, values).mean()
            if share < _NOTABLE_SHARE:
                continue
            remedy = f"Check the map's unit, or widen {name} in [model.priors]"
            if self.saved is not None:
                remedy += " and train again"
            lowest, highest = np.quantile(values, [0.005, 0.995])
            found.append(
                f"The {name.upper()} map lies outside PERK's prior of {prior.low:g} to {prior.high:g} in {share:.0%} of"
                f" the voxels, so they get status {Status.OUTSIDE_PRIOR:d}. It runs from {lowest:.3g} to {highest:.3g}."
                f" {remedy}."
            )
        return found

    def choices(self, plan: PerkPlan, prepared: Prepared) -> list[str]:
        names = self.regression(plan).names
        sentences = []
        for tier in plan.tiers:
            title = "PERK's model for denoised voxels" if tier else "PERK's model"
            sentences += describe_settings(self.trained(plan, prepared, tier), names, title)
        return sentences

    def regression(self, plan: PerkPlan) -> Regression:
        cover = {name: plan.cover[name] for name in self.problem.known}
        return Regression(self.problem, cover, plan.brightness, plan.of_m0, np.array(plan.noise), plan.raw)

    def training(self, plan: PerkPlan) -> Training:
        return Training(self.regression(plan), **self.options.model_dump(exclude={"inputs", "model"}))

    def key(self, plan: PerkPlan) -> str:
        return "perk-" + digest(plan.model_dump())

    def steps(self, plan: PerkPlan) -> list[Step]:
        if self.saved is not None:
            return []
        steps = []
        for tier in plan.tiers.values():
            steps += self.training(tier).steps(self.key(tier))
        if self.has_regions:
            plain = plan.tiers[""]  # regions are pooled from voxels that aren't denoised
            training = RegionTraining(self.regression(plain), self.options.samples, self.options.seed)
            steps += training.steps(self._regions_key(plan), kernel_key(self.key(plain)))
        return steps

    def _regions_key(self, plan: PerkPlan) -> str:
        return self.key(plan.tiers[""]) + "-regions"

    def trained(self, plan: PerkPlan, prepared: Prepared, tier: str = "") -> Arrays:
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
        other = copy.copy(self)
        other.has_regions = bool(self.pooling_terms)
        return other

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
        found = self.fit(batch, plan, prepared)
        return {name: found[name] for name in TERMS}

    def pool(self, regions: Sequence[RegionMeans], plan: PerkPlan, prepared: Prepared) -> list[Pooled]:
        return [estimate_of(region, self.problem.free[POOLED_MAP]) for region in regions]

    def can_fit(self, used: Array) -> bool:
        return len(self.problem.unknowns) <= self.problem.independent_volumes and has_volumes_for_unknowns(
            self.problem, self.scale_groups, used
        )

    def _completed(self, batch: Batch) -> Batch:
        """Fill in the volumes that are left out from a fit of the others, as a model takes them all."""
        from hpcqmri.estimators.lsq.estimator import Lsq, LsqOptions

        fitted = Lsq(self.problem, LsqOptions()).fit_sample(batch).fitted
        noise = np.where(batch.used, batch.noise, batch.noise.min())
        return replace(batch, signals=np.where(batch.used, batch.signals, fitted), noise=noise)

    def fit(self, batch: Batch, plan: PerkPlan, prepared: Prepared) -> Arrays:
        if not batch.used.all():
            found = self.fit(self._completed(batch), plan, prepared)
            # The model's uncertainty is that of all volumes, and so too small.
            untrusted = [name for name in found if "sd_" in name or name in TERMS]
            return found | {name: np.full(len(batch), np.nan) for name in untrusted}
        if plan.quiet is None or batch.noise_left is None:
            return self._fit_by(self.trained(plan, prepared), batch, plan, self._region_weights(plan, prepared))
        is_quiet = norms(batch.signals.T) / (batch.noise.min() * batch.noise_left) > _INSIDE * plan.quiet.low
        maps: Arrays = {}
        for tier, chosen in zip(plan.tiers, (~is_quiet, is_quiet), strict=True):
            if chosen.any():
                for name, values in self._fit_by(self.trained(plan, prepared, tier), batch[chosen], plan, {}).items():
                    maps.setdefault(name, np.empty(len(batch), values.dtype))[chosen] = values
        return maps

    def _fit_by(self, model: Arrays, batch: Batch, plan: PerkPlan, regional: Arrays) -> Arrays:
        regression = self.regression(plan)
        if plan.of_m0:  # a saved model that knows m0 in units of the full noise
            batch = replace(batch, noise_left=None)
        # A model takes the signal-to-noise ratio as an input, so it serves any noise that is left in a voxel.
        unit = batch.noise.min() * batch.noise_shares
        scaled = replace(batch, signals=batch.signals / unit[:, None])
        maps = in_blocks(
            lambda block: regression.answer(
                model, block.signals.T, block.known, self.results.with_uncertainty, regional
            ),
            scaled,
            4096,
        )
        outside = ~(maps.pop("surprise") <= 1)
        for name in maps.keys() & {"m0", "sd_m0", "rmse"}:
            maps[name] *= unit
        # Outside its prior PERK knows nothing, so the uncertainty there is the prior's whole width.
        for name in self.results.with_uncertainty:
            prior = self.problem.free.get(name)
            maps[f"sd_{name}"][outside] = prior.high - prior.low if prior else maps["m0"][outside]
        return maps | {"status": np.where(outside, Status.OUTSIDE_PRIOR, Status.FITTED)}

    def predict(self, batch: Batch, maps: Arrays, plan: PerkPlan, prepared: Prepared) -> Array:
        return super().predict(batch, self.fit(batch, plan, prepared), plan, prepared)  # `maps` may lack some

    def responses(
        self, like: Batch, tissue: Mapping[str, float], plan: PerkPlan, prepared: Prepared
    ) -> dict[str, float]:
        random = np.random.default_rng(0)
        like = like[random.integers(len(like), size=_RESPONSE_DRAWS)]
        priors = self.problem.free
        usual = {
            name: value if prior.low < (value := tissue.get(name, np.nan)) < prior.high else prior.centre
            for name, prior in priors.items()
        }
        scale = np.linalg.norm(like.signals, axis=1) / np.linalg.norm(self.problem.signal(usual | like.known), axis=0)
        noise = like.noise * like.noise_shares[:, None] * random.standard_normal(like.signals.shape)

        def mean_estimate(name: str, value: float) -> float:
            clean = (self.problem.signal(usual | {name: value} | like.known) * scale).T
            noisy = clean + noise if clean.min() < 0 else np.abs(clean + noise)
            return float(self.fit(replace(like, signals=noisy), plan, prepared)[name].mean())

        slopes = {}
        for name in priors.keys() & self.results.rows:
            prior = priors[name]
            low, high = prior.from_unit((prior.to_unit(usual[name]) + np.array([-0.1, 0.1])).clip(0, 1)).tolist()
            slopes[name] = (mean_estimate(name, high) - mean_estimate(name, low)) / (high - low)
        return slopes

    def for_saving(self, plan: PerkPlan, prepared: Prepared) -> Arrays:
        options = self.options.model_dump(exclude={"model"})
        header = ModelHeader(
            problem=self.problem.describe(), priors=self.problem.stated_tables(), plan=plan, options=options
        )
        arrays = {
            tier + name: values for tier in plan.tiers for name, values in self.trained(plan, prepared, tier).items()
        }
        arrays |= self._region_weights(plan, prepared)
        return arrays | {"header": np.array(json.dumps(header.model_dump()))}

    def adopt(self, saved: Arrays, source: str) -> None:
        """Use a saved model in place of training, if it was trained for this very problem."""
        ours = self.problem.describe()
        theirs = ours | ModelHeader.of(saved).problem  # an older model says less of a custom function
        if difference := first_difference(theirs, ours, "in the model", "in the job"):
            raise InputError(
                f"{source} was trained for another problem: {difference}. Train again with `hpcqmri train`"
            )
        self.saved = saved
        self.options = self.options.model_copy(update=trained_options(saved))


def _quiet_band(sample: Batch) -> Prior:
    centre = 2.0 ** round(np.log2(np.median(norms(sample.signals.T) / sample.noise_shares) / sample.noise.min()))
    return loguniform(centre / BAND, centre * BAND)


def _band(lengths: Array, noise_floor: float) -> Prior:
    bright = lengths[lengths > 3 * noise_floor]
    if len(bright) > 0.02 * len(lengths) and np.median(bright) > BAND * 3 * noise_floor:
        lengths = bright  # the rest is air, and a model that served it too would be biased in the tissue
    lowest, median, highest = np.quantile(lengths, [0.02, 0.5, 0.995])
    centre = 2.0 ** round(np.log2(median))
    low = centre / BAND
    high = centre * BAND
    while low > lowest and low / BAND > 3 * noise_floor:
        low /= BAND
    while high < highest and high < centre * BAND**4:
        high *= BAND
    return loguniform(low, high)
