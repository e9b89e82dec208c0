"""How each series stands among the others: its medians, and its protocol."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple, Self

from pydantic import Field

from hpcqmri.core.remarks import listed
from hpcqmri.core.schema import Record
from hpcqmri.derivatives.deviations import Deviation, Sessions, Tolerance, deviations
from hpcqmri.derivatives.protocols import Grouping, Protocol, group_by_protocol
from hpcqmri.derivatives.records import Results, SubjectRecord
from hpcqmri.discovery.subjects import participant_of
from hpcqmri.io.images.stack import Arrangement

IN_DOUBT = "share in doubt"
_USUAL_TOLERANCE = Tolerance(0.01, is_relative=True)
_TOLERANCES = {
    "rmse": Tolerance(0.1, is_relative=True, only_high=True),
    IN_DOUBT: Tolerance(2, is_relative=False, only_high=True),
    "mwf": Tolerance(0.3, is_relative=False),  # a whole brain's median is small, and moves with its white matter
    "b0": Tolerance(3, is_relative=False),  # its median is near zero
}
_UNITS = {IN_DOUBT: "points", "mwf": "points", "b0": "Hz"}  # of the tolerances that aren't relative
_TITLES = {"rmse": "misfit", IN_DOUBT: "share of voxels in doubt"}
_MOST_FINDINGS = 3


class OutlierReport(Record):
    """How one series differs from the cohort. It is stored in standings.json."""

    outlying: list[str] = Field(default_factory=list)  # the maps whose medians lie far from the others'
    protocol: str | None = None  # how it differs from the nearest that several subjects share
    findings: list[str] = Field(default_factory=list)  # each map's direction and size; earlier releases kept none

    @property
    def remarks(self) -> list[str]:
        """The report in sentences, for the page and for `status`."""
        remarks = []
        if self.findings:
            remarks.append(f"It is an outlier: {'; '.join(self.findings)}.")
        elif self.outlying:
            remarks.append(f"It is an outlier among the subjects, by {listed(self.outlying)}.")
        if self.protocol:
            remarks.append(f"Its protocol differs: {self.protocol}.")
        return remarks


class Measure(NamedTuple):
    """One number that series are compared by: a map's median in a tissue, or the share of voxels in doubt."""

    name: str  # of a map, or IN_DOUBT
    tissue: str | None = None  # None stands for the whole mask


def _measures(results: Results) -> dict[Measure, float]:
    """Return the medians that series are compared by.

    Intensities in arbitrary units differ between sessions for no reason that matters, so misfit is judged by M0.
    """
    measures = {}
    for summary in results.maps:
        if not summary.is_estimate or summary.row == "m0":
            continue
        for tissue, statistics in [*results.by_tissue(summary).items(), (None, summary)]:
            if statistics.median is not None:
                measures[Measure(summary.row, tissue)] = statistics.median
    medians = {summary.row: summary.median or 0 for summary in results.maps}
    if medians.get("m0") and medians.get("rmse", 0) > results.rounding_misfit:
        measures[Measure("rmse")] = medians["rmse"] / medians["m0"]
    measures[Measure(IN_DOUBT)] = 100 * (1 - results.status["fitted"] / results.voxels)
    return measures


class Standing(NamedTuple):
    """What a series is compared with the others by."""

    measures: dict[Measure, float]
    protocol: Protocol

    @classmethod
    def of(cls, record: SubjectRecord, results: Results) -> Self:
        """Take a finished series' medians and protocol from its record."""
        arrangement = record.recipe.reading.arrangement if record.recipe else Arrangement()
        return cls(_measures(results), Protocol.of(results, arrangement))


def _finding(measure: Measure, deviation: Deviation, has_odd_protocol: bool) -> str:
    difference = deviation.value - deviation.expected
    if measure.name in _UNITS:
        size = f"{abs(difference):.1f} {_UNITS[measure.name]}"
    elif deviation.expected:
        size = f"{abs(difference / deviation.expected):.0%}"
    else:
        size = f"{abs(difference):.3g}"
    if deviation.partner:
        reference = f"that of {deviation.partner}"
    elif deviation.is_within_subject:
        reference = "the median of the subject's sessions"
    elif has_odd_protocol:
        reference = "the nearest protocol's median"
    else:
        reference = "its protocol's median"
    title = _TITLES.get(measure.name, measure.name)
    if measure.tissue:
        title += f" in {measure.tissue} matter"
    direction = "above" if difference > 0 else "below"
    return f"{title} is {size} {direction} {reference}"


def _outliers(standings: Mapping[str, Standing], grouping: Grouping) -> Iterator[tuple[Measure, Deviation]]:
    values: dict[Measure, dict[str, dict[str, Sessions]]] = {}  # by protocol and subject
    for prefix, standing in standings.items():
        subject = participant_of(prefix)
        for measure, value in standing.measures.items():
            subjects = values.setdefault(measure, {}).setdefault(grouping.groups[prefix], {})
            subjects.setdefault(subject, {})[prefix] = value
    for measure, protocols in values.items():
        by_protocol = [list(subjects.values()) for subjects in protocols.values()]
        for deviation in deviations(by_protocol, _TOLERANCES.get(measure.name, _USUAL_TOLERANCE)):
            yield measure, deviation


def outlier_reports(standings: Mapping[str, Standing]) -> dict[str, OutlierReport]:
    """Return a report for each series that stands out. Both are by prefix."""
    grouping = group_by_protocol({prefix: standing.protocol for prefix, standing in standings.items()})
    findings: dict[str, dict[str, str]] = {}  # by prefix and map
    for measure, deviation in _outliers(standings, grouping):
        finding = _finding(measure, deviation, deviation.prefix in grouping.differences)
        findings.setdefault(deviation.prefix, {}).setdefault(measure.name, finding)
    reports = {}
    for prefix in standings:
        by_map = findings.get(prefix, {})
        protocol = grouping.differences.get(prefix)
        if by_map or protocol:
            shown = list(by_map.values())[:_MOST_FINDINGS]
            reports[prefix] = OutlierReport(outlying=list(by_map), protocol=protocol, findings=shown)
    return reports
