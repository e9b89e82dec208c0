"""What a job's spaces and atlases mean for one series: which anatomical image and which warp lead to each."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from hpcqmri.core.errors import InputError
from hpcqmri.core.grid import Grid
from hpcqmri.core.remarks import listed
from hpcqmri.discovery import bids
from hpcqmri.discovery.anatomy import SeriesAnatomy, can_register, is_whole_head
from hpcqmri.discovery.bids import entities_of, session_of
from hpcqmri.discovery.bids_auxiliary import AuxiliarySearch
from hpcqmri.discovery.bids_labels import brain_mask
from hpcqmri.discovery.routes import OutputSpace, Route
from hpcqmri.discovery.subjects import Anatomy, Atlas
from hpcqmri.discovery.templates import CommonSpaces, lacks_template
from hpcqmri.io.images.opening import open_map
from hpcqmri.io.presence import passing_over_faults
from hpcqmri.io.transforms import check_transform
from hpcqmri.spec.spaces import ANATOMICAL, Space

_ENDING = "_xfm.h5"
_OF_TRANSFORM = ("from", "to", "mode")
_OF_IMAGE = ("desc",)


def _source(path: Path, ignored: tuple[str, ...]) -> dict[str, str]:
    """Return the entities that say which scan a derived file came from."""
    return {key: value for key, value in entities_of(path).items() if key not in ignored}


def _contrast(image: Path | None) -> str:
    """Return which of a template's images an anatomical image is registered to."""
    if image and re.search(r"(^|_)T2w\.", image.name):
        return "T2w"
    return "T1w"


