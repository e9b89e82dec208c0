"""What a point of the scaling study costs: a sum of terms, with rates fitted to the measured points."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from hpcqmri.core.arrays import Array
from hpcqmri.report.study import Rows

METHODS = ("exhaustive", "tree", "lsq", "perk")


@dataclass(frozen=True)
class Point:
    method: str
    unknowns: int
    points: int
    samples: int
    features: int
    voxels: int
    workers: int | None = None

    def __str__(self) -> str:
        own = {"lsq": "", "perk": f", {self.samples:,} samples, {self.features:,} features"}
        size = own.get(self.method, f", {self.atoms:,} atoms")
        workers = f", {self.workers} workers" if self.workers else ""
        return f"{self.method} with {self.unknowns} unknowns, {self.voxels:,} voxels{size}{workers}"

    @property
    def atoms(self) -> int:
        return int(self.points**self.unknowns)

    @property
    def terms(self) -> Array:
        """The terms: fixed costs, moving the voxels, then what the method adds."""
        voxels = float(self.voxels)
        atoms = float(self.atoms)
        size = self.unknowns + 1
        features = float(self.features)
        own = {
            "exhaustive": [atoms, voxels * atoms],
            "tree": [atoms, voxels * atoms**0.5, voxels * atoms],  # it works shard by shard, and may fall back
            "lsq": [voxels * size**2, voxels * size**3],
            "perk": [self.samples * features, self.samples * features**2, features**2, features**3, voxels * features],
        }
        return np.array([1, voxels * size, *own[self.method]])


def predicted_seconds(point: Point, measured: dict[Point, float]) -> float:
    """Predict a point's time from the other points of its method, weighing relative errors alike."""
    rows = np.array(
        [
            other.terms / seconds
            for other, seconds in measured.items()
            if other.method == point.method and other != point
        ]
    )
    if not len(rows):
        return math.nan
    scale = rows.max(axis=0)
    return float(point.terms / scale @ nnls(rows / scale, np.ones(len(rows)))[0])


def front(rows: Rows) -> Rows:
    """Return the rows that no faster one beats in accuracy."""
    best: Rows = []
    for row in sorted(rows, key=lambda row: row["seconds"]):
        best += [row] * (not best or row["RMSE"] < best[-1]["RMSE"])
    return best


def crossovers(rows: Rows, sweep: str) -> Rows:
    """Return where PERK's time crosses another method's, interpolating between the points in logarithms."""
    perk = {row[sweep]: row for row in rows if row["method"] == "perk"}
    found = []
    for method in METHODS[:-1]:
        for pair in itertools.pairwise(row for row in rows if row["method"] == method):
            before, after = (math.log(row["seconds"] / perk[row[sweep]]["seconds"]) for row in pair)
            if before * after < 0:
                place = pair[0][sweep] * (pair[1][sweep] / pair[0][sweep]) ** (before / (before - after))
                guessed = any(row["extrapolated"] or perk[row[sweep]]["extrapolated"] for row in pair)
                faster = "perk" if after > 0 else method
                found.append(
                    {
                        "sweep": sweep,
                        "perk against": method,
                        "at": place,
                        "faster beyond": faster,
                        "extrapolated": guessed,
                    }
                )
    return found
