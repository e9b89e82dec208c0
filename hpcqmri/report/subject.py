"""One subject's page."""

import contextlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.core.errors import InputError
from hpcqmri.core.grid import Grid
from hpcqmri.derivatives import views
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.outliers import OutlierReport
from hpcqmri.derivatives.outputs import STATUS
from hpcqmri.derivatives.records import MapSummary, Results
from hpcqmri.derivatives.spaces import read_planes
from hpcqmri.estimators.status import Status
from hpcqmri.io.storage.store import open_maps, read_map
from hpcqmri.physics.parameters import B0, B1, Quantity
from hpcqmri.report import pictures
from hpcqmri.report.charts import VolumeAxis, fit_chart, histogram, volume_axis
from hpcqmri.report.methods import methods_paragraph
from hpcqmri.report.pages import write_page
from hpcqmri.report.procedure import procedure_of
from hpcqmri.report.scales import Scale, scale_of
from hpcqmri.report.viewer import Layer, viewer_data
from hpcqmri.spec.job_file import LABELS
from hpcqmri.spec.scans import parse_scans

_LOOK_FOR = {
    "mwf": (
        "In a brain, white matter should stand out, at about 8 to 20%. A smooth shading across the brain points to B1"
        " or B0, not to myelin."
    ),
    "t1": (
        "At 3 T, white matter is near 0.8 to 1.1 s and grey matter near 1.3 to 1.6 s. A bright or dark centre points"
        " to B1."
    ),
    "t2": "At 3 T, brain tissue is near 60 to 110 ms. Fluid is far longer, and may lie beyond the colour bar.",
    "mtsat": "White matter should be about twice as high as grey matter, and fluid near 0.",
    "mtr": "White matter is highest, and fluid near 0. The values depend on the MT pulse, on T1 and on B1.",
    "m0": "It includes the receive coils' sensitivity, so smooth shading is expected.",
    "b1": "It should be smooth. Anatomy showing through means that the fit trades it against the tissue.",
    "rmse": "It should be near the noise, and show no anatomy. Bright edges point to motion between the scans.",
}
_ANATOMY = "Anatomical image"
_SD = "The estimate is within about twice this of the truth in 95% of voxels, if the model is right."
_NNLS_SD = "The scatter that noise causes. It leaves out NNLS's bias, which is often larger, and downward."


@dataclass(frozen=True)
class Panel:
    """One map in the page: its planes, its histogram, and advice on reading it."""

    summary: MapSummary
    planes: list[pictures.Plane]
    scale: Scale
    bars: list[tuple[float, str]]
    look_for: str


@dataclass(frozen=True)
class Registration:
    """The anatomical image in a template's space."""

    template: str
    how: str
    planes: list[pictures.Plane]
    has_outlines: bool


class StatusShare(NamedTuple):
    """One line of the status map's legend."""

    code: Status
    colour: str
    share: float  # of the voxels in the mask


def _is_rounding(summary: MapSummary, results: Results) -> bool:
    """Return whether this is the misfit of an exact fit, which is not worth a picture."""
    return summary.row == "rmse" and summary.median is not None and summary.median < results.rounding_misfit


def _look_for(summary: MapSummary, results: Results) -> str:
    if not summary.row.startswith("sd_"):
        return _LOOK_FOR.get(summary.row, "")
    if results.provenance["hpcqmri"]["job"]["estimator"]["method"] == "nnls":
        return _NNLS_SD
    return _SD


