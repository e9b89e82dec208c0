"""MP2RAGE's files as a list of volumes, and its settings from their sidecars."""

import re
from collections.abc import Sequence

from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import Remarks
from hpcqmri.discovery import bids
from hpcqmri.discovery.joining import Joining, Piece
from hpcqmri.discovery.mp2rage.evidence import is_marked
from hpcqmri.discovery.mp2rage.guesses import advice
from hpcqmri.discovery.mp2rage.joining import Mp2rageJoining
from hpcqmri.discovery.mp2rage.roles import sort_files
from hpcqmri.discovery.mp2rage.timings import from_sidecars, slab_of, time_between_inversions
from hpcqmri.discovery.reading import Reading
from hpcqmri.discovery.volumes import VolumeList
from hpcqmri.io.images.combinations import COMBINATIONS
from hpcqmri.io.images.sidecar import Sidecar
from hpcqmri.io.presence import require_here
from hpcqmri.physics.sequences import Mp2rage, Scan
from hpcqmri.spec.job import Job
from hpcqmri.spec.validation import TomlTable


def _is_named(sidecar: Sidecar) -> bool:
    names = f"{sidecar.text('ProtocolName')} {sidecar.text('SeriesDescription')} {sidecar.image.name}"
    return sidecar.sequence is Mp2rage or re.search(Mp2rage.vendor_names, names, re.I) is not None


class Mp2rageReading(Reading):
    """Reads a scan from its UNI image, its two read-outs, or both."""

    kind = Mp2rage
    combination = COMBINATIONS[Mp2rage.sequence]
    other_suffixes = ("UNIT1", "T1w")

    def among(self, files: list[bids.File]) -> list[bids.File]:
        """A T1w stands for UNI if its `acq` or `rec` says so, and its session has no UNIT1."""
        with_uni = {file.entities.get("ses") for file in files if file.suffix.upper() == "UNIT1"}

        def is_wanted(file: bids.File) -> bool:
            if file.suffix.upper() != "T1W":
                return True
            labels = f"{file.entities.get('acq')} {file.entities.get('rec')}"
            return file.entities.get("ses") not in with_uni and re.search("(?i)mp2rage|uni", labels) is not None

        return list(filter(is_wanted, files))

    def of_the_sequence(self, pieces: Sequence[Piece]) -> list[Piece]:
        """Other sequences have inversion times too, so a series needs a name or a mark, or the protocol of one."""
        named = [piece for piece in pieces if _is_named(piece.sidecars[0]) or is_marked(piece.sidecars[0])]
        protocols = {piece.sidecars[0].text("ProtocolName") for piece in named} - {""}
        return [piece for piece in pieces if piece in named or piece.sidecars[0].text("ProtocolName") in protocols]

    def joining(self, suffix: str, takes_mt: bool) -> Joining:
        return Mp2rageJoining()

    def volumes(self, job: Job, groups: Sequence[Sequence[Sidecar]], remarks: Remarks) -> VolumeList:
        if job.tables.input.drop or job.tables.input.gain:
            raise InputError(
                f"{job.name}: input.drop and input.gain don't go with MP2RAGE, whose read-outs are one scan"
            )
        sidecars: list[Sidecar] = []
        for group in groups:
            sidecars += group
        for sidecar in sidecars:
            require_here(sidecar.image)  # one that isn't fetched would pass for one that the scan can do without
        return sort_files(sidecars, remarks)

    def said(self, job: Job, listed: VolumeList, kind: type[Scan], stated: TomlTable, remarks: Remarks) -> TomlTable:
        return {"sequence": Mp2rage.sequence} | from_sidecars(listed, "shots" not in stated, remarks)

    def advice(self, listed: VolumeList, table: TomlTable, missing: Sequence[str]) -> list[str]:
        slab = slab_of(listed)
        lines = advice(table, missing, slab)
        if "shots" not in missing:
            return lines
        fault = slab.fault(time_between_inversions(listed))
        if fault:
            lines.append(f"The sidecars' own value isn't used: {fault}.")
        return lines
