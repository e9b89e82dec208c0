"""A subject's BIDS images as series, each with the entities that name its maps."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import listed
from hpcqmri.discovery import bids
from hpcqmri.discovery.bids import Entities, File
from hpcqmri.discovery.joining import Joined, Joining, Piece, join
from hpcqmri.discovery.reading import Reading

_WITHIN_A_SERIES = frozenset(("sub", "echo", "flip", "inv", "mt", "part"))
_WEIGHTING = re.compile(r"(?i)(pd|mt|t1)w")  # BIDS advises it in `acq`


class BidsSeries(NamedTuple):
    """The files of one scan; or those of a piece, and the pieces that leave its scan in doubt."""

    files: list[File]
    rivals: Sequence[Piece] = ()

    def require_one_reading(self) -> None:
        """Refuse a piece that makes a scan in several ways."""
        if self.rivals:
            names = listed([piece.paths[0].name for piece in self.rivals])
            raise InputError(
                f"{self.files[0].path.name} is only part of a scan, and makes one in several ways with {names}. Give"
                " the images that belong together the same acq and run, or move the others away"
            )


def _shared_entities(scan: Joined) -> Entities:
    first, *further = scan.naming or scan.pieces
    shared = set(first.labels.items())
    for piece in further:
        shared.intersection_update(piece.labels.items())
    return tuple(pair for pair in first.labels.items() if pair in shared)


def _with_protocol(scan: Joined) -> Entities:
    """Return the shared entities, and what `acq` holds besides the weighting."""
    pieces = scan.naming or scan.pieces
    protocols = {_WEIGHTING.sub("", piece.labels.get("acq", "")) for piece in pieces}
    shared = dict(_shared_entities(scan))
    if len(protocols) == 1 and "" not in protocols:
        shared.setdefault("acq", protocols.pop())
    return tuple((key, shared[key]) for key in pieces[0].labels if key in shared)


def _first_entities(scan: Joined) -> Entities:
    return tuple((scan.naming or scan.pieces)[0].labels.items())


def _names(scans: Sequence[Joined]) -> list[Entities]:
    """Name each scan by what its pieces share, and by more where two would have one name."""
    names = list(map(_shared_entities, scans))
    for longer in (_with_protocol, _first_entities):
        if len(set(names)) == len(names):
            break
        counts = Counter(names)
        for index, scan in enumerate(scans):
            if counts[names[index]] > 1:
                names[index] = longer(scan)
    return names


def _sessions(files: Sequence[File], kind: Joining) -> list[dict[Entities, list[File]]]:
    """Group files by the entities that no scan crosses, and then by the rest."""
    by_labels: dict[Entities, list[File]] = {}
    for file in files:
        labels = [pair for pair in file.entities.items() if pair[0] not in _WITHIN_A_SERIES]
        by_labels.setdefault(tuple(labels), []).append(file)
    sessions: dict[Entities, dict[Entities, list[File]]] = {}
    for shared, members in by_labels.items():
        fixed = tuple(pair for pair in shared if pair[0] not in kind.free_labels)
        sessions.setdefault(fixed, {})[shared] = members
    return list(sessions.values())


def find_series(
    root: Path, label: str, suffix: str, reading: Reading, with_mt: bool, top_level: bids.TopLevel
) -> dict[Entities, BidsSeries]:
    """Return a subject's series. Converters often give each image an `acq` or `run` of its own; those are joined."""
    files = reading.among(bids.images_in_any_case(root, label, (suffix, *reading.other_suffixes)))
    files = [file for file in files if with_mt or file.entities.get("mt") != "on"]
    kind = reading.joining(suffix, with_mt)
    scans = []
    files_of = {}
    for session in _sessions(files, kind):
        pieces = []
        for labels, members in session.items():
            read = partial(bids.series_metadata, root, members, suffix, top_level)
            pieces.append(Piece([file.path for file in members], read, dict(labels)))
            files_of[pieces[-1]] = members
        scans += join(pieces, kind)
    all_series = {}
    for name, scan in zip(_names(scans), scans, strict=True):
        members = []
        for piece in (*scan.pieces, *scan.spares):
            members += files_of[piece]
        all_series[name] = BidsSeries(members, scan.rivals)
    return all_series
