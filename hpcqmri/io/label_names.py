"""The names of a label map's regions: a BIDS table, or a FreeSurfer lookup table."""

import csv
import re
from pathlib import Path

from hpcqmri.core.errors import InputError
from hpcqmri.io.text import read_text


def table_beside(labels: Path) -> Path | None:
    """Return the table of the same name, or the one that a BIDS dataset shares among its subjects."""
    stem = re.sub(r"(?i)\.(nii|mgz|mgh|hdr|img|zarr)(\.gz)?$", "", labels.name)
    candidates = [labels.with_name(f"{stem}.tsv")]
    if stem.endswith("_dseg"):
        shared = re.sub(r"(sub|ses|run|acq|space|res)-[^_]+_", "", stem)
        candidates += [folder / f"{shared}.tsv" for folder in labels.parents[:4]]
    return next((path for path in candidates if path.is_file()), None)


def read_label_names(path: Path) -> dict[int, str]:
    lines = [line for line in read_text(path).splitlines() if line.strip() and not line.lstrip().startswith("#")]
    rows = [line.split() for line in lines]
    if lines and not rows[0][0][0].isdecimal():
        delimiter = next((mark for mark in "\t;," if mark in lines[0]), " ")
        heading, *cells = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        heading = [cell.strip().lower() for cell in heading]
        if not {"index", "name"} <= set(heading):
            raise InputError(f"{path} needs the columns `index` and `name`, or lines such as `17 Left-Hippocampus`")
        places = heading.index("index"), heading.index("name")
        rows = [[row[place] for place in places if place < len(row)] for row in cells if any(map(str.strip, row))]
    elif all("\t" in line for line in lines):  # names may then hold spaces
        rows = [re.split(r"\s*\t\s*", line.strip()) for line in lines]
        rows = [row if len(row) > 1 and " " not in row[0] else " ".join(row).split() for row in rows]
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
