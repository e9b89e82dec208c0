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

Group = list[Sidecar]
PATIENT_KEYS = ("PatientID", "PatientName", "StudyInstanceUID")
_WITHIN_A_SERIES = re.compile(r"_(e\d+|ph|real|imaginary|Eq_\d+|(echo|part)-[^_.]+)(?=[_.])")
_SUBJECT_OR_SESSION = re.compile(r"(sub|ses)-")


def _stem(sidecar: Sidecar) -> str:
    return _WITHIN_A_SERIES.sub("", sidecar.image.name).partition(".nii")[0]


def _without_namesakes(group: Group) -> list[Group]:
    """Split a group that holds several series.

    Anonymised exams share their series' numbers. Their files then have other names, and the same settings.
    """
    by_stem: dict[str, Group] = {}
    for sidecar in group:
        by_stem.setdefault(_stem(sidecar), []).append(sidecar)
    settings = {
        frozenset(
            (part_of(sidecar), *map(sidecar.text, ("EchoTime", "InversionTime", "FlipAngle"))) for sidecar in part
        )
        for part in by_stem.values()
    }
    return list(by_stem.values()) if len(settings) == 1 else [group]


def group_by_series(images: Sequence[Path]) -> list[Group]:
    groups: dict[tuple[Path, str, str], Group] = {}
    for image in sorted(images, key=lambda path: by_number(str(path))):
        original = image.with_name(re.sub(r"_Eq_\d+", "", image.name))  # its resampled copy has no sidecar
        sidecar = replace(Sidecar.beside(original if original.exists() else image), image=image)
        number = sidecar.text("SeriesNumber")
        owner = "".join(map(sidecar.text, (*PATIENT_KEYS, "SeriesInstanceUID"))) if number else _stem(sidecar)
        groups.setdefault((image.parent, number, owner), []).append(sidecar)
    return [part for group in groups.values() for part in _without_namesakes(group)]


def exam_folders(groups: Sequence[Group]) -> list[Path]:
    """Return, for each series, the nearest folder that holds another too: archives give every series a folder of its
    own.
    """
    beneath = Counter(
        folder for first, *_ in groups if part_of(first) is not Part.PHASE for folder in first.image.parents
    )
    return [
        next(
            (
                folder
                for folder in group[0].image.parents
                if beneath[folder] > 1 or _SUBJECT_OR_SESSION.match(folder.name)
            ),
            group[0].image.parent,
        )
        for group in groups
    ]


def names(groups: Sequence[Group]) -> list[str]:
    """Return each series' name, with its folder where the names alone would be the same."""
    stems = Counter(_stem(group[0]) for group in groups)
    folders = [group[0].image.parent.absolute() for group in groups]
    root = os.path.commonpath(folders)
    return [
        str(folder.relative_to(root) / stem) if stems[stem := _stem(group[0])] > 1 else stem
        for group, folder in zip(groups, folders, strict=True)
    ]
