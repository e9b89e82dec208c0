"""From what a user types to the names of files."""

import bisect
import fnmatch
import os
import re
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from hpcqmri.core.errors import InputError
from hpcqmri.io.presence import require_local

_LARGE_FOLDER = 100  # names


def by_number(text: str) -> list[str | int]:
    """Return a sort key under which echo-2 comes before echo-10."""
    pieces = re.split(r"([0-9]+)", text)
    pieces[1::2] = map(int, pieces[1::2])  # every other piece is a run of digits
    return pieces


def resolve(base: Path, text: str) -> Path:
    """Return the path that a user typed, from `base` if it is relative. "~/" stands for the home folder."""
    if "\0" in text:
        raise InputError(f"the path {text!r} holds a null character; retype it")
    if "://" in text:
        require_local(text)
    if text.startswith("~/"):
        return base / Path.home() / text[2:]
    return base / text


def is_glob(pattern: str) -> bool:
    """Return whether it holds any of a shell's wildcards: *, ? or [."""
    return re.search(r"[*?[]", pattern) is not None


def _words(text: str) -> list[str]:
    return re.split(r"[^A-Za-z0-9]", text)


@dataclass
class _Listing:
    """A folder's names, which a pattern needn't all be tried on."""

    names: list[str]  # sorted

    @cached_property
    def _by_word(self) -> dict[str, list[str]]:
        index = defaultdict(list)
        for name in self.names:
            for word in set(_words(name)):
                index[word].append(name)
        return index

    def candidates(self, pattern: str) -> list[str]:
        """Return the names that start as the pattern does, or else those with its rarest whole word."""
        start, *later = re.split(r"[*?]", pattern.partition("[")[0])
        first = bisect.bisect_left(self.names, start)
        stop = bisect.bisect_right(self.names, start, key=lambda name: name[: len(start)])
        if stop - first >= _LARGE_FOLDER:
            whole_words = []
            for piece in later:
                whole_words += _words(piece)[1:-1]
            rarest = min((self._by_word.get(word, []) for word in whole_words), key=len, default=None)
            if rarest is not None and len(rarest) < stop - first:
                return rarest
        return self.names[first:stop]


@dataclass
class Listings:
    """Matches globs, and remembers the large folders that it lists: one folder may hold every subject's files."""

    _large: dict[Path, _Listing] = field(default_factory=dict)

    def _listing(self, folder: Path) -> _Listing:
        if folder in self._large:
            return self._large[folder]
        try:
            listing = _Listing(sorted(os.listdir(folder)))  # noqa: PTH208 - most names never need to become paths
        except OSError:
            return _Listing([])
        if len(listing.names) >= _LARGE_FOLDER:
            self._large[folder] = listing
        return listing

    def _matching(self, folder: Path, pattern: str) -> list[str]:
        matches = fnmatch.filter(self._listing(folder).candidates(pattern), pattern)
        return [name for name in matches if pattern.startswith(".") or not name.startswith(".")]

    def glob(self, base: Path, pattern: Path) -> list[str]:
        """Return the paths that match, as a shell would. They are relative to `base` if the pattern is."""
        matches = [Path()]
        for component in pattern.parts:
            if is_glob(component):
                folders = matches
                matches = []
                for folder in folders:
                    matches += [folder / name for name in self._matching(base / folder, component)]
            else:
                matches = [folder / component for folder in matches if os.path.lexists(base / folder / component)]
        return list(map(str, matches))

    def __getstate__(self) -> dict[str, object]:
        return {"_large": {}}  # another process lists for itself


def expand(base: Path, pattern: str, listings: Listings) -> list[Path]:
    """Expand a path, or a glob in numerical order. A glob leaves out sidecars."""
    literal = resolve(base, pattern)
    if not is_glob(pattern) or os.path.lexists(literal):
        return [literal]
    names = listings.glob(base, resolve(Path(), pattern))
    names = [name for name in names if not name.lower().endswith((".json", ".bval", ".bvec"))]
    names = [name for name in names if not (name.endswith(".img") and f"{name[:-3]}hdr" in names)]
    if not names:
        raise InputError(f"no image matches {literal}. Check the pattern; it is relative to the file that holds it")
    return [base / name for name in sorted(names, key=by_number)]


def sidecar_path(path: Path) -> Path:
    """Return where an image's sidecar would be: its name with .json for its extension."""
    stem = re.sub(r"(\.(nii|hdr|img|mgz|mgh))?(\.gz|\.zarr)?$", "", path.name, count=1, flags=re.IGNORECASE)
    return path.with_name(f"{stem}.json")
