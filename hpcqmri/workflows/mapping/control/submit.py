"""The driver itself as a batch job, which resubmits itself if it runs out of time while making progress."""

import contextlib
import logging
import os
import signal
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import tomli_w

from hpcqmri.core.errors import InputError, RunError
from hpcqmri.core.schema import lower_keys
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.discovery.subjects import Cohort
from hpcqmri.io.storage.files import read_own_json, write_json, write_text
from hpcqmri.io.text import read_text, read_toml
from hpcqmri.runtime.batch.scripts import slurm_script
from hpcqmri.runtime.batch.site import Job as SlurmJob
from hpcqmri.runtime.batch.site import OutOfTime, Site, cancel_all, jobs_of, mark_submitted
from hpcqmri.runtime.batch.slurm import Slurm
from hpcqmri.runtime.batch.system import job_name
from hpcqmri.runtime.cluster_files import absolute_paths
from hpcqmri.runtime.helpers import helpers_for
from hpcqmri.runtime.progress import WATCHERS
from hpcqmri.runtime.session import STATE, open_session, work_folder
from hpcqmri.runtime.tasks import Tally
from hpcqmri.runtime.work_dir import absolute_work_dir
from hpcqmri.spec.cluster import Cluster
from hpcqmri.spec.job import Job
from hpcqmri.spec.overrides import Override, overridden
from hpcqmri.spec.recipe import Recipe
from hpcqmri.workflows.limits import require_room
from hpcqmri.workflows.mapping.control.dropped import find_cohort, require_inputs
from hpcqmri.workflows.mapping.control.ledger import begin, plan
from hpcqmri.workflows.mapping.control.resume import refuse_foreign_files
from hpcqmri.workflows.mapping.control.run import claimed_subjects

log = logging.getLogger("hpcqmri")
DRIVER_MEMORY = 4 * 2**30
_FOR_WORKERS = ("--exclusive", "--gres", "--gpus", "--tmp")  # a driver that asks for these only waits longer


def driver_folder(out: Path) -> Path:
    """Return the folder with a submitted driver's script, its logs, and its copies of the job and cluster files."""
    return out.absolute() / STATE / "driver"


@dataclass(frozen=True)
class Submission:
    """A job to run as a batch job of its own, the driver.

    The driver reads copies of the job and cluster files, as the user may edit them while it is queued.
    """

    job_file: Path
    job: Job
    cluster_file: Path
    cluster: Cluster
    out: Path
    workers: int | None
    work_dir: Path | None
    participants: Sequence[str]
    sessions: Sequence[str] = ()
    overrides: Sequence[Override] = ()  # which `job` has already

    def __post_init__(self) -> None:
        if self.cluster.uses_jobqueue and not self.cluster.on_slurm:
            raise InputError(
                f"`submit` works on SLURM alone, and {self.cluster_file} has backend '{self.cluster.backend}'. Run"
                " `hpcqmri map` with it, from a login node or from a job script of your own"
            )

    @property
    def script(self) -> str:
        """The driver's script.

        With the local back end the driver is the whole computation, and takes the cluster's cores and memory.
        """
        cluster = self.cluster
        folder = driver_folder(self.out)
        walltime = cluster.driver_walltime or cluster.walltime
        of_driver: dict[str, object] = {"walltime": walltime, "python": cluster.driver_python or cluster.python}
        if cluster.backend != "local":
            of_driver |= {"cores": 1, "memory": min(cluster.memory or DRIVER_MEMORY, DRIVER_MEMORY)}
            of_driver["directives"] = [line for line in cluster.directives if not line.startswith(_FOR_WORKERS)]
        work_dir = absolute_work_dir(self.work_dir) if self.work_dir else None
        flags = {
            "--out": self.out,
            "--base": self.job.base,
            "--method-name": self.job.method_name,  # the copy has another stem
            "--cluster": folder / "cluster.toml",
            "--workers": self.workers,
            "--work-dir": work_dir,
        }
        words = ["-m", "hpcqmri", "map", str(folder / "job.toml"), "--resubmit"]
        words += [f"{flag}={value}" for flag, value in flags.items() if value]
        words += [f"--participant-label={label}" for label in self.participants]
        words += [f"--session-label={label}" for label in self.sessions]
        # SLURM may send the signal up to a minute early, and rounds walltimes up to minutes.
        warning = f"--signal=B:USR1@{min(max(walltime // 20, 30), 300)}"
        driver = cluster.model_copy(update=of_driver)
        return slurm_script(driver, job_name(folder), folder, words, [warning], signalled=True)

    @property
    def job_text(self) -> str:
        """The driver's copy of the job file."""
        if self.overrides:
            return tomli_w.dumps(overridden(read_toml(self.job_file), self.overrides))
        return read_text(self.job_file)

    def _store(self) -> None:
        folder = driver_folder(self.out)
        site = lower_keys(read_toml(self.cluster_file)) | absolute_paths(self.cluster, self.cluster_file.parent)
        write_text(folder / "cluster.toml", tomli_w.dumps(site))
        write_text(folder / "job.toml", self.job_text)
        write_text(folder / "driver.sbatch", self.script)

    def submit(self, overwrite: bool) -> tuple[str, dict[str, str]]:
        """Return the job's id, and the subjects that the check refused.

        Overwriting happens now: in the driver, it would be repeated by every resubmission.
        """
        with helpers_for(self.cluster) as helpers:
            cohort = find_cohort(Dataset(self.out), self.job, self.participants, helpers.map, self.sessions)
        require_inputs(cohort)
        require_room(cohort.subjects[0].estimator, self.cluster, cohort.subjects, is_submitted=True)
        refuse_foreign_files(Dataset(self.out))
        folder = driver_folder(self.out)
        slurm = Slurm.for_script(self.script)
        site = Site(self.cluster, folder, folder, slurm)
        queued = [job for job in site.patiently(lambda: jobs_of([folder])) if job.under_way]
        if queued:
            raise InputError(
                f"another run (SLURM job {queued[0].job}) is writing to {self.out}. Wait for it, or end it with"
                " `hpcqmri cancel`"
            )
        # Nothing is removed for a job that SLURM would refuse.
        site.patiently(lambda: slurm.check(self.script, folder))
        with open_session(self.out, Cluster(), None, claimed_subjects(cohort, self.participants)) as session:
            session.work = work_folder(session.folder, self.work_dir)  # to be cleared, but not made on this node
            with helpers_for(self.cluster) as helpers:
                work_plan = plan(self.job, cohort, Dataset(session.folder), overwrite, helpers)
                begin(self.job, cohort, session, work_plan, overwrite, helpers)
            self._store()
            write_json(folder / "recipe.json", Recipe.of_run(self.job, cohort.subjects[0].estimator.problem))
        (folder / "waiting-since").unlink(missing_ok=True)
        mark_submitted(folder, slurm)
        return _submit_driver(site, self.script), {name.prefix: cause for name, cause in cohort.refused.items()}


