"""Brain extraction by deepbet (Fisch et al., Comput Biol Med 2024;179:108845), which is the extra `brain`."""

import warnings

import nibabel
import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.io.images.foreground import find_foreground
from hpcqmri.preprocessing.base import Volume
from hpcqmri.preprocessing.normalisation import BRAIN_LITRES

_LEAST_IN_OBJECT = 0.7  # of the brain; fluid may be as dark as air


def extract_brain(volume: Volume) -> Array:
    """Return the brain's mask (x, y, z), which is empty if none was found."""
    import torch
    from deepbet.bet import BrainExtraction

    torch.set_num_threads(1)  # a task has one core
    image = nibabel.Nifti1Image(np.nan_to_num(volume.values, posinf=0, neginf=0).astype(np.float32), volume.affine)
    try:
        with warnings.catch_warnings(action="ignore"):
            return np.asarray(BrainExtraction(no_gpu=True).run(image)[1].dataobj) > 0
    except (AssertionError, ValueError):  # how it says that it sees no brain
        return np.zeros(volume.values.shape, bool)


def implausibility(brain: Array, volume: Volume) -> str | None:
    """Say why a mask is unlikely to be a brain, if it is."""
    litres = np.count_nonzero(brain) * abs(np.linalg.det(volume.affine)) / 1e6
    if not BRAIN_LITRES[0] <= litres <= BRAIN_LITRES[1]:
        return f"it holds {litres:.2f} litres"
    brightness = np.abs(np.nan_to_num(volume.values, posinf=0, neginf=0)).ravel("F")
    head = find_foreground(brightness, volume.grid.shape)
    share = np.count_nonzero(brain.ravel("F")[head]) / np.count_nonzero(brain)
    if share < _LEAST_IN_OBJECT:
        return f"only {share:.0%} of it lies in the head"
    return None
