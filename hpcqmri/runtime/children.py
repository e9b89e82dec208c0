"""Child processes, which give a job more than one interpreter. Each starts when a call first needs it.

Multiprocessing's pools would run an unguarded script again, and lose all their calls to one death. These children
never import `__main__`, die alone, pass on news during a call, and end with their parent.
"""

import contextlib
import logging
import math
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.connection import Connection, Pipe
from typing import Any, NamedTuple, TypeVar

import cloudpickle

from hpcqmri.core import cgroup
from hpcqmri.runtime import child
from hpcqmri.runtime.deaths import describe_exit
from hpcqmri.runtime.memory import own_limit
from hpcqmri.runtime.news import tell

log = logging.getLogger("hpcqmri")
Result = TypeVar("Result")
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


class ChildDied(Exception):
    """A child ended during a call. The message says how."""


class Unsendable(Exception):
    """No child can take this call, as for a function that holds a lock. The caller may make it itself."""


class Closed(Exception):
    """The run is ending, and its children are gone."""


class _Child(NamedTuple):
    process: "subprocess.Popen[bytes]"
    connections: list[Connection]  # one for each of its threads
    memory_kills: int  # in its cgroup, before it started

    def describe_end(self, status: int) -> str:
        if status == -signal.SIGKILL and cgroup.memory_kills() > self.memory_kills:
            return f"killed for lack of memory; {own_limit()}"
        return describe_exit(status)


def _start_child(threads: int) -> _Child:
    pipes = [Pipe() for _ in range(threads)]
    ours, theirs = zip(*pipes, strict=True)
    descriptors = [connection.fileno() for connection in theirs]
    environment = os.environ | dict.fromkeys(THREAD_VARIABLES, "1")
    # So that it finds the same hpcqmri, and the modules beside a user's script.
    environment["PYTHONPATH"] = os.pathsep.join(str(folder or ".") for folder in sys.path)
    command = [sys.executable, "-P", "-u", "-m", child.__name__, str(os.getpid()), *map(str, descriptors)]
    memory_kills = cgroup.memory_kills()
    try:
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, env=environment, pass_fds=descriptors)
    finally:
        for connection in theirs:
            connection.close()
    return _Child(process, list(ours), memory_kills)


class Children:
    """At most `processes` children, which together take `cores` calls at once."""

    def __init__(self, processes: int, cores: int) -> None:
        self._threads = math.ceil(cores / processes)  # of each
        self._children: dict[int, _Child] = {}
        self._lock = threading.Lock()
        self._is_closed = False
        # Linux kills a child when the thread that started it ends, so one thread that lasts starts them all.
        self._starter = ThreadPoolExecutor(1, thread_name_prefix="hpcqmri-children")
        # A child's number and one of its threads. The lowest are taken first, so that few children start.
        self._idle: queue.PriorityQueue[tuple[int, int]] = queue.PriorityQueue()
        for core in range(cores):
            thread, number = divmod(core, processes)
            self._idle.put((number, thread))

    def call(self, function: Callable[[], Result]) -> Result:
        """Call a function in a child, and return its result or raise its exception."""
        try:
            request = cloudpickle.dumps(function)
        except Exception as error:
            raise Unsendable(repr(error)) from None
        number, thread = self._idle.get()
        try:
            running = self._running(number)
            kind, content = self._exchange(running, running.connections[thread], request)
        finally:
            self._idle.put((number, thread))
        if kind == child.UNREADABLE:
            raise Unsendable(content)
        if kind == child.ERROR:
            raise content
        return content

    def _running(self, number: int) -> _Child:
        """Return the child of this number, which is started if it never was or has died."""
        with self._lock:
            if self._is_closed:
                raise Closed
            if number not in self._children or self._children[number].process.poll() is not None:
                try:
                    self._children[number] = self._starter.submit(_start_child, self._threads).result()
                except OSError as error:  # as at a limit on processes or open files
                    raise Unsendable(repr(error)) from None
            return self._children[number]

    def _exchange(self, running: _Child, connection: Connection, request: bytes) -> tuple[int, Any]:
        """Send a call, pass on its log and its news, and return the kind and content of its last message."""
        with contextlib.suppress(OSError):  # the next line will find it dead
            connection.send_bytes(request)
        while True:
            try:
                kind, content = pickle.loads(connection.recv_bytes())
            except (EOFError, OSError):
                status = running.process.wait()
                if self._is_closed:
                    raise Closed from None
                raise ChildDied(running.describe_end(status)) from None
            if kind == child.LOG:
                level, message = content
                log.log(level, "%s", message)
            elif kind == child.BULLETIN:
                tell(content)
            else:
                return kind, content

    def close(self) -> None:
        """Kill the children. Whatever they do may be killed and repeated."""
        with self._lock:
            self._is_closed = True
        for running in self._children.values():
            running.process.kill()
        for running in self._children.values():
            running.process.wait()
        self._starter.shutdown()
