"""The job behind `hpcqmri bids`."""

from collections.abc import Sequence
from pathlib import Path

from hpcqmri.core.errors import InputError
from hpcqmri.core.presets import preset
from hpcqmri.core.schema import as_list, word
from hpcqmri.io.bids_suffixes import SUFFIXES, usual_suffix
from hpcqmri.physics.sequences import SEQUENCES
from hpcqmri.spec.job import Job, load_job
from hpcqmri.spec.job_file import InputTable
from hpcqmri.spec.overrides import Override, with_overrides


def _suffix(job: Job) -> str:
    """Return the job's suffix, or else the one that suits its scans."""
    if job.tables.input.suffix:
        return job.tables.input.suffix
    if job.tables.model.is_custom:
        raise InputError(f"{job.name}: set input.suffix to that of the images for the custom model, such as T1rho")
    if job.takes_mt:
        return {"mtr": "mtr", "mtsat": "mts"}.get(job.method, "mpm")
    kinds = {SEQUENCES.get(str(word(table.get("sequence")))) for table in job.tables.scans}
    kind = kinds.pop() if len(kinds) == 1 else None
    usual = None
    if kind:
        usual = usual_suffix(kind)
        if not usual and kind.may_null:
            usual = "IRT1"
    if not usual:
        raise InputError(
            f"{job.name}: set input.suffix to one of {', '.join(SUFFIXES)}. BIDS names no other scans; for those"
            " use `map` with {subject} in the paths"
        )
    if usual == "VFA" and _is_one_echo_train(job):
        return "megre"
    return usual.lower()


def _is_one_echo_train(job: Job) -> bool:
    if len(job.tables.scans) != 1:
        return False
    table = job.tables.scans[0]
    flips = as_list(table.get("flip"))
    echo_times = as_list(table.get("te"))
    return len(flips) == 1 and len(echo_times) > 1


def _refuse_folders(overrides: Sequence[Override]) -> None:
    for override in overrides:
        if override.key.lower() in ("input.bids", "input.images", "output.dir"):
            raise InputError(f"--set {override.key}: `bids` takes its folders as BIDS_DIR and OUT_DIR. Leave that out")


def bids_job(
    root: Path,
    job_file: Path | None,
    preset_name: str | None,
    derivatives: Sequence[Path] = (),
    overrides: Sequence[Override] = (),
) -> Job:
    """Return a job file's or a preset's job for the dataset at `root`, with the keys that `--set` replaces."""
    if (job_file is None) == (preset_name is None):
        raise InputError("give one of --job FILE and --preset NAME, such as --preset mese-nnls")
    job = load_job(job_file or preset(preset_name or ""))
    _refuse_folders(overrides)
    suffixes = [override for override in overrides if override.key.lower() == "input.suffix"]
    suffix = _suffix(with_overrides(job, suffixes))
    if preset_name:  # its scans and files are only examples, which must not stand in for what the sidecars lack
        job = job.with_tables(input=InputTable(), scans=[])
    job = with_overrides(job.with_input(images=[]), overrides)
    folders = [str(folder.absolute()) for folder in derivatives] or job.tables.input.derivatives
    return job.with_input(bids=str(root.absolute()), suffix=suffix, images=[], derivatives=folders)
