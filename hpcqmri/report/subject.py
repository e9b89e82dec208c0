"""One subject's page."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcqmri.arrays import Array
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.outputs import STATUS
from hpcqmri.derivatives.records import MapSummary, Results
from hpcqmri.estimators.status import Status
from hpcqmri.io.store import open_maps
from hpcqmri.report import pictures
from hpcqmri.report.charts import Axis, fit_chart, histogram
from hpcqmri.report.methods import methods
from hpcqmri.report.pages import write_page

_LOOK_FOR = {
    "mwf": (
        "In a brain, white matter should stand out, at about 8 to 20%. A smooth shading across the brain points to B1"
        " or B0, not to myelin."
    ),
    "t1": (
        "At 3 T, white matter is near 0.8 to 1.1 s and grey matter near 1.3 to 1.6 s. A bright or dark centre points"
        " to B1."
    ),
    "t2": "At 3 T, brain tissue is near 0.06 to 0.11 s. Fluid is far longer, and may lie beyond the colour bar.",
    "m0": "It includes the receive coils' sensitivity, so smooth shading is expected.",
    "b1": "It should be smooth. Anatomy showing through means that the fit trades it against the tissue.",
    "rmse": "It should be near the noise, and show no anatomy. Bright edges point to motion between the scans.",
}
_SD = "The estimate is within about twice this of the truth in 95% of voxels, if the model is right."


@dataclass(frozen=True)
class Panel:
    summary: MapSummary
    planes: list[pictures.Plane]
    axis: Axis
    gradient: str
    bars: list[tuple[float, str]]
    look_for: str


def _caption(entry: MapSummary, noise: float, method: str) -> str:
    if entry.row == "rmse" and entry.median is not None and entry.median < 1e-4 * noise:
        return "The fit is exact, as with as many unknowns as volumes, so the misfit can't reveal a wrong model."
    if entry.row == "sd_mwf" and method == "nnls":
        return "The scatter that noise causes. It leaves out NNLS's bias, which is often larger, and downward."
    return _SD if entry.row.startswith("sd_") else _LOOK_FOR.get(entry.row, "")


def _axis(entry: MapSummary) -> Axis:
    """Far outliers, such as fluid in a map of T2, would leave no contrast for the tissue."""
    if entry.p01 is None or entry.p25 is None or entry.p75 is None or entry.p99 is None:
        return Axis(0, 1, 0.5)
    reach = 2.5 * (entry.p75 - entry.p25) or entry.p99 - entry.p01
    low = max(entry.p01, entry.p25 - reach)
    high = min(entry.p99, entry.p75 + reach)
    return Axis.around(0 if 0 <= low < 0.4 * high else low, high)


def _panel(entry: MapSummary, volume: Array, affine: Array, results: Results) -> Panel:
    axis = _axis(entry)
    colours = pictures.colour_map(pictures.colour_map_for(entry.row))
    planes = pictures.planes(volume, affine, results.centre, colours, (axis.low, axis.high), results.placed)
    bars = histogram(volume, axis, colours)
    return Panel(
        entry,
        planes,
        axis,
        pictures.gradient(colours),
        bars,
        _caption(entry, max(results.noise), results.provenance["hpcqmri"]["job"]["estimator"]["method"]),
    )


def write_subject_page(dataset: Dataset, prefix: str, path: Path) -> None:
    results = dataset.require_results(prefix)
    store = open_maps(dataset.zarr_path(prefix))
    affine = np.array(store.attrs["affine"])
    palette = np.array([list(bytes.fromhex(colour[1:])) for colour in pictures.STATUS_COLOURS], np.uint8)
    shares = [
        (status, pictures.STATUS_COLOURS[status], results.status.get(status.label, 0) / results.voxels)
        for status in Status
        if results.status.get(status.label) or status == Status.FITTED
    ]
    paragraph, references = methods(results.provenance, [entry.title for entry in results.maps if entry.is_estimate])
    write_page(
        path,
        "subject.html",
        prefix=prefix,
        label=store.attrs["subject"],
        results=results,
        job=results.provenance["hpcqmri"]["job"],
        panels=[_panel(entry, store[entry.label][...], affine, results) for entry in results.maps],
        status_planes=pictures.planes(
            store[STATUS.label][...], affine, results.centre, palette, (0, len(palette) - 1), results.placed
        ),
        status=shares,
        fits=[fit_chart(example, results.echo_times) for example in results.examples],
        paragraph=paragraph,
        references=references,
    )
