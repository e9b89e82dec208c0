"""Test and retest: how well a second session's regional means repeat the first's."""

import itertools
from collections import Counter
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import Remarks, listed
from hpcqmri.derivatives.records import is_estimate
from hpcqmri.discovery.subjects import participant_of, session_in
from hpcqmri.io.paths import by_number
from hpcqmri.io.storage.files import write_tsv
from hpcqmri.report.retest import Plot, bland_altman, write_retest_page
from hpcqmri.workflows.compare.outcome import MOST_ROWS, PAGE, RETEST_TABLE, Outcome, Row, claim, refuse_foreign_files
from hpcqmri.workflows.compare.session_means import Key, Measure, SessionMeans, read_session_means
from hpcqmri.workflows.compare.statistics import FEWEST_PAIRS, Repeatability, repeatability

_MOST_PLOTS = 60
_COLUMNS = [*Key._fields, *Repeatability._fields]


class _Pairs(NamedTuple):
    """One method's subjects that have both sessions."""

    subjects: list[str]
    series: Array  # their series' numbers, as (subjects, 2)


def _first_pair(firsts: list[str], seconds: list[str], sessions: tuple[str, str]) -> tuple[str, str]:
    """Return one series of each session: the first two whose names are otherwise the same, if any are.

    A mean of several runs would repeat better than a single scan does.
    """
    candidates = list(itertools.product(sorted(firsts, key=by_number), sorted(seconds, key=by_number)))
    old, new = (f"_ses-{session}" for session in sessions)
    alike = (pair for pair in candidates if pair[0].replace(old, new, 1) == pair[1])
    return next(alike, candidates[0])


def _pairs_of(method: str, table: SessionMeans, remarks: Remarks) -> _Pairs:
    by_subject: dict[str, tuple[list[str], list[str]]] = {}
    for series_method, prefix in table.series:
        session = session_in(prefix)
        if series_method == method and session in table.sessions:
            by_session = by_subject.setdefault(participant_of(prefix), ([], []))
            by_session[table.sessions.index(session)].append(prefix)
    subjects = []
    numbers = []
    alone = []
    unused = []
    for subject in sorted(by_subject, key=by_number):
        firsts, seconds = by_subject[subject]
        if not firsts or not seconds:
            alone.append(subject)
            continue
        pair = _first_pair(firsts, seconds, table.sessions)
        subjects.append(subject)
        numbers.append([table.series[method, prefix] for prefix in pair])
        unused += [prefix for prefix in (*firsts, *seconds) if prefix not in pair]
    if alone:
        remarks.warn(f"{method}: left out, as only one of the two sessions has results: {listed(alone)}.")
    if unused:
        remarks.warn(f"{method}: left out, as each session counts with one series: {listed(unused)}.")
    return _Pairs(subjects, np.array(numbers, int).reshape(-1, 2))


def _paired_means(key: Key, measure: Measure, pairs: _Pairs, table: SessionMeans) -> Array:
    """Return the means as (subjects, 2), with NaN where a series lacks the region."""
    if np.bincount(measure.series).max() > 1:
        raise InputError(
            f"regions.tsv has two rows for one series in {key.map} of region {key.region}, by method '{key.method}'."
            " Give the jobs of a joined table different names, with `output.method`"
        )
    means = np.full(len(table.series), np.nan)
    means[np.asarray(measure.series)] = measure.means
    return means[pairs.series]


def _require_pairs(pairs: Collection[_Pairs], sessions: tuple[str, str], folder: Path) -> None:
    most = max((of_method.subjects for of_method in pairs), key=len, default=[])
    if len(most) < FEWEST_PAIRS:
        who = f"only {listed(most)}" if most else "no subject"
        raise InputError(
            f"{folder} has results of both session {sessions[0]} and session {sessions[1]} for {who}, and agreement"
            f" needs at least three pairs. Series that qc.tsv rates as fail don't count. Map more subjects,"
            " or choose other sessions"
        )


