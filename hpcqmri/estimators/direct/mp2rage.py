"""T1 from MP2RAGE's uniform image, by a table over UNI and B1."""

import functools
from dataclasses import dataclass

import numpy as np

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.core.errors import InputError
from hpcqmri.estimators.batch import Batch
from hpcqmri.estimators.direct.base import R2_STAR, Direct, decayed, fit_decay
from hpcqmri.physics.parameters import B1, Quantity
from hpcqmri.physics.sequences.mp2rage import MARQUES, Mp2rage

_B1_STEP = 0.025
_T1_POINTS = 600
_ANGLE_POINTS = 1024
_DARK = 3.0  # times the noise; voxels this dim lose their UNI in the denoised image (O'Brien et al. 2014)


@dataclass(frozen=True)
class _Table:
    """The logarithm of T1, for each B1 and each angle whose tangent is S1 / S2. UNI is half the sine of its double.

    UNI falls with T1 only between two extremes, which move with B1.
    """

    b1: Array
    log_t1: Array  # (b1, angles), for angles from -45° to 45°
    ends: Array  # (b1, 2): the least and the largest angle that has one T1

    def lookup(self, angle: Array, b1: Array | float) -> tuple[Array, Array, Array, Array]:
        """Return log T1, its slope by the angle, and whether the angle is beyond either end."""
        place = (np.asarray(b1) - self.b1[0]) / _B1_STEP
        row = np.clip(place, 0, max(len(self.b1) - 2, 0)).astype(int)
        share = place - row
        above = np.minimum(row + 1, len(self.b1) - 1)
        along = (angle.clip(-np.pi / 4, np.pi / 4) / np.pi * 2 + 0.5) * (_ANGLE_POINTS - 1)
        column = np.nan_to_num(along).astype(int).clip(max=_ANGLE_POINTS - 2)
        flat = self.log_t1.ravel()

        def at_b1(at_row: Array, at_above: Array) -> Array:
            return (1 - share) * at_row + share * at_above

        in_row = row * _ANGLE_POINTS + column
        in_above = above * _ANGLE_POINTS + column
        left = at_b1(flat[in_row], flat[in_above])
        right = at_b1(flat[in_row + 1], flat[in_above + 1])
        least = at_b1(self.ends[row, 0], self.ends[above, 0])
        largest = at_b1(self.ends[row, 1], self.ends[above, 1])
        slope = (right - left) * (_ANGLE_POINTS - 1) * 2 / np.pi
        return left + (along - column) * (right - left), slope, angle >= largest, angle <= least


@functools.lru_cache(maxsize=8)
def _table(scan: Mp2rage, lowest: float, highest: float, b1: float | None, knows_branch: bool) -> _Table:
    """Tabulate the T1s from `lowest` to `highest` (s), at one `b1`, or at all that a map may hold if it is None."""
    if b1 is None:
        levels = np.arange(B1.valid[0], B1.valid[1] + _B1_STEP, _B1_STEP)
    else:
        levels = np.array([b1])
    t1 = np.geomspace(lowest, highest, _T1_POINTS)
    angles = np.linspace(-np.pi / 4, np.pi / 4, _ANGLE_POINTS)
    rows = []
    ends = []
    for curve in np.arctan2(*scan.readouts(t1, levels[:, None])):
        folded = np.arcsin(np.sin(2 * curve)) / 2
        stop = int(folded.argmin())
        start = int(folded[: stop + 1].argmax())
        rows.append(np.interp(angles, folded[start : stop + 1][::-1], np.log(t1[start : stop + 1])[::-1]))
        # Beyond an extreme UNI turns back, so alone it can't tell those T1s from the ones before it.
        least = folded[stop] if knows_branch else folded[-1]
        ends.append((least, folded[start]))
    return _Table(levels, np.array(rows), np.array(ends))


class Mp2rageT1(Direct):
    """T1 from UNI = S1 S2 / (S1² + S2²), and R2* if the second readout has several echoes."""

    name = "mp2rage"
    traits = Direct.traits._replace(
        algorithm="looking up the uniform image (UNI) in a table over T1 and B1",
        reference=MARQUES,
        images=("uni",),
    )

    @property
    def scan(self) -> Mp2rage:
        """The job's one scan. Any other scans are refused."""
        scans = self.problem.model.scans
        if len(scans) != 1 or not isinstance(scans[0], Mp2rage):
            raise InputError("method 'mp2rage' takes one scan of sequence 'mp2rage', with a pair for `ti` and `flip`")
        return scans[0]

    def check(self) -> None:
        super().check()
        _ = self.scan  # it refuses other scans
        if "t1" not in self.problem.free:
            raise InputError("method 'mp2rage' estimates t1, so it can't be fixed or known")

    @property
    def quantities(self) -> list[Quantity]:
        quantities: list[Quantity] = [self.problem.model.parameters["t1"]]
        if len(self.scan.te) > 1:
            quantities.append(R2_STAR)
        return quantities

    @property
    def spent(self) -> int:
        return min(self.scan.volumes, 3)

    def compute(self, signals: Array, batch: Batch) -> tuple[Arrays, Array]:
        first = signals[0]
        second = signals[1]
        maps: Arrays = {}
        fitted = signals
        if len(self.scan.te) > 1:
            times = self.problem.model.echo_times()
            echoes = [list(range(1, len(times)))]
            decay = fit_decay(np.abs(signals), batch.noise, times, echoes)
            maps = {"r2star": decay.rate, "sd_r2star": np.sqrt(decay.rate_variance)}
            fitted = np.vstack([first, decayed(decay, times, echoes)[1:]])
            first = first * np.exp(decay.rate * (times[0] - times[1]))
        power = first**2 + second**2
        angle = np.arctan(first / second)
        prior = self.problem.free["t1"]
        table = _table(self.scan, prior.low, prior.high, self.problem.fixed.get("b1"), self.gives_uncertainty)
        log_t1, slope, too_short, too_long = table.lookup(angle, self.b1_of(batch))
        maps["t1"] = np.exp(log_t1)
        maps["sd_t1"] = maps["t1"] * np.abs(slope) * np.hypot(second * batch.noise[0], first * batch.noise[1]) / power
        maps["sd_t1"][too_short | too_long] = np.nan
        floor = 0.0
        if self.gives_uncertainty:  # else the noise isn't known
            floor = (_DARK * batch.noise[1]) ** 2
        maps["uni"] = (first * second - floor) / (power + 2 * floor)
        return self.with_t1_bounds(maps, too_short, too_long), fitted
