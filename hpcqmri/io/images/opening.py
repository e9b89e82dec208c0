"""Opening an image of any format."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

import nibabel
import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.core.errors import InputError
from hpcqmri.core.grid import Grid
from hpcqmri.io.images.dicom import holds_dicom, is_dicom
from hpcqmri.io.images.image import ArrayImage, Image
from hpcqmri.io.images.nifti import open_nifti
from hpcqmri.io.presence import Unfetched, require_all_fetched, require_here

_CONVERT = "`hpcqmri init PRESET --from DIR` converts a folder of them, and writes the job"
_UNREAD = (".mnc", ".nrrd", ".mha", ".mhd", ".mif", ".npy", ".h5")
_OTHER_FORMATS = {
    (".mat",): "is a MATLAB file, which has no geometry. Save it as NIfTI, or load it and call hpcqmri.fit",
    (".par", ".rec"): "is Philips PAR/REC. Convert it to NIfTI with dcm2niix",
    (".dcm", ".ima"): f"is DICOM. {_CONVERT}",
    _UNREAD: "is in a format that hpcqmri doesn't read. Convert it to NIfTI",
}


def open_image(path: Path) -> Image:
    """Read and check the header of a NIfTI, FreeSurfer or zarr image. Its values stay on disk."""
    is_folder = False
    with contextlib.suppress(OSError):
        is_folder = path.is_dir()
    if is_folder:
        return _open_folder(path)
    if path.suffix.lower() in (".mgz", ".mgh"):
        return _open_mgh(path)
    try:
        return open_nifti(path)
    except Unfetched:
        raise
    except InputError:
        if path.is_file():
            _name_other_format(path)
        raise


def _name_other_format(path: Path) -> None:
    suffix = path.suffix.lower()
    if is_dicom(path):
        suffix = ".dcm"
    for suffixes, problem in _OTHER_FORMATS.items():
        if suffix in suffixes:
            raise InputError(f"{path} {problem}") from None


def _open_folder(path: Path) -> Image:
    from hpcqmri.io.images.zarr_input import open_zarr

    with contextlib.suppress(OSError):
        require_all_fetched(path)  # zarr would read a chunk that isn't fetched as an empty one
    try:
        return open_zarr(path)
    except InputError:
        if holds_dicom(path):
            raise InputError(f"{path} holds DICOM files. {_CONVERT}") from None
        raise


def _open_mgh(path: Path) -> Image:
    @contextlib.contextmanager
    def reading() -> Iterator[None]:
        try:
            yield
        except Exception as error:  # nibabel fails in many ways
            require_here(path)
            raise InputError(f"{path} is missing, truncated or no FreeSurfer image ({error}). Copy it again") from None

    def load() -> Array:
        with reading():
            return np.asarray(image.dataobj)

    with reading():
        image = nibabel.load(path)
        x, y, z, *more = map(int, image.shape)
        grid = Grid((x, y, z), image.affine)
    return ArrayImage(path, grid, math.prod(more), image.get_data_dtype(), 1.0, 0.0, load)


def open_map(path: Path) -> Image:
    """Open an image that must be one real-valued volume, as a mask or a known map is."""
    image = open_image(path)
    if image.volumes != 1 or image.dtype.kind == "c":
        raise InputError(f"{path} must be one real-valued volume, but has {image.volumes} of {image.dtype}")
    return image
