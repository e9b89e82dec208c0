"""The roles of BIDS images that are each one signal: their echo, flip angle, inversion time and MT state."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from hpcqmri.discovery.bids import entities_of
from hpcqmri.discovery.joining import Joining, Piece, Roles
from hpcqmri.io.bids_suffixes import Suffix
from hpcqmri.io.images.sidecar import KEYS

_STACKED = "stacked"


class _Role(NamedTuple):
    setting: Hashable  # of the entity that the suffix varies
    mt: str | None
    further: tuple[str | None, ...]  # the other entities that may differ within a series


@dataclass(frozen=True)
class ByEntities(Joining):
    """Joins pieces until they hold enough contrasts to be mapped. A series that already does stays as it is."""

    suffix: Suffix
    takes_mt: bool

    def roles(self, pieces: Sequence[Piece]) -> list[Roles]:
        named = [list(map(entities_of, piece.paths)) for piece in pieces]
        numbers = set()
        for files in named:
            numbers |= {entities.get(self.suffix.entity) for entities in files}
        # Some converters count from 1 in every series, so that only the sidecars tell the pieces apart.
        counts_anew = len(numbers) == 1 and self.suffix.entity != "mt"
        return [self._roles(piece, files, counts_anew) for piece, files in zip(pieces, named, strict=True)]

    def _roles(self, piece: Piece, files: Sequence[dict[str, str]], counts_anew: bool) -> Roles:
        roles = set()
        for entities in files:
            if entities.get("part") == "phase":
                continue
            setting: Hashable = entities.get(self.suffix.entity)
            if (setting is None or counts_anew) and self._may_be_stack(piece):
                return frozenset([_STACKED])
            if setting is None:
                setting = piece
            elif counts_anew:
                setting = piece.sidecars[0].text(KEYS[self.suffix.field][0])
            further = tuple(entities.get(key) for key in ("echo", "flip", "inv", "part") if key != self.suffix.entity)
            roles.add(_Role(setting, entities.get("mt"), further))
        return frozenset(roles)

    def _may_be_stack(self, piece: Piece) -> bool:
        if piece.image is None:  # as when it isn't fetched; echoes are usually stacked
            return self.suffix.entity == "echo"
        return piece.image.volumes > 1

    def is_whole(self, roles: Roles) -> bool:
        contrasts = {(role.setting, role.mt) for role in roles if isinstance(role, _Role)}
        fewest = 2
        if self.takes_mt and self.suffix.entity == "flip":  # PD-, T1- and MT-weighted
            fewest = 3
        return _STACKED in roles or len(contrasts) >= fewest
