"""The rule by which the pieces of a session make scans: their roles complement each other, and their sidecars agree.

Where a piece could join several others, the labels decide, then the sidecars, then free text, and then the order.
"""

import contextlib
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from difflib import SequenceMatcher
from functools import cached_property, partial
from pathlib import Path

from hpcqmri.core.errors import InputError
from hpcqmri.core.grid import Grid
from hpcqmri.io.images import agreement
from hpcqmri.io.images.image import Image
from hpcqmri.io.images.opening import open_image
from hpcqmri.io.images.sidecar import Sidecar

Roles = frozenset[Hashable]
_MEANT_TO_DIFFER = ("flipangle", "inversiontime", "mtstate")


@dataclass(frozen=True, eq=False)
class Piece:
    """Images that belong together for certain: a series of an export, or BIDS files with the same entities.

    Its files are read only if the names leave a doubt. One that can't be read is reported when its scan is checked.
    """

    paths: Sequence[Path]
    read: Callable[[], Sequence[Sidecar]]
    labels: Mapping[str, str] = field(default_factory=dict)  # its entities, such as acq and run

    @cached_property
    def sidecars(self) -> Sequence[Sidecar]:
        """Its files' sidecars, which are empty if any can't be read."""
        with contextlib.suppress(InputError):
            return self.read()
        return [Sidecar(path) for path in self.paths]

    @cached_property
    def image(self) -> Image | None:
        """Its first image, if that can be opened."""
        with contextlib.suppress(InputError):
            return open_image(self.paths[0])
        return None

    @property
    def number(self) -> float | None:
        """Its place in the order of acquisition."""
        run = self.labels.get("run", "")
        if run.isdigit():
            return self.sidecars[0].number("SeriesNumber") or int(run)
        return self.sidecars[0].number("SeriesNumber")

    def lies_elsewhere(self, other: "Piece") -> bool:
        """Return whether its matrix or voxel size is known to differ from the other's."""
        if self.image is None or other.image is None:
            return False
        return _extent(self.image.grid) != _extent(other.image.grid)


def _extent(grid: Grid) -> Hashable:
    """Return what stays the same if the subject moves, or the voxels are stored in another order."""
    spacing = grid.spacing.round(2).tolist()
    return tuple(sorted(zip(grid.shape, spacing, strict=True)))


class Joining(ABC):
    """What the rule needs to know of a kind of scan."""

    free_labels: tuple[str, ...] = ("acq", "run")  # in which the pieces of one scan may differ

    @abstractmethod
    def roles(self, pieces: Sequence[Piece]) -> list[Roles]:
        """Return the roles that each of a session's pieces fills. One that fills none is a spare."""

    @abstractmethod
    def is_whole(self, roles: Roles) -> bool:
        """Return whether these roles can be mapped."""

    def takes_more(self, roles: Roles) -> bool:
        """Return whether pieces with these roles may still join others."""
        return not self.is_whole(roles)

    def names_the_scan(self, roles: Roles) -> bool:
        """Return whether the labels of a piece with these roles count for the name of the maps."""
        return bool(roles)

    def conflict(self, first: Piece, second: Piece) -> bool:
        """Return whether two pieces can't be of one scan. Lesser differences are warned of when it is checked."""
        return False


@dataclass(frozen=True, eq=False)
class Joined:
    """The pieces of one scan, and the roles that they fill."""

    pieces: list[Piece]
    roles: Roles
    naming: list[Piece]  # those whose labels name it
    spares: list[Piece] = field(default_factory=list)  # which its reading leaves out, with a note
    rivals: list[Piece] = field(default_factory=list)  # any of which could complete it, if nothing tells which


_Link = Callable[[Joined, Joined], bool]
_Distance = Callable[[Joined, Joined], float]


def _merged(scans: Sequence[Joined]) -> Joined:
    pieces = []
    naming = []
    roles: Roles = frozenset()
    for scan in scans:
        pieces += scan.pieces
        naming += scan.naming
        roles |= scan.roles
    return Joined(pieces, roles, naming)


def _connected(scans: Sequence[Joined], is_linked: _Link) -> list[list[Joined]]:
    """Group the scans that are linked, directly or through others."""
    groups: list[list[Joined]] = []
    for scan in scans:
        touched = [group for group in groups if any(is_linked(member, scan) for member in group)]
        groups = [group for group in groups if group not in touched]
        groups.append([*itertools.chain.from_iterable(touched), scan])
    return groups


def _share(label: str, first: Joined, second: Joined) -> bool:
    values = {piece.labels.get(label) for piece in (*first.pieces, *second.pieces)}
    return len(values) == 1


def _sidecar_distance(first: Joined, second: Joined) -> float:
    ours = first.pieces[0]
    theirs = second.pieces[0]
    differences = agreement.differences(ours.sidecars[0], theirs.sidecars[0], _MEANT_TO_DIFFER)
    if ours.lies_elsewhere(theirs):
        return len(differences) + 1
    return len(differences)


def _free_text(piece: Piece) -> str:
    labels = [value for label, value in piece.labels.items() if label != "run"]
    return " ".join([*labels, piece.sidecars[0].text("ProtocolName"), piece.sidecars[0].text("SeriesDescription")])


def _text_distance(first: Joined, second: Joined) -> float:
    return 1 - SequenceMatcher(None, _free_text(first.pieces[0]), _free_text(second.pieces[0])).ratio()


