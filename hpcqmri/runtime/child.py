"""What a child process runs: the calls that its parent sends, on one thread for each connection.

Its arguments are the parent's process id, and the connections' file descriptors.
"""

import contextlib
import ctypes
import functools
import gc
import logging
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path

import cloudpickle

from hpcqmri.core.tuning import tune_process

# The kinds of message to the parent. One of the last three ends a call.
LOG, BULLETIN, RESULT, ERROR, UNREADABLE = range(5)
_PR_SET_PDEATHSIG = 1
_KILLED_FIRST = "1000"
_this_thread = threading.local()


def _send(kind: int, content: object) -> None:
    _this_thread.connection.send_bytes(cloudpickle.dumps((kind, content)))


class _ParentsLog(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if hasattr(_this_thread, "connection"):
            _send(LOG, (record.levelno, record.getMessage()))


def _answer(request: bytes) -> None:
    from hpcqmri.runtime.news import listening

    try:
        call: Callable[[], object] = pickle.loads(request)
    except Exception as error:
        _send(UNREADABLE, repr(error))
        return
    try:
        with listening(functools.partial(_send, BULLETIN)):
            result = call()
    except Exception as error:
        _send(ERROR, error)
    else:
        _send(RESULT, result)


def _serve(descriptor: int) -> None:
    connection = Connection(descriptor)
    _this_thread.connection = connection
    try:
        _answer(connection.recv_bytes())
        gc.freeze()  # what the imports made will last, so Python needn't search it for cycles
        while True:
            _answer(connection.recv_bytes())
    except (EOFError, OSError):
        os._exit(0)
    except BaseException as error:
        sys.excepthook(type(error), error, error.__traceback__)
        os._exit(1)  # or the parent would wait for ever


def main(parent: int, descriptors: list[int]) -> None:
    """Serve calls from the parent process on each of these descriptors, until it dies."""
    with contextlib.suppress(AttributeError):  # only Linux has it; it works even while a call holds the GIL
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
    # Where memory runs out, the system should kill a child, as the parent can then name the cause and go on.
    with contextlib.suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text(_KILLED_FIRST)
    # These go to a whole job or terminal. The parent decides what follows, and no subject must take the blame.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1):
        signal.signal(number, lambda *_frame: None)
    tune_process()
    log = logging.getLogger("hpcqmri")
    log.addHandler(_ParentsLog())
    log.setLevel(logging.DEBUG)
    for descriptor in descriptors:
        os.set_inheritable(descriptor, False)
        threading.Thread(target=_serve, args=(descriptor,), daemon=True).start()
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(0)


if __name__ == "__main__":
    parent_id, *descriptors = map(int, sys.argv[1:])
    main(parent_id, descriptors)
