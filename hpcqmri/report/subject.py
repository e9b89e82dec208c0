"""One subject's page."""

from pathlib import Path
from typing import Any

import numpy as np

from hpcqmri.derivatives.layout import STATUS, Dataset
from hpcqmri.estimators.status import Status
from hpcqmri.io.files import Damaged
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


def _caption(entry: dict[str, Any], noise: float) -> str:
    if entry["row"] == "rmse" and entry.get("median", noise) < 1e-4 * noise:
        return "The fit is exact, as with as many unknowns as volumes, so the misfit can't reveal a wrong model."
    return _SD if entry["row"].startswith("sd_") else _LOOK_FOR.get(entry["row"], "")


def _axis(entry: dict[str, Any]) -> Axis:
    """Far outliers, such as fluid in a map of T2, would leave no contrast for the tissue."""
    if not entry["voxels"]:
        return Axis(0, 1, 0.5)
    reach = 2.5 * (entry["p75"] - entry["p25"]) or entry["p99"] - entry["p01"]
    low, high = max(entry["p01"], entry["p25"] - reach), min(entry["p99"], entry["p75"] + reach)
    return Axis.around(0 if 0 <= low < 0.4 * high else low, high)


def write_subject_page(root: Path, prefix: str) -> None:
    dataset = Dataset(root)
    record = dataset.record(prefix)
    if not record or "results" not in record:
        raise Damaged(f"{dataset.record_path(prefix)} is missing or damaged")
    results, store = record["results"], open_maps(dataset.zarr_path(prefix))
    affine, panels = np.array(store.attrs["affine"]), []
    for entry in results["maps"]:
        volume, axis, colours = (
            store[entry["label"]][...],
            _axis(entry),
            pictures.colour_map(pictures.colour_map_for(entry["row"])),
        )
        drawn = {
            "planes": pictures.planes(
                volume, affine, results["centre"], colours, (axis.low, axis.high), results["placed"]
            ),
            "axis": axis,
            "gradient": pictures.gradient(colours),
            "bars": histogram(volume, axis, colours),
            "doubt": entry["row"].startswith(("sd_", "rmse")),
            "look_for": _caption(entry, max(results["noise"])),
        }
        panels.append(entry | drawn)
        del volume
    palette = np.array([list(bytes.fromhex(colour[1:])) for colour in pictures.STATUS_COLOURS], np.uint8)
    shares = [
        (status, pictures.STATUS_COLOURS[status], results["status"].get(status.label, 0) / results["voxels"])
        for status in Status
        if status
    ]
    paragraph, references = methods(results["provenance"], [panel["title"] for panel in panels if not panel["doubt"]])
    write_page(
        dataset.page_path(prefix),
        "subject.html",
        prefix=prefix,
        label=record["label"],
        results=results,
        job=results["provenance"]["hpcqmri"]["job"],
        panels=panels,
        status_planes=pictures.planes(
            store[STATUS.label][...], affine, results["centre"], palette, (0, len(palette) - 1), results["placed"]
        ),
        status=[entry for entry in shares if entry[2] or entry[0] == Status.FITTED],
        fits=[fit_chart(example, results["echo_times"]) for example in results["examples"]],
        paragraph=paragraph,
        references=references,
    )
