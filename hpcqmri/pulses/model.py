"""What a pulse leaves in the steady state: by the appendix's model, corrected, and by Bloch simulation.

With a the small-tip response at a place, and k = E2 exp(iφ) what one repetition does to transverse magnetisation,

    m = u (1 - E1) / (1 - k) / (1 - E1 + q),    q = |u|² (1 + E1) / 2 × Re(1/2 + k / (1 - k)).

Equation B.13 has only the 1/2, which is right for a spoiled train (k = 0): it misses that the pulse also acts on what
earlier repetitions left. Here u = a tan(|a| / 2) / (|a| / 2), which makes this exact for a hard pulse of any angle.
Relaxation during the pulse is left out of q, so each layer of the tensor in B.31 has rank one, and is never formed.
"""

import functools
from dataclasses import dataclass

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.physics.bloch import propagate

_LARGEST_ANGLE = 3.0  # rad; the tangent has its pole at π


@dataclass(frozen=True)
class Train:
    """The steady-state sequence that repeats the pulse, and the tissue that it is designed for, in seconds."""

    t1: float
    t2: float
    tr: float
    te: float  # from the pulse's centre
    phase_increment: float | None  # in degrees; None if it is spoiled

    def kept(self, b0: Array) -> Array:
        """Return the factor k (n,) at off-resonances in hertz, in the frame of the pulses."""
        if self.phase_increment is None:
            return np.zeros(len(b0), complex)
        return np.exp(-self.tr / self.t2 - 1j * (2 * np.pi * b0 * self.tr + np.radians(self.phase_increment)))

    def terms(self, b0: Array) -> tuple[Array, Array]:
        """Return the c and g of m = c u / (1 + g |u|²), at the echo time."""
        kept = self.kept(b0)
        e1 = np.exp(-self.tr / self.t1)
        gain = np.exp(-self.te * (1 / self.t2 + 2j * np.pi * b0)) / (1 - kept)
        return gain, (1 + e1) / (1 - e1) / 2 * (0.5 + kept / (1 - kept)).real


def tangent_ratio(squares: Array) -> Array:
    """Return |u| / |a|, from |a|²."""
    half = np.sqrt(squares).clip(1e-9, _LARGEST_ANGLE) / 2
    return np.tan(half) / half


@dataclass(frozen=True, eq=False)
class Excitation:
    """Places under a gradient waveform. Signals are relative to the phase that a hard pulse along x would give."""

    train: Train
    places: Array  # (n, 3), in metres
    b0: Array  # (n,), in Hz
    b1: Array  # (n,), as a ratio to nominal
    gradients: Array  # (samples, 3), in Hz/m
    step: float  # s, for each sample
    centre: float  # the time to which the gradients are rephased, from the pulse's start

    @property
    def times(self) -> Array:
        """(samples,): the middle of each sample, in seconds from the pulse's start."""
        return (np.arange(len(self.gradients)) + 0.5) * self.step

    @property
    def _areas(self) -> Array:
        """(samples + 1, 3): from the centre to each edge of a sample, in cycles a metre."""
        edges = np.arange(len(self.gradients) + 1) * self.step
        areas = np.vstack([np.zeros(3), np.cumsum(self.gradients, axis=0) * self.step])
        return areas - [np.interp(self.centre, edges, axis) for axis in areas.T]

    @property
    def bandwidth(self) -> float:
        """The widest span of the gradients' path along any axis, in cycles a metre."""
        return float(np.ptp(self._areas, axis=0).max())

    @property
    def rephasing(self) -> Array:
        """(3,): the gradients' area that must follow the pulse, in cycles a metre."""
        return -self._areas[-1]

    def response_matrix(self) -> Array:
        """Return a matrix (n, samples): a pulse in hertz gives the small-tip angles, in radians."""
        areas = self._areas
        cycles = self.places @ ((areas[1:] + areas[:-1]) / 2).T + np.outer(self.b0, self.times - self.centre)
        matrix = np.exp(2j * np.pi * cycles)
        matrix *= np.sinc((self.places @ self.gradients.T + self.b0[:, None]) * self.step)  # a sample is held
        matrix *= np.exp((self.times - self.centre) / self.train.t2)
        matrix *= 2 * np.pi * self.step * self.b1[:, None]
        return matrix

    @functools.cached_property
    def terms(self) -> tuple[Array, Array]:
        """The gain |c| and the saturation g of `Train.terms`, each (n,)."""
        gain, saturation = self.train.terms(self.b0)
        return np.abs(gain), saturation

    def factor(self, squares: Array) -> Array:
        """Return the signal over a, from |a|²."""
        gain, saturation = self.terms
        ratio = tangent_ratio(squares)
        return gain * ratio / (1 + saturation * squares * ratio**2)

    def signal(self, angles: Array) -> Array:
        """Return the modelled steady state |c| u / (1 + g |u|²), from the complex small-tip angles (n,) in radians."""
        return angles * self.factor(np.abs(angles) ** 2)

    def simulate(self, rf: Array) -> Array:
        """Return the complex steady-state signal (n,) of a pulse in hertz, by the Bloch equation.

        Spoiling is perfect, and in a balanced train every gradient is rewound.
        """
        train = self.train
        duration = self.step * len(rf)
        pulse = propagate(rf, self.step, self.b0, self.b1, self.gradients, self.places, train.t1, train.t2)
        rate = 1 / train.t2 + 2j * np.pi * self.b0
        areas = self._areas
        kept = train.kept(self.b0) * np.exp(duration * rate + 2j * np.pi * self.places @ (areas[-1] - areas[0]))
        recovery = np.exp(-(train.tr - duration) / train.t1)
        transverse = pulse[:, 0] + 1j * pulse[:, 1]
        carried = kept[:, None] * transverse
        cycle = np.stack([carried.real, carried.imag, recovery * pulse[:, 2] + [0, 0, 0, 1 - recovery]], axis=1)
        before = np.linalg.solve(np.eye(3) - cycle[..., :3], cycle[..., 3:])[..., 0]
        after = (transverse[:, :3] * before).sum(axis=1) + transverse[:, 3]
        echo = after * np.exp(-(train.te - duration + self.centre) * rate + 2j * np.pi * self.places @ areas[-1])
        gain, _ = train.terms(self.b0)
        return echo * np.exp(-1j * np.angle(1j * gain))


@dataclass(frozen=True, eq=False)
class Goal:
    """The pattern that a pulse should excite, and how much each place counts."""

    excitation: Excitation
    pattern: Array  # (n,): the wanted flip angles, as shares of `flip`
    weights: Array  # (n,)
    flip: float  # degrees

    @functools.cached_property
    def wanted(self) -> Array:
        """The signal (n,) that an exact hard pulse gives at the pattern's mean frequency."""
        frequency = np.average(self.excitation.b0, weights=self.weights * self.pattern)
        gain, saturation = self.excitation.train.terms(np.array([frequency]))
        tangent = 2 * np.tan(self.pattern * np.radians(self.flip) / 2)
        return np.abs(gain) * tangent / (1 + saturation * tangent**2)

    @functools.cached_property
    def shares(self) -> Array:
        """The weights, scaled so that no pulse at all has an error of 1."""
        return self.weights / (self.weights @ self.wanted**2)

    def error(self, signal: Array) -> float:
        """Return the relative error of a signal (n,): sqrt(Σ weight |signal - wanted|² / Σ weight wanted²)."""
        return float(np.sqrt(self.shares @ np.abs(signal - self.wanted) ** 2))
