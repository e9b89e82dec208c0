"""Numbers that environment variables give."""

import math
import os
from typing import TypeVar

from hpcqmri.core.errors import InputError

Number = TypeVar("Number", int, float)


def positive_variable(name: str, kind: type[Number]) -> Number | None:
    """Return a variable's number, or None if it is unset or empty. Raise `InputError` if it holds anything else."""
    text = os.environ.get(name, "").strip()
    if not text:
        return None
    try:
        number = kind(text)
    except ValueError:
        number = kind(0)
    if not 0 < number < math.inf:
        wanted = "a whole number" if kind is int else "a number"
        raise InputError(
            f"the environment variable {name} = {text!r} must be {wanted} above 0. Correct it, or unset it"
        )
    return number
