"""Which of the volumes a method uses. The others are left out before any check, so that they raise no alarm."""

from collections.abc import Sequence

from hpcqmri.core.remarks import Remarks, listed
from hpcqmri.discovery.mt_pulse import find_pulse, has_partner, is_pair
from hpcqmri.discovery.volumes import Volume, VolumeList
from hpcqmri.estimators import estimator_class
from hpcqmri.io.bids_suffixes import SUFFIXES
from hpcqmri.physics.assumptions import MT_PULSE, NO_MT_PULSE
from hpcqmri.physics.sequences import Spgr
from hpcqmri.spec.job import Job
from hpcqmri.spec.scans import has_lists, needs_sidecars, parse_scans
from hpcqmri.spec.validation import TomlTable


def _sidecars_describe(job: Job, given: VolumeList) -> bool:
    """Whether the sidecars say what the volumes are. A job that lists its scans has a place for each instead."""
    tables = job.tables.scans
    if given.suffix and not job.tables.input.overrule:
        return True
    if any(map(has_lists, tables)):
        return False
    return bool(given.suffix) or needs_sidecars(tables)


def _with_mt_states(job: Job, given: VolumeList, remarks: Remarks) -> list[Volume]:
    is_stated = any("mt" in table for table in job.tables.scans)
    pulse = find_pulse(given.volumes, expected=True, may_compare=not is_stated)
    plain = [volume for volume in pulse.volumes if not volume.timing.mt]
    stacked = [volume for volume in pulse.evidence if is_pair(volume)]
    if is_stated and stacked and not has_partner(stacked[0], plain):  # one key or name may stand for both states
        return given.volumes
    if pulse.evidence:
        remarks.note(f"Taken to have the MT pulse: {pulse.described}.")
    return pulse.volumes


def _without_pulse(job: Job, given: VolumeList, remarks: Remarks) -> list[Volume]:
    may_leave_out = _sidecars_describe(job, given)
    is_spoiled = all(table.get("sequence", Spgr.sequence) == Spgr.sequence for table in job.tables.scans)
    if given.suffix in SUFFIXES:
        is_spoiled &= SUFFIXES[given.suffix].sequence == Spgr.sequence
    pulse = find_pulse(given.volumes, expected=False, may_compare=may_leave_out and is_spoiled)
    if pulse.disputed:
        remarks.warn(
            f"{pulse.disputed[0].name} is named for an MT pulse, but is fitted without, as its MTState is false. A"
            " research sequence may not set that key. If the scan had the pulse, leave it out or correct its sidecar."
        )
    plain = [volume for volume in pulse.volumes if not volume.timing.mt]
    if not pulse.evidence or not plain:  # the sequence's assumptions are checked against the keys
        return given.volumes
    if not may_leave_out:
        if not any(volume.file.sidecar.first_match(MT_PULSE) for volume in pulse.evidence):
            remarks.warn(
                f"The scans are fitted without an MT pulse, but some seem to have one: {pulse.described}."
                f" {NO_MT_PULSE.remedy}."
            )
        return given.volumes
    message = f"Left out, as they have an MT pulse: {pulse.described}. Presets mtr, mtsat and mpm take them."
    if given.suffix and not pulse.by_brightness:
        remarks.note(message)
    else:
        remarks.warn(message)
    return plain


def only_used(job: Job, volumes: Sequence[Volume], used: Sequence[int], remarks: Remarks) -> list[Volume]:
    """Return the volumes at the `used` places, and note the others."""
    unused = [volume.name for place, volume in enumerate(volumes) if place not in used]
    if unused:
        remarks.note(f"Left out, as method '{job.method}' doesn't use them: {listed(unused, 3)}.")
    return [volumes[place] for place in used]


def selected(job: Job, given: VolumeList, remarks: Remarks) -> VolumeList:
    """Return the volumes with their MT states, less those that their sidecars show to be of no use to the method."""
    if given.roles:
        return given
    if not job.takes_mt:
        return given.only(_without_pulse(job, given, remarks))
    volumes = _with_mt_states(job, given, remarks)
    # A noise level for each volume goes by the scans' order, so then `used_scans` selects.
    if _sidecars_describe(job, given) and len(job.tables.input.noise or ()) <= 1:
        used = estimator_class(job.method).used_volumes([volume.timing for volume in volumes])
        volumes = only_used(job, volumes, used, remarks)
    return given.only(volumes)


def used_scans(job: Job, tables: list[TomlTable] | None) -> tuple[list[TomlTable] | None, list[int] | None]:
    """Return these whole tables (or the job's) less the scans that the method doesn't use, and the others' places.

    If it uses all, the tables come back as they are, with no places.
    """
    method = estimator_class(job.method)
    if not method.traits.takes_mt or job.tables.model.is_custom:
        return tables, None
    scans = parse_scans(tables or job.tables.scans)
    if not all(isinstance(scan, Spgr) for scan in scans):
        return tables, None
    used = method.used_volumes([scan.timings()[0] for scan in scans])
    if len(used) == len(scans):
        return tables, None
    used_tables = [{"sequence": Spgr.sequence} | scans[place].model_dump(exclude_unset=True) for place in used]
    return used_tables, used
