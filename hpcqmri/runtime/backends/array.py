"""SLURM job arrays. The file system carries everything, so no socket is needed.

An element takes whole flows, so a cohort of any size is one array, balanced by SLURM's throttle. What a killed element
left undone goes into another, where the flows that were under way run one at a time.
"""

import contextlib
import json
import math
import shutil
import tempfile
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import cloudpickle

from hpcqmri.core.errors import RunError
from hpcqmri.io.storage.files import NFS_DELAY, write_text
from hpcqmri.runtime.backends import element
from hpcqmri.runtime.backends.element import Journal, Work, journal_path, work_path
from hpcqmri.runtime.batch.scripts import last_words, slurm_script
from hpcqmri.runtime.batch.site import Site, open_site
from hpcqmri.runtime.batch.slurm import Slurm
from hpcqmri.runtime.batch.system import State, TooManyJobs, job_name
from hpcqmri.runtime.flows import Ended, Flow, Observer, SinglePhase
from hpcqmri.runtime.graphs import Phase, TaskEnded
from hpcqmri.runtime.tasks import Outcome, Task, attempt
from hpcqmri.runtime.waits import scaled
from hpcqmri.spec.cluster import Cluster

MOST_IDLE_WAVES = 2  # in a row, in which no flow so much as starts
_WORTH_A_WAIT = 600.0  # s; a shorter element is not worth another turn in the queue
_WORTH_SPREADING = 20.0  # s, for a flow while jobs would stand idle
_FINER = 4  # elements for each job, so that the throttle can even out their lengths
_NOBODYS_FAULT = ("PREEMPTED", "NODE_FAIL", "BOOT_FAIL", "SUSPENDED", "STOPPED")


def element_script(cluster: Cluster, folder: Path, wave: Path) -> str:
    return slurm_script(cluster, job_name(folder), folder / "logs", ["-m", element.__name__, str(wave)])


def next_wave(tasks: list[Task], cores: int) -> list[SinglePhase]:
    """Return the tasks that wait for no other. Levels that are each too small for two jobs wait in the queue once."""
    depth: dict[str, int] = {}
    for task in tasks:
        depth[task.key] = max((depth[key] + 1 for key in task.needs if key in depth), default=0)
    widths = Counter(depth.values())
    if widths[0] > cores:
        return [SinglePhase([task]) for task in tasks if not depth[task.key]]
    first_wide = next((level for level in sorted(widths) if widths[level] > cores), len(widths))
    return [SinglePhase([task for task in tasks if depth[task.key] < first_wide])]


@dataclass
class _Element:
    job: str
    journal: Journal
    left: set[str]  # flows that haven't ended
    under_way: set[str] = field(default_factory=set)
    advanced: set[str] = field(default_factory=set)  # flows with work that another try needn't repeat
    ended_any: bool = False
    last_news: float = field(default_factory=time.monotonic)


