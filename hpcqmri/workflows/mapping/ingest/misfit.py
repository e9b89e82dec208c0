"""The stages that fit a sample: to learn the noise, and to say if the model misfits or can't be determined."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.estimators import determinacy, diagnosis
from hpcqmri.estimators.base import Estimator
from hpcqmri.estimators.batch import Batch, SampleFit
from hpcqmri.estimators.sample_fit import fit_sample, seconds_per_voxel
from hpcqmri.estimators.screening import MODEL_TOLERANCE, with_polarity
from hpcqmri.estimators.status import Status
from hpcqmri.physics import noise as noise_estimates
from hpcqmri.workflows.mapping.ingest.survey import NoiseSource, Survey

FAR_ABOVE = 3.0  # times the noise, or the typical misfit
BY_CHANCE = 1e-4  # the share of sound voxels that may get status 8
MOVED = 'If the subject moved between scans, set register = "rigid" in [preprocess]'
_OR = ". They fit as well with "
_SECONDS = 0.05  # for fitting the sample, beyond its fewest voxels
_FEWEST_FITTED = 256
_FEWEST_SPARE = 20  # values in all, for an estimate of the noise
_SUSPECT = 1.15  # times the noise: three standard errors of a sample's misfit
_CLEARLY_ABOVE = 2.0  # times the noise, so that a remedy can halve it
_TISSUE = 5.0  # times the noise; a dimmer voxel may be air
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
    if spoiled.all():
        return sample
    is_whole_elsewhere = ~clipped[:, ~spoiled].any(axis=1)
    return sample[is_whole_elsewhere].without(spoiled)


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
    if survey.estimator.problem.model.signed:
        return noise_estimates.from_signed_pairs(survey.background)
    return noise_estimates.from_background(survey.background)


def _from_tissue(survey: Survey) -> float:
    runs = np.ascontiguousarray(survey.runs, float)
    whole = np.isfinite(runs).all(axis=(1, 2)) & np.all(runs.any(axis=2), axis=1)
    clipped = survey.conditions.clipped(runs)
    if clipped is not None:
        whole &= ~clipped.any(axis=(1, 2))
    if whole.any():
        return noise_estimates.from_tissue(runs[whole])
    return noise_estimates.from_tissue(runs[:, [1, 1, 1]])  # each voxel alone, without its neighbours


def _diagnosis(survey: Survey, estimator: Estimator, sample: Batch, noise: float) -> diagnosis.Diagnosis:
    files = [survey.source.file_of(volume) or "" for volume in range(len(sample.noise))]
    return diagnosis.Diagnosis(estimator, sample, noise, files)


def _general_advice(survey: Survey) -> str:
    problem = survey.estimator.problem
    advice = "Check the order of the volumes, the scans' settings and the noise"
    if "b0" in problem.fixed and diagnosis.band_limit(problem):
        advice += f". These scans depend on B0, which is taken as {problem.fixed['b0']:g} Hz without a map"
    if survey.source.may_have_moved:
        advice += f". {MOVED}"
    return advice


def _explain(survey: Survey, estimator: Estimator, sample: Batch, misfit: float, noise: float) -> bool:
    """Return whether the fit is wrong. Below `FAR_ABOVE` times the noise, only a mistake that mends it shows that."""
    excess = misfit / noise
    if survey.noise_source is NoiseSource.TISSUE:  # that level came from the misfit, and a mistake may have raised it
        noise = min(noise, _from_tissue(survey))
    remedies = _diagnosis(survey, estimator, _spread(sample, diagnosis.VOXELS), noise).remedies(excess > FAR_ABOVE)
    remedy = _OR.join(remedies)
    if excess > FAR_ABOVE:
        opening = f"The typical misfit is {excess:.3g} times the noise, so the model may not describe these images."
        advice = f"They fit far better with {remedy}" if remedy else _general_advice(survey)
        survey.remarks.warn(f"{opening} {advice}.")
    elif remedy:
        survey.remarks.warn(f"The misfit is high, and the images fit far better with {remedy}.")
    return excess > FAR_ABOVE or bool(remedy)


def _explain_slight(survey: Survey, estimator: Estimator, sample: Batch, misfit: float, noise: float) -> None:
    """Warn of the mistakes that misfit little, as the maps take up most of them."""
    advice = None
    if survey.noise_source is not NoiseSource.TISSUE:
        advice = _diagnosis(survey, estimator, _spread(sample, _FEWEST_FITTED), noise).better_spoiling()
    if not advice and misfit > _CLEARLY_ABOVE * noise:
        advice = _OR.join(_diagnosis(survey, estimator, _spread(sample, diagnosis.VOXELS), noise).subtle_remedies())
    if advice:
        survey.remarks.warn(f"The misfit is above the noise, and the images fit better with {advice}.")


def _level_without_fit(survey: Survey, has_misfit: bool) -> tuple[float, NoiseSource]:
    """Return the factor on the sample's noise that the job or the images give, and where it came from."""
    if survey.stated_noise:
        return 1.0, NoiseSource.GIVEN
    in_air = _from_background(survey)
    if in_air:
        return in_air, NoiseSource.BACKGROUND
    if has_misfit:  # which will replace this level
        return 1.0, NoiseSource.TISSUE
    return _from_tissue(survey), NoiseSource.TISSUE


