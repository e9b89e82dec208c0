"""regions.tsv: a row for each subject, atlas, region and map."""

import contextlib
import logging
import re
import shlex
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from hpcqmri.derivatives.covariates import Covariates
from hpcqmri.derivatives.description import raw_dataset
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.ratings import Review
from hpcqmri.derivatives.records import Results, RunRecord
from hpcqmri.discovery.subjects import participant_of, session_in
from hpcqmri.estimators.pooling import Pooled
from hpcqmri.io.people_tables import Cells
from hpcqmri.io.storage.files import committed, read_own_json, tsv_line, write_json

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
    "session": "The session's label.",
}
_REVIEW = {
    "qc": "The series' rating in qc.tsv: pass, doubt or fail.",
    "flags": "Codes for what was warned of in the series, between commas. The manual's page on quality lists them.",
}
_POOLED = {
    "pooled": (
        "For the myelin water fraction, the region's own estimate, in the map's unit. It is made from the region as a"
        " whole, and so lacks most of the bias that noise gives the voxels' mean. NNLS's leaves out exchange."
    ),
    "pooled_sd": (
        "The standard deviation of that estimate, in the map's unit. PERK's is its error over the tissues of its prior."
        " NNLS's is the scatter from noise in simulations of the region's fitted spectrum, and leaves out exchange and"
        " any other error of the model."
    ),
    "slope": (
        "The simulated change in that estimate over the true change, for a fifth less myelin water, at the region's"
        " noise and size. PERK simulates its own tissue. NNLS simulates the region's fitted spectrum, and leaves out"
        " exchange."
    ),
    "pooled_reason": "Why that estimate or its slope is missing.",
}
_METHOD = "The job's `output.method`, or else the preset's name or the job file's stem."
_VOLUME = "Of the region inside the mask, in millilitres, with the voxels that were left out."
_OF_SUBJECT = "From the dataset's participants.tsv."
_OF_SESSION = "From the subject's sessions.tsv."
_OF_COVARIATES = [{"Description": text} for text in (_OF_SUBJECT, _OF_SESSION)]


def _free_name(name: str, taken: Collection[str]) -> str:
    """Name a column that is newer than the covariates' own. They keep their names, as scripts may rely on them."""
    while name in taken:
        name = f"hpcqmri_{name}"
    return name


def added_column(folder: Path, heading: Collection[str], column: str) -> str | None:
    """Return what a folder's regions.tsv calls a column such as `method`. Earlier releases wrote none."""
    meanings = read_own_json(folder / "regions.json") or {}
    candidates = [name for name in heading if re.fullmatch(f"(hpcqmri_)*{column}", name)]
    ours = [name for name in candidates if meanings.get(name) not in _OF_COVARIATES]
    return max(ours, key=len, default=None)


def _covariate_columns(rows: Iterable[Cells], taken: Collection[str], prefix: str) -> dict[str, str]:
    """Name a table's columns in ours. One whose name is taken gets a prefix."""
    columns = {}
    for cells in rows:
        for name in cells:
            columns[name] = f"{prefix}_{name}" if name in taken else name
    return columns


def _pooled_cells(estimate: Pooled) -> str:
    return tsv_line([estimate.pooled, estimate.pooled_sd, estimate.slope, estimate.reason])


_NOT_POOLED = _pooled_cells(Pooled())


class RegionLine(NamedTuple):
    """A line of the table, without its covariates and its method."""

    statistics: str
    pooled: str
    volume: str


def region_lines(prefix: str, results: Results) -> list[RegionLine]:
    """Return a series' lines of the table."""
    series = {"participant_id": participant_of(prefix), "series": prefix, "session": session_in(prefix)}
    lines = []
    for summary in results.maps:
        of_map = series | {"map": summary.label, "parameter": summary.row, "unit": summary.unit}
        for atlas, regions in summary.by_atlas.items():
            names = results.region_names.get(atlas, {})
            pooled = {label: _pooled_cells(estimate) for label, estimate in results.pooled_in(summary, atlas).items()}
            for label, region in regions.items():
                row = of_map | {
                    "atlas": atlas,
                    "region": label,
                    "name": names.get(label),
                    "mean": region.mean,
                    "median": region.median,
                    "sd": region.sd,
                    "voxels": region.voxels,
                    "voxels_left_out": region.left_out,
                }
                statistics = tsv_line(row[column] for column in COLUMNS)
                volume = tsv_line([results.volume_ml(region)])
                lines.append(RegionLine(statistics, pooled.get(label, _NOT_POOLED), volume))
    return lines


