"""regions.tsv: a row for each subject, atlas, region and map."""

import csv
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hpcqmri.core.errors import InputError
from hpcqmri.derivatives.description import raw_dataset
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.summary import finished
from hpcqmri.discovery.subjects import participant_of
from hpcqmri.io.storage.files import read_own_json, write_json, write_tsv
from hpcqmri.io.text import read_text

log = logging.getLogger("hpcqmri")
COLUMNS = {
    "participant_id": "The subject.",
    "series": "The start of its maps' names, with any session, run or acquisition.",
    "atlas": "The label map's name in the job, or `labels` for one that has none.",
    "region": "The label's number.",
    "name": "The region's name.",
    "map": "The end of the map's file name.",
    "parameter": "The map's name in a job.",
    "unit": "Of the mean, the median and the standard deviation.",
    "mean": "Of the voxels that were used.",
    "median": "Of the voxels that were used.",
    "sd": "The standard deviation across the voxels that were used.",
    "voxels": "Of the region inside the mask, those that were used.",
    "voxels_left_out": "Of the region inside the mask, those with no value, or one that means nothing.",
}


def _cells(line: str) -> list[str]:
    """Split a line of a table. A quote that isn't closed is text."""
    return line.split("\t") if line.count('"') % 2 else next(csv.reader([line], delimiter="\t"), [])


def _participants(path: Path) -> dict[str, dict[str, Any]]:
    """Read the table by participant_id. A column that has one of our names gets a prefix."""
    try:
        heading, *rows = map(_cells, read_text(path).strip().splitlines() or [""])
    except (InputError, csv.Error) as error:
        log.warning("Warning: %s is left out of regions.tsv: %s.", path, error)
        return {}
    names = [f"participants_{name}" if name in COLUMNS else name for name in map(str.strip, heading)]
    table = {}
    for row in rows:
        cells = dict(zip(names, map(str.strip, row), strict=False))
        label = cells.pop("participants_participant_id", "").removeprefix("sub-")
        table[f"sub-{label}"] = cells
    return table


def _rows(dataset: Dataset, participants: dict[str, dict[str, Any]]) -> Iterator[dict[str, Any]]:
    for prefix, results in finished(dataset):
        subject = participant_of(prefix)
        for found in results.maps:
            for atlas, regions in found.by_atlas.items():
                for label, own in regions.items():
                    name = results.region_names.get(atlas, {}).get(label)
                    values = (
                        subject,
                        prefix,
                        atlas,
                        label,
                        name,
                        found.label,
                        found.row,
                        found.unit,
                        own.mean,
                        own.median,
                        own.sd,
                        own.voxels,
                        own.left_out,
                    )
                    yield dict(zip(COLUMNS, values, strict=True)) | participants.get(subject, {})


def write_regions(dataset: Dataset) -> None:
    """Write regions.tsv and its description. Without any region, the files are removed."""
    table, meanings = (dataset.root / f"regions.{ending}" for ending in ("tsv", "json"))
    raw = raw_dataset(dataset.root)
    participants = _participants(raw / "participants.tsv") if raw and (raw / "participants.tsv").exists() else {}
    theirs = list(dict.fromkeys(name for cells in participants.values() for name in cells))
    if any(map(Path.exists, (table, meanings))) and not COLUMNS.keys() <= (read_own_json(meanings) or {}).keys():
        log.warning("Warning: %s or its .json is not hpcqmri's, so it was left as it is.", table)
        return
    if not raw and (lost := (read_own_json(meanings) or {}).keys() - COLUMNS.keys()):
        log.warning(
            "Warning: the raw dataset has moved, so regions.tsv lacks %s. `hpcqmri bids RAW %s group` restores that.",
            ", ".join(sorted(lost)),
            dataset.root,
        )
    if next(_rows(dataset, participants), None) is None:
        table.unlink(missing_ok=True)
        meanings.unlink(missing_ok=True)
        return
    descriptions = COLUMNS | dict.fromkeys(theirs, "From the dataset's participants.tsv.")
    write_json(meanings, {name: {"Description": text} for name, text in descriptions.items()})
    write_tsv(table, _rows(dataset, participants), [*COLUMNS, *theirs])  # last, as the other marks both as ours
