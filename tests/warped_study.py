"""A study whose heads lie in a template's space through known warps, written without hpcqmri's own geometry."""

from dataclasses import dataclass
from typing import NamedTuple

import nibabel
import numpy as np
import scipy
import SimpleITK

from tests.support import save, write_json

TEMPLATE = "MNI152NLin2009cAsym"
FLIPS = (4, 20)
TR = 0.015
LPS = np.diag([-1.0, -1.0, 1.0, 1.0])


class Image(NamedTuple):
    values: np.ndarray
    affine: np.ndarray

    @classmethod
    def read(cls, path):
        image = nibabel.load(path)
        return cls(np.asarray(image.dataobj, float), image.affine)

    @property
    def points(self):
        """(3, x, y, z), in mm."""
        return apply(self.affine, np.indices(self.values.shape))

    def at(self, points, order=1):
        places = apply(np.linalg.inv(self.affine), points)
        return scipy.ndimage.map_coordinates(self.values.astype(float), places, order=order)


def apply(matrix, points):
    return np.einsum("ij,j...->i...", matrix[:3, :3], points) + matrix[:3, 3].reshape(3, *[1] * (points.ndim - 1))


def moved(degrees, shift, scale=1.0):
    matrix = np.eye(4)
    matrix[:3, :3] = scipy.spatial.transform.Rotation.from_euler("xyz", degrees, degrees=True).as_matrix() * scale
    matrix[:3, 3] = shift
    return matrix


def blank(voxel, extent=(168, 200, 168), centre=(0, -18, 10)):
    shape = np.ceil(np.array(extent) / voxel).astype(int)
    affine = np.diag([voxel, voxel, voxel, 1.0])
    affine[:3, 3] = np.array(centre) - voxel * (shape - 1) / 2
    return Image(np.zeros(shape, np.float32), affine)


def made_up_head(voxel=4.0):
    """Return a lopsided brain's T1-weighted image, and its mask."""
    grid = blank(voxel)
    x, y, z = grid.points
    radius = np.sqrt((x / 62) ** 2 + ((y + 18) / 78) ** 2 + ((z - 10) / 58) ** 2)
    folds = np.sin(x / 9 + 1) * np.sin(y / 11) * np.sin(z / 8 + 2)
    values = np.where(radius + 0.15 * folds < 0.7, 100.0, 65.0)
    values[np.hypot(np.hypot(x - 18, (y + 5) / 2), z - 15) < 11] = 25
    return Image(values * (radius < 1), grid.affine), Image(radius < 1, grid.affine)


def t1_of(head, mask):
    """Return a T1 map, in seconds, that follows a T1-weighted head."""
    white = np.quantile(head.values[mask.values > 0], 0.85)
    return Image(np.interp(head.values / white, [0.25, 0.65, 1.0], [2.5, 1.4, 0.9]), head.affine)


@dataclass(frozen=True)
class KnownWarp:
    """A template's point p lies at matrix · (p + waves(p)) in the head."""

    matrix: np.ndarray
    amplitude: float = 4.0  # mm

    def waves(self, points):
        return self.amplitude * np.sin(np.roll(points, 1, axis=0) / 25 + 0.5)

    def to_head(self, points):
        return apply(self.matrix, points + self.waves(points))

    def unwaved(self, points):
        found = points
        for _ in range(10):
            found = points - self.waves(found)
        return found

    def write(self, stem, grid, template=TEMPLATE):
        """Write both composites as ANTs does: in LPS, with the part that applies first at the end."""
        points = grid.points
        forward = [_itk_affine(self.matrix), _itk_field(self.waves(points), grid)]
        backward = [_itk_field(self.unwaved(points) - points, grid), _itk_affine(np.linalg.inv(self.matrix))]
        for name, parts in ((f"from-T1w_to-{template}", forward), (f"from-{template}_to-T1w", backward)):
            SimpleITK.WriteTransform(SimpleITK.CompositeTransform(parts), f"{stem}_{name}_mode-image_xfm.h5")


