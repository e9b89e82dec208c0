"""A cluster file as the arguments of dask-jobqueue's `Job` classes, which write the workers' scripts."""

import math
import shlex
import signal
import sys
import threading
from pathlib import Path
from types import ModuleType
from typing import Any
from unittest import mock

import dask

from hpcqmri.runtime.backends import worker
from hpcqmri.runtime.backends.dashboard import LOOPBACK
from hpcqmri.runtime.batch import SYSTEMS, scripts
from hpcqmri.runtime.batch.system import job_name
from hpcqmri.runtime.cluster_files import site_setting
from hpcqmri.spec.cluster import Cluster

_JOB_CLASSES = {"slurm": "SLURM", "pbs": "PBS", "sge": "SGE", "lsf": "LSF", "htcondor": "HTCondor"}
# The names by which `skip_directives` knows our directives, and what dask-jobqueue writes for each.
_SLURM_SPELLINGS = {"--ntasks=1": "-n ", "--time=": "-t ", "--partition=": "-p ", "--account=": "-A "}
# What dask-jobqueue writes for HTCondor and can leave out. It fails on any other name.
_HTCONDOR_KEYS = (
    "RequestCpus",
    "RequestMemory",
    "RequestDisk",
    "MY.DaskWorkerName",
    "MY.JobId",
    "MY.DaskWorkerCores",
    "MY.DaskWorkerMemory",
    "MY.DaskWorkerDisk",
)
_importing = threading.Lock()


def import_jobqueue() -> ModuleType:
    """Import dask-jobqueue, whose import would replace the handler of Ctrl-C, and fail off the main thread."""
    with _importing:
        if "dask_jobqueue" not in sys.modules:
            import distributed.deploy  # noqa: F401  (asyncio must see the real function)

            with mock.patch.object(signal, "signal"):
                import dask_jobqueue  # noqa: F401
    return sys.modules["dask_jobqueue"]


def job_class(backend: str) -> type:
    """Return dask-jobqueue's `Job` class for a batch system, such as `SLURMJob`."""
    return getattr(import_jobqueue(), f"{_JOB_CLASSES[backend]}Cluster").job_cls


def key_files(folder: Path) -> tuple[Path, Path]:
    """Return the run's TLS certificate, which is its own authority, and its key."""
    return folder / "keys" / "certificate.pem", folder / "keys" / "key.pem"


