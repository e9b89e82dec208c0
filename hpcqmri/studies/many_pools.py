"""Any number of exchanging pools, by matrix exponentials: tissues that the estimators' models don't describe."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.linalg import expm

from hpcqmri.core.arrays import Array
from hpcqmri.physics.sequences import Mese, Scan, Spgr


@dataclass(frozen=True)
class Mixture:
    fractions: Array
    t1: Array
    t2: Array
    shifts: Array  # Hz
    flow: Array  # [target, source], in 1/s

    @classmethod
    def of_three_pools(cls, values: Mapping[str, float]) -> Self:
        """Make a mixture from the parameters of tissue `three-pool-macro`."""
        fractions = np.array([values["mwf"], 1 - values["mwf"] - values["f_macro"], values["f_macro"]])
        t1, t2 = (np.array([values[f"{time}_{pool}"] for pool in ("myelin", "ie", "macro")]) for time in ("t1", "t2"))
        flow = np.zeros((3, 3))
        flow[1:, 0] = (1 / values["tau"], 1 / values["tau_macro"])
        flow[0, 1] = fractions[0] / fractions[1] / values["tau"]
        return cls(fractions, t1, t2, np.array([values["b0_myelin"], 0, 0]), flow)

    def split(self, parents: Sequence[int], shares: Sequence[float], t2_factors: Sequence[float]) -> "Mixture":
        """Split pools. Each new pool is a share of its parent, and takes that share of what flows into it."""
        at = np.array(parents)
        share = np.array(shares)
        flow = self.flow[np.ix_(at, at)] * share[:, None]
        return Mixture(self.fractions[at] * share, self.t1[at], self.t2[at] * t2_factors, self.shifts[at], flow)

    def with_third_water(self, fraction: float, t1: float, t2: float) -> "Mixture":
        """Turn some of the other water of three pools into a fourth, with its own T1 and T2 in seconds.

        `fraction` is of the whole. Myelin water leaves as fast as before, half toward each water, and in balance.
        """
        fractions = np.append(self.fractions, fraction)
        fractions[1] -= fraction
        waters = [1, 3]
        flow = np.pad(self.flow, (0, 1))
        flow[waters, 0] = self.flow[1, 0] / 2
        flow[0, waters] = flow[waters, 0] * fractions[0] / fractions[waters]
        return Mixture(
            fractions=fractions,
            t1=np.append(self.t1, t1),
            t2=np.append(self.t2, t2),
            shifts=np.append(self.shifts, 0),
            flow=flow,
        )

    def signal(self, scans: Sequence[Scan], b0: Array, b1: Array) -> Array:
        """Return the signals (n, volumes), for SPGR, STFR and MESE."""
        exchange = self.flow - np.diag(self.flow.sum(axis=0))
        turning = 1 / self.t2 + 2j * np.pi * (b0[:, None] + self.shifts)
        rates = {"z": np.tile(exchange - np.diag(1 / self.t1), (len(b0), 1, 1))}
        rates["xy"] = exchange - turning[..., None] * np.eye(len(exchange))
        known: dict[tuple[str, float], Array] = {}

        def after(axis: str, time: float) -> Array:
            if (axis, time) not in known:
                known[axis, time] = expm(rates[axis] * time)
            return known[axis, time]

        radians = np.radians(b1)[:, None, None]
        parts = [(self._echoes if isinstance(scan, Mese) else self._steady)(scan, after, radians) for scan in scans]
        return np.abs(np.hstack(parts))

    def _steady(self, scan: Any, after: Any, radians: Array) -> Array:
        timing = (
            (scan.tr, 0.0, 0.0, 0.0)
            if isinstance(scan, Spgr)
            else (scan.t_free, scan.t_spoil, scan.tip_up, scan.tip_up_phase)
        )
        free, spoil, tip_up, phase = timing
        down = radians * scan.flip
        up = radians * tip_up
        rest = self.fractions[:, None]
        recovery = after("z", free)
        spoiler = after("z", spoil)
        restored = (after("xy", free) * np.exp(1j * np.radians(phase))).real if tip_up else 0.0
        cycle = spoiler @ (recovery * np.cos(down) * np.cos(up) + restored * np.sin(down) * np.sin(up))
        regrowth = rest + spoiler @ ((rest - recovery @ rest) * np.cos(up) - rest)
        before_pulse = np.linalg.solve(np.eye(len(rest)) - cycle, regrowth)
        return (after("xy", scan.te) @ before_pulse * np.sin(down)).sum(axis=1)

    def _echoes(self, scan: Any, after: Any, radians: Array) -> Array:
        """Return the extended phase graph, (n, pools, orders), repeated until the saturation has settled."""
        decay = after("xy", scan.echo_spacing / 2)
        recovery = after("z", scan.echo_spacing / 2)
        pause = after("z", min(scan.tr - scan.echoes * scan.echo_spacing, 100.0))
        cos = np.cos(radians * scan.refocus)
        sin = np.sin(radians * scan.refocus)
        rest = self.fractions[:, None]
        before_pulse = rest
        for _ in range(4):
            rising, falling, stored = np.zeros((3, len(radians), len(rest), scan.echoes + 2), complex)
            rising[..., :1] = 1j * before_pulse * np.sin(90 * radians)
            stored[..., :1] = before_pulse * np.cos(90 * radians)
            echoes = []
            for half in range(2 * scan.echoes):
                rising = np.roll(decay @ rising, 1, axis=2)
                falling = np.roll(decay.conj() @ falling, -1, axis=2)
                rising[..., 0] = falling[..., 0].conj()
                falling[..., -1] = 0
                stored = recovery @ stored
                stored[..., :1] += rest - recovery @ rest
                if half % 2:
                    echoes.append(rising[..., 0].sum(axis=1))
                    continue
                mean = (rising + falling) / 2
                change = mean * (cos - 1) + stored * sin
                rising = rising + change
                falling = falling + change
                stored = stored * cos - mean * sin
            before_pulse = rest + pause @ (stored[..., :1].real - rest)
        return np.transpose(echoes)
