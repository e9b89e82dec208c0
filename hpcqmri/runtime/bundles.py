"""Whole flows, one after another on one core: a dask task's bundle, or a core's part of an array's element.

Each flow still runs as dask graphs, on dask's synchronous scheduler.
"""

import contextlib
import gc
import math
import shutil
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from hpcqmri.runtime.deaths import Trial
from hpcqmri.runtime.flows import stream
from hpcqmri.runtime.graphs import DaskKey, Key, Phase, TaskEnded, build_graph, callbacks_with
from hpcqmri.runtime.news import NEWS_EVERY, Bulletin, BundleNews, listening, tell
from hpcqmri.runtime.placement import SHORT, Seat, SeatedFlow
from hpcqmri.runtime.runner import Runner
from hpcqmri.runtime.scratch import Scratch, Unusable
from hpcqmri.runtime.tasks import Outcome, Tally, Task, attempt
from hpcqmri.runtime.waits import scaled

_POOLED_SECONDS = 2.0  # an event costs the driver more than all else that it does for a short flow
Send = Callable[[list[Bulletin]], None]


class _OneCore:
    """A back end that runs a phase in the thread that waits for it, and counts its tasks."""

    cores = 1

    def __init__(self, flow: str) -> None:
        self._flow = flow
        self._phases: list[Phase] = []
        self._tallies: dict[tuple[str, bool], Tally] = {}
        self._told = time.monotonic()

    def start(self, phase: Phase) -> None:
        self._phases.append(phase)

    def wait(self) -> list[TaskEnded]:
        from dask.local import get_sync

        phase = self._phases.pop()
        graph = build_graph(phase, phase.unfinished, lambda task, _submission: (attempt, task))
        ended = []

        def note(key: DaskKey, outcome: Outcome, *_state: object) -> None:
            task_key = Key(*key).task
            ended.append(TaskEnded(phase, task_key, outcome))
            self._count(phase.tasks[task_key], outcome)

        get_sync(graph.nodes, graph.outputs, callbacks=callbacks_with(note))
        return ended

    def _count(self, task: Task, outcome: Outcome) -> None:
        kind = task.stage, task.is_on_scratch
        if kind in self._tallies:
            self._tallies[kind].add(task, outcome)
        else:
            self._tallies[kind] = Tally.of(task, outcome)
        if time.monotonic() - self._told > scaled(NEWS_EVERY):
            tell(self.bulletin())

    def bulletin(self, outcome: Outcome | None = None) -> Bulletin:
        """Return the news since the last bulletin."""
        tallies = list(self._tallies.values())
        self._tallies.clear()
        self._told = time.monotonic()
        return Bulletin(self._flow, tallies, outcome)

    def started(self, tasks: list[Task]) -> None:
        pass

    def finished(self, task: Task, outcome: Outcome) -> None:
        """Do nothing: the task was counted when it ended, which may be long before its phase did."""


def _run_on_one_core(flow: SeatedFlow, seat: Seat) -> Bulletin:
    flow.seat = seat
    core = _OneCore(flow.key)
    outcomes: list[Outcome] = []
    stream(core, [flow], 1, core, lambda _key, outcome: outcomes.append(outcome))
    gc.collect(0)  # a tuned collector would let the cycles of dozens of subjects pile up
    return core.bulletin(outcomes[0])


@dataclass
class Shift:
    """One core's turn at whole flows."""

    runner: Runner
    send: Send
    scratch: Scratch | None
    may_hand_back: bool = False
    trial: Trial | None = None
    _folder: Path | None = field(default=None, init=False)  # its own, in the scratch folder

    def work_through(self, flows: Iterable[SeatedFlow]) -> list[Bulletin]:
        """Run flows, until one lacks what the driver must make. Return the last one's news, which isn't sent yet.

        The end of each flow is sent with the start of the next.
        """
        unsent: list[Bulletin] = []
        with contextlib.ExitStack() as cleanup, listening(lambda bulletin: self.send([bulletin])):
            for flow in flows:
                self.send([*unsent, Bulletin(flow.key)])
                ending = self._run(flow, cleanup)
                unsent = [ending]
                if ending.outcome and ending.outcome.lacks:
                    break
        return unsent

    def _run(self, flow: SeatedFlow, cleanup: contextlib.ExitStack) -> Bulletin:
        """Run one flow, on scratch if it can be, and return the bulletin of its end."""
        notes = []
        try:
            folder = self._scratch_folder(flow, cleanup)
        except Unusable as reason:
            folder = None
            notes.append(f"Subjects are worked on in the shared folder, as {reason}.")
        seat = Seat(in_one_job=True, is_whole=True, scratch=folder, may_hand_back=self.may_hand_back)
        task = Task(flow.key, "mapping", _run_on_one_core, (flow, seat))
        attempted = self.runner.attempt(task, trial=self.trial)
        if folder:
            shutil.rmtree(folder, ignore_errors=True)
        if attempted.error:
            return Bulletin(flow.key, outcome=attempted)
        ending: Bulletin = attempted.value
        outcome = ending.outcome or attempted
        outcome = replace(outcome, seconds=attempted.seconds, notes=(*notes, *outcome.notes))
        return ending._replace(outcome=outcome)

    def _scratch_folder(self, flow: SeatedFlow, cleanup: contextlib.ExitStack) -> Path | None:
        if not (self.scratch and flow.cost.scratch):
            return None
        if self._folder is None:
            self._folder = cleanup.enter_context(self.scratch.own_folder())
            self.runner.scratch_folders.add(self._folder)
            cleanup.callback(self.runner.scratch_folders.discard, self._folder)
        self.scratch.require_room(self._folder, flow.cost.scratch)
        return self._folder / flow.key


@dataclass(frozen=True)
class Bundle:
    """The flows of one dask task."""

    number: int
    flows: list[SeatedFlow]
    scratch: Scratch | None
    may_hand_back: bool  # a flow may end with what it `lacks`, for all cores to make
    is_trial: bool = False  # of one suspect
    may_pool_news: bool = False  # into fewer messages; the driver may then suspect the wrong flow of a death

    def run(
        self,
        runner: Runner,
        send: Callable[[BundleNews], None],
        trial_mark: Path | None = None,
        advanced: Callable[[str], None] = lambda _flow: None,
    ) -> None:
        """Run its flows. Those that it doesn't reach within a minute are left for the driver to deal again.

        `advanced` is told of a flow that starts, or that has stored work which another try needn't repeat.
        """
        trial = None
        if self.is_trial:
            trial = Trial(trial_mark)
        unsent: list[Bulletin] = []
        last_sent = -math.inf

        def pool(bulletins: list[Bulletin]) -> None:
            nonlocal last_sent
            latest = bulletins[-1]
            if latest.is_start or any(tally.stores_work for tally in latest.tallies):
                advanced(latest.flow)
            unsent.extend(bulletins)
            if not self.may_pool_news or time.monotonic() - last_sent > _POOLED_SECONDS:
                send(BundleNews(self.number, unsent.copy()))
                unsent.clear()
                last_sent = time.monotonic()

        shift = Shift(runner, pool, self.scratch, self.may_hand_back, trial)
        last = shift.work_through(self._for_a_minute())
        send(BundleNews(self.number, [*unsent, *last], is_last=True))

    def _for_a_minute(self) -> Iterator[SeatedFlow]:
        deadline = time.monotonic() + SHORT
        for flow in self.flows:
            yield flow
            if time.monotonic() > deadline:
                return
