"""A subject's files as a list of volumes: which are magnitudes, which are dropped, and what scales them."""

import contextlib
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import Remarks, listed
from hpcqmri.io.images.combinations import combination_of
from hpcqmri.io.images.decoding import Part, computed_by_scanner, intensity_gain, magnitude_among_parts, part_of
from hpcqmri.io.images.image import Image
from hpcqmri.io.images.opening import open_image
from hpcqmri.io.images.reorienting import on_one_grid
from hpcqmri.io.images.sidecar import Sidecar
from hpcqmri.io.images.stack import DROPPED, Arrangement
from hpcqmri.physics.sequences.base import Timing

_RESAMPLED_COPY = re.compile(r"_(Eq|Tilt|Crop)_\d+")  # as dcm2niix names them


@dataclass(frozen=True, eq=False)
class File:
    """An opened image and its sidecar. If it is a real part, `imaginary` is the other part's file."""

    image: Image
    sidecar: Sidecar
    imaginary: Path | None = None

    @property
    def paths(self) -> list[Path]:
        """Its image, and then any imaginary part."""
        if self.imaginary:
            return [self.image.path, self.imaginary]
        return [self.image.path]


@dataclass(frozen=True, eq=False)
class Volume:
    """One 3-D volume of a file, with the settings that its sidecar gives. Its values are divided by `gain`."""

    file: File
    index: int  # in the file
    timing: Timing
    gain: float = 1.0
    role: str = ""  # in a `Combination`; without one, the volume is a signal itself

    @property
    def part(self) -> Part:
        """Whether it is a magnitude, a phase, or a real or an imaginary part."""
        return part_of(self.file.sidecar)

    def setting(self, key: str) -> object:
        """Return any key of its sidecar, or None. A list with an entry for each of the file's volumes gives its own."""
        value = self.file.sidecar.get(key)
        if isinstance(value, list) and len(value) == self.file.image.volumes:
            return value[self.index]
        return value

    @property
    def name(self) -> str:
        """What messages call it."""
        name = self.file.image.path.name
        if self.file.image.volumes > 1:
            return f"volume {self.index + 1} of {name}"
        return name


@dataclass(frozen=True)
class VolumeList:
    """What every source becomes: a series in BIDS, the files of `images`, or an array."""

    volumes: list[Volume]
    suffix: str | None = None  # if it is a BIDS series
    array_shape: tuple[int, ...] | None = None  # if it is an array
    unread: tuple[Sidecar, ...] = ()  # of images that aren't needed, whose sidecars still describe the scan

    @cached_property
    def files(self) -> list[File]:
        """The volumes' files, each once and in order."""
        return list(dict.fromkeys(volume.file for volume in self.volumes))

    @cached_property
    def roles(self) -> tuple[str, ...]:
        """Each file's role, or nothing if they have none."""
        by_file = {volume.file: volume.role for volume in self.volumes if volume.role}
        return tuple(by_file.values())

    @property
    def signals(self) -> int:
        """How many signals a voxel has."""
        if not self.roles:
            return len(self.volumes)
        counts = Counter(volume.file for volume in self.volumes)
        images = [replace(file.image, volumes=count) for file, count in counts.items()]
        return combination_of(self.roles).volumes_of(images, self.roles)

    def only(self, volumes: Sequence[Volume]) -> "VolumeList":
        """Return the list with these of its volumes, in this order."""
        return replace(self, volumes=list(volumes))


def _warn_of_added_slices(copy: Path, original: Path, remarks: Remarks) -> None:
    with contextlib.suppress(InputError):
        uneven = open_image(original).grid.shape[2]
        even = open_image(copy).grid.shape[2]
        if "_Eq_" in copy.name and even > uneven:
            remarks.warn(
                f"{original.name} has {uneven} unevenly spaced slices, where dcm2niix's copy {copy.name} has {even}."
                " Slices are missing, so those after the gap lie in the wrong place. Export the series again."
            )


def without_strays(sidecars: Sequence[Sidecar], remarks: Remarks) -> list[Sidecar]:
    """Leave out what can't be meant, of the files that a glob or a BIDS series holds."""
    if len(sidecars) == 1:
        return list(sidecars)
    names = {sidecar.image.name for sidecar in sidecars}
    parts = {part_of(sidecar) for sidecar in sidecars}

    def fault(sidecar: Sidecar) -> str | None:
        original = _RESAMPLED_COPY.sub("", sidecar.image.name)
        if original != sidecar.image.name and original in names:
            _warn_of_added_slices(sidecar.image, sidecar.image.with_name(original), remarks)
            return "resampled copies"
        part = part_of(sidecar)
        if part is Part.PHASE or (part is not Part.MAGNITUDE and Part.MAGNITUDE in parts):
            return "not magnitudes"
        if computed_by_scanner(sidecar):
            return "the scanner's own maps or derived images"
        return None

    by_fault: dict[str | None, list[Sidecar]] = {}
    for sidecar in sidecars:
        by_fault.setdefault(fault(sidecar), []).append(sidecar)
    if None not in by_fault:  # then they must all be meant
        return list(sidecars)
    for cause, strays in by_fault.items():
        if cause:
            remarks.note(f"Left out, as {cause}: {listed([stray.image.name for stray in strays], 3)}.")
    return by_fault[None]


