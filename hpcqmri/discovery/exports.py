"""Which of a folder's converted files make a series, and which series belong to one exam."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from hpcqmri.io.images.decoding import Part, part_of
from hpcqmri.io.images.sidecar import Sidecar
from hpcqmri.io.paths import by_number

Group = list[Sidecar]  # the files of one series
PATIENT_KEYS = ("PatientID", "PatientName", "StudyInstanceUID")
_WITHIN_A_SERIES = re.compile(r"_(e\d+|ph|real|imaginary|Eq_\d+|(echo|part)-[^_.]+)(?=[_.])")
_SUBJECT_OR_SESSION = re.compile(r"(sub|ses)-")


def _stem(sidecar: Sidecar) -> str:
    return _WITHIN_A_SERIES.sub("", sidecar.image.name).partition(".nii")[0]


def _settings(sidecar: Sidecar) -> tuple[Part, str, str, str]:
    return part_of(sidecar), sidecar.text("EchoTime"), sidecar.text("InversionTime"), sidecar.text("FlipAngle")


def _without_namesakes(group: Group) -> list[Group]:
    """Split a group that holds several series.

    Anonymised exams share their series' numbers. Their files then have other names, and the same settings.
    """
    by_stem: dict[str, Group] = {}
    for sidecar in group:
        by_stem.setdefault(_stem(sidecar), []).append(sidecar)
    protocols = {frozenset(map(_settings, namesake)) for namesake in by_stem.values()}
    if len(protocols) == 1:
        return list(by_stem.values())
    return [group]


def _sidecar_of(image: Path) -> Sidecar:
    original = image.with_name(re.sub(r"_Eq_\d+", "", image.name))
    if original.exists():  # its resampled copy has no sidecar
        return replace(Sidecar.beside(original), image=image)
    return replace(Sidecar.beside(image), image=image)


def group_by_series(images: Sequence[Path]) -> list[Group]:
    """Group images by their folder, patient and SeriesNumber; or, without that number, by their names."""
    groups: dict[tuple[Path, str, str], Group] = {}
    for image in sorted(images, key=lambda path: by_number(str(path))):
        sidecar = _sidecar_of(image)
        number = sidecar.text("SeriesNumber")
        if number:
            owner = "".join(map(sidecar.text, (*PATIENT_KEYS, "SeriesInstanceUID")))
        else:
            owner = _stem(sidecar)
        groups.setdefault((image.parent, number, owner), []).append(sidecar)
    all_series = []
    for group in groups.values():
        all_series += _without_namesakes(group)
    return all_series


def _exam_folder(image: Path, series_beneath: Counter[Path]) -> Path:
    for folder in image.parents:
        if series_beneath[folder] > 1 or _SUBJECT_OR_SESSION.match(folder.name):
            return folder
    return image.parent


def exam_folders(groups: Sequence[Group]) -> list[Path]:
    """Return, for each series, the nearest folder that holds another too. Archives give each a folder of its own."""
    series_beneath: Counter[Path] = Counter()
    for group in groups:
        if part_of(group[0]) is not Part.PHASE:
            series_beneath.update(group[0].image.parents)
    return [_exam_folder(group[0].image, series_beneath) for group in groups]


def names(groups: Sequence[Group]) -> list[str]:
    """Return each series' name, with its folder where the names alone would be the same."""
    stems = [_stem(group[0]) for group in groups]
    counts = Counter(stems)
    folders = [group[0].image.parent.absolute() for group in groups]
    root = os.path.commonpath(folders)
    distinct = []
    for stem, folder in zip(stems, folders, strict=True):
        if counts[stem] > 1:
            distinct.append(str(folder.relative_to(root) / stem))
        else:
            distinct.append(stem)
    return distinct
