"""The scaling study behind docs/scaling.png and the table in docs/performance.md, on one core of a quiet machine:

    python -m tests.benchmarks.scaling_figure FOLDER

It takes about seven minutes, and 4 GB of FOLDER's disk. Run again with the same FOLDER, it resumes.
"""

import logging
import sys
import tomllib
from pathlib import Path

import tomli_w

from hpcqmri.cli.options import print_table
from hpcqmri.core.presets import preset
from hpcqmri.report.study import colours_of, draw_chart
from hpcqmri.runtime.cluster_files import load_cluster
from hpcqmri.studies.catalogue import run_study

FIGURE = Path(__file__).parents[2] / "docs" / "scaling.png"
COMMON = {"repeats": 2, "hardest_case": False}
# A stored point counts whatever the budget, so first runs give the tree and least squares more time.
TREE = {"methods": "tree", "budget": 600, "prediction": False, "sweeps": {"unknowns": [1, 2, 3, 4, 5, 6]}}
SWEEPS = {
    "unknowns": [1, 2, 3, 4, 5, 6, 7],
    "voxels": [10_000, 400_000],
    "points": [40, 80],
    "samples": [10_000, 120_000],
    "features": [125, 1000],
}
LSQ = {"methods": "lsq", "budget": 30, "prediction": False, "sweeps": SWEEPS}
ALL = {"budget": 8, "prediction": True, "sweeps": SWEEPS}


def study(folder, settings):
    tables = tomllib.loads(preset("scaling").read_text())
    tables["scaling"] |= COMMON | settings
    config = folder / "settings.toml"
    config.write_text(tomli_w.dumps(tables))
    return run_study("scaling", folder, load_cluster(None, 1), quick=False, config=config, data=None)[0]


def main(folder):
    logging.basicConfig(format="%(asctime)s %(message)s")
    logging.getLogger().handlers[0].setLevel(logging.INFO)
    logging.getLogger("hpcqmri").setLevel(logging.INFO)
    folder.mkdir(parents=True, exist_ok=True)
    study(folder, TREE)
    study(folder, LSQ)
    results = study(folder, ALL)
    (chart,) = (chart for chart in results.charts if chart.x == "unknowns")
    FIGURE.write_bytes(draw_chart(chart, colours_of(results.charts)))
    columns = ("method", "unknowns", "seconds", "extrapolated", "peak (MB)", "RMSE")
    print("\nThe figure")
    print_table([{key: row.get(key) for key in columns} for row in chart.rows])
    for title, rows in results.tables.items():
        if rows and title.startswith(("A brain", "Crossovers", "Cost model", "Efficiency")):
            print(f"\n{title}")
            print_table(rows)
    print("", *results.findings, results.method, *results.failures, sep="\n\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
