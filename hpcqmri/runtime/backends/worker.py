"""What a job of backend 'slurm' runs: one dask worker, with threads."""

import asyncio
import contextlib
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hpcqmri.schema import Record

LOOPBACK = "127.0.0.1:0"  # dask's HTTP ports can't be closed, and TLS doesn't guard them
SLOTS = "slots"  # a worker has one for each core; a task that must run alone takes them all


class Settings(Record):
    folder: str
    cores: int
    walltime: int
    patience: float
    interface: str | None
    tls: bool


def security(folder: Path) -> Any:
    from distributed import Security

    certificate = str(folder / "keys" / "certificate.pem")
    files = {f"tls_{role}_cert": certificate for role in ("client", "scheduler", "worker")}
    files |= {f"tls_{role}_key": str(folder / "keys" / "key.pem") for role in ("client", "scheduler", "worker")}
    return Security(require_encryption=True, tls_ca_file=certificate, **files)


@contextlib.contextmanager
def announced(folder: Path, address: str) -> Iterator[None]:
    """The file is rewritten in place, and stays: NFS would remember that it was missing."""
    (folder / "scheduler").write_text(f"{address}\n")
    try:
        yield
    finally:
        (folder / "scheduler").write_text("")


def _await_address(folder: Path, patience: float) -> str:
    deadline = time.monotonic() + patience
    while not (address := (folder / "scheduler").read_text()).endswith("\n"):
        if time.monotonic() > deadline:
            sys.exit("No driver is running.")
        time.sleep(1)
    return address.strip()


async def _serve(settings: Settings) -> None:
    from distributed import Worker

    folder = Path(settings.folder)
    started = time.monotonic()
    address = _await_address(folder, settings.patience)
    margin = min(max(settings.walltime // 20, 5), 300)
    worker = await Worker(
        address,
        name=os.environ["SLURM_JOB_ID"],
        nthreads=settings.cores,
        resources={SLOTS: settings.cores},
        memory_limit=0,  # tasks keep nothing in memory, so dask's spilling and pausing could only stall them
        dashboard=False,
        dashboard_address=LOOPBACK,
        death_timeout=settings.patience,
        lifetime=max(settings.walltime - 1.5 * margin - (time.monotonic() - started), 1),
        lifetime_stagger=margin / 2,
        lifetime_restart=False,
        interface=settings.interface,
        security=security(folder) if settings.tls else None,
        protocol="tls" if settings.tls else "tcp",
    )
    await worker.finished()


if __name__ == "__main__":
    asyncio.run(_serve(Settings.model_validate_json(sys.argv[1])))
    os._exit(0)  # a task may still be running
