"""The driver itself as a batch job, which resubmits itself if it runs out of time while making progress."""

import contextlib
import logging
import signal
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from hpcqmri.derivatives.layout import Dataset
from hpcqmri.errors import InputError, RunError
from hpcqmri.io.files import write_text
from hpcqmri.runtime.backends import slurm
from hpcqmri.runtime.session import STATE, open_session
from hpcqmri.spec.cluster import Cluster
from hpcqmri.spec.job import Job
from hpcqmri.spec.subjects import find_subjects
from hpcqmri.workflows.mapping.resume import refuse_foreign_files
from hpcqmri.workflows.mapping.run import begin

log = logging.getLogger("hpcqmri")
DRIVER_MEMORY = 4 * 2**30


class OutOfTime(KeyboardInterrupt):
    """SLURM's warning that the walltime is near. It unwinds the run as Ctrl-C does."""


def _folder(out: Path) -> Path:
    return out.absolute() / STATE / "driver"


def driver_script(cluster: Cluster, out: Path, arguments: Sequence[str]) -> str:
    """With the local back end the driver is the whole computation, and takes the cluster file's cores and memory."""
    walltime = cluster.driver_walltime or cluster.walltime
    light = (
        {}
        if cluster.backend == "local"
        else {"cores": 1, "memory": min(cluster.memory or DRIVER_MEMORY, DRIVER_MEMORY)}
    )
    # SLURM may send the signal up to a minute early, and rounds walltimes up to minutes.
    warning = f"--signal=B:USR1@{min(max(walltime // 20, 30), 300)}"
    words = ["-m", "hpcqmri", "map", *arguments, "--resubmit"]
    return slurm.script(
        cluster.model_copy(update=light | {"walltime": walltime, "python": cluster.driver_python or cluster.python}),
        slurm.job_name(_folder(out)),
        _folder(out),
        words,
        [warning],
    )


def submit(
    job: Job, out: Path, script: str, participants: Sequence[str], overwrite: bool
) -> tuple[str, dict[str, str]]:
    """Return the job's id, and the subjects that the check refused.

    Overwriting happens now: in the driver, it would be repeated by every resubmission.
    """
    cohort, dataset = find_subjects(job, participants), Dataset(out)
    refuse_foreign_files(dataset)
    if queued := slurm.queued(slurm.job_name(_folder(out))):
        raise InputError(f"another run (SLURM job {queued[0].job}) is writing to {out}. Wait for it, or cancel it")
    slurm.sbatch(script, "--test-only")  # nothing is removed for a job that SLURM would refuse
    with open_session(out, Cluster()):
        begin(job, cohort, dataset, overwrite)
        write_text(_folder(out) / "driver.sbatch", script)
    return slurm.sbatch(script), {name.prefix: cause for name, cause in cohort.refused.items()}


@contextlib.contextmanager
def resubmitting(out: Path) -> Iterator[None]:
    def expire(*_frame: Any) -> None:
        signal.signal(signal.SIGUSR1, signal.SIG_IGN)
        raise OutOfTime

    counter = _Advance()
    log.addHandler(counter)
    signal.signal(signal.SIGUSR1, expire)
    try:
        yield
    except OutOfTime:
        if not counter.advanced:
            raise RunError(
                "the walltime ran out before any work finished, so the run was not resubmitted. Raise `driver_walltime`"
            ) from None
        raise RunError(
            f"the walltime ran out; the run goes on as job {slurm.sbatch((_folder(out) / 'driver.sbatch').read_text())}"
        ) from None
    finally:
        log.removeHandler(counter)


class _Advance(logging.Handler):
    """Notes that a task has added to the store. Ingest doesn't count, as every try repeats it to check the store."""

    advanced = False

    def emit(self, record: logging.LogRecord) -> None:
        self.advanced |= getattr(record, "progress", "ingest") != "ingest"
