"""The scaling study's findings, charts and tables."""

import logging
from dataclasses import replace

import numpy as np

from hpcqmri.core.errors import RunError
from hpcqmri.core.version import CODE
from hpcqmri.report.study import Chart, Results, Rows, write_table
from hpcqmri.studies.scaling.cost_model import LEAST_SUPPORT, METHODS, crossovers, front
from hpcqmri.studies.scaling.findings import duration, findings
from hpcqmri.studies.scaling.prediction import CORES, predict_efficiency
from hpcqmri.studies.scaling.settings import load_settings, recorded_tables
from hpcqmri.studies.scaling.sweeps import EVERY_POINT, HELD_OUT, Bench, hardest_case
from hpcqmri.studies.scaling.timing import LONG_RUN, processor
from hpcqmri.studies.study import Study

log = logging.getLogger("hpcqmri")
_HARDEST = "Hardest case: 20 dictionaries of 8 million atoms on one slice"
_PREDICTION = f"Efficiency: a prediction for {CORES:,} cores"
_MODEL_ERRORS = "Cost model: relative error on each measured point, when fitted without it"
_PREDICTION_SECONDS = (120.0, 10.0)  # roughly, in full and when quick
_HARDEST_SECONDS = 120.0
_TITLES = {
    "unknowns": "More unknowns",
    "voxels": "More voxels",
    "points": "A finer dictionary",
    "dictionaries": "More dictionaries, for the known maps",
    "samples": "More training samples for PERK",
    "features": "More features for PERK",
    "strong": "More workers for the same voxels (strong scaling)",
    "weak": "More workers, each with as many voxels (weak scaling)",
}


def _with_ideal(rows: Rows, shares_work: bool) -> Rows:
    """Add the time that perfect scaling from each method's first point would give."""
    first = {row["method"]: row for row in reversed(rows)}
    ideal = []
    for row in rows:
        start = first[row["method"]]
        seconds = start["seconds"]
        if shares_work:
            seconds /= row["workers"] / start["workers"]
        ideal.append(row | {"seconds, ideal": seconds})
    return ideal


def _chart(sweep: str, rows: Rows) -> Chart:
    caption = "Bars span the repeated runs. Hollow points are extrapolated from measured rates."
    chart = Chart(_TITLES[sweep], caption, rows, sweep, "seconds", "method", "xy", beside=("peak (MB)", "RMSE"))
    if sweep in ("strong", "weak"):
        caption = "Bars span the repeated runs. Dotted lines are ideal."
        rows = _with_ideal(rows, sweep == "strong")
        return replace(chart, caption=caption, rows=rows, x="workers", beside=("CPU (s)", "peak (MB)"))
    if sweep == "points":
        return replace(chart, x="atoms")
    return chart


def _charts(sweeps: dict[str, Rows], same_data: Rows) -> list[Chart]:
    charts = []
    for sweep in _TITLES:
        timed = [row for row in sweeps.get(sweep, []) if row["seconds"] is not None]
        if timed:
            charts.append(_chart(sweep, timed))
    fronts = []
    for method in METHODS:
        fronts += front([row for row in same_data if row["method"] == method])
    if fronts:
        caption = "Each method's best settings, on the same data."
        charts.append(Chart("Accuracy against cost", caption, fronts, "seconds", "RMSE", "method", "xy"))
    return charts


def _model_errors(methods: list[str], fitted: Rows) -> Rows:
    rows = []
    for method in methods:
        held_out = [row[HELD_OUT] for row in fitted if row["method"] == method]
        errors = [abs(error) for error in held_out if error is not None]
        median = float(np.median(errors)) if errors else None
        rows.append({"method": method, "points": len(errors), "median": median, "largest": max(errors, default=None)})
    return rows


