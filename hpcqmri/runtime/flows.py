"""Flows: work whose later tasks depend on what its earlier ones find, such as a subject's.

A flow yields one phase after another. Each goes to dask as a graph, and a bounded window of flows is under way.
"""

from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass, field, replace
from typing import Protocol

from hpcqmri.runtime.graphs import Backend, Phase, TaskEnded
from hpcqmri.runtime.tasks import Outcome, Outcomes, Task

Phases = Generator[list[Task], Outcomes, Outcome]


class Flow(Protocol):
    """Work that yields its tasks phase by phase, and ends with one outcome."""

    @property
    def key(self) -> str:
        """Its name, which no other flow of the run has."""

    @property
    def seconds(self) -> float:
        """Its rough cost on one core."""

    def phases(self) -> Phases:
        """Yield tasks, be sent their outcomes, and so on. Flows that yield a task of the same key share it."""


class Observer(Protocol):
    """Whatever counts a run's tasks, such as its progress bars."""

    def started(self, tasks: list[Task]) -> None:
        """Be told of tasks that are handed to the back end."""

    def finished(self, task: Task, outcome: Outcome) -> None:
        """Be told, once, of a task that has ended."""


Ended = Callable[[str, Outcome], None]  # given a flow's key, and what it returned


@dataclass
class SinglePhase:
    """Tasks that are all known from the start, as a flow."""

    tasks: list[Task]
    name: str = ""  # its key, if not that of its first task

    @property
    def key(self) -> str:
        return self.name or self.tasks[0].key

    @property
    def seconds(self) -> float:
        return sum(task.seconds for task in self.tasks)

    def phases(self) -> Phases:
        """End with the outcomes of all its tasks as the value, and with the first failure's cause."""
        outcomes = yield self.tasks
        return replace(first_failure(outcomes) or Outcome(), value=outcomes)


@dataclass
class Window:
    """The flows that are under way as graphs. The earlier a flow was admitted, the higher its priority."""

    backend: Backend
    observer: Observer
    ended: Ended
    admitted: int = 0
    flows: dict[str, Phases] = field(default_factory=dict)  # under way
    # For each task under way, the phases of other flows that have it too. Separate graphs would each run it.
    sharers: dict[str, list[Phase]] = field(default_factory=dict)

    def admit(self, flow: Flow) -> None:
        """Open a flow, and start its first phase behind those of the flows before it."""
        self.admitted += 1
        self.flows[flow.key] = flow.phases()
        self._next_phase(flow.key, -self.admitted, None)

    def _next_phase(self, flow: str, priority: int, outcomes: Outcomes | None) -> None:
        """Send a flow the outcomes of its last phase, if it had one. Start the phase that it yields, or end it."""
        phases = self.flows[flow]
        try:
            if outcomes is None:
                tasks = next(phases)
            else:
                tasks = phases.send(outcomes)
        except StopIteration as stop:
            del self.flows[flow]
            self.ended(flow, stop.value)
            return
        by_key = {task.key: replace(task, flow=flow) for task in tasks}
        self._start(Phase(flow, priority, by_key))

    def _start(self, phase: Phase) -> None:
        """Start a phase, unless another is running one of its tasks. Then it is tried again when that task ends."""
        tasks = phase.unfinished
        shared = [task.key for task in tasks if task.key in self.sharers]
        if shared:
            self.sharers[shared[-1]].append(phase)
        elif tasks:
            self.sharers |= {task.key: [] for task in tasks}
            self.observer.started(tasks)
            self.backend.start(phase)
        else:
            self._next_phase(phase.flow, phase.priority, phase.outcomes)

    def record(self, ended: TaskEnded) -> None:
        """Take in a task's outcome, and go on with its flow if that ends a phase."""
        phase = ended.phase
        if ended.key in phase.outcomes:  # dask ran it again
            return
        phase.outcomes[ended.key] = ended.outcome
        self.observer.finished(phase.tasks[ended.key], ended.outcome)
        for sharer in self.sharers.pop(ended.key):
            successes = {key: outcome for key, outcome in phase.outcomes.items() if not outcome.error}
            for key in successes.keys() & sharer.tasks.keys():
                sharer.outcomes[key] = successes[key]
            self._start(sharer)
        if phase.is_over:
            self._next_phase(phase.flow, phase.priority, phase.outcomes)


def stream(backend: Backend, flows: Iterable[Flow], size: int, observer: Observer, ended: Ended) -> None:
    """Run flows, at most `size` at once."""
    window = Window(backend, observer, ended)

    def wait_until(most: int) -> None:
        while len(window.flows) > most:
            for news in backend.wait():
                if isinstance(news, TaskEnded):  # a bundle that dask ran twice may still have news
                    window.record(news)

    for flow in flows:
        window.admit(flow)
        wait_until(size - 1)
    wait_until(0)


def run_tasks(backend: Backend, tasks: list[Task], observer: Observer) -> Outcomes:
    """Run tasks as one graph, and return their outcomes."""
    outcomes: Outcomes = {}
    if tasks:
        stream(backend, [SinglePhase(tasks)], 1, observer, lambda _key, outcome: outcomes.update(outcome.value))
    return outcomes


def first_failure(outcomes: Outcomes) -> Outcome | None:
    """Return the outcome of the task that failed first, or None if all succeeded."""
    for outcome in outcomes.values():
        if outcome.error:
            return outcome
    return None
