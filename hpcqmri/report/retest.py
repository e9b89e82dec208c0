"""The page of `hpcqmri compare --sessions`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.report.agreement import with_headings
from hpcqmri.report.charts import Axis
from hpcqmri.report.pages import write_page

_MOST_DOTS = 400  # in a plot


class Dot(NamedTuple):
    """One subject in a plot: the mean of its two sessions, and the second's minus the first's."""

    subject: str
    x: float  # from 0 to 1
    y: float


@dataclass(frozen=True)
class Plot:
    """A Bland-Altman plot of one map's means in one region."""

    group: str  # the heading that it stands under
    title: str
    unit: str
    x: Axis
    y: Axis
    dots: list[Dot]
    figures: Mapping[str, Any]  # by column of retest.tsv


def bland_altman(
    group: str, title: str, unit: str, subjects: Sequence[str], means: Array, figures: Mapping[str, Any]
) -> Plot:
    """Return the plot of `means` (subjects, 2). A subject with a NaN has no dot."""
    shown = np.flatnonzero(np.isfinite(means).all(axis=1))
    if len(shown) > _MOST_DOTS:
        shown = np.random.default_rng(0).choice(shown, _MOST_DOTS, replace=False)
    averages = means[shown].mean(axis=1)
    differences = means[shown, 1] - means[shown, 0]
    heights = [0, figures["lower_limit"], figures["upper_limit"], *differences]
    x = Axis.around(averages.min(), averages.max())
    y = Axis.around(min(heights), max(heights))
    places = zip(shown.tolist(), x.place(averages), y.place(differences), strict=True)
    dots = [Dot(subjects[number], across, up) for number, across, up in places]
    return Plot(group, title, unit, x, y, dots, figures)


def write_retest_page(
    path: Path,
    folder: Path,
    sessions: tuple[str, str],
    plots: Sequence[Plot],
    rows: list[dict[str, Any]],
    warnings: Sequence[str],
) -> None:
    """Write the plots, group by group, and the first `rows` of the table."""
    groups: dict[str, list[Plot]] = {}
    for plot in plots:
        groups.setdefault(plot.group, []).append(plot)
    shown = list(map(with_headings, rows))
    write_page(path, "retest.html", folder=folder, sessions=sessions, groups=groups, rows=shown, warnings=warnings)
