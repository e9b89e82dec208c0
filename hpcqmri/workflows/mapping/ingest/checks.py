"""Stages that only look, and warn of what would give a plausible wrong map."""

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.core.grid import Grid
from hpcqmri.estimators.volume_groups import settings_without
from hpcqmri.physics.model import Model
from hpcqmri.workflows.mapping.ingest.survey import Survey

_USUAL_B1 = 0.15  # from nominal, for its median
_B1_REACH = 6.0  # mm; a transmit field is straight over this, and anatomy is not
_ROUGH_B1 = 0.04  # in a tenth of the voxels; that is 8% in T1
_UNEQUAL_NOISE = 1.25  # 2 dB
_LEVEL = 0.3  # the quantile of air that is compared; ghosts follow the signal, and raise the upper ones
_LEVEL_ERROR = 0.92  # its relative standard error in Rayleigh noise, times the root of the count
_RELATED = 0.2  # a correlation that noise doesn't have between two volumes
_FEWEST = 200  # voxels


def check_b1_map(survey: Survey) -> None:
    """Warn of a B1 map whose median is far from nominal, or that is as rough as anatomy."""
    b1 = survey.known.get("b1")
    if b1 is None:
        return
    places = np.arange(0, len(b1), 1 + len(b1) // 20_000)
    places = places[b1[places] > 0]
    if len(places) >= _FEWEST:
        _check_b1_median(survey, float(np.median(b1[places])))
    if survey.source.grid is not None:
        _check_b1_roughness(survey, survey.source.grid, b1, places)


def _check_b1_median(survey: Survey, median: float) -> None:
    tesla = survey.source.field_strength or 3
    if abs(median - 1) > _USUAL_B1 * max(tesla / 3, 1):
        survey.remarks.warn(f"The B1 map's median is {median:.2f} of nominal, which is unusual. Check its unit.")


def _check_b1_roughness(survey: Survey, grid: Grid, b1: Array, places: Array) -> None:
    """Judge the map by its relative second differences along x, at these places among the masked voxels."""
    step = max(round(_B1_REACH / grid.spacing[0]), 1)
    places = places[(places >= step) & (places < len(b1) - step)]
    before = places - step
    after = places + step
    x = survey.voxels[before] % grid.shape[0]
    in_a_row = (survey.voxels[after] - survey.voxels[before] == 2 * step) & (x + 2 * step < grid.shape[0])
    bends = np.abs(b1[before] + b1[after] - 2 * b1[places]) / b1[places] / np.sqrt(6)
    bends = bends[in_a_row & (b1[before] > 0) & (b1[after] > 0)]
    if len(bends) < _FEWEST:
        return
    roughness = np.quantile(bends, 0.9)
    if roughness > _ROUGH_B1:
        survey.remarks.warn(
            f"The B1 map is as rough as anatomy: it changes by {roughness:.0%} within {_B1_REACH:g} mm. Check that it"
            " is the map, and not its scan's anatomical image; if it is only noisy, smooth it."
        )


def check_polarity(survey: Survey) -> None:
    """Warn of an inversion recovery in magnitudes that has no volume to spare for finding the signs."""
    problem = survey.estimator.problem
    if problem.model.may_null and not survey.conditions.signed and problem.model.volumes == len(problem.free) + 1:
        survey.remarks.warn(
            "Magnitudes hide which volumes are inverted, and these scans have none to spare that could tell, so T1 may"
            " be far off where a volume is near the null. Add an inversion time, or fix `inversion` in [model.priors]."
        )


def _unequal(volumes: int, voxels: int) -> float:
    """Return the ratio of two levels that is more than chance gives among so many volumes."""
    errors = 2 * np.sqrt(2 * np.log(volumes)) + 2
    return max(_UNEQUAL_NOISE, float(np.exp(errors * _LEVEL_ERROR / np.sqrt(voxels))))


def _holds_signal(air: Array) -> bool:
    """Return whether the air of a train, (n, echoes), holds ghosts or dim tissue.

    Those recur in the next echo, or fade and so change the air's distribution. A gain only scales it.
    """
    low, high = np.quantile(air[:, [0, -1]], [0.2, 0.8], axis=0)
    widths = np.log(high / low)
    is_bright = air[:, :2] > np.median(air[:, :2], axis=0)
    agreement = 2 * np.mean(is_bright[:, 0] == is_bright[:, 1]) - 1
    return bool(agreement > _RELATED or widths.max() > _UNEQUAL_NOISE * widths.min())


def _comparable(model: Model, volumes: Array, air: Array) -> Array:
    """Return, for each two of these volumes, whether more noise in the first than in the second shows a gain."""
    labels = settings_without(model, "te")
    trains = np.array([labels.index(labels[volume]) for volume in volumes])
    times = model.echo_times()[volumes]
    is_noise = np.isin(volumes, model.leading_volumes)
    for train in np.unique(trains):
        echoes = np.flatnonzero(trains == train)
        by_time = echoes[np.argsort(times[echoes], kind="stable")]
        if len(echoes) > 1 and not _holds_signal(air[:, by_time]):
            is_noise[echoes] = True
    # A signal in the air fades along a train, so a rise is a gain even there.
    rises = (trains[:, None] == trains) & (times[:, None] > times) & (not model.may_null)
    return (is_noise[:, None] & is_noise) | rises


def check_backgrounds(survey: Survey) -> None:
    """Warn of unequal background noise.

    Noise enters before the receiver's gain and the file's scale, so it shows one that nothing declares.
    """
    model = survey.estimator.problem.model
    if not model.scans or (survey.stated_noise and len(set(survey.stated_noise)) > 1):
        return
    for group in survey.estimator.scale_groups:
        # Signed read-outs are computed from the images, and their air is not the scanner's.
        volumes = np.intersect1d(group, model.leading_volumes) if model.signed else np.array(group)
        air = np.abs(survey.background[:, volumes])
        air = air[np.isfinite(air).all(axis=1)]
        if len(air) < _FEWEST:
            continue
        levels = np.quantile(air, _LEVEL, axis=0)
        too_coarse = (levels < 4) & (air == air.round()).all(axis=0)
        kept = ((air > 0).mean(axis=0) >= 0.9) & ~too_coarse
        if kept.sum() > 1:
            _compare_backgrounds(survey, volumes[kept], air[:, kept], levels[kept])


def _compare_backgrounds(survey: Survey, volumes: Array, air: Array, levels: Array) -> None:
    model = survey.estimator.problem.model
    unequal = _unequal(len(volumes), len(air))
    if levels.max() <= unequal * levels.min():
        return
    signal = np.quantile(np.abs(survey.sample.signals[:, volumes]).max(axis=1), 0.9)  # `fit` takes the air too
    ratios = levels[:, None] / levels * _comparable(model, volumes, air)
    if ratios.max() <= unequal or levels.max() >= 0.2 * signal:
        return
    high, low = (int(volumes[place]) for place in np.unravel_index(ratios.argmax(), ratios.shape))
    remedy = (
        "If the receiver's gain differed, set `gain` in [input]; if the bandwidth or the averages did, give `noise` for"
        " each scan"
    )
    if any(high in together and low in together for together in model.acquisitions):
        remedy = (
            "They are of one acquisition, so each volume may have a scale of its own that the conversion lost. Convert"
            " the images again, or give each volume's `gain` in [input]"
        )
    survey.remarks.warn(
        f"The background noise of {_name(survey, high)} is {ratios.max():.2f} times that of {_name(survey, low)}."
        f" {remedy}."
    )


def _name(survey: Survey, volume: int) -> str:
    file = survey.source.file_of(volume)
    return f"volume {volume + 1} ({file})" if file else f"volume {volume + 1}"
