from hpcqmri.runtime.flows import SinglePhase, stream
from hpcqmri.runtime.graphs import TaskEnded
from hpcqmri.runtime.tasks import Outcome, Task


class OneAtATime:
    """A back end that ends one phase whenever it is asked, and the observer of its tasks."""

    def __init__(self):
        self.open = []
        self.most = 0

    def start(self, phase):
        self.open.append(phase)
        self.most = max(self.most, len(self.open))

    def wait(self):
        phase = self.open.pop(0)
        return [TaskEnded(phase, key, Outcome()) for key in phase.tasks]

    def started(self, tasks):
        pass

    def finished(self, task, outcome):
        pass


def test_only_a_window_of_subjects_is_open_at_once():
    """Each holds its chunks on disk until it ends, so a whole cohort's would fill it."""
    backend = OneAtATime()
    ended = []
    flows = [SinglePhase([Task(f"task-{number}", "fit", print)]) for number in range(20)]
    stream(backend, flows, 3, backend, lambda key, _: ended.append(key))
    assert backend.most == 3
    assert ended == [flow.key for flow in flows]
