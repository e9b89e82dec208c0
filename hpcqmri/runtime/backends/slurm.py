"""SLURM's commands, and the job scripts given to them. It depends on squeue alone, as accounting may be off."""

import contextlib
import getpass
import logging
import re
import shlex
import subprocess
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from hpcqmri.arrays import digest
from hpcqmri.errors import RunError
from hpcqmri.spec.cluster import Cluster

log = logging.getLogger("hpcqmri")
_HOPELESS = re.compile(
    r"Partition(TimeLimit|Config|NodeLimit)|BadConstraints|Invalid|PerJob|PerNode|NeverSatisfied|AccountNotAllowed|QOSNotAllowed"
)


class Queued(NamedTuple):
    job: str
    state: str
    reason: str


def command(*words: str, script: str | None = None) -> str:
    try:
        result = subprocess.run(words, input=script, capture_output=True, text=True, timeout=120, check=False)
    except FileNotFoundError:
        raise RunError(f"{words[0]} was not found. Run this on a SLURM login node, or leave out --cluster") from None
    except subprocess.TimeoutExpired:
        raise RunError(f"{words[0]} didn't answer within two minutes; is the SLURM controller up?") from None
    if result.returncode:
        raise RunError(
            f"{words[0]} refused: {' '.join(result.stderr.split())}. Check the cluster file against the site's rules"
        )
    return result.stdout


def sbatch(script: str, *options: str) -> str:
    return command("sbatch", "--parsable", *options, script=script).strip().split(";")[0]


def job_name(folder: Path) -> str:
    """Named by the run's folder, so that a later run finds the jobs of one that was killed."""
    return f"hpcqmri-{digest(str(folder.resolve()))[:10]}"


def queued(name: str) -> list[Queued]:
    lines = command(
        "squeue", "--noheader", f"--user={getpass.getuser()}", f"--name={name}", "--format=%i|%T|%r"
    ).splitlines()
    return [Queued(*line.split("|", 2)) for line in lines]


def cancel_all(folder: Path) -> None:
    """Cancel a run's jobs, if it may have any, and wait until they can write no more."""
    if not (folder / "submitted").exists():
        return
    with contextlib.suppress(RunError):
        deadline = time.monotonic() + 60
        while time.monotonic() < deadline:
            if not queued(job_name(folder)):
                (folder / "submitted").unlink(missing_ok=True)
                return
            command("scancel", f"--user={getpass.getuser()}", f"--name={job_name(folder)}")
            time.sleep(0.5)


@contextlib.contextmanager
def own_jobs(folder: Path) -> Iterator[None]:
    """No job of this run outlives the block."""
    (folder / "logs").mkdir(parents=True, exist_ok=True)
    (folder / "submitted").touch()
    try:
        yield
    finally:
        cancel_all(folder)


def script(cluster: Cluster, name: str, logs: Path, words: Sequence[str], extra: Sequence[str] = ()) -> str:
    """Every path and argument is quoted, and none stands in a directive, where sbatch would interpret it."""
    hours, seconds = divmod(cluster.walltime, 3600)
    optional = {
        "partition": cluster.queue,
        "account": cluster.account,
        "mem": cluster.memory and f"{cluster.memory // 2**20}M",
    }
    directives = [
        "--ntasks=1",
        f"--cpus-per-task={cluster.cores}",
        f"--time={hours:02}:{seconds // 60:02}:{seconds % 60:02}",
        *(f"--{key}={value}" for key, value in optional.items() if value),
    ]
    directives = [line for line in directives if not any(line.startswith(skip) for skip in cluster.skip_directives)]
    directives += ["--output=/dev/null", *cluster.directives, *extra, f"--job-name={name}"]
    lines = [
        "#!/bin/bash -l" if cluster.prologue else "#!/bin/bash",  # `module` is defined in login shells only
        *(f"#SBATCH {line}" for line in directives),
        f'exec >>{shlex.quote(str(logs))}/"slurm-$SLURM_JOB_ID.log" 2>&1',
        *cluster.prologue,
        "export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 NUMBA_NUM_THREADS=1",
        f"exec {shlex.join([*cluster.python, *words])}",
    ]
    return "\n".join(lines) + "\n"


def last_words(logs: Path) -> str:
    """The end of the newest job's log, for a message."""
    files = sorted(logs.glob("slurm-*.log"), key=lambda file: file.stat().st_mtime)
    lines = files[-1].read_text(errors="replace").strip().splitlines() if files else []
    return f" The log {files[-1]} ends: {' / '.join(lines[-3:])[-500:]}" if lines else f" The jobs' logs are in {logs}."


@dataclass
class QueueWatch:
    """Tells jobs that wait their turn from jobs that will never start."""

    cluster: Cluster
    name: str
    _pending_since: float = field(default_factory=time.monotonic)
    _began: float = field(default_factory=time.monotonic)
    _next_look: float = 0.0
    _reason: str = ""
    _failures: int = 0

    def look(self) -> list[Queued] | None:
        """None if it is too soon to ask again: a long run asks every 30 s, to spare the controller."""
        now = time.monotonic()
        if now < self._next_look:
            return None
        self._next_look = now + min(0.5 + (now - self._began) / 100, 30)
        try:
            jobs, self._failures = queued(self.name), 0
        except RunError:
            self._failures += 1
            if self._failures > 10:  # controllers restart
                raise
            return None
        reasons = sorted({job.reason for job in jobs if job.state == "PENDING"} - {"Dependency", "None"})
        if hopeless := [reason for reason in reasons if _HOPELESS.search(reason)]:
            raise RunError(
                f"the SLURM jobs can never start: {hopeless[0]}. Check walltime, cores, memory, queue and account in"
                " the cluster file"
            )
        if not jobs or any(job.state != "PENDING" for job in jobs):
            self._pending_since = now
        elif now - self._pending_since > self.cluster.queue_timeout:
            raise RunError(
                f"the SLURM jobs are still queued ({', '.join(reasons)}) after {self.cluster.queue_timeout:g} s"
                " (queue_timeout)"
            )
        elif reasons and reasons[0] != self._reason:
            self._reason = reasons[0]
            log.info("Waiting in the SLURM queue: %s.", self._reason)
        return jobs
