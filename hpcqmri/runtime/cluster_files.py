"""Loading a cluster: its file, with what the site's jobqueue.yaml adds, or a dask object that is running."""

import contextlib
import importlib.util
import logging
import re
import shlex
import sys
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from hpcqmri.core.errors import InputError
from hpcqmri.core.schema import as_list, lower_keys, word
from hpcqmri.io.paths import resolve
from hpcqmri.spec.cluster import JOBQUEUES, MOST_WORKERS, Cluster, RunningCluster
from hpcqmri.spec.validation import Source, naming_source, read_source, validate

log = logging.getLogger("hpcqmri")
# The keys whose lines are added to the site's, with their present and former names in jobqueue.yaml.
_JOINED = {
    "prologue": ("job-script-prologue", "env-extra"),
    "directives": ("job-extra-directives", "job-extra"),
    "skip_directives": ("job-directives-skip", "header-skip"),
}
# The seconds in each field of a walltime with one, two or three of them.
_WALLTIME_FIELDS = {
    "slurm": {1: (60,), 2: (60, 1), 3: (3600, 60, 1)},
    "lsf": {1: (60,), 2: (3600, 60)},
    "other": {1: (1,), 2: (60, 1), 3: (3600, 60, 1)},
}


def site_setting(backend: str, *names: str) -> Any:
    """Return the first of these settings that the user or the site gives. Dask-jobqueue's own defaults don't count."""
    import dask.config

    defaults = dask.config.merge(*dask.config.defaults)
    for name in names:
        key = f"jobqueue.{backend}.{name}"
        value = dask.config.get(key, None)
        if value and value == dask.config.get(key, None, config=defaults):
            value = dask.config.get(key, None, config=dask.config.collect())
        if value:
            return value
    return None


def _site_walltime(backend: str, value: object) -> str:
    """Convert a walltime from the batch system's form to a cluster file's."""
    days, _, clock = str(value).rpartition("-")
    fields = clock.split(":")
    units: tuple[int, ...] | None
    if days:
        units = (3600, 60, 1)
    else:
        forms = _WALLTIME_FIELDS.get(backend, _WALLTIME_FIELDS["other"])
        units = forms.get(len(fields))
    if not units or not all(field.isdecimal() for field in (days or "0", *fields)):
        raise ValueError(f"walltime = {value!r} is no walltime")
    seconds = 86_400 * int(days or 0)
    for field, unit in zip(fields, units, strict=False):
        seconds += int(field) * unit
    return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def _site_table(backend: str) -> dict[str, Any]:
    """Return what jobqueue.yaml gives, under the keys of a cluster file."""
    from dask.utils import parse_bytes

    table = {key: site_setting(backend, key) for key in ("cores", "queue", "interface")}
    account = site_setting(backend, "account", "project")
    if account:
        table["account"] = str(account)
    table["scheduler_interface"] = site_setting(backend, "scheduler-options.interface")
    memory = site_setting(backend, "memory")
    if memory:
        table["memory"] = f"{parse_bytes(memory) / 1e6:f}MB"
    walltime = site_setting(backend, "walltime")
    if walltime:
        table["walltime"] = _site_walltime(backend, walltime)
    python = site_setting(backend, "python")
    if python:
        table["python"] = shlex.split(python)
    port = site_setting(backend, "scheduler-options.port")
    if port:
        table["scheduler_ports"] = [port, port]
    for key, names in _JOINED.items():
        lines = site_setting(backend, *names)
        if isinstance(lines, dict):  # HTCondor's form
            lines = [f"{name} = {value}" for name, value in lines.items()]
        table[key] = lines
    return {key: value for key, value in table.items() if value}


def _with_site_settings(content: dict[str, Any]) -> dict[str, Any]:
    """Return a cluster file's content, with what it leaves out taken from jobqueue.yaml."""
    with contextlib.suppress(ValueError):  # validation names the key
        content = lower_keys(content)
    backend = word(content.get("backend"))
    if backend not in JOBQUEUES:
        return content
    try:
        site = _site_table(backend)
    except (ValueError, TypeError) as error:
        raise InputError(f"dask's configuration (jobqueue.yaml) can't be used: {error}") from None
    with naming_source(f"jobqueue.{backend} in dask's configuration (jobqueue.yaml)"):
        validate(Cluster, {"backend": backend, "cores": 1, "memory": "1GB"} | site)
    merged = site | content
    for key in _JOINED:
        if key in site and key in content:
            merged[key] = as_list(site[key]) + as_list(content[key])
    return merged


def _from_file(source: Source) -> Cluster:
    content, base, name = read_source(source, "cluster")
    with naming_source(name):
        cluster = validate(Cluster, _with_site_settings(content))
        if cluster.dashboard and not importlib.util.find_spec("bokeh"):
            raise InputError(
                f"dashboard = {cluster.dashboard} needs the extra `dashboard`. From the checkout, install it with:"
                " pip install '.[dashboard]'"
            )
    if cluster.backend == "sge" and cluster.cores > 1 and not re.search(r"-pe\s", " ".join(cluster.directives)):
        log.warning(
            'Warning: Grid Engine gives a job one core unless asked. Add directives = ["-pe NAME %d"], with a parallel'
            " environment that `qconf -spl` lists.",
            cluster.cores,
        )
    return cluster.model_copy(update=absolute_paths(cluster, base))


def absolute_paths(cluster: Cluster, base: Path) -> dict[str, str]:
    """Return the keys that hold paths, made absolute. A variable is left for each job to expand."""
    paths = {}
    if cluster.scheduler_file:
        paths["scheduler_file"] = str(resolve(base, cluster.scheduler_file))
    if isinstance(cluster.scratch, str) and not cluster.scratch.startswith("$"):
        paths["scratch"] = str(resolve(base, cluster.scratch))
    return paths


def _from_dask(source: Any) -> Cluster:
    distributed = sys.modules.get("distributed")  # whoever has such an object has imported it
    if not distributed or not isinstance(source, distributed.Client | distributed.deploy.Cluster):
        raise InputError(f"cluster must be a file, a dict, or a dask client or cluster, not {type(source).__name__}")
    if source.asynchronous or getattr(source.status, "name", source.status) != "running":
        raise InputError("the dask client or cluster is closed or asynchronous; give one that is running and blocking")
    if isinstance(source, distributed.Client):
        address = source.scheduler.address
    else:
        address = source.scheduler_address
    # Its workers may be waiting in a queue of their own.
    return RunningCluster(backend="scheduler", address=address, dask_object=source, connect_timeout=86_400)


def load_cluster(source: object, workers: int | None = None) -> Cluster:
    """Load a cluster from a file, a dict, or a dask client or cluster. None stands for this machine.

    `workers` is the number of cores locally, and of jobs in a batch system.
    """
    if isinstance(source, Cluster):
        cluster = source
    elif source is None:
        cluster = _from_file({})
    elif isinstance(source, str | PathLike | Mapping):
        cluster = _from_file(source)
    else:
        cluster = _from_dask(source)
    if workers is None:
        return cluster
    if not 1 <= workers <= MOST_WORKERS:
        raise InputError(f"workers = {workers} must be from 1 to {MOST_WORKERS}")
    if cluster.submits_jobs:
        return cluster.model_copy(update={"jobs": workers})
    return cluster.model_copy(update={"cores": workers})
