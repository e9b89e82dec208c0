"""Dual-echo steady state: `te` after each pulse, and `te` before the next (Nataraj 2018, equations 2.41 and 2.43).

For one pool, with a = b1 × flip, E1 = exp(-tr / t1), E2 = exp(-tr / t2), p = 1 - E1 cos(a), q = E1 - cos(a) and
r = sqrt((1 - E2²) / (p² - E2² q²)):

    S1 = m0 tan(a / 2) (1 - q r) exp(-te / t2),    S2 = m0 tan(a / 2) (1 - p r) exp(te / t2)

Exchanging pools have no closed form, and go through the extended phase graph. Times are in seconds, and the flip in
degrees.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from hpcqmri.compiled.elementary import cos_sin, exp, sqrt
from hpcqmri.compiled.jit import kernel
from hpcqmri.compiled.lanes import LANES, Formula, load_parameters, store, traced
from hpcqmri.compiled.numbers import Complex, ScanValues, where
from hpcqmri.core.arrays import Array
from hpcqmri.physics.pools import Pools, inverse
from hpcqmri.physics.sequences.base import Family, Timing
from hpcqmri.physics.sequences.bssfp import balance
from hpcqmri.physics.sequences.pulsed import PulsedScan
from hpcqmri.physics.sequences.settings import EchoTime, Flip, ShortTime, require_echo_within
from hpcqmri.physics.sequences.sweep import make_pools
from hpcqmri.physics.tissues import Tissue

DOUBLINGS = 15  # 32,768 dephasing orders: exact to rounding while T2 is under 2,000 TR


@traced
def _closed_form(pools: Pools, scan: ScanValues) -> Array:
    """Return the magnitudes (2,) of both echoes, for pools that don't exchange.

    These are the module's equations, rearranged so that nothing cancels at short T2 or small flips.
    """
    cos, sin = cos_sin(pools.angle(scan.flip))
    first = second = 0
    for i, fraction in enumerate(pools.fractions):
        rate = pools.transverse[i, i]
        e1 = exp(pools.longitudinal[i, i] * scan.tr)
        e2_squared = exp(rate.real * scan.tr * 2)
        p = 1 - e1 * cos
        q = e1 - cos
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


def _one_order(pools: Pools, scan: ScanValues) -> tuple[Array, Array]:
    """Return what a pulse passes and reflects at one order, with that order's stored magnetisation eliminated."""
    cos, sin = cos_sin(pools.angle(scan.flip))
    recovery = pools.between_pulses(scan).kept
    stored = inverse(pools.identity - recovery * cos) @ recovery * (sin * sin * 0.5)
    return pools.identity * ((1 + cos) * 0.5) - stored, pools.identity * ((cos - 1) * 0.5) - stored


@traced
def _first_order(pools: Pools, scan: ScanValues) -> Orders:
    """Return a run of one order: a pulse, and the decay over a repetition."""
    passed, reflected = _one_order(pools, scan)
    decay = pools.decay(scan.tr)
    back = decay.conj()
    return Orders(passed @ decay, back @ reflected @ decay, reflected * Complex(1, 0), back @ passed)


@traced
def _doubled(pools: Pools, run: Orders) -> Orders:
    """Return a run of twice as many orders: two equal runs, with all the reflections between them summed."""
    rising = run.up @ inverse(pools.identity - run.reflected_up @ run.reflected_down)
    falling = run.down @ inverse(pools.identity - run.reflected_down @ run.reflected_up)
    return Orders(
        rising @ run.up,
        run.reflected_down + falling @ run.reflected_down @ run.up,
        run.reflected_up + rising @ run.reflected_up @ run.down,
        falling @ run.down,
    )


@traced
def _echoes(pools: Pools, run: Orders, scan: ScanValues) -> Array:
    """Return the magnitudes (2,) of both echoes, given the run of all orders above zero."""
    echo = run.reflected_down
    steady = balance(pools, pools.between_pulses(scan), echo.conj(), mirrored=True)
    cos, sin = cos_sin(pools.angle(scan.flip))
    excited = steady.transverse @ (inverse(steady.constant - steady.linear * cos) @ steady.regrowth) * sin
    passed, reflected = _one_order(pools, scan)
    arriving = pools.decay(scan.tr) @ excited
    reflected_at_once = reflected @ arriving
    from_higher_orders = echo @ (inverse(pools.identity - reflected @ echo) @ (passed @ arriving))
    refocusing = reflected_at_once + passed @ from_higher_orders
    second = pools.decay(scan.tr - scan.te).sum(axis=0) @ refocusing.conj()
    return np.array([abs(pools.decay(scan.te).sum(axis=0) @ excited), abs(second)], object)


@kernel
def _separate(tissue: Formula, table: Array, settings: Array, out: Array) -> None:
    for start in range(0, table.shape[1], LANES):
        pools = make_pools(tissue, load_parameters(table, (0, start), tissue))
        for scan in settings:
            store(out, (int(scan.row), start), _closed_form(pools, scan))


@kernel
def _exchanging(tissue: Formula, table: Array, settings: Array, out: Array) -> None:
    for start in range(0, table.shape[1], LANES):
        pools = make_pools(tissue, load_parameters(table, (0, start), tissue))
        for scan in settings:
            run = _first_order(pools, scan)
            for _ in range(DOUBLINGS):
                run = _doubled(pools, run)
            store(out, (int(scan.row), start), _echoes(pools, run, scan))


class Dess(PulsedScan):
    """A DESS scan. Its two volumes are the echo after each pulse (S1), and the echo before the next (S2)."""

    sequence = "dess"
    title = "dual-echo steady-state (DESS)"
    family = Family.STEADY_STATE
    vendor_names = r"dess|mensa|\bde3d|(dual|double).?echo.?steady"
    sorted_by = ("flip", "tr")

    flip: Flip
    tr: ShortTime
    te: EchoTime

    @property
    def volumes(self) -> int:
        return 2

    @property
    def squared_angles(self) -> float:
        return self.flip**2

    def timings(self) -> list[Timing]:
        # Vendors count the second echo's time from different pulses.
        return [Timing(self.flip, self.te, tr=self.tr), Timing(self.flip, tr=self.tr)]

    @classmethod
    def table_from(cls, timings: Sequence[Timing]) -> dict[str, Any]:
        return super().table_from(timings[::2])

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_echo_within(self.te, "tr", self.tr)
        return self

    def simulate(self, tissue: Tissue, table: Array, settings: Array, out: Array) -> None:
        simulate = _exchanging if tissue.exchanges else _separate
        simulate(tissue.traced, table, settings, out)
