"""The angles that a 2-D spin echo's pulses turn across its slice (Lebel and Wilman 2010; Petrovic et al. 2015).

Between crushers, a shaped pulse acts at each place as a hard pulse of some angle. The angles come from a Bloch
simulation, so they don't simply scale with b1. The small phase that rephasing leaves after the excitation is neglected.
"""

import functools
from typing import Annotated, Self

import numpy as np
from numpy.polynomial import chebyshev
from pydantic import BeforeValidator, Field, model_validator

from hpcqmri.core.arrays import Array
from hpcqmri.core.schema import Positive, Table
from hpcqmri.physics.bloch import propagate
from hpcqmri.physics.parameters import B1

PLACES = 16  # across half of the slice, which is symmetric
PULSE_KEYS = ("excitation", "refocusing")
_SAMPLES = 128
_DEGREE = 20  # of the polynomials in b1²
_EDGE = 0.01  # of the excitation at the centre; beyond it the slice ends
Samples = Annotated[tuple[Annotated[float, Field(allow_inf_nan=False)], ...], Field(min_length=4, max_length=20_000)]


def windowed_sinc(time_bandwidth: float, samples: int = _SAMPLES) -> Array:
    """Return the envelope (samples,) of a Hann-windowed sinc: sinc(time_bandwidth t) cos²(πt), for |t| < 1/2."""
    time = (np.arange(samples) + 0.5) / samples - 0.5
    return np.sinc(time_bandwidth * time) * np.cos(np.pi * time) ** 2


def _spectrum(envelope: Array) -> tuple[Array, Array]:
    """Return the cycles in the pulse's duration, and the small-tip response there."""
    cycles = np.arange(32 * len(envelope) + 1) / 64
    response = np.abs(np.fft.rfft(envelope, 64 * len(envelope)) / envelope.sum())
    return cycles, response


class SliceProfile(Table):
    """The shapes of a 2-D scan's excitation and refocusing pulses: windowed sincs, or real envelopes of any scale."""

    time_bandwidth: Annotated[Positive, Field(ge=1, le=24)] = 4.0  # of Hann-windowed sincs, where no samples are given
    refocus_width: Annotated[Positive, Field(ge=0.5, le=10)] = 1.2  # over the excited slice's
    excitation: Samples | None = None
    refocusing: Samples | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key in PULSE_KEYS:
            envelope = self._envelope(key)
            if abs(envelope.sum()) <= 0.05 * np.abs(envelope).sum() or _spectrum(envelope)[1].min() > _EDGE:
                raise ValueError(f"`{key}` selects no slice. Give the pulse's real envelope, with its signs")
        return self

    def _envelope(self, key: str) -> Array:
        samples = getattr(self, key)
        if samples:
            return np.array(samples)
        return windowed_sinc(self.time_bandwidth)

    def _bandwidth(self, key: str) -> float:
        """Return the full bandwidth at half the height, in cycles over the pulse's duration."""
        cycles, response = _spectrum(self._envelope(key))
        first_below = int(np.argmax(response < 0.5))
        crossing = [first_below, first_below - 1]
        return 2 * float(np.interp(0.5, response[crossing], cycles[crossing]))

    @property
    def spacing(self) -> float:
        """The spacing of the places, in the excited slice's thickness."""
        return _spacing(self)

    def cos_sin(self, key: str, degrees: float, b1: Array) -> Array:
        """Return the cosines and sines (2, places, n) of the angles of a pulse that turns `degrees` at the centre.

        `key` is one of `PULSE_KEYS`, and `b1` (n,) is the transmit field as a ratio to nominal.
        """
        b1, columns = np.unique(b1, return_inverse=True)  # a dictionary or a Jacobian repeats its values
        squares = (b1 / B1.valid[1]) ** 2
        tipped = (chebyshev.chebval(2 * squares - 1, _tipped_share(self, key, degrees)) * squares).clip(0, 1)
        return np.array([1 - 2 * tipped, 2 * np.sqrt(tipped * (1 - tipped))]).take(columns, axis=2)


@functools.lru_cache(maxsize=64)
def _spacing(profile: SliceProfile) -> float:
    cycles, response = _spectrum(profile._envelope("excitation"))
    return float(cycles[np.argmax(response < _EDGE)]) / profile._bandwidth("excitation") / PLACES


@functools.lru_cache(maxsize=64)
def _tipped_share(profile: SliceProfile, key: str, degrees: float) -> Array:
    """Return the Chebyshev coefficients (degree, places) of sin²(angle / 2), divided by the scaled b1²."""
    envelope = profile._envelope(key)
    width = profile.refocus_width if key == "refocusing" else 1.0
    cycles = (np.arange(PLACES) + 0.5) * profile.spacing * profile._bandwidth(key) / width
    rf = envelope / envelope.mean() * degrees / 360  # over one second

    def share(nodes: Array) -> Array:
        squares = (nodes + 1) / 2
        b1 = B1.valid[1] * np.sqrt(squares)
        kept = propagate(rf, 1 / len(rf), np.tile(cycles, len(nodes)), b1.repeat(PLACES))[:, 2, 2]
        return (1 - kept.reshape(len(nodes), PLACES)) / 2 / squares[:, None]

    nodes = chebyshev.chebpts1(_DEGREE + 1)
    return chebyshev.chebfit(nodes, share(nodes), _DEGREE)


def _from_switch(value: object) -> object:
    """Read `true` as the default profile, and `false` as none."""
    if value is True:
        return {}
    if value is False:
        return None
    if value is None or isinstance(value, dict | SliceProfile):
        return value
    raise ValueError("must be true, false, or a table such as { time_bandwidth = 4, refocus_width = 1.2 }")


OptionalProfile = Annotated[SliceProfile | None, BeforeValidator(_from_switch)]
