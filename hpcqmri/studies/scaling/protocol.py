"""What the scaling study maps: a protocol with its tissue, noise and known maps, and perhaps a real subject."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpcqmri.core.arrays import Array, Arrays, digest
from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import Remarks
from hpcqmri.discovery.cohort import find_subjects
from hpcqmri.discovery.readings import reading_of
from hpcqmri.discovery.subjects import Subject
from hpcqmri.estimators import clustering
from hpcqmri.estimators.batch import Batch
from hpcqmri.estimators.lsq.estimator import Lsq, LsqOptions
from hpcqmri.physics.priors import Prior
from hpcqmri.physics.problem import Problem
from hpcqmri.physics.tissues import TISSUES
from hpcqmri.spec.job import Job, load_job, noise_by_volume
from hpcqmri.spec.recipe import Recipe
from hpcqmri.spec.validation import naming_source
from hpcqmri.studies.scaling.cost_model import GRID_SEARCHES, Point
from hpcqmri.studies.study import Tables, noisy
from hpcqmri.workflows.mapping.ingest.file_source import FileSource
from hpcqmri.workflows.mapping.ingest.stages import SAMPLE, walk_stages
from hpcqmri.workflows.mapping.preprocess.anatomy import SubjectAnatomy
from hpcqmri.workflows.mapping.preprocess.scans import preprocessed_here

MOST_VOXELS = 10**7  # in a point that is run: its images are held in memory
_FITTED_FOR_M0 = 256  # voxels
_RANGED_METHODS = ("vpm", "lsq", "perk", "regularized", "moments", "src")


class Voxels(NamedTuple):
    """A point's input, and the values that it was simulated from, if it was."""

    signals: Array  # (n, volumes)
    known: Arrays
    truth: Arrays


@dataclass(frozen=True)
class Protocol:
    """A problem, and how to make each point's job and voxels from it."""

    description: Tables  # the `scans` and `model` of a job file
    problem: Problem
    noise: Array  # of each volume
    m0: float
    known: Arrays  # a sample of the known maps' values, in random order
    real: Voxels | None = None

    @cached_property
    def priors(self) -> dict[str, Prior]:
        """The free parameters, in the order in which they become unknown: first those that the file states."""
        free = self.problem.free
        return {name: free[name] for name in (*self.problem.stated, *free) if name in free}

    @cached_property
    def identity(self) -> str:
        """Names all that a point's voxels depend on."""
        real = []
        if self.real:
            real = [self.real.signals, *self.real.known.values()]
        sums = [np.nansum(values, axis=0, dtype=float) for values in real]
        return digest(self.problem.describe(), self.problem.model.identity, self.noise, self.m0, self.known, sums)

    def dictionaries(self, voxels: int, most: int | None) -> int:
        """Return how many dictionaries a grid search makes for so many voxels, with `clusters = most`."""
        if not self.known:
            return 1
        known = {name: values[:voxels] for name, values in self.known.items()}
        sample = Batch(np.empty((0, 0)), known, self.noise, np.empty(0))
        cells = len(clustering.cluster(self.problem.model, sample, known, SAMPLE).centres)
        if most is None and cells > clustering.MOST_CELLS:
            return len(clustering.cluster(self.problem.model, sample, known, None).centres)
        return min(cells, most or cells)

    def tables(self, point: Point) -> Tables:
        """Return a point's job, without its input."""
        unknown = list(self.priors)[: point.unknowns]
        priors: Tables = {name: prior.centre for name, prior in self.priors.items()}
        for name in unknown:
            points = point.points if point.method in GRID_SEARCHES else None
            priors[name] = replace(self.priors[name], points=points).as_table()
        estimator: Tables = {"method": point.method}
        if point.method == "perk":
            estimator |= {"samples": point.samples, "features": point.features}
        elif point.method in GRID_SEARCHES:
            estimator = {"method": "vpm", "search": point.method, "clusters": point.dictionaries}
        model = self.description["model"] | {"priors": self.problem.stated_tables() | priors}
        return self.description | {"model": model, "estimator": estimator, "output": {"maps": unknown}}

    def require_possible(self, point: Point) -> None:
        """Raise `InputError` if the point's method can't take it."""
        load_job(self.tables(point)).estimator(maps=list(self.known))

    def voxels(self, point: Point) -> Voxels:
        """Return real voxels that are evenly spread, or simulate some from the priors."""
        if point.is_real and self.real:
            chosen = np.linspace(0, len(self.real.signals) - 1, point.voxels).round().astype(int)
            known = {name: values[chosen] for name, values in self.real.known.items()}
            return Voxels(self.real.signals[chosen], known, {})
        random = np.random.default_rng(0)
        unknown = list(self.priors)[: point.unknowns]
        truth = {name: self.priors[name].quantile(random.random(point.voxels)) for name in unknown}
        centres = {name: prior.centre for name, prior in self.priors.items()}
        known = {name: np.resize(values, point.voxels) for name, values in self.known.items()}
        signals = self.m0 * self.problem.signal(centres | truth | known).T
        return Voxels(noisy(signals, self.noise), known, truth)


