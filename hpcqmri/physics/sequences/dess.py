"""Dual-echo steady state: `te` after each pulse, and `te` before the next."""

from typing import Any, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from hpcqmri.arrays import Array
from hpcqmri.compiled.elementary import cos_sin, exp, sqrt
from hpcqmri.compiled.jit import kernel
from hpcqmri.compiled.lanes import LANES, Formula, load_parameters, store, traced
from hpcqmri.compiled.numbers import Complex, where
from hpcqmri.physics.pools import Pools, inverse
from hpcqmri.physics.sequences.base import EchoTime, Flip, Scan, ShortTime, make_pools, require_echo_within
from hpcqmri.physics.sequences.bssfp import balance

DOUBLINGS = 15  # 32,768 dephasing orders: exact to rounding while T2 is under 2,000 TR


@traced
def _closed_form(pools: Pools, scan: Any) -> Array:
    """Nataraj (2018), equations 2.41 and 2.43, rearranged so that nothing cancels at short T2 or small flips."""
    cos, sin = cos_sin(pools.angle(scan.flip))
    first = second = 0
    for i, fraction in enumerate(pools.fractions):
        rate = pools.transverse[i, i]
        e1, e2_squared = exp(pools.longitudinal[i, i] * scan.tr), exp(rate.real * scan.tr * 2)
        p, q = 1 - e1 * cos, e1 - cos
        denominator = p * p - e2_squared * q * q
        root = sqrt((1 - e2_squared) / denominator)
        common = sin * (1 - cos) * (1 - e1 * e1) / denominator
        fid = where(q < 0, sin * (1 - q * root), common) / where(q < 0, 1 + cos, 1 + q * root)
        turn = Complex(*cos_sin(rate.imag * scan.te)) * fraction
        first += turn * (fid * exp(rate.real * scan.te))
        second += turn * (common / (1 + p * root) * exp(rate.real * (scan.tr * 2 - scan.te)))
    return np.array([abs(first), abs(second)], object)


class Orders(NamedTuple):
    """How a run of dephasing orders of the extended phase graph passes and reflects magnetisation."""

    up: Array
    reflected_down: Array
    reflected_up: Array
    down: Array


def _one_order(pools: Pools, scan: Any) -> tuple[Array, Array]:
    """What a pulse passes and reflects at one order, with that order's stored magnetisation eliminated."""
    cos, sin = cos_sin(pools.angle(scan.flip))
    recovery = pools.recovery(scan.tr)
    stored = inverse(pools.identity - recovery * cos) @ recovery * (sin * sin * 0.5)
    return pools.identity * ((1 + cos) * 0.5) - stored, pools.identity * ((cos - 1) * 0.5) - stored


@traced
def _first_order(pools: Pools, scan: Any) -> Orders:
    passed, reflected = _one_order(pools, scan)
    decay = pools.decay(scan.tr)
    back = decay.conj()
    return Orders(passed @ decay, back @ reflected @ decay, reflected * Complex(1, 0), back @ passed)


@traced
def _doubled(pools: Pools, run: Orders) -> Orders:
    rising = run.up @ inverse(pools.identity - run.reflected_up @ run.reflected_down)
    falling = run.down @ inverse(pools.identity - run.reflected_down @ run.reflected_up)
    return Orders(
        rising @ run.up,
        run.reflected_down + falling @ run.reflected_down @ run.up,
        run.reflected_up + rising @ run.reflected_up @ run.down,
        falling @ run.down,
    )


@traced
def _echoes(pools: Pools, run: Orders, scan: Any) -> Array:
    echo = run.reflected_down
    steady = balance(pools, pools.recovery(scan.tr), echo.conj(), mirrored=True)
    cos, sin = cos_sin(pools.angle(scan.flip))
    excited = steady.transverse @ (inverse(steady.constant - steady.linear * cos) @ steady.regrowth) * sin
    passed, reflected = _one_order(pools, scan)
    arriving = pools.decay(scan.tr) @ excited
    refocusing = reflected @ arriving + passed @ (
        echo @ (inverse(pools.identity - reflected @ echo) @ (passed @ arriving))
    )
    second = pools.decay(scan.tr - scan.te).sum(axis=0) @ refocusing.conj()
    return np.array([abs(pools.decay(scan.te).sum(axis=0) @ excited), abs(second)], object)


@kernel
def _separate(tissue: Any, table: Array, settings: Array, out: Array) -> None:
    for start in range(0, table.shape[1], LANES):
        pools = make_pools(tissue, load_parameters(table, (0, start), tissue))
        for scan in settings:
            store(out, (int(scan.row), start), _closed_form(pools, scan))


@kernel
def _exchanging(tissue: Any, table: Array, settings: Array, out: Array) -> None:
    for start in range(0, table.shape[1], LANES):
        pools = make_pools(tissue, load_parameters(table, (0, start), tissue))
        for scan in settings:
            run = _first_order(pools, scan)
            for _ in range(DOUBLINGS):
                run = _doubled(pools, run)
            store(out, (int(scan.row), start), _echoes(pools, run, scan))


class Dess(Scan):
    sequence = "dess"

    flip: Flip
    tr: ShortTime
    te: EchoTime

    @property
    def volumes(self) -> int:
        return 2

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_echo_within(self.te, "tr", self.tr)
        return self

    @classmethod
    def simulate(cls, tissue: Formula, table: Array, settings: Array, out: Array) -> None:
        exchanges = "tau" in tissue.function.__code__.co_varnames
        (_exchanging if exchanges else _separate)(tissue, table, settings, out)
