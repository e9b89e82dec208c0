"""The probabilities of grey and white matter on a series' own grid, which weight its smoothing."""

from collections.abc import Iterator

import numpy as np
import scipy

from hpcqmri.core.arrays import Array
from hpcqmri.core.remarks import listed
from hpcqmri.derivatives.records import TISSUE_CORES, tissue_named
from hpcqmri.discovery.routes import Route
from hpcqmri.discovery.subjects import Atlas
from hpcqmri.io.images.opening import open_image
from hpcqmri.io.label_names import probability_names
from hpcqmri.preprocessing import tissue_classes
from hpcqmri.preprocessing.base import Volume
from hpcqmri.workflows.mapping.export.atlases import Atlases, read_probabilities
from hpcqmri.workflows.mapping.preprocess.anatomy import first_volume

_TISSUES = {"grey": tissue_classes.GREY, "white": tissue_classes.WHITE}
CLASSIFIED = "three classes of"  # starts the words for the last of the sources
Weights = dict[str, Array]  # (x, y, z), for "grey" and "white"


def _labels_of_tissues(names: dict[int, str]) -> dict[str, int] | None:
    """Return the labels of grey and of white matter, if both are named."""
    labels = {tissue_named(name): label for label, name in names.items()}
    if not _TISSUES.keys() <= labels.keys():
        return None
    return {tissue: labels[tissue] for tissue in _TISSUES}


def _from_probabilities(atlases: Atlases, atlas: Atlas, labels: dict[str, int]) -> Weights:
    grid = atlases.anatomy.grid
    shares = read_probabilities(atlas.probabilities)
    to_voxels = np.linalg.solve(open_image(atlas.labels).grid.affine, atlases.matrix_of(atlas.labels) @ grid.affine)
    weights = {}
    for tissue, label in labels.items():
        share = shares[..., label - 1]
        weights[tissue] = scipy.ndimage.affine_transform(share, to_voxels, 0, grid.shape, order=1, mode="nearest")
    return weights


def _from_labels(atlases: Atlases, masked: Array, labels: dict[str, int]) -> Weights:
    grid = atlases.anatomy.grid
    whole = np.zeros(grid.size, masked.dtype)
    whole[atlases.voxels] = masked
    whole = whole.reshape(grid.shape, order="F")
    return {tissue: (whole == label).astype(np.float32) for tissue, label in labels.items()}


def _classified(atlases: Atlases, route: Route, matrix: Array) -> Array:
    """Return the masked voxels' classes, from the route's anatomical image within the series' mask."""
    from hpcqmri.preprocessing.resampling import move_labels

    grid = atlases.anatomy.grid
    image = first_volume(route.image)
    mask = np.zeros(grid.size, bool)
    mask[atlases.voxels] = True
    brain = move_labels(Volume(mask.reshape(grid.shape, order="F"), grid.affine), np.linalg.inv(matrix), image.grid)
    classes = tissue_classes.classify(image.values, brain > 0, image.spacing, shaded=True)
    return move_labels(Volume(classes, image.affine), matrix, grid).ravel("F")[atlases.voxels]


def _sources(atlases: Atlases, route: Route, matrix: Array) -> Iterator[tuple[Weights, str]]:
    """Yield the weights that can be had, the best first, each with words for where it came from."""
    for atlas in atlases.anatomy.subject.atlases.values():
        if not atlas.probabilities:
            continue
        labels = _labels_of_tissues(probability_names(atlas.probabilities))
        if labels:
            yield _from_probabilities(atlases, atlas, labels), listed([path.name for path in atlas.probabilities])
    for name, regions in atlases.regions.items():
        labels = _labels_of_tissues(regions.names)
        if labels and name != TISSUE_CORES:
            yield _from_labels(atlases, regions.labels, labels), f"the atlas `{name}`"
    yield _from_labels(atlases, _classified(atlases, route, matrix), _TISSUES), f"{CLASSIFIED} {route.image.name}"


def tissue_weights(atlases: Atlases, route: Route, matrix: Array) -> tuple[Weights, str]:
    """Return the weights and their source: probability maps, or else labels, or else a classification.

    `matrix` leads from the scans to the route's image.
    """
    return next(_sources(atlases, route, matrix))
