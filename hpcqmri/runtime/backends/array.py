"""Tasks as dependent SLURM job arrays. The file system carries everything, so no socket is needed."""

import contextlib
import json
import math
import os
import pickle
import re
import shutil
import sys
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path

import cloudpickle

from hpcqmri.errors import RunError
from hpcqmri.io.files import plain
from hpcqmri.runtime.backends import slurm
from hpcqmri.runtime.backends.local import threads
from hpcqmri.runtime.tasks import Finished, Outcome, Task, attempt
from hpcqmri.spec.cluster import Cluster

MOST_IDLE_TRIES = 2  # submissions in a row in which no task finishes


def element_script(cluster: Cluster, folder: Path, wave: Path) -> str:
    return slurm.script(
        cluster, slurm.job_name(folder), folder / "logs", ["-m", __spec__.name, str(wave), str(cluster.cores)]
    )


def waves(tasks: list[Task], cluster: Cluster, largest_array: int) -> list[list[list[Task]]]:
    """Arrays, each of elements, each of tasks. An array needs only earlier ones."""
    depth: dict[str, int] = {}
    levels: list[list[Task]] = []
    for task in tasks:
        depth[task.key] = max((depth[key] + 1 for key in task.needs if key in depth), default=0)
        levels.extend([] for _ in range(len(levels), depth[task.key] + 1))
        levels[depth[task.key]].append(task)
    arrays: list[list[list[Task]]] = []
    for level in levels:
        to_fit_walltime = math.ceil(2 * sum(task.seconds for task in level) / (cluster.cores * cluster.walltime))
        count = min(
            max(min(cluster.jobs, math.ceil(len(level) / cluster.cores)), to_fit_walltime), len(level), largest_array
        )
        if count == 1 and arrays and len(arrays[-1]) == 1:
            arrays[-1][0] += level  # a chain of small levels waits in the queue once
        else:
            arrays.append([level[i::count] for i in range(count)])
    return arrays


class Journal:
    """The outcomes that array elements append to their files, a line each."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.read_up_to = folder, dict[Path, int]()

    def news(self) -> Iterator[tuple[str, Outcome]]:
        for path in self.folder.glob("*/*.outcomes"):
            if path.stat().st_size > self.read_up_to.setdefault(path, 0):
                with path.open("rb") as file:
                    file.seek(self.read_up_to[path])
                    lines = [line for line in file if line.endswith(b"\n")]
                self.read_up_to[path] += sum(map(len, lines))
                for line in lines:
                    with contextlib.suppress(ValueError):  # a line cut short by a full disk
                        key, fields = json.loads(line)
                        yield key, Outcome(**fields)


@dataclass
class Arrays:
    cluster: Cluster
    folder: Path
    cores: int
    largest_array: int
    submissions: int = 0

    def run(self, tasks: list[Task], finished: Finished) -> None:
        """What a killed or expired job left undone is submitted again."""
        left, failures, idle = {task.key: task for task in tasks}, dict[str, Outcome](), 0
        while left:
            before = len(left)
            further: list[Task] = []
            for key, outcome in self._submit_and_follow(list(left.values())):
                if key in left:
                    further += finished(left.pop(key), outcome) or ()
                    failures |= {key: outcome} if outcome.error else {}
            for task in list(left.values()):
                if failed := [failures[key] for key in task.needs if key in failures]:
                    failures[task.key] = attempt(task, *failed)
                    further += finished(left.pop(task.key), failures[task.key]) or ()
            idle = 0 if len(left) < before else idle + 1
            left |= {task.key: task for task in further}
            failures = {key: outcome for key, outcome in failures.items() if key not in left}
            if idle >= MOST_IDLE_TRIES:
                raise RunError(
                    "the SLURM jobs ended without finishing a task. Check `prologue`, `memory` and `walltime`, that"
                    " the jobs can see the output folder, and that the disk has room."
                    f"{slurm.last_words(self.folder / 'logs')}"
                )

    def _submit_and_follow(self, tasks: list[Task]) -> Iterator[tuple[str, Outcome]]:
        self.submissions += 1
        root, previous, keys = self.folder / "tasks" / str(self.submissions), None, {task.key for task in tasks}
        for number, elements in enumerate(waves(tasks, self.cluster, self.largest_array)):
            (wave := root / str(number)).mkdir(parents=True)
            for index, element in enumerate(elements):
                awaited = {key for task in element for key in task.needs} & keys
                (wave / f"{index}.tasks").write_bytes(cloudpickle.dumps((element, awaited)))
            after: list[str] = [f"--dependency=afterany:{previous}"] if previous else []
            span = f"--array=0-{len(elements) - 1}%{self.cluster.jobs}"
            previous = slurm.sbatch(element_script(self.cluster, self.folder, wave), span, *after)
        journal, queue = Journal(root), slurm.QueueWatch(self.cluster, slurm.job_name(self.folder))
        while keys:
            ended = queue.look() == []
            for key, outcome in journal.news():
                keys.discard(key)
                yield key, outcome
            if ended:
                break
            time.sleep(0.3 if keys else 0)


@contextlib.contextmanager
def job_arrays(cluster: Cluster, folder: Path) -> Iterator[Arrays]:
    limit = re.search(r"MaxArraySize\s*=\s*(\d+)", slurm.command("scontrol", "show", "config"))
    largest = int(limit[1]) if limit else 1000
    if largest == 0:
        raise RunError("this site has job arrays turned off; use backend 'slurm'")
    # The task files are pickles that the jobs will run, so nobody else may write them, and they last one run.
    (folder / "tasks").mkdir(mode=0o700, parents=True)
    try:
        with slurm.own_jobs(folder):
            yield Arrays(cluster, folder, cluster.jobs * cluster.cores, largest)
    finally:
        shutil.rmtree(folder / "tasks", ignore_errors=True)


def run_element(wave: Path, index: str, cores: int) -> None:
    """Run the tasks whose needs have succeeded; the driver sees to the others."""
    tasks, awaited = pickle.loads((wave / f"{index}.tasks").read_bytes())
    met = {key for key, outcome in Journal(wave.parent).news() if not outcome.error}
    runnable = []
    for task in tasks:
        if awaited.intersection(task.needs) <= met:
            runnable.append(task)
            met.add(task.key)
    with (wave / f"{index}.outcomes").open("a", buffering=1) as journal, threads(cores) as backend:
        backend.run(runnable, lambda task, outcome: print(json.dumps(plain([task.key, asdict(outcome)])), file=journal))


if __name__ == "__main__":
    run_element(Path(sys.argv[1]), os.environ["SLURM_ARRAY_TASK_ID"], int(sys.argv[2]))
