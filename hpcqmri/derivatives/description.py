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


def describe_dataset(root: Path, raw: Path | None, methods: Sequence[str] = ()) -> None:
    """Write a folder's description. With `methods`, its maps lie in those folders, which are datasets themselves."""
    if raw and (before := raw_dataset(root)) and _participants(before) not in (None, _participants(raw)):
        log.warning(
            "Warning: the maps in %s came from %s, whose participants.tsv differs. regions.tsv now takes that of %s.",
            root,
            before,
            raw,
        )
    description = {
        "Name": "Quantitative maps by hpcqmri",
        "BIDSVersion": "1.11.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "hpcqmri", "Version": __version__, "Description": f"Output format {FORMAT}"}],
    }
    links = {"DatasetLinks": {"raw": raw.resolve().as_uri()}} if raw else {}
    write_json(root / "dataset_description.json", description | links)
    ignore = root / ".bidsignore"
    lines = ignore.read_text(errors="replace").splitlines() if ignore.exists() else []
    patterns = dict.fromkeys([*lines, *_IGNORED, *methods])
    write_text(ignore, "".join(f"{pattern}\n" for pattern in patterns))
    if not methods and not (root / "zarr" / "zarr.json").exists():
        group = {"zarr_format": 3, "node_type": "group", "attributes": {"format": FORMAT}}
        write_json(root / "zarr" / "zarr.json", group)


def raw_dataset(root: Path) -> Path | None:
    """Return the BIDS dataset that the maps came from, if it is still there."""
    link = (read_own_json(root / "dataset_description.json") or {}).get("DatasetLinks", {}).get("raw")
    path = Path(unquote(urlparse(link).path)) if link else None
    return path if path and path.is_dir() else None
