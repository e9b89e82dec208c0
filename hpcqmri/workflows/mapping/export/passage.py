"""A route at work: the composed transforms between a series' scans and another space."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.core.grid import Grid
from hpcqmri.discovery.routes import Route
from hpcqmri.io.transforms import Transform
from hpcqmri.preprocessing.base import Motion
from hpcqmri.preprocessing.weighted import nearest
from hpcqmri.workflows.mapping.preprocess.anatomy import read_labels
from hpcqmri.workflows.mapping.preprocess.warps import Warp, own_warp


@dataclass(frozen=True)
class Passage:
    """Takes points between one series' scans and a route's space. Its warp is read on first use."""

    route: Route
    scans: Grid
    motion: Motion | None  # of the route's image
    warps: Path  # the folder of the subject's own registrations

    @property
    def to_image(self) -> Array:
        """From a place in the scans to the same tissue in the anatomical image."""
        return np.array(self.motion.matrix) if self.motion else np.eye(4)

    @cached_property
    def _registered(self) -> Warp:
        return own_warp(self.route, self.warps)

    @cached_property
    def _to_subject(self) -> Transform:
        if self.route.transform:
            return Transform.read(self.route.transform)
        return self._registered.to_subject

    @property
    def doubt(self) -> str:
        """Why hpcqmri's own registration is poor, if it is."""
        return self._registered.doubt if self.route.is_registered else ""

    def in_scans(self, grid: Grid) -> Array:
        """Return where the voxels of a grid in the route's space lie in the scans' voxels, as (3, x, y, z)."""
        return self.places(grid, np.linalg.inv(self.to_image @ self.scans.affine))

    def places(self, grid: Grid, to_voxels: Array) -> Array:
        """Return where a grid's voxels lie (3, x, y, z). `to_voxels` (4, 4) takes the anatomical image's mm onward."""
        if self.route.space.is_template:
            return self._to_subject.places(grid, to_voxels)
        return grid.places(to_voxels)

    def labels_on_scans(self, atlas: Path) -> Array:
        """Return a template's labels on the scans' grid, flat. The route must be one for an atlas."""
        to_template = Transform.read(self.route.transform) if self.route.transform else self._registered.to_template
        labels = read_labels(atlas)
        in_image = Grid(self.scans.shape, self.to_image @ self.scans.affine)
        places = to_template.places(in_image, np.linalg.inv(labels.affine))
        return nearest(labels.values.astype(np.int32), places).ravel("F")