def require_submitted_recipe(job: Job, out: Path, cohort: Cohort) -> None:
    """Refuse a job that has changed since it was submitted.

    The job's copy still names a custom function and a saved model where they were.
    """
    stored = read_own_json(driver_folder(out) / "recipe.json")
    now = Recipe.of_run(job, cohort.subjects[0].estimator.problem)
    if not stored:
        return
    difference = now.difference_from(Recipe.model_validate(stored))
    if difference:
        raise InputError(
            f"the function or the saved model has changed since the job was submitted ({difference}). Submit it again"
        )


def _submit_driver(site: Site, script: str) -> str:
    this_job = os.environ.get("SLURM_JOB_ID", "")
    site.jobs[this_job] = SlurmJob()  # so that it isn't taken for a submission that timed out
    while True:
        jobs = site.try_to_submit(script)
        if jobs:
            return jobs[0]
        time.sleep(0.5)


@contextlib.contextmanager
def resubmitting(out: Path, cluster: Cluster) -> Iterator[None]:
    """Resubmit the driver when its time ends.

    At the walltime the run goes on if work has succeeded, or if its jobs are waiting and nothing has failed.
    """

    def expire(*_frame: object) -> None:
        signal.signal(signal.SIGUSR1, signal.SIG_IGN)
        raise OutOfTime

    outcomes = Counter[str]()

    def count(tally: Tally) -> None:
        outcomes["failed"] += tally.failures
        outcomes["stored"] += tally.stores_work

    folder = driver_folder(out)
    since = folder / "waiting-since"
    if not since.exists():
        write_text(since, str(time.time()))
    WATCHERS.append(count)
    signal.signal(signal.SIGUSR1, expire)
    try:
        yield
    except OutOfTime:
        with_jobs = [path.parent for path in (out / STATE).glob("cluster*/submitted")]
        patient = time.time() - float(since.read_text()) < cluster.queue_timeout
        if outcomes["stored"]:
            since.unlink()
        elif outcomes["failed"] or not with_jobs or not patient:
            for workers in with_jobs:
                cancel_all(workers)
            raise RunError(
                "the walltime ran out before any work succeeded, so the run was not resubmitted. Look at `hpcqmri"
                " status`, and raise `driver_walltime` or `queue_timeout`"
            ) from None
        script = (folder / "driver.sbatch").read_text()
        successor = _submit_driver(Site(cluster, folder, folder, Slurm.for_script(script)), script)
        raise RunError(f"the walltime ran out; the run goes on as job {successor}") from None
    finally:
        WATCHERS.remove(count)
