"""Magnetisation transfer: MTR, MTsat, and multi-parameter mapping. MTsat follows the hMRI toolbox."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.core.errors import InputError
from hpcqmri.estimators.base import Plan
from hpcqmri.estimators.batch import Batch
from hpcqmri.estimators.direct import mtsat_kernel
from hpcqmri.estimators.direct.base import R2_STAR, Decay, Direct, decayed, fit_decay
from hpcqmri.physics.model import SAME_ECHO_TIME, ScanModel
from hpcqmri.physics.parameters import M0, Quantity
from hpcqmri.physics.problem import ASSUMED_T2
from hpcqmri.physics.sequences import Spgr
from hpcqmri.physics.sequences.base import Timing
from hpcqmri.physics.sequences.saturation import MTSAT, apparent_share
from hpcqmri.physics.spoiling_table import TabulatedSpoiling

MTR = Quantity("mtr", "fraction", "MT ratio", suffix="MTRmap", in_percent=True)
HELMS = (
    "Helms G, Dathe H, Kallenberg K, Dechent P. High-resolution maps of magnetization transfer with inherent correction"
    " for RF inhomogeneity and T1 relaxation obtained from 3D FLASH MRI. Magn Reson Med 2008;60:1396-1407"
)
_SWAPPED = "The scans with and without the MT pulse are probably swapped. Check the order of `images`, and `mt`"
_SAME = 0.01  # scanners round what they report
_PLAUSIBLE_T1 = (0.15, 3.5)  # s, for the median
_MOST_MTSAT = 0.12


class Contrast(NamedTuple):
    """The echoes of one scan, and of its repeats."""

    scan: Spgr
    volumes: list[int]

    def __str__(self) -> str:
        return f"flip = {self.scan.flip:g}, tr = {self.scan.tr:g} and te = {self.scan.te:g}"


def _by_setting(timings: Sequence[Timing], mt: bool) -> dict[tuple[float, float], list[int]]:
    """Return the places of the volumes with or without the pulse, by flip and TR. What is unknown counts as 0."""
    places: dict[tuple[float, float], list[int]] = {}
    for place, timing in enumerate(timings):
        if bool(timing.mt) == mt:
            places.setdefault((timing.flip or 0, timing.tr or 0), []).append(place)
    return places


def _are_partners(on: Timing, off: Timing) -> bool:
    """Return whether `off` differs from the volume `on` only in lacking the pulse."""
    same_flip = math.isclose(on.flip or 0, off.flip or 0, rel_tol=_SAME)
    same_tr = math.isclose(on.tr or 0, off.tr or 0, rel_tol=_SAME)
    return same_flip and same_tr and not off.mt and _echo_gap(on, off) <= SAME_ECHO_TIME


def _echo_gap(first: Timing, second: Timing) -> float:
    return abs((first.te or 0) - (second.te or 0))


class _Transfer(Direct):
    """A method for SPGR scans, of which at most one contrast has the MT pulse."""

    traits = Direct.traits._replace(takes_mt=True)

    @functools.cached_property
    def contrasts(self) -> list[Contrast]:
        """Those without the pulse first, from the least weighted by T1."""
        contrasts: dict[tuple[bool, float], Contrast] = {}
        for volume, scan in enumerate(self.problem.model.scans):
            if not isinstance(scan, Spgr):
                raise InputError(f"method '{self.name}' takes scans of sequence 'spgr', and not '{scan.sequence}'")
            t1_weighting = scan.flip**2 / scan.tr
            contrasts.setdefault((scan.mt, t1_weighting), Contrast(scan, [])).volumes.append(volume)
        return [contrasts[key] for key in sorted(contrasts)]

    @property
    def plain(self) -> list[Contrast]:
        """The contrasts without the pulse."""
        return [contrast for contrast in self.contrasts if not contrast.scan.mt]

    @property
    def saturated(self) -> Contrast | None:
        """The contrast with the pulse, if there is one."""
        pulsed = [contrast for contrast in self.contrasts if contrast.scan.mt]
        if len(pulsed) > 1:
            raise InputError(f"the scans with the MT pulse differ in their settings: {pulsed[0]}; and {pulsed[1]}")
        return next(iter(pulsed), None)

    def require_pulse(self) -> Contrast:
        """Return the contrast with the pulse, or refuse the job."""
        if self.saturated is None or not self.plain:
            raise InputError(
                f"method '{self.name}' needs scans with and without the MT pulse. Give `mt` in [[scans]], or MTState in"
                " the sidecars"
            )
        return self.saturated


class Mtr(_Transfer):
    """MTR = 1 - S_on / S_off, where each S is a sum over the echoes that both scans have."""

    name = "mtr"
    traits = _Transfer.traits._replace(
        algorithm="the magnetisation transfer ratio, one less the signal with the pulse over that without it",
        reference=(
            "Wolff SD, Balaban RS. Magnetization transfer contrast (MTC) and tissue water proton relaxation in vivo."
            " Magn Reson Med 1989;10:135-144"
        ),
        marks_bounds=False,
        depends_on_b1=False,
    )

    @classmethod
    def used_volumes(cls, timings: Sequence[Timing]) -> list[int]:
        """Each volume with the pulse, and its partner."""
        pulsed = _by_setting(timings, mt=True)
        used: list[int] = []
        if len(pulsed) == 1:
            for on in next(iter(pulsed.values())):
                partners = [off for off, timing in enumerate(timings) if _are_partners(timings[on], timing)]
                partners.sort(key=lambda off: _echo_gap(timings[off], timings[on]))
                unpaired = [off for off in partners if off not in used]
                if unpaired:
                    used += [on, unpaired[0]]
        return sorted(used) or super().used_volumes(timings)

    @functools.cached_property
    def partner(self) -> Contrast:
        """The scan that differs from the saturated one in the pulse alone."""
        on = self.require_pulse()
        times = self.problem.model.echo_times()
        for off in self.plain:
            alike = np.allclose((off.scan.flip, off.scan.tr), (on.scan.flip, on.scan.tr), rtol=_SAME)
            echoes = min(len(on.volumes), len(off.volumes))
            if alike and np.allclose(times[off.volumes[:echoes]], times[on.volumes[:echoes]], atol=SAME_ECHO_TIME):
                return off
        raise InputError(
            f"MTR needs two scans that differ in the MT pulse alone, but the one with it has {on}, and the one without"
            f" {self.plain[0]}. With a third scan, preset mtsat allows that"
        )

    def check(self) -> None:
        super().check()
        _ = self.partner  # it refuses scans that have none

    @property
    def quantities(self) -> list[Quantity]:
        return [MTR]

    @property
    def spent(self) -> int:
        return self.problem.model.volumes

    def compute(self, signals: Array, batch: Batch) -> tuple[Arrays, Array]:
        pulsed = self.require_pulse().volumes
        plain = self.partner.volumes
        echoes = min(len(pulsed), len(plain))
        on = sum(signals[volume] for volume in pulsed[:echoes])
        off = sum(signals[volume] for volume in plain[:echoes])
        noise_on = np.linalg.norm(batch.noise[pulsed[:echoes]])
        noise_off = np.linalg.norm(batch.noise[plain[:echoes]])
        return {"mtr": 1 - on / off, "sd_mtr": np.hypot(noise_on, on / off * noise_off) / off}, signals

    def warnings(self, sample: Batch, plan: Plan) -> list[str]:
        median = _median_in_tissue(self.fit_sample(sample).maps["mtr"], sample)
        if median < -_SAME:
            raise InputError(f"the median MTR would be {median:.0%}. {_SWAPPED}")
        if median < _SAME:
            return ["The median MTR is near 0. Check that one scan had the MT pulse."]
        return []


def _median_in_tissue(values: Array, sample: Batch) -> float:
    """Return the median of the brighter half, where a value of NaN counts as very low."""
    brightness = sample.signals.max(axis=1)
    return float(np.median(np.nan_to_num(values[brightness >= np.median(brightness)], nan=-1.0)))


def _mean_of_repeats(signals: Array, noise: Array, times: Array, contrasts: list[list[int]]) -> Decay:
    """Return each contrast's mean, as a decay of rate 0, for signals (volumes, n) that all have one echo time."""
    means = []
    noise_of_means = []
    for repeats in contrasts:
        means.append(sum(signals[volume] for volume in repeats) / len(repeats))
        noise_of_means.append(np.linalg.norm(noise[repeats]) / len(repeats))
    one_each = [[number] for number in range(len(contrasts))]
    return fit_decay(np.array(means), np.array(noise_of_means), times, one_each)


