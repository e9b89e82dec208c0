"""A phase of a flow as a dask graph, and the interface of the back ends that run such graphs."""

import itertools
import secrets
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple, Protocol

from hpcqmri.runtime.news import BundleNews
from hpcqmri.runtime.tasks import Outcome, Outcomes, Task

if TYPE_CHECKING:
    import dask.task_spec

DaskKey = tuple[str, str, int]  # a plain tuple, as dask needs it; `Key` names its parts
Call = tuple[object, ...]  # a function, and then its arguments
_TOKEN = secrets.token_hex(4)  # other drivers may share the scheduler
_submissions = itertools.count()
BUNDLE_PRIORITY = -(10**9)  # below any phase's, as bundles may wait for what a phase makes


class Key(NamedTuple):
    """The parts of a dask key. Dask's dashboard groups tasks by the first word, which is their stage."""

    name: str
    task: str
    submission: int  # dask would answer a repeated key with the old result


@dataclass(eq=False)
class Phase:
    """Tasks that go to dask together, each after those that it needs."""

    flow: str
    priority: int  # the higher runs first
    tasks: dict[str, Task]
    outcomes: Outcomes = field(default_factory=dict)

    @property
    def unfinished(self) -> list[Task]:
        return [task for key, task in self.tasks.items() if key not in self.outcomes]

    @property
    def is_over(self) -> bool:
        return len(self.outcomes) == len(self.tasks)

    def failed_needs(self, task: Task) -> list[Outcome]:
        """Return the outcomes of those of a task's needs that have already failed."""
        ended = [self.outcomes[need] for need in task.needs if need in self.outcomes]
        return [outcome for outcome in ended if outcome.error]


class TaskEnded(NamedTuple):
    """The end of a task, as a back end reports it to the driver."""

    phase: Phase
    key: str
    outcome: Outcome


class TaskOutcome(NamedTuple):
    """The end of a task, as a worker sends it."""

    submission: int
    key: str
    outcome: Outcome


class Backend(Protocol):
    """Whatever runs phases: threads, dask workers or job arrays."""

    @property
    def cores(self) -> int:
        """The cores of all its jobs together."""

    def start(self, phase: Phase) -> None:
        """Hand the phase to dask, and return at once."""

    def wait(self) -> Sequence[TaskEnded | BundleNews]:
        """Return what has happened since the last call, after waiting a while for something. A task may recur."""


@dataclass(frozen=True)
class Graph:
    """The nodes that go to dask in one call."""

    nodes: dict[DaskKey, "dask.task_spec.Task"]
    outputs: list[DaskKey]  # the keys that no other task needs
    submission: int  # its number in this process, which is the last part of each key


def callbacks_with(after_task: Callable[..., None] | None) -> list[object]:
    """Return the callbacks for a local dask scheduler: the user's, such as a profiler, and ours after each task."""
    from dask.callbacks import Callback

    ours = (None, None, None, after_task, None)  # start, start_state, pretask, posttask, finish
    return [*Callback.active, ours]


def graph_of_bundles(calls: Mapping[int, Call]) -> Graph:
    """Make a dask graph with a task for each bundle. `calls` has its function and arguments, by its number."""
    from dask.task_spec import Task as Node

    submission = next(_submissions)
    nodes = {}
    for number, call in calls.items():
        key = (f"subjects-{_TOKEN}", str(number), submission)
        nodes[key] = Node(key, *call)
    return Graph(nodes, list(nodes), submission)


def build_graph(phase: Phase, tasks: Sequence[Task], call: Callable[[Task, int], Call]) -> Graph:
    """Make a dask graph of some of a phase's tasks.

    `call` gives a node's function and first arguments, for a task and the submission's number. The results of the
    task's needs follow those, or the outcome of a need that has already failed.
    """
    from dask.task_spec import Task as Node  # a finished run needs no dask
    from dask.task_spec import TaskRef

    submission = next(_submissions)
    keys = {task.key: (f"{task.stage}-{_TOKEN}", task.key, submission) for task in tasks}
    nodes = {}
    needed: set[str] = set()
    for task in tasks:
        awaited = [TaskRef(keys[need]) for need in task.needs if need in keys]
        failures = phase.failed_needs(task)
        key = keys[task.key]
        nodes[key] = Node(key, *call(task, submission), *failures[:1], *awaited)
        needed.update(task.needs)
    outputs = [key for name, key in keys.items() if name not in needed]
    return Graph(nodes, outputs, submission)
