"""Converting a folder of DICOM with dcm2niix. What came in is counted against what came out."""

import itertools
import json
import re
import shutil
import string
import subprocess
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dcm2niix
from isal import igzip

from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import Remarks, listed
from hpcqmri.io.images.dicom_headers import DicomSeries, SeriesHeader, read_header, take_inventory, without
from hpcqmri.io.images.sidecar import INCOMPLETE

# A folder for the visit's time and the patient, and one for the series' UID; then its number and protocol.
_NAMES = "exam_%t_%i_%n/%j/%3s_%p"
_FREE_TEXT = re.compile(r"Description$|Comments$|^ProtocolName$|^BidsGuess$")
_PERSONAL = re.compile(r"^Patient(?!Position)|Date|Birth|Accession|Physician|^StudyID$")
_COMPLAINT = re.compile(r"error|missing|not large enough|corrupt|unable|incompatible|unsupported", re.IGNORECASE)
_BLOCK = 1 << 22


@dataclass(frozen=True)
class _Outcome:
    """How dcm2niix ended, and what the folder held."""

    status: int
    output: str
    series: dict[str, DicomSeries]  # by UID
    unreadable: int  # files

    def complaints(self, secrets: set[str]) -> str:
        """Return what dcm2niix said of its failures, without the paths, which often hold the patient's name."""
        lines = (re.sub(r"\S*/.*", "a file", line) for line in self.output.splitlines() if _COMPLAINT.search(line))
        quotations = [repr(line.strip()) for line in dict.fromkeys(lines)]
        return without(secrets, listed(quotations, 5)) or "nothing"


def _run(folder: Path, scratch: Path) -> _Outcome:
    # Its own defaults file could turn off the sidecars, or Philips's exact scaling. ISA-L compresses faster than it.
    options = ["-g", "i", "-b", "y", "-ba", "y", "-z", "n", "-d", "9", "-f", _NAMES, "-o", str(scratch.absolute())]
    with tempfile.TemporaryFile("w+", errors="replace") as output:
        with subprocess.Popen([dcm2niix.bin, *options, str(folder.absolute())], stdout=output, stderr=output) as child:
            series, unreadable = take_inventory(folder)
        output.seek(0)
        return _Outcome(child.returncode, output.read(), series, unreadable)


def _complete_sidecar(path: Path, header: SeriesHeader | None, gap: str | None) -> None:
    """Add what dcm2niix drops, and take out what identifies the patient."""
    try:
        content: dict[str, Any] = json.loads(path.read_text(encoding="utf-8", errors="replace"), strict=False)
    except ValueError:
        return
    content = {key: value for key, value in content.items() if not _PERSONAL.search(key)}
    if header:
        content |= {key: value for key, value in header.keys.items() if key not in content}
        for key in filter(_FREE_TEXT.search, content):
            content[key] = json.loads(without(header.secrets, json.dumps(content[key], ensure_ascii=False)))
    if gap:
        content[INCOMPLETE] = gap
    path.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")


def _compress(path: Path) -> None:
    with (
        path.open("rb") as source,
        path.with_suffix(".nii.gz").open("wb") as raw,
        igzip.IGzipFile("", "wb", compresslevel=1, fileobj=raw, mtime=0) as target,
    ):
        shutil.copyfileobj(source, target, _BLOCK)
    path.unlink()


def _blocks(path: Path) -> Iterator[bytes]:
    opened = igzip.open(path) if path.suffix == ".gz" else path.open("rb")
    with opened as file:
        yield from iter(lambda: file.read(_BLOCK), b"")


def _may_replace(old: Path, new: Path) -> bool:
    """Return whether nothing would be lost: an image is the same, and a sidecar has all that the old one had."""
    try:
        if new.suffix == ".json":
            before = json.loads(old.read_bytes(), strict=False)
            after = json.loads(new.read_bytes(), strict=False)
            changed = [key for key, value in before.items() if after.get(key) != value]
            return all(_PERSONAL.search(key) for key in changed)
        pairs = itertools.zip_longest(_blocks(old), _blocks(new))
        return all(old_block == new_block for old_block, new_block in pairs)
    except (OSError, EOFError, ValueError, AttributeError):
        return False


