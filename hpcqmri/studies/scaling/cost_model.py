"""What a point of the scaling study costs: a sum of terms, with rates fitted to the measured points."""

import itertools
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from hpcqmri.core.arrays import Array
from hpcqmri.estimators.vpm import compressed, deep_tree
from hpcqmri.estimators.vpm.estimator import DEEP_SHARD_BYTES, DEEP_UNKNOWNS, SHARD_BYTES
from hpcqmri.report.study import Row, Rows

METHODS = ("exhaustive", "tree", "lsq", "perk")
GRID_SEARCHES = METHODS[:2]
LEAST_SUPPORT = 3  # measured values of a size, to extrapolate along it
_TIMING_SD = 0.1  # relative
_RATE_SD = math.log(10)  # a rough rate may be off by a factor of ten


@dataclass(frozen=True)
class Point:
    """One method at one size of the problem."""

    method: str
    unknowns: int
    points: int
    samples: int
    features: int
    voxels: int
    workers: int | None = None
    dictionaries: int = 1
    is_real: bool = False  # its voxels are a subject's, and not simulated

    def __str__(self) -> str:
        voxels = "real voxels" if self.is_real else "voxels"
        parts = [f"{self.method} with {self.unknowns} unknowns", f"{self.voxels:,} {voxels}"]
        if self.method in GRID_SEARCHES:
            parts.append(f"{self.atoms:,} atoms")
        if self.dictionaries > 1:
            parts.append(f"{self.dictionaries:,} dictionaries")
        if self.method == "perk":
            parts.append(f"{self.samples:,} samples, {self.features:,} features")
        if self.workers:
            parts.append(f"{self.workers} workers")
        return ", ".join(parts)

    @property
    def atoms(self) -> int:
        """In each dictionary."""
        return int(self.points**self.unknowns)

    @property
    def sizes(self) -> tuple[int, ...]:
        """The sizes that its method's time grows with."""
        if self.method in GRID_SEARCHES:
            return self.voxels, self.atoms, self.dictionaries
        if self.method == "perk":
            return self.voxels, self.unknowns, self.samples, self.features
        return self.voxels, self.unknowns


Timings = Mapping[Point, float]


def is_supported(point: Point, measured: Collection[Point]) -> bool:
    """Return whether three points were measured, with three values of each size in which this one goes beyond them."""
    others = [other.sizes for other in measured if other.method == point.method and other != point]
    if len(others) < LEAST_SUPPORT:
        return False
    for axis, size in enumerate(point.sizes):
        seen = {sizes[axis] for sizes in others}
        if size > max(seen) and len(seen) < LEAST_SUPPORT:
            return False
    return True


