"""Best guesses for the timings that an MP2RAGE scan's sidecars lack, and what an error in each would cost."""

import contextlib
import functools
import math
from collections.abc import Sequence

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.discovery.mp2rage.shots import Slab, as_flag, split
from hpcqmri.physics.sequences import Mp2rage
from hpcqmri.spec.validation import TomlTable

_USUAL: TomlTable = {"ti": [0.7, 2.5], "flip": [4, 5], "tr": 5.0}
_USUAL_SPACING = 0.007  # s
_OVERHEAD = 0.001  # s; a pulse and a spoiler, beside a read-out that is centred on its echo
_TISSUE_T1 = np.array([0.8, 1.2, 1.6, 2.0])  # s; white to grey matter, at 3 and 7 T
_ERROR = 0.1
_USUAL_FOURIER = 0.75


def advice(table: TomlTable, missing: Sequence[str], slab: Slab) -> list[str]:
    """Return a line for each missing key: its flag with a best guess, where that is from, and what an error costs."""
    guessed = _USUAL | table
    origins = dict.fromkeys(_USUAL, "usual at 3 T")
    if "shots" in missing:
        guessed["shots"], origins["shots"] = _shots(slab)
    if "spacing" in missing:
        guessed["spacing"], origins["spacing"] = _spacing(guessed, slab)
    lines = []
    for key in missing:
        line = f"{_flag(key, guessed)}  is a guess: {origins[key]}."
        with contextlib.suppress(ValueError):  # the guesses make no scan together
            scan = Mp2rage.model_validate({name: guessed[name] for name in (*_USUAL, "spacing", "shots")})
            line += f" {_cost(scan, key)}"
        lines.append(line)
    return lines


def _flag(key: str, guessed: TomlTable) -> str:
    if key == "spacing":
        return f"--set scans.spacing={1000 * guessed[key]:g}ms"
    if key == "tr":
        return f"--set scans.tr={guessed[key]:g}s"
    return as_flag(key, guessed[key])


def _shots(slab: Slab) -> tuple[list[float], str]:
    slices = slab.slices or min(slab.shape)
    source = "the image's shortest side"
    if slab.slices:
        source = "SlicesPerSlab"
    if slab.fourier:
        return split(slices, slab.fourier), f"{slices:g} slices ({source}), with the sidecars' partial Fourier"
    return split(slices, 1), f"{slices:g} slices ({source}), without partial Fourier"


def _spacing(guessed: TomlTable, slab: Slab) -> tuple[float, str]:
    """Return a guess of the time between pulses in seconds, and where it is from."""
    spacing = _USUAL_SPACING
    origin = "a usual echo spacing"
    echo_times = slab.numbers("EchoTime")
    if echo_times:
        spacing = min(echo_times) + max(echo_times) + _OVERHEAD
        origin = "about twice the echo time, and 1 ms"
    with contextlib.suppress(ValueError, ZeroDivisionError):
        first, second = Mp2rage.parsed("ti", guessed["ti"])
        before, after = Mp2rage.parsed("shots", guessed["shots"])
        tr = Mp2rage.parsed("tr", guessed["tr"])
        longest = min(first / before, (second - first) / (before + after), (tr - second) / after)
        if 0 < longest < spacing:
            return math.floor(longest * 1e4) / 1e4, "the longest that fits around the inversion times"
    return round(spacing, 4), origin


@functools.lru_cache(maxsize=64)  # a cohort has few protocols
def _cost(guess: Mp2rage, key: str) -> str:
    """Say how far T1 is off if the scan had another value than the guess."""
    if key == "shots":
        before, after = guess.shots
        if before < after:
            shots = split(2 * after, 1)
            case = "Without partial Fourier"
        else:
            shots = split(2 * after, _USUAL_FOURIER)
            case = "With 6/8 partial Fourier"
        mistake = f"{case} it is [{shots[0]:g},{shots[1]:g}], and mistaking that"
        truth = guess.model_copy(update={key: tuple(shots)})
    else:
        mistake = f"An error of {_ERROR:.0%}"
        truth = guess.model_copy(update={key: (1 - _ERROR) * np.array(getattr(guess, key))})
    estimates = _t1_from(_uni(truth, _TISSUE_T1), guess)
    errors = 100 * np.abs(estimates / _TISSUE_T1 - 1)
    return f"{mistake} moves a T1 of {_TISSUE_T1[0]:g} to {_TISSUE_T1[-1]:g} s by up to {errors.max():.1f}%."


def _uni(scan: Mp2rage, t1: Array) -> Array:
    first, second = scan.readouts(t1, np.ones_like(t1))
    return first * second / (first**2 + second**2)


def _t1_from(uni: Array, scan: Mp2rage) -> Array:
    """Look T1 up, in seconds, on the falling part of the scan's UNI curve."""
    t1 = np.geomspace(0.2, 5, 400)
    curve = _uni(scan, t1)
    darkest = int(curve.argmin())
    falling = slice(int(curve[: darkest + 1].argmax()), darkest + 1)
    return np.interp(-uni, -curve[falling], t1[falling])
