"""Balanced steady-state free precession (Lankford and Does 2013; Deoni and Kolind 2015).

With R the pulse's rotation by b1 × flip, and P(t) precession, relaxation and exchange over a time t, the
magnetisation just after a pulse repeats itself:

    M = R Rz(phase_increment) (Meq + P(tr) (M - Meq)),    S = m0 |sum over pools of (P(te) M)xy|

Times are in seconds, and angles in degrees. An increment of 180° puts resonance in the middle of the pass band.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from hpcqmri.compiled.elementary import cos_sin, polynomial
from hpcqmri.compiled.jit import kernel
from hpcqmri.compiled.lanes import LANES, Formula, load, load_parameters, store, traced
from hpcqmri.compiled.numbers import Complex, Number, ScanValues, imag, real
from hpcqmri.core.arrays import Array
from hpcqmri.core.schema import lower_keys, seconds
from hpcqmri.physics.pools import Interval, Pools, inverse
from hpcqmri.physics.sequences.base import Family
from hpcqmri.physics.sequences.pulsed import PulsedScan
from hpcqmri.physics.sequences.settings import EchoTime, Flip, Phase, ShortTime, require_echo_within
from hpcqmri.physics.sequences.sweep import make_pools, update_flips
from hpcqmri.physics.tissues import Tissue


class Balance(NamedTuple):
    """The steady state with all but one unknown eliminated: u, the part in the pulse's plane just after it.

    (constant - cos(flip) linear) u = sin(flip) regrowth, and the transverse magnetisation is `transverse` u.
    """

    constant: Array
    linear: Array
    regrowth: Array
    transverse: Array


def balance(pools: Pools, recovery: Interval, returning: Array, mirrored: bool = False) -> Balance:
    """Solve for a balanced steady state.

    `returning` takes the transverse magnetisation after a pulse (if `mirrored`, its conjugate) to the next pulse.
    """
    sign = -1 if mirrored else 1
    across = inverse(pools.identity - real(returning) * sign) @ imag(returning)
    in_plane = real(returning) - imag(returning) @ across * sign
    return Balance(
        pools.identity + recovery.kept @ in_plane,
        recovery.kept + in_plane,
        recovery.grown,
        pools.identity + across * Complex(0, 1),
    )


_propagators = traced(lambda pools, scan: (pools.between_pulses(scan), pools.decay(scan.te)))
_decay = traced(lambda pools, time: pools.decay(time))
_twice = traced(lambda decay: decay @ decay)


class _Ratio(NamedTuple):
    """The echo over sin(flip), by Cramer's rule, as polynomials in 1 - cos(flip): a flip then needs no solve."""

    numerator: Array
    denominator: Array


@traced
def _respond(echo: _Ratio, cos: Number, sin: Number) -> Number:
    """Return the echo's magnitude at the flip with this cosine and sine."""
    numerator = polynomial(1 - cos, list(echo.numerator))
    denominator = polynomial(1 - cos, list(echo.denominator))
    return abs(numerator) * abs(sin / denominator)


def _determinant(matrix: Array) -> Array:
    """Return the determinant of a matrix of polynomials, whose coefficients lie along the last axis."""
    if len(matrix) == 1:
        return matrix[0, 0]
    terms = []
    for column, coefficients in enumerate(matrix[0]):
        minor = _determinant(np.delete(matrix[1:], column, 1))
        terms.append(np.convolve(coefficients, minor))
    return np.sum(terms[::2], axis=0) - np.sum(terms[1::2], axis=0)


@traced
def _phase_cycle(pools: Pools, recovery: Interval, to_echo: Array, to_pulse: Array, scan: ScanValues) -> _Ratio:
    """Solve one phase increment for all flips. `to_echo` and `to_pulse` are the decays over `te` and over `tr`."""
    increment = Complex(*cos_sin(scan.phase_increment * (math.pi / 180)))
    steady = balance(pools, recovery, to_pulse * increment)
    system = np.stack([steady.constant - steady.linear, steady.linear], axis=-1)
    numerator = np.zeros(len(system), object)
    for i, weight in enumerate(to_echo.sum(axis=0) @ steady.transverse):
        replaced = system.copy()
        replaced[:, i, 0] = steady.regrowth
        replaced[:, i, 1] = 0
        numerator += _determinant(replaced)[:-1] * weight
    return _Ratio(numerator, _determinant(system))


@kernel
def _simulate(tissue: Formula, table: Array, settings: Array, out: Array) -> None:
    """Simulate the scans. Phase cycles share their propagators, and flips their phase cycle."""
    flips = np.empty((len(settings), 2, LANES))
    for start in range(0, table.shape[1], LANES):
        pools = make_pools(tissue, load_parameters(table, (0, start), tissue))
        update_flips(flips, table, start, settings)
        for i, scan in enumerate(settings):
            if scan.fresh:
                recovery, to_echo = _propagators(pools, scan)
                to_pulse = _twice(to_echo) if 2 * scan.te == scan.tr else _decay(pools, scan.tr)
            if scan.fresh or scan.phase_increment != settings[i - 1].phase_increment:
                echo = _phase_cycle(pools, recovery, to_echo, to_pulse, scan)
            store(out, (int(scan.row), start), _respond(echo, load(flips, (i, 0, 0)), load(flips, (i, 1, 0))))


class Bssfp(PulsedScan):
    """A balanced SSFP scan at one flip and one phase increment. Unless `te` is given, its echo is at tr / 2."""

    sequence = "bssfp"
    title = "balanced SSFP"
    family = Family.STEADY_STATE
    vendor_names = r"ssfp|true.?fisp|trufi|\btfi|fiesta|\bb.?[ft]fe|balanced|basg|\bciss"
    sorted_by = ("flip",)
    angles = ("flip", "phase_increment")

    flip: Flip
    tr: ShortTime
    te: EchoTime = 0.0
    phase_increment: Phase = 180.0

    @model_validator(mode="before")
    @classmethod
    def _echo_at_half_tr(cls, table: Any) -> Any:
        table = lower_keys(table)
        if "tr" not in table:
            return table
        return {"te": seconds(table["tr"]) / 2} | table

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_echo_within(self.te, "tr", self.tr)
        return self

    @property
    def squared_angles(self) -> float:
        return self.flip**2

    def simulate(self, tissue: Tissue, table: Array, settings: Array, out: Array) -> None:
        if tissue.has_semisolid:  # its saturation makes the propagators depend on the flip
            settings = settings.copy()
            settings["fresh"] = 1
        _simulate(tissue.traced, table, settings, out)
