"""What a job of a dask-jobqueue cluster runs: dask's own worker command, for whichever driver is running by then.

Its first argument is the run's folder, in place of the scheduler's address. So a queued job can serve the next driver.
"""

import contextlib
import os
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from pathlib import Path

from hpcqmri.core.tuning import tune_process

_ADDRESS = "scheduler"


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
    while not (address := (folder / _ADDRESS).read_text()).endswith("\n"):
        if time.monotonic() > deadline:
            sys.exit("No driver is running.")
        time.sleep(1)
    return address.strip()


def _end_with_the_job(shell: int) -> None:
    """Exit when the job's shell is gone. Some sites kill only the job's shell, and lose track of its children."""
    while os.getppid() == shell:
        time.sleep(0.5)
    os._exit(1)


def _serve(folder: Path, options: list[str]) -> None:
    from distributed.cli.dask_worker import main

    from hpcqmri.runtime.backends.remote_task import close_runners

    started = time.monotonic()
    address = _await_address(folder, float(options[options.index("--death-timeout") + 1]))
    lifetime = options.index("--lifetime") + 1
    options[lifetime] = f"{max(float(options[lifetime]) - (time.monotonic() - started), 1):.1f}s"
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
    except BaseException as error:
        traceback.print_exception(error, limit=0 if isinstance(error, SystemExit) else None)
    finally:
        os._exit(status)  # Python would wait for a task that is still running
