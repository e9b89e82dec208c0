"""The start and the end of a run's watch over its jobs: it takes over those of the last driver, and leaves none."""

import contextlib
import time
from collections.abc import Iterator
from pathlib import Path

from hpcqmri.core.errors import RunError
from hpcqmri.io.storage.files import write_text
from hpcqmri.runtime.batch import SYSTEMS, looks
from hpcqmri.runtime.batch.site import CANCELLED, CAUSE, OutOfTime, Site, cancel_all, mark_submitted, system_of
from hpcqmri.runtime.waits import scaled
from hpcqmri.spec.cluster import Cluster


@contextlib.contextmanager
def open_site(cluster: Cluster, folder: Path, script: str) -> Iterator[Site]:
    """Watch a run's jobs. None outlives the block, unless the driver hands them over to its successor."""
    try:
        with _watching(cluster, folder, script) as site:
            yield site
    except RunError as error:
        with contextlib.suppress(OSError):  # the disk may be full
            write_text(folder / CAUSE, str(error))
        raise


@contextlib.contextmanager
def _watching(cluster: Cluster, folder: Path, script: str) -> Iterator[Site]:
    backend = "slurm" if cluster.on_slurm else cluster.backend
    system = SYSTEMS[backend].for_script(script)
    system.require_usable(script)
    site = Site(cluster, folder, folder / "logs", system)
    inherited = system_of(folder) is not None
    for name in ("logs", "ended"):
        (folder / name).mkdir(parents=True, exist_ok=True)
    (folder / CANCELLED).unlink(missing_ok=True)
    mark_submitted(folder, system)
    handed_over = False
    try:
        while inherited and not site.look(urgent=True):
            time.sleep(scaled(2))
        yield site
    except OutOfTime:
        handed_over = bool(site.live)
        raise
    finally:
        if not handed_over:
            with site.lock:
                _end_jobs(site)


def _end_jobs(site: Site) -> None:
    """Cancel the jobs, and wait briefly.

    A job takes a moment to end; a user who looks at the queue next should find it empty.
    """
    if not cancel_all(site.folder) or not site.jobs:
        return
    for pause in (0.7, 2.0, 4.0):
        time.sleep(pause)
        if looks.seconds_to_next() > 0:
            continue
        with contextlib.suppress(RunError):
            listed = looks.list_jobs(site.system, [site.name])
            if not any(job.under_way for job in listed):
                return
