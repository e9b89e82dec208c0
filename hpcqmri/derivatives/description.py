"""The files that make the output folder a BIDS derivative dataset."""

import logging
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import unquote, urlparse

from hpcqmri.core.version import __version__
from hpcqmri.io.storage.files import read_own_json, write_json, write_text
from hpcqmri.io.storage.store import FORMAT
from hpcqmri.runtime.session import LOG

log = logging.getLogger("hpcqmri")
_FOLDERS = ("zarr/", "zarr", "group/", "group")
_IGNORED = ("*_xfm.txt", "*.html", "series.js", LOG, "summary.tsv", "regions.*", "qc.*", *_FOLDERS, "*_param-*")


def _participants(raw: Path) -> bytes | None:
    table = raw / "participants.tsv"
    return table.read_bytes() if table.is_file() else None


def _warn_of_other_participants(root: Path, raw: Path) -> None:
    before = raw_dataset(root)
    if before and _participants(before) not in (None, _participants(raw)):
        log.warning(
            "Warning: the maps in %s came from %s, whose participants.tsv differs. regions.tsv now takes that of %s.",
            root,
            before,
            raw,
        )


def describe_dataset(root: Path, raw: Path | None, methods: Sequence[str] = ()) -> None:
    """Write a folder's description. With `methods`, its maps lie in those folders, which are datasets themselves."""
    description: dict[str, object] = {
        "Name": "Quantitative maps by hpcqmri",
        "BIDSVersion": "1.11.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "hpcqmri", "Version": __version__, "Description": f"Output format {FORMAT}"}],
    }
    if raw:
        _warn_of_other_participants(root, raw)
        description["DatasetLinks"] = {"raw": raw.resolve().as_uri()}
    write_json(root / "dataset_description.json", description)
    ignore = root / ".bidsignore"
    lines = []
    if ignore.exists():
        lines = ignore.read_text(errors="replace").splitlines()
    patterns = dict.fromkeys([*lines, *_IGNORED, *methods])
    write_text(ignore, "".join(f"{pattern}\n" for pattern in patterns))
    if not methods and not (root / "zarr" / "zarr.json").exists():
        group = {"zarr_format": 3, "node_type": "group", "attributes": {"format": FORMAT}}
        write_json(root / "zarr" / "zarr.json", group)


def raw_dataset(root: Path) -> Path | None:
    """Return the BIDS dataset that the maps came from, if it is still there."""
    description = read_own_json(root / "dataset_description.json") or {}
    link = description.get("DatasetLinks", {}).get("raw")
    if not link:
        return None
    path = Path(unquote(urlparse(link).path))
    return path if path.is_dir() else None
