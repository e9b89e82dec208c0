"""Real spoiling for a fit of one pool at one T2: the perfect signal, times a correction over T1 and B1 from a table."""

import functools
import math
from dataclasses import replace

import numpy as np

from hpcqmri.compiled.jit import kernel
from hpcqmri.core.arrays import Array
from hpcqmri.physics.model import ScanModel
from hpcqmri.physics.parameters import B1
from hpcqmri.physics.problem import Problem
from hpcqmri.physics.sequences import Scan, Spgr
from hpcqmri.physics.sequences.spoiling import increments, with_spoiling
from hpcqmri.physics.tissues import TISSUES

_B1_POINTS = 160
_T1_POINTS = 192
_KNEE = 0.02  # s; T1's axis is sqrt(_KNEE / (_KNEE + T1)), which follows the Ernst angle


@functools.lru_cache(maxsize=256)
def _corrections(scan: Scan, t2: float, diffusivity: float) -> Array:
    """Return the really spoiled signal over the perfectly spoiled one, (B1 points, T1 points)."""
    tissue = replace(TISSUES["single"], diffusivity=diffusivity)
    places = np.linspace(0, 1, _T1_POINTS).clip(1e-3, 1 - 1e-6)
    values = {"t1": _KNEE / places**2 - _KNEE, "b1": np.linspace(*B1.valid, _B1_POINTS)[:, None], "t2": t2, "b0": 0.0}
    both = ScanModel([scan, *with_spoiling([scan], None)], tissue)
    spoiled, perfect = both.images(values).transpose(2, 0, 1)
    return spoiled / np.maximum(perfect, 1e-12)


@kernel
def _correct(corrections: Array, b1: Array, t1: Array, lowest: float, highest: float, out: Array) -> None:
    """Multiply `out` (volumes, n) by the corrections, interpolated bilinearly. B1's axis is `lowest` to `highest`."""
    for n in range(len(b1)):
        row = (b1[n] - lowest) / (highest - lowest) * (_B1_POINTS - 1)
        column = math.sqrt(_KNEE / (_KNEE + t1[n])) * (_T1_POINTS - 1)
        i = min(int(row), _B1_POINTS - 2) if row > 0 else 0
        j = min(int(column), _T1_POINTS - 2) if column > 0 else 0
        for volume in range(len(corrections)):
            table = corrections[volume]
            near = table[i, j] + (column - j) * (table[i, j + 1] - table[i, j])
            far = table[i + 1, j] + (column - j) * (table[i + 1, j + 1] - table[i + 1, j])
            out[volume, n] *= near + (row - i) * (far - near)


class TabulatedSpoiling(ScanModel):
    """SPGR scans of a single pool, whose coherences decay with one T2. It is within 1e-4 of the steady state."""

    def __init__(self, model: ScanModel, t2: float) -> None:
        super().__init__(model.scans, model.tissue)
        self.t2 = t2
        self.perfect = ScanModel(with_spoiling(model.scans, None), model.tissue)

    @property
    def seconds(self) -> float:
        return 2 * self.perfect.seconds

    def correct(self, b1: Array, t1: Array, signals: Array) -> None:
        """Multiply perfectly spoiled signals (volumes, n) by their corrections, in place. `t1` (n,) is in seconds."""
        _correct(_stacked(self.scans, self.t2, self.tissue.diffusivity), b1, t1, *B1.valid, signals)

    def evaluate(self, table: Array, out: Array) -> None:
        self.perfect.evaluate(table, out)
        names = list(self.parameters)
        self.correct(table[names.index("b1")], table[names.index("t1")], out)


@functools.lru_cache(maxsize=16)
def _stacked(scans: tuple[Scan, ...], t2: float, diffusivity: float) -> Array:
    return np.array([_corrections(scan.model_copy(update={"te": 0.0}), t2, diffusivity) for scan in scans])


def tabulated(problem: Problem) -> Problem:
    """Return the problem with a quicker model, if it has really spoiled SPGR scans of one pool at a fixed T2."""
    model = problem.model
    if type(model) is not ScanModel or not model.single_pool or "t2" not in problem.fixed:
        return problem
    is_plain_spgr = all(isinstance(scan, Spgr) and not scan.mt for scan in model.scans)
    if not is_plain_spgr or not increments(model.scans):
        return problem
    return replace(problem, model=TabulatedSpoiling(model, problem.fixed["t2"]))