def _worker_arguments(cluster: Cluster, folder: Path) -> list[str]:
    """Return the options of `dask worker`. A worker leaves one to two margins before its walltime."""
    margin = min(max(cluster.walltime // 20, 5), 300)  # s
    words = ["--no-nanny", "--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
    words += ["--memory-limit", "0"]  # tasks keep nothing in memory, so dask's spilling and pausing could only stall
    words += ["--lifetime", f"{cluster.walltime - 1.5 * margin}", "--lifetime-stagger", f"{margin / 2}s"]
    words += ["--no-lifetime-restart"]
    if cluster.tls:
        certificate, key = map(str, key_files(folder))
        words += ["--tls-ca-file", certificate, "--tls-cert", certificate, "--tls-key", key]
    sites_words = site_setting(cluster.backend, "worker-extra-args") or ()
    return [*sites_words, *map(shlex.quote, words)]


def _slurm_options(cluster: Cluster, name: str) -> dict[str, object]:
    skipped = []
    for ours, theirs in _SLURM_SPELLINGS.items():
        if ours.startswith(tuple(cluster.skip_directives)):
            skipped.append(f"#SBATCH {theirs}")
    return {
        "account": cluster.account,
        "job_mem": site_setting("slurm", "job-mem") or f"{(cluster.memory or 0) // 2**20}M",  # not rounded up to GiB
        "job_directives_skip": [*cluster.skip_directives, *skipped],
        "job_extra_directives": [*cluster.directives, f"--job-name={name}"],
    }


def _htcondor_environment(given: list[str]) -> str:
    """Join the user's variables and ours. HTCondor has a form in double quotes, and an older one with semicolons."""
    ours = "HPCQMRI_JOB=$(ClusterId)"
    assignments = []
    for value in given:
        if value.startswith('"'):
            assignments.append(value.removeprefix('"').removesuffix('"'))
            continue
        for assignment in filter(str.strip, value.split(";")):
            name, _, text = assignment.partition("=")
            escaped = text.replace("'", "''").replace('"', '""')
            assignments.append(f"{name.strip()}='{escaped}'")
    if not assignments:
        return ours
    joined = " ".join([*assignments, ours])
    return f'"{joined}"'


def _is_skipped(key: str, cluster: Cluster) -> bool:
    """HTCondor ignores case, and takes request_disk for RequestDisk."""

    def plain(text: str) -> str:
        return text.partition("=")[0].strip().lower().replace("_", "")

    starts = tuple(map(plain, cluster.skip_directives))
    return plain(key).startswith(starts)


def _htcondor_options(cluster: Cluster, name: str, prologue: list[str]) -> dict[str, object]:
    """Return HTCondor's options. HTCondor takes the whole script as one line of arguments to a shell."""
    escaped = "\n".join(prologue).replace("\\", "\\\\").replace("'", "\\x27").replace("\n", "\\n")
    defaults = {"getenv": "true", "transfer_executable": "false"}
    if cluster.account:
        defaults["accounting_group"] = cluster.account
    directives = {key: value for key, value in defaults.items() if not _is_skipped(key, cluster)}
    environments = []
    for line in cluster.directives:
        key, value = map(str.strip, line.split("=", 1))
        if key.lower() in ("environment", "env"):
            environments.append(value)
        elif key.lower() != "batch_name":
            directives[key] = value
    # The driver finds its jobs by these two, so they can be neither replaced nor skipped.
    directives |= {"environment": _htcondor_environment(environments), "batch_name": name}
    return {
        "disk": site_setting("htcondor", "disk") or "1GB",
        "job_extra_directives": directives,
        "job_directives_skip": [key for key in _HTCONDOR_KEYS if _is_skipped(key, cluster)],
        "job_script_prologue": [f"eval $'{escaped}'"],
    }


def job_options(cluster: Cluster, folder: Path) -> dict[str, object]:
    """Return the arguments of a job. For those that are left out, dask-jobqueue reads jobqueue.yaml."""
    name = job_name(folder)
    prologue = scripts.prologue(cluster, folder / "logs", SYSTEMS[cluster.backend].job_id_lines)
    options: dict[str, object] = {
        "job_name": name,
        "cores": cluster.cores,
        "processes": 1,
        "memory": f"{cluster.memory}B",
        "python": shlex.join(cluster.python),
        "worker_command": worker.__name__,
        "worker_extra_args": _worker_arguments(cluster, folder),
        "death_timeout": cluster.connect_timeout,
        "job_script_prologue": prologue,
        "job_extra_directives": cluster.directives,
        "job_directives_skip": cluster.skip_directives,
    }
    if cluster.backend == "htcondor":
        return options | _htcondor_options(cluster, name, prologue)
    options["shebang"] = site_setting(cluster.backend, "shebang") or scripts.shebang(cluster)
    options["queue"] = cluster.queue
    options["walltime"] = scripts.clock_time(cluster.walltime)
    if cluster.backend == "slurm":
        return options | _slurm_options(cluster, name)
    if cluster.backend == "lsf":
        hours, minutes = divmod(math.ceil(cluster.walltime / 60), 60)
        options["walltime"] = f"{hours}:{minutes:02}"
    if cluster.backend == "pbs":
        return options | {"account": cluster.account}
    return options | {"project": cluster.account}


class ScriptMixin:
    """Makes a `Job` write a script that holds no address, and whose worker is named by its job's id."""

    def __init__(self, folder: Path, **options: Any) -> None:
        options |= {"name": worker.name_of('"$job"'), "security": None}
        # The prologue writes the log, as a directive can't hold every path.
        with dask.config.set({f"jobqueue.{self.config_name}.log-directory": None}):  # type: ignore[attr-defined]
            super().__init__(shlex.quote(str(folder)), **options)  # type: ignore[call-arg]
        self.executable = "/bin/bash"  # HTCondor's shell

    def job_script(self) -> str:
        lines = []
        for line in super().job_script().splitlines(keepends=True):  # type: ignore[misc]
            if line.startswith("Arguments = "):  # HTCondor would expand the shell's $(...) as its own macros
                lines.append(line.replace("$", "$(DOLLAR)"))
            else:
                lines.append(line)
        return "".join(lines)


def worker_script(cluster: Cluster, folder: Path) -> str:
    """Return the script that each worker's job is submitted with."""
    job = type("Job", (ScriptMixin, job_class(cluster.backend)), {})
    network = {"interface": cluster.interface, "protocol": "tls" if cluster.tls else "tcp"}
    return job(folder, **job_options(cluster, folder), **network).job_script()
