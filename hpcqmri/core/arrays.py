"""Array aliases, a quick union, and the hash that names stored results."""

import hashlib
import json
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
Arrays = dict[str, Array]


def digest(*parts: object) -> str:
    """Return 16 hex digits of the SHA-256 of JSON-like values and arrays."""
    text = json.dumps(parts, sort_keys=True, default=lambda value: np.asarray(value).tolist())
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def sorted_union(*arrays: ArrayLike) -> Array:
    """Return the distinct values (n,). `np.union1d` hashes them, which takes several times as long as sorting."""
    values = np.sort(np.concatenate([np.ravel(array, "K") for array in arrays]))
    is_first = np.ones(len(values), bool)
    is_first[1:] = values[1:] != values[:-1]
    return values[is_first]
