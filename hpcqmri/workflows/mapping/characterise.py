"""One pass over a subject's files, to learn what its estimator needs: mask, noise, scale and known maps."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from hpcqmri.arrays import Array, Arrays
from hpcqmri.errors import InputError
from hpcqmri.estimators.base import Batch, Estimator, Plan, is_usable, screen, usable_values
from hpcqmri.io.foreground import border, find_foreground
from hpcqmri.io.image import Image
from hpcqmri.io.maps import read_known, read_mask
from hpcqmri.physics import noise as noise_estimates
from hpcqmri.spec.subjects import Subject

SAMPLE = 4096
Sink = Callable[[int, int, Array], None]  # volume, first masked voxel, values


@dataclass(frozen=True)
class Survey:
    noise: Array
    noise_source: str
    plan: Plan
    known: Arrays
    notes: list[str]
    warnings: list[str]


def pieces(images: list[Image], volumes: float = math.inf) -> Iterator[tuple[Image, int, int, Array]]:
    """Through the first `volumes` of all the images: the image, the volume, its first voxel and stored values."""
    first = 0
    for image in images:
        if first < volumes:
            for volume, start, stored in image.stored_pieces(int(min(image.volumes, volumes - first))):
                yield image, first + volume, start, stored
        first += image.volumes


def find_voxels(subject: Subject, images: list[Image]) -> tuple[Array, list[str]]:
    """The sorted voxels to fit, and notes."""
    grid = images[0].grid
    if subject.mask:
        return read_mask(subject.mask, grid)
    # Later echoes are only dimmer, so the first volume of each scan is enough.
    leading, brightness = subject.estimator.problem.model.first_volumes, np.zeros(grid.size, np.float32)
    for image, volume, start, stored in pieces(images, leading[-1] + 1):
        if volume in leading:
            brightness[start : start + len(stored)] += np.abs(
                np.nan_to_num(image.magnitude(stored), posinf=0, neginf=0)
            ) / len(leading)
    voxels = find_foreground(brightness, grid.shape)
    if not len(voxels):
        raise InputError(f"no object was found in {images[0].path}. Give a `mask`")
    return voxels, [f"No mask was given; {len(voxels):,} of {grid.size:,} voxels were taken as the object."]


def sample_places(count: int) -> Array:
    """(n, 3): evenly spread places among the masked voxels, each between its two neighbours."""
    centres = np.linspace(0, count - 1, min(count, SAMPLE)).round().astype(np.int64)
    return (centres[:, None] + [-1, 0, 1]).clip(0, count - 1)


def survey(subject: Subject, images: list[Image], voxels: Array, sink: Sink | None = None) -> Survey:
    grid, model = images[0].grid, subject.estimator.problem.model
    known, notes = {}, []
    for name, source in subject.known.items():
        known[name], more = read_known(source, model.parameters[name], grid, voxels)
        notes += more
    places, edge = sample_places(len(voxels)), border(grid.shape, 200_000 // model.volumes)
    edge = edge[voxels[voxels.searchsorted(edge.astype(voxels.dtype)).clip(max=len(voxels) - 1)] != edge]
    probes = np.union1d(voxels[places], edge).astype(voxels.dtype)
    probed, wrapped = np.empty((len(probes), model.volumes)), set()
    for image, volume, start, stored in pieces(images):
        values, ends = image.magnitude(stored), np.array([start, start + len(stored)], voxels.dtype)
        wrapped |= {image.path.name} if image.wrapped(stored) else set()
        first, stop = probes.searchsorted(ends)
        probed[first:stop, volume] = values[probes[first:stop] - start]
        if sink:
            first, stop = voxels.searchsorted(ends)
            sink(volume, first, values[voxels[first:stop] - start])
    runs = probed[probes.searchsorted(voxels[places])]
    found = assess(subject.estimator, runs, places, known, subject.noise, probed[probes.searchsorted(edge)])
    found.notes.extend(notes)
    if 1 < len(images) <= 12:
        found.notes.append(
            f"In the order of the scans, the images are {', '.join(image.path.name for image in images)}."
        )
    if "b1" in known and abs((b1 := float(np.median(known["b1"][known["b1"] > 0]))) - 1) > 0.15:
        found.warnings.append(f"The B1 map's median is {b1:.2f} of nominal, which is unusual. Check its unit.")
    found.warnings.extend(
        f"{name} holds int16 values that wrapped around past 32767; they were read as unsigned."
        for name in sorted(wrapped)
    )
    return found


def assess(
    estimator: Estimator,
    runs: Array,
    places: Array,
    known: Arrays,
    stated_noise: tuple[float, ...] | None,
    background: Array,
) -> Survey:
    """From the signals (n, 3, volumes) at `sample_places`, and the known maps at every masked voxel."""
    model, centres = estimator.problem.model, places[:, 1]
    sample = Batch(
        runs[:, 1],
        {name: values[centres].astype(float) for name, values in known.items()},
        np.ones(model.volumes),
        centres,
    )
    if any(scan.sequence == "ir" for scan in model.scans) and (sample.signals < 0).any(axis=1).mean() > 0.05:
        raise InputError(
            "the images have negative values, as a phase-sensitive inversion recovery does. Give magnitudes"
        )
    usable = is_usable(screen(model, sample))
    if not usable.any():
        raise InputError(
            "no voxel can be fitted: the signals are zero, negative or NaN, or a known map is missing or in another "
            "unit. Check the mask, the images and the known maps"
        )
    if stated_noise:
        noise, source = np.array(stated_noise), "given"
    else:
        whole = usable & np.isfinite(runs).all(axis=(1, 2)) & np.all(runs.any(axis=2), axis=1)
        level, source = noise_estimates.from_background(background), "estimated from the background"
        if level is None:
            level, source = (
                noise_estimates.from_tissue(runs[whole] if whole.any() else runs[usable][:, [1, 1, 1]]),
                "estimated within the tissue",
            )
        noise = np.full(model.volumes, level)
    population = round((centres[-1] + 1) * usable.mean())
    sample = Batch(sample.signals, sample.known, noise, centres, population=population)[usable]
    covered = np.all([usable_values(model, name, values) for name, values in known.items()], axis=0)
    plan = estimator.plan(sample, {name: values[covered] for name, values in known.items()})
    return Survey(noise, source, plan, known, [], estimator.warnings(sample, plan))
