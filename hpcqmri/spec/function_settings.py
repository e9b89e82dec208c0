"""`[model.settings]`: the arguments of a user's function that have a value for each volume."""

import math
from collections.abc import Mapping
from typing import Annotated

import numpy as np
from pydantic import BeforeValidator

from hpcqmri.core.errors import InputError
from hpcqmri.core.schema import as_list, seconds
from hpcqmri.io.images.image import MOST_VOLUMES
from hpcqmri.physics.custom import VolumeSettings


def setting_value(value: object) -> float:
    """Parse one volume's value: a number, a time with its unit, or a switch as 1 or 0. It raises ValueError."""
    if isinstance(value, bool | np.bool_):
        return float(value)
    try:
        parsed = seconds(value)
    except ValueError:
        parsed = math.nan
    if not math.isfinite(parsed):
        raise ValueError('must be a finite number, or a time with its unit such as "10 ms"')
    return parsed


def _key_or_values(stated: object) -> str | list[float]:
    if isinstance(stated, str) and stated.strip()[:1].isalpha():
        return stated.strip()
    values = as_list(stated)
    if not 0 < len(values) <= MOST_VOLUMES:
        raise ValueError(f"must be a sidecar's key, or a list of 1 to {MOST_VOLUMES:,} numbers")
    try:
        return [setting_value(value) for value in values]
    except ValueError as error:
        raise ValueError(f"is neither a sidecar's key nor a list of values, each of which {error}") from None


StatedSetting = Annotated[str | list[float], BeforeValidator(_key_or_values)]


def listed_volumes(settings: Mapping[str, StatedSetting]) -> int:
    """Return how many volumes the lists describe, or 1 if there are only keys and single values."""
    lengths = {}
    for name, values in settings.items():
        if isinstance(values, list) and len(values) > 1:
            lengths[name] = len(values)
    if len(set(lengths.values())) > 1:
        described = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise InputError(f"model.settings: each list needs one value for each volume, but {described}")
    return max(lengths.values(), default=1)


def by_volume(settings: Mapping[str, StatedSetting]) -> VolumeSettings:
    """Return settings that need no sidecar, with a single value repeated for each volume."""
    count = listed_volumes(settings)
    values = {}
    for name, stated in settings.items():
        if isinstance(stated, str):
            raise InputError(
                f"model.settings.{name} = {stated!r} is a sidecar's key, which is read only when images with sidecars"
                f" are mapped. Here, list its value for each volume, as in {name} = [0.01, 0.02, 0.04]"
            )
        values[name] = stated * (count // len(stated))
    return values
