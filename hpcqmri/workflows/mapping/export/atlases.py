"""A subject's atlases on its masked voxels, and the files and views that the anatomy adds to its results."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from hpcqmri.core.arrays import Array, Arrays, digest
from hpcqmri.core.remarks import Remarks
from hpcqmri.derivatives import views
from hpcqmri.derivatives.outputs import BRAIN_MASK, TISSUE_MAP, anatomy_transform_name, written_quantities
from hpcqmri.derivatives.records import TISSUE_CORES, TISSUES, tissue_named
from hpcqmri.derivatives.sidecars import write_transform
from hpcqmri.discovery.routes import Route
from hpcqmri.discovery.subjects import Anatomy, Atlas
from hpcqmri.io import freesurfer
from hpcqmri.io.images.maps import MapReader
from hpcqmri.io.images.nifti import write_nifti
from hpcqmri.io.images.opening import open_image, open_map
from hpcqmri.io.label_names import BIDS_LABELS, probability_names, read_label_names
from hpcqmri.io.storage.files import write_tsv
from hpcqmri.preprocessing import lesions
from hpcqmri.preprocessing.base import Motion, Volume
from hpcqmri.spec.job_file import LESIONS
from hpcqmri.workflows.mapping.export.passage import Passage
from hpcqmri.workflows.mapping.preprocess.anatomy import SubjectAnatomy

_TISSUE_NAMES = {label: BIDS_LABELS[label] for label in (1, 2, 3)}
_FEW_LABELS = 32  # up to here a pass for each is quicker than sorting
_LEAST_CLASS = 0.1  # of the brain, for grey and for white matter
_GREY, _WHITE, _FLUID = _TISSUE_NAMES
_FEWEST_VOXELS = 20  # for a region's median to count
_CLEARLY = 1.1  # times


class _Contrast(NamedTuple):
    """What holds in any adult brain: a map is lower in one tissue than in another."""

    rows: tuple[str, ...]
    lower: int
    higher: int


_CONTRASTS = (
    _Contrast(("t1", "t1_ie"), _WHITE, _GREY),
    _Contrast(("mtsat", "mtr", "mwf"), _GREY, _WHITE),
    _Contrast(("t1", "t1_ie", "t2", "t2_ie"), _WHITE, _FLUID),
    _Contrast(("t1", "t1_ie", "t2", "t2_ie"), _GREY, _FLUID),
    _Contrast(("mtsat", "mtr"), _FLUID, _WHITE),
)


def _places_by_label(labels: Array) -> dict[int, Array]:
    """Return where each label above 0 occurs, as sorted indices."""
    by_label = {}
    highest = int(labels.max())
    if highest <= _FEW_LABELS:
        for label in range(1, highest + 1):
            places = np.flatnonzero(labels == label)
            if len(places):
                by_label[label] = places
        return by_label
    order = np.argsort(labels, kind="stable")
    ordered = labels[order]
    starts = np.flatnonzero(ordered[1:] != ordered[:-1]) + 1
    for places in np.split(order, starts):
        label = int(labels[places[0]])
        if label:
            by_label[label] = places
    return by_label


@dataclass(frozen=True)
class Regions:
    """The regions of one atlas."""

    labels: Array  # of the masked voxels
    places: dict[int, Array]  # each label's, among those
    names: dict[int, str]

    @classmethod
    def of(cls, labels: Array, names: dict[int, str]) -> Self:
        """Sort the masked voxels' labels (n,) into regions. Only the names of those that occur are kept."""
        if labels.max() < 2**16:
            labels = labels.astype(np.uint16)  # which sorts by radix
        places = _places_by_label(labels)
        return cls(labels, places, {label: names[label] for label in places if label in names})

    def mostly_among(self, places: Array) -> list[int]:
        """Return the regions that have over half of their voxels at these places."""
        labels, counts = np.unique(self.labels[places], return_counts=True)
        mostly = []
        for label, count in zip(labels.tolist(), counts.tolist(), strict=True):
            if label and 2 * count > len(self.places[label]):
                mostly.append(label)
        return mostly


def read_probabilities(paths: tuple[Path, ...]) -> Array:
    """Read probability maps as fractions (x, y, z, classes). They may be stored as percentages or as bytes."""
    shares = np.nan_to_num(np.concatenate([open_image(path).read() for path in paths], axis=3))
    largest = float(shares.max())
    if largest > 101:
        return shares / np.float32(255)
    if largest > 1.01:
        return shares / np.float32(100)
    return shares


def _likeliest(paths: tuple[Path, ...]) -> Volume:
    """Return the labels of probability maps: the likeliest class, where it is likelier than none of them."""
    shares = read_probabilities(paths)
    is_classified = shares.max(axis=3) > 1 - shares.sum(axis=3)
    labels = np.where(is_classified, shares.argmax(axis=3) + 1, 0)
    return Volume(labels, open_image(paths[0]).grid.affine)


def _given_names(atlas: Atlas) -> dict[int, str]:
    return read_label_names(atlas.names) if atlas.names else {}


