"""The one test for which volumes had an MT pulse: a sidecar's key, then a name, then brightness at equal settings."""

import math
import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.core.remarks import listed
from hpcqmri.discovery.volumes import Volume
from hpcqmri.io.images import agreement
from hpcqmri.io.images.sidecar import Sidecar
from hpcqmri.physics.assumptions import MT_PULSE
from hpcqmri.physics.sequences import Spgr
from hpcqmri.physics.sequences.base import Timing

_NAMED_ON = re.compile(r"(?<![a-z])(mt(w|c?[-_ ]?on)(?![a-z])|(mt1|with[-_ ]?mtc?)(?![a-z0-9]))")
_NAMED_OFF = re.compile(r"(?<![a-z])(mt[cw]?[-_ ]?off(?![a-z])|(mt0|(no|without)[-_ ]?mtc?)(?![a-z0-9]))")
_DARKER = 0.9  # repeats differ by a few percent, and a pulse takes 15 to 50% of tissue's signal
_EVEN = 0.05  # between the losses of tissue and of the peak
_AIR = 0.1  # of the object's brightness, at most
_STRIDE = 7  # voxels; a prime, so that the sample doesn't follow the rows


class Pulse(NamedTuple):
    """The volumes, with `timing.mt` set in all if any had the pulse, and the evidence for each that had."""

    volumes: list[Volume]
    evidence: dict[Volume, str]
    by_brightness: bool = False
    disputed: Sequence[Volume] = ()  # named for the pulse, but taken to have none, as their key says

    @property
    def described(self) -> str:
        """The volumes that had the pulse and the first one's evidence, for a message."""
        names = listed([volume.name for volume in self.evidence], 3)
        return f"{names}, by {next(iter(self.evidence.values()))}"


class _Levels(NamedTuple):
    tissue: float
    peak: float  # of the brightest hundredth, often fat or fluid
    air: float  # 0 if there is none to measure


def _key_for_pulse(volume: Volume) -> str | None:
    sidecar = volume.file.sidecar
    if isinstance(sidecar.get("MTState"), list):  # one for each volume
        sidecar = Sidecar(sidecar.image, {"mtstate": volume.setting("MTState")})
    return sidecar.first_match(MT_PULSE)


def _is_named(sidecar: Sidecar) -> bool:
    """BIDS's entity comes before free text, and a name for both states names neither."""
    entity = re.search(r"_mt-(on|off)(?![a-z])", sidecar.image.name)
    if entity:
        return entity[1] == "on"
    names = f"{sidecar.image.name} {sidecar.text('SeriesDescription')} {sidecar.text('ProtocolName')}".lower()
    return bool(_NAMED_ON.search(names)) and not _NAMED_OFF.search(names)


def _is_denied(volume: Volume) -> bool:
    """Whether a key stands against the free text that names it. BIDS's entity is no free text."""
    return volume.setting("MTState") is not None and "_mt-on" not in volume.name


def is_pair(volume: Volume) -> bool:
    """Whether its file may hold the scans without and with the pulse, as Philips stores them."""
    sidecar = volume.file.sidecar
    if volume.file.image.volumes != 2 or sidecar.fault:
        return False
    return not sidecar.lists_its_volumes and sidecar.get("EchoTime2") is None


def _settings(volume: Volume) -> Timing:
    return volume.timing._replace(mt=None)


def _is_same(first: float | None, second: float | None) -> bool:
    return math.isclose(first or 0, second or 0, rel_tol=0.01)  # scanners round what they report


def _are_alike(first: Volume, second: Volume, expected: bool) -> bool:
    """Whether nothing but a pulse is left to make one darker. Unless that is `expected`, no doubt may remain."""
    sidecars = first.file.sidecar, second.file.sidecar
    if first.file is second.file:
        return is_pair(first)
    if first.index != second.index or not all(map(_is_same, _settings(first), _settings(second))):
        return False
    if first.file.image.grid.size != second.file.image.grid.size or first.timing.ti:
        return False
    if any(sidecar.sequence not in (None, Spgr) for sidecar in sidecars):
        return False
    differences = agreement.differences(*sidecars)
    if expected:
        return not any(difference.changes_the_contrast for difference in differences)
    return first.timing.flip is not None and not differences


def _levels(volumes: Sequence[Volume]) -> dict[Volume, _Levels]:
    """Measure each volume by its histogram, which motion and the order of the voxels don't change."""
    levels = {}
    for file in dict.fromkeys(volume.file for volume in volumes):
        in_file = [volume for volume in volumes if volume.file is file]
        samples: dict[int, list[Array]] = {volume.index: [] for volume in in_file}
        for index, _, stored in file.image.stored_pieces(max(samples) + 1):
            if index in samples:
                samples[index].append(file.image.magnitude(stored[::_STRIDE]))
        for volume in in_file:
            levels[volume] = _levels_in(np.concatenate(samples[volume.index]) / volume.gain)
    return levels


def _levels_in(sample: Array) -> _Levels:
    values = np.nan_to_num(sample, posinf=0, neginf=0)
    threshold = min(values.mean(), values.max())  # rounding may lift the mean of equal values
    tissue = float(values[values >= threshold].mean())
    air, peak = np.quantile(values, [0.1, 0.99]).tolist()
    if air > _AIR * tissue:
        air = 0.0
    return _Levels(tissue, peak, air)


