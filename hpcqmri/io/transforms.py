"""Nonlinear transforms in ITK's format, by SimpleITK, which comes with the extra `spaces`.

ITK's axes point left, back and up (LPS). All that goes in or out of this module is in NIfTI's RAS millimetres. A
transform that moves images from A to B takes B's points to A.
"""

from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any, Self

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.core.errors import InputError
from hpcqmri.core.grid import Grid
from hpcqmri.io.presence import require_content, require_here

_FLIP = np.diag([-1.0, -1.0, 1.0, 1.0])  # between RAS and LPS, either way
_SLAB_VOXELS = 1 << 20


def _damaged(path: Path, cause: object) -> InputError:
    return InputError(f"the transform {path} is damaged ({cause}). Make it again, or move it out of the dataset")


def check_transform(path: Path) -> int:
    """Refuse a file that is cut short or is no ITK transform, or else return how many numbers it holds.

    Those aren't read, as they are too many for a check of the whole cohort.
    """
    import h5py

    require_here(path)
    with path.open("rb") as file:
        require_content(path, file.read(512))
    try:
        with h5py.File(path, "r", locking=False) as content:
            sizes = []
            for stage in content["TransformGroup"].values():
                # Older releases of ITK spell it TranformParameters.
                sizes += [stage[name].size for name in stage if name.endswith("formParameters")]
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise _damaged(path, error) from None
    if not sizes:
        raise _damaged(path, "it holds no transform")
    return sum(sizes)


def _itk() -> ModuleType:
    import SimpleITK

    SimpleITK.ProcessObject.SetGlobalDefaultNumberOfThreads(1)  # a task has one core
    SimpleITK.ProcessObject.SetGlobalWarningDisplay(False)
    return SimpleITK


def _geometry(affine: Array) -> tuple[list[float], list[float], list[float]]:
    """Return the origin, spacing and direction of ITK's image with this affine."""
    lps = _FLIP @ affine
    spacing = np.linalg.norm(lps[:3, :3], axis=0)
    origin = lps[:3, 3]
    direction = lps[:3, :3] / spacing
    return origin.tolist(), spacing.tolist(), direction.ravel().tolist()


@dataclass(frozen=True)
class Transform:
    """A mapping of points from one space to another."""

    _itk_transform: Any  # SimpleITK is optional, and has no types
    path: Path | None = None

    @classmethod
    def read(cls, path: Path) -> Self:
        """Read a three-dimensional transform from ITK's HDF5 format, as ANTs writes it."""
        check_transform(path)
        try:
            transform = _itk().ReadTransform(str(path))
        except RuntimeError as error:
            raise _damaged(path, str(error).strip().splitlines()[-1]) from None
        if transform.GetDimension() != 3:
            raise _damaged(path, "it is not of three dimensions")
        return cls(transform, path)

    @classmethod
    def of_matrix(cls, matrix: Array) -> Self:
        """Return the transform of a (4, 4) matrix."""
        lps = _FLIP @ matrix @ _FLIP
        linear = lps[:3, :3].ravel().tolist()
        shift = lps[:3, 3].tolist()
        return cls(_itk().AffineTransform(linear, shift))

    @classmethod
    def of_field(cls, displacements: Array, affine: Array) -> Self:
        """Return the transform that adds displacements (x, y, z, 3), which lie on a grid with this affine."""
        lps = displacements.transpose(2, 1, 0, 3) * np.diag(_FLIP)[:3]
        field = _itk().GetImageFromArray(lps, isVector=True)
        origin, spacing, direction = _geometry(affine)
        field.SetOrigin(origin)
        field.SetSpacing(spacing)
        field.SetDirection(direction)
        return cls(_itk().DisplacementFieldTransform(field))

    def then(self, second: "Transform") -> "Transform":
        """Return the transform that takes a point through this one, and then through another."""
        return Transform(_itk().CompositeTransform([second._itk_transform, self._itk_transform]))  # the last is first

    def _displacements(self, shape: tuple[int, int, int], affine: Array) -> Array:
        """Return the LPS displacements (3, n) of a grid's voxels, with x fastest."""
        itk = _itk()
        field = itk.TransformToDisplacementField(self._itk_transform, itk.sitkVectorFloat32, shape, *_geometry(affine))
        return itk.GetArrayFromImage(field).reshape(-1, 3).T

    def places(self, grid: Grid, to_voxels: Array) -> Array:
        """Return where it takes a grid's voxels, as float32 (3, x, y, z), with x fastest after the first axis.

        `to_voxels` is a (4, 4) matrix from millimetres at the far end to the coordinates that are wanted.
        """
        width, height, depth = grid.shape
        places = grid.places(to_voxels)
        of_displacement = (to_voxels @ _FLIP)[:3, :3].astype(np.float32)
        thickness = max(_SLAB_VOXELS // (width * height), 1)
        for first in range(0, depth, thickness):
            slab = places.transpose(0, 3, 2, 1)[:, first : first + thickness]
            affine = grid.affine.copy()
            affine[:, 3] += first * affine[:, 2]
            displacements = self._displacements((width, height, slab.shape[1]), affine)
            if not np.isfinite(displacements).all():
                raise _damaged(self.path or Path("that was found"), "some of its values are no numbers")
            slab += (of_displacement @ displacements).reshape(slab.shape)
        return places
