"""How a source's files become a list of volumes, and what their sidecars then say of the scans."""

from collections.abc import Sequence

from hpcqmri.core.remarks import Remarks
from hpcqmri.discovery import bids
from hpcqmri.discovery.entity_roles import ByEntities
from hpcqmri.discovery.joining import Joining, Piece
from hpcqmri.discovery.sidecar_scans import table_from
from hpcqmri.discovery.volumes import VolumeList, list_volumes, open_files, without_strays
from hpcqmri.io.bids_suffixes import SUFFIXES
from hpcqmri.io.images.combinations import Combination
from hpcqmri.io.images.sidecar import Sidecar
from hpcqmri.physics.sequences import SEQUENCES, Scan
from hpcqmri.spec.job import Job
from hpcqmri.spec.scans import needs_sidecars
from hpcqmri.spec.validation import TomlTable, naming_source


class Reading:
    """The usual way, in which each volume is one signal. A sequence whose images have roles has a subclass."""

    kind: type[Scan] | None = None  # the one sequence that a subclass reads
    combination: Combination | None = None
    other_suffixes: tuple[str, ...] = ()  # under which BIDS datasets hold some of its images

    def among(self, files: list[bids.File]) -> list[bids.File]:
        """Return those that may be its images, of a subject's files with its suffix or the `other_suffixes`."""
        return files

    def of_the_sequence(self, pieces: Sequence[Piece]) -> list[Piece]:
        """Return those that may be its images, of an exam's series."""
        return list(pieces)

    def joining(self, suffix: str, takes_mt: bool) -> Joining:
        """Return how its pieces make scans."""
        return ByEntities(SUFFIXES[suffix], takes_mt)

    def volumes(self, job: Job, groups: Sequence[Sequence[Sidecar]], remarks: Remarks) -> VolumeList:
        """List the volumes of some files. A group is a pattern's matches or a BIDS series, and may hold strays."""
        source = job.tables.input
        sidecars = []
        for group in groups:
            sidecars += without_strays(group, remarks)
        files = open_files(sidecars)
        with naming_source(job.name):
            strict = bool(source.bids) or needs_sidecars(job.tables.scans)
            volumes = list_volumes(files, source.drop, source.gain, strict, remarks)
        return VolumeList(volumes)

    def said(self, job: Job, listed: VolumeList, kind: type[Scan], stated: TomlTable, remarks: Remarks) -> TomlTable:
        """Return the keys of a `[[scans]]` table that the sidecars give, for volumes that are in order."""
        return table_from(listed.volumes, kind, getattr(job.options, "basis", None), remarks)

    def advice(self, listed: VolumeList, table: TomlTable, missing: Sequence[str]) -> list[str]:
        """Return a line for each key that neither the job nor the sidecars give, with the flag that does."""
        kind = SEQUENCES[table["sequence"]]
        return [f"--set scans.{key}=VALUE  is the {kind.title_of(key)}." for key in missing]
