"""The commands of PBS, Grid Engine, LSF and HTCondor. A state that isn't listed here counts as waiting."""

import contextlib
import getpass
import os
import re
import subprocess
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar, Self
from xml.etree import ElementTree

from hpcqmri.core.errors import RunError
from hpcqmri.runtime.batch.system import BatchSystem, Queued, State, Unavailable, job_id_in
from hpcqmri.runtime.cluster_files import site_setting

_PBS_STATES = {
    "H": State.HELD,
    "R": State.RUNNING,
    "S": State.SUSPENDED,
    "U": State.SUSPENDED,
    "E": State.ENDING,
    "C": State.ENDED,
    "F": State.ENDED,
    "X": State.ENDED,
}
# A job's state is several letters. The first of these groups that holds any of them counts.
_GRID_ENGINE_STATES = {"d": State.ENDING, "E": State.HELD, "sSTN": State.SUSPENDED, "rt": State.RUNNING}
_LSF_STATES = {
    "PSUSP": State.HELD,
    "RUN": State.RUNNING,
    "USUSP": State.SUSPENDED,
    "SSUSP": State.SUSPENDED,
    "UNKWN": State.SUSPENDED,  # its host doesn't answer, and may come back
    "DONE": State.ENDED,
    "EXIT": State.ENDED,
    "ZOMBI": State.ENDED,
}
_HTCONDOR_STATES = {
    "2": (State.RUNNING, "Running"),
    "3": (State.ENDED, "Removed"),
    "4": (State.ENDED, "Completed"),
    "5": (State.HELD, "Held"),
    "6": (State.ENDING, "Transferring"),
    "7": (State.SUSPENDED, "Suspended"),
}


@contextlib.contextmanager
def _as_file(script: str) -> Iterator[str]:
    with tempfile.NamedTemporaryFile("w", prefix="hpcqmri-", suffix=".sh") as file:
        file.write(script)
        file.flush()
        yield file.name


def _is_torque() -> bool:
    """Torque prints "Version: 6.1.3", on either stream, where PBS Professional and OpenPBS print "pbs_version"."""
    with contextlib.suppress(OSError, subprocess.TimeoutExpired):
        said = subprocess.run(["qstat", "--version"], input="", capture_output=True, errors="replace", timeout=30)
        return bool(re.search(r"^version: \d", f"{said.stdout}\n{said.stderr}", re.I | re.M))
    return False


