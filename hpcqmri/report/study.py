"""A study's page, and its tables as TSV."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.io.storage.files import plain, write_tsv
from hpcqmri.report.pages import write_page
from hpcqmri.report.png import figure_png, inline_png

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Row = dict[str, Any]  # by column
Rows = list[Row]


@dataclass(frozen=True)
class Chart:
    """Columns of a table, with a line for each value of `by`. Rows marked `extrapolated` are drawn as such.

    Columns named "Y, least" and "Y, most" give bars, and "Y, ideal" a dotted line.
    """

    title: str
    caption: str
    rows: Rows
    x: str
    y: str
    by: str
    log: str = ""  # the axes that are logarithmic: "x", "y" or "xy"
    beside: tuple[str, ...] = ()  # further columns, each in a panel of its own whose axis starts at 0


@dataclass
class Results:
    """What a study found, as its page shows it. The tables are named by their titles."""

    tables: dict[str, Rows] = field(default_factory=dict)
    charts: list[Chart] = field(default_factory=list)
    findings: list[str] = field(default_factory=list)  # the sentences that the page leads with
    method: str = ""
    failures: list[str] = field(default_factory=list)  # what couldn't be measured, with the cause


class PageFigure(NamedTuple):
    """A picture in study.html."""

    source: str  # a data URL
    title: str
    caption: str


def _column(rows: Rows, key: str) -> Array:
    return np.array([row.get(key) for row in rows], float)


def _draw_series(axes: "Axes", rows: Rows, x: str, y: str, colour: str, label: str) -> None:
    measured = [row for row in rows if not row.get("extrapolated")]
    guessed = [row for row in rows if row.get("extrapolated") and row.get(y) is not None]
    if guessed:
        onward = measured[-1:] + guessed
        axes.plot(_column(onward, x), _column(onward, y), "o--", color=colour, markerfacecolor="white", markersize=5)
    places = _column(measured, x)
    axes.plot(places, _column(measured, y), "o-", color=colour, markersize=5, label=label)
    if any(f"{y}, least" in row for row in measured):
        axes.vlines(places, _column(measured, f"{y}, least"), _column(measured, f"{y}, most"), color=colour)
    if any(f"{y}, ideal" in row for row in measured):
        axes.plot(places, _column(measured, f"{y}, ideal"), ":", color=colour)


def _draw_panel(axes: "Axes", chart: Chart, y: str, colours: dict[Hashable, str]) -> None:
    for name in dict.fromkeys(row[chart.by] for row in chart.rows):
        rows = sorted((row for row in chart.rows if row[chart.by] == name), key=lambda row: row[chart.x])
        _draw_series(axes, rows, chart.x, y, colours[name], str(name))
    axes.set(xlabel=chart.x, ylabel=y)
    if y != chart.y:
        highest = np.nanmax(_column(chart.rows, y), initial=0)
        axes.set_ylim(0, 1.1 * highest or 1)
    elif "y" in chart.log:
        axes.set_yscale("log")
    if "x" in chart.log:
        axes.set_xscale("log")
        places = sorted({row[chart.x] for row in chart.rows})
        if all(isinstance(x, int) and x < 100 for x in places):
            axes.set_xticks(places, list(map(str, places)))
            axes.set_xticks([], minor=True)
    axes.grid(alpha=0.25)


def draw_chart(chart: Chart, colours: dict[Hashable, str]) -> bytes:
    """Return a chart as PNG."""
    from matplotlib.figure import Figure  # slow to import

    columns = (chart.y, *chart.beside)
    size = (11.5, 3.5) if chart.beside else (7.5, 4)
    figure = Figure(figsize=size, layout="constrained")
    panels = figure.subplots(1, len(columns), squeeze=False)[0]
    for axes, y in zip(panels, columns, strict=True):
        _draw_panel(axes, chart, y, colours)
    figure.suptitle(chart.title)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", fontsize=9, frameon=False)
    return figure_png(figure)


def colours_of(charts: list[Chart]) -> dict[Hashable, str]:
    """Return a colour for each series, which is the same in every chart."""
    colours: dict[Hashable, str] = {}
    for chart in charts:
        for row in chart.rows:
            colours.setdefault(row[chart.by], f"C{len(colours)}")
    return colours


def write_table(folder: Path, title: str, rows: Rows) -> None:
    """Write a table under its title's first part. Without rows, remove the one that an earlier run left."""
    stem = re.sub("[^a-z0-9]+", "-", title.partition(":")[0].lower()).strip("-")
    if rows:
        write_tsv(folder / f"{stem}.tsv", rows)
    else:
        (folder / f"{stem}.tsv").unlink(missing_ok=True)


def write_study(folder: Path, title: str, results: Results) -> Path:
    """Write a study's tables and its page, and return the page."""
    for name, rows in results.tables.items():
        write_table(folder, name, rows)
    colours = colours_of(results.charts)
    figures = []
    for chart in results.charts:
        figures.append(PageFigure(inline_png(draw_chart(chart, colours)), chart.title, chart.caption))
    page = folder / "index.html"
    write_page(
        page,
        "study.html",
        title=title,
        figures=figures,
        warnings=results.failures,
        findings=results.findings,
        method=results.method,
        tables=plain(results.tables),
    )
    return page
