"""Exhaustive and tree VPM, least squares and PERK on the same data, as one thing at a time grows."""

import shutil
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from hpcqmri.arrays import Array, digest
from hpcqmri.errors import InputError
from hpcqmri.io.files import read_own_json, write_json
from hpcqmri.physics.priors import Prior
from hpcqmri.presets import preset
from hpcqmri.report.study import Chart, Results, Rows
from hpcqmri.runtime.cluster_files import load_cluster
from hpcqmri.schema import AnyCaseKeys, Duration, OneOrMany, Positive, Table
from hpcqmri.spec.cluster import Cluster
from hpcqmri.spec.job import LooseTable, load_job
from hpcqmri.spec.validation import blame, read_source, validate
from hpcqmri.studies.papers import thesis_myelin
from hpcqmri.studies.speed.cost_model import METHODS, Point, crossovers, front, predicted_seconds
from hpcqmri.studies.speed.measuring import in_new_process, timings
from hpcqmri.studies.speed.scheduling import CORES, predict_efficiency
from hpcqmri.studies.study import Study, Tables, clean_signal, map_or_raise, noisy, read_maps, rmse

MOST_VOXELS = 10**7  # in a point that is run: its images are simulated in memory
Count = Annotated[int, Field(ge=1, le=10**10)]
Sweep = Literal["unknowns", "points", "samples", "features", "voxels", "workers"]
_CONCERNED = {"points": METHODS[:2], "samples": METHODS[3:], "features": METHODS[3:]}
_QUICK = {
    "budget": 30,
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
    hardest_case: bool = False
    base: BaseTable
    sweeps: Annotated[dict[Sweep, Annotated[list[Count], OneOrMany, Field(min_length=1, max_length=100)]], AnyCaseKeys]


class ScalingFile(Table):
    scans: list[LooseTable]
    model: LooseTable
    scaling: ScalingTable


def _warm_then_run(warm_up: tuple[Tables, Path] | None, job: tuple[Tables, Path], cluster: Cluster) -> None:
    if warm_up and cluster.backend == "local":  # loading the kernels is no part of how a method scales
        map_or_raise(*warm_up, cluster)
    map_or_raise(*job, cluster)


def _measure(
    warm_up: tuple[Tables, Path] | None, job: tuple[Tables, Path], cluster: Cluster, name: str, truth: Array
) -> dict[str, Any]:
    for _, out in filter(None, (warm_up, job)):
        shutil.rmtree(out, ignore_errors=True)  # a resumed run would time only its remainder
    in_new_process(_warm_then_run, warm_up, job, cluster)
    found = timings(job[1])
    row = {"seconds": found["seconds"]} | {
        f"{stage} (s)": found["stages"].get(stage, {}).get("wall_seconds", 0.0)
        for stage in ("ingest", "prepare", "fit", "export")
    }
    row |= {"peak (MB)": found["peak_bytes"] / 1e6, "RMSE": rmse(read_maps(*job)[name].reshape(truth.shape), truth)}
    for _, out in filter(None, (warm_up, job)):
        shutil.rmtree(out.parent, ignore_errors=True)
    return row


@dataclass
class _Bench:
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

    def _job(self, point: Point) -> tuple[tuple[Tables, Path], Array]:
        tables, random, noise = self.tables(point), np.random.default_rng(0), self.file.scaling.noise
        problem = load_job(tables).problem()
        truth = {name: prior.quantile(random.random(point.voxels)) for name, prior in problem.free.items()}
        return self.study.write_job(tables, noisy(problem.signal(truth).T, noise), noise, {}), truth[
            next(iter(self.priors))
        ]

    def measure(self, point: Point) -> None:
        """Each point is stored, so that running the study again resumes it."""
        cluster = load_cluster(self.study.cluster, point.workers)
        path = (
            self.study.folder
            / "points"
            / f"{digest(self.tables(point), asdict(point), self.file.scaling.noise, cluster.model_dump())}.json"
        )
        if (row := read_own_json(path)) is None:
            job, truth = self._job(point)
            warm_up, _ = self._job(replace(point, points=2, samples=1000, features=8, voxels=9))
            write_json(path, row := _measure(warm_up, job, cluster, next(iter(self.priors)), truth))
        self.measured[point] = row

    def affordable(self, point: Point, previous: Point) -> bool:
        """No term can make the time grow faster than it does itself."""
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


def _load(study: Study) -> _Bench:
    content, _, name = read_source(study.file or preset("scaling"), "study")
    with blame(name):
        file = validate(ScalingFile, content)
        if study.quick:
            file = file.model_copy(update={"scaling": validate(ScalingTable, {"noise": file.scaling.noise} | _QUICK)})
        problem = load_job({"scans": file.scans, "model": file.model}).problem()
        priors = {name: problem.free[name] for name in problem.stated if name in problem.free}
        if max(file.scaling.base.unknowns, *file.scaling.sweeps.get("unknowns", [1])) > len(priors):
            raise InputError(f"model.priors gives ranges to {len(priors)} parameters; add more, or lower `unknowns`")
        bench = _Bench(study, file, priors)
        for method in METHODS:
            load_job(bench.tables(Point(method, **file.scaling.base.model_dump()))).estimator()
    return bench


def _sweeps(bench: _Bench) -> dict[str, Rows]:
    settings, planned = bench.file.scaling, list[tuple[str, Point]]()
    for method in METHODS:
        bench.measure(base := Point(method, **settings.base.model_dump()))
        for sweep, values in settings.sweeps.items():
            previous = base
            for value in sorted(values) if method in _CONCERNED.get(sweep, METHODS) else ():
                changed: dict[str, Any] = {sweep: value}
                point = replace(base, **changed)
                cases = (
                    {"strong": point, "weak": replace(point, voxels=min(base.voxels * value, MOST_VOXELS))}
                    if sweep == "workers"
                    else {sweep: point}
                )
                for title, case in cases.items():
                    if sweep == "workers" or value <= getattr(base, sweep) or bench.affordable(case, previous):
                        bench.measure(case)
                    planned.append((title, case))
                previous = point
    return {title: [bench.row(title, point) for name, point in planned if name == title] for title in dict(planned)}


def _hardest_case(study: Study) -> Rows:
    path = study.folder / "points" / f"hardest-{digest(study.cluster.model_dump())}.json"
    if (row := read_own_json(path)) is None:
        truth, noise = thesis_myelin.slice_of_tissues(8486), thesis_myelin.NOISE
        signals = noisy(clean_signal(thesis_myelin.DESS, "three-pool-csf", truth), noise)
        job = study.write_job(thesis_myelin.grid_search(study), signals, noise, {"b1": truth["b1"]})
        write_json(path, row := _measure(None, job, study.cluster, "mwf", truth["mwf"]) | {"published (s)": 17_726})
    return [row]


def run(study: Study) -> Results:
    bench = _load(study)
    sweeps, base = _sweeps(bench), bench.file.scaling.base
    rows, charts = [row for part in sweeps.values() for row in part], []
    for sweep, part in sweeps.items():
        x = {"points": "atoms", "strong": "workers", "weak": "workers"}.get(sweep, sweep)
        title = f"{sweep.capitalize()} scaling" if x == "workers" else f"Against {x}"
        for y in ("seconds", "peak (MB)", "RMSE")[: {"workers": 1, "voxels": 2}.get(x, 3)]:
            charts.append(
                Chart(title, "Hollow points are extrapolated from measured rates.", part, x, y, "method", "xy")
            )
    same_data = [
        bench.row("", point)
        for point in bench.seconds
        if (point.unknowns, point.voxels) == (base.unknowns, base.voxels)
    ]
    fronts = [row for method in METHODS for row in front([row for row in same_data if row["method"] == method])]
    charts.append(
        Chart(
            "Accuracy against cost",
            "Each method's best settings, on the same data.",
            fronts,
            "seconds",
            "RMSE",
            "method",
            "xy",
        )
    )
    errors = {
        method: np.abs(
            [bench.row("", point)["model's error, held out"] for point in bench.seconds if point.method == method]
        )
        for method in METHODS
    }
    tables = {
        "Crossovers": [row for sweep in ("unknowns", "voxels") for row in crossovers(sweeps.get(sweep, []), sweep)],
        "Front": [
            {key: row[key] for key in ("method", "atoms", "samples", "features", "seconds", "RMSE")}
            for row in front(same_data)
        ],
        "Cost model: relative error on each measured point, when fitted without it": [
            {"method": method, "points": len(found), "median": np.median(found), "largest": found.max()}
            for method, found in errors.items()
        ],
        "Hardest case: 20 dictionaries of 8 million atoms on one slice": _hardest_case(study)
        if bench.file.scaling.hardest_case
        else [],
        f"Efficiency: a prediction for {CORES:,} cores": predict_efficiency(study),
        "Scaling: every point": rows,
    }
    return Results({title: table for title, table in tables.items() if table}, charts)