def _itk_affine(matrix):
    lps = LPS @ matrix @ LPS
    return SimpleITK.AffineTransform(lps[:3, :3].ravel().tolist(), lps[:3, 3].tolist())


def _itk_field(displacements, grid):
    field = SimpleITK.GetImageFromArray(np.ascontiguousarray(apply(LPS, displacements).T, float), isVector=True)
    field.SetOrigin((LPS @ grid.affine)[:3, 3].tolist())
    field.SetSpacing(np.diag(grid.affine)[:3].tolist())
    field.SetDirection(LPS[:3, :3].ravel().tolist())
    return SimpleITK.DisplacementFieldTransform(field)


WARP = KnownWarp(moved((6, -4, 8), (5, -7, 4), 0.95))
MOTION = moved((3, 2, -4), (3, -2, 4))  # from the scans to the anatomical image


def write_scans(root, prefix, t1, mask, grid, motion=MOTION, failing=0.0):
    """Write two flip angles of a head that has moved since its anatomical image. A share of the voxels is blank."""
    points = apply(motion, grid.points)
    decay = np.exp(-TR / t1.at(points).clip(0.1))
    density = 1000 * (scipy.ndimage.binary_dilation(mask.at(points) > 0.5, iterations=2))
    random = np.random.default_rng(0)
    density *= random.random(density.shape) >= failing
    folder = root.joinpath(*prefix.split("_"), "anat")
    for number, degrees in enumerate(FLIPS, 1):
        flip = np.radians(degrees)
        signal = density * np.sin(flip) * (1 - decay) / (1 - np.cos(flip) * decay)
        signal *= random.normal(1, 0.001, signal.shape)
        save(folder / f"{prefix}_flip-{number}_VFA.nii.gz", signal, grid.affine)
        write_json(folder / f"{prefix}_flip-{number}_VFA.json", {"FlipAngle": degrees, "RepetitionTimeExcitation": TR})
    write_json(root / "dataset_description.json", {"Name": "Warped heads", "BIDSVersion": "1.11.0"})


def write_anatomy(root, prefix, head, mask, warp=WARP, grid=None):
    """Write what sMRIPrep does. Without a `warp` there are no transforms. Return the start of the files' paths."""
    stem = root.joinpath("derivatives", "smriprep", *prefix.split("_"), "anat", prefix)
    save(stem.with_name(f"{prefix}_desc-preproc_T1w.nii.gz"), *head)
    save(stem.with_name(f"{prefix}_desc-brain_mask.nii.gz"), *mask, np.uint8)
    if warp:
        warp.write(stem, grid)
        save(
            stem.with_name(f"{prefix}_space-{TEMPLATE}_desc-preproc_T1w.nii.gz"),
            head.at(warp.to_head(grid.points)),
            grid.affine,
        )
    return stem


def write_cohort(root, factors):
    """Write subjects with sMRIPrep's transforms, whose T1s are these multiples of the made-up head's."""
    head, mask = made_up_head()
    t1 = t1_of(head, mask)
    for number, factor in enumerate(factors, 1):
        write_scans(root, f"sub-{number:02d}", t1._replace(values=factor * t1.values), mask, blank(4.0))
        write_anatomy(root, f"sub-{number:02d}", head, mask, grid=blank(5.0))
    return root


def write_atlas(folder, grid, template=TEMPLATE):
    """Write an atlas of four boxes, which differ between left and right. Return its path and its image."""
    x, y, z = grid.points
    labels = (1 + (x > 0) + 2 * (y > -18)) * (np.abs(x) < 40) * (np.abs(y + 18) < 45) * (np.abs(z - 15) < 25)
    path = folder / f"tpl-{template}_res-02_atlas-Boxes_dseg.nii.gz"
    save(path, labels, grid.affine, np.int16)
    names = ["Left back", "Right back", "Left front", "Right front"]
    rows = "".join(f"{index}\t{name}\n" for index, name in enumerate(names, 1))
    (folder / f"tpl-{template}_atlas-Boxes_dseg.tsv").write_text(f"index\tname\n{rows}")
    return path, Image(labels, grid.affine)
