"""The page of `hpcqmri compare`, for maps that are compared voxel by voxel."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.core.grid import Grid
from hpcqmri.derivatives.records import MapSummary, Results
from hpcqmri.report import pictures
from hpcqmri.report.charts import Axis
from hpcqmri.report.pages import write_page
from hpcqmri.report.scales import Scale, scale_of

_DOTS = 1200


@dataclass(frozen=True)
class Pair:
    """Two maps of one quantity as the page shows them: a slice of each, and a Bland-Altman plot."""

    title: str
    planes: list[pictures.Plane]  # of A, of B, and of their difference
    scale: Scale
    difference: Scale
    dots: list[tuple[float, float]]  # some voxels' means and differences, from 0 to 1
    lines: list[float]  # the bias, between the limits of agreement


def pair_of(name: str, summary: MapSummary, first: Array, second: Array, grid: Grid, results: Results) -> Pair:
    """Picture two maps (x, y, z), in their file's unit, and `first` minus `second` where both are finite."""
    scale = scale_of(summary)
    both = np.isfinite(first - second)
    differences = scale.factor * (first - second)[both].astype(float)
    bias = differences.mean()
    reach = 1.96 * differences.std()
    top = float(np.quantile(np.abs(differences), 0.98)) or 1.0
    difference_scale = replace(scale, axis=Axis.around(-top, top), colours=pictures.colour_map("vik"))

    def plane(volume: Array, its_scale: Scale) -> pictures.Plane:
        painter = pictures.Painter(volume, its_scale.colours, its_scale.limits)
        return painter.planes(grid.affine, results.centre, results.placed)[0]

    planes = [plane(first, scale), plane(second, scale), plane(first - second, difference_scale)]
    sample = np.random.default_rng(0).choice(len(differences), min(len(differences), _DOTS), replace=False)
    means = scale.factor * (first[both][sample] + second[both][sample]) / 2
    dots = zip(scale.axis.place(means), difference_scale.axis.place(differences[sample]), strict=True)
    visible_dots = [dot for dot in dots if 0 <= min(dot) <= max(dot) <= 1]
    lines = difference_scale.axis.place([bias - reach, bias, bias + reach])
    visible_lines = [place for place in lines if 0 <= place <= 1]
    return Pair(f"{name}: {summary.title}", planes, scale, difference_scale, visible_dots, visible_lines)


def with_headings(row: dict[str, Any]) -> dict[str, Any]:
    """Return a table's row as a page shows it. The series names the subject too."""
    return {key.replace("_", " "): value for key, value in row.items() if key != "participant_id"}


def write_agreement_page(
    path: Path,
    runs: Sequence[Path],
    reference: Path,
    trusted: bool,
    pairs: Sequence[Pair],
    rows: list[dict[str, Any]],
    warnings: Sequence[str],
) -> None:
    """Write the pictured `pairs`, and the first `rows` of the table."""
    shown = list(map(with_headings, rows))
    write_page(
        path,
        "agreement.html",
        runs=runs,
        reference=reference,
        trusted=trusted,
        pairs=pairs,
        rows=shown,
        warnings=warnings,
    )