@dataclass(frozen=True)
class Pbs(BatchSystem):
    """PBS Professional, OpenPBS and Torque.

    A job is known by its number, as its node may spell the server's name in another way. Commands get whole ids.
    """

    _whole_ids: dict[str, str] = field(default_factory=dict, compare=False)

    backend = "pbs"
    title = "PBS"
    submit_command = "qsub"
    job_id_lines = ("job=${PBS_JOBID%%.*}", "log_id=$job")
    submit_limit = r"would exceed (?!.*on resource)|maximum number of jobs"
    _gone = r"(unknown|nonexistent) job id|job has finished|invalid for state"

    @classmethod
    def for_script(cls, script: str) -> Self:
        queues = re.findall(r"^#PBS(?: .*)? -q *(\S+)", script, re.M)
        if not queues:
            return cls()
        _, _, server = queues[-1].partition("@")
        if not server:
            return cls()
        return cls(("-q", f"@{server}"))

    def require_usable(self, script: str) -> None:
        super().require_usable(script)
        asked = re.search(r"^#PBS -l select=1:ncpus=(\d+):mem=(\w+)", script, re.M)
        if asked and _is_torque():
            raise RunError(
                "this PBS is Torque, which accepts `select=` but doesn't give the job its cores. Add to the cluster"
                f' file: skip_directives = ["-l select="] and directives = ["-l nodes=1:ppn={asked[1]},mem={asked[2]}"]'
            )

    def _remember(self, whole_id: str) -> str:
        number = whole_id.partition(".")[0]
        self._whole_ids[number] = whole_id
        return number

    def whole_id(self, job: str) -> str:
        return self._whole_ids.get(job, job)

    def submit(self, script: str, logs: Path, *options: str) -> str:
        with _as_file(script) as path:
            printed = self.command(self.submit_command, "-V", "-j", "oe", "-o", os.devnull, *options, path)
        return self._remember(job_id_in(printed, r"^(\d+(?:\.\S+)?)\s*$"))

    def list_jobs(self, names: Sequence[str]) -> list[Queued]:
        """List jobs. Only qstat's full form leaves names whole, and it can't choose by user."""
        selections = [self.command("qselect", *self.where, "-u", getpass.getuser(), "-N", name) for name in names]
        ids = re.findall(r"^\d+(?:\.\S+)?$", "\n".join(selections), re.M)
        if not ids:
            return []
        for whole_id in ids:
            self._remember(whole_id)
        listing = self.command("qstat", "-f", *ids, harmless=self._gone)
        jobs = []
        for job, text in re.findall(r"^Job Id: (\d+)(.*?)(?=^Job Id: |\Z)", listing, re.M | re.S):
            fields = dict(re.findall(r"^\s+(\S+) = (.*)$", text, re.M))
            letter = fields.get("job_state", "")
            state = _PBS_STATES.get(letter, State.WAITING)
            reason = fields.get("comment", "")
            if state is State.HELD and set(fields.get("Hold_Types", "")) & set("uo"):
                state = State.WAITING
                reason = "held by its user or an operator"
            jobs.append(Queued(job, fields.get("Job_Name", ""), state, letter, "", reason))
        return jobs

    def cancel(self, *jobs: str) -> None:
        self.command("qdel", *map(self.whole_id, jobs), harmless=self._gone)

    def release(self, job: str) -> None:
        self.command("qrls", self.whole_id(job))


class GridEngine(BatchSystem):
    """Sun's Grid Engine and its descendants, through qsub, qstat, qdel and qmod."""

    backend = "sge"
    title = "Grid Engine"
    submit_command = "qsub"
    job_id_lines = ("job=$JOB_ID", "log_id=$job")
    submit_limit = r"only \d+ jobs are allowed"

    def submit(self, script: str, logs: Path, *options: str) -> str:
        with _as_file(script) as path:
            printed = self.command(self.submit_command, "-V", "-S", "/bin/bash", "-o", os.devnull, *options, path)
        return job_id_in(printed, r"^Your job (\d+)")

    @staticmethod
    def _state(letters: str) -> State:
        for group, state in _GRID_ENGINE_STATES.items():
            if set(group) & set(letters):
                return state
        return State.WAITING

    def list_jobs(self, names: Sequence[str]) -> list[Queued]:
        printed = self.command("qstat", "-xml", "-u", getpass.getuser())
        try:
            listing = ElementTree.fromstring(printed[printed.find("<job_info") :])
        except ElementTree.ParseError:
            raise Unavailable(f"qstat printed no list of jobs: {printed.strip()[-200:]!r}") from None
        jobs = []
        for listed in listing.iter("job_list"):
            name = listed.findtext("JB_name", "")
            if name not in names:
                continue
            job = listed.findtext("JB_job_number", "")
            letters = listed.findtext("state", "")
            reason = "held" if "h" in letters else ""
            jobs.append(Queued(job, name, self._state(letters), letters, reason=reason))
        return jobs

    def cancel(self, *jobs: str) -> None:
        self.command("qdel", *jobs, harmless="does not exist")

    def release(self, job: str) -> None:
        self.command("qmod", "-cj", job)


