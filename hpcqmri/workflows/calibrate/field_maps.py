"""Maps of B0 and B1. Coils are summed a block at a time; what follows needs only one volume."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from hpcqmri.calibration import fields
from hpcqmri.core.arrays import Array
from hpcqmri.core.errors import InputError
from hpcqmri.core.grid import Grid
from hpcqmri.core.remarks import Remarks
from hpcqmri.io.images.agreement import OF_THE_EXAM, warn_of_differences
from hpcqmri.io.images.blocks import Block, read_box, tile
from hpcqmri.io.images.complex_images import ComplexImage, UnpackedComplex
from hpcqmri.io.images.decoding import PhaseScale, phase_rises_with_frequency
from hpcqmri.io.images.echo_pairs import NOT_UNWARPED
from hpcqmri.io.images.flip_scans import FlipFiles
from hpcqmri.io.images.image import Image, require_same_grid
from hpcqmri.io.images.nifti import write_array
from hpcqmri.io.images.sidecar import Sidecar
from hpcqmri.workflows.calibrate import run

Metadata = dict[str, Any]
_SIGN = "Positive where the phase, after any conjugation, falls with time"
_NO_PHASE = 1e-6  # rad


class Field(Protocol):
    """A field that the phase between two images shows."""

    def of(self, product: Array, spacing: Array) -> tuple[Array, Metadata]:
        """Return the map (x, y, z) and its sidecar, from the images' complex product and the voxel's size in mm."""
        ...


@dataclass(frozen=True)
class OffResonance:
    """B0, from the phase that builds up between two echoes."""

    echo_shift: float  # s
    smooth: float  # FWHM, in mm
    unwrap: bool = False

    def of(self, product: Array, spacing: Array) -> tuple[Array, Metadata]:
        """Return the field in hertz, from the product of the earlier and the later echo."""
        strong = fields.strong_voxels(product)
        weight = np.abs(product) if self.unwrap else None
        phase = fields.phase_of(product, self.smooth, spacing)
        limit = 1 / (2 * self.echo_shift)
        warnings = []
        if weight is not None:
            phase = fields.unwrapped(phase, weight)
        else:
            near_limit = float(np.mean(np.abs(phase[strong]) > 0.9 * np.pi))
            if near_limit > 0.01:
                warnings.append(
                    f"{near_limit:.0%} of the object is near ±{limit:.0f} Hz, where the map wraps. Add --unwrap, or use"
                    " a shorter echo shift."
                )
        phase *= limit / np.pi
        timing = {"EchoShift": self.echo_shift, "WrapsBeyond": limit, "Unwrapped": self.unwrap, "Sign": _SIGN}
        return phase, {"Units": "Hz", **timing, "SmoothingFWHM": self.smooth, "Warnings": warnings}


@dataclass(frozen=True)
class BlochSiegert:
    """B1, from the phase between two images whose off-resonant pulses lie on opposite sides of water."""

    nominal_phase: float  # rad
    smooth: float  # FWHM, in mm

    def of(self, product: Array, spacing: Array) -> tuple[Array, Metadata]:
        """Return B1 in percent of nominal."""
        strong = fields.strong_voxels(product)
        phase = fields.phase_of(product, self.smooth, spacing)
        b1 = fields.transmit_ratio(phase, self.nominal_phase)
        median = float(np.nanmedian(b1[strong]))
        mirrored = float(np.nanmedian(fields.transmit_ratio(-phase[strong], self.nominal_phase)))
        hint = "Check the pulse's constant and amplitude, the order of the two images, and --conjugate"
        if not 0.6 <= median <= 1.4:
            raise InputError(
                f"the B1 map's median would be {median:.2f} of nominal (with the opposite sign of phase,"
                f" {mirrored:.2f}). {hint}"
            )
        warnings = []
        if abs(mirrored - 1) < abs(median - 1):
            warnings.append(
                f"The median B1 is {median:.2f}; the opposite sign of phase would give {mirrored:.2f}. {hint}."
            )
        wrapped = fields.wrapped_share(b1[strong], self.nominal_phase)
        if wrapped > 0.001:
            warnings.append(
                f"{wrapped:.1%} of the object may have wrapped: with this pulse a B1 above"
                f" {fields.largest_transmit_ratio(self.nominal_phase):.2f} reads as a low one. Use a weaker pulse."
            )
        b1 *= 100
        return b1, {
            "Units": "percent",
            "NominalPhase": self.nominal_phase,
            "SmoothingFWHM": self.smooth,
            "Warnings": warnings,
        }


def _multiply(pair: Sequence[UnpackedComplex], block: Block, scratch: Path) -> None:
    block.write(scratch, fields.phase_product(*(image.read(block.core) for image in pair))[..., None])


def _weigh(difference: Path, scale: PhaseScale, magnitudes: Sequence[Path], block: Block, scratch: Path) -> None:
    """Weigh a phase difference by the magnitudes.

    A scanner's difference is the later echo's phase less the earlier's.
    """
    product = np.exp(-1j * scale.in_radians(read_box(difference, block.core)))
    for path in [*magnitudes, *magnitudes][:2]:  # a single magnitude stands for both echoes
        product *= np.abs(read_box(path, block.core)).mean(axis=3, keepdims=True)
    block.write(scratch, product)


def _finish(
    field: Field, grid: Grid, blocks: Sequence[Block], conjugate: bool, scratch: Path, path: Path, names: str
) -> Metadata:
    """Join the blocks' products, write the map, and return its sidecar. `names` are the inputs, for messages."""
    product = np.empty(grid.shape, np.complex64, order="F")
    varies = False
    for block in blocks:
        piece = block.read(scratch, 0).T
        product[block.core] = piece.conj() if conjugate else piece
        varies |= bool((np.abs(np.angle(piece)) > _NO_PHASE).any())
    if not product.any():
        raise InputError(f"{names} have no signal in common")
    if not varies:
        raise InputError(f"{names} have the same phase everywhere, so the map would hold only zeros. Check the files")
    values, sidecar = field.of(product, grid.spacing)
    write_array(path, grid, values)
    return sidecar | {"Conjugated": conjugate}


