"""Array aliases, and the hash that names stored results."""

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
