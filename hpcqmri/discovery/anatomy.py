"""What [anatomy] means for one series: its anatomical image, what moves with it, and what can't be done."""

import importlib.util
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from hpcqmri.core.errors import InputError
from hpcqmri.core.grid import Grid
from hpcqmri.core.remarks import listed
from hpcqmri.discovery.bids import entities_of, session_of
from hpcqmri.discovery.bids_auxiliary import ANATOMICAL_SUFFIXES
from hpcqmri.discovery.subjects import Anatomy, Name
from hpcqmri.io.freesurfer import image_beside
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


def is_thick_enough(grid: Grid) -> bool:
    """Return whether an image on this grid can be registered."""
    return _thickness(grid) >= _THINNEST_SLAB and min(grid.shape) >= _FEWEST_SLICES


def is_whole_head(grid: Grid) -> bool:
    return _thickness(grid) >= _WHOLE_HEAD


@dataclass(frozen=True)
class SeriesAnatomy:
    """What is known of a series before its anatomy is planned."""

    name: Name
    grid: Grid
    mask: Path | None
    labels: Sequence[Path]
    several_sessions: bool
    maps: Sequence[str]  # the estimates that are written
    lesions: Path | None = None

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


def _share_a_grid(first: Path, second: Path) -> bool:
    return open_image(first).grid.matches(open_image(second).grid)


@dataclass(frozen=True)
class _ImageSearch:
    """Finds the image that each of a series' files was drawn on."""

    series: SeriesAnatomy
    stated: Path | None
    find_image: ImageFinder | None  # in a BIDS dataset
    searches: bool  # else only a stated image is used
    warnings: list[str]

    def _found(self, path: Path) -> Path | None:
        if not self.searches:
            return None
        image = image_beside(path)
        if image or not self.find_image:
            return image
        image, doubt = self.find_image(path)
        is_said = image is not None and any(image.name in warning for warning in self.warnings)
        if doubt and not (self.stated or is_said):
            self.warnings.append(doubt)
        return image

    def _of_labels(self, path: Path) -> Path | None:
        """Return the stated image, unless a label map lies on the grid of another."""
        if not self.stated:
            return self._found(path) if self.series.was_drawn_elsewhere(path) else None
        if path == self.series.mask or _share_a_grid(path, self.stated):
            return self.stated
        image = self._found(path)
        return image if image and _share_a_grid(path, image) else self.stated

    def _of_lesions(self, path: Path) -> Path | None:
        """A stated image may be another session's, while the lesions are always this one's."""
        if self.stated and _share_a_grid(path, self.stated):
            sessions = {session_of(self.stated), session_of(path)} - {None}
            if len(sessions) < 2:
                return self.stated
        names_an_image = entities_of(path).get("space") in ANATOMICAL_SUFFIXES
        if open_image(path).grid.matches(self.series.grid) and not names_an_image:
            return None
        return self._found(path)

    def images(self) -> dict[Path, Path]:
        """Return the image of each file that has one, with a warning for those that need one in vain."""
        series = self.series
        found = {path: self._of_labels(path) for path in series.drawn}
        needy = []
        if self.find_image and self.searches:
            needy = [path for path in series.drawn if series.was_drawn_elsewhere(path) and path != series.shared_mask]
        if series.lesions:
            found[series.lesions] = self._of_lesions(series.lesions)
            if self.searches and not open_image(series.lesions).grid.matches(series.grid):
                needy.append(series.lesions)
        left = [path.name for path in needy if not found[path]]
        if left:
            self.warnings.append(
                f"No anatomical image was found for {listed(left, 3)}, so only the headers say where that lies in"
                f" {series.name.prefix}. If the head moved in between, this session's regions are wrong. Name the image"
                " in [anatomy], or give each session its own mask and labels."
            )
        return {path: image for path, image in found.items() if image}

    def main_image(self, images: dict[Path, Path], is_analysed: bool) -> Path | None:
        """Return the image for the mask, the tissues and the page.

        Lesions or FreeSurfer's labels may come later, and must not change the brain or the tissues.
        """
        if self.stated:
            return self.stated
        for path in self.series.drawn:
            if path in images and (path == self.series.mask or not image_beside(path)):
                return images[path]
        if not is_analysed:
            return next(iter(images.values()), None)
        if self.find_image and self.searches:
            return self.find_image(None)[0]
        return None


def can_register(series: SeriesAnatomy, image: Path, own: Grid, warnings: list[str]) -> bool:
    """Return whether an image on the grid `own` can be registered to a series. If not, a warning says why."""
    if not (own.placed and series.grid.placed):
        raise InputError(f"anatomy.image: {image} or the scans have no affine, so they can't be registered")
    thin = min(series.grid, own, key=_thickness)
    if is_thick_enough(thin):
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
    table: AnatomyTable, series: SeriesAnatomy, stated: Path | None, find_image: ImageFinder | None, searches: bool
) -> Anatomy:
    """Plan the steps. `find_image` searches a BIDS dataset. Unless it `searches`, only a stated image is used."""
    warnings: list[str] = []
    brain = table.brain and series.mask is None
    search = _ImageSearch(series, stated, find_image, searches, warnings)
    images = search.images()
    image = search.main_image(images, brain or table.tissues)
    moving = [path for path in images if images[path] == image]
    grids = {other: open_map(other).grid for other in images.values() if other != image}
    registered = [other for other in grids if can_register(series, other, grids[other], warnings)]
    further = tuple((path, other) for path, other in images.items() if other in registered)
    grid = open_map(image).grid if image else series.grid
    registers = image is not None and can_register(series, image, grid, warnings)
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
    sizes = [grids[other].size for other in registered]
    if image:
        sizes.append(grid.size)
    size = max(sizes, default=0)
    return Anatomy(
        image, registers, frozenset(moving), brain, table.tissues, basis, tuple(warnings), shared, size, further
    )
