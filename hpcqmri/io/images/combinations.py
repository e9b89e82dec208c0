"""Sequences whose signals are computed from several images, each in a role, and not just read from them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from hpcqmri.core.arrays import Array
from hpcqmri.io.images import mp2rage
from hpcqmri.io.images.image import ArrayImage, Image


@dataclass(frozen=True)
class Combination:
    """How the images of one such sequence become its signals."""

    roles: frozenset[str]  # they are stored data, and no two combinations share one
    volumes_of: Callable[[Sequence[Image], Sequence[str]], int]  # how many signals these images give, in these roles
    as_one_image: Callable[[Sequence[Image], Sequence[str]], ArrayImage]
    roles_in_array: Callable[[int], str]  # the role of an array with so many volumes
    from_array: Callable[[Array], Array]  # the signals (..., volumes) of such an array
    has_scale: Callable[[Sequence[str]], bool]  # else only ratios are known, and no noise
    brightness_without_scale: Callable[[Array], Array]  # flat, for finding the object in signals (x, y, z, volumes)
    brightest_volume: int


COMBINATIONS = {
    "mp2rage": Combination(
        frozenset(mp2rage.Role),
        mp2rage.volumes_of,
        mp2rage.as_one_image,
        mp2rage.role_of_array,
        mp2rage.from_array,
        mp2rage.knows_norm,
        mp2rage.smoothness,
        brightest_volume=1,  # the first read-out is near its null
    )
}


def combination_of(roles: Sequence[str]) -> Combination:
    """Return the combination that files in these roles belong to."""
    return next(combination for combination in COMBINATIONS.values() if roles[0] in combination.roles)
