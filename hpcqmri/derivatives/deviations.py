"""Which values of one measure lie far from their protocol's, or from the same subject's in other sessions.

Distances are in units of the measure's least spread in that protocol, so that protocols can pool their scatter.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import median
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

OUTLIER = 3.5  # robust standard deviations (Iglewicz and Hoaglin)
_COVERAGE = 0.995  # of the interval that predicts a value from the others
_SD_PER_MAD = 1.4826
_FEWEST_FOR_CENTRE = 3  # subjects of a protocol
_FEWEST_FOR_SPREAD = 5
_ENOUGH_ALONE = 20  # subjects, from which a protocol needs no others' scatter
_FEWEST_REPEATS = 3  # sessions after a subject's first, in the whole cohort

Sessions = dict[str, float]  # one subject's values, by prefix


class Tolerance(NamedTuple):
    """A measure's least spread. Among near-identical subjects, a small difference is no outlier."""

    least: float
    is_relative: bool  # `least` is a share of the protocol's typical size
    only_high: bool = False


class Deviation(NamedTuple):
    """A series whose value of one measure lies too far from what the others lead one to expect."""

    prefix: str
    value: float
    expected: float
    partner: str | None = None  # the subject's only other series, if that gave `expected`
    is_within_subject: bool = False


@dataclass(frozen=True)
class _Group:
    """The subjects of one protocol."""

    subjects: Sequence[Sessions]
    medians: list[float]  # of each subject
    unit: float


def _scatter(values: Sequence[float], unit: float) -> list[float]:
    """Return the distances from the median, less the smallest, which estimating the median has used up."""
    if len(values) == 2:
        return [abs(values[0] - values[1]) / math.sqrt(2) / unit]
    centre = median(values)
    return sorted(abs(value - centre) / unit for value in values)[1:]


def _robust_limit(scatter: Sequence[float]) -> float:
    return OUTLIER * max(_SD_PER_MAD * median(scatter), 1)


def _limit(scatter: Sequence[float]) -> float:
    """Return the distance beyond which a value is an outlier.

    The robust spread of a few values is often far too small, so an outlier must also lie outside Student's interval
    of those within the robust limit.
    """
    robust = _robust_limit(scatter)
    ordinary = np.array([distance for distance in scatter if distance <= robust])
    student = stdtrit(len(ordinary), (1 + _COVERAGE) / 2) * np.sqrt(np.mean(ordinary**2))
    return max(robust, float(student))


def _is_beyond(difference: float, limit: float, tolerance: Tolerance) -> bool:
    return difference > limit or (difference < -limit and not tolerance.only_high)


def _among_subjects(groups: Sequence[_Group], tolerance: Tolerance) -> Iterator[Deviation]:
    scatters = []
    pooled = []
    for group in groups:
        firsts = [next(iter(sessions.values())) for sessions in group.subjects]  # a subject's sessions are alike
        scatters.append(_scatter(firsts, group.unit))
        pooled += scatters[-1]
    if len(pooled) < _FEWEST_FOR_SPREAD - 1:
        return
    pooled_limit = _limit(pooled)
    for group, scatter in zip(groups, scatters, strict=True):
        count = len(group.subjects)
        if count < _FEWEST_FOR_CENTRE:
            continue
        limit = pooled_limit
        if count >= _ENOUGH_ALONE:
            limit = _limit(scatter)
        elif count >= _FEWEST_FOR_SPREAD:  # it may be noisier than the other protocols
            limit = max(limit, _robust_limit(scatter))
        centre = median(group.medians)
        for sessions in group.subjects:
            for prefix, value in sessions.items():
                if _is_beyond(value - centre, limit * group.unit, tolerance):
                    yield Deviation(prefix, value, centre)


def _of_pair(sessions: Sessions, others: float | None, tolerance: Tolerance) -> Iterator[Deviation]:
    """Blame one or both of two sessions that disagree. `others` is the median of the protocol's other subjects."""
    pair = list(sessions.items())
    for (prefix, value), (partner, expected) in (pair, pair[::-1]):
        if tolerance.only_high:
            is_cleared = value < expected
        else:
            is_cleared = others is not None and 2 * abs(value - others) < abs(expected - others)
        if not is_cleared:
            yield Deviation(prefix, value, expected, partner, is_within_subject=True)


def _median_of_others(group: _Group, index: int, centre: float) -> float | None:
    if len(group.medians) >= _ENOUGH_ALONE:  # one subject hardly moves it
        return centre
    others = group.medians[:index] + group.medians[index + 1 :]
    if not others:
        return None
    return median(others)


def _within_subjects(groups: Sequence[_Group], tolerance: Tolerance) -> Iterator[Deviation]:
    pooled = []
    for group in groups:
        for sessions in group.subjects:
            pooled += _scatter(list(sessions.values()), group.unit)
    if len(pooled) < _FEWEST_REPEATS:
        return
    limit = _limit(pooled)
    for group in groups:
        centre = median(group.medians)
        for index, sessions in enumerate(group.subjects):
            if len(sessions) == 2:
                if _scatter(list(sessions.values()), group.unit)[0] > limit:
                    yield from _of_pair(sessions, _median_of_others(group, index, centre), tolerance)
                continue
            for prefix, value in sessions.items():
                if _is_beyond(value - group.medians[index], limit * group.unit, tolerance):
                    yield Deviation(prefix, value, group.medians[index], is_within_subject=True)


def deviations(protocols: Sequence[Sequence[Sessions]], tolerance: Tolerance) -> list[Deviation]:
    """Return the outliers of one measure, from its values by protocol and subject. A series has at most one."""
    groups = []
    for subjects in protocols:
        medians = [median(sessions.values()) for sessions in subjects]
        unit = tolerance.least
        if tolerance.is_relative:
            unit *= median(map(abs, medians))
        if unit > 0:
            groups.append(_Group(subjects, medians, unit))
    among = {deviation.prefix: deviation for deviation in _among_subjects(groups, tolerance)}
    outliers = list(among.values())
    for deviation in _within_subjects(groups, tolerance):
        if deviation.prefix not in among and deviation.partner not in among:
            outliers.append(deviation)
    return outliers
