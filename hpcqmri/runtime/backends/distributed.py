"""Graphs and bundles on dask's distributed scheduler, and what follows when a worker dies under them.

The tasks that a dead worker held are suspects. One is tried again with a worker to itself, while the rest of its
phase waits. If that worker dies too, the task fails with its group; if not, the phase goes on, each suspect alone.
A dead bundle goes back to its dealer.

Where workers can't reach each other, a phase goes in rounds of the tasks that wait for no other, which need no
traffic between them.
"""

import contextlib
import logging
import math
import pickle
import queue
import secrets
import time
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Protocol

import cloudpickle
from distributed import Client, Future, KilledWorker, Scheduler

from hpcqmri.core.errors import RunError
from hpcqmri.core.version import CODE
from hpcqmri.io.storage.files import is_listed
from hpcqmri.runtime.backends.lifetime import CutOff, CutOffs
from hpcqmri.runtime.backends.peers import PeerWatch
from hpcqmri.runtime.backends.remote_task import Driver, RemoteBundle, RemoteTask
from hpcqmri.runtime.batch.walltime import outlasts_its_job
from hpcqmri.runtime.bundles import Bundle
from hpcqmri.runtime.deaths import Death, Suspects
from hpcqmri.runtime.graphs import (
    BUNDLE_PRIORITY,
    Call,
    DaskKey,
    Graph,
    Key,
    Phase,
    TaskEnded,
    build_graph,
    graph_of_bundles,
)
from hpcqmri.runtime.news import Bulletin, BundleNews
from hpcqmri.runtime.tasks import Outcome, Task
from hpcqmri.spec.cluster import Cluster

log = logging.getLogger("hpcqmri")
POLL = 0.5  # s
_LOOK_EVERY = 2.0  # s


class Workers(Protocol):
    """Whatever supplies a scheduler with workers."""

    def watch(self, connected: list[str], tasks_left: int) -> None:
        """Be told the workers' names every other second. Raise `RunError` if waiting is futile."""

    def death_of(self, name: str) -> Death | None:
        """Return how a lost worker ended, or None if that should be asked again later."""


@dataclass
class _Submitted:
    """Tasks of one phase on the scheduler."""

    phase: Phase
    awaited: list[Task]  # once these have ended, the rest of the phase is submitted
    suspects: Suspects
    graph: Graph
    futures: list[Future]

    def has_ended(self) -> bool:
        """Return whether the awaited tasks have ended. It forgets those that have, so asking often is cheap."""
        while self.awaited and self.awaited[-1].key in self.phase.outcomes:
            self.awaited.pop()
        return not self.awaited

    def release_ended(self) -> None:
        """Drop the results that the driver has heard of, which a worker that leaves would try to pass to another."""
        for future in self.futures:
            if Key(*future.key).task in self.phase.outcomes:
                future.release()
        self.futures = [future for future in self.futures if Key(*future.key).task not in self.phase.outcomes]


class _Dealt(NamedTuple):
    """A bundle on the scheduler."""

    future: Future
    keys: list[str]  # of its flows
    trial_mark: str | None


def _cannot_run(error: BaseException) -> Outcome:
    cause = f"a worker couldn't run the task: {error!r}. Is this version of hpcqmri installed there?"
    return Outcome(error=cause, kind="system")


def _error_of(future: Future) -> BaseException | None:
    """Return dask's own error, if a future has one. Tasks return theirs."""
    if future.status == "cancelled":
        raise RunError("dask cancelled the run's tasks, as it does when its cluster is restarted or closed")
    if future.status == "error":
        return future.exception()
    return None


def _first_error(futures: list[Future]) -> BaseException | None:
    for future in futures:
        error = _error_of(future)
        if error:
            return error
    return None


def _with_its_group(task: Task, phase: Phase) -> list[Task]:
    if not task.group:
        return [task]
    return [member for member in phase.unfinished if member.group == task.group]


