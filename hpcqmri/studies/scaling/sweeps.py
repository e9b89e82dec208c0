"""Exhaustive and tree VPM, least squares and PERK on the same data, as one thing at a time grows."""

import logging
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from hpcqmri.core.arrays import Array, digest
from hpcqmri.core.errors import InputError
from hpcqmri.core.presets import preset
from hpcqmri.core.schema import AnyCaseKeys, Duration, OneOrMany, Positive, Table
from hpcqmri.io.storage.files import read_own_json, write_json
from hpcqmri.physics.priors import Prior
from hpcqmri.report.study import Rows
from hpcqmri.runtime.cluster_files import load_cluster
from hpcqmri.spec.job import LooseTable, load_job
from hpcqmri.spec.validation import naming_source, read_source, validate
from hpcqmri.studies.papers import thesis_myelin
from hpcqmri.studies.scaling.cost_model import METHODS, Point, predicted_seconds
from hpcqmri.studies.scaling.timing import Run, measure
from hpcqmri.studies.study import BRAIN_VOXELS, Study, Tables, clean_signal, noisy

log = logging.getLogger("hpcqmri")
MOST_VOXELS = 10**7  # in a point that is run: its images are simulated in memory
Count = Annotated[int, Field(ge=1, le=10**10)]
Sweep = Literal["unknowns", "points", "samples", "features", "voxels", "workers"]
_CONCERNED = {"points": METHODS[:2], "samples": METHODS[3:], "features": METHODS[3:]}
_QUICK = {
    "budget": 30,
    "repeats": 1,
    "hardest_case": False,
    "base": {"unknowns": 2, "points": 10, "samples": 2000, "features": 40, "voxels": 500},
    "sweeps": {"unknowns": [1, 2], "voxels": [500, 10**9], "workers": [2]},
}


class BaseTable(Table):
    unknowns: Count
    points: Count
    samples: Count
    features: Count
    voxels: Annotated[int, Field(ge=1, le=MOST_VOXELS)]


class ScalingTable(Table):
    noise: Positive
    budget: Duration = 60.0
    repeats: Annotated[int, Field(ge=1, le=100)] = 3
    hardest_case: bool = False
    base: BaseTable
    sweeps: Annotated[dict[Sweep, Annotated[list[Count], OneOrMany, Field(min_length=1, max_length=100)]], AnyCaseKeys]


class ScalingFile(Table):
    scans: list[LooseTable]
    model: LooseTable
    scaling: ScalingTable


