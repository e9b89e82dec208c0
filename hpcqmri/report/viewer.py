"""The volumes that a page's viewer scrolls through, turned so that their axes point right, forward and up."""

import base64
from dataclasses import dataclass

import numpy as np
from nibabel import orientations

from hpcqmri.core.arrays import Array, sorted_union
from hpcqmri.derivatives.records import Results
from hpcqmri.estimators.status import Status
from hpcqmri.io.storage.deflate import deflated
from hpcqmri.report import pictures
from hpcqmri.report.scales import Scale


@dataclass(frozen=True)
class Layer:
    """One volume that the viewer can show."""

    title: str
    values: Array  # thinned, in the file's unit
    scale: Scale
    is_fitted: bool = True  # it is an estimate, not an input or the misfit


def _packed(values: Array) -> str:
    """Pack the low bytes and then the high ones, which compress better apart."""
    planes = np.ascontiguousarray(values.T, "<u2").view(np.uint8).reshape(-1, 2).T
    return base64.b64encode(b"".join(deflated(planes.tobytes()))).decode()


def _encoded(layer: Layer, orientation: Array) -> dict[str, object]:
    """Encode values as half floats, which keep three digits of any value, in a unit near the scale's top."""
    scale = layer.scale
    unit = max(abs(scale.axis.low), abs(scale.axis.high))
    upright = orientations.apply_orientation(layer.values, orientation)
    with np.errstate(over="ignore"):
        halves = (upright * (scale.factor / unit)).astype(np.float16)
    return {
        "title": layer.title,
        "unit": scale.unit,
        "factor": unit,
        "window": [scale.axis.low, scale.axis.high],
        "colours": base64.b64encode(scale.colours.tobytes()).decode(),
        "fitted": layer.is_fitted,
        "data": _packed(halves.view(np.uint16)),
    }


def _encoded_atlas(name: str, labels: Array, results: Results, orientation: Array) -> dict[str, object]:
    """Encode labels by their ranks. An atlas with more regions than two bytes hold is shown as empty."""
    numbers = sorted_union(np.zeros(1, np.uint16), labels)
    if len(numbers) > 2**16:
        numbers = numbers[:1]
        labels = np.zeros_like(labels)
    names = results.region_names.get(name, {})
    return {
        "name": name,
        "regionNames": [names.get(number, f"label {number}") for number in numbers.tolist()],
        "data": _packed(orientations.apply_orientation(numbers.searchsorted(labels), orientation)),
    }


def viewer_data(
    layers: list[Layer],
    status: Array,
    doubted: Array,
    atlases: dict[str, Array],
    affine: Array,
    stride: int,
    results: Results,
) -> dict[str, object]:
    """Return what viewer.js reads. All volumes are (x, y, z), already thinned by `stride`; `affine` is not."""
    orientation = orientations.io_orientation(affine)
    stored_axes = np.argsort(orientation[:, 0])
    flipped = orientation[stored_axes, 1] < 0
    shape = np.array(status.shape)[stored_axes]
    centre = np.array(results.centre)[stored_axes] // stride
    status_and_doubt = status + 256 * doubted.astype(np.uint16)  # the low byte, and the high one
    return {
        "shape": shape.tolist(),
        "spacing": np.linalg.norm(affine[:3, :3], axis=0)[stored_axes].tolist(),
        "storedAxes": stored_axes.tolist(),
        "flipped": flipped.tolist(),
        "stride": stride,
        "centre": np.where(flipped, shape - 1 - centre, centre).tolist(),
        "placed": results.placed,
        "doubt": pictures.DOUBT,
        "meanings": [code.meaning for code in Status],
        "status": _packed(orientations.apply_orientation(status_and_doubt, orientation)),
        "atlases": [_encoded_atlas(name, labels, results, orientation) for name, labels in atlases.items()],
        "layers": [_encoded(layer, orientation) for layer in layers],
    }