def _may_replace(dataset: Dataset, table: Path, meanings: Path) -> bool:
    described = read_own_json(meanings) or {}
    is_ours = COLUMNS.keys() - {"session"} <= described.keys()
    if (table.exists() or meanings.exists()) and not is_ours:
        log.warning("Warning: %s or its .json is not hpcqmri's, so it was left as it is.", table)
        return False
    lost = [name for name, meaning in described.items() if meaning in _OF_COVARIATES]
    if lost and not raw_dataset(dataset.root):
        log.warning(
            "Warning: the raw dataset has moved, so regions.tsv lacks %s. `hpcqmri bids RAW %s group` restores that.",
            ", ".join(sorted(lost)),
            shlex.quote(str(dataset.root)),
        )
    return True


def _reviewed(lines: Iterable[str], reviews: Mapping[str, Review]) -> Iterator[str]:
    """Yield the table's lines, each with its series' review at its end."""
    endings = {prefix: tsv_line([review.rating, review.codes]) for prefix, review in reviews.items()}
    place = list(COLUMNS).index("series")
    for line in lines:
        prefix = line.split("\t", place + 1)[place]
        yield f"{line[:-1]}\t{endings[prefix]}\n"


class _NoRegions(Exception):
    """Leaves `committed` without a table."""


@contextlib.contextmanager
def writing_regions(
    dataset: Dataset, covariates: Covariates, run: RunRecord, reviews: Mapping[str, Review]
) -> Iterator[Callable[[str, list[RegionLine]], None]]:
    """Write regions.tsv and its description. Without any region, the files are removed.

    It yields a function that takes a series' prefix and `region_lines`, so the table needn't fit in memory.
    `reviews` depend on the whole cohort, so they are read only when the block ends.
    """
    table = dataset.root / "regions.tsv"
    meanings = dataset.root / "regions.json"
    if not _may_replace(dataset, table, meanings):
        yield lambda _prefix, _lines: None
        return
    of_subjects = _covariate_columns(covariates.participants.values(), COLUMNS, "participants")
    of_sessions = _covariate_columns(covariates.sessions.values(), {*COLUMNS, *of_subjects.values()}, "sessions")
    descriptions = COLUMNS | dict.fromkeys(of_subjects.values(), _OF_SUBJECT)
    descriptions |= dict.fromkeys(of_sessions.values(), _OF_SESSION)
    of_method = _free_name("method", descriptions)
    descriptions[of_method] = _METHOD  # after the covariates, so that they keep their places
    added = list(descriptions)[len(COLUMNS) :]
    if run.pools_regions:
        descriptions |= {_free_name(name, descriptions): text for name, text in _POOLED.items()}
    descriptions[_free_name("volume_ml", descriptions)] = _VOLUME
    counts: list[int] = []

    def add(prefix: str, lines: list[RegionLine]) -> None:
        cells = {of_subjects[name]: cell for name, cell in covariates.of_participant(prefix).items()}
        cells |= {of_sessions[name]: cell for name, cell in covariates.of_session(prefix).items()}
        cells[of_method] = run.method_name
        shared = tsv_line(map(cells.get, added))
        if run.pools_regions:
            file.writelines(f"{line.statistics}\t{shared}\t{line.pooled}\t{line.volume}\n" for line in lines)
        else:
            file.writelines(f"{line.statistics}\t{shared}\t{line.volume}\n" for line in lines)
        counts.append(len(lines))

    try:
        with (
            committed(table) as partial,
            tempfile.TemporaryFile("w+", encoding="utf-8", errors="backslashreplace", dir=dataset.root) as file,
        ):
            yield add
            if not any(counts):
                raise _NoRegions
            descriptions |= {_free_name(name, descriptions): text for name, text in _REVIEW.items()}
            file.seek(0)
            with partial.open("w", encoding="utf-8") as whole:
                whole.write(tsv_line(descriptions) + "\n")
                whole.writelines(_reviewed(file, reviews))
            # Before the table is committed, as it marks both as ours.
            write_json(meanings, {name: {"Description": text} for name, text in descriptions.items()})
    except _NoRegions:
        table.unlink(missing_ok=True)
        meanings.unlink(missing_ok=True)
