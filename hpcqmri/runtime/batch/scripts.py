"""The lines that every job's script starts with, whole scripts for SLURM's arrays and drivers, and the jobs' logs."""

import shlex
from collections.abc import Sequence
from pathlib import Path

from hpcqmri.runtime.batch import SYSTEMS
from hpcqmri.runtime.batch.slurm import Slurm
from hpcqmri.runtime.children import THREAD_VARIABLES
from hpcqmri.runtime.runner import JOB_VARIABLE
from hpcqmri.spec.cluster import Cluster

TERMINATED = 143  # the exit status of a job that the batch system told to end, perhaps to requeue it
_LINES_AFTER_AN_ERROR = 10  # that the shell and the batch system may add to a log


def clock_time(seconds: int) -> str:
    """Return a duration as hours, minutes and seconds, such as "01:30:00". Hours may exceed 24."""
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def shebang(cluster: Cluster) -> str:
    """Return a script's first line. A prologue gets a login shell, as `module` is defined only in those."""
    if cluster.prologue:
        return "#!/bin/bash -l"
    return "#!/bin/bash"


def prologue(cluster: Cluster, logs: Path, job_id_lines: Sequence[str], reports_end: bool = True) -> list[str]:
    """Return the shell lines before Python starts.

    With `reports_end` the shell writes the exit status to a file, so that the driver needn't wait to ask the queue.
    """
    system = cluster.backend if cluster.uses_jobqueue else "slurm"
    lines = [*job_id_lines, f"logs={shlex.quote(str(logs))}", f'exec >>"$logs/{system}-$log_id.log" 2>&1']
    if reports_end:
        lines.append(f"trap 'exit {TERMINATED}' TERM")
        lines.append("""trap 'echo "$? $log_id" >>"$logs/../ended/$job"' EXIT""")
    threads = " ".join(f"{variable}=1" for variable in THREAD_VARIABLES)
    title = f'{JOB_VARIABLE}="{SYSTEMS[system].title} job $job"'
    return [*lines, f"export {title}", *cluster.prologue, f"export {threads}"]


def slurm_script(
    cluster: Cluster, name: str, logs: Path, words: Sequence[str], extra: Sequence[str] = (), signalled: bool = False
) -> str:
    """Return a script that runs Python with these words. No path stands in a directive, where sbatch would read it.

    Python takes the shell's place if it is to be `signalled`. Else the shell stays, to say how Python ended.
    """
    directives = ["--ntasks=1", f"--cpus-per-task={cluster.cores}", f"--time={clock_time(cluster.walltime)}"]
    if cluster.queue:
        directives.append(f"--partition={cluster.queue}")
    if cluster.account:
        directives.append(f"--account={cluster.account}")
    if cluster.memory:
        directives.append(f"--mem={cluster.memory // 2**20}M")
    skipped = tuple(cluster.skip_directives)
    directives = [line for line in directives if not line.startswith(skipped)]
    directives += [*cluster.directives, *extra, f"--job-name={name}"]
    python = shlex.join([*cluster.python, *words])
    if signalled:
        python = f"exec {python}"
    lines = [
        shebang(cluster),
        *(f"#SBATCH {line}" for line in directives),
        *prologue(cluster, logs, Slurm.job_id_lines, reports_end=not signalled),
        python,
    ]
    return "\n".join(lines) + "\n"


def last_words(logs: Path, job: str | None = None) -> str:
    """Quote the end of a job's log, or of the newest one, for a message. Our own error says all that matters."""
    files = sorted(logs.glob(f"*-{job or '*'}.log"), key=lambda file: file.stat().st_mtime)
    lines = []
    if files:
        lines = files[-1].read_text(errors="replace").strip().splitlines()
    if not lines:
        return f" The jobs' logs are in {logs}."
    errors = [line for line in lines[-_LINES_AFTER_AN_ERROR:] if line.startswith("Error: ")]
    quoted = " / ".join(lines[-3:])[-500:]
    if errors:
        quoted = errors[-1].removeprefix("Error: ")[:500]
    return f" The log {files[-1]} ends: {quoted.rstrip('.')}."
