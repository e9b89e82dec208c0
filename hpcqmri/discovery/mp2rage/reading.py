"""MP2RAGE's files as a list of volumes, and its settings from their sidecars."""

from collections.abc import Sequence

from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import Remarks
from hpcqmri.discovery.mp2rage.guesses import advice
from hpcqmri.discovery.mp2rage.roles import sort_files
from hpcqmri.discovery.mp2rage.timings import from_sidecars, slab_of, time_between_inversions
from hpcqmri.discovery.reading import Reading
from hpcqmri.discovery.sidecar_scans import Table
from hpcqmri.discovery.volumes import VolumeList
from hpcqmri.io.images.combinations import COMBINATIONS
from hpcqmri.io.images.sidecar import Sidecar
from hpcqmri.io.presence import require_here
from hpcqmri.physics.sequences import Mp2rage, Scan
from hpcqmri.spec.job import Job


class Mp2rageReading(Reading):
    kind = Mp2rage
    combination = COMBINATIONS[Mp2rage.sequence]

    def volumes(self, job: Job, groups: Sequence[Sequence[Sidecar]], remarks: Remarks) -> VolumeList:
        if job.tables.input.drop or job.tables.input.gain:
            raise InputError(
                f"{job.name}: input.drop and input.gain don't go with MP2RAGE, whose read-outs are one scan"
            )
        sidecars = [sidecar for group in groups for sidecar in group]
        for sidecar in sidecars:
            require_here(sidecar.image)  # one that isn't fetched would pass for one that the scan can do without
        return sort_files(sidecars, remarks)

    def said(self, job: Job, listed: VolumeList, kind: type[Scan], stated: Table, remarks: Remarks) -> Table:
        return {"sequence": Mp2rage.sequence} | from_sidecars(listed, "shots" not in stated, remarks)

    def advice(self, listed: VolumeList, table: Table, missing: Sequence[str]) -> list[str]:
        slab = slab_of(listed)
        lines = advice(table, missing, slab)
        if "shots" not in missing:
            return lines
        fault = slab.fault(time_between_inversions(listed))
        if fault:
            lines.append(f"The sidecars' own value isn't used: {fault}.")
        return lines
