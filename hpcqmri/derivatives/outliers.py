"""How each subject stands among the others: its medians, and its protocol."""

import json
from collections import Counter
from typing import Any, NamedTuple, Self

import numpy as np
from pydantic import Field

from hpcqmri.core.difference import first_difference
from hpcqmri.core.remarks import listed
from hpcqmri.core.schema import Record
from hpcqmri.derivatives.records import Results

OUTLIER, FEWEST = 3.5, 5  # in robust standard deviations (Iglewicz and Hoaglin); subjects needed to judge
_LEAST_SPREAD = 0.01  # of the median: among near-identical subjects, a small difference is no outlier
_LEAST_MISFIT_SPREAD = 0.1
_LEAST_SHARE_SPREAD = 0.02
_LEAST_MWF_SPREAD = 0.3  # points; a whole brain's median is small, and moves with its share of white matter
IN_DOUBT = "share in doubt"


class OutlierReport(Record):
    outlying: list[str] = Field(default_factory=list)  # the maps whose medians lie far from the cohort's
    protocol: str | None = None  # how it differs from the usual one

    @property
    def remarks(self) -> list[str]:
        outlier = f"It is an outlier among the subjects, by {listed(self.outlying)}." if self.outlying else None
        return list(filter(None, [outlier, self.protocol and f"Its protocol differs: {self.protocol}."]))


def _measures(results: Results) -> dict[str, float]:
    """Return the medians that subjects are compared by.

    Intensities in arbitrary units differ between sessions for no reason that matters, so misfit is judged by M0.
    """
    medians = {found.row: found.median for found in results.maps if found.median is not None}
    measures = {found.row: medians[found.row] for found in results.maps if found.is_estimate and found.row in medians}
    m0 = measures.pop("m0", None)
    if m0 and medians.get("rmse", 0) > results.rounding_misfit:
        measures["rmse"] = medians["rmse"] / m0
    return measures | {IN_DOUBT: 1 - results.status["fitted"] / results.voxels}


def _rounded(value: Any) -> Any:
    """Round a protocol's numbers. Scanners report one protocol with slightly different times."""
    if isinstance(value, dict):
        return {key: _rounded(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_rounded, value))
    return float(f"{value:.3g}") if isinstance(value, float) else value


def _protocol(results: Results) -> str:
    job = results.provenance["hpcqmri"]["job"]
    known = {name: "given" for name, entry in job["input"].get("known", {}).items() if isinstance(entry, dict)}
    return json.dumps({"scans": _rounded(job.get("scans", [])), "maps": known}, sort_keys=True)


class Standing(NamedTuple):
    """What a subject is compared with the others by."""

    measures: dict[str, float]
    protocol: str

    @classmethod
    def of(cls, results: Results) -> Self:
        return cls(_measures(results), _protocol(results))


def outlier_reports(standings: dict[str, Standing]) -> dict[str, OutlierReport]:
    """Return a report for each subject that stands out. Both are by prefix."""
    measures = {prefix: standing.measures for prefix, standing in standings.items()}
    protocols = {prefix: standing.protocol for prefix, standing in standings.items()}
    outlying: dict[str, list[str]] = {prefix: [] for prefix in measures}
    for name in dict.fromkeys(name for own in measures.values() for name in own):
        values = {prefix: own[name] for prefix, own in measures.items() if name in own}
        centre = np.median(list(values.values()))
        least = {IN_DOUBT: _LEAST_SHARE_SPREAD, "mwf": _LEAST_MWF_SPREAD, "rmse": _LEAST_MISFIT_SPREAD * centre}.get(
            name, _LEAST_SPREAD * abs(centre)
        )
        spread = max(1.4826 * np.median(np.abs(np.array(list(values.values())) - centre)), least)
        for prefix, value in values.items() if len(values) >= FEWEST else ():
            excess = value - centre if name in (IN_DOUBT, "rmse") else abs(value - centre)
            outlying[prefix] += [name] * bool(excess > OUTLIER * spread)
    usual = max(counts := Counter(protocols.values()), key=counts.__getitem__, default="{}")
    differences = {own: first_difference(json.loads(usual), json.loads(own), "in the others", "here") for own in counts}
    found = {
        prefix: OutlierReport(outlying=outlying[prefix], protocol=differences[protocols[prefix]]) for prefix in measures
    }
    return {prefix: outlier_report for prefix, outlier_report in found.items() if outlier_report.remarks}
