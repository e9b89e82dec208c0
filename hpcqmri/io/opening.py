"""Opening an image of any format."""

from pathlib import Path

from hpcqmri.errors import InputError
from hpcqmri.io.image import Image
from hpcqmri.io.nifti import open_nifti


def open_image(path: Path) -> Image:
    """Read and check its header."""
    try:
        folder = path.is_dir()
    except OSError:
        folder = False
    if not folder:
        return open_nifti(path)
    from hpcqmri.io.zarr_input import open_zarr

    return open_zarr(path)


def open_map(path: Path) -> Image:
    image = open_image(path)
    if image.volumes != 1 or image.dtype.kind == "c":
        raise InputError(f"{path} must be one real-valued volume, but has {image.volumes} of {image.dtype}")
    return image
