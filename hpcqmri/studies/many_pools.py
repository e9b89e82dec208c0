"""Any number of exchanging pools, by matrix exponentials: tissues that the estimators' models don't describe."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import expm

from hpcqmri.core.arrays import Array
from hpcqmri.physics.sequences import Mese, Scan, Spgr, Stfr


class _Evolution(NamedTuple):
    """Each gives the matrices (n, pools, pools) of relaxation, exchange and precession over a time in seconds."""

    longitudinal: Callable[[float], Array]
    transverse: Callable[[float], Array]


@dataclass(frozen=True)
class Mixture:
    """A tissue of exchanging pools. Each array has an entry for each pool."""

    fractions: Array
    t1: Array  # s
    t2: Array  # s
    shifts: Array  # Hz
    flow: Array  # [target, source], in 1/s

    @classmethod
    def of_three_pools(cls, values: Mapping[str, float]) -> Self:
        """Make a mixture from the parameters of tissue `three-pool-macro`."""
        fractions = np.array([values["mwf"], 1 - values["mwf"] - values["f_macro"], values["f_macro"]])
        t1 = np.array([values["t1_myelin"], values["t1_ie"], values["t1_macro"]])
        t2 = np.array([values["t2_myelin"], values["t2_ie"], values["t2_macro"]])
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
        """Return the signals (n, volumes) of SPGR, STFR and MESE, for `b0` (n,) in Hz and `b1` (n,)."""
        evolution = self._evolution(b0)
        radians = np.radians(b1)[:, None, None]  # for each nominal degree
        signals = []
        for scan in scans:
            if isinstance(scan, Mese):
                signals.append(self._echoes(scan, evolution, radians))
            else:
                assert isinstance(scan, Spgr | Stfr)
                signals.append(self._steady_state(scan, evolution, radians))
        return np.abs(np.hstack(signals))

    def _evolution(self, b0: Array) -> _Evolution:
        exchange = self.flow - np.diag(self.flow.sum(axis=0))
        turning = 1 / self.t2 + 2j * np.pi * (b0[:, None] + self.shifts)
        longitudinal_rates = np.tile(exchange - np.diag(1 / self.t1), (len(b0), 1, 1))
        transverse_rates = exchange - turning[..., None] * np.eye(len(exchange))
        return _Evolution(
            longitudinal=functools.cache(lambda time: expm(longitudinal_rates * time)),
            transverse=functools.cache(lambda time: expm(transverse_rates * time)),
        )

    def _steady_state(self, scan: Spgr | Stfr, evolution: _Evolution, radians: Array) -> Array:
        """Return the complex signal (n, 1). SPGR is STFR without a tip-up pulse."""
        if isinstance(scan, Spgr):
            free, spoil, tip_up, phase = scan.tr, 0.0, 0.0, 0.0
        else:
            free, spoil, tip_up, phase = scan.t_free, scan.t_spoil, scan.tip_up, scan.tip_up_phase
        down = radians * scan.flip
        up = radians * tip_up
        rest = self.fractions[:, None]
        recovery = evolution.longitudinal(free)
        spoiler = evolution.longitudinal(spoil)
        restored: Array | float = 0.0
        if tip_up:
            restored = (evolution.transverse(free) * np.exp(1j * np.radians(phase))).real
        cycle = spoiler @ (recovery * np.cos(down) * np.cos(up) + restored * np.sin(down) * np.sin(up))
        regrowth = rest + spoiler @ ((rest - recovery @ rest) * np.cos(up) - rest)
        before_pulse = np.linalg.solve(np.eye(len(rest)) - cycle, regrowth)
        return (evolution.transverse(scan.te) @ before_pulse * np.sin(down)).sum(axis=1)

    def _echoes(self, scan: Mese, evolution: _Evolution, radians: Array) -> Array:
        """Return the complex echoes (n, echoes), by a phase graph that is repeated until the saturation settles."""
        decay = evolution.transverse(scan.echo_spacing / 2)
        recovery = evolution.longitudinal(scan.echo_spacing / 2)
        pause = evolution.longitudinal(min(scan.tr - scan.echoes * scan.echo_spacing, 100.0))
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