@dataclass
class Bench:
    study: Study
    file: ScalingFile
    priors: dict[str, Prior]
    measured: dict[Point, dict[str, Any]] = field(default_factory=dict)

    def tables(self, point: Point) -> Tables:
        grid = {"points": point.points} if point.method in METHODS[:2] else {}
        names = list(self.priors)
        priors = {
            name: self.priors[name].as_table() | grid if name in names[: point.unknowns] else self.priors[name].centre
            for name in names
        }
        estimators: dict[str, Tables] = {
            "lsq": {"method": "lsq"},
            "perk": {"method": "perk", "samples": point.samples, "features": point.features},
        }
        stated = load_job({"model": self.file.model}).tables.model.priors
        return {
            "scans": self.file.scans,
            "model": self.file.model | {"priors": stated | priors},
            "estimator": estimators.get(point.method, {"method": "vpm", "search": point.method}),
            "output": {"maps": names[0]},
        }

    def _simulate(self, point: Point) -> tuple[Run, Array]:
        """Return the point's job, and the truth of the first parameter."""
        tables = self.tables(point)
        random = np.random.default_rng(0)
        noise = self.file.scaling.noise
        problem = load_job(tables).problem()
        truth = {name: prior.quantile(random.random(point.voxels)) for name, prior in problem.free.items()}
        run = Run(*self.study.write_job(tables, noisy(problem.signal(truth).T, noise), noise, {}))
        return run, truth[next(iter(self.priors))]

    def measure(self, point: Point) -> None:
        """Measure a point and store it, so that running the study again resumes."""
        if point in self.measured:
            return
        cluster = load_cluster(self.study.cluster, point.workers)
        settings = self.file.scaling
        name = digest(self.tables(point), asdict(point), settings.noise, settings.repeats, cluster.model_dump())
        path = self.study.folder / "points" / f"{name}.json"
        if (row := read_own_json(path)) is None:
            run, truth = self._simulate(point)
            warm_up = None
            if cluster.backend == "local" or point.method not in {done.method for done in self.measured}:
                warm_up, _ = self._simulate(replace(point, points=2, samples=1000, features=8, voxels=9))
            row = measure(warm_up, run, cluster, settings.repeats, next(iter(self.priors)), truth)
            write_json(path, row)
        self.measured[point] = row
        log.info("Point %d, %s: %.3g s", len(self.measured), point, row["seconds"])

    def affordable(self, point: Point, previous: Point) -> bool:
        """Return whether a point fits the budget. No term can make the time grow faster than it does itself."""
        if previous not in self.measured or point.voxels > MOST_VOXELS:
            return False
        try:
            load_job(self.tables(point)).estimator()
        except InputError:  # past a limit
            return False
        at_most = self.measured[previous]["seconds"] * (point.terms / previous.terms).max()
        return min(at_most, 2 * predicted_seconds(point, self.seconds)) <= self.file.scaling.budget

    @property
    def seconds(self) -> dict[Point, float]:
        return {point: row["seconds"] for point, row in self.measured.items() if point.workers is None}

    def row(self, sweep: str, point: Point) -> dict[str, Any]:
        row = {"sweep": sweep} | asdict(point) | {"atoms": point.atoms, "extrapolated": point not in self.measured}
        predicted = predicted_seconds(point, self.seconds)
        if point not in self.measured:
            return row | {"seconds": predicted}
        held_out = None if point.workers else predicted / self.measured[point]["seconds"] - 1
        return row | self.measured[point] | {"model's error, held out": held_out}

    def _run_sweep(self, sweep: Sweep, base: Point) -> Iterator[tuple[str, Point]]:
        """Yield the sweep's points with their titles, having measured those that the budget allows."""
        previous = base
        for value in sorted(self.file.scaling.sweeps[sweep]):
            changed: dict[str, Any] = {sweep: value}
            point = replace(base, **changed)
            cases: dict[str, Point] = {sweep: point}
            if sweep == "workers":
                cases = {"strong": point, "weak": replace(point, voxels=min(base.voxels * value, MOST_VOXELS))}
            for title, case in cases.items():
                if sweep == "workers" or value <= getattr(base, sweep) or self.affordable(case, previous):
                    self.measure(case)
                yield title, case
            previous = point

    def _base(self, method: str) -> Point:
        return Point(method, **self.file.scaling.base.model_dump())

    def run_sweeps(self) -> dict[str, Rows]:
        planned: list[tuple[str, Point]] = []
        for method in METHODS:
            self.measure(self._base(method))
            for sweep in self.file.scaling.sweeps:
                if method in _CONCERNED.get(sweep, METHODS):
                    planned += self._run_sweep(sweep, self._base(method))
        return {title: [self.row(title, point) for name, point in planned if name == title] for title in dict(planned)}

    def run_brains(self) -> Rows:
        """Return the cost of a brain at 1 mm, with the usual unknowns and with the most."""
        settings = self.file.scaling
        brains = []
        for unknowns in sorted(
            {settings.base.unknowns, max(settings.sweeps.get("unknowns", [settings.base.unknowns]))}
        ):
            for method in METHODS:
                smaller = replace(self._base(method), unknowns=unknowns)
                brains.append(replace(smaller, voxels=BRAIN_VOXELS))
                if not self.study.quick and self.affordable(brains[-1], smaller):
                    self.measure(brains[-1])
        return [self.row("brain", point) for point in brains]


def load_bench(study: Study) -> Bench:
    content, _, name = read_source(study.file or preset("scaling"), "study")
    with naming_source(name):
        file = validate(ScalingFile, content)
        if study.quick:
            file = file.model_copy(update={"scaling": validate(ScalingTable, {"noise": file.scaling.noise} | _QUICK)})
        problem = load_job({"scans": file.scans, "model": file.model}).problem()
        priors = {name: problem.free[name] for name in problem.stated if name in problem.free}
        if max(file.scaling.base.unknowns, *file.scaling.sweeps.get("unknowns", [1])) > len(priors):
            raise InputError(f"model.priors gives ranges to {len(priors)} parameters; add more, or lower `unknowns`")
        bench = Bench(study, file, priors)
        for method in METHODS:
            load_job(bench.tables(Point(method, **file.scaling.base.model_dump()))).estimator()
    return bench


def hardest_case(study: Study) -> Rows:
    path = study.folder / "points" / f"hardest-case-{digest(study.cluster.model_dump())}.json"
    if (row := read_own_json(path)) is None:
        truth = thesis_myelin.slice_of_tissues(8486)
        noise = thesis_myelin.NOISE
        signals = noisy(clean_signal(thesis_myelin.DESS, "three-pool-csf", truth), noise)
        job = study.write_job(thesis_myelin.grid_search(study), signals, noise, {"b1": truth["b1"]})
        log.info("The hardest case")
        row = measure(None, Run(*job), study.cluster, 1, "mwf", truth["mwf"])
        write_json(path, row)
    return [{key: row[key] for key in ("seconds", "CPU (s)", "peak (MB)", "RMSE")} | {"published (s)": 17_726}]
