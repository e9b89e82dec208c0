"""What a job of a dask-jobqueue cluster runs: dask's own worker command, for whichever driver is running by then.

Its first argument is the run's folder, in place of the scheduler's address. So a queued job can serve the next driver.
"""

import contextlib
import os
import socket
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from pathlib import Path

from hpcqmri.core.errors import RunError
from hpcqmri.core.tuning import tune_process
from hpcqmri.runtime.backends.lifetime import LIFE

_ADDRESS = "scheduler"
# Dask takes a name of digits for a number, and numbers are the cluster's own names for its jobs.
_NAME_PREFIX = "job-"


def name_of(job: str) -> str:
    """Return the name by which the scheduler knows a job's worker."""
    return f"{_NAME_PREFIX}{job}"


def job_of(name: object) -> str:
    """Return the id of a worker's job."""
    return str(name).removeprefix(_NAME_PREFIX)


@contextlib.contextmanager
def announced(folder: Path, address: str) -> Iterator[None]:
    """Publish the scheduler's address. The file is rewritten in place, and stays: NFS remembers a missing one."""
    (folder / _ADDRESS).write_text(f"{address}\n")
    try:
        yield
    finally:
        (folder / _ADDRESS).write_text("")


def _await_address(folder: Path, patience: float) -> str:
    deadline = time.monotonic() + patience
    while True:
        address = (folder / _ADDRESS).read_text()
        if address.endswith("\n"):  # so it is written in full
            return address.strip()
        if time.monotonic() > deadline:
            raise RunError("no driver is running")
        time.sleep(1)


def _end_with_the_job(shell: int) -> None:
    """Exit when the job's shell is gone. Some sites kill only the job's shell, and lose track of its children."""
    while os.getppid() == shell:
        time.sleep(0.5)
    os._exit(1)


def _require_interface(name: str) -> None:
    import psutil

    usable = []
    for network, addresses in psutil.net_if_addrs().items():
        if socket.AF_INET in {address.family for address in addresses}:
            usable.append(network)
    if name not in usable:
        raise RunError(
            f'interface = "{name}", but the node {socket.gethostname()} has an address only on {", ".join(usable)}.'
            " Name one of those, and the driver's own as `scheduler_interface`"
        )


def _first_cause(error: BaseException) -> str:
    """Name what lies under dask's own "Worker failed to start"."""
    while error.__cause__:
        error = error.__cause__
    return f"the worker ended with {error!r}"


def _value_of(flag: str, options: list[str]) -> str:
    return options[options.index(flag) + 1]


def _serve(folder: Path, options: list[str]) -> None:
    """Wait for the driver's address, and run a dask worker for what is then left of its lifetime."""
    from distributed.cli.dask_worker import main

    from hpcqmri.runtime.backends.remote_task import close_runners

    started = time.monotonic()
    if "--interface" in options:
        _require_interface(_value_of("--interface", options))
    address = _await_address(folder, float(_value_of("--death-timeout", options)))
    waited = time.monotonic() - started
    lifetime = max(float(_value_of("--lifetime", options)) - waited, 1)
    options[options.index("--lifetime") + 1] = f"{lifetime:.1f}s"
    LIFE.began = time.monotonic()
    try:
        main([address, *options], standalone_mode=False)
    finally:
        close_runners()


if __name__ == "__main__":
    threading.Thread(target=_end_with_the_job, args=(os.getppid(),), daemon=True).start()
    tune_process()
    status = 1
    try:
        _serve(Path(sys.argv[1]), sys.argv[2:])
        status = 0
    except RunError as error:
        print(f"Error: {error}", file=sys.stderr, flush=True)
    except BaseException as error:
        traceback.print_exception(error, limit=0 if isinstance(error, SystemExit) else None)
        if isinstance(error, Exception):
            print(f"Error: {_first_cause(error)}", file=sys.stderr, flush=True)
    finally:
        os._exit(status)  # Python would wait for a task that is still running
