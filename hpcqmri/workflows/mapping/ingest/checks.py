"""Stages that only look, and warn of what would give a plausible wrong map."""

import numpy as np

from hpcqmri.workflows.mapping.ingest.survey import Survey

_USUAL_B1 = 0.15  # from nominal, for its median
_B1_REACH = 6.0  # mm; a transmit field is straight over this, and anatomy is not
_ROUGH_B1 = 0.04  # in a tenth of the voxels; that is 8% in T1
_UNEQUAL_NOISE = 1.25  # 2 dB
_FEWEST = 200  # voxels


def check_b1_map(survey: Survey) -> None:
    if (b1 := survey.known.get("b1")) is None:
        return
    places = np.arange(0, len(b1), 1 + len(b1) // 20_000)
    places = places[b1[places] > 0]
    median = float(np.median(b1[places])) if len(places) >= _FEWEST else 1.0
    if abs(median - 1) > _USUAL_B1 * max((survey.source.field_strength or 3) / 3, 1):
        survey.remarks.warn(f"The B1 map's median is {median:.2f} of nominal, which is unusual. Check its unit.")
    if (grid := survey.source.grid) is None:
        return
    step = max(round(_B1_REACH / grid.spacing[0]), 1)
    places = places[(places >= step) & (places < len(b1) - step)]
    before = places - step
    after = places + step
    x = survey.voxels[before] % grid.shape[0]
    in_a_row = (survey.voxels[after] - survey.voxels[before] == 2 * step) & (x + 2 * step < grid.shape[0])
    bends = np.abs(b1[before] + b1[after] - 2 * b1[places]) / b1[places] / np.sqrt(6)
    bends = bends[in_a_row & (b1[before] > 0) & (b1[after] > 0)]
    if len(bends) >= _FEWEST and (roughness := np.quantile(bends, 0.9)) > _ROUGH_B1:
        survey.remarks.warn(
            f"The B1 map is as rough as anatomy: it changes by {roughness:.0%} within {_B1_REACH:g} mm. Check that it"
            " is the map, and not its scan's anatomical image; if it is only noisy, smooth it."
        )


def check_polarity(survey: Survey) -> None:
    problem = survey.estimator.problem
    if problem.model.may_null and not survey.conditions.signed and problem.model.volumes == len(problem.free) + 1:
        survey.remarks.warn(
            "Magnitudes hide which volumes are inverted, and these scans have none to spare that could tell, so T1 may"
            " be far off where a volume is near the null. Add an inversion time, or fix `inversion` in [model.priors]."
        )


def check_backgrounds(survey: Survey) -> None:
    """Warn of unequal background noise.

    Noise enters before the receiver's gain, so it shows a gain that nothing declares.
    """
    model = survey.estimator.problem.model
    if survey.stated_noise and len(set(survey.stated_noise)) > 1:
        return
    for group in survey.estimator.scale_groups:
        volumes = [volume for volume in model.leading_volumes if volume in group]
        air = np.abs(survey.background[:, volumes])
        air = air[np.isfinite(air).all(axis=1)]
        if len(volumes) < 2 or len(air) < _FEWEST or (air > 0).mean(axis=0).min() < 0.9:
            continue
        levels = np.quantile(air, 0.3, axis=0)  # ghosts follow the signal, and raise the upper quantiles
        signal = np.quantile(np.abs(survey.sample.signals[:, volumes]).max(axis=1), 0.9)  # `fit` takes the air too
        whole_numbers = levels.min() < 4 and (air == air.round()).all()
        if levels.max() > _UNEQUAL_NOISE * levels.min() and levels.max() < 0.2 * signal and not whole_numbers:
            low, high = (_name(survey, volumes[place]) for place in (levels.argmin(), levels.argmax()))
            survey.remarks.warn(
                f"The background noise of {high} is {levels.max() / levels.min():.2f} times that of {low}. If the"
                " receiver's gain differed, set `gain` in [input]; if the bandwidth or the averages did, give `noise`"
                " for each scan."
            )


def _name(survey: Survey, volume: int) -> str:
    file = survey.source.file_of(volume)
    return f"volume {volume + 1} ({file})" if file else f"volume {volume + 1}"
