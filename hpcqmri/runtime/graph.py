"""Which tasks may start, in a graph that grows while it runs."""

from collections import defaultdict, deque
from collections.abc import Iterable

from hpcqmri.runtime.tasks import Finished, Outcome, Task, attempt


class Graph:
    def __init__(self, tasks: Iterable[Task], finished: Finished) -> None:
        self._finished = finished
        self._unmet: dict[str, set[str]] = {}  # for every task that hasn't ended
        self._dependents: dict[str, list[Task]] = defaultdict(list)
        self._failed_need: dict[str, Outcome] = {}
        self._ready: deque[Task] = deque()
        self._add(tasks)

    def __len__(self) -> int:
        return len(self._unmet)

    def _add(self, tasks: Iterable[Task]) -> None:
        for task in tasks:
            self._unmet[task.key] = unmet = {key for key in task.needs if key in self._unmet}
            for key in unmet:
                self._dependents[key].append(task)
            if not unmet:
                self._ready.append(task)

    def take_ready(self) -> list[Task]:
        """Each is given once. A task whose need has failed ends here, with that failure."""
        runnable = []
        while self._ready:
            task = self._ready.popleft()
            if failure := self._failed_need.pop(task.key, None):
                self.settle(task, attempt(task, failure))
            else:
                runnable.append(task)
        return runnable

    def settle(self, task: Task, outcome: Outcome) -> None:
        del self._unmet[task.key]
        for dependent in self._dependents.pop(task.key, ()):
            if outcome.error:
                self._failed_need.setdefault(dependent.key, outcome)
            self._unmet[dependent.key].remove(task.key)
            if not self._unmet[dependent.key]:
                self._ready.append(dependent)
        self._add(self._finished(task, outcome) or ())
