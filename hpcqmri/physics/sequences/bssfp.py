"""Balanced steady-state free precession."""

import math
from typing import Any, NamedTuple, Self

from pydantic import model_validator

from hpcqmri.arrays import Array
from hpcqmri.compiled.elementary import cos_sin
from hpcqmri.compiled.lanes import Formula
from hpcqmri.compiled.numbers import Complex, imag, real
from hpcqmri.physics.pools import Pools, inverse
from hpcqmri.physics.sequences.base import EchoTime, Flip, Phase, Scan, ShortTime, require_echo_within
from hpcqmri.schema import lower_keys, seconds


class Balance(NamedTuple):
    """The steady state with all but one unknown eliminated: u, the part in the pulse's plane just after it.

    (constant - cos(flip) linear) u = sin(flip) regrowth, and the transverse magnetisation is `transverse` u.
    """

    constant: Array
    linear: Array
    regrowth: Array
    transverse: Array


def balance(pools: Pools, recovery: Array, returning: Array, mirrored: bool = False) -> Balance:
    """`returning` takes the transverse magnetisation after a pulse (if `mirrored`, its conjugate) to the next pulse."""
    sign = -1 if mirrored else 1
    across = inverse(pools.identity - real(returning) * sign) @ imag(returning)
    in_plane = real(returning) - imag(returning) @ across * sign
    return Balance(
        pools.identity + recovery @ in_plane,
        recovery + in_plane,
        pools.fractions - recovery @ pools.fractions,
        pools.identity + across * Complex(0, 1),
    )


def after_pulse(shared: Balance, cos: Any, sin: Any) -> Any:
    return shared.transverse @ (inverse(shared.constant - shared.linear * cos) @ shared.regrowth) * sin


def prepare(pools: Pools, scan: Any) -> Balance:
    increment = Complex(*cos_sin(scan.phase_increment * (math.pi / 180)))
    shared = balance(pools, pools.recovery(scan.tr), pools.decay(scan.tr) * increment)
    return shared._replace(transverse=pools.decay(scan.te).sum(axis=0) @ shared.transverse)


def respond(pools: Pools, shared: Balance, scan: Any) -> Any:
    return abs(after_pulse(shared, *cos_sin(pools.angle(scan.flip))))


class Bssfp(Scan):
    sequence = "bssfp"
    angles = ("flip",)
    formulas = Formula(prepare), Formula(respond)

    flip: Flip
    tr: ShortTime
    te: EchoTime = 0.0
    phase_increment: Phase = 180.0

    @model_validator(mode="before")
    @classmethod
    def _echo_at_half_tr(cls, table: Any) -> Any:
        table = lower_keys(table)
        return {"te": seconds(table["tr"]) / 2} | table if "tr" in table else table

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_echo_within(self.te, "tr", self.tr)
        return self
