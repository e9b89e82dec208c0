"""A study's page, and its tables as TSV."""

import io
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hpcqmri.io.files import plain, write_tsv
from hpcqmri.report.pages import write_page
from hpcqmri.report.pictures import inline_png

Rows = list[dict[str, Any]]


@dataclass(frozen=True)
class Chart:
    """Columns of a table, with a line for each value of `by`. Rows marked `extrapolated` are drawn as such."""

    title: str
    caption: str
    rows: Rows
    x: str
    y: str
    by: str
    log: str = ""  # the axes that are logarithmic: "x", "y" or "xy"


@dataclass
class Results:
    tables: dict[str, Rows] = field(default_factory=dict)
    charts: list[Chart] = field(default_factory=list)


def _draw(chart: Chart) -> str:
    from matplotlib.figure import Figure  # slow to import

    figure = Figure(figsize=(7.5, 4), layout="constrained")
    axes = figure.subplots()
    for number, name in enumerate(dict.fromkeys(row[chart.by] for row in chart.rows)):
        rows = sorted((row for row in chart.rows if row[chart.by] == name), key=lambda row: row[chart.x])
        measured = [row for row in rows if not row.get("extrapolated")]
        guessed = [row for row in rows if row.get("extrapolated") and row.get(chart.y) is not None]
        for part, style, label in (
            (measured[-1:] + guessed, "o--", f"{name}, extrapolated"),
            (measured, "o-", str(name)),
        ):
            if style == "o-" or guessed:
                fill = f"C{number}" if style == "o-" else "white"
                places = (np.array([row.get(key) for row in part], float) for key in (chart.x, chart.y))
                axes.plot(*places, style, color=f"C{number}", markerfacecolor=fill, markersize=5, label=label)
    axes.set(title=chart.title, xlabel=chart.x, ylabel=chart.y, **{f"{axis}scale": "log" for axis in chart.log})
    xs = {row[chart.x] for row in chart.rows}
    if "x" in chart.log and all(isinstance(x, int) and x < 100 for x in xs):
        axes.set_xticks(sorted(xs), list(map(str, sorted(xs))))
        axes.set_xticks([], minor=True)
    axes.grid(alpha=0.25)
    figure.legend(loc="outside right center", fontsize=8, frameon=False)
    figure.savefig(buffer := io.BytesIO(), dpi=110, format="png")
    return inline_png(buffer)


def write_study(folder: Path, title: str, results: Results) -> Path:
    for name, rows in results.tables.items():
        write_tsv(folder / f"{re.sub('[^a-z0-9]+', '-', name.partition(':')[0].lower()).strip('-')}.tsv", rows)
    figures = [{"source": _draw(chart), "title": chart.title, "caption": chart.caption} for chart in results.charts]
    write_page(folder / "index.html", "study.html", title=title, figures=figures, tables=plain(results.tables))
    return folder / "index.html"
