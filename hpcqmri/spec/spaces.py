"""The spaces that maps are brought to, as fMRIPrep names them."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from hpcqmri.core.schema import number

ANATOMICAL = "T1w"
_EXAMPLE = "such as T1w or MNI152NLin2009cAsym:res-2"
_WIDEST_SMOOTHING = 30.0  # mm


class Space(NamedTuple):
    """The anatomical image's space, or a template's at one resolution."""

    name: str
    cohort: str | None = None
    res: str | None = None  # TemplateFlow's number for a grid, which is usually its voxel size in mm

    @property
    def is_template(self) -> bool:
        """Whether it is a template's space, and not the subject's own."""
        return self.name != ANATOMICAL

    @property
    def entities(self) -> tuple[tuple[str, str], ...]:
        """Its entities in an image's name."""
        pairs = (("space", self.name), ("cohort", self.cohort), ("res", self.res))
        return tuple((key, value) for key, value in pairs if value)

    @property
    def label(self) -> str:
        """Those entities as text, such as "space-MNIInfant_cohort-1_res-2"."""
        return "_".join(f"{key}-{value}" for key, value in self.entities)

    @property
    def in_transforms(self) -> str:
        """Its name after a transform's `to-` or `from-`, such as "MNIInfant+1"."""
        if self.cohort:
            return f"{self.name}+{self.cohort}"
        return self.name

    @property
    def at_any_resolution(self) -> "Space":
        """The space without its `res`. One warp serves all resolutions."""
        return self._replace(res=None)


def _modifiers(text: str, modifiers: Sequence[str]) -> tuple[list[str], list[str]]:
    """Return the cohorts and the resolutions that follow a template's name."""
    cohorts = []
    resolutions = []
    for modifier in modifiers:
        key, _, value = modifier.partition("-")
        if key.lower() == "cohort" and re.fullmatch("[A-Za-z0-9]+", value):
            cohorts.append(value)
        elif key.lower() in ("res", "resolution") and re.fullmatch("[0-9]{1,3}", value):
            resolutions.append(value)
        else:
            raise ValueError(f"'{text}' has '{modifier}', but a template takes only res-NUMBER and cohort-NAME")
    return cohorts, resolutions


def _parse(text: str) -> list[Space]:
    name, *modifiers = text.split(":")
    name = name.removeprefix("space-").removeprefix("tpl-")
    if not re.fullmatch(r"[A-Za-z0-9]{1,60}(\+[A-Za-z0-9]+)?", name):
        raise ValueError(f"'{text}' is no name of a space, {_EXAMPLE}")
    if re.fullmatch(r"fsaverage\d?|fsnative|fslr", name.lower()):
        raise ValueError(f"'{text}' is a surface, and hpcqmri writes volumes. Give a space {_EXAMPLE}")
    if name.lower() in ("t1w", "anat"):
        if modifiers:
            raise ValueError(f"'{text}' can't take '{modifiers[0]}', as T1w is the anatomical image's own grid")
        return [Space(ANATOMICAL)]
    name, _, joined_cohort = name.partition("+")
    cohorts, resolutions = _modifiers(text, modifiers)
    pairs = itertools.product(cohorts or [joined_cohort], resolutions or [""])
    return [Space(name, cohort or None, res or None) for cohort, res in pairs]


def parse_spaces(texts: Sequence[str]) -> list[Space]:
    """Return the spaces that these texts name, each once. Spaces or commas may part the names in one text."""
    spaces = []
    for text in " ".join(texts).replace(",", " ").split():
        spaces += _parse(text)
    return list(dict.fromkeys(spaces))


def valid_spaces(texts: list[str]) -> list[str]:
    """Return the texts of `output.spaces`, or raise ValueError if one names no space."""
    parse_spaces(texts)
    return texts


def smoothing_width(value: object) -> float:
    """Return a Gaussian's full width at half maximum in mm, from a number or a text such as "6mm"."""
    if isinstance(value, str):
        value = value.strip().lower().removesuffix("mm")
    try:
        width = number(value)
    except ValueError:
        raise ValueError('must be a width in millimetres, such as 6 or "6 mm"') from None
    if not 0 < width <= _WIDEST_SMOOTHING:
        raise ValueError(f"must be above 0 and at most {_WIDEST_SMOOTHING:g} mm")
    return width
