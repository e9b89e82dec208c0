"""SLURM's commands, and the job scripts given to them. It depends on squeue alone, as accounting may be off."""

import getpass
import os
import re
import shlex
import subprocess
import time
from collections import deque
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from hpcqmri.arrays import digest
from hpcqmri.errors import RunError
from hpcqmri.spec.cluster import Cluster

LOOKS_A_MINUTE = 6  # sites ban those who ask more often
EXIT_MARK = "hpcqmri: exit status"
_PASSING = re.compile(
    r"timed? ?out|unable to contact|connect(ion)? (failure|refused|reset)|temporarily|try again|standby|zero bytes"
    r"|communication|not responding|unexpected message|munge|authentication error",
    re.I,
)
_TOO_MANY = re.compile(r"MaxSubmit|GrpSubmit|submit(ted)? (job )?limit|maximum number of jobs|too many jobs", re.I)
_OTHER_POLICY = re.compile(r"(QOS|Assoc)Max(?!Submit)\w+")  # SLURM words every limit's refusal alike, after its name
# They would filter what we list and cancel, or change what a submission is. Our directives override the others.
_IGNORED = re.compile(r"SQUEUE_.*|SCANCEL_.*|SBATCH_(WAIT|ARRAY_INX|OUTPUT|ERROR|MEM_PER_(CPU|GPU)|EXCLUSIVE)")
_UNDER_WAY = (
    "PENDING",
    "RUNNING",
    "CONFIGURING",
    "COMPLETING",
    "SUSPENDED",
    "STOPPED",
    "REQUEUE",
    "RESIZING",
    "SIGNALING",
)
_looks: deque[float] = deque(maxlen=LOOKS_A_MINUTE)


class Unavailable(RunError):
    """The controller didn't answer, which usually passes."""


class TooManyJobs(RunError):
    """The site's limit on submitted jobs is reached."""


class Queued(NamedTuple):
    job: str  # 12, or 12_3 for an element of an array
    name: str
    state: str
    time_left: str
    reason: str

    @property
    def under_way(self) -> bool:
        return self.state.startswith(_UNDER_WAY)


def command(*words: str, script: str | None = None) -> str:
    environment = {key: value for key, value in os.environ.items() if not _IGNORED.fullmatch(key)}
    try:
        result = subprocess.run(
            words,
            input=script,
            env=environment,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=120,
            check=False,
        )
    except FileNotFoundError:
        raise RunError(f"{words[0]} was not found. Run this on a SLURM login node, or leave out --cluster") from None
    except subprocess.TimeoutExpired:
        raise Unavailable(f"{words[0]} didn't answer within two minutes; is the SLURM controller up?") from None
    if not result.returncode:
        return result.stdout
    said = " ".join(result.stderr.split())[-600:]
    if _TOO_MANY.search(said) and not _OTHER_POLICY.search(said):
        raise TooManyJobs(f"{words[0]} refused: {said}")
    if _PASSING.search(said):
        raise Unavailable(f"{words[0]} failed: {said}")
    raise RunError(f"{words[0]} refused: {said}. Check the cluster file against the site's rules")


def directives_of(script: str) -> list[str]:
    lines = [line.removeprefix("#SBATCH ") for line in script.splitlines() if line.startswith("#SBATCH ")]
    return [word for line in lines for word in shlex.split(line, comments=True)]


def sbatch(script: str, logs: Path, *options: str) -> str:
    """Return the job's id. The directives are given again as options, since only those override SBATCH_ variables."""
    output = f"--output={str(logs).replace('%', '%%')}/slurm-%j.log"  # SLURM says there why it ended a job
    words = ["sbatch", "--parsable", output, "--open-mode=append", *directives_of(script), *options]
    printed = command(*words, script=script)
    ids = re.findall(r"^(?:Submitted batch job )?(\d+)(?:;\S+| on cluster \S+)?\s*$", printed, re.M)  # after any banner
    if not ids and "--test-only" not in options:
        raise Unavailable(f"sbatch printed no job id: {printed.strip()[-200:]!r}")
    return ids[-1] if ids else ""


def cluster_options(script: str) -> list[str]:
    """What squeue and scancel need, to see a job that this script submits to another cluster."""
    found = re.search(r"(?:^| )(?:--clusters?[= ]|-M ?)(\S+)", " ".join(directives_of(script)))
    name = found[1] if found else os.environ.get("SBATCH_CLUSTERS")
    return [f"--clusters={name}"] if name else []


def job_name(folder: Path) -> str:
    """Named by the run's folder, so that a later run finds the jobs of one that was killed."""
    return f"hpcqmri-{digest(str(folder.resolve()))[:10]}"


def seconds_to_next_look() -> float:
    return max(_looks[0] + 60.5 - time.monotonic(), 0) if len(_looks) == LOOKS_A_MINUTE else 0


def squeue(names: Sequence[str], where: Sequence[str]) -> list[Queued]:
    """Jobs that ended lately too, for their states. It waits if it has been called too often."""
    time.sleep(seconds_to_next_look())
    _looks.append(time.monotonic())
    chosen = f"--user={getpass.getuser()}", f"--name={','.join(names)}", "--states=all", "--all", "--array"
    lines = command("squeue", "--noheader", *chosen, *where, "--format=%i|%j|%T|%L|%r").splitlines()
    return [Queued(*line.split("|", 4)) for line in lines if re.match(r"\d\S*\|.*\|.*\|.*\|", line)]


def scancel(name: str, where: Sequence[str], *jobs: str) -> None:
    command("scancel", *where, *(jobs or (f"--user={getpass.getuser()}", f"--name={name}")))


def script(
    cluster: Cluster, name: str, logs: Path, words: Sequence[str], extra: Sequence[str] = (), signalled: bool = False
) -> str:
    """Every path and argument is quoted, and none stands in a directive, where sbatch would interpret it.

    Python takes the shell's place if it is to be `signalled`. Else the shell stays, to say how Python ended.
    """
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
    directives += [*cluster.directives, *extra, f"--job-name={name}"]
    python = shlex.join([*cluster.python, *words])
    lines = [
        "#!/bin/bash -l" if cluster.prologue else "#!/bin/bash",  # `module` is defined in login shells only
        *(f"#SBATCH {line}" for line in directives),
        "job=${SLURM_ARRAY_JOB_ID:+${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID}",
        f"logs={shlex.quote(str(logs))}",
        'exec >>"$logs/slurm-$SLURM_JOB_ID.log" 2>&1',
        *(
            []
            if signalled
            else [f'''trap 'echo "{EXIT_MARK} $? $SLURM_JOB_ID" >>"$logs/../ended/${{job:-$SLURM_JOB_ID}}"' EXIT''']
        ),
        *cluster.prologue,
        "export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 NUMBA_NUM_THREADS=1",
        f"exec {python}" if signalled else python,
    ]
    return "\n".join(lines) + "\n"


def last_words(logs: Path, job: str | None = None) -> str:
    """The end of a job's log, or of the newest one, for a message."""
    files = sorted(logs.glob(f"slurm-{job or '*'}.log"), key=lambda file: file.stat().st_mtime)
    lines = files[-1].read_text(errors="replace").strip().splitlines() if files else []
    return f" The log {files[-1]} ends: {' / '.join(lines[-3:])[-500:]}" if lines else f" The jobs' logs are in {logs}."
