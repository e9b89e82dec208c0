"""Exhaustive and tree VPM, least squares and PERK on the same data, as one thing at a time grows."""

import logging
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

from hpcqmri.core.arrays import Arrays
from hpcqmri.core.errors import InputError, RunError
from hpcqmri.estimators.vpm.estimator import MOST_ATOMS
from hpcqmri.report.study import Row, Rows, write_table
from hpcqmri.runtime.cluster_files import load_cluster
from hpcqmri.spec.cluster import Cluster
from hpcqmri.studies.papers import thesis_myelin
from hpcqmri.studies.scaling.cost_model import GRID_SEARCHES, LEAST_SUPPORT, METHODS, CostModel, Point, Timings
from hpcqmri.studies.scaling.protocol import MOST_VOXELS, Protocol
from hpcqmri.studies.scaling.settings import ScalingTable, Sweep
from hpcqmri.studies.scaling.timing import LONG_RUN, Run, StoredRow, measure
from hpcqmri.studies.study import BRAIN_VOXELS, Study, clean_signal, noisy

log = logging.getLogger("hpcqmri")
EVERY_POINT = "Scaling: every point"
HELD_OUT = "model's error, held out"
_CONCERNED = {"points": GRID_SEARCHES, "dictionaries": GRID_SEARCHES, "samples": ("perk",), "features": ("perk",)}
_STARTING_SECONDS = 3.0  # for a point's process, with its warm-up
_QUICK_REAL_VOXELS = 2000
_UNSUPPORTED = f"not run, and fewer than {LEAST_SUPPORT} measured points lead up to it"


class Case(NamedTuple):
    """A row that the study will have."""

    sweep: str
    point: Point
    may_run: bool = True  # else its time can only be extrapolated
    must_run: bool = False  # whatever the budget


