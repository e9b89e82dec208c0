"""FreeSurfer's label maps: how they are known, the image that they were drawn on, and their regions' names.

The numbers and names are those of FreeSurferColorLUT.txt: the subcortical labels of Fischl et al. (2002), Neuron
33:341, and the cortical ones of Desikan et al. (2006), NeuroImage 31:968.
"""

import re
from pathlib import Path

from hpcqmri.io.presence import is_present

_IMAGES = ("norm.mgz", "T1.mgz", "orig.mgz")
_OWN_NAME = re.compile(r"(aparc(\.DKTatlas|\.a2009s)?\+aseg|aseg|wmparc)(\.[\w.]+)?\.(mgz|mgh|nii|nii\.gz)")
_BIDS_NAME = re.compile(r"_(desc|seg|atlas)-(aparc\+?aseg|aseg|wmparc)_(.*_)?dseg\.")
_PAIRED = {
    "Cerebral-White-Matter": (2, 41),
    "Cerebral-Cortex": (3, 42),
    "Lateral-Ventricle": (4, 43),
    "Inf-Lat-Vent": (5, 44),
    "Cerebellum-White-Matter": (7, 46),
    "Cerebellum-Cortex": (8, 47),
    "Thalamus": (10, 49),
    "Caudate": (11, 50),
    "Putamen": (12, 51),
    "Pallidum": (13, 52),
    "Hippocampus": (17, 53),
    "Amygdala": (18, 54),
    "Lesion": (25, 57),
    "Accumbens-area": (26, 58),
    "VentralDC": (28, 60),
    "vessel": (30, 62),
    "choroid-plexus": (31, 63),
    "WM-hypointensities": (78, 79),
    "non-WM-hypointensities": (81, 82),
    "UnsegmentedWhiteMatter": (5001, 5002),
}
_UNPAIRED = {
    14: "3rd-Ventricle",
    15: "4th-Ventricle",
    16: "Brain-Stem",
    24: "CSF",
    72: "5th-Ventricle",
    77: "WM-hypointensities",
    80: "non-WM-hypointensities",
    85: "Optic-Chiasm",
    251: "CC_Posterior",
    252: "CC_Mid_Posterior",
    253: "CC_Central",
    254: "CC_Mid_Anterior",
    255: "CC_Anterior",
}
# In the order of their numbers, which count on from those of _FIRST_PARCELS.
_PARCELS = """
    unknown bankssts caudalanteriorcingulate caudalmiddlefrontal corpuscallosum cuneus entorhinal fusiform
    inferiorparietal inferiortemporal isthmuscingulate lateraloccipital lateralorbitofrontal lingual
    medialorbitofrontal middletemporal parahippocampal paracentral parsopercularis parsorbitalis parstriangularis
    pericalcarine postcentral posteriorcingulate precentral precuneus rostralanteriorcingulate rostralmiddlefrontal
    superiorfrontal superiorparietal superiortemporal supramarginal frontalpole temporalpole transversetemporal insula
"""
_FIRST_PARCELS = {"ctx-lh": 1000, "ctx-rh": 2000, "wm-lh": 3000, "wm-rh": 4000}


def standard_names() -> dict[int, str]:
    """Return the names of aseg's, aparc+aseg's and wmparc's regions, by label."""
    names = dict(_UNPAIRED)
    for structure, (left, right) in _PAIRED.items():
        names[left] = f"Left-{structure}"
        names[right] = f"Right-{structure}"
    for kind, first in _FIRST_PARCELS.items():
        for number, parcel in enumerate(_PARCELS.split(), first):
            names[number] = f"{kind}-{parcel}"
    return names


def has_standard_names(labels: Path) -> bool:
    """Return whether a file is named as one of FreeSurfer's label maps, by it or by sMRIPrep."""
    return bool(_OWN_NAME.fullmatch(labels.name) or _BIDS_NAME.search(labels.name))


def image_beside(labels: Path) -> Path | None:
    """Return the image of a label map that lies in a FreeSurfer subject's `mri` folder."""
    if labels.suffix != ".mgz":
        return None
    for name in _IMAGES:
        image = labels.with_name(name)
        if is_present(image):
            return image
    return None
