"""The commands of PBS, Grid Engine, LSF and HTCondor. A state that isn't listed here counts as waiting."""

import contextlib
import getpass
import os
import re
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from xml.etree import ElementTree

from hpcqmri.runtime.batch.system import BatchSystem, Queued, State, Unavailable, job_id_in
from hpcqmri.runtime.cluster_files import site_setting


@contextlib.contextmanager
def _as_file(script: str) -> Iterator[str]:
    with tempfile.NamedTemporaryFile("w", prefix="hpcqmri-", suffix=".sh") as file:
        file.write(script)
        file.flush()
        yield file.name


class Pbs(BatchSystem):
    backend = "pbs"
    title = "PBS"
    submit_command = "qsub"
    job_id_lines = ("job=${PBS_JOBID%%.*}", "log_id=$job")
    submit_limit = r"would exceed (?!.*on resource)|maximum number of jobs"
    _gone = r"unknown job id|job has finished|invalid for state"

    def submit(self, script: str, logs: Path, *options: str) -> str:
        with _as_file(script) as path:
            printed = self.command(self.submit_command, "-V", "-j", "oe", "-o", os.devnull, *options, path)
        return job_id_in(printed, r"^(\d+)(?:\.\S+)?\s*$")

    def list_jobs(self, names: Sequence[str]) -> list[Queued]:
        """List jobs. Only qstat's full form leaves names whole, and it can't choose by user."""
        states = {"H": State.HELD, "R": State.RUNNING, "S": State.SUSPENDED, "U": State.SUSPENDED, "E": State.ENDING}
        states |= dict.fromkeys("CFX", State.ENDED)
        selected = "\n".join(self.command("qselect", "-u", getpass.getuser(), "-N", name) for name in names)
        ids = re.findall(r"^\d+(?:\.\S+)?$", selected, re.M)
        listing = self.command("qstat", "-f", *ids, harmless=self._gone) if ids else ""
        jobs = []
        for job, text in re.findall(r"^Job Id: (\d+)(.*?)(?=^Job Id: |\Z)", listing, re.M | re.S):
            fields = dict(re.findall(r"^\s+(\S+) = (.*)$", text, re.M))
            letter = fields.get("job_state", "")
            state = states.get(letter, State.WAITING)
            jobs.append(Queued(job, fields.get("Job_Name", ""), state, letter, "", fields.get("comment", "")))
        return jobs

    def cancel(self, *jobs: str) -> None:
        self.command("qdel", *jobs, harmless=self._gone)

    def release(self, job: str) -> None:
        self.command("qrls", job)


class GridEngine(BatchSystem):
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
        marks = {"d": State.ENDING, "E": State.HELD, "sSTN": State.SUSPENDED, "rt": State.RUNNING}
        return next((state for marked, state in marks.items() if set(marked) & set(letters)), State.WAITING)

    def list_jobs(self, names: Sequence[str]) -> list[Queued]:
        printed = self.command("qstat", "-xml", "-u", getpass.getuser())
        try:
            listing = ElementTree.fromstring(printed[printed.find("<job_info") :])
        except ElementTree.ParseError:
            raise Unavailable(f"qstat printed no list of jobs: {printed.strip()[-200:]!r}") from None
        jobs = []
        for entry in listing.iter("job_list"):
            job, name, letters = (entry.findtext(field, "") for field in ("JB_job_number", "JB_name", "state"))
            if name in names:
                jobs.append(Queued(job, name, self._state(letters), letters, "", "held" * ("h" in letters)))
        return jobs

    def cancel(self, *jobs: str) -> None:
        self.command("qdel", *jobs, harmless="does not exist")

    def release(self, job: str) -> None:
        self.command("qmod", "-cj", job)


class Lsf(BatchSystem):
    backend = "lsf"
    title = "LSF"
    submit_command = "bsub"
    job_id_lines = ("job=$LSB_JOBID", "log_id=$job")
    submit_limit = r"pending job threshold|maximum number of pending"

    def submit(self, script: str, logs: Path, *options: str) -> str:
        """Submit a job. Bsub reads directives only from its standard input."""
        return job_id_in(self.command(self.submit_command, "-o", os.devnull, *options, script=script), r"^Job <(\d+)>")

    def list_jobs(self, names: Sequence[str]) -> list[Queued]:
        states = {"PSUSP": State.HELD, "RUN": State.RUNNING, "USUSP": State.SUSPENDED, "SSUSP": State.SUSPENDED}
        states |= dict.fromkeys(("DONE", "EXIT", "ZOMBI"), State.ENDED)
        columns = "jobid stat job_name delimiter='|'"
        listing = self.command("bjobs", "-noheader", "-o", columns, harmless="no .*job found")
        return [
            Queued(job, name, states.get(state_name, State.WAITING), state_name)
            for job, state_name, name in re.findall(r"^(\d+)\|(\w+)\|(.*)$", listing, re.M)
            if name in names
        ]

    def cancel(self, *jobs: str) -> None:
        self.command("bkill", *jobs, harmless="already finished|no matching job")

    def release(self, job: str) -> None:
        self.command("bresume", job)


class HTCondor(BatchSystem):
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
        states = {
            "2": (State.RUNNING, "Running"),
            "3": (State.ENDED, "Removed"),
            "4": (State.ENDED, "Completed"),
            "5": (State.HELD, "Held"),
            "6": (State.ENDING, "Transferring"),
            "7": (State.SUSPENDED, "Suspended"),
        }
        listing = self.command(
            "condor_q", getpass.getuser(), "-af", "ClusterId", "JobStatus", "JobBatchName", "HoldReason"
        )
        return [
            Queued(job, name, *states.get(code, (State.WAITING, "Idle")), "", reason.removesuffix("undefined"))
            for job, code, name, reason in re.findall(r"^(\d+) (\d+) (\S+) ?(.*)$", listing, re.M)
            if name in names
        ]

    def cancel(self, *jobs: str) -> None:
        extra = site_setting(self.backend, "cancel-command-extra") or ()
        self.command("condor_rm", *extra, *jobs, harmless="not found|couldn't find")

    def release(self, job: str) -> None:
        self.command("condor_release", job)
