"""The files of a scan that measures the flip angle, and its settings from their sidecars."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcqmri.calibration.flip_angles import FlipScan, Method
from hpcqmri.core.arrays import Array
from hpcqmri.core.errors import InputError
from hpcqmri.core.grid import Grid
from hpcqmri.core.remarks import Remarks
from hpcqmri.io.images.agreement import warn_of_differences
from hpcqmri.io.images.assumptions import check_assumptions
from hpcqmri.io.images.clipping import CeilingFinder
from hpcqmri.io.images.decoding import intensity_gain
from hpcqmri.io.images.echo_pairs import describe_pairs
from hpcqmri.io.images.image import ArrayImage, Image
from hpcqmri.io.images.opening import open_image
from hpcqmri.io.images.sidecar import Sidecar
from hpcqmri.io.images.stack import Arrangement, Stack

METHODS: dict[str, Method] = {"TB1AFI": "afi", "TB1DAM": "dam", "TB1TFL": "tfl", "TB1EPI": "epi"}  # by BIDS suffix
AUTOMATIC_SMOOTHING = 8.0  # mm; the transmit field varies over several centimetres
_RELAXED_TR = 4.0  # s; the error in the brain is then under 2%
_MOST_VALUES = 40_000_000  # in all volumes


@dataclass(frozen=True)
class FlipFiles:
    """A B1 scan's settings and files, in the order that its method takes them."""

    scan: FlipScan
    paths: tuple[Path, ...]
    warnings: tuple[str, ...] = ()
    sidecar: Sidecar | None = None  # of its first file
    grid: Grid | None = None

    @classmethod
    def of(cls, scan: FlipScan, sidecars: Sequence[Sidecar], remarks: Remarks) -> "FlipFiles":
        """Describe a scan with what its sidecars add, and check it against them."""
        images = [open_image(sidecar.image) for sidecar in sidecars]
        gains = _gains(images, sidecars, remarks)
        scales_differ = any(abs(gain - 1) > 1e-4 for gain in gains)
        if scales_differ and scan.gain is None and scan.method != "tfl":
            scan = scan.model_copy(update={"gain": gains})
        scan = _with_refocusing(scan, sidecars)
        check_assumptions(f"Method '{scan.method}'", scan.assumptions, sidecars, remarks)
        if scan.method != "tfl":
            warn_of_differences(sidecars[0], sidecars[1:], remarks)
        tr = sidecars[0].number("RepetitionTimeExcitation") or sidecars[0].number("RepetitionTime")
        if scan.method == "dam" and tr and tr < _RELAXED_TR:
            remarks.warn(
                f"{sidecars[0].image.name} has a TR of {tr:g} s. Double angles need full recovery, so unless each"
                " readout was followed by a saturation pulse, B1 reads high and T1 low. Use a TR over"
                f" {_RELAXED_TR:g} s, or another B1 map."
            )
        paths = tuple(sidecar.image for sidecar in sidecars)
        return cls(scan, paths, tuple(remarks.warnings), sidecars[0], images[0].grid)

    def transmit_map(self, fwhm: float, remarks: Remarks) -> ArrayImage:
        """Return B1 as a ratio to nominal, smoothed by `fwhm` in mm; NaN where an image is clipped."""
        stack = Stack(list(map(str, self.paths)), Arrangement())
        grid = stack.grid
        most = _MOST_VALUES // self.scan.volumes
        if grid.size > most:
            raise InputError(f"{self.paths[0]} has over {most:,} voxels. Downsample it: B1 is smooth")
        count = sum(image.volumes for image in stack.images)
        if count != self.scan.volumes and self.scan.method != "tfl":
            raise InputError(
                f"method '{self.scan.method}' at {self.scan.angles} takes {self.scan.volumes} volumes, and"
                f" {self.paths[0]} comes with {count}"
            )
        volumes = [np.nan_to_num(values, posinf=0, neginf=0) for _, values in stack.volumes(range(count))]
        if len(volumes) == 2 and np.array_equal(volumes[0], volumes[1]):
            raise InputError(f"{self.paths[0]} and {self.paths[-1]} hold the same image. Give both of the scan's")
        clipped = _clipped(volumes, stack)
        if self.scan.method == "tfl":
            clipped[:] = False
        if clipped.any():
            remarks.warn(f"{self.paths[0].name} or a partner is clipped in {clipped.sum():,} voxels, which get no B1.")
        unclipped = [values * ~clipped for values in volumes]
        b1 = self.scan.transmit_ratio(unclipped, fwhm, grid.spacing, str(self.paths[0]))
        b1[clipped] = np.nan
        return ArrayImage(self.paths[0], grid, 1, b1.dtype, 1.0, 0.0, lambda: b1)


