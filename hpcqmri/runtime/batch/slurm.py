"""SLURM's commands. Only squeue is asked about jobs, as accounting may be off."""

import getpass
import os
import re
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Self

from hpcqmri.runtime.batch.system import BatchSystem, Queued, State, job_id_in

# Any other state, known or not, counts as waiting: PENDING, CONFIGURING, REQUEUED and EXPEDITING among them.
_STATE_OF = {
    **dict.fromkeys(("REQUEUE_HOLD", "RESV_DEL_HOLD", "SPECIAL_EXIT"), State.HELD),
    **dict.fromkeys(("RUNNING", "RESIZING", "SIGNALING"), State.RUNNING),
    **dict.fromkeys(("SUSPENDED", "STOPPED"), State.SUSPENDED),
    **dict.fromkeys(("COMPLETING", "STAGE_OUT"), State.ENDING),
    **dict.fromkeys(("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED"), State.ENDED),
    **dict.fromkeys(("NODE_FAIL", "OUT_OF_MEMORY", "PREEMPTED", "REVOKED", "TIMEOUT"), State.ENDED),
}
_HELD_BY_SLURM = re.compile(r"requeued.held|requeued in held|JobHoldMaxRequeue|ReservationDeleted", re.I)


def _directives_of(script: str) -> list[str]:
    words = []
    for line in script.splitlines():
        if line.startswith("#SBATCH "):
            words += shlex.split(line.removeprefix("#SBATCH "), comments=True)
    return words


def _output_pattern(logs: Path) -> str:
    """Return the log in which SLURM says why it ended a job.

    SLURM drops a backslash, and then expands no %j. The script opens its log itself, so only that remark is lost.
    """
    if "\\" in str(logs):
        return os.devnull
    return f"{str(logs).replace('%', '%%')}/slurm-%j.log"


def _queued(line: str) -> Queued:
    job, name, state_name, time_left, reason = line.split("|", 4)
    state = _STATE_OF.get(state_name, State.WAITING)
    if state is State.WAITING and _HELD_BY_SLURM.search(reason):
        state = State.HELD
    if reason == "None":
        reason = ""
    return Queued(job, name, state, state_name, time_left, reason)


class Slurm(BatchSystem):
    """SLURM, through sbatch, squeue, scancel and scontrol."""

    backend = "slurm"
    title = "SLURM"
    submit_command = "sbatch"
    job_id_lines = (
        "log_id=$SLURM_JOB_ID",
        "job=${SLURM_ARRAY_JOB_ID:+${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID}",
        "job=${job:-$SLURM_JOB_ID}",
    )
    # Every refusal by policy mentions a "job submit limit"; only the limit's own name tells them apart.
    submit_limit = r"MaxSubmit|GrpSubmit|maximum number of jobs|too many jobs"
    # They would filter what we list and cancel, or change what a submission is. Our directives override the others.
    ignored_variables = (
        r"SQUEUE_.*|SCANCEL_.*|SLURM_ARRAY_.*|SBATCH_(WAIT|ARRAY_INX|OUTPUT|ERROR|MEM_PER_(CPU|GPU)|EXCLUSIVE)"
    )

    @classmethod
    def for_script(cls, script: str) -> Self:
        match = re.search(r"(?:^| )(?:--clusters?[= ]|-M ?)(\S+)", " ".join(_directives_of(script)))
        name = os.environ.get("SBATCH_CLUSTERS")
        if match:
            name = match[1]
        if not name:
            return cls()
        return cls((f"--clusters={name}",))

    def _sbatch(self, script: str, logs: Path, *options: str) -> str:
        """Call sbatch. The directives are given again as options, since only those override SBATCH_ variables."""
        output = f"--output={_output_pattern(logs)}"
        words = [self.submit_command, "--parsable", output, "--open-mode=append", *_directives_of(script), *options]
        return self.command(*words, script=script)

    def submit(self, script: str, logs: Path, *options: str) -> str:
        printed = self._sbatch(script, logs, *options)
        return job_id_in(printed, r"^(?:Submitted batch job )?(\d+)(?:;\S+| on cluster \S+)?\s*$")

    def check(self, script: str, logs: Path) -> None:
        """Raise what submitting the script would."""
        self._sbatch(script, logs, "--test-only")

    def list_jobs(self, names: Sequence[str]) -> list[Queued]:
        """List jobs. Jobs that ended lately are listed too."""
        chosen = f"--user={getpass.getuser()}", f"--name={','.join(names)}", "--states=all", "--all", "--array"
        lines = self.command("squeue", "--noheader", *chosen, *self.where, "--format=%i|%j|%T|%L|%r").splitlines()
        return [_queued(line) for line in lines if re.match(r"\d\S*\|.*\|.*\|.*\|", line)]

    def cancel(self, *jobs: str) -> None:
        self.command("scancel", *self.where, *jobs)

    def cancel_named(self, name: str) -> None:
        self.cancel(f"--user={getpass.getuser()}", f"--name={name}")

    def release(self, job: str) -> None:
        self.command("scontrol", *self.where, "release", job)

    def largest_array(self) -> int:
        """Return the most elements that the site allows in an array; 0 if it has arrays turned off."""
        config = self.command("scontrol", *self.where, "show", "config")
        limits = re.findall(r"(?:MaxArraySize\s*=\s*|max_array_tasks=)(\d+)", config)
        return min(map(int, limits), default=1000)
