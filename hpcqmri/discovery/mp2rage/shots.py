"""How many pulses an MP2RAGE read-out has before the centre of k-space, and from it on."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import Remarks
from hpcqmri.core.schema import as_list, number
from hpcqmri.io.images.sidecar import Sidecar

_FEWEST_PULSES = 8
_MOST_ACCELERATION = 4  # along a read-out, so it has at least this share of the image's shortest side
_SHORTEST_SPACING = 0.002  # s
_SLAB_STEP = 8  # slabs usually have a multiple of this many slices


def split(slices: float, fourier: float) -> list[float]:
    """Return the pulses before the centre and from it on. Partial Fourier leaves out some of the first."""
    return [slices * (fourier - 0.5), slices / 2]


def as_flag(key: str, values: Sequence[float]) -> str:
    """Return the flag that gives a list, quoted for a shell."""
    entries = ",".join(f"{value:g}" for value in values)
    return f"--set scans.{key}='[{entries}]'"


@dataclass(frozen=True)
class Slab:
    """What a scan's sidecars and its image say of the slices that each read-out encodes."""

    sidecars: Sequence[Sidecar]
    shape: tuple[int, ...]

    def _first(self, key: str) -> object:
        values = (sidecar.get(key) for sidecar in self.sidecars)
        return next((value for value in values if value is not None), None)

    def numbers(self, key: str) -> list[float]:
        """Return a key's values, where they are positive numbers."""
        values = [sidecar.number(key) for sidecar in self.sidecars]
        return [value for value in values if value]

    @property
    def slices(self) -> float | None:
        """SlicesPerSlab, if a sidecar gives it."""
        return next(iter(self.numbers("SlicesPerSlab")), None)

    @property
    def fourier(self) -> float | None:
        """The share of the slices that is acquired. A plain PartialFourier is usually that of the other direction."""
        keys = ["SlicePartialFourier", "PartialFourierPE"]
        if "slice" in str(self._first("PartialFourierDirection")).lower():
            keys.insert(1, "PartialFourier")
        key = next((key for key in keys if self._first(key) is not None), None)
        if key is None:
            return None
        with contextlib.suppress(ValueError, ZeroDivisionError):
            share = float(Fraction(str(self._first(key))))
            if 0.5 <= share <= 1:
                return share
        raise InputError(
            f"{key} = {self._first(key)!r} for {self.sidecars[0].image} must be a share from 0.5 to 1, such as 0.75."
            " Correct it, or give `shots` with --set or in [[scans]]"
        )

    @property
    def counts(self) -> list[float]:
        """The one or two numbers of NumberShots, or none."""
        stated = self._first("NumberShots")
        if stated is None:
            return []
        with contextlib.suppress(ValueError):
            counts = [number(count) for count in as_list(stated)]
            if len(counts) <= 2:
                return counts
        raise InputError(
            f"NumberShots = {stated!r} for {self.sidecars[0].image} must be a number or a pair. Correct it, or give"
            " `shots` with --set or in [[scans]]"
        )

    def fault(self, tr: float | None) -> str | None:
        """Say why NumberShots can't count this scan's pulses, if it can't."""
        if not self.counts:
            return None
        total = sum(self.counts)
        if total < max(_FEWEST_PULSES, min(self.shape) / _MOST_ACCELERATION):
            return f"{total:g} `shots` (NumberShots) are too few to encode the image's slices"
        if tr and 2 * total * _SHORTEST_SPACING > tr:
            return f"{total:g} `shots` (NumberShots) are too many to fit twice between the inversions"
        return None

    def shots(self, tr: float | None, remarks: Remarks) -> list[float] | None:
        """Return the pulses before the centre and from it on, or None if the sidecars don't tell."""
        counts = self.counts
        fault = self.fault(tr)
        if fault:
            remarks.note(f"NumberShots isn't used, as {fault}.")
            counts = []
        if len(counts) == 2:
            return counts
        fourier = self.fourier
        if counts:
            share = fourier or 1
            return split(self._slices_from(counts[0], share), share)
        if fourier is None:
            return None
        if self.slices:
            return split(self.slices, fourier)
        if fault:
            return None
        remarks.warn(
            f"The sidecars give neither NumberShots nor SlicesPerSlab, so each read-out is taken to cover"
            f" {min(self.shape)} slices, the image's shortest side. If that is wrong, give `shots` in [[scans]]."
        )
        return split(min(self.shape), fourier)

    def _slices_from(self, count: float, fourier: float) -> float:
        """Return the slices, from a NumberShots that counts either them or the pulses."""
        if_pulses = count / fourier
        if fourier == 1 or count == self.slices:
            return count
        if self.slices:
            return if_pulses
        if count in self.shape:
            return count
        if if_pulses in self.shape:
            return if_pulses
        if if_pulses % 2:  # the image is cropped, so only the numbers are left to tell
            return count
        usual = [slices for slices in (count, if_pulses) if slices % _SLAB_STEP == 0]
        if len(usual) == 1:
            return usual[0]
        raise InputError(
            f"NumberShots = {count:g} with a partial Fourier of {fourier:g} may count the slices or the pulses, and no"
            f" side of the image tells which. If the protocol has {count:g} slices, give"
            f" {as_flag('shots', split(count, fourier))}; if it has {if_pulses:g}, give"
            f" {as_flag('shots', split(if_pulses, fourier))}"
        )