def _with_refocusing(scan: FlipScan, sidecars: Sequence[Sidecar]) -> FlipScan:
    """Say of a double-angle scan whether its refocusing pulse doubles too, if only its sidecars tell."""
    if scan.method != "dam" or scan.cubed is not None:
        return scan
    smaller = sidecars[0].number("RefocusFlipAngle")
    larger = sidecars[-1].number("RefocusFlipAngle")
    if smaller and larger in (smaller, 2 * smaller):
        return scan.model_copy(update={"cubed": larger != smaller})
    return scan


def _gains(images: Sequence[Image], sidecars: Sequence[Sidecar], remarks: Remarks) -> tuple[float, ...]:
    """Return the intensity scale of each later volume, relative to the first."""
    gains: list[float] = []
    for image, sidecar in zip(images, sidecars, strict=True):
        gains += [intensity_gain(image, sidecar, remarks)] * image.volumes
    return tuple(gain / gains[0] for gain in gains[1:])


def _clipped(volumes: Sequence[Array], stack: Stack) -> Array:
    """Return (x, y, z): whether any of the volumes is at its ceiling."""
    finder = CeilingFinder(len(volumes))
    for number, values in enumerate(volumes):
        finder.add(number, values.ravel())
    sample = np.column_stack([values.ravel()[::7] for values in volumes])
    ceilings = finder.ceilings(stack.as_stored, sample)
    at_ceiling = [values >= (ceiling or np.inf) for values, ceiling in zip(volumes, ceilings, strict=True)]
    return np.any(at_ceiling, axis=0)


def is_anatomy(sidecar: Sidecar) -> bool:
    """Return whether this is the anatomical image that a TFL scan gives beside its flip-angle map."""
    return "acq-anat" in sidecar.image.name or "anat" in sidecar.text("ImageComments")


def describe(
    method: Method, sidecars: Sequence[Sidecar], flip: float | None = None, tr: Sequence[float] = ()
) -> FlipFiles:
    """Describe a B1 scan's files. A given `flip` (degrees) or `tr` (seconds) comes before the sidecars."""
    name = sidecars[0].image
    remarks = Remarks()
    if method == "epi":
        scan, paired = describe_pairs(sidecars, remarks)
        return FlipFiles.of(scan, paired, remarks)
    counts = [open_image(sidecar.image).volumes for sidecar in sidecars]
    is_angle_map_alone = method == "tfl" and sum(counts) == 1
    if sum(counts) != 2 and not is_angle_map_alone:
        raise InputError(
            f"method '{method}' takes two images, or one with two volumes, and {name} comes with {sum(counts)}"
        )
    for sidecar in sidecars:
        if sidecar.fault and not flip:
            raise InputError(sidecar.fault)
    timings = []
    for sidecar, count in zip(sidecars, counts, strict=True):
        timings += sidecar.timings(count)
    flips = [timing.flip for timing in timings if timing.flip]
    if method == "tfl":
        sidecars = sorted(sidecars, key=lambda sidecar: (is_anatomy(sidecar), not sidecar.is_angle_map))
        if is_anatomy(sidecars[0]):
            raise InputError(f"{name} is the anatomical image of a TFL scan. Give its flip-angle map too")
        flips = [flip or sidecars[0].angle_maps_flip(remarks)]
    if method == "dam" and len(flips) == 2:
        if not flip and abs(max(flips) / min(flips) - 2) > 0.02:
            raise InputError(
                f"{name}: the flip angles are {flips[0]:g}° and {flips[1]:g}°; one must be twice the other"
            )
        if flips[0] > flips[1]:
            if len(sidecars) == 1:
                raise InputError(f"{name} has the larger flip angle first. Split it, and give the two files")
            sidecars = sidecars[::-1]
    nominal = flip or min(flips, default=None)
    if not nominal:
        raise InputError(f"the sidecar of {name} has no FlipAngle. Add it, or give --flip to `calibrate b1`")
    intervals = None
    if method == "afi":
        intervals = _afi_intervals(name, tr or [timing.tr for timing in timings if timing.tr])
    return FlipFiles.of(FlipScan(method=method, flip=(nominal,), tr=intervals), sidecars, remarks)


def _afi_intervals(name: Path, stated: Sequence[float]) -> tuple[float, float]:
    """Return AFI's two intervals in seconds, the shorter first."""
    intervals = sorted(stated)
    if len(intervals) != 2 or intervals[1] < 1.5 * intervals[0]:
        raise InputError(
            f"AFI needs its two different intervals, and {name} has {intervals or 'none'}. Give"
            " RepetitionTimeExcitation in the sidecars, or --tr twice to `calibrate b1`"
        )
    return intervals[0], intervals[1]
