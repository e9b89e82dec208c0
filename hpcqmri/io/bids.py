"""Finding a BIDS dataset's scans, and reading their settings from the sidecars.

It lists one subject's folders at a time. For 1,000 subjects of 32 echoes pybids takes a minute. bids2table takes
seconds, but would bring in pyarrow to replace only the listing.
"""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcqmri.errors import InputError
from hpcqmri.io.paths import by_number
from hpcqmri.io.text import read_json
from hpcqmri.schema import as_list, number, seconds

SUFFIXES = {"mese": "MESE", "vfa": "VFA", "irt1": "IRT1"}
_WITHIN_A_SERIES = ("echo", "flip", "inv", "part")
_NAME = re.compile(r"((?:[a-zA-Z]+-[^_]+_)*)([A-Za-z0-9]+)\.(nii|nii\.gz|json)")


@dataclass(frozen=True)
class File:
    path: Path
    entities: dict[str, str]
    suffix: str


def _files(folder: Path, suffix: str, sidecars: bool) -> list[File]:
    try:
        names = sorted(os.listdir(folder))  # noqa: PTH208 - most names never need to become paths
    except (FileNotFoundError, NotADirectoryError):
        return []
    matches = [
        match
        for name in names
        if (match := _NAME.fullmatch(name)) and match[2] == suffix and (match[3] == "json") == sidecars
    ]
    return [
        File(folder / match[0], dict(part.split("-", 1) for part in match[1].split("_") if part), suffix)
        for match in matches
    ]


def subject_labels(root: Path) -> list[str]:
    if not root.is_dir():
        raise InputError(f"the BIDS folder {root} does not exist. Check the path")
    return sorted((path.name[4:] for path in root.glob("sub-*") if path.is_dir()), key=by_number)


def images(root: Path, label: str, datatype: str, suffix: str) -> list[File]:
    subject = root / f"sub-{label}"
    found = [
        file
        for parent in (subject, *sorted(subject.glob("ses-*")))
        for file in _files(parent / datatype, suffix, False)
    ]
    return [file for file in found if file.entities.get("part", "mag") == "mag"]


def series(root: Path, label: str, suffix: str) -> dict[tuple[tuple[str, str], ...], list[File]]:
    """A subject's images, grouped by their other entities: session, acquisition, run and so on."""
    groups: dict[tuple[tuple[str, str], ...], list[File]] = {}
    for file in images(root, label, "anat", suffix):
        key = tuple(pair for pair in file.entities.items() if pair[0] not in ("sub", *_WITHIN_A_SERIES))
        groups.setdefault(key, []).append(file)
    return groups


def companion(roots: list[Path], label: str, entities: dict[str, str], datatype: str, suffix: str) -> Path | None:
    """The mask or field map that goes with a series: of the same session, and the closest in its other entities."""
    for root in roots:
        files = [
            file
            for file in images(root, label, datatype, suffix)
            if file.entities.get("ses") in (None, entities.get("ses"))
        ]
        files = [
            file for file in files if not {"space", "label"} & set(file.entities) and file.entities.get("desc") != "sd"
        ]
        files = [file for file in files if suffix != "mask" or file.entities.get("desc", "brain") == "brain"]
        scores = [
            sum(1 if entities[key] == value else -1 for key, value in file.entities.items() if key in entities)
            + 0.5 * (file.entities.get("desc") == "brain")
            for file in files
        ]
        best = [file.path for file, score in zip(files, scores, strict=True) if score == max(scores)]
        if len(best) > 1:
            raise InputError(
                f"both {best[0]} and {best[1]} could be the {suffix}. Name one in the job, with {{subject}} in its path"
            )
        if best:
            return best[0]
    return None


def metadata(root: Path, files: list[File], top_level: list[File]) -> list[dict[str, Any]]:
    """Each file's sidecar, with what it inherits from the folders above."""
    folder = files[0].path.parent
    below_root = [root / parent for parent in reversed(folder.relative_to(root).parents)][1:]
    levels = [top_level, *(sidecars_in(level, files[0].suffix) for level in (*below_root, folder))]
    sidecars = [sidecar for level in levels for sidecar in sorted(level, key=lambda sidecar: len(sidecar.entities))]
    contents: dict[Path, dict[str, Any]] = {}
    merged = []
    for file in files:
        merged.append(values := dict[str, Any]())
        for sidecar in sidecars:
            if sidecar.entities.items() <= file.entities.items():
                if sidecar.path not in contents:
                    contents[sidecar.path] = read_json(sidecar.path)
                values |= contents[sidecar.path]
    return merged


def sidecars_in(folder: Path, suffix: str) -> list[File]:
    return _files(folder, suffix, True)


