"""DICOM, which dcm2niix converts."""

import filecmp
import itertools
import subprocess
import tempfile
from pathlib import Path

from hpcqmri.errors import InputError

_LOOKED_AT = 2000  # files; an export's first few hundred may be its viewer


def is_dicom(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(132)[128:] == b"DICM" or path.suffix.lower() in (".dcm", ".ima")
    except OSError:
        return False


def holds_dicom(folder: Path) -> bool:
    return any(map(is_dicom, itertools.islice(folder.rglob("*"), _LOOKED_AT)))


def convert(folder: Path, out: Path) -> list[Path]:
    """Return the images. Converting the same folder again changes nothing, and no other file is replaced."""
    import dcm2niix

    out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".converting-", dir=out) as scratch:
        # Its own defaults file could turn off the sidecars, or Philips's exact scaling.
        options = ["-g", "i", "-b", "y", "-z", "i", "-d", "9", "-f", "%3s_%p", "-o", str(Path(scratch).absolute())]
        result = subprocess.run(
            [dcm2niix.bin, *options, str(folder.absolute())],
            capture_output=True,
            text=True,
            errors="replace",
            check=False,
        )
        made = sorted(Path(scratch).iterdir())
        if not made:
            said = " ".join((result.stdout + result.stderr).strip().splitlines()[-2:])
            raise InputError(f"dcm2niix converted nothing in {folder}: {said}")
        for file in made:
            if (out / file.name).exists() and not filecmp.cmp(file, out / file.name, shallow=False):
                raise InputError(
                    f"{out / file.name} exists, with other content. Choose another folder with --convert-to"
                )
        for file in made:
            file.replace(out / file.name)
    return [out / file.name for file in made if file.name.endswith(".nii.gz")]
