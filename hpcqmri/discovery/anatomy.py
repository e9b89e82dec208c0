"""What [anatomy] means for one series: its anatomical image, what moves with it, and what can't be done."""

import importlib.util
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from hpcqmri.core.errors import InputError
from hpcqmri.core.grid import Grid
from hpcqmri.core.remarks import listed
from hpcqmri.discovery.bids import session_of
from hpcqmri.discovery.subjects import Anatomy, Name
from hpcqmri.io.images.opening import open_image, open_map
from hpcqmri.spec.job import AnatomyTable

_THINNEST_SLAB = 24.0  # mm; in less, a tilt or a shift across the slices can't be seen
_FEWEST_SLICES = 6
_WHOLE_HEAD = 90.0  # mm
_TISSUE_MAPS = ("t1", "t1_ie", "mtsat", "t2", "t2_ie", "mtr", "t2star")  # the best first
# Given the file that was drawn, or none, it returns an anatomical image and any doubt about the choice.
ImageFinder = Callable[[Path | None], tuple[Path | None, str | None]]


def require_extra(table: AnatomyTable) -> None:
    if table.brain and importlib.util.find_spec("deepbet") is None:
        raise InputError("anatomy.brain needs the extra `brain`. Install it with: pip install 'hpcqmri[brain]'")


def _thickness(grid: Grid) -> float:
    return float((grid.spacing * grid.shape).min())


@dataclass(frozen=True)
class SeriesAnatomy:
    """What is known of a series before its anatomy is planned."""

    name: Name
    grid: Grid
    mask: Path | None
    labels: Sequence[Path]
    several_sessions: bool
    maps: Sequence[str]  # the estimates that are written

    @property
    def drawn(self) -> list[Path]:
        return [*filter(None, [self.mask]), *self.labels]

    @property
    def shared_mask(self) -> Path | None:
        """The mask, if it lies on the scans' grid and serves other sessions too. Ingest can see if it lies off."""
        on_grid = self.mask and open_image(self.mask).grid.matches(self.grid)
        return self.mask if self.mask and on_grid and self.was_drawn_elsewhere(self.mask) else None

    def was_drawn_elsewhere(self, path: Path) -> bool:
        """Return whether a file was made from another image: on another grid, or for other sessions too."""
        own_session = session_of(path) == dict(self.name.entities).get("ses")
        return not open_image(path).grid.matches(self.grid) or (self.several_sessions and not own_session)


def _search(series: SeriesAnatomy, find_image: ImageFinder, warnings: list[str]) -> tuple[Path | None, list[Path]]:
    """Return the image on which files were drawn elsewhere, and the files that can move with it."""
    foreign = list(filter(series.was_drawn_elsewhere, series.drawn))
    found = {path: find_image(path) for path in foreign}
    image, doubt = next((pair for pair in found.values() if pair[0]), (None, None))
    warnings += filter(None, [doubt])
    moving = [path for path, (own, _) in found.items() if image and own and session_of(own) == session_of(image)]
    if left := [path.name for path in foreign if path not in moving and path != series.shared_mask]:
        warnings.append(
            f"No anatomical image was found for {listed(left, 3)}, so only the headers say where that lies in"
            f" {series.name.prefix}. If the head moved in between, this session's regions are wrong. Name the image in"
            " [anatomy], or give each session its own mask and labels."
        )
    return image, moving


def _can_register(series: SeriesAnatomy, image: Path, own: Grid, warnings: list[str]) -> bool:
    if not (own.placed and series.grid.placed):
        raise InputError(f"anatomy.image: {image} or the scans have no affine, so they can't be registered")
    thin = min(series.grid, own, key=_thickness)
    if _thickness(thin) >= _THINNEST_SLAB and min(thin.shape) >= _FEWEST_SLICES:
        return True
    warnings.append(
        f"The slab of {series.name.prefix} is too thin, at {_thickness(thin):.3g} mm in {min(thin.shape)} slices, to"
        f" register {image.name} to it. The mask and the labels are placed by their headers, so look at their outlines"
        " on the page."
    )
    return False


def _has_whole_head(series: SeriesAnatomy, image: Path | None, warnings: list[str]) -> bool:
    thickness = _thickness(open_map(image).grid if image else series.grid)
    if thickness < _WHOLE_HEAD:
        warnings.append(
            f"Brain extraction needs a whole head, and {series.name.prefix} is a slab of {thickness:.3g} mm. Its"
            " figures are of the whole object. Give a `mask`, or an anatomical image of the whole head in [anatomy]."
        )
    return thickness >= _WHOLE_HEAD


def plan_anatomy(
    table: AnatomyTable, series: SeriesAnatomy, stated: Path | None, find_image: ImageFinder | None
) -> Anatomy:
    """Plan the steps. `find_image` searches a BIDS dataset, unless the job states the image."""
    warnings: list[str] = []
    brain = table.brain and series.mask is None
    image = stated
    moving = series.drawn if stated else []
    if find_image and not stated:
        image, moving = _search(series, find_image, warnings)
        if not image and (brain or table.tissues):
            image, _ = find_image(None)
    grid = open_map(image).grid if image else series.grid
    registers = image is not None and _can_register(series, image, grid, warnings)
    brain = brain and _has_whole_head(series, image, warnings)
    basis = next((row for row in _TISSUE_MAPS if row in series.maps), None) if table.tissues and not image else None
    if table.tissues and not (image or basis):
        raise InputError("anatomy.tissues needs an anatomical image, or a map of T1 or T2. Give `image` in [anatomy]")
    if table.tissues and not (series.mask or brain):
        warnings.append(
            f"The tissues of {series.name.prefix} were classified without a brain mask, so any scalp is among them."
            " Give a `mask`, or find one with --brain or brain = true in [anatomy]."
        )
    shared = series.several_sessions and series.shared_mask not in (None, *moving)
    size = grid.size if image else 0
    return Anatomy(image, registers, frozenset(moving), brain, table.tissues, basis, tuple(warnings), shared, size)