class Settings:
    """Turns a series' sidecars into `[[scans]]` tables. `supplied` is the job's own table, for what they lack."""

    def __init__(self, files: list[File], sidecars: list[dict[str, Any]], supplied: dict[str, Any]) -> None:
        self.files, self.sidecars, self.supplied = files, sidecars, supplied
        self.warnings: list[str] = []

    def _values(self, key: str, *fields: str, default: float | None = None) -> list[float]:
        convert = number if key in ("flip", "phase_increment") else seconds
        values = []
        for file, sidecar in zip(self.files, self.sidecars, strict=True):
            field = next((field for field in fields if sidecar.get(field.lower()) is not None), None)
            value = sidecar[field.lower()] if field else self.supplied.get(key, default)
            if value is None:
                raise InputError(
                    f"no sidecar of {file.path} gives {fields[0]}. Add it there, or give `{key}` in the job's [[scans]]"
                )
            if field == "RepetitionTime" and file.suffix == "VFA":
                self._warn("The sidecars lack RepetitionTimeExcitation, so RepetitionTime is taken as the TR.")
            try:
                values.append(convert(value))
                if field and not np.isfinite(values[-1]):
                    raise ValueError("must be finite")
            except ValueError as error:
                raise InputError(f"{field or key} = {value!r} for {file.path}: {error}") from None
        if key in self.supplied:
            self._note_overruled(key, values, convert)
        return values

    def _note_overruled(self, key: str, values: list[float], convert: Callable[[Any], float]) -> None:
        try:
            supplied = [convert(value) for value in as_list(self.supplied[key])]
        except ValueError as error:
            raise InputError(f"`{key}` in the job's [[scans]] {error}") from None
        if not all(np.isclose(supplied, value, rtol=0.01, atol=0).any() for value in values):
            used = ", ".join(f"{value:g}" for value in sorted(set(values)))
            self._warn(f"The job gives {key} = {self.supplied[key]}, but the sidecars come first, and say {used}.")

    def _warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def _sorted_by(self, field: str, values: list[float]) -> list[int]:
        if len(set(values)) < 2:
            raise InputError(
                f"the sidecars of {self.files[0].path.name} and its series give {field} as {values}; they must differ"
            )
        return sorted(range(len(values)), key=values.__getitem__)

    def mese(self, uneven_allowed: bool) -> tuple[list[int], list[dict[str, Any]]]:
        """The order of the files, and their scans."""
        times = self._values("te", "EchoTime")
        order, times = self._sorted_by("EchoTime", times), sorted(times)
        tr = self._values(
            "tr", "RepetitionTimePreparation", "RepetitionTime", "RepetitionTimeExcitation", default=np.inf
        )[0]
        spacing = times[-1] / len(times)
        if np.allclose(times, spacing * np.arange(1, len(times) + 1), rtol=0, atol=0.03 * abs(spacing)):
            for key, value, convert in (("echoes", len(times), number), ("echo_spacing", spacing, seconds)):
                if key in self.supplied:
                    self._note_overruled(key, [value], convert)
            train = {"sequence": "mese", "echoes": len(times), "echo_spacing": float(f"{spacing:.9g}"), "tr": tr}
            return order, [train | {"refocus": self.supplied.get("refocus", 180)}]
        if uneven_allowed and len(set(times)) == len(times):
            return order, [{"sequence": "se", "te": times, "tr": tr}]
        raise InputError(
            f"the echo times of {self.files[0].path.name} and its series are {times}, not 1, 2, 3... times one spacing."
            " Look for a missing or repeated echo; truly uneven echoes can use basis = 'exponential'"
        )

    def vfa(self) -> tuple[list[int], list[dict[str, Any]]]:
        flips = self._values("flip", "FlipAngle")
        tr, te = (
            self._values("tr", "RepetitionTimeExcitation", "RepetitionTime"),
            self._values("te", "EchoTime", default=-1),
        )
        balanced = ["SSFP" in str(sidecar.get("pulsesequencetype", "")).upper() for sidecar in self.sidecars]
        increments = self._values("phase_increment", "SpoilingRFPhaseIncrement", default=None if all(balanced) else 180)
        scans = [
            {"sequence": "bssfp" if balanced[i] else "spgr", "flip": flips[i], "tr": tr[i]}
            | ({"te": te[i]} if te[i] != -1 else {})
            | ({"phase_increment": increments[i]} if balanced[i] else {})
            for i in range(len(flips))
        ]
        order = self._sorted_by("FlipAngle", flips)
        return order, [scans[i] for i in order]

    def irt1(self) -> tuple[list[int], list[dict[str, Any]]]:
        ti, te = self._values("ti", "InversionTime"), self._values("te", "EchoTime", default=0)
        tr = self._values("tr", "RepetitionTimePreparation", "RepetitionTime", "RepetitionTimeExcitation")
        order = self._sorted_by("InversionTime", ti)
        return order, [{"sequence": "ir", "ti": ti[i], "tr": tr[i], "te": te[i]} for i in order]