def _panel(summary: MapSummary, volume: Array, doubted: Array, affine: Array, results: Results) -> Panel:
    scale = scale_of(summary)
    painter = pictures.Painter(volume, scale.colours, scale.limits)
    some_slices = np.s_[:, :, :: 1 + volume.shape[2] // 24]
    sample = volume[some_slices]
    is_counted = np.isfinite(sample)
    if summary.row != "rmse":  # the misfit is to show why a voxel is in doubt
        painter = replace(painter, doubted=doubted)
        is_counted &= ~doubted[some_slices]
    planes = painter.planes(affine, results.centre, results.placed)
    bars = histogram(sample[is_counted], scale.limits, scale.colours)
    return Panel(summary, planes, scale, bars, _look_for(summary, results))


def _given_layer(title: str, quantity: Quantity, values: Array) -> Layer:
    """Return a volume that went into the fit, on a scale that spans nearly all its values."""
    values = values * np.float32(quantity.file_scale)
    sample = values.ravel("K")[:: 1 + values.size // 50_000]
    finite = np.r_[sample[np.isfinite(sample)], 0]  # never empty
    low, median, high = np.quantile(finite, [0.01, 0.5, 0.995]).tolist()
    spread = {"p01": low, "p25": low, "median": median, "p75": high, "p99": high}
    summary = MapSummary(row=quantity.name, label="", title=title, unit=quantity.file_unit, voxels=0, **spread)
    return Layer(title, values, scale_of(summary), is_fitted=False)


def _known_quantity(name: str) -> Quantity:
    if name == "b0":
        return B0
    if name == "b1":
        return B1
    if name.startswith(("t1", "t2", "tau")):
        return Quantity(name, "s", "")
    return Quantity(name, "", "")


def _given_layers(stored: views.Views, results: Results) -> list[Layer]:
    """Return the input, any anatomical image, and the known maps."""
    first_volume = stored.get(views.INPUT)
    if first_volume is None:
        return []
    intensity = Quantity("m0", "arbitrary", "")
    layers = [_given_layer("Input, first volume", intensity, first_volume)]
    anatomy = stored.get(views.ANATOMY)
    if anatomy is not None:
        layers.append(_given_layer(_ANATOMY, intensity, anatomy))
    for name in results.provenance["hpcqmri"]["job"]["input"].get("known", ()):
        values = stored.get(views.KNOWN + name)
        if values is not None:
            layers.append(_given_layer(f"Known {name.upper()}", _known_quantity(name), values))
    return layers


def _background(given: list[Layer]) -> Layer | None:
    """Return what the first map is laid over: the anatomical image, or else the input."""
    for layer in given:
        if layer.title == _ANATOMY:
            return layer
    return next(iter(given), None)


def _status_legend(results: Results) -> list[StatusShare]:
    legend = []
    for code in Status:
        count = results.status.get(code.label, 0)
        if count or code == Status.FITTED:
            legend.append(StatusShare(code, pictures.STATUS_COLOURS[code], count / results.voxels))
    return legend


def _status_planes(status: Array, affine: Array, results: Results) -> list[pictures.Plane]:
    palette = np.array([list(bytes.fromhex(colour[1:])) for colour in pictures.STATUS_COLOURS], np.uint8)
    return pictures.planes(status, affine, results.centre, palette, (0, len(palette) - 1), results.placed)


def _painter(layer: Layer) -> pictures.Painter:
    return pictures.Painter(layer.values, layer.scale.colours, layer.scale.limits)


def _axis(results: Results) -> VolumeAxis | None:
    """Return the one setting that tells the volumes apart, if there is one."""
    if results.echo_times:
        return VolumeAxis("Echo time (ms)", [1000 * time for time in results.echo_times], joined=True)
    with contextlib.suppress(InputError, KeyError):
        return volume_axis(parse_scans(results.provenance["hpcqmri"]["job"]["scans"]))
    return None


def _registrations(dataset: Dataset, results: Results) -> list[Registration]:
    """Return the picture of each registration to a template. Its resolutions share one."""
    by_template = {space.space.in_transforms: space for space in results.spaces.values() if space.view}
    registrations = []
    for name, space in by_template.items():
        stored = read_planes(dataset.root / str(space.view))
        brightest = max(float(np.quantile(plane.image, 0.995)) for plane in stored) or 1.0
        planes = []
        for plane in stored:
            outlined = plane.outlines > 0, plane.outlines > 1
            painter = pictures.Painter(plane.image, pictures.colour_map("grayC"), (0, brightest), outlined=outlined)
            planes += painter.planes(plane.affine, [0, 0, 0])
        registrations.append(Registration(name, space.transform, planes, bool(stored[0].outlines.any())))
    return registrations


def write_subject_page(dataset: Dataset, prefix: str, path: Path, outlier_report: OutlierReport) -> None:
    """Draw a subject's page from its stored results."""
    results = dataset.require_results(prefix)
    store = open_maps(dataset.zarr_path(prefix))
    stored = dataset.views(prefix)
    affine = np.array(store.attrs["affine"])
    status = read_map(store, STATUS.label)
    doubted = (status > 0) & ~stored.counted(store, status)

    # The viewer and the pictures of the input hold only every `stride`th voxel along each axis.
    grid = Grid(status.shape, affine)
    stride = int(stored.get(views.STRIDE) or views.stride_for(grid, results.voxels, len(results.maps) + 1))
    thin = (slice(None, None, stride),) * 3
    centre = [place // stride for place in results.centre]

    panels = []
    layers = []
    for summary in results.maps:
        if _is_rounding(summary, results):
            continue
        volume = read_map(store, summary.label)
        panel = _panel(summary, volume, doubted, affine, results)
        panels.append(panel)
        layers.append(Layer(summary.title, volume[thin].copy(order="K"), panel.scale, summary.row != "rmse"))

    given = _given_layers(stored, results)
    atlases = stored.outlines(next(iter(results.region_names), LABELS))
    first_atlas = next(iter(atlases.values()), None)
    mask_and_labels = status[thin] > 0, first_atlas
    given_planes = []
    for layer in given:
        painter = _painter(layer)
        if "Known" not in layer.title:
            painter = replace(painter, outlined=mask_and_labels)
        given_planes.append((layer, painter.planes(affine, centre, results.placed)))

    lead = _painter(layers[0])
    mosaic = replace(lead, doubted=doubted[thin]).mosaic(affine, results.placed)
    beneath = _background(given)
    overlay = None
    if beneath:
        overlay = replace(lead, beneath=_painter(beneath)).planes(affine, centre, results.placed)
    write_page(
        path,
        "subject.html",
        prefix=prefix,
        label=store.attrs["subject"],
        results=results,
        outlier_report=outlier_report,
        job=results.provenance["hpcqmri"]["job"],
        panels=panels,
        is_exact=len(panels) < len(results.maps),
        viewer=viewer_data([*layers, *given], status[thin], doubted[thin], atlases, affine, stride, results),
        given=given_planes,
        mosaic=mosaic,
        overlay=overlay,
        beneath=beneath,
        registrations=_registrations(dataset, results),
        status_planes=_status_planes(status, affine, results),
        status=_status_legend(results),
        fits=[fit_chart(example, _axis(results)) for example in results.examples],
        methods=methods_paragraph([procedure_of(results)]),
    )
