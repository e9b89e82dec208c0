"""What the scaling study found, in sentences that are made from its tables."""

from hpcqmri.report.study import Row, Rows
from hpcqmri.studies.scaling.cost_model import METHODS, beside_perk, crossovers

TITLES = {"exhaustive": "exhaustive grid search", "tree": "grid search by tree", "lsq": "least squares", "perk": "PERK"}
_SAME_ERROR = 0.02  # relative


def _is_quicker(row: Row, rival: Row) -> bool:
    """Return whether a point's slowest run beat its rival's fastest."""
    slowest = row.get("seconds, most") or row["seconds"]
    rivals_fastest = rival.get("seconds, least") or rival["seconds"]
    return slowest < rivals_fastest


def _span(pairs: list[tuple[Row, Row]], sweep: str) -> str:
    first = pairs[0][0][sweep]
    last = pairs[-1][0][sweep]
    return f"at {first:,}" if first == last else f"from {first:,} to {last:,}"


def _speed(rows: Rows, sweep: str, method: str) -> str | None:
    """Say how PERK's time compares with a method's, from their last crossover on."""
    pairs = beside_perk(rows, sweep, method)
    if not pairs:
        return None
    perk, rival = pairs[-1]
    crossings = [row for row in crossovers(rows, sweep) if row["perk against"] == method]
    if crossings:
        place = crossings[-1]["at"]
        where = f"beyond {place:,.0f}" if place >= 100 else f"beyond {place:.1f}"
        is_extrapolated = crossings[-1]["extrapolated"]
    else:
        where = _span(pairs, sweep)
        is_extrapolated = perk["extrapolated"] or rival["extrapolated"]
    verdict = "quicker" if perk["seconds"] < rival["seconds"] else "slower"
    clause = f"{verdict} than {TITLES[method]} {where}"
    if is_extrapolated:
        clause += " (extrapolated)"
    if not _is_quicker(perk, rival) and not _is_quicker(rival, perk):
        clause += " (within the spread of the runs)"
    return clause


def _accuracy(rows: Rows, method: str) -> str | None:
    """Say from how many unknowns on PERK has the lower error."""
    pairs = beside_perk([row for row in rows if row.get("RMSE") is not None], "unknowns", method)
    if not pairs:
        return None
    won: list[tuple[Row, Row]] = []
    for perk, rival in pairs:
        if perk["RMSE"] < (1 - _SAME_ERROR) * rival["RMSE"]:
            won.append((perk, rival))
        else:
            won.clear()
    if won:
        return f"more accurate than {TITLES[method]} {_span(won, 'unknowns')}"
    return f"no more accurate than {TITLES[method]} {_span(pairs[-1:], 'unknowns')}"


def _sentence(start: str, clauses: list[str | None]) -> list[str]:
    """Return the one sentence that these clauses make, or none if they are all missing."""
    said = [clause for clause in clauses if clause]
    if not said:
        return []
    return [f"{start} {'; '.join(said)}."]


def duration(seconds: float) -> str:
    """Return a time in the unit that suits it."""
    for unit, length in (("years", 365 * 86_400), ("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    rounded = float(f"{seconds:.2g}")
    return f"{rounded:g} s"


def _cost(row: Row) -> str | None:
    if row["seconds"] is None:
        return None
    clause = f"{duration(row['seconds'])} by {TITLES[row['method']]}"
    if row["extrapolated"]:
        clause += " (extrapolated)"
    return clause


def findings(sweeps: dict[str, Rows], brains: Rows) -> list[str]:
    """Return the sentences that the study's page leads with. They say nothing of a point without a time."""
    sentences = []
    rivals = METHODS[:-1]
    rows = sweeps.get("unknowns")
    if rows:
        start = f"As the unknowns besides m0 grow, at {rows[0]['voxels']:,} voxels, PERK is"
        sentences += _sentence(start, [_speed(rows, "unknowns", method) for method in rivals])
        sentences += _sentence("In that sweep, PERK is", [_accuracy(rows, method) for method in rivals])
    rows = sweeps.get("voxels")
    if rows:
        start = f"As the voxels grow, with {rows[0]['unknowns']} unknowns, PERK is"
        sentences += _sentence(start, [_speed(rows, "voxels", method) for method in rivals])
    rows = sweeps.get("real")
    if rows:
        sentences += _sentence(f"{rows[0]['voxels']:,} real voxels of the first subject take", list(map(_cost, rows)))
    for unknowns in sorted({row["unknowns"] for row in brains}):
        rows = [row for row in brains if row["unknowns"] == unknowns]
        start = f"A brain of {rows[0]['voxels']:,} voxels with {unknowns} unknowns takes"
        sentences += _sentence(start, list(map(_cost, rows)))
    return sentences
