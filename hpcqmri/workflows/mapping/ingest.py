"""The ingest task: a subject's files become chunks of masked voxels, once."""

import contextlib
import math
import secrets
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from hpcqmri.arrays import Array
from hpcqmri.derivatives.layout import Dataset, files_of
from hpcqmri.estimators.base import Estimator
from hpcqmri.io.files import Damaged, fingerprint, read_own_json, write_json
from hpcqmri.io.image import Image
from hpcqmri.io.store import Columns, spool
from hpcqmri.io.zarr_input import ZarrImage
from hpcqmri.spec.subjects import Subject
from hpcqmri.workflows.mapping.characterise import find_voxels, survey
from hpcqmri.workflows.mapping.resume import describe_subject
from hpcqmri.workflows.mapping.workspace import Packed

LONGEST_TASK, SHORTEST_TASK = 10.0, 0.25  # s; a killed task loses little, and the scheduler's share stays small
CHUNK_BYTES = 48_000_000
_SLAB_BYTES = 128_000_000


def voxel_bytes(estimator: Estimator) -> int:
    """What a fit task holds for each voxel: several float64 copies of its signals and results."""
    return 8 * (4 * estimator.problem.model.volumes + 3 * len(estimator.rows))


def chunk_size(estimator: Estimator, voxels: int, cores: int) -> int:
    """`cores` is this subject's share of the run's."""
    by_time = LONGEST_TASK / estimator.seconds_per_voxel
    if estimator.halo:
        return min(voxels, int(by_time) + 1)  # each chunk pays for its halo; and the split stays the same everywhere
    chunks = voxels / max(min(by_time, CHUNK_BYTES / voxel_bytes(estimator)), 1)
    worthwhile = voxels * estimator.seconds_per_voxel / SHORTEST_TASK
    chunks = math.ceil(max(chunks, min(2 * cores, worthwhile)))
    return math.ceil(voxels / (math.ceil(chunks / cores) * cores if chunks > cores else chunks))


def ingest(
    subject: Subject, dataset: Dataset, folder: Path, maps: list[str], cores: int, chunk: int | None
) -> dict[str, Any]:
    """Return the estimator's plan and the chunks still to fit. Whatever is intact from an earlier try is kept."""
    prefix = subject.name.prefix
    record, facts = dataset.record(prefix), read_own_json(Packed(folder).facts_path)
    if record and facts and facts["token"] == record["token"]:
        with contextlib.suppress(Damaged):
            return _remaining(Packed(folder), subject.estimator)
        chunk = facts["chunk"]
    else:
        shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True, exist_ok=True)
    inputs = record["inputs"] if record else {role: fingerprint(path) for role, path in subject.files.items()}
    token = record["token"] if record else secrets.token_hex(8)
    facts = _pack(subject, folder, cores, chunk)
    started = {"label": subject.name.label, "token": token, "description": describe_subject(subject), "inputs": inputs}
    dataset.write_record(prefix, started | {"files": files_of(subject.name, subject.estimator, maps)})
    write_json(Packed(folder).facts_path, facts | {"token": token})
    return _remaining(Packed(folder), subject.estimator, verify=False)


def _remaining(packed: Packed, estimator: Estimator, verify: bool = True) -> dict[str, Any]:
    fitted = packed.columns("fitted")
    for number in range(fitted.chunks if verify else 0):
        packed.columns("voxels").read_chunk(number)
        if estimator.problem.known or not packed.facts["direct"]:
            packed.columns("inputs").read_chunk(number)
    fitted.create(len(estimator.rows), np.float32)
    left = [number for number in range(fitted.chunks) if not fitted.intact(number)]
    return {"left": left} | {
        key: packed.facts[key] for key in ("plan", "chunk", "voxels", "noise", "noise_source", "notes")
    }


def _suits_in_place(images: list[Image], voxels: Array, chunk: int) -> bool:
    """Zarr input is read where it lies if a fit task would decode little more than it needs."""
    shape = images[0].grid.shape
    slices = (int(voxels[-1]) - int(voxels[0])) // (shape[0] * shape[1]) + 1
    needed = math.ceil(slices * min(chunk / len(voxels), 1))
    return all(
        isinstance(image, ZarrImage) and image.depth <= 4 * needed
        and (needed + 2 * image.depth) * shape[0] * shape[1] * image.volumes * 8 <= _SLAB_BYTES
        for image in images
    )  # fmt: skip


def _pack(subject: Subject, folder: Path, cores: int, chunk: int | None) -> dict[str, Any]:
    estimator, images = subject.estimator, subject.open_images()
    grid, volumes = images[0].grid, estimator.problem.model.volumes
    voxels, notes = find_voxels(subject, images)
    chunk = min(chunk or chunk_size(estimator, len(voxels), cores), len(voxels))
    direct = not estimator.regroups and _suits_in_place(images, voxels, chunk)
    slice_starts = voxels.searchsorted(
        (np.arange(grid.shape[2] + 1) * grid.shape[0] * grid.shape[1]).astype(voxels.dtype)
    )
    with spool(folder, len(voxels)) as table:
        found = survey(subject, images, voxels, None if direct else table.write)
        rows = 0 if direct else volumes
        for name in estimator.problem.known:
            table.write(rows, 0, found.known[name])
            rows += 1
        if estimator.regroups:
            order = np.argsort(estimator.groups(found.known, found.plan), kind="stable")
            voxels = voxels[order]
            for row in range(rows):
                table.write(row, 0, table.read(row)[order])
        places, inputs = (Columns(folder / f"{name}.zarr", len(voxels), chunk) for name in ("voxels", "inputs"))
        places.create(1, np.int32)
        if rows:
            inputs.create(rows, np.float32)
        for number in range(places.chunks):
            places.write(number, voxels[None, places.span(number)])
            if rows:
                inputs.write(number, np.array([table.read(row, inputs.span(number)) for row in range(rows)]))
    return {
        "voxels": len(voxels),
        "chunk": chunk,
        "shape": grid.shape,
        "slice_starts": slice_starts,
        "direct": subject.images if direct else None,
        "noise": found.noise,
        "noise_source": found.noise_source,
        "plan": found.plan,
        "notes": [*notes, *found.notes],
        "warnings": [*subject.warnings, *found.warnings],
    }
