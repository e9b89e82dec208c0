"""Work whose later tasks depend on what its earlier ones find, such as a subject's, streamed through a back end."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass, field
from typing import Protocol

from hpcqmri.runtime.tasks import Backend, Outcome, Task

Outcomes = dict[str, Outcome]
Phases = Generator[list[Task], Outcomes, Outcome]


class Flow(Protocol):
    @property
    def key(self) -> str: ...

    def phases(self) -> Phases:
        """Yield tasks, be sent their outcomes, and so on. Flows that yield a task of the same key share it."""


class Observer(Protocol):
    def started(self, tasks: list[Task]) -> None: ...

    def finished(self, task: Task, outcome: Outcome) -> None: ...


Ended = Callable[[str, Outcome], None]  # given a flow's key, and what it returned


@dataclass
class _Active:
    key: str
    phases: Phases
    awaited: int = 0
    outcomes: Outcomes = field(default_factory=dict)


@dataclass
class _Stream:
    waiting: deque[Flow]
    window: int
    observer: Observer
    ended: Ended
    active: int = 0
    interested: dict[str, list[_Active]] = field(default_factory=dict)  # in each task that hasn't ended

    def admit(self) -> list[Task]:
        tasks = []
        while self.waiting and self.active < self.window:
            flow = self.waiting.popleft()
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
        new = [task for task in tasks if task.key not in self.interested]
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
    state = _Stream(deque(flows), window, observer, ended)
    if tasks := state.admit():
        backend.run(tasks, state.finished)


def first_failure(outcomes: Outcomes) -> Outcome | None:
    return next((outcome for outcome in outcomes.values() if outcome.error), None)
