"""Which of a subject's raw B1 images make one scan."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

from hpcqmri.discovery.bids import File
from hpcqmri.io.images import agreement
from hpcqmri.io.images.flip_scans import is_anatomy
from hpcqmri.io.images.opening import open_image
from hpcqmri.io.images.sidecar import Sidecar
from hpcqmri.io.paths import by_number
from hpcqmri.io.presence import passing_over_faults

_OF_AN_IMAGE = ("flip", "echo", "inv", "part")  # entities that differ within a scan
FREE_ENTITIES = ("run", "acq", *_OF_AN_IMAGE)  # converters give these to each series as they please


@dataclass(frozen=True)
class Piece:
    """One file of a raw B1 scan."""

    file: File
    sidecar: Sidecar

    @property
    def named_scan(self) -> Hashable:
        """What the files share whose names say that they are one scan."""
        entities = {key: value for key, value in self.file.entities.items() if key not in _OF_AN_IMAGE}
        entities["acq"] = re.sub(r"^(tr[12]|anat|famp)", "", entities.get("acq", ""))
        return self.file.suffix, frozenset(entities.items())

    @property
    def kind(self) -> Hashable:
        """What all files of a scan must share, such as their session."""
        entities = {key: value for key, value in self.file.entities.items() if key not in FREE_ENTITIES}
        return self.file.suffix, frozenset(entities.items())

    @property
    def role(self) -> Hashable:
        """What it gives to its scan, and no other file of that scan does."""
        sidecar = self.sidecar
        if self.file.suffix == "TB1TFL":
            return is_anatomy(sidecar), sidecar.is_angle_map
        if self.file.suffix == "TB1AFI":
            return sidecar.text(sidecar.key_for("tr") or "")
        if self.file.suffix == "TB1EPI":
            echo = sidecar.text("EchoTime"), sidecar.text("EchoNumber"), self.file.entities.get("echo")
            return sidecar.text("FlipAngle"), echo
        return sidecar.text("FlipAngle")

    @property
    def place(self) -> tuple[float, list[str | int]]:
        """Its place in the exam."""
        run = self.file.entities.get("run", "")
        return self.sidecar.number("SeriesNumber") or 0, by_number(f"{run}_{self.file.path.name}")


def _agree(first: Piece, second: Piece) -> bool:
    """Return whether their sidecars and headers allow that they are one scan."""
    intended = set(agreement.SETTINGS)
    if first.file.suffix == "TB1TFL":  # its map is derived, and its anatomy is not
        intended |= {"imagetype", "imagetypetext"}
    if agreement.differences(first.sidecar, second.sidecar, intended):
        return False
    with passing_over_faults():
        images = open_image(first.file.path), open_image(second.file.path)
        if first.file.suffix != "TB1EPI" and images[0].volumes + images[1].volumes > 2:  # one is whole by itself
            return False
        return images[0].grid.matches(images[1].grid)
    return False


def _complement(scan: Sequence[Piece], others: Sequence[Piece]) -> bool:
    """Return whether two sets of files may be one scan. All but TB1EPI have just two images."""
    if scan[0].kind != others[0].kind:
        return False
    if scan[0].file.suffix != "TB1EPI" and len(scan) + len(others) > 2:
        return False
    if {piece.role for piece in scan} & {piece.role for piece in others}:
        return False
    return _agree(scan[0], others[0])


def join_pieces(pieces: Sequence[Piece]) -> list[list[Piece]]:
    """Return the scans.

    Files that are named alike are one. Beyond that, they join the latest scan whose roles they complement and whose
    sidecars they agree with.
    """
    named: dict[Hashable, list[Piece]] = {}
    for piece in sorted(pieces, key=lambda piece: piece.place):
        named.setdefault(piece.named_scan, []).append(piece)
    scans: list[list[Piece]] = []
    for group in named.values():
        partner = next((scan for scan in reversed(scans) if _complement(scan, group)), None)
        if partner:
            partner.extend(group)
        else:
            scans.append(group)
    return [sorted(scan, key=lambda piece: piece.file.path.name) for scan in scans]
