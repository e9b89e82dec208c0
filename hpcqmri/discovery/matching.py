"""The one place where a job meets a list of volumes, whether from BIDS, from `images` or from Python."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import Remarks
from hpcqmri.discovery.acquisition_checks import check_acquisition
from hpcqmri.discovery.completion import completed
from hpcqmri.discovery.custom_settings import settings_of
from hpcqmri.discovery.job_order import check_overruled_order, in_job_order
from hpcqmri.discovery.protocol_checks import protocol_warnings, tissue_warnings
from hpcqmri.discovery.readings import reading_of
from hpcqmri.discovery.selection import only_used, selected, used_scans
from hpcqmri.discovery.sidecar_scans import without_timeless
from hpcqmri.discovery.volumes import VolumeList
from hpcqmri.estimators.base import Estimator
from hpcqmri.io.images.combinations import combination_of
from hpcqmri.io.images.image import REGISTER
from hpcqmri.io.images.reorienting import on_one_grid, reoriented_among
from hpcqmri.spec.job import Job
from hpcqmri.spec.scans import named_tables, needs_sidecars, parse_scans
from hpcqmri.spec.validation import TomlTable, naming_source


class Match(NamedTuple):
    """A job as it is posed for one list of volumes."""

    listed: VolumeList  # in the order of the scans, without what they don't use
    estimator: Estimator
    noise: Sequence[float] = ()  # the job's levels, without those of unused volumes

    @property
    def knows_noise(self) -> bool:
        """Whether noise has a meaning in its images, as it hasn't in a ratio that lacks the signals' scale."""
        roles = self.listed.roles
        return not roles or combination_of(roles).has_scale(roles)


def match(job: Job, listed: VolumeList, known: Sequence[str], remarks: Remarks) -> Match:
    """Find the scans that these volumes are, pose the job for them and the `known` maps, and run every check."""
    with contextlib.ExitStack() as errors:
        if not listed.suffix:
            errors.enter_context(naming_source(job.name))
        listed, tables = _scans(job, listed, remarks)
        settings = settings_of(job.tables.model, listed, remarks)
        tables, used = used_scans(job, tables)
    noise = job.tables.input.noise or ()
    if used:
        if len(noise) == len(listed.volumes):
            noise = [noise[place] for place in used]
        listed = listed.only(only_used(job, listed.volumes, used, remarks))
    origin = job.name
    if (tables or job.tables.model.sidecar_keys) and listed.volumes[0].file.sidecar.values:
        origin = f"the sidecars of {listed.volumes[0].name}"
    with naming_source(origin):
        estimator = job.estimator(tables, sorted(known), settings)
    with naming_source(job.name):
        _require_count(estimator.problem.model.volumes, listed, job.tables.model.is_custom)
    _check(job, listed, estimator, remarks)
    return Match(listed, estimator, noise)


def _scans(job: Job, listed: VolumeList, remarks: Remarks) -> tuple[VolumeList, list[TomlTable] | None]:
    """Return the volumes in the order of the scans, and those scans unless they are the job's as they stand."""
    if job.tables.model.is_custom:
        return listed, None
    listed = selected(job, listed, remarks)
    if listed.suffix or listed.roles:  # the sidecars, or the roles, give the order
        return completed(job, reading_of(job), listed, remarks)
    stated = named_tables(job.tables.scans)
    tables = stated
    if needs_sidecars(tables):
        listed, tables = completed(job, reading_of(job), listed, remarks)
    expected = sum(scan.volumes for scan in parse_scans(tables))
    if len(listed.volumes) == expected + 1:
        listed = listed.only(without_timeless(listed.volumes, remarks))
    _require_count(expected, listed)
    volumes, tables = in_job_order(job, tables, listed.volumes, remarks)
    if tables == stated:
        return listed.only(volumes), None
    return listed.only(volumes), tables


def _require_count(expected: int, listed: VolumeList, is_custom: bool = False) -> None:
    if expected == listed.signals:
        return
    if listed.array_shape is not None:
        raise InputError(
            f"the scans describe {expected} volumes, but the signals have the shape {listed.array_shape};"
            " the last axis holds the volumes"
        )
    where = str(listed.files[0].image.path)
    if len(listed.files) > 1:
        where = f"the {len(listed.files)} files from {where} on"
    remedy = _remedy_for_count(expected, listed, is_custom)
    raise InputError(f"the scans describe {expected} volumes, but {listed.signals} were found in {where}. {remedy}")


def _remedy_for_count(expected: int, listed: VolumeList, is_custom: bool) -> str:
    if listed.roles:
        return "Give `te` one value for each echo"
    count = listed.signals
    x, y, z = listed.files[0].image.grid.shape
    if count == 1 and z == expected:
        return f"Its third axis has that length; if those are the volumes, save it with the shape {(x, y, 1, expected)}"
    if is_custom:
        to_correct = "the images, or the signal function, which must give a column for each volume"
    else:
        to_correct = "`images` or [[scans]]; a DESS scan has two volumes, and a MESE scan one for each echo"
    if count == expected + 1:
        return f"If the last is the scanner's own map, set drop = [{count}] in [input]. Else correct {to_correct}"
    return f"Correct {to_correct}"


def _check(job: Job, listed: VolumeList, estimator: Estimator, remarks: Remarks) -> None:
    if not listed.roles:  # images in roles are derived, and differ, by design
        check_acquisition(listed.volumes, estimator, bool(job.tables.input.gain), remarks)
        check_overruled_order(job, listed.volumes, estimator.problem.model.scans, remarks)
    for file in listed.files:
        file.image.report_gaps(remarks)
    if not job.pipeline.aligns:
        images = [file.image for file in listed.files]
        on_one_grid(images, REGISTER)
        for image in reoriented_among(images):
            remarks.note(f"{image.path.name} has the voxels of {images[0].path.name} in another order, and was turned.")
    first = listed.files[0].sidecar
    field_strength = first.number("MagneticFieldStrength")
    remarks.warnings += protocol_warnings(estimator, job.tables.output.maps, field_strength, first.is_two_dimensional)
    remarks.warnings += tissue_warnings(estimator.problem, [file.sidecar for file in listed.files])
