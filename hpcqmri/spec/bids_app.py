"""The job behind `hpcqmri bids`."""

from pathlib import Path

from hpcqmri.errors import InputError
from hpcqmri.physics.sequences import SEQUENCES
from hpcqmri.presets import preset
from hpcqmri.schema import word
from hpcqmri.spec.job import InputTable, Job, load_job


def bids_job(root: Path, job_file: Path | None, preset_name: str | None) -> Job:
    if (job_file is None) == (preset_name is None):
        raise InputError("give one of --job FILE and --preset NAME, such as --preset mese-nnls")
    job = load_job(job_file or preset(preset_name or ""))
    kinds = {SEQUENCES.get(str(word(table.get("sequence")))) for table in job.tables.scans}
    kind = kinds.pop() if len(kinds) == 1 else None
    suffix = job.tables.input.suffix or word(kind and kind.bids_suffix)
    if suffix is None:
        raise InputError(
            f"{job.name}: set input.suffix to MESE, VFA or IRT1. BIDS names no other scans; for those use `map` with"
            " {subject} in the paths"
        )
    if preset_name:  # its scans and files are only examples, which must not stand in for what the sidecars lack
        job = Job(job.tables.model_copy(update={"input": InputTable(), "scans": []}), job.base, job.name)
    return job.with_input(bids=str(root.absolute()), suffix=suffix, images=[])
