"""Two sessions' regional means, from one pass over regions.tsv. Its rows may be in any order."""

import math
import operator
import re
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import Remarks, listed
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.methods import datasets_in, top_of
from hpcqmri.derivatives.ratings import Rating, read_ratings
from hpcqmri.derivatives.regions import added_column
from hpcqmri.discovery.subjects import session_in
from hpcqmri.io.paths import by_number
from hpcqmri.io.people_tables import LabelFinder, bare_label
from hpcqmri.io.presence import require_here

_NEEDED = ("series", "atlas", "region", "map", "name", "parameter", "unit", "mean")
_ABSENT = ("n/a", "")
_REMEDY = "`hpcqmri report` writes it again"


class Key(NamedTuple):
    """Names a row of retest.tsv."""

    method: str
    atlas: str
    region: str
    map: str


@dataclass
class Measure:
    """One map's means in one region. Each takes 12 bytes, as a large cohort has many millions."""

    name: str | None  # of the region
    parameter: str
    unit: str
    series: "array[int]" = field(default_factory=lambda: array("i"))  # their numbers
    means: "array[float]" = field(default_factory=lambda: array("d"))


class SessionMeans(NamedTuple):
    """The regional means of every series in two sessions."""

    sessions: tuple[str, str]  # as the dataset spells them
    series: dict[tuple[str, str], int]  # the number of each method and prefix
    measures: dict[Key, Measure]


def _place_of_added(name: str, heading: list[str], folder: Path) -> int | None:
    """Return the place of a column that hpcqmri adds to some tables, if this one has it."""
    column = added_column(folder, heading, name)
    return heading.index(column) if column else None


def _only_method(folder: Path) -> str:
    """Return the name of the method of a table that has no column for it."""
    run = Dataset(folder).run()
    return run.method_name if run else folder.name


def _lines(table: Path) -> Iterator[tuple[int, str, bool, Sequence[str]]]:
    """Yield each line's number, its method, whether it is marked as failed, and its cells in the needed columns."""
    folder = table.parent
    with table.open(encoding="utf-8-sig", errors="replace") as file:
        heading = file.readline().rstrip("\n").split("\t")
        for column in _NEEDED:
            if column not in heading:
                raise InputError(f"{table} lacks the column {column}. {_REMEDY}")
        needed = operator.itemgetter(*map(heading.index, _NEEDED))
        method_place = _place_of_added("method", heading, folder)
        qc_place = _place_of_added("qc", heading, folder)
        if method_place is None:
            method = _only_method(folder)
        for number, line in enumerate(file, 2):
            cells = line.rstrip("\n").split("\t")
            if cells == heading or not line.strip():  # tables that were joined end to end repeat their heading
                continue
            if len(cells) != len(heading):
                raise InputError(f"{table}: line {number} has {len(cells)} cells, not {len(heading)}. {_REMEDY}")
            is_marked = qc_place is not None and cells[qc_place] == Rating.FAIL
            if method_place is not None:
                method = cells[method_place]
            yield number, method, is_marked, needed(cells)


def _spellings(typed: str) -> tuple[str, str]:
    """Return what was typed, and the same without a word such as "ses" or "session-" before it."""
    return typed.strip(), re.sub(r"(?i)^ses(sion)?[-_ ]?", "", typed.strip())


def _session_meant(typed: str, sessions: set[str], table: Path) -> str:
    if not sessions:
        raise InputError(f"{table} has no series with a session. To compare two runs, give both their folders")
    find_session = LabelFinder("ses", sessions)
    for spelling in _spellings(typed):
        session = find_session(spelling)
        if session:
            return session
    choices = listed(sorted(sessions, key=by_number))
    raise InputError(f"--sessions: {table} has no session '{typed}'. Give two of {choices}")


def read_session_means(folder: Path, typed: tuple[str, str], remarks: Remarks) -> SessionMeans:
    """Return the means of the series in two sessions, whose labels are as the user typed them.

    Failed series are left out: by qc.tsv as it is now, or by the column `qc` if the table has left its output folder.
    """
    table = folder / "regions.tsv"
    require_here(table)
    if not table.is_file():
        raise InputError(
            f"{folder} has no regions.tsv. Give the output folder of a job that has `input.labels` or `anatomy.tissues`"
        )
    spellings = [*_spellings(typed[0]), *_spellings(typed[1])]
    likely = {bare_label(spelling, "ses") for spelling in spellings}
    sessions = set()
    is_wanted: dict[str, bool] = {}  # by prefix
    series: dict[tuple[str, str], int] = {}
    measures: dict[Key, Measure] = {}
    ratings = None
    if any(dataset.run_path.exists() for dataset in datasets_in(folder)):
        ratings = read_ratings(top_of(Dataset(folder.absolute())), remarks)
    failed: dict[str, dict[str, None]] = {}  # by method
    for number, method, is_marked, (prefix, atlas, region, label, name, parameter, unit, cell) in _lines(table):
        if prefix not in is_wanted:
            session = session_in(prefix)
            is_wanted[prefix] = session is not None and bare_label(session, "ses") in likely
            if session:
                sessions.add(session)
        if not is_wanted[prefix]:
            continue
        has_failed = ratings.has_failed(prefix, method) if ratings else is_marked
        if has_failed:
            failed.setdefault(method, {})[prefix] = None
            continue
        key = Key(method, atlas, region, label)
        if key not in measures:
            measures[key] = Measure(None if name in _ABSENT else name, parameter, unit)
        try:
            mean = math.nan if cell in _ABSENT else float(cell)
        except ValueError:
            raise InputError(f"{table}: the mean in line {number}, '{cell[:40]}', is no number. {_REMEDY}") from None
        measures[key].series.append(series.setdefault((method, prefix), len(series)))
        measures[key].means.append(mean)
    first, second = (_session_meant(label, sessions, table) for label in typed)
    if first == second:
        raise InputError(f"--sessions names session {first} twice. Give two different ones")
    for method, prefixes in failed.items():
        remarks.warn(f"{method}: left out, as rated fail in qc.tsv: {listed(list(prefixes))}.")
    return SessionMeans((first, second), series, measures)
