"""Which series share a protocol, and how one that no other subject has differs from the nearest."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import NamedTuple, Self

from pydantic import JsonValue

from hpcqmri.derivatives.records import Results
from hpcqmri.discovery.subjects import counted_unit, participant_of
from hpcqmri.io.images.stack import Arrangement
from hpcqmri.physics.sequences import SEQUENCES
from hpcqmri.physics.sequences.settings import Kind

_MOST_CANDIDATES = 20  # for the nearest protocol, so that the cost stays linear in the cohort
_UNITS = {Kind.TIME: (1000, " ms"), Kind.ANGLE: (1, "°"), Kind.PHASE: (1, "°")}
_Scan = dict[str, JsonValue]


def _rounded(value: JsonValue) -> JsonValue:
    """Round a protocol's numbers. Scanners report one protocol with slightly different times."""
    if isinstance(value, dict):
        return {key: _rounded(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_rounded, value))
    if isinstance(value, float):
        return float(f"{value:.3g}")
    return value


class Protocol(NamedTuple):
    """A series' scans and known maps."""

    key: str  # JSON, which is equal for equal protocols
    files: tuple[str, ...]  # the name of each scan's file; only the first file's if they aren't one to one

    @classmethod
    def of(cls, results: Results, arrangement: Arrangement) -> Self:
        """Take a series' protocol from the job in its sidecars."""
        job = results.provenance["hpcqmri"]["job"]
        scans = job.get("scans", [])
        given = job["input"].get("known", {})
        known = sorted(name for name, table in given.items() if isinstance(table, dict))
        files = [PurePath(path).name for path in job["input"]["images"]]
        places = arrangement.places or range(len(files))
        has_volume_each = sorted(places) == list(range(len(files)))
        if has_volume_each and len(files) == len(scans):
            files = [name for _, name in sorted(zip(places, files, strict=True))]
        else:
            files = files[:1]
        return cls(json.dumps({"scans": _rounded(scans), "maps": known}, sort_keys=True), tuple(files))


def _shown(scan: _Scan, key: str) -> str:
    value = scan.get(key)
    if value is None:
        return "not set"
    sequence = SEQUENCES.get(str(scan.get("sequence")))
    if sequence is None or key not in sequence.model_fields or sequence.kind_of(key) not in _UNITS:
        return json.dumps(value)[:80]
    factor, unit = _UNITS[sequence.kind_of(key)]
    if not isinstance(value, list):
        value = [value]
    return ", ".join(f"{factor * float(str(number)):g}" for number in value) + unit


def _scan_differences(scan: _Scan, usual: _Scan, where: str) -> Iterator[str]:
    for key in scan | usual:
        if scan.get(key) != usual.get(key):
            yield f"{key} is {_shown(scan, key)} in {where}, but {_shown(usual, key)}"


def _differences(protocol: Protocol, usual_key: str) -> list[str]:
    """Return a clause for each difference. Each ends in the usual value."""
    here = json.loads(protocol.key)
    usual = json.loads(usual_key)
    count = len(here["scans"])
    series = f"the series of {protocol.files[0]}"
    clauses = []
    if count != len(usual["scans"]):
        clause = f"the number of scans is {count} in {series}, but {len(usual['scans'])}"
        clauses += [clause] * max(count, len(usual["scans"]))  # as every scan counts as another
    else:
        for index, (scan, usual_scan) in enumerate(zip(here["scans"], usual["scans"], strict=True)):
            where = f"scan {index + 1} of {series}"
            if len(protocol.files) == count:
                where = protocol.files[index]
            clauses += _scan_differences(scan, usual_scan, where)
    for name in sorted({*here["maps"]} - {*usual["maps"]}):
        clauses.append(f"a {name} map is given for {series}, but none")
    for name in sorted({*usual["maps"]} - {*here["maps"]}):
        clauses.append(f"no {name} map is given for {series}, but there is one")
    return clauses


class Grouping(NamedTuple):
    """Which protocol each series is judged within, and how an odd one differs. Both are by prefix."""

    groups: dict[str, str]  # the key of the protocol that a series is judged within
    differences: dict[str, str]  # for a series whose protocol no other subject has


def group_by_protocol(protocols: Mapping[str, Protocol]) -> Grouping:
    """Group series by protocol. One that only a single subject has joins the nearest that several share."""
    series_counts = Counter(protocol.key for protocol in protocols.values())
    users = dict.fromkeys((protocol.key, participant_of(prefix)) for prefix, protocol in protocols.items())
    subject_counts = Counter(key for key, _ in users)
    shared = [key for key, count in subject_counts.most_common() if count > 1]
    if not shared:
        shared = [key for key, _ in series_counts.most_common(1)]
    is_usual = set(shared)
    unit = counted_unit(protocols)
    grouping = Grouping({}, {})
    for prefix, protocol in protocols.items():
        if protocol.key in is_usual:
            grouping.groups[prefix] = protocol.key
            continue
        candidates = {key: _differences(protocol, key) for key in shared[:_MOST_CANDIDATES]}
        nearest, differences = min(candidates.items(), key=lambda candidate: len(candidate[1]))
        grouping.groups[prefix] = nearest
        if differences:
            share = f"{series_counts[nearest]:,} of the {len(protocols):,} {unit}"
            grouping.differences[prefix] = f"{differences[0]} in the nearest protocol, that of {share}"
    return grouping
