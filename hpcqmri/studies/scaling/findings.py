"""What the scaling study found, in sentences."""

from collections.abc import Callable
from typing import Any

from hpcqmri.report.study import Rows
from hpcqmri.studies.scaling.cost_model import METHODS

TITLES = {"exhaustive": "exhaustive grid search", "tree": "grid search by tree", "lsq": "least squares", "perk": "PERK"}
_SAME_ERROR = 0.02  # relative
Row = dict[str, Any]


def is_quicker(perk: Row, rival: Row) -> bool:
    """Return whether PERK's slowest run beat the rival's fastest."""
    return (perk.get("seconds, most") or perk["seconds"]) < (rival.get("seconds, least") or rival["seconds"])


def is_more_accurate(perk: Row, rival: Row) -> bool:
    return perk["RMSE"] < (1 - _SAME_ERROR) * rival["RMSE"]


def wins_from(rows: Rows, sweep: str, method: str, wins: Callable[[Row, Row], bool]) -> Row | None:
    """Return the method's first row from which PERK wins at every later point."""
    perk = {row[sweep]: row for row in rows if row["method"] == "perk"}
    first = None
    for row in (row for row in rows if row["method"] == method and row[sweep] in perk):
        first = (first or row) if wins(perk[row[sweep]], row) else None
    return first


def _comparison(rows: Rows, sweep: str, wins: Callable[[Row, Row], bool]) -> str:
    parts = []
    for method in METHODS[:-1]:
        if first := wins_from(rows, sweep, method, wins):
            parts.append(f"{TITLES[method]} from {first[sweep]:,} on{' (extrapolated)' * first['extrapolated']}")
        else:
            last = max(row[sweep] for row in rows if row["method"] == method)
            parts.append(f"{TITLES[method]} not at {last:,}, the last point")
    return "; ".join(parts)


def duration(seconds: float) -> str:
    for unit, length in (("years", 365 * 86_400), ("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{float(f'{seconds:.2g}'):g} s"


def _brain_costs(brains: Rows, unknowns: int) -> str:
    rows = [row for row in brains if row["unknowns"] == unknowns]
    costs = [
        f"{duration(row['seconds'])} by {TITLES[row['method']]}{' (extrapolated)' * row['extrapolated']}"
        for row in rows
    ]
    return f"A brain of {rows[0]['voxels']:,} voxels with {unknowns} unknowns takes {', '.join(costs)}."


def findings(sweeps: dict[str, Rows], brains: Rows) -> list[str]:
    sentences = []
    if rows := sweeps.get("unknowns"):
        measured = [row for row in rows if not row["extrapolated"]]
        sentences.append(
            f"As the unknowns besides m0 grow, at {rows[0]['voxels']:,} voxels, PERK is quicker than:"
            f" {_comparison(rows, 'unknowns', is_quicker)}."
        )
        if {row["method"] for row in measured} == set(METHODS):
            sentences.append(f"It is more accurate than: {_comparison(measured, 'unknowns', is_more_accurate)}.")
    if rows := sweeps.get("voxels"):
        sentences.append(
            f"As the voxels grow, with {rows[0]['unknowns']} unknowns, PERK is quicker than:"
            f" {_comparison(rows, 'voxels', is_quicker)}."
        )
    return sentences + [_brain_costs(brains, unknowns) for unknowns in sorted({row["unknowns"] for row in brains})]
