"""SLURM job arrays. The file system carries everything, so no socket is needed.

An element keeps its flows from start to end, so a cohort of any size is one array, balanced by SLURM's throttle. What
a killed element left undone goes into another, where the flows that were under way run one at a time.
"""

import contextlib
import json
import math
import secrets
import shutil
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import cloudpickle

from hpcqmri.core.errors import RunError
from hpcqmri.core.version import CODE
from hpcqmri.io.storage.files import NFS_DELAY, write_text
from hpcqmri.runtime.backends import element
from hpcqmri.runtime.backends.element import Journal, Work, journal_path, work_path
from hpcqmri.runtime.batch.scripts import last_words, slurm_script
from hpcqmri.runtime.batch.site import Job, Site, open_site
from hpcqmri.runtime.batch.slurm import Slurm
from hpcqmri.runtime.batch.system import State, TooManyJobs, job_name
from hpcqmri.runtime.batch.walltime import outlasts_its_job
from hpcqmri.runtime.deaths import Suspects
from hpcqmri.runtime.flows import Ended, Flow, SinglePhase
from hpcqmri.runtime.graphs import Phase, TaskEnded
from hpcqmri.runtime.scratch import Scratch
from hpcqmri.runtime.tasks import Outcome, Tally, Task, attempt
from hpcqmri.runtime.waits import scaled
from hpcqmri.spec.cluster import Cluster

MOST_IDLE_WAVES = 2  # in a row, in which no flow so much as starts
_WORTH_A_WAIT = 600.0  # s; a shorter element is not worth another turn in the queue
_FINER = 4  # elements for each job, so that the throttle can even out their lengths
_MOST_TIMEOUTS = 2  # for one flow that stores some work each time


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
    count: Callable[[Tally], None]
    ended: Ended
    whole: frozenset[str] = frozenset()  # the flows that run on one core each
    scratch: Scratch | None = None
    suspects: Suspects = field(default_factory=Suspects)
    timeouts: Counter[str] = field(default_factory=Counter)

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
        """Deal the flows to elements, the longest first."""
        ordered = sorted(self.flows.values(), key=lambda flow: (flow.key in self.suspects, -flow.seconds))
        return [ordered[index::count] for index in range(count)]

    def _work(self, flows: list[Flow]) -> Work:
        cluster = self.site.cluster
        ordinary = [flow for flow in flows if flow.key not in self.suspects]
        return Work(
            version=CODE,
            whole=[flow for flow in ordinary if flow.key in self.whole],
            on_all_cores=[flow for flow in ordinary if flow.key not in self.whole],
            suspects=[flow for flow in flows if flow.key in self.suspects],
            cores=cluster.cores,
            processes=cluster.processes or 1,
            walltime=cluster.walltime,
            scratch=self.scratch,
        )

    def _submit(self) -> tuple[Path, dict[str, list[str]]]:
        cluster = self.site.cluster
        count = self._element_count()
        while True:
            wave = self.site.folder / "tasks" / secrets.token_hex(8)
            wave.mkdir()
            shares = self._shares(count)
            for index, share in enumerate(shares):
                work_path(wave, index).write_bytes(cloudpickle.dumps(self._work(share)))
                journal_path(wave, index).touch()  # or NFS would remember that it was missing
            script = element_script(cluster, self.site.folder, wave)
            try:
                while (jobs := self.site.try_to_submit(script, count)) is None:
                    time.sleep(0.5)
            except TooManyJobs:
                shutil.rmtree(wave)
                half = min(count // 2, cluster.jobs)
                count = max(half, 1)
                self.largest = count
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
        for bulletin in one.journal.news():
            one.last_news = time.monotonic()
            if bulletin.is_start:
                one.under_way.add(bulletin.flow)
            for tally in bulletin.tallies:
                self.count(tally)
                if tally.stores_work:
                    one.advanced.add(bulletin.flow)
            if bulletin.outcome:
                one.left.discard(bulletin.flow)
                one.under_way.discard(bulletin.flow)
                one.ended_any = True
                if self.flows.pop(bulletin.flow, None):
                    self.ended(bulletin.flow, bulletin.outcome)

    def _settle(self, one: _Element) -> None:
        """Count an element's death against the flows that were under way."""
        under_way = one.under_way & self.flows.keys()
        if not under_way:
            return
        death = self.site.death_of(one.job)
        timed_out = self.site.jobs.get(one.job, Job()).state_name == "TIMEOUT"
        if timed_out and one.ended_any:  # they only started too late
            return
        for key in under_way:
            ran_alone = key in self.suspects and len(under_way) == 1
            if timed_out and key in one.advanced and self.timeouts[key] < _MOST_TIMEOUTS:
                self.timeouts[key] += 1
                ran_alone = False
            if failure := self.suspects.judge(key, death, ran_alone):
                if timed_out:
                    failure = outlasts_its_job(self.site.cluster, self.site.cluster.walltime)
                del self.flows[key]
                self.ended(key, failure)


@dataclass
class JobArrayBackend:
    site: Site
    cores: int
    largest: int
    _phases: list[Phase] = field(default_factory=list)

    def run_in_elements(
        self,
        whole: Sequence[Flow],
        on_all_cores: Sequence[Flow],
        scratch: Scratch | None,
        count: Callable[[Tally], None],
        ended: Ended,
    ) -> None:
        """Run flows that each stay in one element: on one of its cores, or on all."""
        flows = {flow.key: flow for flow in (*whole, *on_all_cores)}
        waves = _Waves(self.site, self.largest, flows, count, ended, frozenset(flow.key for flow in whole), scratch)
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
        phases = {task.key: phase for task, phase in tasks.items()}
        results: list[TaskEnded] = []

        def ended(key: str, outcome: Outcome) -> None:
            outcomes = outcome.value or {}  # none if its job died; a wave of the last driver may have had other tasks
            for task in flows[key].tasks:
                if task.key in outcomes or outcome.error:
                    results.append(TaskEnded(phases[task.key], task.key, outcomes.get(task.key, outcome)))

        self.run_in_elements([], list(flows.values()), None, lambda _tally: None, ended)
        return results


@contextlib.contextmanager
def job_arrays(cluster: Cluster, folder: Path) -> Iterator[JobArrayBackend]:
    with open_site(cluster, folder, element_script(cluster, folder, folder)) as site:
        largest = site.patiently(Slurm(site.system.where).largest_array)
        if not largest:
            raise RunError("this site has job arrays turned off; use backend 'slurm'")
        (folder / "tasks").mkdir(exist_ok=True)
        yield JobArrayBackend(site, cluster.total_cores, largest)
