"""The scaling study's findings, charts and tables."""

from dataclasses import replace

import numpy as np

from hpcqmri.report.study import Chart, Results, Rows
from hpcqmri.studies.scaling.cost_model import METHODS, crossovers, front
from hpcqmri.studies.scaling.findings import findings
from hpcqmri.studies.scaling.prediction import CORES, predict_efficiency
from hpcqmri.studies.scaling.sweeps import Bench, hardest_case, load_bench
from hpcqmri.studies.scaling.timing import LONG_RUN
from hpcqmri.studies.study import Study

_EVERY_POINT = "Scaling: every point"
_HARDEST = "Hardest case: 20 dictionaries of 8 million atoms on one slice"
_PREDICTION = f"Efficiency: a prediction for {CORES:,} cores"
_TITLES = {
    "unknowns": "More unknowns",
    "voxels": "More voxels",
    "points": "A finer dictionary",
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
        speed_up = row["workers"] / start["workers"] if shares_work else 1
        ideal.append(row | {"seconds, ideal": start["seconds"] / speed_up})
    return ideal


def _chart(sweep: str, rows: Rows) -> Chart:
    caption = "Bars span the repeated runs. Hollow points are extrapolated from measured rates."
    chart = Chart(_TITLES[sweep], caption, rows, sweep, "seconds", "method", "xy", beside=("peak (MB)", "RMSE"))
    if sweep in ("strong", "weak"):
        caption = "Bars span the repeated runs. Dotted lines are ideal."
        rows = _with_ideal(rows, sweep == "strong")
        return replace(chart, caption=caption, rows=rows, x="workers", beside=("CPU (s)", "peak (MB)"))
    return replace(chart, x="atoms") if sweep == "points" else chart


def _model_errors(bench: Bench) -> Rows:
    rows = []
    for method in METHODS:
        points = [point for point in bench.seconds if point.method == method]
        errors = np.abs([bench.row("", point)["model's error, held out"] for point in points])
        rows.append({"method": method, "points": len(points), "median": np.median(errors), "largest": errors.max()})
    return rows


def _method(bench: Bench) -> str:
    cluster = bench.study.cluster
    return (
        f"Method. Each point maps the same simulated signals on the back end '{cluster.backend}'"
        f"{f', with {cluster.total_cores} cores' * (cluster.backend != 'scheduler')}. Its time runs from the start of"
        " the first task to the end of the last, so it includes reading, dictionaries or training, fitting and writing,"
        f" but no compiling and no wait for a first worker. A point under {LONG_RUN:g} s is the median of"
        f" {bench.file.scaling.repeats} runs. PERK counts as quicker only if its slowest run beat the other's fastest."
        f" The error is that of {next(iter(bench.priors))}, and the memory is the peak of one process."
    )


def run(study: Study) -> Results:
    bench = load_bench(study)
    sweeps = bench.run_sweeps()
    brains = bench.run_brains()
    base = bench.file.scaling.base
    same_data = [
        bench.row("", point)
        for point in bench.seconds
        if (point.unknowns, point.voxels) == (base.unknowns, base.voxels)
    ]
    fronts = [row for method in METHODS for row in front([row for row in same_data if row["method"] == method])]
    charts = [_chart(sweep, sweeps[sweep]) for sweep in _TITLES if sweep in sweeps]
    caption = "Each method's best settings, on the same data."
    charts.append(Chart("Accuracy against cost", caption, fronts, "seconds", "RMSE", "method", "xy"))
    brain_columns = ("method", "unknowns", "voxels", "seconds", "extrapolated")
    front_columns = ("method", "atoms", "samples", "features", "seconds", "RMSE")
    tables = {
        "A brain": [{key: row[key] for key in brain_columns} for row in brains],
        "Crossovers": [row for sweep in ("unknowns", "voxels") for row in crossovers(sweeps.get(sweep, []), sweep)],
        "Front": [{key: row[key] for key in front_columns} for row in front(same_data)],
        "Cost model: relative error on each measured point, when fitted without it": _model_errors(bench),
        _HARDEST: hardest_case(study) if bench.file.scaling.hardest_case else [],
        _PREDICTION: predict_efficiency(study),
        _EVERY_POINT: [row for rows in sweeps.values() for row in rows],
    }
    tables = {title: rows for title, rows in tables.items() if rows}
    return Results(tables, charts, findings(sweeps, brains), _method(bench))
