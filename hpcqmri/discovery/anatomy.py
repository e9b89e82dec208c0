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
from hpcqmri.spec.job_file import AnatomyTable

_THINNEST_SLAB = 24.0  # mm; in less, a tilt or a shift across the slices can't be seen
_FEWEST_SLICES = 6
_WHOLE_HEAD = 90.0  # mm
_TISSUE_MAPS = ("t1", "t1_ie", "mtsat", "t2", "t2_ie", "mtr", "t2star")  # the best first
# Given the file that was drawn, or none, it returns an anatomical image and any doubt about the choice.
ImageFinder = Callable[[Path | None], tuple[Path | None, str | None]]


def require_extra(table: AnatomyTable) -> None:
    """Refuse brain extraction if its library isn't installed."""
    if table.brain and importlib.util.find_spec("deepbet") is None:
        raise InputError("anatomy.brain needs the extra `brain`. Install it with: pip install 'hpcqmri[brain]'")


def _thickness(grid: Grid) -> float:
    """Return the shortest side of the field of view, in mm."""
    return float((grid.spacing * grid.shape).min())


def is_thick_enough(grid: Grid) -> bool:
    """Return whether an image on this grid can be registered."""
    return _thickness(grid) >= _THINNEST_SLAB and min(grid.shape) >= _FEWEST_SLICES


def is_whole_head(grid: Grid) -> bool:
    """Return whether a field of view is wide enough along every axis to hold a brain."""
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
        """The mask and the label maps."""
        if self.mask:
            return [self.mask, *self.labels]
        return list(self.labels)

    @property
    def shared_mask(self) -> Path | None:
        """The mask, if it lies on the scans' grid and serves other sessions too. Ingest can see if it lies off."""
        if self.mask and self.has_grid_of(self.mask) and self.was_drawn_elsewhere(self.mask):
            return self.mask
        return None

    def has_grid_of(self, path: Path) -> bool:
        """Return whether an image lies on the scans' grid."""
        return open_image(path).grid.matches(self.grid)

    def was_drawn_elsewhere(self, path: Path) -> bool:
        """Return whether a file was made from another image: on another grid, or for other sessions too."""
        if not self.has_grid_of(path):
            return True
        return self.several_sessions and session_of(path) != self.name.session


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

    def _searched(self, path: Path) -> Path | None:
        """Return the image in the file's FreeSurfer folder, or else the one that the dataset has for it."""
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
            if self.series.was_drawn_elsewhere(path):
                return self._searched(path)
            return None
        if path == self.series.mask or _share_a_grid(path, self.stated):
            return self.stated
        image = self._searched(path)
        if image and _share_a_grid(path, image):
            return image
        return self.stated

    def _of_lesions(self, path: Path) -> Path | None:
        """A stated image may be another session's, while the lesions are always this one's."""
        if self.stated and _share_a_grid(path, self.stated):
            sessions = {session_of(self.stated), session_of(path)} - {None}
            if len(sessions) < 2:
                return self.stated
        names_an_image = entities_of(path).get("space") in ANATOMICAL_SUFFIXES
        if self.series.has_grid_of(path) and not names_an_image:
            return None
        return self._searched(path)

    def images(self) -> dict[Path, Path]:
        """Return the image of each file that has one, with a warning for those that need one in vain."""
        series = self.series
        images = {path: self._of_labels(path) for path in series.drawn}
        needy = []
        if self.find_image and self.searches:
            needy = [path for path in series.drawn if series.was_drawn_elsewhere(path) and path != series.shared_mask]
        if series.lesions:
            images[series.lesions] = self._of_lesions(series.lesions)
            if self.searches and not series.has_grid_of(series.lesions):
                needy.append(series.lesions)
        unplaced = [path.name for path in needy if not images[path]]
        if unplaced:
            self.warnings.append(
                f"No anatomical image was found for {listed(unplaced, 3)}, so only the headers say where that lies in"
                f" {series.name.prefix}. If the head moved in between, this session's regions are wrong. Name the image"
                " in [anatomy], or give each session its own mask and labels."
            )
        return {path: image for path, image in images.items() if image}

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


def can_register(series: SeriesAnatomy, image: Path, grid: Grid, warnings: list[str]) -> bool:
    """Return whether an image on this `grid` can be registered to a series. If not, a warning says why."""
    if not (grid.placed and series.grid.placed):
        raise InputError(f"anatomy.image: {image} or the scans have no affine, so they can't be registered")
    thin = min(series.grid, grid, key=_thickness)
    if is_thick_enough(thin):
        return True
    warnings.append(
        f"The slab of {series.name.prefix} is too thin, at {_thickness(thin):.3g} mm in {min(thin.shape)} slices, to"
        f" register {image.name} to it. The mask and the labels are placed by their headers, so look at their outlines"
        " on the page."
    )
    return False


def _has_whole_head(series: SeriesAnatomy, grid: Grid, warnings: list[str]) -> bool:
    if is_whole_head(grid):
        return True
    warnings.append(
        f"Brain extraction needs a whole head, and {series.name.prefix} is a slab of {_thickness(grid):.3g} mm. Its"
        " figures are of the whole object. Give a `mask`, or an anatomical image of the whole head in [anatomy]."
    )
    return False


def _map_for_tissues(series: SeriesAnatomy) -> str:
    """Return the map that the tissues are classified on, where there is no anatomical image."""
    for name in _TISSUE_MAPS:
        if name in series.maps:
            return name
    raise InputError("anatomy.tissues needs an anatomical image, or a map of T1 or T2. Give `image` in [anatomy]")


def plan_anatomy(
    table: AnatomyTable, series: SeriesAnatomy, stated: Path | None, find_image: ImageFinder | None, searches: bool
) -> Anatomy:
    """Plan the steps. `find_image` searches a BIDS dataset. Unless it `searches`, only a stated image is used."""
    warnings: list[str] = []
    wants_brain = table.brain and series.mask is None
    search = _ImageSearch(series, stated, find_image, searches, warnings)
    drawn_on = search.images()
    main_image = search.main_image(drawn_on, wants_brain or table.tissues)
    moving = [path for path, image in drawn_on.items() if image == main_image]

    further_grids = {image: open_map(image).grid for image in drawn_on.values() if image != main_image}
    registered = [image for image, grid in further_grids.items() if can_register(series, image, grid, warnings)]
    sizes = [further_grids[image].size for image in registered]

    grid = series.grid
    registers = False
    if main_image:
        grid = open_map(main_image).grid
        registers = can_register(series, main_image, grid, warnings)
        sizes.append(grid.size)
    extracts_brain = wants_brain and _has_whole_head(series, grid, warnings)

    classified_on = None
    if table.tissues and not main_image:
        classified_on = _map_for_tissues(series)
    if table.tissues and not (series.mask or extracts_brain):
        warnings.append(
            f"The tissues of {series.name.prefix} were classified without a brain mask, so any scalp is among them."
            " Give a `mask`, or find one with --brain or brain = true in [anatomy]."
        )
    return Anatomy(
        image=main_image,
        registers=registers,
        moves=frozenset(moving),
        brain=extracts_brain,
        tissues=table.tissues,
        classified_on=classified_on,
        warnings=tuple(warnings),
        shared_mask=series.several_sessions and series.shared_mask not in (None, *moving),
        image_size=max(sizes, default=0),
        further=tuple((path, image) for path, image in drawn_on.items() if image in registered),
    )