def _is_gain(dark: _Levels, bright: _Levels) -> bool:
    """A lower gain darkens everything alike. A pulse spares the noise in air, and fat and fluid."""
    ratio = dark.tissue / bright.tissue
    has_air = min(dark.air, bright.air) > 0
    if has_air and dark.air / bright.air >= (1 + ratio) / 2:
        return False
    return math.isclose(dark.peak / bright.peak, ratio, rel_tol=_EVEN)


def _comparable_pairs(volumes: Sequence[Volume], expected: bool) -> list[tuple[Volume, Volume]]:
    """Return the pairs of volumes with equal settings, each in both orders."""
    pairs = []
    by_echo: dict[Hashable, list[Volume]] = {}  # so that an echo train isn't compared pair by pair
    for volume in volumes:
        if volume.file.imaginary:  # its real part changes with the phase
            continue
        echo = None
        if not is_pair(volume):
            echo = (volume.index, round(volume.timing.te or 0, 4))
        earlier = by_echo.setdefault(echo, [])
        for partner in earlier:
            if _are_alike(volume, partner, expected):
                pairs += [(volume, partner), (partner, volume)]
        earlier.append(volume)
    return pairs


def _darker(volumes: Sequence[Volume], expected: bool) -> dict[Volume, str]:
    """Return those that are darker than another at equal settings, with the evidence. Only such volumes are read."""
    pairs = _comparable_pairs(volumes, expected)
    levels = _levels(list(dict.fromkeys(volume for volume, _ in pairs)))
    evidence = {}
    for volume, partner in pairs:
        dark = levels[volume]
        bright = levels[partner]
        if 0 < dark.tissue < _DARKER * bright.tissue and (expected or not _is_gain(dark, bright)):
            loss = 1 - dark.tissue / bright.tissue
            evidence[volume] = f"its brightness, {loss:.0%} below that of {partner.name} at equal settings"
    return evidence


def has_partner(volume: Volume, others: Sequence[Volume]) -> bool:
    """Whether one of the others has its settings."""
    return any(_are_alike(volume, other, expected=True) for other in others)


def _by_key_or_name(volumes: Sequence[Volume], expected: bool) -> tuple[dict[Volume, str], list[Volume]]:
    """Return the evidence, and the volumes whose key and name disagree with nothing to settle it."""
    keys = {volume: _key_for_pulse(volume) for volume in volumes}
    keyed = {volume: f"its key {key}" for volume, key in keys.items() if key}
    files = {volume.file for volume in volumes}
    named_files = {file for file in files if _is_named(file.sidecar)}
    named = [volume for volume in volumes if volume.file in named_files and volume not in keyed]
    if len(named) == len(volumes):  # a name that all share tells nothing
        return {}, []
    denied = [volume for volume in named if _is_denied(volume)]
    evidence = keyed | {volume: "its name" for volume in named if volume not in denied}
    if keyed or not denied:
        return evidence, []
    # A research sequence's own pulse leaves MTState false. Where the key is false for all, the images can settle it.
    unnamed = [volume for volume in volumes if volume not in named]
    darker = _darker([*denied, *unnamed], expected=True)
    for volume in denied:
        if volume in darker:
            evidence[volume] = f"its name and {darker[volume]}, though MTState is false"
    unsettled = [volume for volume in denied if volume not in darker]
    disputed = [volume for volume in unsettled if not has_partner(volume, [*unnamed, *darker])]
    if expected:
        return evidence | dict.fromkeys(disputed, "its name, though MTState is false"), []
    return evidence, disputed


def find_pulse(volumes: Sequence[Volume], expected: bool, may_compare: bool = True) -> Pulse:
    """Find the volumes with an MT pulse, among those of one protocol.

    `expected` says that the method is for such scans. Brightness alone decides only if it `may_compare`, which needs
    sidecars that give the true settings.
    """
    evidence, disputed = _by_key_or_name(volumes, expected)
    darker = {}
    if may_compare and not evidence:
        darker = _darker(volumes, expected)
    elif may_compare:  # a series that holds both states has one key and one name
        plain = [volume for volume in volumes if volume not in evidence]
        candidates = [volume for volume in evidence if expected or is_pair(volume)]
        doubtful = [volume for volume in candidates if not has_partner(volume, plain)]
        darker = _darker(doubtful, expected)
        evidence = {volume: cause for volume, cause in evidence.items() if not has_partner(volume, list(darker))}
    evidence |= darker
    if not evidence:
        return Pulse(list(volumes), {}, disputed=disputed)
    marked, marked_evidence = _with_states(volumes, evidence)
    return Pulse(marked, marked_evidence, bool(darker), disputed)


def _with_states(volumes: Sequence[Volume], evidence: dict[Volume, str]) -> tuple[list[Volume], dict[Volume, str]]:
    """Return copies of the volumes with `timing.mt` set, and the evidence by those copies."""
    paired = {volume.file for volume in evidence if is_pair(volume)}
    paired &= {volume.file for volume in volumes if volume not in evidence}
    marked = []
    reasons = {}
    for volume in volumes:
        timing = volume.timing
        if volume.file in paired:  # its one EchoTime serves both
            timing = volume.file.sidecar.timings(2)[0]
        marked.append(replace(volume, timing=timing._replace(mt=volume in evidence)))
        if volume in evidence:
            reasons[marked[-1]] = evidence[volume]
    return marked, reasons
