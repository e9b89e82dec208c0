"""Dask's HTTP pages and its performance report. The pages have no password, so they listen on loopback alone."""

import contextlib
import logging
import socket
from collections.abc import Iterator
from pathlib import Path

from distributed import Client, performance_report

log = logging.getLogger("hpcqmri")
LOOPBACK = "127.0.0.1"
REPORT = "performance.html"


def free_port(host: str, ports: range) -> int | None:
    """Return the first of these ports that this process could listen on, if there is one."""
    for port in ports:
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.bind((host, port))
            return port
    return None


def http_options(port: int | None) -> dict[str, object]:
    """Return a scheduler's options. Its HTTP port can't be closed, even without a dashboard."""
    if port and not free_port(LOOPBACK, range(port, port + 1)):
        log.warning("Warning: port %d is taken, so the dashboard uses another.", port)
        return {"dashboard": True, "dashboard_address": f"{LOOPBACK}:0"}
    return {"dashboard": bool(port), "dashboard_address": f"{LOOPBACK}:{port or 0}"}


@contextlib.contextmanager
def reporting(client: Client, folder: Path) -> Iterator[None]:
    """Name the dashboard, and write the performance report when the block ends without an error."""
    port = client.scheduler_info()["services"]["dashboard"]
    log.info("Dask's dashboard: http://%s:%d/status", LOOPBACK, port)
    report = performance_report(str(folder / REPORT))
    with client.as_current():
        report.__enter__()
    yield
    with client.as_current():
        client.sync(report.__aexit__, None, None, None, code="hpcqmri")  # or it would quote its caller's source
    log.info("Dask's performance report: %s", folder / REPORT)
