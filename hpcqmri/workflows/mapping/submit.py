"""The driver itself as a batch job, which resubmits itself if it runs out of time while making progress."""

import contextlib
import logging
import signal
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomli_w

from hpcqmri.derivatives.layout import Dataset
from hpcqmri.errors import InputError, RunError
from hpcqmri.io.files import read_own_json, write_json, write_text
from hpcqmri.io.text import read_text, read_toml
from hpcqmri.runtime.backends import slurm
from hpcqmri.runtime.session import STATE, open_session
from hpcqmri.schema import lower_keys
from hpcqmri.spec.cluster import Cluster
from hpcqmri.spec.cohort import find_subjects
from hpcqmri.spec.job import Job
from hpcqmri.spec.recipe import Recipe
from hpcqmri.spec.subjects import Cohort
from hpcqmri.workflows.mapping.register import begin
from hpcqmri.workflows.mapping.resume import refuse_foreign_files
from hpcqmri.workflows.mapping.run import claimed_subjects

log = logging.getLogger("hpcqmri")
DRIVER_MEMORY = 4 * 2**30


class OutOfTime(KeyboardInterrupt):
    """SLURM's warning that the walltime is near. It unwinds the run as Ctrl-C does."""


def _folder(out: Path) -> Path:
    return out.absolute() / STATE / "driver"


@dataclass(frozen=True)
class Submission:
    """The driver reads copies of the job and cluster files, as the user may edit them while it is queued."""

    job_file: Path
    job: Job
    cluster_file: Path
    cluster: Cluster
    out: Path
    workers: int | None
    work_dir: Path | None
    participants: Sequence[str]

    @property
    def script(self) -> str:
        """With the local back end the driver is the whole computation, and takes the cluster's cores and memory."""
        cluster = self.cluster
        folder = _folder(self.out)
        walltime = cluster.driver_walltime or cluster.walltime
        own: dict[str, Any] = {"walltime": walltime, "python": cluster.driver_python or cluster.python}
        if cluster.backend != "local":
            own |= {"cores": 1, "memory": min(cluster.memory or DRIVER_MEMORY, DRIVER_MEMORY)}
        flags = {
            "--out": self.out,
            "--base": self.job.base,
            "--cluster": folder / "cluster.toml",
            "--workers": self.workers,
            "--work-dir": self.work_dir and self.work_dir.absolute(),
        }
        words = ["-m", "hpcqmri", "map", str(folder / "job.toml"), "--resubmit"]
        words += [f"{flag}={value}" for flag, value in flags.items() if value]
        words += [f"--participant-label={label}" for label in self.participants]
        # SLURM may send the signal up to a minute early, and rounds walltimes up to minutes.
        warning = f"--signal=B:USR1@{min(max(walltime // 20, 30), 300)}"
        return slurm.script(cluster.model_copy(update=own), slurm.job_name(folder), folder, words, [warning])

    def _store(self) -> None:
        folder = _folder(self.out)
        site = lower_keys(read_toml(self.cluster_file))
        if self.cluster.scheduler_file:
            site["scheduler_file"] = self.cluster.scheduler_file
        write_text(folder / "cluster.toml", tomli_w.dumps(site))
        write_text(folder / "job.toml", read_text(self.job_file))
        write_text(folder / "driver.sbatch", self.script)

    def submit(self, overwrite: bool) -> tuple[str, dict[str, str]]:
        """Return the job's id, and the subjects that the check refused.

        Overwriting happens now: in the driver, it would be repeated by every resubmission.
        """
        cohort = find_subjects(self.job, self.participants)
        refuse_foreign_files(Dataset(self.out))
        if queued := slurm.queued(slurm.job_name(_folder(self.out))):
            raise InputError(
                f"another run (SLURM job {queued[0].job}) is writing to {self.out}. Wait for it, or cancel it"
            )
        slurm.sbatch(self.script, "--test-only")  # nothing is removed for a job that SLURM would refuse
        with open_session(self.out, Cluster(), None, claimed_subjects(cohort, self.participants)) as session:
            begin(self.job, cohort, session, overwrite)
            self._store()
            write_json(_folder(self.out) / "recipe.json", Recipe.of_run(self.job, cohort.subjects[0].estimator.problem))
        return slurm.sbatch(self.script), {name.prefix: cause for name, cause in cohort.refused.items()}


def require_submitted_recipe(job: Job, out: Path, cohort: Cohort) -> None:
    """The job's copy still names a custom function and a saved model where they were."""
    stored = read_own_json(_folder(out) / "recipe.json")
    now = Recipe.of_run(job, cohort.subjects[0].estimator.problem)
    if stored and (difference := now.difference_from(Recipe.model_validate(stored))):
        raise InputError(
            f"the function or the saved model has changed since the job was submitted ({difference}). Submit it again"
        )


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
