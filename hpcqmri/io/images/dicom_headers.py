"""What the DICOM headers in a folder say: which series came in, whether each is whole, and what dcm2niix drops."""

import os
import re
import struct
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pydicom
from pydicom.filereader import data_element_generator
from pydicom.multival import MultiValue

_SYNTAX = 0x00020010
_CLASS = 0x00080016
_SERIES = 0x0020000E
_INSTANCE = 0x00200013
_POSITION = 0x00200032
_IMPLICIT = "1.2.840.10008.1.2"
_NOT_PLAIN = ("1.2.840.10008.1.2.2", "1.2.840.10008.1.2.1.99")  # big-endian, and deflated
_MR_IMAGES = ("1.2.840.10008.5.1.4.1.1.4", "1.2.840.10008.5.1.4.1.1.4.1", "1.2.840.10008.5.1.4.1.1.4.4")
_UNEVEN = 1.1  # the widest gap between slices, over the narrowest
_ROUNDING = 0.02  # mm; positions closer than this are one slice's
# They change the signal, and dcm2niix's sidecars lack them.
_DROPPED_KEYS = (
    "ContrastBolusAgent",
    "ContrastBolusIngredient",
    "ContrastBolusVolume",
    "TransmitCoilName",
    "ReceiveCoilName",
    "NumberOfAverages",
    "VariableFlipAngleFlag",
    "SpectrallySelectedSuppression",
)
_GE_GAINS = {"TransmitGain": 0x00191094, "AnalogReceiverGain": 0x00191095, "DigitalReceiverGain": 0x00191096}
_PRIVATE_KEYS = ("PatientName", "PatientID", "PatientBirthDate", "AccessionNumber", "StudyDate", "StudyID")
_SHORTEST_SECRET = 3  # characters; shorter ones are in any text by chance
_NO_SCAN = re.compile(r"locali[sz]er|scout|survey|derived|3.?pl")

_SidecarValue = float | str | list[float | str]


@dataclass
class DicomSeries:
    """A count of the files of one series, and of where their slices lie."""

    first: Path  # one of its files
    files: int = 0
    positions: Counter[bytes] = field(default_factory=Counter)  # images at each

    def gap(self) -> str | None:
        """Say what it lacks, if its files show that."""
        counts, gaps = self._slices()
        if len(set(counts)) > 1:
            return f"some slices have {min(counts)} images and others {max(counts)}, so files are missing"
        if len(gaps) > 1 and max(gaps) > _UNEVEN * min(gaps) + _ROUNDING:
            return f"its slices lie from {min(gaps):.3g} to {max(gaps):.3g} mm apart, so some are missing"
        return None

    def _slices(self) -> tuple[list[int], list[float]]:
        """Return each slice's number of images, and the gaps between the slices in mm."""
        counts = list(self.positions.values())
        if len(counts) < 2:
            return counts, []
        try:
            places = np.array([place.split(b"\\") for place in self.positions], float)
            _, _, directions = np.linalg.svd(places - places.mean(axis=0), full_matrices=False)
            along = places @ directions[0]  # the slices' normal
        except ValueError:
            return counts, []
        order = np.argsort(along)
        gaps = np.diff(along[order])
        is_new = gaps > _ROUNDING
        slice_numbers = np.cumsum([0, *is_new])
        images = np.bincount(slice_numbers, np.array(counts)[order])
        return images.astype(int).tolist(), gaps[is_new].tolist()


@dataclass(frozen=True)
class SeriesHeader:
    """What the header of a series' first file says of it."""

    name: str  # without anything that identifies the patient
    may_be_a_scan: bool  # it is no localiser, and not derived
    keys: dict[str, _SidecarValue]  # for its sidecars
    secrets: set[str]  # words that identify the patient


def _raw_values(file: BinaryIO, implicit: bool, tags: list[int], last: int) -> dict[int, bytes]:
    """Read a few elements without making a dataset of them, which would take five times as long."""
    wanted: Any = tags
    elements = data_element_generator(file, implicit, True, lambda tag, *_: int(tag) > last, specific_tags=wanted)
    return {int(element.tag): (element.value or b"").strip(b"\0 ") for element in elements}


def _identity(path: Path) -> dict[int, bytes]:
    """Return a file's class, series, instance and position, by their tags; nothing if it is no DICOM."""
    tags = [_CLASS, _SERIES, _INSTANCE, _POSITION]
    with path.open("rb") as file:
        if file.read(132)[128:] == b"DICM":
            syntax = _raw_values(file, False, [_SYNTAX], 0x0002FFFF).get(_SYNTAX, b"").decode()
            if syntax not in _NOT_PLAIN:
                return _raw_values(file, syntax == _IMPLICIT, tags, _POSITION)
        elif path.suffix.lower() not in (".dcm", ".ima"):
            return {}
    header = pydicom.dcmread(path, stop_before_pixels=True, force=True)
    values = {}
    for tag in tags:
        if tag in header:
            values[tag] = "\\".join(map(str, _listed(header[tag].value))).encode()
    return values


