"""The `[[scans]]` tables."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hpcqmri.core.errors import InputError, suggest
from hpcqmri.core.recent import Recent
from hpcqmri.core.schema import as_list, lower_keys, word
from hpcqmri.io.images.image import MOST_VOLUMES
from hpcqmri.io.paths import resolve
from hpcqmri.io.text import read_envelope
from hpcqmri.physics.sequences import SEQUENCES, Scan
from hpcqmri.physics.sequences.spoiling import SPOILING_KEYS, SpoiledScan
from hpcqmri.physics.slice_profile import PULSE_KEYS
from hpcqmri.spec.validation import validate

_parsed: Recent[list[Scan]] = Recent(64)  # a cohort's subjects have few protocols


def scan_keys() -> list[str]:
    """Return the keys that the table of any sequence may have."""
    keys = ["sequence"]
    for kind in SEQUENCES.values():
        keys += kind.model_fields
    return list(dict.fromkeys(keys))


def require_spoiler(table: dict[str, Any], kind: type[Scan], where: str) -> None:
    if not issubclass(kind, SpoiledScan) and (key := next((key for key in SPOILING_KEYS if key in table), None)):
        other = "; its phase cycling is `phase_increment`" if "phase_increment" in kind.model_fields else ""
        raise InputError(
            f"{where}.{key}: sequence '{kind.sequence}' has no RF spoiling{other}. Remove the key, which is for 'spgr'"
            " and 'stfr'"
        )


def sequence_of(table: dict[str, Any], where: str) -> type[Scan]:
    name = word(table.get("sequence"))
    if not isinstance(name, str) or name not in SEQUENCES:
        stated = "is missing" if name is None else f"= {name!r} is unknown"
        raise InputError(f"{where}.sequence {stated}. {suggest(str(name), SEQUENCES)}")
    require_spoiler(table, SEQUENCES[name], where)
    return SEQUENCES[name]


def named_tables(tables: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return the tables, with each sequence's name as it is registered."""
    named = []
    for number, table in enumerate(tables, 1):
        named.append(table | {"sequence": sequence_of(table, f"scans[{number}]").sequence})
    return named


def missing_keys(table: dict[str, Any]) -> list[str]:
    """Return the keys that a table's sequence needs, and that it lacks."""
    fields = SEQUENCES[table["sequence"]].model_fields
    return [key for key, field in fields.items() if field.is_required() and key not in table]


def needs_sidecars(tables: Sequence[dict[str, Any]]) -> bool:
    return any(map(missing_keys, named_tables(tables)))


def parse_scans(tables: Sequence[dict[str, Any]]) -> list[Scan]:
    """Parse the tables. A list in a table stands for one scan for each element."""
    try:
        name = json.dumps(tables)
    except (TypeError, ValueError):  # Python's own objects, such as arrays
        return _parse(tables)
    return list(_parsed.get(name, lambda: _parse(tables)))


def _parse(tables: Sequence[dict[str, Any]]) -> list[Scan]:
    scans: list[Scan] = []
    for number, table in enumerate(tables, 1):
        where = f"scans[{number}]"
        kind = sequence_of(table, where)
        settings = {key: [value] if key in kind.listed_keys else as_list(value) for key, value in table.items()}
        del settings["sequence"]
        lengths = {key: len(values) for key, values in settings.items() if len(values) != 1}
        if len(set(lengths.values())) > 1 or 0 in lengths.values():
            found = ", ".join(f"{key} has {length}" for key, length in lengths.items())
            raise InputError(f"{where}: lists in one table must have equal lengths, above zero, but {found}")
        for i in range(max(lengths.values(), default=1)):
            scans.append(validate(kind, {key: values[i % len(values)] for key, values in settings.items()}, where))
            if len(scans) > MOST_VOLUMES:
                break
        if sum(scan.volumes for scan in scans) > MOST_VOLUMES:
            raise InputError(f"the scans have over {MOST_VOLUMES:,} volumes, which is the limit")
    if not scans:
        raise InputError("there are no [[scans]]. Add one for each acquisition; `hpcqmri init` lists examples")
    return scans


def with_pulse_samples(tables: Sequence[dict[str, Any]], base: Path) -> list[dict[str, Any]]:
    """Put samples in place of the files that slice profiles name, so that results depend on what those hold."""

    def read(table: dict[str, Any]) -> dict[str, Any]:
        profile = lower_keys(table.get("slice_profile"))
        if not isinstance(profile, dict):
            return table
        files = {key: profile[key] for key in PULSE_KEYS if isinstance(profile.get(key), str | Path)}
        return table | {
            "slice_profile": profile | {key: read_envelope(resolve(base, str(path))) for key, path in files.items()}
        }

    return list(map(read, tables))
