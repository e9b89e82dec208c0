"""Telling a zarr chunk that was lost from one that was never written, as zarr leaves out those with nothing in them."""

import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import zarr

from hpcqmri.core.arrays import Array

_MOST_EXAMINED = 2000  # missing chunks
_MOST_NAMED = 20
_CUT = 0.25  # of a face: a mask's edge leaves fewer voxels than this against an empty chunk
_WIDE_FACE = 256  # values; no object ends flat across so many
_ROUNDING = 8  # integers this small may round to zero in a later echo


def _facing(array: zarr.Array, sizes: Sequence[int], chunk: Sequence[int], axis: int, step: int) -> Array:
    """Read the layer of values just outside a chunk, as distances from the fill value. `step` is 1 or -1."""
    box: list[slice | int] = [slice(place * size, (place + 1) * size) for place, size in zip(chunk, sizes, strict=True)]
    start = chunk[axis] * sizes[axis]
    if step > 0:
        box[axis] = start + sizes[axis]
    else:
        box[axis] = start - 1
    fill = np.nan_to_num(array.fill_value or 0.0) * 1.0
    return np.nan_to_num(np.abs(array[tuple(box)] - fill))


def lost_chunks(path: Path, axes: Sequence[int]) -> list[str]:
    """Return the missing chunks whose place has signal in another volume, or that cut the object off flat."""
    array = zarr.open_array(path, mode="r")
    sizes = array.shards or array.chunks
    counts = [-(-length // size) for length, size in zip(array.shape, sizes, strict=True)]
    every = list(itertools.product(*map(range, counts)))
    present = {chunk for chunk in every if (path / array.metadata.encode_chunk_key(chunk)).is_file()}
    faintest = _ROUNDING if array.dtype.kind in "iu" else 0

    def is_lost(chunk: tuple[int, ...]) -> bool:
        cut = set()  # the faces at which the object meets it
        for axis, step in itertools.product(range(array.ndim), (-1, 1)):
            neighbour = (*chunk[:axis], chunk[axis] + step, *chunk[axis + 1 :])
            if neighbour not in present:
                continue
            values = _facing(array, sizes, chunk, axis, step)
            is_spatial = axis in axes[:3]
            if not is_spatial and values.max() > faintest:
                return True
            if is_spatial and np.mean(values != 0) > _CUT:
                cut.add((axis, step))
            if values.size >= _WIDE_FACE and values.all():
                return True
        return any((axis, -step) in cut for axis, step in cut)

    missing = itertools.islice((chunk for chunk in every if chunk not in present), _MOST_EXAMINED)
    try:
        lost = itertools.islice(filter(is_lost, missing), _MOST_NAMED)
        return [array.metadata.encode_chunk_key(chunk) for chunk in lost]
    except Exception:  # a damaged chunk is named when it is read
        return []
