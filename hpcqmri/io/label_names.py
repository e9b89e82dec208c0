"""The names of a label map's regions: a BIDS table, or a FreeSurfer lookup table."""

import csv
import itertools
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from hpcqmri.core.errors import InputError
from hpcqmri.io.freesurfer import has_standard_names
from hpcqmri.io.images.sidecar import Sidecar
from hpcqmri.io.presence import is_present
from hpcqmri.io.text import read_text

# What a dseg's labels are if it has no table.
BIDS_LABELS = {
    1: "Gray Matter",
    2: "White Matter",
    3: "Cerebrospinal Fluid",
    4: "Bone",
    5: "Soft Tissue",
    6: "Non-brain",
    7: "Lesion",
    8: "Cortical Gray Matter",
    9: "Subcortical Gray Matter",
    10: "Brainstem",
    11: "Cerebellum",
}
_ABBREVIATIONS = ("GM", "WM", "CSF", "B", "ST", "NB", "L", "CGM", "SGM", "BS", "CBM")
_OF_SCHEME = ("atlas-", "seg-", "desc-")  # the entities that say how a dseg is numbered
_MOST_ENTITIES = 8


def class_of(path: Path) -> str:
    """Return the class that a probability map's name gives."""
    entity = re.search(r"_label-([^_.]+)", path.name)
    if not entity:
        return ""
    return entity[1]


def _standard_rank(path: Path) -> int:
    """Return a probability map's place among BIDS's classes. Other classes come last."""
    abbreviation = class_of(path).upper()
    if abbreviation in _ABBREVIATIONS:
        return _ABBREVIATIONS.index(abbreviation)
    return len(_ABBREVIATIONS)


def in_standard_order(paths: Iterable[Path]) -> tuple[Path, ...]:
    """Sort probability maps, so that grey matter, white matter and fluid get their usual numbers."""
    return tuple(sorted(paths, key=lambda path: (_standard_rank(path), path)))


def probability_names(paths: Sequence[Path]) -> dict[int, str]:
    """Name the classes of probability maps: by their files' names, or by the LabelMap of one that holds them all."""
    classes = [class_of(path) for path in paths]
    if len(paths) == 1:
        stated = Sidecar.beside(paths[0]).get("LabelMap")
        if isinstance(stated, list):
            classes = [str(name) for name in stated]
    standard = dict(zip(_ABBREVIATIONS, BIDS_LABELS.values(), strict=True))
    return {number: standard.get(name.upper(), name) for number, name in enumerate(classes, 1) if name}


def _inherited_tables(labels: Path, stem: str) -> list[Path]:
    """Return where BIDS lets a dseg's table lie, the nearest and the most specific first.

    The names are tried, not listed, as the top folder grows with the cohort.
    """
    entities = re.findall(r"[a-zA-Z]+-[^_]+_", stem)[:_MOST_ENTITIES]
    scheme = {entity for entity in entities if entity.startswith(_OF_SCHEME)}
    subsets: list[tuple[str, ...]] = []
    for size in range(len(entities), -1, -1):
        subsets += itertools.combinations(entities, size)
    if scheme and (has_standard_names(labels) or _has_plain_sibling(labels)):
        # A plain dseg.tsv is then that of the tissues, and would misname an atlas with other numbers.
        subsets = [subset for subset in subsets if scheme.intersection(subset)]
    tables = []
    is_above_subject = False
    for folder in labels.parents[:4]:
        tables += [folder / f"{''.join(subset)}dseg.tsv" for subset in subsets]
        if is_above_subject:
            break
        is_above_subject = folder.name.startswith("sub-")
    return tables


def _has_plain_sibling(labels: Path) -> bool:
    """Return whether a dseg that names no scheme lies in the same folder."""
    names = [path.name for path in labels.parent.glob("*_dseg.nii*")]
    return any(not re.search(rf"_({'|'.join(_OF_SCHEME)})", name) for name in names)


def table_beside(labels: Path) -> Path | None:
    """Return the table of the same name, or the one that a dseg inherits in a BIDS dataset."""
    stem = re.sub(r"(?i)\.(nii|mgz|mgh|hdr|img|zarr)(\.gz)?$", "", labels.name)
    same_name = labels.with_name(f"{stem}.tsv")
    if is_present(same_name):
        return same_name
    if not stem.endswith("_dseg"):
        return None
    return next(filter(is_present, _inherited_tables(labels, stem)), None)


def _rows_under_heading(path: Path, lines: list[str]) -> list[list[str]]:
    """Return the cells of the columns `index` and `name`."""
    delimiter = next((mark for mark in "\t;," if mark in lines[0]), " ")
    heading, *body = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    heading = [cell.strip().lower() for cell in heading]
    if not {"index", "name"} <= set(heading):
        raise InputError(f"{path} needs the columns `index` and `name`, or lines such as `17 Left-Hippocampus`")
    columns = heading.index("index"), heading.index("name")
    rows = []
    for cells in body:
        if any(cell.strip() for cell in cells):
            rows.append([cells[column] for column in columns if column < len(cells)])
    return rows


def _split_at_tabs(line: str) -> list[str]:
    """Split a line so that its name may hold spaces, unless it is a space that ends its number."""
    cells = re.split(r"\s*\t\s*", line.strip())
    if len(cells) > 1 and " " not in cells[0]:
        return cells
    return line.split()


def read_label_names(path: Path) -> dict[int, str]:
    """Read the name of each label, from a table with `index` and `name` or from lines such as `17 Left-Hippocampus`."""
    lines = [line for line in read_text(path).splitlines() if line.strip() and not line.lstrip().startswith("#")]
    if lines and not lines[0].lstrip()[0].isdecimal():
        rows = _rows_under_heading(path, lines)
    elif all("\t" in line for line in lines):
        rows = [_split_at_tabs(line) for line in lines]
    else:
        rows = [line.split() for line in lines]
    names: dict[int, str] = {}
    for row in rows:
        if len(row) < 2 or not re.fullmatch(r"\d{1,10}(\.0*)?", row[0].strip()):
            raise InputError(f"{path}: {' '.join(row)[:60]!r} is no label's number and name")
        name = " ".join(row[1].replace("\0", "").split())
        if names.setdefault(int(float(row[0])), name) != name:
            raise InputError(f"{path} gives label {row[0]} two names")
    if not names:
        raise InputError(f"{path} names no label")
    return names
