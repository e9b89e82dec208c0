"""Who needs a look, and why."""

import re
from dataclasses import dataclass
from enum import IntEnum, auto

from hpcqmri.derivatives.ratings import Rating
from hpcqmri.derivatives.state import State
from hpcqmri.report.privacy import without_paths
from hpcqmri.report.rows import Row

_PARTICULARS = re.compile(r"sub-\S+|\d[\d.,]*")


class Concern(IntEnum):
    """Why a series needs a look, the gravest first."""

    FAILED = 0
    OUTLIER = auto()
    DOUBTED = auto()
    WARNED = auto()
    NONE = auto()


@dataclass(frozen=True)
class Verdict:
    """Whether one series needs a look, and the sentences that say why."""

    concern: Concern
    reasons: list[str]  # without the warnings that most series have


@dataclass(frozen=True)
class SharedWarning:
    """A warning that most series have. It is about the study, and singles nobody out."""

    example: str
    count: int
    varies: bool  # in its numbers or files


def _concern(row: Row, reasons: list[str]) -> Concern:
    if row.is_rated_fail:
        return Concern.NONE
    if row.state == State.FAILED:
        return Concern.FAILED
    if row.rated and row.rated.rating == Rating.PASS:
        return Concern.NONE
    if row.outlier_report.outlying:
        return Concern.OUTLIER
    if row.rated:
        return Concern.DOUBTED
    if reasons:
        return Concern.WARNED
    return Concern.NONE


def _warnings_by_kind(rows: list[Row]) -> dict[str, dict[str, str]]:
    """Group the warnings that differ only in their numbers and files. Each group holds them by series."""
    kinds: dict[str, str] = {}
    by_kind: dict[str, dict[str, str]] = {}
    for row in rows:
        for warning in row.warnings:
            if warning not in kinds:
                kinds[warning] = _PARTICULARS.sub("", without_paths(warning))
            by_kind.setdefault(kinds[warning], {})[row.prefix] = warning
    return by_kind


def verdicts_of(rows: list[Row]) -> tuple[list[Verdict], list[SharedWarning]]:
    """Return a verdict for each row of one method, and the warnings that most of them share."""
    finished = sum(row.medians is not None for row in rows)
    half = max(1, finished / 2)
    shared = []
    said_once: set[str] = set()
    for by_prefix in _warnings_by_kind(rows).values():
        if len(by_prefix) > half:
            warnings = list(by_prefix.values())
            varies = len(set(warnings)) > 1
            shared.append(SharedWarning(without_paths(warnings[0]), len(warnings), varies))
            said_once.update(warnings)
    verdicts = []
    for row in rows:
        reasons = [without_paths(remark) for remark in row.remarks if remark not in said_once]
        verdicts.append(Verdict(_concern(row, reasons), reasons))
    return verdicts, shared