class Lsf(BatchSystem):
    """IBM's LSF, through bsub, bjobs, bkill and bresume."""

    backend = "lsf"
    title = "LSF"
    submit_command = "bsub"
    job_id_lines = ("job=$LSB_JOBID", "log_id=$job")
    submit_limit = r"pending (job |slots? )+threshold|maximum number of pending"
    set_variables: ClassVar[Mapping[str, str]] = {"LSB_NTRIES": "1"}  # or bsub tries for ever at that limit

    def submit(self, script: str, logs: Path, *options: str) -> str:
        """Submit a job. Bsub reads directives only from its standard input."""
        return job_id_in(self.command(self.submit_command, "-o", os.devnull, *options, script=script), r"^Job <(\d+)>")

    def list_jobs(self, names: Sequence[str]) -> list[Queued]:
        columns = "jobid stat job_name delimiter='|'"
        listing = self.command("bjobs", "-noheader", "-o", columns, harmless="no .*job found")
        jobs = []
        for job, state_name, name in re.findall(r"^(\d+)\|(\w+)\|(.*)$", listing, re.M):
            if name in names:
                jobs.append(Queued(job, name, _LSF_STATES.get(state_name, State.WAITING), state_name))
        stopped = self._held_by_people([queued.job for queued in jobs if queued.state is State.HELD])
        for index, queued in enumerate(jobs):
            if queued.job in stopped:
                jobs[index] = queued._replace(state=State.WAITING, reason="held by its user or an administrator")
        return jobs

    def _held_by_people(self, jobs: list[str]) -> set[str]:
        if not jobs:
            return set()
        listing = self.command("bjobs", "-p", *jobs, harmless="not found|no .*job found")
        pending = re.findall(r"^(\d+) (.*?)(?=^\d+ |\Z)", listing, re.M | re.S)
        return {job for job, reasons in pending if re.search(r"suspended by (the )?(user|LSF admin)", reasons)}

    def cancel(self, *jobs: str) -> None:
        self.command("bkill", *jobs, harmless="already finished|no matching job")

    def release(self, job: str) -> None:
        self.command("bresume", job)


class HTCondor(BatchSystem):
    """HTCondor, through condor_submit, condor_q, condor_rm and condor_release."""

    backend = "htcondor"
    title = "HTCondor"
    submit_command = "condor_submit"
    job_id_lines = ("job=$HPCQMRI_JOB", "log_id=$job")
    submit_limit = r"MAX_JOBS_(PER_OWNER|SUBMITTED)"

    def submit(self, script: str, logs: Path, *options: str) -> str:
        extra = site_setting(self.backend, "submit-command-extra") or ()
        with _as_file(script) as path:
            return job_id_in(self.command(self.submit_command, *extra, *options, path), r"submitted to cluster (\d+)")

    def list_jobs(self, names: Sequence[str]) -> list[Queued]:
        listing = self.command(
            "condor_q", getpass.getuser(), "-af", "ClusterId", "JobStatus", "JobBatchName", "HoldReason"
        )
        jobs = []
        for job, code, name, hold_reason in re.findall(r"^(\d+) (\d+) (\S+) ?(.*)$", listing, re.M):
            state, state_name = _HTCONDOR_STATES.get(code, (State.WAITING, "Idle"))
            reason = hold_reason.removesuffix("undefined")
            if state is State.HELD and re.search(r"condor_hold|\(by user |at user's request", reason):
                state = State.WAITING
                reason = f"held, {reason}"
            if name in names:
                jobs.append(Queued(job, name, state, state_name, "", reason))
        return jobs

    def why_waiting(self, job: str) -> str:
        """Name the conditions that no slot meets. A busy pool may meet them later, so the job goes on waiting."""
        try:
            analysis = self.command("condor_q", "-better-analyze", job)
        except RunError:
            return ""
        unmet = re.findall(r"^\[\d+\] +0 +([^\[\s].*?)\s*$", analysis, re.M)
        if unmet:
            return f"no slot has {' or '.join(unmet)}; check `cores`, `memory` and `directives`"
        advice = re.search(r"Be advised:\s*(.+)", analysis)
        if advice:
            return advice[1].strip()
        return ""

    def cancel(self, *jobs: str) -> None:
        extra = site_setting(self.backend, "cancel-command-extra") or ()
        self.command("condor_rm", *extra, *jobs, harmless="not found|couldn't find")

    def release(self, job: str) -> None:
        self.command("condor_release", job)
