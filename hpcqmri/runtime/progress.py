"""Progress by stage: bars with a time estimate on a terminal, plain timestamped lines elsewhere."""

import contextlib
import logging
import sys
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from hpcqmri.runtime.tasks import Outcome, Tally, Task

if TYPE_CHECKING:
    import rich.console
    import rich.progress

log = logging.getLogger("hpcqmri")
_LINE = logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%d %H:%M:%S")
_EVERY = 15.0  # s between lines for one stage
WATCHERS: list[Callable[[Tally], None]] = []  # told of all tasks that end in this process's runs
CURRENT_LOG: ContextVar[logging.Handler | None] = ContextVar("log", default=None)  # of the run that a thread works for


class Console(logging.Handler):
    """The command line's handler. Progress bars are drawn only where it is installed, and on a terminal."""

    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self.setFormatter(_LINE)
        self.terminal: rich.console.Console | None = None
        if sys.stderr.isatty():
            from rich.console import Console as Terminal

            self.terminal = Terminal(stderr=True, markup=False, highlight=False)

    def emit(self, record: logging.LogRecord) -> None:
        if self.terminal is None:
            line = self.format(record).replace("WARNING Warning:", "Warning:", 1)
            with contextlib.suppress(OSError):
                print(line, file=sys.stderr, flush=True)
        elif not hasattr(record, "progress"):  # which the bars show
            style = "yellow" if record.levelno >= logging.WARNING else None
            self.terminal.print(record.getMessage(), style=style)


class _LogFile(logging.FileHandler):
    def filter(self, record: logging.LogRecord) -> bool:
        """Leave out the records of other runs in this process. Those of dask's own threads belong to no run."""
        return CURRENT_LOG.get() in (self, None)

    def handleError(self, record: logging.LogRecord) -> None:
        """Ignore a failure to log. A full disk is reported once, by the task that meets it."""


class _OpenLogs:
    """While any run has a log, all records are wanted. The last to end restores the caller's level."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._count = 0
        self._callers_level = logging.NOTSET

    def add(self, handler: logging.Handler) -> None:
        with self._lock:
            if not self._count:
                self._callers_level = log.level
            self._count += 1
            log.addHandler(handler)
            log.setLevel(logging.DEBUG)

    def remove(self, handler: logging.Handler) -> None:
        with self._lock:
            self._count -= 1
            log.removeHandler(handler)
            if not self._count:
                log.setLevel(self._callers_level)


_open_logs = _OpenLogs()


@contextlib.contextmanager
def logging_to(path: Path) -> Iterator[None]:
    """Append this run's records to a file."""
    handler = _LogFile(path, encoding="utf-8", errors="backslashreplace")
    handler.setFormatter(_LINE)
    outer = CURRENT_LOG.set(handler)
    _open_logs.add(handler)
    try:
        yield
    finally:
        _open_logs.remove(handler)
        CURRENT_LOG.reset(outer)
        with contextlib.suppress(OSError):
            handler.close()


class Span(NamedTuple):
    """From the first start of a stage's tasks to their last end, in seconds of `time.monotonic`."""

    first: float
    last: float


@dataclass
class Progress:
    """Counts a run's tasks and their time by stage, and shows how far each stage is."""

    bars: "rich.progress.Progress | None" = None
    total: Counter[str] = field(default_factory=Counter)  # the tasks that each stage is expected to have
    done: Counter[str] = field(default_factory=Counter)
    seconds: dict[str, float] = field(default_factory=lambda: defaultdict(float))  # summed over each stage's tasks
    cpu_seconds: float = 0.0  # of all tasks
    spans: dict[str, Span] = field(default_factory=dict)
    hosts: Counter[str] = field(default_factory=Counter)  # the tasks that each has run
    memory: int = 0  # the largest peak of any task's process, in bytes
    longest: dict[str, float] = field(default_factory=lambda: defaultdict(float))  # seconds of a task, by stage
    subjects_to_come: bool = False  # so the totals will still grow
    _begun: Counter[str] = field(default_factory=Counter)
    _rows: dict[str, "rich.progress.TaskID"] = field(default_factory=dict)  # each stage's bar
    _said: dict[str, float] = field(default_factory=dict)  # when each stage's last line was logged

    def expect(self, stage: str, total: int) -> None:
        """Expect at least this many tasks in the stage, over the whole run."""
        self.total[stage] = max(self.total[stage], total)
        if self.bars:
            if stage not in self._rows:
                self._rows[stage] = self.bars.add_task(stage, start=False)
            self.bars.update(self._rows[stage], total=self.total[stage])

    def started(self, tasks: list[Task]) -> None:
        self._begun.update(task.stage for task in tasks)
        for stage in dict.fromkeys(task.stage for task in tasks):
            self.expect(stage, self._begun[stage])

    def finished(self, task: Task, outcome: Outcome) -> None:
        self._count(Tally.of(task, outcome))

    def add(self, tally: Tally) -> None:
        """Count tasks that a job has started and finished by itself."""
        self._begun[tally.stage] += tally.tasks
        self.expect(tally.stage, self._begun[tally.stage])
        self._count(tally)

    def _count(self, tally: Tally) -> None:
        for watcher in WATCHERS:
            watcher(tally)
        for trace in tally.traces:
            log.debug("%s", trace)
        stage = tally.stage
        now = time.monotonic()
        self.done[stage] += tally.tasks
        self.longest[stage] = max(self.longest[stage], tally.longest)
        self.seconds[stage] += tally.seconds
        so_far = self.spans.get(stage, Span(now, now))
        self.spans[stage] = Span(min(so_far.first, now - tally.seconds), now)
        self.cpu_seconds += tally.cpu_seconds
        self.hosts[tally.host] += tally.tasks
        self.memory = max(self.memory, tally.memory)
        if self.bars:
            self.bars.start_task(self._rows[stage])
            self.bars.advance(self._rows[stage], tally.tasks)
        # In a cohort the total grows with every subject, so reaching it is no news.
        complete = self.done[stage] == self.total[stage] and not self.subjects_to_come
        if stage not in self._said or complete or now - self._said[stage] > _EVERY:
            self._said[stage] = now
            log.info("%s: %d of %d tasks", stage, self.done[stage], self.total[stage], extra={"progress": stage})


@contextlib.contextmanager
def show_progress() -> Iterator[Progress]:
    """Yield a run's `Progress`, which draws bars if the command line has a terminal."""
    consoles = [handler for handler in log.handlers if isinstance(handler, Console)]
    if not consoles or consoles[0].terminal is None:
        yield Progress()
        return
    from rich import progress as bar

    columns = (
        bar.TextColumn("{task.description:>9}"),
        bar.BarColumn(),
        bar.MofNCompleteColumn(),
        bar.TimeRemainingColumn(elapsed_when_finished=True),
    )
    with bar.Progress(*columns, console=consoles[0].terminal) as bars:
        yield Progress(bars)
