"""Recognising DICOM files."""

import itertools
from pathlib import Path

_LOOKED_AT = 2000  # files; an export's first few hundred may be its viewer


def is_dicom(path: Path) -> bool:
    """Return whether a readable file has DICOM's mark after its preamble, or one of its extensions."""
    try:
        with path.open("rb") as file:
            return file.read(132)[128:] == b"DICM" or path.suffix.lower() in (".dcm", ".ima")
    except OSError:
        return False


def holds_dicom(folder: Path) -> bool:
    """Return whether any of the first files in a folder, at any depth, is DICOM."""
    return any(map(is_dicom, itertools.islice(folder.rglob("*"), _LOOKED_AT)))