def _targets(series: Path, folder: Path, secrets: set[str], taken: set[Path]) -> dict[Path, Path]:
    """Name a series' files. Where another series has those names, they get a letter, as dcm2niix would give them."""
    for letter in itertools.chain([""], string.ascii_lowercase, map(str, itertools.count())):
        targets = {}
        for file in sorted(series.iterdir()):
            stem, extension = re.split(r"(?=\.(?:nii\.gz|\w+)$)", file.name, maxsplit=1)
            number, separator, protocol = stem.partition("_")
            targets[file] = folder / f"{number}{separator}{without(secrets, protocol)}{letter}{extension}"
        if taken.isdisjoint(targets.values()):
            return targets
    raise AssertionError


def _all_secrets(headers: dict[str, SeriesHeader]) -> set[str]:
    return set().union(*(header.secrets for header in headers.values()))


def _account(outcome: _Outcome, headers: dict[str, SeriesHeader], made: set[str], remarks: Remarks) -> None:
    """Warn of whatever came in and didn't come out whole."""
    said = outcome.complaints(_all_secrets(headers))
    converted = sum(map(int, re.findall(r"^Convert (\d+) DICOM", outcome.output, re.MULTILINE)))
    some_lost = converted < sum(series.files for series in outcome.series.values())
    for uid, series in outcome.series.items():
        header = headers[uid]
        if uid not in made and some_lost:
            message = f"dcm2niix could not convert the {series.files} files of {header.name}. Export it again."
            if header.may_be_a_scan:
                remarks.warn(message)
            else:
                remarks.note(message)
        elif header.may_be_a_scan:
            gap = series.gap()
            if gap:
                remarks.warn(f"{header.name.capitalize()} is incomplete: {gap}. Export it again.")
    if outcome.unreadable:
        remarks.warn(f"{outcome.unreadable} DICOM files are damaged, so a series may be incomplete. Export them again.")
    if outcome.status:
        remarks.warn(f"dcm2niix ended with status {outcome.status}, and said {said}.")


def _finish_series(series: Path, header: SeriesHeader | None, outcome: _Outcome) -> bool:
    """Compress the images in a series' folder and complete their sidecars. Return whether it has any image."""
    gap = None
    if header and header.may_be_a_scan:
        gap = outcome.series[series.name].gap()
    images = list(series.glob("*.nii"))
    for image in images:
        sidecar = image.with_suffix(".json")
        if gap and not sidecar.exists():
            sidecar.write_text("{}")
        _compress(image)
    for sidecar in series.glob("*.json"):
        _complete_sidecar(sidecar, header, gap)
    return bool(images)


def _move_into_place(moves: dict[Path, Path]) -> None:
    """Move each file to its target; or none, if any would replace other content."""
    for file, target in moves.items():
        if target.exists() and not _may_replace(target, file):
            raise InputError(f"{target} exists, with other content. Choose another folder with --convert-to")
    for file, target in moves.items():
        if not target.exists() or target.suffix == ".json":  # finished maps know their images by their bytes
            target.parent.mkdir(exist_ok=True)
            file.replace(target)


def convert(folder: Path, out: Path, remarks: Remarks) -> list[Path]:
    """Convert the DICOM in `folder` to NIfTI with sidecars in `out`, and return the images.

    Converting the same folder again loses nothing, and no other file is replaced. Several patients or visits each get
    a folder, as their series have the same numbers.
    """
    out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".converting-", dir=out) as scratch:
        outcome = _run(folder, Path(scratch))
        headers = {uid: read_header(series) for uid, series in outcome.series.items()}
        secrets = _all_secrets(headers)
        exams = sorted(Path(scratch).iterdir())
        moves: dict[Path, Path] = {}
        made = set()
        for number, exam in enumerate(exams, 1):
            destination = out
            if len(exams) > 1:
                destination = out / f"exam-{number}"
            for series in sorted(path for path in exam.iterdir() if path.is_dir()):
                header = headers.get(series.name)
                if _finish_series(series, header, outcome):
                    made.add(series.name)
                hidden = header.secrets if header else secrets
                moves |= _targets(series, destination, hidden, set(moves.values()))
        if not moves:
            raise InputError(
                f"dcm2niix converted nothing in {folder}. It ended with status {outcome.status}, and said"
                f" {outcome.complaints(secrets)}"
            )
        _account(outcome, headers, made, remarks)
        _move_into_place(moves)
    return [target for target in moves.values() if target.name.endswith(".nii.gz")]