@dataclass(frozen=True)
class CostModel:
    """The terms of each method, for one protocol. Each starts from a rough rate, which the measurements correct."""

    volumes: int
    signal_seconds: float  # roughly, to simulate one tissue

    def terms(self, point: Point) -> Array:
        """Return each term's rough seconds: fixed costs, reading, writing, and then what the method adds."""
        of_method = {"exhaustive": self._exhaustive, "tree": self._tree, "lsq": self._lsq, "perk": self._perk}
        reading = 5e-8 * self.volumes * point.voxels
        writing = 2e-7 * (point.unknowns + 1) * point.voxels
        return np.array([0.1, reading, writing, *of_method[point.method](point)])

    def _dictionaries(self, point: Point) -> list[float]:
        """A task for each dictionary, and simulating its atoms."""
        atom_seconds = self.signal_seconds + 1e-8 * self.volumes
        return [3e-3 * point.dictionaries, atom_seconds * point.atoms * point.dictionaries]

    def _exhaustive(self, point: Point) -> list[float]:
        """A tile's voxels are so many that getting its atoms again is a fixed share of scoring them."""
        scoring = 5e-12 * self.volumes * point.atoms * point.voxels
        near_ties = 1e-10 * self.volumes * math.sqrt(point.atoms) * point.voxels  # scored again in float64
        return [*self._dictionaries(point), scoring, near_ties]

    def _tree(self, point: Point) -> list[float]:
        """Each shard has its own tree, which every voxel descends. Many unknowns take the float32 tree."""
        is_deep = point.unknowns >= DEEP_UNKNOWNS and self.volumes < compressed.SHORTEST
        if is_deep:
            shards = math.ceil(point.atoms * deep_tree.atom_bytes(self.volumes) / DEEP_SHARD_BYTES)
        else:
            shards = math.ceil(point.atoms * 8 * self.volumes / SHARD_BYTES)
        shard_atoms = point.atoms / shards
        levels = math.log2(shard_atoms + 1)
        building = 2e-8 * levels * point.atoms * point.dictionaries
        descending = 1e-8 * levels * shards * point.voxels
        opening = 2e-10 * self.volumes * math.sqrt(shard_atoms) * shards * point.voxels  # the leaves nearby
        if is_deep:
            rescoring = (self.signal_seconds + 1e-8 * self.volumes) * shards * point.voxels
            return [*self._dictionaries(point), descending, 0, 0, 0, building, opening, rescoring]
        giving_up = 5e-14 * self.volumes * point.atoms * point.voxels  # a few voxels are searched exhaustively
        return [*self._dictionaries(point), descending, building, opening, giving_up, 0, 0, 0]

    def _lsq(self, point: Point) -> list[float]:
        """Both the signals in a Jacobian and the number of steps grow with the unknowns."""
        size = point.unknowns + 1
        slopes = (3 * self.signal_seconds + 3e-8 * self.volumes) * size**2
        solving = 3e-9 * self.volumes * size**3
        return [slopes * point.voxels, solving * point.voxels]

    def _perk(self, point: Point) -> list[float]:
        features = float(point.features)
        choosing = 0.5  # the bandwidth, on trials of a bounded size
        drawing = (2 * self.signal_seconds + 1e-8 * features) * point.samples
        moments = 2e-11 * features**2 * point.samples
        solving = [1e-7 * features**2, 1e-10 * features**3]
        return [choosing, drawing, moments, *solving, 1e-9 * features * point.voxels]

    def expected_seconds(self, point: Point, measured: Timings) -> float:
        """Return the best guess of a point's time, however few other points of its method have been measured.

        The rates are fitted in logarithms. So relative errors weigh alike, and a term that the timings' noise hides
        keeps about its rough rate, where a plain fit could drop it and give a billion voxels the time of a few.
        """
        others = [other for other in measured if other.method == point.method and other != point]
        if not others:
            return float(self.terms(point).sum())
        shares = np.array([self.terms(other) / measured[other] for other in others])
        count = shares.shape[1]

        def misses(log_factors: Array) -> Array:
            return np.r_[np.log(shares @ np.exp(log_factors)) / _TIMING_SD, log_factors / _RATE_SD]

        def slopes(log_factors: Array) -> Array:
            parts = shares * np.exp(log_factors)
            return np.vstack([parts / parts.sum(axis=1, keepdims=True) / _TIMING_SD, np.eye(count) / _RATE_SD])

        log_factors = least_squares(misses, np.zeros(count), slopes).x
        return float(self.terms(point) @ np.exp(log_factors))

    def predicted_seconds(self, point: Point, measured: Timings) -> float | None:
        """Predict a point's time from the other points of its method, or return None if they don't support that."""
        if not is_supported(point, measured):
            return None
        return self.expected_seconds(point, measured)


def front(rows: Rows) -> Rows:
    """Return the rows that no faster one beats in accuracy."""
    best: Rows = []
    for row in sorted(rows, key=lambda row: row["seconds"]):
        if not best or row["RMSE"] < best[-1]["RMSE"]:
            best.append(row)
    return best


def beside_perk(rows: Rows, sweep: str, method: str) -> list[tuple[Row, Row]]:
    """Return PERK's row and the method's, at each point of a sweep where both have a time."""
    timed = [row for row in rows if row["seconds"] is not None]
    perk = {row[sweep]: row for row in timed if row["method"] == "perk"}
    return [(perk[row[sweep]], row) for row in timed if row["method"] == method and row[sweep] in perk]


def crossovers(rows: Rows, sweep: str) -> Rows:
    """Return where PERK's time crosses another method's, interpolating between the points in logarithms."""
    crossings = []
    for method in METHODS[:-1]:
        for first, second in itertools.pairwise(beside_perk(rows, sweep, method)):
            before, after = (math.log(rival["seconds"] / perk["seconds"]) for perk, rival in (first, second))
            if (before > 0) == (after > 0):
                continue
            low = first[0][sweep]
            high = second[0][sweep]
            crossings.append(
                {
                    "sweep": sweep,
                    "perk against": method,
                    "at": low * (high / low) ** (before / (before - after)),
                    "faster beyond": "perk" if after > 0 else method,
                    "extrapolated": any(row["extrapolated"] for row in (*first, *second)),
                }
            )
    return crossings
