"""The cluster file: where to compute."""

import math
import os
import re
import sys
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, Strict, model_validator

from hpcqmri.core import cgroup
from hpcqmri.core.environment import positive_variable
from hpcqmri.core.schema import AnyCase, Duration, OneOrMany, Table

MOST_WORKERS = 1024
BackendName = Literal["local", "slurm", "slurm-array", "pbs", "sge", "lsf", "htcondor", "scheduler"]
JOBQUEUES = ("slurm", "pbs", "sge", "lsf", "htcondor")  # the back ends that are dask-jobqueue's clusters
_SIZE_EXPONENTS = {"m": 2, "g": 3, "t": 4}


def _bytes(value: object) -> int:
    """Parse a size. "GB" counts in powers of 1000, and "G" and "GiB" in powers of 1024."""
    match = re.fullmatch(r"(\d+\.?\d*)\s*([mgt])(i?b)?", str(value).strip().lower())
    if not match:
        raise ValueError('must be a size with its unit, such as "32GB"')
    amount, prefix, ending = match.groups()
    kilo = 1000 if ending == "b" else 1024
    return int(float(amount) * kilo ** _SIZE_EXPONENTS[prefix])


def _walltime(value: object) -> int:
    """Parse a walltime, in seconds.

    SLURM reads "02:00" as minutes and people as hours, so all three fields are required.
    """
    match = re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]\d):([0-5]\d)", str(value).strip())
    if not match:
        raise ValueError('must be "hours:minutes:seconds" or "days-hours:minutes:seconds", such as "02:00:00"')
    days, hours, minutes, seconds = (int(digits or 0) for digits in match.groups())
    return ((days * 24 + hours) * 60 + minutes) * 60 + seconds


def _scratch(value: object) -> str | bool:
    if isinstance(value, bool):
        return value
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if not isinstance(value, str) or "\0" in value or value.strip().lower() in ("", "true", "false"):
        raise ValueError('must be a folder, such as "$TMPDIR" or "/local", or false without quotes')
    return value


Word = Annotated[str, Field(pattern=r"^[\w.,:@+/-]+$")]  # it stands unquoted in a job script
Port = Annotated[int, Field(ge=1, le=65535)]
Lines = Annotated[list[str], OneOrMany]
Walltime = Annotated[int, BeforeValidator(_walltime), Field(ge=10)]


def available_cores() -> int:
    """Return the cores that this process may use, by its affinity, its cgroup's quota and its SLURM job."""
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    quota = math.ceil(cgroup.cpu_quota() or cores)
    allotted = positive_variable("SLURM_CPUS_PER_TASK", int) or cores
    return min(cores, quota, allotted)


class Cluster(Table):
    """The keys of a cluster file. `cores`, `memory` (bytes) and `walltime` are for each job. Times are in seconds."""

    backend: Annotated[BackendName, AnyCase] = "local"
    jobs: Annotated[int, Field(ge=1, le=10_000)] = 1
    cores: Annotated[int, Field(ge=1, le=MOST_WORKERS)] = Field(default_factory=available_cores)
    processes: Annotated[int, Strict(), Field(ge=1, le=MOST_WORKERS)] | None = None
    scratch: Annotated[str | bool, BeforeValidator(_scratch)] = True  # true stands for $TMPDIR
    memory: Annotated[int, BeforeValidator(_bytes), Field(ge=10**8)] | None = None
    walltime: Walltime = 3600
    driver_walltime: Walltime | None = None
    queue: Word | None = None
    account: Word | None = None
    interface: Word | None = None
    scheduler_interface: Word | None = None
    scheduler_ports: tuple[Port, Port] | None = None
    prologue: Lines = Field(default_factory=list)
    directives: Lines = Field(default_factory=list)
    skip_directives: Lines = Field(default_factory=list)
    python: Lines = Field(default_factory=lambda: [sys.executable])
    driver_python: Lines | None = None
    tls: bool = True
    dashboard: Annotated[Port, Strict()] | None = None
    address: str | None = None
    scheduler_file: str | None = None
    queue_timeout: Duration = 86_400.0
    connect_timeout: Duration = 300.0
    stall_timeout: Duration = 7200.0
    chunk_voxels: Annotated[int, Field(ge=1, le=10**8)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.submits_jobs and (self.memory is None or "cores" not in self.model_fields_set):
            message = f"backend '{self.backend}' needs `cores` and `memory` for each job, such as 16 and \"32GB\""
            if self.uses_jobqueue:
                message += ", here or in jobqueue.yaml"
            raise ValueError(message)
        if self.jobs > 1 and "backend" not in self.model_fields_set:
            raise ValueError(
                f"jobs = {self.jobs} needs backend = 'slurm', or another batch system; set it, or remove `jobs`"
            )
        names_one_scheduler = bool(self.address) != bool(self.scheduler_file)
        if (self.backend == "scheduler") != names_one_scheduler:
            raise ValueError("give one of `address` and `scheduler_file` with backend 'scheduler', and only then")
        if self.dashboard and self.backend in ("slurm-array", "scheduler"):
            raise ValueError(f"backend '{self.backend}' starts no dask scheduler to have a `dashboard`; remove the key")
        if self.queue and self.backend == "htcondor":
            raise ValueError("HTCondor has no queues; remove `queue`, and put requirements in `directives`")
        self._check_directives()
        return self

    def _check_directives(self) -> None:
        if self.backend == "htcondor":
            pattern = r"[+\w.]+ *=[^\n\r]+"
            example = "request_gpus = 0"
        else:
            pattern = r"-[^\n\r]+"
            example = "--constraint=avx512"
        for line in self.directives:
            if not re.fullmatch(pattern, line):
                raise ValueError(f"directives has {line!r}; write each as one line such as {example!r}")

    @property
    def on_slurm(self) -> bool:
        """Whether its jobs go to SLURM, as dask workers or as an array."""
        return self.backend in ("slurm", "slurm-array")

    @property
    def uses_jobqueue(self) -> bool:
        """Whether dask-jobqueue starts its workers."""
        return self.backend in JOBQUEUES

    @property
    def submits_jobs(self) -> bool:
        """Whether it computes in the jobs of a batch system."""
        return self.uses_jobqueue or self.on_slurm

    @property
    def total_cores(self) -> int:
        """The cores of all its jobs together."""
        if self.submits_jobs:
            return self.cores * self.jobs
        return self.cores


class RunningCluster(Cluster):
    """A dask client or cluster that was given from Python."""

    dask_object: Any = Field(exclude=True)
