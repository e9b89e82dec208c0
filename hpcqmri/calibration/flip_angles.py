"""B1 from magnitude images: actual flip-angle imaging, double angles, Siemens's maps, and stimulated echoes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, field_serializer, model_validator

from hpcqmri.calibration.stimulated_echoes import EchoPairs, are_pairs
from hpcqmri.core.arrays import Array
from hpcqmri.core.errors import InputError
from hpcqmri.core.schema import Duration, OneOrMany, Positive, Table
from hpcqmri.physics.assumptions import GRADIENT_ECHOES, NO_MT_PULSE, RF_SPOILED, Assumption
from hpcqmri.physics.parameters import PLAUSIBLE_B1

Method = Literal["afi", "dam", "tfl", "epi"]
Numbers = Annotated[tuple[Positive, ...], OneOrMany, Field(min_length=1)]
LONGEST_MIXING_TIME = 1.0  # s
_TYPICAL_T1 = 1.2  # s; AFI and stimulated echoes depend on it so little that any tissue's will do


class FlipScan(Table):
    """A scan whose magnitudes give the flip angle a that was reached. Its `flip` is in degrees.

    afi: cos(a) ≈ (r n - 1) / (n - r), for the ratio r of the two signals and n of the two intervals (Yarnykh 2007).
    dam: cos(a) = S(2a) / (2 S(a)). If `cubed`, the cube root of the ratio takes its place.
    tfl: the image holds a itself, in tenths of a degree.
    epi: see `stimulated_echoes`.
    """

    method: Method
    flip: Numbers  # nominal; the smaller, for double angles; that of each volume, for "epi"
    tr: tuple[Positive, Positive] | None = None  # AFI's shorter and longer interval
    gain: Numbers | None = None  # of each later volume, relative to the first
    cubed: bool | None = None  # double angles by spin echoes whose refocusing doubles too, so that the signal is sin³
    mixing_time: Duration | None = None  # for which a stimulated echo is stored along z

    @model_validator(mode="after")
    def _check(self) -> Self:
        has_wrong_tr = self.tr is not None and not self.tr[0] < self.tr[1] <= 2
        if (self.method == "afi") != bool(self.tr) or has_wrong_tr:
            raise ValueError("`tr` goes with method 'afi', and is its shorter and its longer interval in seconds")
        if (self.method == "epi") != bool(self.mixing_time):
            raise ValueError("method 'epi' needs a `mixing_time`, and no other takes one")
        if self.mixing_time and self.mixing_time > LONGEST_MIXING_TIME:
            raise ValueError(f"`mixing_time` is in seconds; write {self.mixing_time / 1000:g}")
        if self.method == "epi" and not are_pairs(self.flip):
            raise ValueError("method 'epi' takes the `flip` of each volume: several angles, and each of them twice")
        if self.method != "epi" and len(self.flip) > 1:
            raise ValueError(f"method '{self.method}' takes one `flip`")
        if self.gain and len(self.gain) != self.volumes - 1:
            raise ValueError(f"`gain` takes a value for each volume but the first, which makes {self.volumes - 1}")
        return self

    @field_serializer("flip", "gain")
    def _one_or_many(self, values: tuple[float, ...] | None) -> float | tuple[float, ...] | None:
        """Write a single value as a number, as stored recipes hold it."""
        if values and len(values) == 1:
            return values[0]
        return values

    @property
    def volumes(self) -> int:
        """How many it has. A TFL map may also come without its anatomy."""
        return max(len(self.flip), 2)

    @property
    def angles(self) -> str:
        """Its nominal angles, for a message."""
        if len(self.flip) == 1:
            return f"{self.flip[0]:g}°"
        return f"{len(set(self.flip))} angles from {min(self.flip):g}° to {max(self.flip):g}°"

    @property
    def assumptions(self) -> list[Assumption]:
        """What its method takes for granted, to be checked against the sidecars."""
        if self.method == "afi":
            return [replace(RF_SPOILED, remedy="B1 is wrong without it. Use another B1 map"), NO_MT_PULSE]
        if self.method == "dam" and self.cubed is None:
            return [GRADIENT_ECHOES]
        return []

    def angle_and_weight(self, volumes: Sequence[Array], name: str) -> tuple[Array, Array]:
        """Return the angle in radians that the smallest nominal one reaches, and a weight for smoothing it.

        Both are (x, y, z), as each volume is. Double angles come smaller first; a TFL map comes before its anatomy.
        `name` stands for the images in a message.
        """
        if self.gain:
            volumes = [values / gain for values, gain in zip(volumes, (1, *self.gain), strict=False)]
        first = volumes[0]
        second = volumes[-1]
        if self.mixing_time:
            pairs = EchoPairs.of(volumes, self.flip, np.exp(-self.mixing_time / _TYPICAL_T1))
            b1, weight = pairs.b1_and_weight(name)
            return b1.reshape(first.shape) * np.radians(min(self.flip)), weight.reshape(first.shape)
        if self.method == "tfl":
            anatomy = second**2 if len(volumes) > 1 else 1.0
            return np.radians(first / 10), (first > 0) * anatomy
        if self.tr and np.sum(second**2, dtype=float) > np.sum(first**2, dtype=float):
            first, second = second, first  # at any angle, the signal after the longer wait is the brighter
        ratio = second / np.where(first > 0, first, np.inf)
        if self.tr:  # Yarnykh 2007, before its first-order approximation
            short, long = np.exp(-np.array(self.tr) / _TYPICAL_T1).tolist()
            ratio = np.minimum(ratio, 1.0)
            cosine = (ratio * (1 - long) - (1 - short)) / ((1 - long) * short - ratio * (1 - short) * long)
        elif self.cubed:
            cosine = np.cbrt(ratio) / 2
        else:
            cosine = ratio / 2
        has_signal = (first > 0) & (second > 0)
        return np.arccos(cosine.clip(-1, 1)), (first * has_signal) ** 2

    def transmit_ratio(self, volumes: Sequence[Array], fwhm: float, spacing: Array, name: str) -> Array:
        """Return B1 (x, y, z) as a ratio to nominal, smoothed by `fwhm` mm. NaN where there is no signal."""
        from hpcqmri.calibration import fields  # slow to import, and every job file reads this module

        angle, weight = self.angle_and_weight(volumes, name)
        if not weight.any() or not angle.any():
            raise InputError(f"{name} holds no signal that depends on the flip angle. Give two different images")
        # As a phase, the angle can be smoothed like any field map. Half of it never wraps.
        product = (weight / weight.max() * np.exp(0.5j * angle)).astype(np.complex64)
        strong = fields.strong_voxels(product)
        b1 = fields.phase_of(product, fwhm, spacing) * np.float32(2 / np.radians(min(self.flip)))
        median = float(np.median(b1[strong]))
        if not PLAUSIBLE_B1[0] <= median <= PLAUSIBLE_B1[1]:
            raise InputError(
                f"{name} gives a median B1 of {median:.2f} of nominal, by method '{self.method}' at {self.angles}."
                " Check the method, the flip angle, the repetition times and the order of the images"
            )
        return b1
