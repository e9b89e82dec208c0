"""The stage that learns the noise from what the model leaves unexplained, and says when that is too much."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.estimators import diagnosis
from hpcqmri.estimators.base import Estimator
from hpcqmri.estimators.batch import Batch, SampleFit
from hpcqmri.estimators.sample_fit import fit_sample, seconds_per_voxel
from hpcqmri.estimators.screening import MODEL_TOLERANCE, with_polarity
from hpcqmri.physics import noise as noise_estimates
from hpcqmri.workflows.mapping.ingest.survey import NoiseSource, Survey

FAR_ABOVE = 3.0  # times the noise, or the typical misfit
BY_CHANCE = 1e-4  # the share of sound voxels that may get status 8
MOVED = 'If the subject moved between scans, set register = "rigid" in [preprocess]'
_SECONDS = 0.05  # for fitting the sample, beyond its fewest voxels
_FEWEST_FITTED = 256
_FEWEST_SPARE = 20  # values in all, for an estimate of the noise
_SUSPECT = 1.15  # times the noise: three standard errors of a sample's misfit
_BETTER_SPOILED = 0.87  # of the misfit, likewise
_FEW = 0.1  # of the sample
_LEAST_NOISE = 1e-6  # of the signal; noiseless data must not divide by zero


@dataclass(frozen=True)
class _Misfit:
    """The misfit of the sample, with each volume weighed by its noise."""

    noise: float  # if all of it is noise
    scatter: float  # if what follows the signal is not
    typical: float  # its root mean square in the median voxel, unweighted
    relative: float  # to the signal
    freedom: float


def _spread(sample: Batch, count: int) -> Batch:
    return sample[np.linspace(0, len(sample) - 1, min(count, len(sample))).astype(int)]


def _without_clipped(survey: Survey) -> Batch:
    """Return the voxels that aren't clipped; if those are few, the least clipped, without those volumes."""
    sample = survey.sample
    clipped = survey.conditions.clipped(sample.signals)
    if clipped is None:
        return sample
    whole = ~clipped.any(axis=1)
    if whole.mean() > _FEW:
        return sample[whole]
    least = np.argsort(clipped.sum(axis=1), kind="stable")[: max(round(_FEW * len(sample)), 1)]
    spoiled = np.asarray(clipped[least].any(axis=0))
    return sample if spoiled.all() else sample[~clipped[:, ~spoiled].any(axis=1)].without(spoiled)


def _measure(sample: Batch, fit: SampleFit) -> _Misfit | None:
    used = sample.used
    sound = np.isfinite(fit.fitted[:, used]).all(axis=1) & (fit.unknowns < used.sum())
    freedom = used.sum() - fit.unknowns[sound]
    if not sound.any():
        return None
    sample = sample[sound]
    fitted = fit.fitted[sound][:, used] / sample.noise[used]
    residuals = sample.signals[:, used] / sample.noise[used] - fitted
    misfits = sample.misfit(fit.fitted[sound])
    return _Misfit(
        noise=noise_estimates.from_residuals(residuals, fitted, fit.unknowns[sound]),
        scatter=noise_estimates.from_residuals(
            noise_estimates.without_pattern(residuals, fitted), fitted, fit.unknowns[sound]
        ),
        typical=float(np.median(misfits)),
        relative=float(np.median(misfits / np.sqrt((sample.signals[:, used] ** 2).mean(axis=1)))),
        freedom=float(np.median(freedom)),
    )


def _from_background(survey: Survey) -> float | None:
    signed = survey.estimator.problem.model.signed
    return (noise_estimates.from_signed_pairs if signed else noise_estimates.from_background)(survey.background)


def _from_tissue(survey: Survey) -> float:
    runs = np.ascontiguousarray(survey.runs, float)
    whole = np.isfinite(runs).all(axis=(1, 2)) & np.all(runs.any(axis=2), axis=1)
    if (clipped := survey.conditions.clipped(runs)) is not None:
        whole &= ~clipped.any(axis=(1, 2))
    return noise_estimates.from_tissue(runs[whole] if whole.any() else runs[:, [1, 1, 1]])


def _gain_groups(survey: Survey) -> dict[str, list[int]]:
    """Return the volumes that may have their own gain: each file, each sequence, and the scans from each one on."""
    model = survey.estimator.problem.model
    groups: dict[str, list[int]] = {}
    for volume in range(model.volumes) if len(model.scans) > 1 else ():
        groups.setdefault(survey.source.file_of(volume) or "", []).append(volume)
    for scan, first in zip(model.scans, model.first_volumes, strict=False):
        groups.setdefault(f"the {scan.sequence} scans", []).extend(range(first, first + scan.volumes))
    for first in model.first_volumes[1:] if model.scans else ():
        groups[f"the volumes from {first + 1} on"] = list(range(first, model.volumes))
    for scan, first in zip(model.scans, model.first_volumes, strict=False):
        groups[f"volume {first + 1}" if scan.volumes == 1 else f"the scan from volume {first + 1}"] = list(
            range(first, first + scan.volumes)
        )
    distinct: dict[tuple[int, ...], str] = {}
    for name, volumes in sorted(groups.items(), key=lambda group: 0 in group[1]):
        # A gain of some volumes is the same as one of all the others; the first volume is taken as the reference.
        complement = tuple(sorted(set(range(model.volumes)) - set(volumes)))
        if complement and complement not in distinct:
            distinct.setdefault(tuple(volumes), name)
    return {name: list(volumes) for volumes, name in distinct.items()}