def _require_comparable(job: Job) -> None:
    tissue = TISSUES.get(job.tables.model.tissue)
    if tissue and tissue.spectral:
        raise InputError(
            "model.tissue = 'spectrum' has no parameters for a grid search, least squares or PERK to estimate, so the"
            " scaling study can't take it. Use a tissue such as 'two-pool', as `hpcqmri init mese-perk` does"
        )
    if job.tables.estimator and (job.method not in _RANGED_METHODS or reading_of(job).combination):
        raise InputError(
            f"estimator.method = '{job.method}' on these scans is no fit of a tissue's parameters to magnitudes, so"
            " the scaling study can't take it. Give a job that 'vpm', 'lsq' or 'perk' can map"
        )


def _description(recipe: Recipe) -> Tables:
    tables = recipe.as_job({})
    return {"scans": tables["scans"], "model": tables["model"]}


def _without_images(job: Job, noise: float | None) -> Protocol:
    """Draw the known maps from their ranges. m0 is 1, or the centre of its prior."""
    problem = job.problem()
    levels = job.tables.input.noise
    if not levels:
        if not noise:
            raise InputError("there are no images to measure the noise in; give scaling.noise, for an m0 of 1")
        levels = [noise]
    random = np.random.default_rng(1)
    known = {}
    for name in problem.known:
        stated = problem.stated.get(name)
        prior = stated if isinstance(stated, Prior) else problem.model.parameters[name].span
        known[name] = prior.quantile(random.random(SAMPLE))
    m0 = problem.stated.get("m0")
    scale = m0.centre if isinstance(m0, Prior) else 1.0
    by_volume = noise_by_volume(levels, problem.model)
    if not job.tables.input.noise:
        by_volume = by_volume * scale
    return Protocol(_description(Recipe.of(job, problem)), problem, by_volume, scale, known)


def _typical_m0(problem: Problem, sample: Batch) -> float:
    """Return a sample's median m0, by a fit of as many unknowns as its volumes determine."""
    if problem.model.scale is None:
        return 1.0
    names = list(problem.free)[: max(problem.independent_volumes - 1, 1)]
    centres = {name: prior.centre for name, prior in problem.free.items() if name not in names}
    smaller = replace(problem, free={name: problem.free[name] for name in names}, fixed=problem.fixed | centres)
    some = sample[:: 1 + len(sample) // _FITTED_FOR_M0]
    _, m0, _ = Lsq(smaller, LsqOptions()).fit_positions(replace(some, signals=np.abs(some.signals)))
    return float(np.nanmedian(m0))


def _of_subject(subject: Subject) -> Protocol:
    description = _description(subject.recipe)
    problem = load_job(description).problem(maps=list(subject.known))
    with preprocessed_here(subject) as preprocessed:
        source = FileSource(SubjectAnatomy(subject, None, preprocessed))
        survey = walk_stages(subject.estimator, source, source.find_voxels(Remarks()), subject.noise, Remarks())
        count = len(survey.voxels)
        places = np.linspace(0, count - 1, min(count, MOST_VOXELS)).round().astype(int)
        pairs = np.column_stack([places, places])  # a probe judges clipping by its second column
        signals = source.probe(survey.voxels, pairs, Remarks()).signals[:, 0].copy()
    real = Voxels(signals, {name: survey.known[name][places] for name in problem.known}, {})
    order = np.random.default_rng(1).permutation(len(survey.sample))
    known = {name: survey.sample.known[name][order] for name in problem.known}
    return Protocol(description, problem, survey.noise, _typical_m0(problem, survey.sample), known, real)


def load_protocol(job: Job, noise: float | None) -> Protocol:
    """Return a job's protocol, by its first subject if it has images. `noise` serves where the job gives none."""
    with naming_source(job.name):
        _require_comparable(job)
        if not (job.tables.input.images or job.tables.input.bids):
            return _without_images(job, noise)
    subject = find_subjects(job).subjects[0]
    with naming_source(job.name):
        return _of_subject(subject)