def open_files(sidecars: Sequence[Sidecar]) -> list[File]:
    """Open the images. A real and an imaginary part make one file."""
    for sidecar in sidecars:
        if part_of(sidecar) is Part.PHASE:
            raise InputError(f"{sidecar.image} is a phase image. Give magnitudes, or real and imaginary parts")
    imaginary = [sidecar for sidecar in sidecars if part_of(sidecar) is Part.IMAGINARY]
    files = [File(open_image(sidecar.image), sidecar) for sidecar in sidecars if part_of(sidecar) is not Part.IMAGINARY]
    if not imaginary:
        return files
    if len(imaginary) != len(files) or any(part_of(file.sidecar) is not Part.REAL for file in files):
        raise InputError(f"{imaginary[0].image} is an imaginary part. Give a real part for each, or magnitudes alone")
    paired = []
    for real, sidecar in zip(files, imaginary, strict=True):
        image = open_image(sidecar.image)
        on_one_grid([real.image, image])
        count = image.volumes
        if count != real.image.volumes or sidecar.timings(count) != real.sidecar.timings(count):
            raise InputError(f"{real.image.path} and {sidecar.image} are no real and imaginary part of one image")
        paired.append(replace(real, imaginary=sidecar.image))
    return paired


def _timings(file: File, strict: bool, remarks: Remarks) -> list[Timing]:
    try:
        if file.sidecar.fault:
            raise InputError(file.sidecar.fault)
        return file.sidecar.timings(file.image.volumes)
    except InputError as error:
        if strict:
            raise
        remarks.warn(f"A sidecar could not be compared with the job: {error}.")
        return [Timing()] * file.image.volumes


def _kept_volumes(count: int, drop: Sequence[int]) -> list[int]:
    for number in drop:
        if number > count:
            raise InputError(f"input.drop has volume {number}, but there are only {count}; they count from 1")
    return [number for number in range(count) if number + 1 not in drop]


def _gains_by_volume(gain: Sequence[float], file_sizes: Sequence[int], kept: Sequence[int]) -> list[float]:
    """Return the `kept` volumes' gains, from one for each file, for each volume, or for each kept volume."""
    if not gain:
        return [1.0] * len(kept)
    if len(gain) == len(file_sizes):
        by_volume = []
        for value, size in zip(gain, file_sizes, strict=True):
            by_volume += [value] * size
        gain = by_volume
    if len(gain) == sum(file_sizes):
        return [gain[number] for number in kept]
    if len(gain) == len(kept):
        return list(gain)
    raise InputError(
        f"input.gain has {len(gain)} values. Give one for each image ({len(file_sizes)}) or for each volume"
        f" ({sum(file_sizes)})"
    )


def _without_other_parts(volumes: list[Volume], remarks: Remarks) -> list[Volume]:
    """Keep only the magnitude of a file that stacks the parts of one image."""
    counts = Counter(volume.file for volume in volumes)
    for file, count in counts.items():
        is_whole_stack = count > 1 and count == file.image.volumes
        if not is_whole_stack or file.sidecar.fault:
            continue
        timing = next(volume.timing for volume in volumes if volume.file is file)
        if not timing.te:
            continue
        magnitude = magnitude_among_parts(file.image, file.sidecar)
        if magnitude is not None:
            remarks.note("Of files that also hold a phase, or real and imaginary parts, only the magnitude is used.")
            volumes = _with_one_volume_of(file, magnitude, timing, volumes)
    return volumes


def _with_one_volume_of(file: File, index: int, timing: Timing, volumes: list[Volume]) -> list[Volume]:
    kept = []
    for volume in volumes:
        if volume.file is not file:
            kept.append(volume)
        elif volume.index == index:
            kept.append(replace(volume, timing=timing))
    return kept


def list_volumes(
    files: Sequence[File], drop: Sequence[int], gain: Sequence[float], needs_sidecars: bool, remarks: Remarks
) -> list[Volume]:
    """Return the files' magnitude volumes in order, with their gains and without those that `drop` counts from 1.

    A faulty sidecar is an error if the job `needs_sidecars`, and else gets a warning.
    """
    volumes = []
    for file in files:
        for index, timing in enumerate(_timings(file, needs_sidecars, remarks)):
            volumes.append(Volume(file, index, timing))
    kept = _kept_volumes(len(volumes), drop)
    gains = _gains_by_volume(gain, [file.image.volumes for file in files], kept)
    volumes = [replace(volumes[number], gain=value) for number, value in zip(kept, gains, strict=True)]
    if not volumes:
        raise InputError("input.drop leaves no volume")
    volumes = _without_other_parts(volumes, remarks)
    by_file = {file: intensity_gain(file.image, file.sidecar, remarks) for file in files}
    display = [by_file[volume.file] for volume in volumes]
    if max(display) > 1.0001 * min(display):
        remarks.note("The images hold Philips's display values, and were divided by their rescale and scale slopes.")
        volumes = [replace(volume, gain=volume.gain * value) for volume, value in zip(volumes, display, strict=True)]
    return volumes


def arrange(matched: VolumeList, leading: File | None = None) -> tuple[list[str], Arrangement]:
    """Return the files, the `leading` one first, and how to read these volumes from them in this order."""
    if matched.roles:
        return [str(file.image.path) for file in matched.files], Arrangement(roles=matched.roles)
    volumes = matched.volumes
    files = sorted(matched.files, key=lambda file: file is not leading)
    by_origin = {(volume.file, volume.index): (place, volume.gain) for place, volume in enumerate(volumes)}
    places = []
    gains = []
    paths = []
    for file in files:
        paths += [str(path) for path in file.paths]
        for index in range(file.image.volumes):
            place, gain = by_origin.get((file, index), (DROPPED, 1.0))
            places.append(place)
            gains.append(gain)
    # What changes nothing is left out.
    if places == list(range(len(places))):
        places = []
    if set(gains) == {1.0}:
        gains = []
    return paths, Arrangement(places=tuple(places), gains=tuple(gains), paired=files[0].imaginary is not None)
