"""DICOM, which dcm2niix converts."""

import filecmp
import itertools
import subprocess
import tempfile
from pathlib import Path

from hpcqmri.core.errors import InputError

_LOOKED_AT = 2000  # files; an export's first few hundred may be its viewer
_NAMES = "exam_%t_%i_%n/%3s_%p"  # the visit's time, the patient's ID and name; the series' number and protocol


def is_dicom(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(132)[128:] == b"DICM" or path.suffix.lower() in (".dcm", ".ima")
    except OSError:
        return False


def holds_dicom(folder: Path) -> bool:
    return any(map(is_dicom, itertools.islice(folder.rglob("*"), _LOOKED_AT)))


def convert(folder: Path, out: Path) -> list[Path]:
    """Return the images. Converting the same folder again changes nothing, and no other file is replaced.

    Several patients or visits each get a folder, as their series have the same numbers.
    """
    import dcm2niix

    out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".converting-", dir=out) as scratch:
        # Its own defaults file could turn off the sidecars, or Philips's exact scaling.
        options = ["-g", "i", "-b", "y", "-z", "i", "-d", "9", "-f", _NAMES, "-o", str(Path(scratch).absolute())]
        result = subprocess.run(
            [dcm2niix.bin, *options, str(folder.absolute())],
            capture_output=True,
            text=True,
            errors="replace",
            check=False,
        )
        exams = sorted(Path(scratch).iterdir())
        made = {
            file: (out / f"exam-{number}" if len(exams) > 1 else out) / file.name
            for number, exam in enumerate(exams, 1)
            for file in sorted(exam.iterdir())
        }
        if not made:
            said = " ".join((result.stdout + result.stderr).strip().splitlines()[-2:])
            raise InputError(f"dcm2niix converted nothing in {folder}: {said}")
        for file, target in made.items():
            if target.exists() and not filecmp.cmp(file, target, shallow=False):
                raise InputError(f"{target} exists, with other content. Choose another folder with --convert-to")
        for file, target in made.items():
            target.parent.mkdir(exist_ok=True)
            file.replace(target)
    return [target for target in made.values() if target.name.endswith(".nii.gz")]
