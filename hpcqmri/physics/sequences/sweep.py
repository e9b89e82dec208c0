"""What the sequences' kernels share. A table has a row for each parameter, and a column for each tissue."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hpcqmri.compiled.elementary import cos_sin
from hpcqmri.compiled.jit import helper, kernel
from hpcqmri.compiled.lanes import LANES, call, load, load_parameters, store, traced
from hpcqmri.compiled.numbers import where
from hpcqmri.core.arrays import Array

_FULL_RECOVERY = 3600.0  # s


def with_finite_tr(settings: Array) -> Array:
    """Limit the repetition time. An infinite time would meet a zero rate in the propagator."""
    finite = settings.copy()
    finite["tr"] = finite["tr"].clip(max=_FULL_RECOVERY)
    return finite


def with_polarity(magnitude: Any, longitudinal: Array, signed: Any) -> Any:
    """Return a signal that is negative where the pools' Mz is, if `signed` is 1."""
    return where(longitudinal.sum() * signed < 0, -magnitude, magnitude)


@traced
def make_pools(tissue: Callable[..., Any], parameters: tuple[Any, ...]) -> Any:
    return tissue(*parameters)


_flip = traced(lambda b1, scan: np.array(cos_sin(b1 * (scan.flip * (math.pi / 180))), object))


@helper
def update_flips(flips: Array, table: Array, start: int, settings: Array) -> None:
    """Store each scan's cosine and sine.

    A dictionary, or a voxel's samples, share one b1: the first row of every table.
    """
    changed = start == 0
    for column in range(start, start + LANES):
        changed |= table[0, column] != table[0, column - LANES]
    for i in range(len(settings) if changed else 0):
        store(flips, (i, 0, 0), _flip(load(table, (0, start)), settings[i]))


@kernel
def sweep(tissue: Any, prepare: Any, respond: Any, table: Array, settings: Array, out: Array) -> None:
    """Simulate like scans for every tissue.

    `prepare` is the formula for what depends on the timing, and `respond` gives the signal from that.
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
