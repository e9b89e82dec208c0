"""The `[[scans]]` tables."""

import json
from collections.abc import Sequence
from pathlib import Path

from hpcqmri.core.errors import InputError, suggest
from hpcqmri.core.recent import Recent
from hpcqmri.core.schema import as_list, lower_keys, word
from hpcqmri.io.images.image import MOST_VOLUMES
from hpcqmri.io.paths import resolve
from hpcqmri.io.text import read_envelope
from hpcqmri.physics.sequences import SEQUENCES, Scan
from hpcqmri.physics.sequences.spoiling import SPOILING_KEYS, SpoiledScan
from hpcqmri.physics.slice_profile import PULSE_KEYS
from hpcqmri.spec.validation import TomlTable, validate

_parsed: Recent[list[Scan]] = Recent(64)  # a cohort's subjects have few protocols


def scan_keys() -> list[str]:
    """Return the keys that the table of any sequence may have."""
    keys = ["sequence"]
    for kind in SEQUENCES.values():
        keys += kind.model_fields
    return list(dict.fromkeys(keys))


def require_spoiler(table: TomlTable, kind: type[Scan], where: str) -> None:
    """Refuse the keys of RF spoiling in the table of a sequence that has none."""
    if issubclass(kind, SpoiledScan):
        return
    spoiling_keys = [key for key in SPOILING_KEYS if key in table]
    if not spoiling_keys:
        return
    hint = ""
    if "phase_increment" in kind.model_fields:
        hint = "; its phase cycling is `phase_increment`"
    raise InputError(
        f"{where}.{spoiling_keys[0]}: sequence '{kind.sequence}' has no RF spoiling{hint}."
        " Remove the key, which is for 'spgr' and 'stfr'"
    )


def sequence_of(table: TomlTable, where: str) -> type[Scan]:
    """Return the class of the sequence that a table names. `where` names the table in messages."""
    name = word(table.get("sequence"))
    if name is None:
        raise InputError(f"{where}.sequence is missing. {suggest(str(name), SEQUENCES)}")
    if not isinstance(name, str) or name not in SEQUENCES:
        raise InputError(f"{where}.sequence = {name!r} is unknown. {suggest(str(name), SEQUENCES)}")
    require_spoiler(table, SEQUENCES[name], where)
    return SEQUENCES[name]


def named_tables(tables: Sequence[TomlTable]) -> list[TomlTable]:
    """Return the tables, with each sequence's name as it is registered."""
    named = []
    for number, table in enumerate(tables, 1):
        named.append(table | {"sequence": sequence_of(table, f"scans[{number}]").sequence})
    return named


def missing_keys(table: TomlTable) -> list[str]:
    """Return the keys that a table's sequence needs, and that it lacks."""
    fields = SEQUENCES[table["sequence"]].model_fields
    return [key for key, field in fields.items() if field.is_required() and key not in table]


def has_lists(table: TomlTable) -> bool:
    """Return whether a table lists any setting, and so gives the order of its volumes itself."""
    return any(isinstance(value, list) for value in table.values())


def needs_sidecars(tables: Sequence[TomlTable]) -> bool:
    """Return whether any table lacks a key that its sequence needs, which the sidecars must then give."""
    return any(map(missing_keys, named_tables(tables)))


def parse_scans(tables: Sequence[TomlTable]) -> list[Scan]:
    """Parse the tables. A list in a table stands for one scan for each element."""
    try:
        cache_key = json.dumps(tables)
    except (TypeError, ValueError):  # Python's own objects, such as arrays
        return _parse(tables)
    return list(_parsed.get(cache_key, lambda: _parse(tables)))


def _columns(table: TomlTable, kind: type[Scan]) -> dict[str, list[object]]:
    """Return each key's values: one for each of the table's scans, or one for all."""
    columns: dict[str, list[object]] = {}
    for key, value in table.items():
        if key in kind.listed_keys:  # the whole list belongs to one scan
            columns[key] = [value]
        else:
            columns[key] = as_list(value)
    del columns["sequence"]
    return columns


def _count_of_scans(columns: dict[str, list[object]], where: str) -> int:
    lengths = {key: len(values) for key, values in columns.items() if len(values) != 1}
    distinct_lengths = set(lengths.values())
    if len(distinct_lengths) > 1 or 0 in distinct_lengths:
        described = ", ".join(f"{key} has {length}" for key, length in lengths.items())
        raise InputError(f"{where}: lists in one table must have equal lengths, above zero, but {described}")
    return max(lengths.values(), default=1)


def _parse(tables: Sequence[TomlTable]) -> list[Scan]:
    scans: list[Scan] = []
    for number, table in enumerate(tables, 1):
        where = f"scans[{number}]"
        kind = sequence_of(table, where)
        columns = _columns(table, kind)
        for row in range(_count_of_scans(columns, where)):
            settings = {key: values[row % len(values)] for key, values in columns.items()}
            scans.append(validate(kind, settings, where))
            if len(scans) > MOST_VOLUMES:
                break
        if sum(scan.volumes for scan in scans) > MOST_VOLUMES:
            raise InputError(f"the scans have over {MOST_VOLUMES:,} volumes, which is the limit")
    if not scans:
        raise InputError("there are no [[scans]]. Add one for each acquisition; `hpcqmri init` lists examples")
    return scans


def pulse_files(profile: TomlTable, base: Path) -> dict[str, Path]:
    """Return the files that a `slice_profile` table names, by their keys. Their paths start from `base`."""
    keys = [key for key in PULSE_KEYS if isinstance(profile.get(key), str | Path)]
    return {key: resolve(base, str(profile[key])) for key in keys}


def with_pulse_samples(tables: Sequence[TomlTable], base: Path) -> list[TomlTable]:
    """Put samples in place of the files that slice profiles name, so that results depend on what those hold."""
    filled = []
    for table in tables:
        profile = lower_keys(table.get("slice_profile"))
        if isinstance(profile, dict):
            samples = {key: read_envelope(path) for key, path in pulse_files(profile, base).items()}
            table = table | {"slice_profile": profile | samples}
        filled.append(table)
    return filled
