"""Calibration as tasks. Each reads its images, and writes a NIfTI file that a job can name, with a sidecar."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from hpcqmri.arrays import Array
from hpcqmri.calibration import coils, fields
from hpcqmri.errors import InputError
from hpcqmri.io.complex_images import ComplexImage
from hpcqmri.io.files import write_json
from hpcqmri.io.nifti import write_array
from hpcqmri.io.paths import sidecar_path
from hpcqmri.runtime.session import raise_first_error, temporary_session
from hpcqmri.runtime.tasks import Task
from hpcqmri.spec.cluster import Cluster
from hpcqmri.version import __version__

FORMAT = 1
_FWHM = 2.3548  # in standard deviations
Calibration = Callable[..., tuple[Array, dict[str, Any]]]


def _product(pair: list[ComplexImage], smooth: float, conjugate: bool) -> tuple[Array, Array]:
    """The pair's phase product, and the voxels with the most signal."""
    product = fields.phase_product(pair[0].read(), pair[1].read())
    if not product.any():
        raise InputError(f"{pair[0].image.path} and {pair[1].image.path} have no signal in common")
    strong = np.abs(product) >= 0.25 * np.quantile(np.abs(product[product != 0]), 0.99)
    if smooth:
        product = fields.smoothed(product, smooth / _FWHM / pair[0].image.grid.spacing * (np.array(product.shape) > 1))
    return product.conj() if conjugate else product, strong


def b0_map(pair: list[ComplexImage], echo_shift: float, smooth: float, conjugate: bool) -> tuple[Array, dict[str, Any]]:
    product, strong = _product(pair, smooth, conjugate)
    b0, limit = fields.off_resonance(product, echo_shift), 1 / (2 * echo_shift)
    near_limit = float(np.mean(np.abs(b0[strong]) > 0.9 * limit))
    warnings = [
        f"{near_limit:.0%} of the object is near ±{limit:.0f} Hz, where the map wraps. Use a shorter echo shift."
    ] * (near_limit > 0.01)
    return b0, {
        "Units": "Hz",
        "EchoShift": echo_shift,
        "WrapsBeyond": limit,
        "SmoothingFWHM": smooth,
        "Warnings": warnings,
    }


def b1_map(
    pair: list[ComplexImage], nominal_phase: float, smooth: float, conjugate: bool
) -> tuple[Array, dict[str, Any]]:
    product, strong = _product(pair, smooth, conjugate)
    b1 = fields.transmit_ratio(product, nominal_phase)
    median, mirrored = (
        float(np.nanmedian(b1[strong])),
        float(np.nanmedian(fields.transmit_ratio(product[strong].conj(), nominal_phase))),
    )
    hint = "Check the pulse's constant and amplitude, the order of the two images, and --conjugate"
    if not 0.6 <= median <= 1.4:
        raise InputError(
            f"the B1 map's median would be {median:.2f} of nominal (with the opposite sign of phase, {mirrored:.2f})."
            f" {hint}"
        )
    warnings = [f"The median B1 is {median:.2f}; the opposite sign of phase would give {mirrored:.2f}. {hint}."] * (
        abs(mirrored - 1) < abs(median - 1)
    )
    wrapped = fields.wrapped_share(b1[strong], nominal_phase)
    if wrapped > 0.001:
        warnings.append(
            f"{wrapped:.1%} of the object may have wrapped: with this pulse a B1 above"
            f" {fields.largest_transmit_ratio(nominal_phase):.2f} reads as a low one. Use a weaker pulse."
        )
    return 100 * b1, {"Units": "percent", "NominalPhase": nominal_phase, "SmoothingFWHM": smooth, "Warnings": warnings}


def combined_coils(
    contrasts: list[ComplexImage], joint: bool, smooth: float, keep_phase: bool
) -> tuple[Array, dict[str, Any]]:
    if not joint:
        return np.stack([coils.root_sum_of_squares(contrast.read()) for contrast in contrasts], axis=3), {
            "Method": "rss"
        }
    data = [contrast.read() for contrast in contrasts]
    unit = max(
        float(np.abs(contrast).max()) for contrast in data
    )  # squares of raw scanner units can leave float32's range
    if not unit:
        raise InputError(f"{contrasts[0].image.path} and the other images hold only zeros")
    for contrast in data:
        contrast /= unit
    images, costs = coils.combine_jointly(data, smooth / contrasts[0].image.grid.spacing)
    return (images if keep_phase else np.abs(images)) * unit, {
        "Method": "joint",
        "SmoothingLength": smooth,
        "Costs": costs,
    }


def _calibrate(function: Calibration, images: list[ComplexImage], settings: tuple[Any, ...], path: Path) -> list[str]:
    values, sidecar = function(images, *settings)
    write_array(path, images[0].image.grid, values)
    inputs = [part.path for image in images for part in (image.image, image.phase) if part]
    write_json(sidecar_path(path), sidecar | {"hpcqmri": {"format": FORMAT, "version": __version__, "inputs": inputs}})
    return sidecar.get("Warnings", [])


def calibrate(
    function: Calibration,
    images: list[ComplexImage],
    settings: tuple[Any, ...],
    out: Path,
    usual_name: str,
    cluster: Cluster,
) -> tuple[Path, list[str]]:
    """`out` is a NIfTI file, or a folder. Return the file written, and warnings."""
    path = (out if out.name.endswith((".nii", ".nii.gz")) else out / usual_name).absolute()
    if any(part and part.path.resolve() == path.resolve() for image in images for part in (image.image, image.phase)):
        raise InputError(f"--out {path} is one of the inputs; choose another name")
    path.parent.mkdir(parents=True, exist_ok=True)
    with temporary_session(cluster, path.parent) as session:
        raise_first_error(
            outcomes := session.run([Task("calibrate", "calibrate", _calibrate, (function, images, settings, path))])
        )
    return path, outcomes["calibrate"].value
