"""From what a user types to the names of files."""

import glob
import re
from pathlib import Path

from hpcqmri.core.errors import InputError


def by_number(text: str) -> list[str | int]:
    """Return a sort key under which echo-2 comes before echo-10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", text))]


def resolve(base: Path, text: str) -> Path:
    if "\0" in text:
        raise InputError(f"the path {text!r} holds a null character; retype it")
    return base / (Path.home() / text[2:] if text.startswith("~/") else text)


def is_glob(pattern: str) -> bool:
    return re.search(r"[*?[]", pattern) is not None


def expand(base: Path, pattern: str) -> list[Path]:
    """Expand a path, or a glob in numerical order. A glob leaves out sidecars."""
    literal = resolve(base, pattern)
    if not is_glob(pattern) or literal.exists():
        return [literal]
    names = glob.glob(str(resolve(Path(), pattern)), root_dir=base)  # noqa: PTH207 - Path.glob refuses absolute patterns
    names = [name for name in names if not name.lower().endswith((".json", ".bval", ".bvec"))]
    names = [name for name in names if not (name.endswith(".img") and f"{name[:-3]}hdr" in names)]
    if not names:
        raise InputError(f"no image matches {literal}. Check the pattern; it is relative to the file that holds it")
    return [base / name for name in sorted(names, key=by_number)]


def sidecar_path(path: Path) -> Path:
    return path.with_name(
        re.sub(r"(\.(nii|hdr|img|mgz|mgh))?(\.gz|\.zarr)?$", "", path.name, count=1, flags=re.IGNORECASE) + ".json"
    )