def _level_from_misfit(survey: Survey, estimator: Estimator, sample: Batch, misfit: _Misfit, level: float) -> float:
    """Warn if the misfit shows a mistake, and return the noise level that follows. A stated one stays."""
    floor = _LEAST_NOISE * float(np.median(np.abs(sample.signals).max(axis=1) / sample.noise.min()))
    independent = level
    if survey.noise_source is NoiseSource.TISSUE:  # neighbours say little: scanners interpolate, and anatomy is rough
        independent = max(misfit.scatter, floor)
    if misfit.relative > MODEL_TOLERANCE:
        survey.misfits = _explain(survey, estimator, sample, misfit.noise, independent)
    if not survey.misfits and misfit.noise > _SUSPECT * independent:
        _explain_slight(survey, estimator, sample, misfit.noise, independent)
    if survey.stated_noise:
        return level
    if not survey.misfits or survey.noise_source is NoiseSource.TISSUE:
        survey.noise_source = NoiseSource.MISFIT
    if survey.misfits:
        return independent
    return max(misfit.noise, floor)


def measure_noise(survey: Survey) -> None:
    """Give the sample each volume's noise, and set the misfit above which a voxel's fit is poor.

    Unless the job states it, the noise is the misfit of a trial fit. If the model doesn't describe the images, or no
    volume is to spare, it comes from the background, or else from within the tissue.
    """
    if survey.stated_noise:
        survey.sample = replace(survey.sample, noise=np.array(survey.stated_noise))
    estimator, sample = with_polarity(survey.estimator, _without_clipped(survey), survey.conditions.signed)
    sample = _spread(sample, max(int(_SECONDS / seconds_per_voxel(estimator)), _FEWEST_FITTED))
    fit = fit_sample(estimator, sample)
    misfit = _measure(sample, fit) if fit else None
    if misfit and not survey.stated_noise and misfit.freedom * len(sample) < _FEWEST_SPARE:
        misfit = None
    level, survey.noise_source = _level_without_fit(survey, misfit is not None)
    survey.misfits = False
    if misfit:
        level = _level_from_misfit(survey, estimator, sample, misfit, level)
    else:
        doubt = diagnosis.implausible_median(estimator, _spread(sample, 512), survey.source.field_strength)
        if doubt:
            survey.remarks.warn(doubt)
    survey.sample = replace(survey.sample, noise=survey.sample.noise * level)
    if misfit:
        limit = _misfit_limit(estimator, sample, survey.noise, misfit, survey.misfits)
        survey.conditions = survey.conditions.replace(misfit_limit=limit)


def check_determinacy(survey: Survey) -> None:
    """Warn of parameters that the scans can't determine, and have the fit mark their voxels."""
    if survey.misfits:  # its estimates say nothing of the tissue
        return
    estimator, sample = with_polarity(survey.estimator, _without_clipped(survey), survey.conditions.signed)
    tissue = np.flatnonzero((np.abs(sample.signals) / sample.noise).max(axis=1) > _TISSUE)
    undetermined = determinacy.find_undetermined(estimator, _spread(sample[tissue], determinacy.VOXELS))
    if not undetermined:
        return
    survey.conditions = survey.conditions.replace(undetermined=undetermined.names)
    remedy = "Add scans with other settings, or fix some unknowns in [model.priors]; `hpcqmri crlb` shows what helps"
    if undetermined.mended_by:
        culprits = " or ".join(undetermined.mended_by)
        remedy = f"Fix {culprits} in [model.priors], give its map in [input.known], or add scans"
    names = ", ".join(undetermined.names)
    survey.remarks.warn(
        f"These scans can't determine {names}: other values fit as well, even with little noise. Such"
        f" voxels get status {Status.UNDETERMINED:d}, and statistics leave them out. {remedy}."
    )


def _misfit_limit(estimator: Estimator, sample: Batch, noise: Array, misfit: _Misfit, wrong: bool) -> float:
    """Return the misfit above which a fit is poor.

    A real scan misfits by more than its noise everywhere. That is the measure, unless the whole fit is wrong.
    """
    by_chance = noise.max() * np.sqrt(chdtri(misfit.freedom, BY_CHANCE) / len(noise))
    by_noise = FAR_ABOVE * noise.max() * np.sqrt(misfit.freedom / len(noise))
    typical = 0.0 if wrong else misfit.typical
    if estimator.traits.approximate and not wrong and estimator.can_fit(sample.used):
        nothing: dict[str, Arrays] = {}
        misfits = estimator.fit(sample, estimator.plan(sample, sample.known), nothing.__getitem__)["rmse"]
        typical = max(typical, float(np.median(np.nan_to_num(misfits))))
    return float(max(by_chance, by_noise, FAR_ABOVE * typical))