def _waiting_for_none(tasks: list[Task]) -> list[Task]:
    keys = {task.key for task in tasks}
    return [task for task in tasks if keys.isdisjoint(task.needs)]


def _held_by_dead_workers(keys: list[DaskKey], dask_scheduler: Scheduler) -> list[DaskKey]:
    return [key for key in keys if key in dask_scheduler.tasks and dask_scheduler.tasks[key].suspicious]


@dataclass
class DistributedBackend:
    """A back end on a dask client. Outcomes come as dask events; futures only show dask's own errors."""

    client: Client
    workers: Workers
    cluster: Cluster
    cores: int
    marks: Path  # a shared folder, where a task that runs alone shows that it has started
    backlog: int = 0
    topic: str = field(default_factory=lambda: f"hpcqmri-{secrets.token_hex(4)}")
    _events: queue.SimpleQueue[bytes] = field(default_factory=queue.SimpleQueue)
    _submitted: dict[int, _Submitted] = field(default_factory=dict)
    _dealt: dict[int, _Dealt] = field(default_factory=dict)
    _spent: list[Future] = field(default_factory=list)  # futures of bundles that have ended, to release together
    _cut_offs: CutOffs = field(default_factory=CutOffs)
    _peers: PeerWatch = field(default_factory=PeerWatch)
    _goes_in_rounds: bool = False
    _last_look: float = -math.inf
    _last_progress: float = 0.0

    @contextlib.contextmanager
    def listening(self) -> Iterator["DistributedBackend"]:
        """Receive outcomes during the block, and leave no task on the scheduler after it."""
        self.marks.mkdir(parents=True, exist_ok=True)
        self.client.subscribe_topic(self.topic, lambda event: self._events.put(event[1]))
        try:
            yield self
        finally:
            for number in list(self._submitted):
                self._release(number)
            self._spent += [dealt.future for dealt in self._dealt.values()]
            self._release_spent()
            if self.client.status == "running":
                self.client.unsubscribe_topic(self.topic)

    @property
    def _driver(self) -> Driver:
        return Driver(CODE, self.topic, self.cluster.cores, self.cluster.processes or 1)

    def _restart_stall_timer_if_idle(self) -> None:
        if not self._dealt and all(submitted.phase.is_over for submitted in self._submitted.values()):
            self._last_progress = time.monotonic()

    def start(self, phase: Phase) -> None:
        self._restart_stall_timer_if_idle()
        self._submit(phase, phase.unfinished, Suspects())

    def deal(self, bundles: list[Bundle]) -> None:
        self._restart_stall_timer_if_idle()
        remote = []
        for bundle in bundles:
            keys = [flow.key for flow in bundle.flows]
            mark = None
            if bundle.is_trial:
                mark = str(self._mark(bundle.number, "bundle"))
            remote.append(RemoteBundle(bundle.number, keys, cloudpickle.dumps(bundle), self._driver, mark))
        graph = graph_of_bundles({bundle.number: (bundle.run,) for bundle in remote})
        for sent, future in zip(remote, self._get(graph, BUNDLE_PRIORITY), strict=True):
            self._dealt[sent.number] = _Dealt(future, sent.keys, sent.trial_mark)

    def _mark(self, number: int, key: str) -> Path:
        return self.marks / f"{self.topic}-{number}-{key}"

    def _get(self, graph: Graph, priority: int) -> list[Future]:
        self._require_connection()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # its advice is for arrays that could be scattered
            return self.client.get(graph.nodes, graph.outputs, sync=False, priority=priority, fifo_timeout="0ms")

    def _submit(self, phase: Phase, tasks: list[Task], suspects: Suspects) -> None:
        def call(task: Task, submission: int) -> Call:
            mark = None
            if task.key in suspects:
                mark = str(self._mark(submission, task.key))
            remote = RemoteTask(task.key, cloudpickle.dumps(task), self._driver, submission, mark)
            return (remote.run,)

        if self._goes_in_rounds:
            tasks = _waiting_for_none(tasks)
        graph = build_graph(phase, tasks, call)
        futures = self._get(graph, phase.priority)
        self._submitted[graph.submission] = _Submitted(phase, list(tasks), suspects, graph, futures)

    def _release_spent(self) -> None:
        while self._spent:
            self._spent.pop().release()

    def _release(self, number: int) -> _Submitted:
        submitted = self._submitted.pop(number)
        for future in submitted.futures:
            future.release()
        return submitted

    def wait(self) -> list[TaskEnded | BundleNews]:
        ended = [number for number, submitted in self._submitted.items() if submitted.has_ended()]
        for number in ended:
            self._resume(self._release(number))
        if time.monotonic() - self._last_look < _LOOK_EVERY:
            return self._news(POLL)
        self._look()
        self._release_spent()
        lost = self._lost_bundles()
        news = self._news(0)  # what a worker said before it died comes first
        for ending in lost:
            self._spend(ending.number)
        if not news:
            news += self._handle_errors()
        return [*news, *lost]

    def _news(self, patience: float) -> list[TaskEnded | BundleNews]:
        """Return what the workers have sent, after waiting up to `patience` seconds for the first event."""
        try:
            events = [self._events.get(timeout=patience)]
        except queue.Empty:
            return []
        events += [self._events.get() for _ in range(self._events.qsize())]
        self._last_progress = time.monotonic()
        heard: list[TaskEnded | BundleNews] = []
        for news in map(pickle.loads, events):
            if isinstance(news, BundleNews):
                heard.append(news)
                if news.is_last:
                    self._spend(news.number)
            elif isinstance(news, CutOff):
                heard += self._after_cut_off(news)
            elif news.submission in self._submitted:
                heard.append(TaskEnded(self._submitted[news.submission].phase, news.key, news.outcome))
        return heard

    def _after_cut_off(self, cut: CutOff) -> Sequence[TaskEnded | BundleNews]:
        """Return the failure of work that no job can finish. Dask itself tries any other again."""
        if cut.is_whole_flow:
            is_awaited = cut.number in self._dealt
        else:
            is_awaited = cut.number in self._submitted
        if not is_awaited or not self._cut_offs.is_hopeless(cut):
            return []
        failure = outlasts_its_job(self.cluster, cut.seconds)
        if cut.is_whole_flow:
            self._dealt.pop(cut.number).future.release()
            return [BundleNews(cut.number, [Bulletin(cut.key, outcome=failure)], is_last=True)]
        phase = self._submitted[cut.number].phase
        if cut.key in phase.outcomes:  # dask was only making its result again
            return []
        return self._fail(cut.number, _with_its_group(phase.tasks[cut.key], phase), failure)

    def _spend(self, number: int) -> None:
        if number in self._dealt:
            self._spent.append(self._dealt.pop(number).future)

    def _lost_bundles(self) -> list[BundleNews]:
        """Return the last news of the bundles that can't send their own."""
        lost = []
        for number, dealt in self._dealt.items():
            error = _error_of(dealt.future)
            if isinstance(error, KilledWorker):
                death = self.workers.death_of(str(error.last_worker.name))
                if death:
                    ran_alone = dealt.trial_mark is not None and is_listed(Path(dealt.trial_mark))
                    lost.append(BundleNews(number, is_last=True, death=death, ran_alone=ran_alone))
            elif error:
                failures = [Bulletin(key, outcome=_cannot_run(error)) for key in dealt.keys]
                lost.append(BundleNews(number, failures, is_last=True))
        return lost

    def _resume(self, ended: _Submitted) -> None:
        """Submit what is left of a phase after a trial or a round."""
        if not ended.phase.is_over:
            self._submit(ended.phase, ended.phase.unfinished, ended.suspects)

    def _require_connection(self) -> None:
        if self.client.status != "running":
            raise RunError("the connection to the dask scheduler was lost")

    def _look(self) -> None:
        """Ask the scheduler for its workers, have them watched, and raise `RunError` if the run has stalled."""
        self._require_connection()
        try:
            workers = self.client.sync(self.client.scheduler.identity, n_workers=-1)["workers"]
            self._do_without_peers(len(workers))
        except OSError:
            raise RunError("the connection to the dask scheduler was lost") from None
        phases = [submitted.phase for submitted in self._submitted.values()]
        tasks_left = sum(len(phase.tasks) - len(phase.outcomes) for phase in phases)
        tasks_left += len(self._dealt) + self.backlog
        self.workers.watch([str(worker["name"]) for worker in workers.values()], tasks_left)
        if self.cluster.backend == "scheduler":  # whose owner may add workers
            self.cores = sum(worker["nthreads"] for worker in workers.values()) or self.cores
        self._last_look = time.monotonic()
        if not workers:
            self._last_progress = self._last_look
        elif self._last_look - self._last_progress > self.cluster.stall_timeout and self._events.empty():
            raise RunError(
                f"no task has finished for {self.cluster.stall_timeout:g} s (stall_timeout). Look at the workers' logs"
            )

    def _do_without_peers(self, workers: int) -> None:
        """Go on in rounds, once a result is stuck between two workers."""
        if self._goes_in_rounds:
            for submitted in self._submitted.values():
                submitted.release_ended()
            return
        if workers < 2 or not self._submitted:
            return
        stuck = self._peers.stuck_transfer(self.client)
        if stuck:
            log.warning(
                "Warning: the worker at %s can't reach the one at %s, so tasks now wait for each other through the"
                " driver, which is slower. If the nodes share another network, name it as `interface`.",
                stuck.receiver,
                stuck.sender,
            )
            self._goes_in_rounds = True
            for number, submitted in list(self._submitted.items()):
                if len(submitted.graph.outputs) < len(submitted.graph.nodes):  # some of its tasks need others
                    self._resume(self._release(number))

    def _handle_errors(self) -> list[TaskEnded]:
        """Handle dask's own errors, as tasks return theirs. Return the tasks that fail by one."""
        for number, submitted in list(self._submitted.items()):
            error = _first_error(submitted.futures)
            if error is None:
                continue
            if isinstance(error, KilledWorker):
                death = self.workers.death_of(str(error.last_worker.name))
                if death is None:  # it is asked for again at the next look
                    continue
                failed = self._after_death(number, death)
            else:
                failed = self._fail(number, submitted.phase.unfinished, _cannot_run(error))
            if failed:
                return failed
        return []

    def _after_death(self, number: int, death: Death) -> list[TaskEnded]:
        """Return the tasks that fail by a worker's death. If none does, submit a suspect alone, or else the rest."""
        submitted = self._submitted[number]
        phase = submitted.phase
        keys = self.client.run_on_scheduler(_held_by_dead_workers, list(submitted.graph.nodes))
        held = {Key(*key).task for key in keys}
        under_way = [task for task in phase.unfinished if task.key in held]
        for task in under_way:
            ran_alone = is_listed(self._mark(number, task.key))
            failure = submitted.suspects.judge(task.key, death, ran_alone)
            if failure:
                return self._fail(number, _with_its_group(task, phase), failure)
        suspects = [task for task in under_way if task.key in submitted.suspects]
        self._release(number)
        if suspects:
            self._submit(phase, suspects[:1], submitted.suspects)
        else:
            self._submit(phase, phase.unfinished, submitted.suspects)
        return []

    def _fail(self, number: int, tasks: list[Task], failure: Outcome) -> list[TaskEnded]:
        submitted = self._submitted[number]
        submitted.awaited = tasks[:1]  # so that the rest of the phase is submitted again, as after a trial
        return [TaskEnded(submitted.phase, task.key, failure) for task in tasks]
