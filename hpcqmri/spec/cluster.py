"""The cluster file: where to compute."""

import os
import re
import sys
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from hpcqmri.errors import InputError
from hpcqmri.io.paths import resolve
from hpcqmri.schema import AnyCase, Duration, OneOrMany, Table
from hpcqmri.spec.validation import Source, blame, read_source, validate

MOST_WORKERS = 1024


def _bytes(value: Any) -> int:
    match = re.fullmatch(r"(\d+\.?\d*)\s*([mgt])(i?b)?", str(value).strip().lower())
    if not match:
        raise ValueError('must be a size with its unit, such as "32GB"')
    return int(float(match[1]) * (1000 if match[3] == "b" else 1024) ** ("mgt".index(match[2]) + 2))


def _walltime(value: Any) -> int:
    """In seconds. SLURM reads "02:00" as minutes and people as hours, so all three fields are required."""
    match = re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]\d):([0-5]\d)", str(value).strip())
    if not match:
        raise ValueError('must be "hours:minutes:seconds" or "days-hours:minutes:seconds", such as "02:00:00"')
    days, hours, minutes, seconds = (int(part or 0) for part in match.groups())
    return ((days * 24 + hours) * 60 + minutes) * 60 + seconds


Word = Annotated[str, Field(pattern=r"^[\w.,:@+/-]+$")]  # it stands unquoted in a job script
Port = Annotated[int, Field(ge=1, le=65535)]
Lines = Annotated[list[str], OneOrMany]
Walltime = Annotated[int, BeforeValidator(_walltime), Field(ge=10)]


def available_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, int(os.environ.get("SLURM_CPUS_PER_TASK") or cores))


class Cluster(Table):
    backend: Annotated[Literal["local", "slurm", "slurm-array", "scheduler"], AnyCase] = "local"
    jobs: Annotated[int, Field(ge=1, le=10_000)] = 1
    cores: Annotated[int, Field(ge=1, le=MOST_WORKERS)] = Field(default_factory=available_cores)
    memory: Annotated[int, BeforeValidator(_bytes), Field(ge=10**8)] | None = None
    walltime: Walltime = 3600
    driver_walltime: Walltime | None = None
    queue: Word | None = None
    account: Word | None = None
    interface: Word | None = None
    scheduler_interface: Word | None = None
    scheduler_ports: tuple[Port, Port] | None = None
    prologue: Lines = Field(default_factory=list)
    directives: Annotated[list[Annotated[str, Field(pattern=r"^-[^\n\r]+$")]], OneOrMany] = Field(default_factory=list)
    skip_directives: Lines = Field(default_factory=list)
    python: Lines = Field(default_factory=lambda: [sys.executable])
    driver_python: Lines | None = None
    tls: bool = True
    address: str | None = None
    scheduler_file: str | None = None
    queue_timeout: Duration = 86_400.0
    connect_timeout: Duration = 300.0
    stall_timeout: Duration = 7200.0
    chunk_voxels: Annotated[int, Field(ge=1, le=10**8)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.on_slurm and (self.memory is None or "cores" not in self.model_fields_set):
            raise ValueError(
                f"backend '{self.backend}' needs `cores` and `memory` for each job, such as 16 and \"32GB\""
            )
        if self.jobs > 1 and "backend" not in self.model_fields_set:
            raise ValueError(f"jobs = {self.jobs} needs backend = 'slurm' or 'slurm-array'; set one, or remove `jobs`")
        if (self.backend == "scheduler") != (bool(self.address) != bool(self.scheduler_file)):
            raise ValueError("give one of `address` and `scheduler_file` with backend 'scheduler', and only then")
        return self

    @property
    def on_slurm(self) -> bool:
        return self.backend in ("slurm", "slurm-array")


def load_cluster(source: Source | Cluster | None, workers: int | None = None) -> Cluster:
    """`workers` is the number of threads locally, and of jobs on SLURM."""
    if isinstance(source, Cluster):
        cluster = source
    else:
        content, base, name = read_source({} if source is None else source, "cluster")
        with blame(name):
            cluster = validate(Cluster, content)
        if cluster.scheduler_file:
            cluster = cluster.model_copy(update={"scheduler_file": str(resolve(base, cluster.scheduler_file))})
    if workers is None:
        return cluster
    if not 1 <= workers <= MOST_WORKERS:
        raise InputError(f"workers = {workers} must be from 1 to {MOST_WORKERS}")
    return cluster.model_copy(update={"jobs" if cluster.on_slurm else "cores": workers})
