"""Single spin echoes, with and without an inversion. `b1` scales the 90° and 180° pulses, but not the inversion."""

import math
from typing import Any, Self

from pydantic import model_validator

from hpcqmri.arrays import Array
from hpcqmri.compiled.elementary import cos_sin
from hpcqmri.compiled.jit import kernel
from hpcqmri.compiled.lanes import LANES, Formula, load, load_parameters, store, traced
from hpcqmri.physics.parameters import Parameter
from hpcqmri.physics.pools import Pools, inverse
from hpcqmri.physics.priors import uniform
from hpcqmri.physics.sequences.base import (
    EchoTime,
    LongTime,
    Scan,
    SpinEchoTime,
    make_pools,
    require_echo_within,
)

INVERSION = Parameter("inversion", "ratio", "Inversion efficiency", uniform(0.5, 1.05), (0.0, 1.5))


def _echo(pools: Pools, te: Any, steps: list[tuple[Any, Any]]) -> Any:
    """`steps` complete the cycle after the refocusing pulse: a time to recover, then a factor on Mz."""
    cos_excite, sin_excite = cos_sin(pools.angle(90.0))
    cos_refocus = cos_excite * cos_excite * 2 - 1
    rest, kept, grown = pools.fractions, pools.identity * cos_excite, pools.fractions * 0
    for time, factor in [(te * 0.5, cos_refocus), *steps]:
        recovery = pools.recovery(time)
        kept, grown = recovery @ kept * factor, (rest + recovery @ (grown - rest)) * factor
    decay = pools.decay(te * 0.5)
    refocused = decay.sum(axis=0) @ (decay @ (inverse(pools.identity - kept) @ grown)).conj()
    return abs(refocused) * abs(sin_excite * (1 - cos_refocus) * 0.5)


@traced
def _plain_echo(pools: Pools, scan: Any) -> Any:
    return _echo(pools, scan.te, [(scan.tr - scan.te * 0.5, 1)])


@kernel
def _simulate(tissue: Any, table: Array, settings: Array, out: Array) -> None:
    for start in range(0, table.shape[1], LANES):
        pools = make_pools(tissue, load_parameters(table, (0, start), tissue))
        for scan in settings:
            store(out, (int(scan.row), start), _plain_echo(pools, scan))


class SpinEcho(Scan):
    sequence = "se"

    te: SpinEchoTime
    tr: LongTime = math.inf

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_echo_within(self.te, "tr", self.tr)
        return self

    @classmethod
    def simulate(cls, tissue: Formula, table: Array, settings: Array, out: Array) -> None:
        _simulate(tissue, table, _finite_tr(settings), out)


def _finite_tr(settings: Array) -> Array:
    """An infinite time would meet a zero rate in the propagator; an hour recovers everything."""
    finite = settings.copy()
    finite["tr"] = finite["tr"].clip(max=3600.0)
    return finite


@traced
def _inverted_echo(pools: Pools, inversion: Any, scan: Any) -> Any:
    return _echo(pools, scan.te, [(scan.tr - scan.ti - scan.te * 0.5, -inversion), (scan.ti, 1)])


@kernel
def _simulate_inversion(tissue: Any, table: Array, settings: Array, out: Array) -> None:
    for start in range(0, table.shape[1], LANES):
        pools = make_pools(tissue, load_parameters(table, (0, start), tissue))
        inversion = load(table, (len(table) - 1, start))  # a sequence's parameter follows the tissue's
        for scan in settings:
            store(out, (int(scan.row), start), _inverted_echo(pools, inversion, scan))


class InversionRecovery(Scan):
    sequence = "ir"
    parameters = (INVERSION,)

    ti: LongTime
    tr: LongTime
    te: EchoTime = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.ti + self.te <= self.tr or self.ti == math.inf:
            raise ValueError(f"ti + te = {self.ti + self.te:g} s doesn't fit in tr = {self.tr:g} s; check the units")
        return self

    @classmethod
    def simulate(cls, tissue: Formula, table: Array, settings: Array, out: Array) -> None:
        _simulate_inversion(tissue, table, _finite_tr(settings), out)
