"""What the sequences' kernels share. A table has a row for each parameter, and a column for each tissue."""

import math
from collections.abc import Callable

import numpy as np

from hpcqmri.compiled.elementary import cos_sin
from hpcqmri.compiled.jit import helper, kernel
from hpcqmri.compiled.lanes import LANES, Formula, call, load, load_parameters, store, traced
from hpcqmri.compiled.numbers import Number, ScanValues, where
from hpcqmri.core.arrays import Array
from hpcqmri.physics.pools import Pools

_FULL_RECOVERY = 3600.0  # s


def with_finite_tr(settings: Array) -> Array:
    """Limit the repetition time. An infinite time would meet a zero rate in the propagator."""
    finite = settings.copy()
    finite["tr"] = finite["tr"].clip(max=_FULL_RECOVERY)
    return finite


def with_polarity(magnitude: Number, longitudinal: Array, signed: Number) -> Number:
    """Return a signal that is negative where the pools' Mz is, if `signed` is 1."""
    return where(longitudinal.sum() * signed < 0, -magnitude, magnitude)


@traced
def make_pools(tissue: Callable[..., Pools], parameters: tuple[Number, ...]) -> Pools:
    """In a kernel, apply a tissue's formula to the vectors that `load_parameters` gave."""
    return tissue(*parameters)


@traced
def _flip(b1: Number, scan: ScanValues) -> Array:
    return np.array(cos_sin(b1 * (scan.flip * (math.pi / 180))), object)


@helper
def update_flips(flips: Array, table: Array, start: int, settings: Array) -> None:
    """Store the cosine and the sine of each scan's b1 × flip in `flips` (scans, 2, lanes), for the tissues at `start`.

    They are kept while b1, the first row of every table, stays the same: as across a dictionary or a voxel's samples.
    """
    changed = start == 0
    for column in range(start, start + LANES):
        changed |= table[0, column] != table[0, column - LANES]
    for i in range(len(settings) if changed else 0):
        store(flips, (i, 0, 0), _flip(load(table, (0, start)), settings[i]))


@kernel
def sweep(tissue: Formula, prepare: Formula, respond: Formula, table: Array, settings: Array, out: Array) -> None:
    """Simulate scans of one volume each for every tissue, as `Scan.simulate` does.

    `prepare(pools, scan)` gives what depends on the timing, and is skipped while that stays the same.
    `respond(pools, prepared, cos, sin, scan)` gives the signal from it, and from the cosine and sine of b1 × flip.
    """
    flips = np.empty((len(settings), 2, LANES))
    for start in range(0, table.shape[1], LANES):
        pools = make_pools(tissue, load_parameters(table, (0, start), tissue))
        update_flips(flips, table, start, settings)
        for i, scan in enumerate(settings):
            if scan.fresh:
                shared = call(prepare, pools, scan)
            cos = load(flips, (i, 0, 0))
            sin = load(flips, (i, 1, 0))
            store(out, (int(scan.row), start), call(respond, pools, shared, cos, sin, scan))