def _pictured(table: SessionMeans, figures: dict[Key, Repeatability]) -> list[Key]:
    """Return the rows to plot: each method's and map's first regions, so that a large atlas crowds none out."""
    counts = Counter[tuple[str, str]]()
    ranks = {}
    for key, row in figures.items():
        if row.subjects >= FEWEST_PAIRS and is_estimate(table.measures[key].parameter):
            ranks[key] = counts[key.method, key.map]
            counts[key.method, key.map] += 1
    chosen = set(sorted(ranks, key=ranks.__getitem__)[:_MOST_PLOTS])
    return [key for key in ranks if key in chosen]


def _plot(key: Key, table: SessionMeans, pairs: _Pairs, figures: Repeatability) -> Plot:
    measure = table.measures[key]
    region = measure.name or f"region {key.region}"
    return bland_altman(
        group=f"{key.method}: {key.map}",
        title=f"{region} ({key.atlas})",
        unit=measure.unit,
        subjects=pairs.subjects,
        means=_paired_means(key, measure, pairs, table),
        figures=figures._asdict(),
    )


def _places(names: Iterable[str]) -> dict[str, int]:
    """Number names in the order in which they first appear."""
    return {name: place for place, name in enumerate(dict.fromkeys(names))}


def _in_order(keys: Collection[Key]) -> list[Key]:
    """Order the rows by method, map, atlas and region. Only regions are sorted; the others keep the table's order."""
    methods = _places(key.method for key in keys)
    maps = _places(key.map for key in keys)
    atlases = _places(key.atlas for key in keys)
    return sorted(keys, key=lambda key: (methods[key.method], maps[key.map], atlases[key.atlas], by_number(key.region)))


def _stored_row(key: Key, figures: Repeatability) -> Row:
    """Return a row with more digits than other tables have, as an ICC's last ones matter when it is near 1."""
    row: Row = key._asdict()
    for column, value in figures._asdict().items():
        row[column] = None if value is None else f"{value:.10g}"
    return row


def _shown_row(key: Key, measure: Measure, figures: Repeatability) -> Row:
    region = {"method": key.method, "atlas": key.atlas, "region": key.region, "name": measure.name}
    return region | {"map": key.map, "unit": measure.unit} | figures._asdict()


def compare_sessions(folder: Path, sessions: tuple[str, str], out: Path) -> Outcome:
    """Write retest.tsv and its page, from a folder's regions.tsv. Differences are the second session less the first."""
    refuse_foreign_files(out)
    remarks = Remarks()
    table = read_session_means(folder, sessions, remarks)
    methods = dict.fromkeys(method for method, _ in table.series)
    pairs = {method: _pairs_of(method, table, remarks) for method in methods}
    _require_pairs(pairs.values(), table.sessions, folder)
    figures = {}
    for key in _in_order(table.measures):
        means = _paired_means(key, table.measures[key], pairs[key.method], table)
        figures[key] = repeatability(means[np.isfinite(means).all(axis=1)])
    too_few = sum(row.subjects < FEWEST_PAIRS for row in figures.values())
    if too_few == len(figures):
        raise InputError(
            f"no region in {folder} has a mean in both sessions of three subjects, and agreement needs at least three"
            " pairs. See `voxels_left_out` in regions.tsv, and the run's warnings"
        )
    if too_few:
        remarks.warn(
            f"Fewer than three subjects have both means in {too_few:,} of {len(figures):,} rows; those are n/a."
        )

    plots = [_plot(key, table, pairs[key.method], figures[key]) for key in _pictured(table, figures)]
    rows = [_shown_row(key, table.measures[key], figures[key]) for key in itertools.islice(figures, MOST_ROWS)]
    claim(out)
    write_tsv(out / RETEST_TABLE, itertools.starmap(_stored_row, figures.items()), _COLUMNS)
    write_retest_page(out / PAGE, folder, table.sessions, plots, rows, remarks.warnings)
    return Outcome(RETEST_TABLE, rows, remarks.warnings)