def _listed(value: object) -> list[object]:
    if isinstance(value, MultiValue):
        return list(value)
    return [value]


def _files(folder: Path) -> Iterator[Path]:
    for parent, folders, names in os.walk(folder):
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        yield from (Path(parent, name) for name in sorted(names) if not name.startswith("."))


def take_inventory(folder: Path) -> tuple[dict[str, DicomSeries], int]:
    """Return the series of MR images by their UIDs, and the number of DICOM files that can't be read."""
    series_by_uid: dict[str, DicomSeries] = {}
    unreadable = 0
    seen: set[tuple[str, bytes, bytes]] = set()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they may quote the patient's name
        for path in _files(folder):
            try:
                values = _identity(path)
            except (OSError, EOFError, ValueError, TypeError, AttributeError, struct.error, NotImplementedError):
                unreadable += 1
                continue
            if values.get(_CLASS, b"").decode(errors="replace") not in _MR_IMAGES:
                continue
            if _SERIES not in values:
                unreadable += 1
                continue
            uid = values[_SERIES].decode(errors="replace")
            series = series_by_uid.setdefault(uid, DicomSeries(path))
            series.files += 1
            position = values.get(_POSITION, b"")
            image = (uid, values.get(_INSTANCE, b""), position)
            if position and image not in seen:  # dcm2niix passes over a file's copies too
                series.positions[position] += 1
            seen.add(image)
    return series_by_uid, unreadable


def _plain(value: object) -> _SidecarValue:
    """Return one of pydicom's values in the types of JSON."""
    elements: list[float | str] = []
    for element in _listed(value):
        if isinstance(element, int | float):
            elements.append(float(element))
        else:
            elements.append(str(element))
    if len(elements) == 1:
        return elements[0]
    return elements


def without(secrets: set[str], text: str) -> str:
    """Return the text with an x for every word that identifies the patient."""
    for secret in sorted(secrets, key=len, reverse=True):
        text = re.sub(rf"(?i)(?<![a-z0-9]){re.escape(secret)}(?![a-z0-9])", "x", text)
    return text


def read_header(series: DicomSeries) -> SeriesHeader:
    """Read the header of a series' first file. If that is damaged, the series counts as a scan without a name."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return _describe(pydicom.dcmread(series.first, stop_before_pixels=True, force=True))
        except Exception:  # a damaged header fails in many ways
            return SeriesHeader("a series with a damaged header", True, {}, set())


def _describe(header: pydicom.Dataset) -> SeriesHeader:
    keys = _dropped_keys(header)
    secrets = _secrets(header)
    protocol = without(secrets, str(header.get("ProtocolName") or header.get("SeriesDescription") or ""))
    image_type = " ".join(map(str, _listed(header.get("ImageType", ""))))
    may_be_a_scan = not _NO_SCAN.search(f"{protocol} {image_type}".lower())
    name = f"series {header.get('SeriesNumber', '?')}"
    if protocol:
        name += f" ({protocol})"
    return SeriesHeader(name, may_be_a_scan, keys, secrets)


def _dropped_keys(header: pydicom.Dataset) -> dict[str, _SidecarValue]:
    keys = {key: _plain(header.get(key)) for key in _DROPPED_KEYS if header.get(key) not in (None, "")}
    for agent in header.get("ContrastBolusAgentSequence") or ():
        keys.setdefault("ContrastBolusAgent", str(agent.get("CodeMeaning") or "unnamed"))
    if str(header.get("Manufacturer", "")).upper().startswith("GE"):
        keys |= {key: _gain(header[tag].value) for key, tag in _GE_GAINS.items() if tag in header}
    return keys


def _secrets(header: pydicom.Dataset) -> set[str]:
    private = {key: str(header.get(key) or "") for key in _PRIVATE_KEYS}
    words = {*private.values(), *re.split(r"[\^\s,]+", private["PatientName"])}
    return {word for word in words if len(word) >= _SHORTEST_SECRET}


def _gain(value: object) -> _SidecarValue:
    """Read GE's gain, which is two bytes where an archive has dropped the element's type."""
    if isinstance(value, bytes):
        return int.from_bytes(value, "little", signed=True)
    return _plain(value)