def _method(bench: Bench) -> str:
    cluster = bench.study.cluster
    protocol = bench.protocol
    cores = ""
    if cluster.backend != "scheduler":
        cores = f", with {cluster.total_cores} cores" if cluster.total_cores > 1 else ", with 1 core"
    known = ""
    if protocol.known:
        known = f", with {' and '.join(protocol.known)} known"
    runs = "Each point ran once."
    if bench.settings.repeats > 1:
        runs = f"A point under {LONG_RUN:g} s is the median of {bench.settings.repeats} runs."
    if bench.study.quick:
        runs += " With --quick the points share a process, so each peak includes the earlier ones."
    return (
        f"Method. Each point maps the same simulated signals of the tissue '{protocol.problem.model.name}'{known}, on"
        f" the back end '{cluster.backend}'{cores}. The study ran hpcqmri {CODE} on {processor()}. A point's time runs"
        " from the start of the first task to the end of the last, so it includes reading, dictionaries or training,"
        f" fitting and writing, but no compiling and no wait for a first worker. {runs} An extrapolated time rests on"
        f" at least {LEAST_SUPPORT} measured points. RMSE alone is that of {next(iter(protocol.priors))}, and the"
        " memory is the peak of one process."
    )


def _announce(bench: Bench) -> None:
    settings = bench.settings
    seconds = bench.rough_seconds()
    if settings.prediction:
        seconds += bench.study.size(*_PREDICTION_SECONDS)
    if settings.hardest_case:
        seconds += _HARDEST_SECONDS
    expected = duration(max(seconds, 1))
    log.info("The study is expected to take about %s on one core, besides compiling and queueing.", expected)
    swept = [case.point.dictionaries for case in bench.cases if case.sweep == "dictionaries"]
    if swept and max(swept) < max(settings.values_of("dictionaries")):
        log.info("The known maps fill only %d dictionaries, so the sweep `dictionaries` ends there.", max(swept))


def _only(rows: Rows, *columns: str) -> Rows:
    return [{key: row.get(key) for key in columns} for row in rows]


def _results(bench: Bench) -> Results:
    """Return all that follows from the points."""
    every_point = bench.rows(bench.listed)
    sweeps: dict[str, Rows] = {}
    for row in every_point:
        sweeps.setdefault(row["sweep"], []).append(row)
    brains = bench.rows([case for case in bench.cases if case.sweep == "brain"])
    brains.sort(key=lambda row: row["unknowns"])
    fitted = [bench.row("", point) for point in bench.seconds]
    base = bench.settings.base
    same_data = [row for row in fitted if (row["unknowns"], row["voxels"]) == (base.unknowns, base.voxels)]
    crossings = []
    for sweep in ("unknowns", "voxels"):
        crossings += crossovers(sweeps.get(sweep, []), sweep)
    costs = ("method", "unknowns", "voxels", "seconds", "extrapolated")
    tables = {
        "A brain": _only(brains, *costs),
        "Real voxels": _only(sweeps.get("real", []), *costs, "peak (MB)"),
        "Crossovers": crossings,
        "Front": _only(front(same_data), "method", "atoms", "samples", "features", "seconds", "RMSE", "dictionaries"),
        _MODEL_ERRORS: _model_errors(list(bench.settings.methods), fitted),
        _HARDEST: [],
        _PREDICTION: [],
        EVERY_POINT: every_point,
    }
    failures = [f"{point} failed: {cause}" for point, cause in bench.failed.items()]
    return Results(tables, _charts(sweeps, same_data), findings(sweeps, brains), _method(bench), failures)


def run(study: Study) -> Results:
    """Run the scaling study. Its tables are written as soon as they are known."""
    settings, protocol = load_settings(study)
    study.record(recorded_tables(study, settings, protocol))
    bench = Bench(study, settings, protocol)
    _announce(bench)
    bench.run()
    results = _results(bench)
    for title, rows in results.tables.items():
        write_table(study.folder, title, rows)
    extras = ((_HARDEST, settings.hardest_case, hardest_case), (_PREDICTION, settings.prediction, predict_efficiency))
    for title, is_wanted, make in extras:
        if not is_wanted:
            continue
        try:
            results.tables[title] = make(study)
        except RunError as error:
            results.failures.append(f"'{title}' failed: {error}")
        write_table(study.folder, title, results.tables[title])
    return results
