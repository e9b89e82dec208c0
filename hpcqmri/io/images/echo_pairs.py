"""The settings of a TB1EPI scan, from its sidecars."""

from collections import Counter
from collections.abc import Sequence

from hpcqmri.calibration.flip_angles import LONGEST_MIXING_TIME, FlipScan
from hpcqmri.calibration.stimulated_echoes import are_pairs
from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import Remarks, listed
from hpcqmri.io.images.opening import open_image
from hpcqmri.io.images.sidecar import Sidecar

NOT_UNWARPED = (
    "The B1 scan's EPI distortion is not corrected, so B1 is displaced where B0 is far off, as near the sinuses and"
    " ear canals. To correct it, unwarp the echoes first, or give a finished B1 map."
)
_REFOCUSING = 120.0  # degrees; a scan's angles lie around 90°, so if all are above this they are the doubled ones


def _flips(sidecar: Sidecar) -> list[float]:
    """Return the nominal angle of each volume."""
    if sidecar.fault:
        raise InputError(sidecar.fault)
    timings = sidecar.timings(open_image(sidecar.image).volumes)
    flips = [timing.flip for timing in timings if timing.flip and timing.flip > 0]
    if len(flips) < len(timings):
        raise InputError(f"the sidecar of {sidecar.image} has no FlipAngle above 0. Add its pair's nominal angle")
    return flips


def _mixing_time(sidecars: Sequence[Sidecar]) -> float:
    """Return it in seconds. The spin echo has none, so its sidecar needn't state it."""
    name = sidecars[0].image
    stated = [sidecar.number("MixingTime") for sidecar in sidecars]
    times = sorted(filter(None, stated))
    if not times:
        raise InputError(f"the sidecar of {name} has no MixingTime. Add it, in seconds")
    if times[-1] > LONGEST_MIXING_TIME:
        raise InputError(
            f"MixingTime = {times[-1]:g} for {name} or a partner looks like milliseconds. Write {times[-1] / 1000:g}"
        )
    if times[-1] > 1.01 * times[0]:
        raise InputError(
            f"{name} and its partners differ in MixingTime ({times[0]:g} and {times[-1]:g}). Give one scan's images"
        )
    return times[0]


def describe_pairs(sidecars: Sequence[Sidecar], remarks: Remarks) -> tuple[FlipScan, list[Sidecar]]:
    """Return the scan, and the files that it takes, which may come in any order."""
    name = sidecars[0].image
    by_file = [(sidecar, _flips(sidecar)) for sidecar in sidecars]
    counts: Counter[float] = Counter()
    for _, flips in by_file:
        counts.update(flips)
    lone = [sidecar.image for sidecar, flips in by_file if len(flips) == 1 and counts[flips[0]] == 1]
    used = []
    angles = []
    for sidecar, flips in by_file:
        if sidecar.image not in lone:
            used.append(sidecar)
            angles += flips
    if not are_pairs(angles):
        tally = listed([f"{count} at {flip:g}°" for flip, count in sorted(counts.items())], 4)
        raise InputError(
            f"method 'epi' takes a spin echo and a stimulated echo at each of several angles, and {name} comes with"
            f" {tally}. Give all magnitudes of one scan, each with its pair's nominal angle as FlipAngle"
        )
    if min(angles) > _REFOCUSING:
        raise InputError(
            f"FlipAngle runs from {min(angles):g}° to {max(angles):g}° for {name} and its partners, which looks like"
            " the refocusing pulse's. Give half of it, the angle of the other two pulses"
        )
    if lone:
        names = listed([path.name for path in lone], 3)
        remarks.warn(f"B1 is computed without {names}, as the other echo of that flip angle is missing.")
    return FlipScan(method="epi", flip=tuple(angles), mixing_time=_mixing_time(used)), used