def _has_standard_labels(atlas: Atlas, labels: Array) -> bool:
    """Return whether a label map is a BIDS dseg that names no scheme of its own."""
    name = atlas.labels.name
    is_plain = "_dseg." in name and not re.search(r"_(atlas|seg|desc)-(?!tissue)", name)
    return is_plain and labels.max() <= max(BIDS_LABELS)


def _white_matter(atlases: dict[str, Regions]) -> Array | None:
    """Return which voxels are white matter, by the first atlas that names it.

    One of structures goes before one of tissues, whose white matter takes in deep grey matter.
    """
    for is_white in (lesions.is_cerebral_white, lambda name: tissue_named(name) == "white"):
        for regions in atlases.values():
            labels = [label for label, name in regions.names.items() if is_white(name)]
            if labels:
                return np.isin(regions.labels, labels)
    return None


@dataclass(frozen=True)
class Atlases:
    """All of a series' label maps on its masked `voxels`. Each is read, moved or found on first use."""

    anatomy: SubjectAnatomy
    voxels: Array
    read_map: Callable[[str], Array]  # of those voxels, by its row's name
    remarks: Remarks

    @cached_property
    def _further(self) -> dict[Path, SubjectAnatomy]:
        """The registration of each further image that labels were drawn on."""
        further = {}
        for number, image in enumerate(self.anatomy.subject.anatomy.further_images, 2):
            further[image] = self.anatomy.of_image(Anatomy(image, registers=True), f"image-{number}")
        return further

    def _drawn_on(self, path: Path) -> SubjectAnatomy | None:
        """Return the image that a label map moves with, if any."""
        plan = self.anatomy.subject.anatomy
        if path in plan.moves:
            return self.anatomy
        for labels, image in plan.further:
            if labels == path:
                return self._further[image]
        return None

    @property
    def motions(self) -> dict[str, Motion]:
        """How the image of each atlas lies to the scans, for those that were registered."""
        motions = {}
        for name, atlas in self.anatomy.subject.atlases.items():
            image = self.anatomy.of_route(atlas.route) if atlas.route else self._drawn_on(atlas.labels)
            if image and image.motion:
                motions[name] = image.motion
        return motions

    def matrix_of(self, path: Path) -> Array:
        """Return the (4, 4) matrix from a place in the scans to the same tissue in one of the subject's label maps."""
        image = self._drawn_on(path)
        return image.matrix if image else np.eye(4)

    def _from_template(self, atlas: Path, route: Route) -> Array:
        """Return the masked voxels' labels in a template's atlas."""
        anatomy = self.anatomy
        assert anatomy.warps
        image = anatomy.of_route(route)
        if image is not anatomy:
            self.remarks.warnings += [warning for warning in route.warnings if warning not in self.remarks.warnings]
            image.report(self.remarks)
        passage = Passage(route, anatomy.grid, image.motion, anatomy.warps)
        stored = anatomy.stored(f"atlas-{digest(atlas.name)}", lambda: {"labels": passage.labels_on_scans(atlas)})
        return stored["labels"][self.voxels]

    def _placed(self, path: Path, labels: Volume) -> Array:
        """Return the masked voxels' labels, from a volume that was made of this file."""
        from hpcqmri.preprocessing.resampling import move_labels

        return move_labels(labels, self.matrix_of(path), self.anatomy.grid).ravel("F")[self.voxels]

    def _read(self, atlas: Atlas) -> Regions:
        subject = self.anatomy.subject
        if atlas.route:
            labels = self._from_template(atlas.labels, atlas.route)
            return Regions.of(labels, _given_names(atlas))
        if atlas.probabilities:
            labels = self._placed(atlas.labels, _likeliest(atlas.probabilities))
            return Regions.of(labels, probability_names(atlas.probabilities))
        image = self._drawn_on(atlas.labels)
        if image:
            labels = image.moved_labels(atlas.labels)[self.voxels]
        else:
            labels = MapReader(self.anatomy.grid, self.remarks, subject.resample).labels(atlas.labels, self.voxels)
        if not atlas.names and freesurfer.has_standard_names(atlas.labels):
            return Regions.of(labels, freesurfer.standard_names())
        if atlas.names or not _has_standard_labels(atlas, labels):
            return Regions.of(labels, _given_names(atlas))
        regions = Regions.of(labels, BIDS_LABELS)
        contradiction = self._contradiction(regions)
        if contradiction:
            self.remarks.warn(
                f"A dseg without a table of names was given BIDS's, but the maps contradict them: {contradiction}. In"
                " FSL's coding 1 is fluid, 2 grey matter and 3 white matter. Put a .tsv with `index` and `name` beside"
                f" {atlas.labels.name}, or give input.label_names."
            )
        return regions

    def _lesion_regions(self, mask: Path, white: Array | None) -> Regions:
        """Return the lesions, their rim and the other white matter. The rim is drawn on the mask's own, finer grid."""
        image = open_map(mask)
        drawn = Volume(lesions.with_rim(image.read()[..., 0] >= 0.5, image.grid.spacing), image.grid.affine)
        grid = self.anatomy.grid
        resamples = self.anatomy.subject.resample
        if not self._drawn_on(mask):  # the reader refuses or doubts one that its header can't place
            MapReader(grid, self.remarks, resamples).labels(mask, self.voxels)
        if self._drawn_on(mask) or (resamples and not image.grid.matches(grid)):
            labels = self._placed(mask, drawn)
        else:
            labels = drawn.values.ravel("F")[self.voxels]
        if drawn.values.any() and not (labels == lesions.LESION).any():
            self._warn_of_no_voxel(mask)
        if white is not None:
            labels[white & (labels == 0)] = lesions.OTHER_WHITE
        return Regions.of(labels, lesions.NAMES)

    def _contradiction(self, regions: Regions) -> str | None:
        """Describe how the maps contradict the standard names of a label map's tissues, if they do."""
        subject = self.anatomy.subject
        written = {quantity.name for quantity in written_quantities(subject.estimator, subject.maps)}
        written.intersection_update(subject.estimator.results.rows)
        read_map = cache(self.read_map)

        def median(row: str, label: int) -> float:
            values = read_map(row)[regions.places.get(label, [])]
            values = values[np.isfinite(values)]
            return float(np.median(values)) if len(values) >= _FEWEST_VOXELS else np.nan

        for rows, lower, higher in _CONTRASTS:
            row = next((row for row in rows if row in written), None)
            if row and median(row, lower) > _CLEARLY * abs(median(row, higher)):
                return (
                    f"{row} is higher in label {lower}, {BIDS_LABELS[lower]}, than in {higher}, {BIDS_LABELS[higher]}"
                )
        return None

    @cached_property
    def _tissues(self) -> tuple[Array, Array]:
        return self.anatomy.tissues(self.voxels, self.read_map)

    def _tissue_regions(self) -> dict[str, Regions]:
        classes, cores = self._tissues
        shares = np.bincount(classes[self.voxels], minlength=3)[1:3] / len(self.voxels)
        if shares.min() < _LEAST_CLASS:
            self.remarks.warn(
                f"The tissues of {self.anatomy.subject.name.prefix} are implausible: {shares[0]:.0%} of the mask is"
                f" grey matter, and {shares[1]:.0%} white. Look at their outlines on the page."
            )
        return {
            TISSUES: Regions.of(classes[self.voxels], _TISSUE_NAMES),
            TISSUE_CORES: Regions.of(cores[self.voxels], _TISSUE_NAMES),
        }

    @cached_property
    def regions(self) -> dict[str, Regions]:
        """The regions of each atlas, by its name: the given ones, then the tissues, then the lesions."""
        subject = self.anatomy.subject
        self.anatomy.report(self.remarks)
        by_atlas = {name: self._read(atlas) for name, atlas in subject.atlases.items()}
        for name, atlas in subject.atlases.items():
            if not by_atlas[name].places:
                self._warn_of_no_voxel(atlas.labels)
        for anatomy in self._further.values():
            anatomy.report(self.remarks)
        if subject.anatomy.tissues:
            by_atlas |= self._tissue_regions()
        if subject.lesions:
            by_atlas[LESIONS] = self._lesion_regions(subject.lesions, _white_matter(by_atlas))
        return by_atlas

    def _warn_of_no_voxel(self, labels: Path) -> None:
        self.remarks.warn(f"{labels.name} labels no voxel of the mask. Check that it is aligned with the images.")

    def with_views(self, stored: Arrays) -> Arrays:
        """Return the stored views, with the labels of each atlas and the anatomical image."""
        arrays = {
            name: values for name, values in stored.items() if not name.startswith((views.OUTLINES, views.ANATOMY))
        }
        stride = int(stored[views.STRIDE])
        arrays[views.ATLASES] = np.array(list(self.regions), str)
        for number, atlas in enumerate(self.regions.values()):
            arrays[views.outlines_name(number)] = views.thinned(self.anatomy.grid, self.voxels, atlas.labels, stride, 0)
        picture = self.anatomy.picture(stride)
        if picture is not None:
            arrays[views.ANATOMY] = picture
        return arrays

    def write_files(self, root: Path) -> None:
        """Write what `anatomy_files` lists, but for the sidecars."""
        subject = self.anatomy.subject
        grid = self.anatomy.grid
        if self.anatomy.motion:
            write_transform(root / anatomy_transform_name(subject.name), self.anatomy.motion)
        if subject.anatomy.brain:
            inside = np.zeros(grid.size, np.uint8)
            inside[self.voxels] = 1
            stem = root / BRAIN_MASK.stem(subject.name)
            write_nifti(Path(f"{stem}.nii.gz"), grid, [inside], np.uint8)
        if subject.anatomy.tissues:
            stem = root / TISSUE_MAP.stem(subject.name)
            write_nifti(Path(f"{stem}.nii.gz"), grid, [self._tissues[0]], np.uint8)
            write_tsv(Path(f"{stem}.tsv"), ({"index": index, "name": name} for index, name in _TISSUE_NAMES.items()))
