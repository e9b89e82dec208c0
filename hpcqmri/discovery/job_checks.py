"""The checks of a job itself. What is wrong for every subject is the job's fault, and is said once."""

from hpcqmri.core.errors import InputError, suggest
from hpcqmri.discovery.anatomy import require_extra
from hpcqmri.discovery.selection import used_scans
from hpcqmri.io.bids_suffixes import SUFFIXES
from hpcqmri.physics.model import Model
from hpcqmri.spec.function_settings import listed_volumes
from hpcqmri.spec.job import Job
from hpcqmri.spec.model import parse_priors, tissue_named
from hpcqmri.spec.scans import needs_sidecars, scan_keys


def check_job(job: Job) -> None:
    """Raise InputError for any mistake that shows before a subject's files are opened."""
    source = job.tables.input
    if not source.images and not source.bids:
        raise InputError("input.images is missing; give the images, or `bids` and `suffix` for a cohort")
    require_extra(job.tables.anatomy)
    if source.bids and not source.suffix:
        raise InputError(f"input.suffix is missing; with `bids`, give one of {', '.join(SUFFIXES)}")
    if job.tables.model.is_custom and job.tables.model.sidecar_keys:
        _ = job.options, job.known_maps, job.signal_function  # each is checked when it is first read
        listed_volumes(job.tables.model.settings)
    elif source.bids or needs_sidecars(job.tables.scans):
        _check_without_scans(job)
    else:
        scans, _places = used_scans(job, None)
        job.estimator(scans, sorted(job.known_maps))


def _check_without_scans(job: Job) -> None:
    """Check a job whose scans are whole only with each subject's sidecars."""
    if job.tables.input.bids and len(job.tables.scans) > 1:
        raise InputError("with `bids` the scans come from the sidecars; one [[scans]] table may supply what they lack")
    _ = job.options, job.known_maps  # each is checked when it is first read
    allowed = scan_keys()
    for table in job.tables.scans:
        for key in table:
            if key not in allowed:
                raise InputError(f"scans: unknown key '{key}'. {suggest(key, allowed)}")
    parse_priors(widest_model(job), job.tables.model.priors)


def widest_model(job: Job) -> Model:
    """Return a model with every parameter that the job's tissue may have, whatever scans its sidecars give."""
    table = job.tables.model
    if not table.is_custom and tissue_named(table).has_semisolid:  # it takes no inversion
        return job.model([{"sequence": "se", "te": 0.01, "pulse_duration": 0.001}])
    return job.model([{"sequence": "ir", "ti": 1, "tr": 2}])
