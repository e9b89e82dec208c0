"""Telling a zarr chunk that was lost from one that was never written, as zarr leaves out those with nothing in them."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import zarr

_MOST_EXAMINED = 2000  # missing chunks
_CUT = 0.25  # of a face: a mask's edge leaves fewer voxels than this against an empty chunk
_WIDE_FACE = 256  # values; no object ends flat across so many
_ROUNDING = 8  # integers this small may round to zero in a later echo


def _facing(array: Any, sizes: Sequence[int], chunk: Sequence[int], axis: int, step: int) -> Any:
    """Read the layer of values just outside a chunk."""
    box: list[Any] = [slice(place * size, (place + 1) * size) for place, size in zip(chunk, sizes, strict=True)]
    box[axis] = box[axis].stop if step > 0 else box[axis].start - 1
    return np.nan_to_num(np.abs(array[tuple(box)] - np.nan_to_num(array.fill_value or 0.0) * 1.0))


def lost_chunks(path: Path, axes: Sequence[int]) -> list[str]:
    """Return the missing chunks whose place has signal in another volume, or that cut the object off flat."""
    array = zarr.open_array(path, mode="r")
    sizes = array.shards or array.chunks
    every = list(itertools.product(*(range(-(-n // size)) for n, size in zip(array.shape, sizes, strict=True))))
    present = {chunk for chunk in every if (path / array.metadata.encode_chunk_key(chunk)).is_file()}

    def is_lost(chunk: tuple[int, ...]) -> bool:
        cut = set()
        for axis, step in itertools.product(range(array.ndim), (-1, 1)):
            if (*chunk[:axis], chunk[axis] + step, *chunk[axis + 1 :]) in present:
                values = _facing(array, sizes, chunk, axis, step)
                if axis not in axes[:3] and values.max() > (_ROUNDING if array.dtype.kind in "iu" else 0):
                    return True
                if axis in axes[:3] and np.mean(values != 0) > _CUT:
                    cut.add((axis, step))
                if values.size >= _WIDE_FACE and values.all():
                    return True
        return any((axis, -step) in cut for axis, step in cut)

    missing = itertools.islice((chunk for chunk in every if chunk not in present), _MOST_EXAMINED)
    try:
        return [array.metadata.encode_chunk_key(chunk) for chunk in itertools.islice(filter(is_lost, missing), 20)]
    except Exception:  # a damaged chunk is named when it is read
        return []
