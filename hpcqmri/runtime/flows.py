"""Work whose later tasks depend on what its earlier ones find, such as a subject's, streamed through a back end."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol, runtime_checkable

from hpcqmri.runtime.tasks import Backend, Outcome, Task

Outcomes = dict[str, Outcome]
Phases = Generator[list[Task], Outcomes, Outcome]


class Flow(Protocol):
    @property
    def key(self) -> str: ...

    @property
    def seconds(self) -> float:
        """Of one core, roughly."""

    def phases(self) -> Phases:
        """Yield tasks, be sent their outcomes, and so on. Flows that yield a task of the same key share it."""


class Observer(Protocol):
    def started(self, tasks: list[Task]) -> None: ...

    def finished(self, task: Task, outcome: Outcome) -> None: ...


Ended = Callable[[str, Outcome], None]  # given a flow's key, and what it returned


@runtime_checkable
class FlowBackend(Protocol):
    """A back end that can hand whole flows to its jobs."""

    def takes_whole(self, flows: Sequence[Flow]) -> bool: ...

    def run_whole(self, flows: Sequence[Flow], observer: Observer, ended: Ended) -> None: ...


@dataclass
class _Active:
    key: str
    phases: Phases
    awaited: int = 0
    outcomes: Outcomes = field(default_factory=dict)


@dataclass
class _Stream:
    waiting: Iterator[Flow]
    window: int
    observer: Observer
    ended: Ended
    active: int = 0
    interested: dict[str, list[_Active]] = field(default_factory=dict)  # in each task that hasn't ended

    def admit(self) -> list[Task]:
        tasks = []
        while self.active < self.window and (flow := next(self.waiting, None)):
            self.active += 1
            tasks += self._advance(_Active(flow.key, flow.phases()), None)
        return tasks

    def _advance(self, flow: _Active, outcomes: Outcomes | None) -> list[Task]:
        try:
            tasks = next(flow.phases) if outcomes is None else flow.phases.send(outcomes)
        except StopIteration as stop:
            self.active -= 1
            self.ended(flow.key, stop.value)
            return []
        if not tasks:
            return self._advance(flow, {})
        flow.awaited = len(tasks)
        flow.outcomes = {}
        new = [replace(task, group=flow.key) for task in tasks if task.key not in self.interested]
        for task in tasks:
            self.interested.setdefault(task.key, []).append(flow)
        self.observer.started(new)
        return new

    def finished(self, task: Task, outcome: Outcome) -> list[Task]:
        self.observer.finished(task, outcome)
        further = []
        for flow in self.interested.pop(task.key):
            flow.outcomes[task.key] = outcome
            if len(flow.outcomes) == flow.awaited:
                further += self._advance(flow, flow.outcomes)
        return further + self.admit()


def stream(backend: Backend, flows: Iterable[Flow], window: int, observer: Observer, ended: Ended) -> None:
    """At most `window` flows are under way, and each that ends admits the next."""
    state = _Stream(iter(flows), window, observer, ended)
    if tasks := state.admit():
        backend.run(tasks, state.finished)


def first_failure(outcomes: Outcomes) -> Outcome | None:
    return next((outcome for outcome in outcomes.values() if outcome.error), None)