@dataclass(frozen=True)
class _Session:
    """Applies the rule to one session's scans, each of which starts as a single piece."""

    kind: Joining
    later_repeat_wins: bool

    def fit(self, first: Joined, second: Joined) -> bool:
        """Return whether two may be one scan: they share no role, both take more, and no pieces conflict."""
        if first.roles & second.roles:
            return False
        if not (self.kind.takes_more(first.roles) and self.kind.takes_more(second.roles)):
            return False
        return not any(self.kind.conflict(*pair) for pair in itertools.product(first.pieces, second.pieces))

    def all_fit(self, scans: Sequence[Joined]) -> bool:
        return all(self.fit(*pair) for pair in itertools.combinations(scans, 2))

    def joined_where(self, scans: Sequence[Joined], is_linked: _Link) -> list[Joined]:
        """Join the scans that fit and are linked, wherever there is only one way to."""
        joined = []
        for group in _connected(scans, lambda first, second: is_linked(first, second) and self.fit(first, second)):
            if self.all_fit(group):
                joined.append(_merged(group))
            else:
                joined += group
        return joined

    def nearest(self, scans: Sequence[Joined], distance: _Distance) -> _Link:
        """Link two scans unless either has a nearer candidate for the other's roles."""

        def prefers(scan: Joined, partner: Joined) -> bool:
            rivals = [rival for rival in scans if rival.roles & partner.roles and self.fit(scan, rival)]
            return all(distance(scan, partner) <= distance(scan, rival) for rival in rivals)

        return lambda first, second: self.fit(first, second) and prefers(first, second) and prefers(second, first)

    def in_stretches(self, scans: Sequence[Joined]) -> list[Joined]:
        """Join neighbours in the order of acquisition, until a role comes again."""
        stretches: list[list[Joined]] = []
        for scan in sorted(scans, key=lambda scan: scan.pieces[0].number or 0):
            if stretches and self.all_fit([*stretches[-1], scan]):
                stretches[-1].append(scan)
            else:
                stretches.append([scan])
        return list(map(_merged, stretches))

    def leaves_none_over(self, joined: Sequence[Joined], before: Sequence[Joined]) -> bool:
        """Return whether every scan has found a partner, and is whole."""
        unchanged = [scan.pieces for scan in before]
        return all(self.kind.is_whole(scan.roles) and scan.pieces not in unchanged for scan in joined)

    def among_equals(self, scans: list[Joined]) -> list[Joined]:
        """Join scans that their sidecars don't tell apart. Weaker evidence counts only if it leaves no piece over."""
        if self.all_fit(scans):
            return [_merged(scans)]
        by_text = self.joined_where(scans, self.nearest(scans, _text_distance))
        if self.leaves_none_over(by_text, scans):
            return by_text
        by_order = self.in_stretches(scans)
        is_ordered = len({scan.pieces[0].number for scan in scans} - {None}) == len(scans)
        if self.later_repeat_wins or (is_ordered and self.leaves_none_over(by_order, scans)):
            return by_order
        for scan in scans:
            if not self.kind.is_whole(scan.roles):
                partners = [rival for rival in scans if self.fit(scan, rival)]
                repeats = [rival for rival in scans if rival is not scan and rival.roles & scan.roles]
                scan.rivals.extend(rival.pieces[0] for rival in (*partners, *repeats))
        return scans

    def joined(self, scans: list[Joined]) -> list[Joined]:
        """Join by the labels, then wherever there is only one way to, then by the sidecars, and last among equals."""
        if any(piece.labels for piece in _merged(scans).pieces):
            for label in ("run", "acq"):
                scans = self.joined_where(scans, partial(_share, label))
        scans = self.joined_where(scans, lambda _first, _second: True)
        if len(scans) == 1:
            return scans
        joined = []
        for agreeing in _connected(scans, self.nearest(scans, _sidecar_distance)):
            joined += self.among_equals(agreeing)
        return joined


def _host(spare: Piece, scans: Sequence[Joined]) -> Joined:
    """Return the scan that shares most labels with a spare, and of those the nearest in the order of acquisition."""

    def closeness(scan: Joined) -> tuple[int, float]:
        shared = max(len(piece.labels.items() & spare.labels.items()) for piece in scan.pieces)
        return shared, -min(abs((piece.number or 0) - (spare.number or 0)) for piece in scan.pieces)

    return max(scans, key=closeness)


def join(pieces: Sequence[Piece], kind: Joining, later_repeat_wins: bool = False) -> list[Joined]:
    """Return the scans that one session's pieces make. Every piece is in exactly one.

    Repeats that nothing sorts out stay apart, each with its `rivals`, unless the `later_repeat_wins`.
    """
    if len(pieces) == 1:
        return [Joined(list(pieces), frozenset(), list(pieces))]
    singles = []
    for piece, roles in zip(pieces, kind.roles(pieces), strict=True):
        single = Joined([piece], roles, naming=[])
        if kind.names_the_scan(roles):
            single.naming.append(piece)
        singles.append(single)
    scans = _Session(kind, later_repeat_wins).joined([single for single in singles if single.roles])
    if not scans:
        return singles
    for single in singles:
        if not single.roles:
            _host(single.pieces[0], scans).spares.extend(single.pieces)
    return sorted(scans, key=lambda scan: min(map(pieces.index, scan.pieces)))