def _blocks(images: Sequence[Image]) -> list[Block]:
    return tile(images[0].grid.shape, run.BLOCK_BYTES // (64 * max(image.volumes for image in images)))


def _check_sign(calibration: run.Calibration, conjugate: bool) -> None:
    for sidecar in map(Sidecar.beside, calibration.inputs):
        is_needed = phase_rises_with_frequency(sidecar)
        if is_needed is None or is_needed == conjugate:
            continue
        if is_needed:
            as_given, remedy = "without", "Add"
        else:
            as_given, remedy = "with", "Leave out"
        calibration.remarks.warn(
            f"{sidecar.image.name} has Manufacturer = {sidecar.get('Manufacturer')!r}, whose maps have the opposite"
            f" sign to our models' {as_given} --conjugate. STFR's myelin map depends on it."
            f" {remedy} --conjugate, unless you have checked the sign."
        )
        return


def _write_map(
    calibration: run.Calibration, field: Field, grid: Grid, blocks: Sequence[Block], conjugate: bool, names: str
) -> list[str]:
    """Write the map and its sidecar from the blocks' products, and return the warnings."""
    arguments = (field, grid, blocks, conjugate, calibration.scratch, calibration.path, names)
    (sidecar,) = calibration.each("write", _finish, [arguments])
    return calibration.describe(sidecar)


def from_pair(calibration: run.Calibration, pair: Sequence[ComplexImage], field: Field, conjugate: bool) -> list[str]:
    """Write a field's map from two complex images, and return the warnings."""
    first, second = ((image.phase or image.image).path for image in pair)
    unpacked = calibration.unpack_complex(pair)
    if first.resolve() == second.resolve():
        raise InputError(
            f"{first} is given for both images, which would make a map of zeros. Give the two different files; a"
            " phase difference goes to `calibrate b0 --phase-difference`"
        )
    sidecars = [Sidecar.beside(image.image.path) for image in pair]
    warn_of_differences(sidecars[0], sidecars[1:], calibration.remarks, only=OF_THE_EXAM)
    if isinstance(field, OffResonance):
        _check_sign(calibration, conjugate)
    blocks = _blocks([pair[0].image])
    scratch = calibration.scratch
    calibration.store("combine", _multiply, {block.path(scratch): (unpacked, block, scratch) for block in blocks})
    return _write_map(calibration, field, pair[0].image.grid, blocks, conjugate, f"{first} and {second}")


def from_difference(
    calibration: run.Calibration, difference: Image, magnitudes: Sequence[Image], field: Field, conjugate: bool
) -> list[str]:
    """Write a field's map from a scanner's phase difference and any magnitudes, and return the warnings."""
    grid = require_same_grid([difference, *magnitudes])
    if difference.volumes > 1 or difference.dtype.kind == "c":
        raise InputError(f"{difference.path} is no phase difference, which is one real volume")
    files = calibration.unpack(magnitudes, [difference])
    phase_file, scale = files[difference]
    if scale.guess:
        calibration.remarks.warn(scale.guess)
    _check_sign(calibration, conjugate)
    weights = [files[image].path for image in magnitudes]
    blocks = _blocks([difference, *magnitudes])
    scratch = calibration.scratch
    by_file = {block.path(scratch): (phase_file, scale, weights, block, scratch) for block in blocks}
    calibration.store("combine", _weigh, by_file)
    return _write_map(calibration, field, grid, blocks, conjugate, f"the echoes of {difference.path}")


def _write_transmit_map(files: FlipFiles, smooth: float, path: Path) -> list[str]:
    """Return the warnings."""
    remarks = Remarks(warnings=list(files.warnings))
    image = files.transmit_map(smooth, remarks)
    write_array(path, image.grid, 100 * image.load())
    return remarks.warnings


def from_flip_scan(calibration: run.Calibration, files: FlipFiles, smooth: float) -> list[str]:
    """Write B1 in percent from a scan whose magnitudes show the flip angle, such as AFI. Return the warnings."""
    (warnings,) = calibration.each("write", _write_transmit_map, [(files, smooth, calibration.path)])
    scan = files.scan
    settings: Metadata = {"Method": scan.method, "NominalFlipAngle": scan.flip[0]}
    if scan.tr:
        settings["Intervals"] = scan.tr
    if scan.mixing_time:
        settings["NominalFlipAngle"] = sorted(set(scan.flip))
        settings["MixingTime"] = scan.mixing_time
        settings["Description"] = NOT_UNWARPED
    return calibration.describe({"Units": "percent", **settings, "SmoothingFWHM": smooth, "Warnings": warnings})