@dataclass
class _Waves:
    """The fate of some flows, over as many arrays as they need."""

    site: Site
    largest: int
    flows: dict[str, Flow]
    observer: Observer
    ended: Ended
    deaths: Counter[str] = field(default_factory=Counter)

    def complete(self) -> None:
        idle = 0
        for wave in sorted((self.site.folder / "tasks").glob("*/jobs.json")):  # handed over by the last driver
            self._follow(wave.parent, json.loads(wave.read_bytes()))
        while self.flows:
            idle = 0 if self._follow(*self._submit()) else idle + 1
            if idle >= MOST_IDLE_WAVES:
                raise RunError(
                    "the SLURM jobs ended without finishing a task. Check `prologue`, `memory` and `walltime`, that"
                    f" the jobs can see the output folder, and that the disk has room."
                    f"{last_words(self.site.logs)}"
                )

    def _element_count(self) -> int:
        cluster = self.site.cluster
        seconds = sum(flow.seconds for flow in self.flows.values()) / cluster.cores
        to_fit_walltime = math.ceil(2 * seconds / cluster.walltime)
        to_balance = min(_FINER * cluster.jobs, int(seconds / _WORTH_A_WAIT))
        return min(max(cluster.jobs, to_fit_walltime, to_balance), len(self.flows), self.largest)

    def _shares(self, count: int) -> list[list[Flow]]:
        """Deal the flows to elements. Suspects come last in their share, so that they take nobody with them."""
        ordered = sorted(self.flows.values(), key=lambda flow: (self.deaths[flow.key], -flow.seconds))
        return [ordered[index::count] for index in range(count)]

    def _submit(self) -> tuple[Path, dict[str, list[str]]]:
        cluster = self.site.cluster
        count = self._element_count()
        while True:
            wave = Path(tempfile.mkdtemp(dir=self.site.folder / "tasks"))
            shares = self._shares(count)
            for index, share in enumerate(shares):
                window = 1 if any(self.deaths[flow.key] for flow in share) else cluster.cores
                work_path(wave, index).write_bytes(
                    cloudpickle.dumps(Work(share, cluster.cores, window, cluster.walltime))
                )
                journal_path(wave, index).touch()  # or NFS would remember that it was missing
            script = element_script(cluster, self.site.folder, wave)
            try:
                while (jobs := self.site.try_to_submit(script, count)) is None:
                    time.sleep(0.5)
            except TooManyJobs:
                shutil.rmtree(wave)
                self.largest = count = min(max(count // 2, 1), count - 1, cluster.jobs) or 1
                continue
            first = jobs[0].partition("_")[0]
            keys = {f"{first}_{index}": [flow.key for flow in share] for index, share in enumerate(shares)}
            write_text(wave / "jobs.json", json.dumps(keys))
            return wave, keys

    def _follow(self, wave: Path, keys: dict[str, list[str]]) -> bool:
        """Follow an array until every element has ended. Return whether any flow started."""
        elements = [
            _Element(job, Journal(journal_path(wave, index)), set(flows))
            for index, (job, flows) in enumerate(keys.items())
        ]
        active = list(elements)
        while active:
            self.site.follow()
            for one in list(active):
                over = self._is_over(one)  # first, so that its last words are read
                self._read(one)
                if over or not one.left:
                    self._settle(one)
                    active.remove(one)
            time.sleep(0.3 if active else 0)
        shutil.rmtree(wave, ignore_errors=True)
        return any(one.under_way or one.ended_any for one in elements)

    def _is_over(self, one: _Element) -> bool:
        job = self.site.jobs.get(one.job)
        now = time.monotonic()
        if job is None:
            return True
        if job.ended is not None:
            vanished = job.exit_status is None and (job.state is not State.ENDED or job.state_name == "COMPLETED")
            unreported = vanished or (job.exit_status == 0 and bool(one.under_way or not one.ended_any))
            return job.cancelled or not unreported or now - job.ended > scaled(NFS_DELAY)
        if job.state in (State.WAITING, State.HELD):  # for its first start, or after a requeue
            one.last_news = now
        suspended = job.state is State.SUSPENDED and now - job.since > scaled(10)
        if suspended or now - one.last_news > self.site.cluster.stall_timeout:
            job.state_name = job.state_name if suspended else "stalled beyond stall_timeout"
            self.site.cancel(one.job)
        return False

    def _read(self, one: _Element) -> None:
        for entry in one.journal.news():
            one.last_news = time.monotonic()
            if entry.outcome is None:
                one.under_way.add(entry.flow)
            elif entry.task:
                task = Task(entry.task, entry.stage or "", print)
                if not entry.outcome.error and task.stage != "ingest":
                    one.advanced.add(entry.flow)
                self.observer.started([task])
                self.observer.finished(task, entry.outcome)
            else:
                one.left.discard(entry.flow)
                one.under_way.discard(entry.flow)
                one.ended_any = True
                if self.flows.pop(entry.flow, None):
                    self.ended(entry.flow, entry.outcome)

    def _settle(self, one: _Element) -> None:
        """Count an element's death against its flows. A flow fails once it has died twice, the last time alone."""
        suspects = one.under_way & self.flows.keys()
        if not suspects:
            return
        how = self.site.how_it_ended(one.job)
        state = self.site.jobs[one.job].state_name if one.job in self.site.jobs else ""
        for key in suspects:
            out_of_time = state == "TIMEOUT" and (one.ended_any or (key in one.advanced and self.deaths[key] < 2))
            self.deaths[key] += 0 if state in _NOBODYS_FAULT or (state == "TIMEOUT" and one.ended_any) else 1
            if self.deaths[key] >= 2 and len(suspects) == 1 and not out_of_time and state not in _NOBODYS_FAULT:
                del self.flows[key]
                self.ended(key, Outcome(error=f"it died again when it ran alone: {how}", kind="system"))


@dataclass
class _WaveOfTasks:
    """Collects the outcomes of one array of plain tasks."""

    phases: dict[str, Phase]  # of each task
    flows: dict[str, SinglePhase]
    results: list[TaskEnded] = field(default_factory=list)

    def started(self, tasks: list[Task]) -> None:
        pass

    def finished(self, task: Task, outcome: Outcome) -> None:
        if task.key in self.phases:  # a wave of the last driver may have others
            self.results.append(TaskEnded(self.phases[task.key], task.key, outcome))

    def ended(self, key: str, outcome: Outcome) -> None:
        for task in self.flows[key].tasks if outcome.error else ():
            self.finished(task, outcome)


@dataclass
class JobArrayBackend:
    site: Site
    cores: int
    largest: int
    _phases: list[Phase] = field(default_factory=list)

    def takes_whole(self, flows: Sequence[Flow]) -> bool:
        """Return whether elements should take whole flows: not if one is too long for a job, or if spreading them would
        put idle jobs to use.
        """
        cluster = self.site.cluster
        longest = max(flow.seconds for flow in flows) / cluster.cores
        worth_spreading = len(flows) < cluster.jobs and (longest > _WORTH_SPREADING or cluster.chunk_voxels is not None)
        return longest < cluster.walltime / 2 and not worth_spreading

    def run_whole(self, flows: Sequence[Flow], observer: Observer, ended: Ended) -> None:
        waves = _Waves(self.site, self.largest, {flow.key: flow for flow in flows}, observer, ended)
        waves.complete()
        self.largest = waves.largest

    def start(self, phase: Phase) -> None:
        self._phases.append(phase)

    def wait(self) -> list[TaskEnded]:
        """Run one array. Its elements can't talk to each other, so it takes the tasks that wait for no other's."""
        self._phases = [phase for phase in self._phases if not phase.is_over]
        tasks = {task: phase for phase in self._phases for task in phase.unfinished}
        if doomed := [
            TaskEnded(phase, task.key, attempt(task, phase.outcomes[need]))
            for task, phase in tasks.items()
            for need in task.needs
            if need in phase.outcomes and phase.outcomes[need].error
        ]:
            return doomed
        flows = {flow.key: flow for flow in next_wave(list(tasks), self.site.cluster.cores)}
        wave = _WaveOfTasks({task.key: phase for task, phase in tasks.items()}, flows)
        self.run_whole(list(flows.values()), wave, wave.ended)
        return wave.results


@contextlib.contextmanager
def job_arrays(cluster: Cluster, folder: Path) -> Iterator[JobArrayBackend]:
    with open_site(cluster, folder, element_script(cluster, folder, folder)) as site:
        largest = site.patiently(Slurm(site.system.where).largest_array)
        if not largest:
            raise RunError("this site has job arrays turned off; use backend 'slurm'")
        # The work files are pickles that the jobs will run, so nobody else may write them, and they last one run.
        (folder / "tasks").mkdir(mode=0o700, exist_ok=True)
        yield JobArrayBackend(site, cluster.total_cores, largest)