def _for_each_voxel(values: Array | float, shape: tuple[int, ...]) -> Array:
    """Return values in one layout, so that the kernels are compiled once."""
    filled = np.empty(shape)
    filled[:] = values
    return filled


class Mtsat(_Transfer):
    """T1 and M0 from two flips without the pulse, and the share of Mz that one pulse saturates from a third scan."""

    name = "mtsat"
    traits = _Transfer.traits._replace(
        algorithm="the exact SPGR equation for R1, and its small-angle form for the MT saturation",
        reference=HELMS,
    )

    @classmethod
    def used_volumes(cls, timings: Sequence[Timing]) -> list[int]:
        """Of the scans without the pulse, the one whose flip is nearest the pulsed scan's, and the furthest."""
        plain = _by_setting(timings, mt=False)
        if len(plain) <= 2 or not all(flip for flip, _ in plain):
            return super().used_volumes(timings)
        flip, tr = min(_by_setting(timings, mt=True) or plain)
        nearest_first = sorted(plain, key=lambda setting: (abs(setting[0] - flip), abs(setting[1] - tr)))
        unused = set()
        for setting in nearest_first[1:-1]:
            unused.update(plain[setting])
        return [place for place in range(len(timings)) if place not in unused]

    @functools.cached_property
    def _echo_times(self) -> Array:
        return self.problem.model.echo_times()

    @functools.cached_property
    def has_echoes(self) -> bool:
        """Whether a contrast has several echo times, and so R2* can be fitted."""
        return any(np.ptp(self._echo_times[contrast.volumes]) > 0 for contrast in self.contrasts)

    @property
    def gives_t1(self) -> bool:
        """Whether there are the two contrasts without the pulse that T1 and M0 need."""
        return len(self.plain) == 2

    def check(self) -> None:
        super().check()
        if self.name == "mtsat":
            self.require_pulse()
        elif not self.has_echoes:
            raise InputError("method 'mpm' needs several echoes of each scan. For single echoes use preset mtsat")
        if not self.gives_t1 and len(self.contrasts) > 1:
            raise InputError(
                f"method '{self.name}' needs two scans without the MT pulse, at a small and a large flip angle, and"
                f" there are {len(self.plain)}. With one, use preset mtr; with more, method 'lsq'"
            )
        if self.gives_t1 and "t1" not in self.problem.free:
            raise InputError(f"method '{self.name}' estimates t1, so it can't be fixed or known")
        times = self._echo_times
        if not self.has_echoes and np.ptp(times) > SAME_ECHO_TIME:
            raise InputError(f"the scans differ in their echo times, {times.tolist()}, which would read as T1 and MT")

    def warnings_at(self, field_strength: float) -> list[str]:
        if not self.saturated or self.problem.fixed.get("b1") == 1 or 2.5 <= field_strength <= 3.5:
            return []
        return [
            f"MTsat's correction for B1 is calibrated at 3 T, and the sidecars give {field_strength:g} T. Some of B1's"
            " shading will be left in the map."
        ]

    @property
    def quantities(self) -> list[Quantity]:
        quantities: list[Quantity] = []
        if self.gives_t1 and self.saturated:
            quantities.append(MTSAT)
        if self.gives_t1:
            quantities.append(self.problem.model.parameters["t1"])
        if self.has_echoes:
            quantities.append(R2_STAR)
        if self.gives_t1:
            quantities.append(M0)
        return quantities

    @property
    def spent(self) -> int:
        amplitudes = len(self.contrasts)
        if self.has_echoes:
            return amplitudes + 1
        return amplitudes

    def can_fit(self, used: Array) -> bool:
        counts = [used[contrast.volumes].sum() for contrast in self.contrasts]
        return self.has_echoes and min(counts) >= 1 and max(counts) >= 2

    def _line_points(self, decay: Decay, b1: Array | float) -> tuple[Array, Array]:
        """Return the x and y (2, n) of the line that solves the exact equation.

        That is the small-angle form in 2 tan(a / 2) and 2 tanh(R1 TR / 2), and R1 comes from the line before.
        """
        scans = [contrast.scan for contrast in self.plain]
        half_flips = np.radians([[scan.flip / 2] for scan in scans])
        half_times = np.array([[scan.tr / 2] for scan in scans])
        angles = 2 * np.tan(b1 * half_flips)
        x = small_angle_x = angles**2 / (4 * half_times)
        y = unspoiled_y = angles / decay.amplitudes[:2]
        spoiled = not all(scan.is_perfectly_spoiled for scan in scans)
        rounds = 3 if spoiled else 1
        for _ in range(rounds):
            rate = ((y[0] * x[1] - y[1] * x[0]) / (y[1] - y[0])).clip(0.05, 20)
            halves = rate * half_times
            x = small_angle_x * halves / np.tanh(halves)
            if spoiled:
                gains = np.ones(y.shape)
                self._spoiling.correct(_for_each_voxel(b1, rate.shape), 1 / np.nan_to_num(rate, nan=1), gains)
                y = gains * unspoiled_y
        return x, y

    @functools.cached_property
    def _spoiling(self) -> TabulatedSpoiling:
        model = self.problem.model
        assert model.tissue
        t2 = self.problem.stated.get("t2")
        if not isinstance(t2, float):
            t2 = ASSUMED_T2
        plain = ScanModel([contrast.scan for contrast in self.plain], model.tissue)
        return TabulatedSpoiling(plain, t2)

    def _solved(self, decay: Decay, b1: Array | float) -> Arrays:
        """Return T1, M0 and any MTsat, with their standard deviations."""
        shape = decay.amplitudes.shape
        scans = mtsat_kernel.Contrasts(
            angles=np.radians([contrast.scan.flip for contrast in self.contrasts]),
            repetition_times=np.array([contrast.scan.tr for contrast in self.contrasts]),
            amplitudes=decay.amplitudes,
            variances=_for_each_voxel(decay.variances, shape),
            centres=_for_each_voxel(decay.centres.reshape(shape[0], -1), shape),
            rate_variance=_for_each_voxel(decay.rate_variance, shape[1:]),
        )
        rows = np.empty((6 if self.saturated else 4, shape[1]))
        mtsat_kernel.solve_relaxation(scans, *self._line_points(decay, b1), rows)
        if self.saturated:
            mtsat_kernel.solve_saturation(scans, _for_each_voxel(apparent_share(b1), shape[1:]), rows)
        return dict(zip(mtsat_kernel.ROWS, rows, strict=False))

    def compute(self, signals: Array, batch: Batch) -> tuple[Arrays, Array]:
        times = self._echo_times
        contrasts = [contrast.volumes for contrast in self.contrasts]
        maps = {}
        if self.has_echoes:
            decay = fit_decay(signals, batch.noise, times, contrasts)
            maps = {"r2star": decay.rate, "sd_r2star": np.sqrt(decay.rate_variance)}
        else:
            decay = _mean_of_repeats(signals, batch.noise, times, contrasts)
        fitted = decayed(decay, times, contrasts)
        if not self.gives_t1:
            return maps, fitted
        maps |= self._solved(decay, self.b1_of(batch))
        t1 = maps["t1"]
        prior = self.problem.free["t1"]
        maps["t1"] = t1.clip(prior.low, prior.high)
        return self.with_t1_bounds(maps, t1 <= prior.low, t1 >= prior.high), fitted

    def warnings(self, sample: Batch, plan: Plan) -> list[str]:
        if not self.gives_t1:
            return []
        maps = self.fit_sample(sample).maps
        t1 = _median_in_tissue(maps["t1"], sample)
        is_usual = _PLAUSIBLE_T1[0] <= t1 <= _PLAUSIBLE_T1[1]
        saturation = ""
        if self.saturated:
            mtsat = _median_in_tissue(maps["mtsat"], sample)
            if mtsat < -1e-3:
                raise InputError(f"the median MTsat would be {mtsat:.1%}. {_SWAPPED}")
            is_usual = is_usual and mtsat < _MOST_MTSAT
            saturation = f", and the median MTsat {mtsat:.1%}"
        if is_usual:
            return []
        return [
            f"The median T1 is {t1:.3g} s{saturation}, which is unusual for tissue. Two of the scans may be swapped:"
            " check the order of `images`, their gain, and [[scans]]."
        ]


class Mpm(Mtsat):
    """Multi-parameter mapping: R2* from the echoes, with what `Mtsat` can give of the contrasts that there are."""

    name = "mpm"
    traits = Mtsat.traits._replace(
        algorithm=(
            "one R2* over all contrasts by weighted least squares on the logarithms, and from the signals at an echo"
            f" time of 0 by {Mtsat.traits.algorithm}"
        ),
        reference=(
            "Weiskopf N, Callaghan MF, Josephs O, Lutti A, Mohammadi S. Estimating the apparent transverse relaxation"
            " time (R2*) from images with different contrasts (ESTATICS) reduces motion artifacts. Front Neurosci"
            " 2014;8:278"
        ),
    )
