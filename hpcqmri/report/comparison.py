"""Several maps of myelin water side by side, on one colour scale."""

from pathlib import Path
from typing import Any

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.report import pictures
from hpcqmri.report.charts import Axis
from hpcqmri.report.pages import write_page


def write_comparison(
    path: Path,
    maps: Arrays,
    affine: Array,
    rows: list[dict[str, Any]],
    links: dict[str, str],
    conclusion: str,
    caveat: str,
) -> None:
    """Write a page with an axial slice of each of the `maps` (x, y, z), in percent, above a table of `rows`."""
    colours = pictures.colour_map(pictures.colour_map_for("mwf"))
    axis = Axis(0, 20, 5)
    shape = next(iter(maps.values())).shape
    centre = [shape[0] // 2, shape[1] // 2, round(shape[2] * 0.57)]
    panels = {}
    for title, volume in maps.items():
        panels[title] = pictures.planes(volume, affine, centre, colours, (axis.low, axis.high))[0]
    write_page(
        path,
        "comparison.html",
        panels=panels,
        axis=axis,
        gradient=pictures.gradient(colours),
        rows=rows,
        links=links,
        conclusion=conclusion,
        caveat=caveat,
    )
