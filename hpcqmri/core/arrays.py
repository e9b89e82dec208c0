"""Array aliases, a quick union, and the hash that names stored results."""

import hashlib
import json
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Arrays = dict[str, Array]


def digest(*parts: Any) -> str:
    """Return a short name for JSON-like values and arrays."""
    text = json.dumps(parts, sort_keys=True, default=lambda value: np.asarray(value).tolist())
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def sorted_union(*parts: Any) -> Array:
    """Return the distinct values. `np.union1d` hashes them, which takes several times as long as sorting."""
    values = np.sort(np.concatenate([np.ravel(part, "K") for part in parts]))
    return values[np.r_[True, values[1:] != values[:-1]][: len(values)]]