def _explain(survey: Survey, estimator: Estimator, sample: Batch, excess: float) -> bool:
    """Return whether the fit is wrong. Below `FAR_ABOVE`, only a mistake that mends the fit shows that."""
    few = _spread(sample, diagnosis.VOXELS)
    remedy = diagnosis.Diagnosis(estimator, few, _gain_groups(survey)).remedy(thorough=excess > FAR_ABOVE)
    if excess > FAR_ABOVE:
        opening = f"The typical misfit is {excess:.3g} times the noise, so the model may not describe these images."
        general = "Check the order of the volumes, the scans' settings and the noise"
        general += f". {MOVED}" * survey.source.may_have_moved
        survey.remarks.warn(f"{opening} {f'They fit far better with {remedy}' if remedy else general}.")
    elif remedy:
        survey.remarks.warn(f"The misfit is high, and the images fit far better with {remedy}.")
    return excess > FAR_ABOVE or remedy is not None


def _try_spoilings(survey: Survey, estimator: Estimator, sample: Batch) -> None:
    """Warn if another spoiling fits clearly better. The wrong one misfits little, as the maps take up most of it."""
    guess = diagnosis.Diagnosis(estimator, _spread(sample, _FEWEST_FITTED), {}).best_spoiling()
    if guess and guess.misfit < _BETTER_SPOILED:
        survey.remarks.warn(f"The misfit is above the noise, and the images fit better with {guess.advice}.")


def measure_noise(survey: Survey) -> None:
    if survey.stated_noise:
        survey.sample = replace(survey.sample, noise=np.array(survey.stated_noise))
    estimator, sample = with_polarity(survey.estimator, _without_clipped(survey), survey.conditions.signed)
    sample = _spread(sample, max(int(_SECONDS / seconds_per_voxel(estimator)), _FEWEST_FITTED))
    fit = fit_sample(estimator, sample)
    misfit = _measure(sample, fit) if fit else None
    if misfit and not survey.stated_noise and misfit.freedom * len(sample) < _FEWEST_SPARE:
        misfit = None
    level = 1.0
    if survey.stated_noise:
        survey.noise_source = NoiseSource.GIVEN
    elif in_air := _from_background(survey):
        level = in_air
        survey.noise_source = NoiseSource.BACKGROUND
    else:
        survey.noise_source = NoiseSource.TISSUE
        if not misfit:  # which would replace it below
            level = _from_tissue(survey)
    wrong = False
    if misfit:
        floor = _LEAST_NOISE * float(np.median(np.abs(sample.signals).max(axis=1) / sample.noise.min()))
        # Neighbours say little of the noise: scanners interpolate, and anatomy is rough.
        independent = max(misfit.scatter, floor) if survey.noise_source is NoiseSource.TISSUE else level
        if misfit.relative > MODEL_TOLERANCE:
            wrong = _explain(survey, estimator, sample, misfit.noise / independent)
        if not wrong and survey.noise_source is not NoiseSource.TISSUE and misfit.noise > _SUSPECT * independent:
            _try_spoilings(survey, estimator, sample)
        if not survey.stated_noise:
            level = independent if wrong else max(misfit.noise, floor)
            if not wrong or survey.noise_source is NoiseSource.TISSUE:
                survey.noise_source = NoiseSource.MISFIT
    elif doubt := diagnosis.implausible_median(estimator, _spread(sample, 512), survey.source.field_strength):
        survey.remarks.warn(doubt)
    survey.sample = replace(survey.sample, noise=survey.sample.noise * level)
    if misfit:
        limit = _misfit_limit(estimator, sample, survey.noise, misfit, wrong)
        survey.conditions = survey.conditions.replace(misfit_limit=limit)


def _misfit_limit(estimator: Estimator, sample: Batch, noise: Array, misfit: _Misfit, wrong: bool) -> float:
    """Return the misfit above which a fit is poor.

    A real scan misfits by more than its noise everywhere. That is the measure, unless the whole fit is wrong.
    """
    by_chance = noise.max() * np.sqrt(chdtri(misfit.freedom, BY_CHANCE) / len(noise))
    by_noise = FAR_ABOVE * noise.max() * np.sqrt(misfit.freedom / len(noise))
    typical = 0.0 if wrong else misfit.typical
    if estimator.approximate and not wrong and estimator.can_fit(sample.used):
        nothing: dict[str, Arrays] = {}
        own = estimator.fit(sample, estimator.plan(sample, sample.known), nothing.__getitem__)["rmse"]
        typical = max(typical, float(np.median(np.nan_to_num(own))))
    return float(max(by_chance, by_noise, FAR_ABOVE * typical))