@dataclass
class Bench:
    """Measures the points that the budget allows, and extrapolates the others."""

    study: Study
    settings: ScalingTable
    protocol: Protocol
    measured: dict[Point, Row] = field(default_factory=dict)
    failed: dict[Point, str] = field(default_factory=dict)  # with the cause
    impossible: dict[Point, str] = field(default_factory=dict)  # likewise

    @cached_property
    def model(self) -> CostModel:
        """The cost model for its protocol."""
        signals = self.protocol.problem.model
        return CostModel(signals.volumes, signals.seconds)

    @property
    def seconds(self) -> Timings:
        """The timings that the cost model is fitted to."""
        return {point: row["seconds"] for point, row in self.measured.items() if not (point.workers or point.is_real)}

    def _changed(self, method: str, **sizes: Any) -> Point:
        """Return a method's base with other sizes, and with the dictionaries that it will really have."""
        point = replace(self.settings.base_point(method), **sizes)
        if method not in GRID_SEARCHES:
            return replace(point, dictionaries=1)
        return replace(point, dictionaries=self.protocol.dictionaries(point.voxels, point.dictionaries))

    def _sweep(self, sweep: Sweep, method: str) -> Iterator[Case]:
        base = self._changed(method)
        for value in self.settings.values_of(sweep):
            if sweep == "workers":
                voxels = min(base.voxels * value, MOST_VOXELS)
                yield Case("strong", self._changed(method, workers=value), must_run=True)
                yield Case("weak", self._changed(method, workers=value, voxels=voxels), must_run=True)
            else:
                yield Case(sweep, self._changed(method, **{sweep: value}), must_run=value <= getattr(base, sweep))

    def _real(self, method: str) -> Iterator[Case]:
        """Yield the subject's own voxels, with all of the job's unknowns on a grid of about the base's size."""
        if self.protocol.real is None:
            return
        count = len(self.protocol.real.signals)
        voxels = self.study.size(count, min(count, _QUICK_REAL_VOXELS))
        unknowns = len(self.protocol.priors)
        points = max(round(self._changed(method).atoms ** (1 / unknowns)), 2)
        yield Case("real", self._changed(method, unknowns=unknowns, points=points, voxels=voxels, is_real=True))

    def _brains(self, method: str) -> Iterator[Case]:
        """Yield a brain at 1 mm, with the usual unknowns and with the most. Only the prediction maps whole brains."""
        usual = self._changed(method).unknowns
        may_run = self.settings.prediction and not self.study.quick
        for unknowns in sorted({usual, max(self.settings.values_of("unknowns"), default=usual)}):
            yield Case("brain", self._changed(method, unknowns=unknowns, voxels=BRAIN_VOXELS), may_run)

    @cached_property
    def cases(self) -> list[Case]:
        """Every row, in the order of measuring."""
        cases = []
        for method in self.settings.methods:
            cases.append(Case("base", self._changed(method), must_run=True))
            for sweep in self.settings.sweeps or ():
                if method in _CONCERNED.get(sweep, METHODS):
                    cases += self._sweep(sweep, method)
            cases += self._real(method)
        for method in self.settings.methods:
            cases += self._brains(method)
        return list(dict.fromkeys(cases))

    @cached_property
    def listed(self) -> list[Case]:
        """The rows of the table of every point. A base has a row of its own unless a sweep holds it."""
        swept = {case.point for case in self.cases if case.sweep not in ("base", "brain")}
        titles = list(dict.fromkeys(case.sweep for case in self.cases))
        cases = [case for case in self.cases if case.sweep != "brain"]
        cases = [case for case in cases if case.sweep != "base" or case.point not in swept]
        return sorted(cases, key=lambda case: (case.sweep in ("base", "real"), titles.index(case.sweep)))

    def _cluster(self, point: Point) -> Cluster:
        return load_cluster(self.study.cluster, point.workers)

    def _stored(self, point: Point) -> StoredRow:
        depends_on = (self.protocol.identity, list(self.protocol.priors), asdict(point), self.settings.repeats)
        return StoredRow.of(self.study.folder, self._cluster(point), *depends_on)

    def _written(self, point: Point) -> tuple[Run, Arrays]:
        """Write a point's job, and return it with its truth."""
        signals, known, truth = self.protocol.voxels(point)
        noise = self.protocol.noise.tolist()
        return Run(*self.study.write_job(self.protocol.tables(point), signals, noise, known)), truth

    def _time(self, point: Point) -> Row:
        cluster = self._cluster(point)
        run, truth = self._written(point)
        warm_up = None
        if cluster.backend == "local" or point.method not in {done.method for done in self.measured}:
            small = replace(point, points=2, samples=1000, features=8, voxels=9, dictionaries=1, is_real=False)
            warm_up, _ = self._written(small)
        # Starting a process takes far longer than a quick point, so only the first of those shows that it works.
        is_isolated = not (self.study.quick and self.measured)
        return measure(warm_up, run, cluster, self.settings.repeats, truth, is_isolated)

    def _is_affordable(self, case: Case) -> bool:
        point = case.point
        is_too_large = point.voxels > MOST_VOXELS or (point.method in GRID_SEARCHES and point.atoms > MOST_ATOMS)
        if is_too_large or not case.may_run:
            return False
        return case.must_run or self.model.expected_seconds(point, self.seconds) <= self.settings.budget

    def _settle(self, case: Case) -> None:
        """Measure a point if the budget allows. One that an earlier run stored costs nothing, and always counts."""
        point = case.point
        stored = self._stored(point)
        if point.method not in GRID_SEARCHES or point.atoms <= MOST_ATOMS:
            try:
                self.protocol.require_possible(point)
            except InputError as error:
                self.impossible[point] = str(error)
                return
        if not (stored.read() or self._is_affordable(case)):
            return
        try:
            self.measured[point] = stored.read_or_make(lambda: self._time(point))
        except (InputError, RunError) as error:
            self.failed[point] = str(error)
            log.warning("Warning: %s failed: %s", point, error)
        else:
            log.info("Point %d, %s: %.3g s", len(self.measured), point, self.measured[point]["seconds"])

    def run(self) -> None:
        """Measure the points, and rewrite their table as each one ends."""
        for case in self.cases:
            if not self._has_ended(case.point):
                self._settle(case)
                self._write_ended_points()

    def _write_ended_points(self) -> None:
        rows = [self._plain_row(case.sweep, case.point) for case in self.listed if self._has_ended(case.point)]
        write_table(self.study.folder, EVERY_POINT, rows)

    def _has_ended(self, point: Point) -> bool:
        return point in self.measured or point in self.failed

    def rough_seconds(self) -> float:
        """Return about how long the points will take that aren't stored yet, before any is measured."""
        total = 0.0
        for point in {case.point for case in self.cases if self._is_affordable(case)}:
            if not self._stored(point).read():
                seconds = self.model.expected_seconds(point, {})
                if seconds < LONG_RUN:
                    seconds *= self.settings.repeats
                total += _STARTING_SECONDS + seconds
        return total

    def _plain_row(self, sweep: str, point: Point) -> Row:
        sizes = {key: value for key, value in asdict(point).items() if key not in ("dictionaries", "is_real")}
        row = {"sweep": sweep} | sizes | {"atoms": point.atoms, "extrapolated": False, "seconds": None}
        row |= self.measured.get(point, {})
        row["dictionaries"] = point.dictionaries if point.method in GRID_SEARCHES else None
        if point in self.failed:
            row["note"] = f"failed: {self.failed[point]}"
        else:
            row["note"] = self.impossible.get(point)
        return row

    def row(self, sweep: str, point: Point) -> Row:
        """Return a point's row: measured, extrapolated, or without a time and with a note that says why."""
        row = self._plain_row(sweep, point)
        if row["note"]:
            return row
        predicted = None
        if not point.workers:
            predicted = self.model.predicted_seconds(point, self.seconds)
        if point in self.measured:
            error = None if predicted is None else predicted / row["seconds"] - 1
            return row | {HELD_OUT: error}
        if predicted is None:
            return row | {"note": _UNSUPPORTED}
        return row | {"extrapolated": True, "seconds": predicted}

    def rows(self, cases: list[Case]) -> Rows:
        """Return the rows of some cases."""
        return [self.row(case.sweep, case.point) for case in cases]


def hardest_case(study: Study) -> Rows:
    """Return the cost of the thesis's largest grid search."""

    def time_it() -> Row:
        truth = thesis_myelin.slice_of_tissues(8486)
        noise = thesis_myelin.NOISE
        signals = noisy(clean_signal(thesis_myelin.DESS, "three-pool-csf", truth), noise)
        job = study.write_job(thesis_myelin.grid_search(study), signals, noise, {"b1": truth["b1"]})
        log.info("The hardest case")
        return measure(None, Run(*job), study.cluster, 1, {"mwf": truth["mwf"]})

    row = StoredRow.of(study.folder, study.cluster, "hardest case").read_or_make(time_it)
    return [{key: row[key] for key in ("seconds", "CPU (s)", "peak (MB)", "RMSE")} | {"published (s)": 17_726}]