@dataclass(frozen=True)
class SpacePlanner:
    """Finds the routes of one series."""

    common: CommonSpaces
    series: SeriesAnatomy
    anatomy: Anatomy
    stated: Path | None  # the job's anatomical image
    search: AuxiliarySearch | None  # in a BIDS dataset

    @cached_property
    def _transforms(self) -> list[Path]:
        """The subject's transforms: this session's first, then those of all its sessions, then another session's."""
        folders = []
        if self.stated:
            folders.append(self.stated.parent)
        if self.search:
            for root in self.search.roots.datasets:
                folders += bids.datatype_folders(root, self.search.label, "anat")
        paths = []
        for folder in dict.fromkeys(folders):
            paths += sorted(folder.glob(f"*{_ENDING}"))
        if self.search:
            paths = [path for path in paths if entities_of(path).get("sub") == self.search.label]
        elif self.stated:  # its folder may hold other subjects' too
            paths = [path for path in paths if _source(path, _OF_TRANSFORM) == _source(self.stated, _OF_IMAGE)]
        ranks = {None: 1, self.series.name.session: 0}
        return sorted(paths, key=lambda path: ranks.get(session_of(path), 2))

    def _candidate_images(self, transform: Path) -> Iterator[Path]:
        source = _source(transform, _OF_TRANSFORM)
        beside = sorted(transform.parent.glob("*_T1w.nii*"), key=lambda path: "_desc-preproc_" not in path.name)
        yield from (path for path in beside if _source(path, _OF_IMAGE) == source)
        if not self.search:
            if self.stated:
                yield self.stated
            return
        raw = bids.images(self.search.roots.raw, self.search.label, "anat", ANATOMICAL)
        alike = [file.path for file in raw if source.items() <= file.entities.items()]
        if len(alike) == 1:  # sMRIPrep's image then lies as this one does; of several it takes an average
            yield alike[0]

    def _image_of(self, transform: Path) -> Path:
        """Return the anatomical image that a transform was made for."""
        image = next(self._candidate_images(transform), None)
        if image is None:
            raise InputError(
                f"{transform} has no anatomical image beside it, so it is unknown what it was made for. Put its"
                " *_desc-preproc_T1w.nii.gz there"
            )
        return image

    def _best_image(self, session: str | None) -> Path | None:
        """Return the dataset's best anatomical image for a session, or for the whole subject."""
        if not self.search:
            return None
        image, _ = self.search.for_session(session).anatomical_image(None)
        return image

    def _required(self, image: Path | None, purpose: str) -> Path:
        if image is None:
            raise InputError(
                f"{purpose} needs an anatomical image, and none was found for {self.series.name.prefix}. Name one as"
                " `image` in [anatomy]; a T1-weighted scan of the series itself will do"
            )
        return image

    def _brain_of(self, image: Path, grid: Grid) -> Path | None:
        """Return a mask that was drawn on an anatomical image. The dataset's comes first, as all sessions share it."""
        if self.search:
            search = self.search.for_session(entities_of(image).get("ses")).quietly()
            with passing_over_faults():
                mask = brain_mask(search)
                if mask and open_map(mask.file.path).grid.matches(grid):
                    return mask.file.path
        if image == self.anatomy.image and self.series.mask in self.anatomy.moves:
            return self.series.mask
        return None

    def _through(self, space: Space, image: Path) -> Route:
        grid = open_map(image).grid
        warnings: list[str] = []
        aligns = can_register(self.series, image, grid, warnings)
        return Route(space.at_any_resolution, image, grid.size, aligns, warnings=tuple(warnings))

    def _to_anatomy(self) -> OutputSpace:
        image = self.anatomy.image
        is_t1w = image is not None and f"_{ANATOMICAL}." in image.name
        if not self.stated and not is_t1w:
            image = self._best_image(self.series.name.session) or image
        space = Space(ANATOMICAL)
        route = self._through(space, self._required(image, "the space T1w"))
        return OutputSpace(space, route, open_map(route.image).grid)

    def _given(self, source: str, target: str) -> Path | None:
        """Return the dataset's transform that moves images from one space to another, if it has one."""
        for path in self._transforms:
            entities = entities_of(path)
            if (entities.get("from"), entities.get("to"), entities.get("mode", "image")) == (source, target, "image"):
                return path
        return None

    def _by_registering(self, space: Space, missing: str, purpose: str) -> Route:
        """Return the route by a registration of our own. One image serves all sessions, so it is registered once."""
        template = self.common.templates[space.at_any_resolution]
        image = self.stated or self._best_image(None) or self.anatomy.image
        brain = template.brain(_contrast(image))
        if brain is None:
            known = {entities_of(path).get("to", "") for path in self._transforms} - {ANATOMICAL, "fsnative"}
            hint = ""
            if known and space.in_transforms not in known:
                hint = f" It has transforms to {listed(sorted(known))}, which is another space."
            raise InputError(
                f"{purpose} can't be reached, as the dataset has no *_{missing}_mode-image{_ENDING}.{hint} It can't"
                f" be registered to either, as {lacks_template(template, 'T1w image with a brain mask', 2)}"
            )
        image = self._required(image, purpose)
        grid = open_map(image).grid
        if not is_whole_head(grid):
            raise InputError(
                f"{purpose} needs an anatomical image of the whole head, and {image} is a slab. Name another as `image`"
                " in [anatomy]"
            )
        return replace(self._through(space, image), template=brain, brain=self._brain_of(image, grid))

    def _route(self, space: Space, source: str, target: str, purpose: str) -> Route:
        """Return the route that moves images from `source` to `target`, of which one is T1w."""
        transform = self._given(source, target)
        if transform is None:
            return self._by_registering(space, f"from-{source}_to-{target}", purpose)
        size = check_transform(transform)
        route = self._through(space, self._image_of(transform))
        template = self.common.templates[space.at_any_resolution]
        return replace(route, transform=transform, transform_size=size, template=template.brain(ANATOMICAL))

    @cached_property
    def atlases(self) -> dict[str, Atlas]:
        """The templates' atlases, each with its route to the series."""
        atlases = {}
        for name, atlas in self.common.atlases.items():
            template = atlas.space.in_transforms
            purpose = f"the space of the atlas {atlas.labels.name}, {template},"
            route = self._route(atlas.space, template, ANATOMICAL, purpose)
            atlases[name] = Atlas(atlas.labels, atlas.names, route=route)
        return atlases

    def spaces(self) -> tuple[OutputSpace, ...]:
        """Return the spaces of the maps, and those that are registered to only for an atlas."""
        spaces = []
        for space, grid in self.common.grids.items():
            if space.is_template:
                route = self._route(space, ANATOMICAL, space.in_transforms, f"the space {space.in_transforms}")
                spaces.append(OutputSpace(space, route, grid, self.common.smoothing))
            else:
                spaces.append(self._to_anatomy())
        for atlas in self.atlases.values():
            shown = [output.route for output in spaces]
            if atlas.route and atlas.route.is_registered and atlas.route not in shown:
                spaces.append(OutputSpace(atlas.route.space, atlas.route, None))
        return tuple(spaces)
