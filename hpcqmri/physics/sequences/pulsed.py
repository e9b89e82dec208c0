"""What the sequences share that can act on a semisolid: the length of their pulses."""

import math
from typing import Annotated, ClassVar, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from hpcqmri.core.schema import seconds
from hpcqmri.physics.sequences.base import Scan
from hpcqmri.physics.sequences.settings import Kind

_SHORTEST = 1e-5  # s
_LONGEST = 0.02  # s


def _plausible(value: float) -> float:
    if _SHORTEST <= value <= _LONGEST:
        return value
    problem = f"must be between {1000 * _SHORTEST:g} and {1000 * _LONGEST:g} ms, and a bare number is in seconds"
    for unit, scale in (("milliseconds", 1e-3), ("microseconds", 1e-6)):
        if value > _LONGEST and _SHORTEST <= value * scale <= _LONGEST:
            raise ValueError(f'{problem}. It looks like {unit}: write "{1000 * value * scale:g} ms"')
    raise ValueError(f'{problem}. Write it with its unit, as in "1 ms"')


PulseDuration = Annotated[float, BeforeValidator(seconds), AfterValidator(_plausible)]


class PulsedScan(Scan):
    """A scan whose pulses saturate a semisolid as hard pulses of `pulse_duration` would. Water turns at once."""

    later_keys: ClassVar[tuple[str, ...]] = ("pulse_duration",)

    pulse_duration: Annotated[PulseDuration | None, Kind.TIME] = Field(default=None, title="pulse duration")

    @model_validator(mode="after")
    def _check_pulse(self) -> Self:
        if self.pulse_duration and self.pulse_duration >= self.duration:
            raise ValueError(
                f"pulse_duration = {self.pulse_duration:g} s doesn't fit in a repetition of {self.duration:g} s; check"
                " both, and their units"
            )
        return self

    @property
    def why_no_semisolid(self) -> str | None:
        if self.pulse_duration:
            return None
        return (
            "has no `pulse_duration`, which says how much each pulse saturates the semisolid. Add that of a hard pulse"
            ' with the same flip and energy to its [[scans]] table, as in pulse_duration = "1 ms"'
        )

    @property
    def pulse_numbers(self) -> dict[str, float]:
        """The pulse's duration as a kernel takes it. Where none is given it is infinite, which saturates nothing."""
        return {"pulse_duration": self.pulse_duration or math.inf}

    @property
    def numbers(self) -> dict[str, float]:
        return super().numbers | self.pulse_numbers
