"""What is done for a subject before its fit: one list, which `map`, `--dry-run`, `train` and `fit` all walk."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hpcqmri.arrays import Array, Arrays
from hpcqmri.errors import InputError
from hpcqmri.estimators.base import Batch, Estimator, Plan, is_usable, screen, usable_values
from hpcqmri.physics import noise as noise_estimates
from hpcqmri.workflows.mapping.sources import Remarks, Source

SAMPLE = 4096


@dataclass
class Survey:
    """A subject as the stages find it. Each fills in some fields for the later ones."""

    estimator: Estimator
    source: Source
    stated_noise: Sequence[float] | None
    remarks: Remarks
    voxels: Array = field(init=False)
    known: Arrays = field(init=False)  # at every voxel
    sample: Batch = field(init=False)  # usable voxels, evenly spread
    runs: Array = field(init=False)  # (n, 3, volumes): each of those between its two neighbours
    background: Array = field(init=False)
    noise_source: str = field(init=False)
    plan: Plan = field(init=False)

    @property
    def noise(self) -> Array:
        return self.sample.noise


def find_voxels(survey: Survey) -> None:
    survey.voxels = survey.source.find_voxels(survey.remarks)


def read_known_maps(survey: Survey) -> None:
    survey.known = survey.source.read_known(survey.voxels, survey.remarks)
    b1 = survey.known.get("b1", np.empty(0))
    if (b1 > 0).any() and abs((median := float(np.median(b1[b1 > 0]))) - 1) > 0.15:
        survey.remarks.warnings.append(
            f"The B1 map's median is {median:.2f} of nominal, which is unusual. Check its unit."
        )


def take_sample(survey: Survey) -> None:
    model = survey.estimator.problem.model
    count = len(survey.voxels)
    centres = np.linspace(0, count - 1, min(count, SAMPLE)).round().astype(np.int64)
    places = (centres[:, None] + [-1, 0, 1]).clip(0, count - 1)
    runs, survey.background = survey.source.read_sample(survey.voxels, places, survey.remarks)
    known = {name: values[centres].astype(float) for name, values in survey.known.items()}
    sample = Batch(runs[:, 1], known, np.ones(model.volumes), centres)
    if model.may_null and (sample.signals < 0).any(axis=1).mean() > 0.05:
        raise InputError(
            "the images have negative values, as a phase-sensitive inversion recovery does. Give magnitudes"
        )
    usable = is_usable(screen(model, sample))
    if not usable.any():
        raise InputError(
            "no voxel can be fitted: the signals are zero, negative or NaN, or a known map is missing or in another "
            "unit. Check the mask, the images and the known maps"
        )
    survey.sample = replace(sample, population=round(count * usable.mean()))[usable]
    survey.runs = runs[usable]


def measure_noise(survey: Survey) -> None:
    noise: Sequence[float] | float | None
    if noise := survey.stated_noise:
        survey.noise_source = "given"
    elif noise := noise_estimates.from_background(survey.background):
        survey.noise_source = "estimated from the background"
    else:
        runs = survey.runs
        whole = np.isfinite(runs).all(axis=(1, 2)) & np.all(runs.any(axis=2), axis=1)
        noise = noise_estimates.from_tissue(runs[whole] if whole.any() else runs[:, [1, 1, 1]])
        survey.noise_source = "estimated within the tissue"
    survey.sample = replace(survey.sample, noise=survey.sample.noise * noise)


def make_plan(survey: Survey) -> None:
    estimator = survey.estimator
    model = estimator.problem.model
    covered = np.all([usable_values(model, name, values) for name, values in survey.known.items()], axis=0)
    survey.plan = estimator.plan(survey.sample, {name: values[covered] for name, values in survey.known.items()})
    survey.remarks.warnings += estimator.warnings(survey.sample, survey.plan)


STAGES: list[Callable[[Survey], None]] = [find_voxels, read_known_maps, take_sample, measure_noise, make_plan]


def walk_stages(
    estimator: Estimator, source: Source, noise: Sequence[float] | None, warnings: Sequence[str] = ()
) -> Survey:
    survey = Survey(estimator, source, noise, Remarks(warnings=list(warnings)))
    for stage in STAGES:
        stage(survey)
    return survey
