"""The types of a scan's settings: each knows its unit and its plausible range."""

import math
from enum import Enum
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field

from hpcqmri.core.schema import number, seconds


class Kind(Enum):
    """What a setting measures, which decides how it is shown and how a design may vary it."""

    TIME = "time"  # seconds
    ANGLE = "angle"  # degrees
    PHASE = "phase"  # degrees, on a circle
    COUNT = "count"
    NUMBER = "number"
    SHAPE = "shape"  # a table, which no kernel and no design takes as a number


def _plausible(longest: float, shortest: float = 1e-4, endless: bool = False) -> AfterValidator:
    """Return a check that a time lies within these seconds. If `endless`, it may also be infinite."""

    def check(value: float) -> float:
        if not (value > 0 or value == shortest == 0):
            raise ValueError("must be a positive time")
        if value < shortest:
            raise ValueError(
                f"is {1000 * value:g} ms, which is too short for any scanner. It may have been divided by 1,000 twice:"
                f' write {1000 * value:g} or "{1e6 * value:g} ms"'
            )
        if value > longest and not (endless and value == math.inf):
            raise ValueError(
                f"is over {longest:g} s, which looks like milliseconds for this sequence. "
                f'Times are in seconds: write {value / 1000:g} or "{value:g} ms"'
            )
        return value

    return AfterValidator(check)


ShortTime = Annotated[float, Kind.TIME, BeforeValidator(seconds), _plausible(0.9)]
EchoTime = Annotated[float, Kind.TIME, BeforeValidator(seconds), _plausible(0.9, shortest=0)]
SpoiledTime = Annotated[float, Kind.TIME, BeforeValidator(seconds), _plausible(1.5)]
SpinEchoTime = Annotated[float, Kind.TIME, BeforeValidator(seconds), _plausible(3.0)]
Delay = Annotated[float, Kind.TIME, BeforeValidator(seconds), _plausible(30.0)]
LongTime = Annotated[float, Kind.TIME, BeforeValidator(seconds), _plausible(30.0, shortest=0.01, endless=True)]
Flip = Annotated[float, Kind.ANGLE, BeforeValidator(number), Field(gt=0, le=180)]
FlipOrNone = Annotated[float, Kind.ANGLE, BeforeValidator(number), Field(ge=0, le=180)]
Phase = Annotated[float, Kind.PHASE, BeforeValidator(number), Field(ge=-360, le=360)]
Count = Annotated[int, Kind.COUNT, Field(ge=1, le=512)]


def require_echo_within(te: float, key: str, interval: float) -> None:
    """Raise ValueError if the echo comes after the end of the interval that the setting `key` holds, in seconds."""
    if te > interval:
        raise ValueError(f"te = {te:g} s is longer than {key} = {interval:g} s; check both, and their units")
