"""SLURM job arrays. The file system carries everything, so no socket is needed.

An element keeps its flows from start to end, so a cohort of any size is one array, balanced by SLURM's throttle. What
a killed element left undone goes into another, where the flows that were under way run one at a time. Each such array
is a *wave*, and has a folder with a work file and a journal for each element.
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
from typing import cast

import cloudpickle

from hpcqmri.core.errors import RunError
from hpcqmri.core.version import CODE
from hpcqmri.io.storage.files import NFS_DELAY, write_text
from hpcqmri.runtime.backends import element as element_program
from hpcqmri.runtime.backends.element import Journal, Work, journal_path, work_path
from hpcqmri.runtime.batch.scripts import last_words, slurm_script
from hpcqmri.runtime.batch.site import Job, Site
from hpcqmri.runtime.batch.slurm import Slurm
from hpcqmri.runtime.batch.system import State, TooManyJobs, job_name
from hpcqmri.runtime.batch.walltime import outlasts_its_job
from hpcqmri.runtime.batch.watching import open_site
from hpcqmri.runtime.deaths import Suspects
from hpcqmri.runtime.flows import Ended, Flow, SinglePhase
from hpcqmri.runtime.graphs import Phase, TaskEnded
from hpcqmri.runtime.placement import SeatedFlow
from hpcqmri.runtime.scratch import Scratch
from hpcqmri.runtime.tasks import Outcome, Tally, Task, attempt
from hpcqmri.runtime.waits import scaled
from hpcqmri.spec.cluster import Cluster

MOST_IDLE_WAVES = 2  # in a row, in which no flow so much as starts
_WORTH_A_WAIT = 600.0  # s; a shorter element is not worth another turn in the queue
_FINER = 4  # elements for each job, so that the throttle can even out their lengths
_MOST_TIMEOUTS = 2  # for one flow that stores some work each time


def element_script(cluster: Cluster, folder: Path, wave: Path) -> str:
    """Return the sbatch script of the array whose work is in the folder `wave`."""
    return slurm_script(cluster, job_name(folder), folder / "logs", ["-m", element_program.__name__, str(wave)])


def next_wave(tasks: list[Task], cores: int) -> list[SinglePhase]:
    """Return the tasks that wait for no other. Levels that are each too small for two jobs wait in the queue once."""
    depth: dict[str, int] = {}
    for task in tasks:
        depths_of_needs = [depth[key] for key in task.needs if key in depth]
        depth[task.key] = max(depths_of_needs, default=-1) + 1
    widths = Counter(depth.values())
    if widths[0] > cores:
        return [SinglePhase([task]) for task in tasks if not depth[task.key]]
    wide_levels = [level for level, width in widths.items() if width > cores]
    first_wide = min(wide_levels, default=len(widths))
    return [SinglePhase([task for task in tasks if depth[task.key] < first_wide])]


@dataclass
class _Element:
    """What the driver knows of one element of an array."""

    job: str
    journal: Journal
    left: set[str]  # flows that haven't ended
    under_way: set[str] = field(default_factory=set)
    advanced: set[str] = field(default_factory=set)  # flows with work that another try needn't repeat
    ended_any: bool = False
    last_news: float = field(default_factory=time.monotonic)


def _may_have_late_news(job: Job, element: _Element) -> bool:
    """Return whether a job ended with no sign of a failure, and yet its files don't say so: NFS may be late."""
    if job.exit_status is None:
        return job.state is not State.ENDED or job.state_name == "COMPLETED"
    return job.exit_status == 0 and (bool(element.under_way) or not element.ended_any)


@dataclass
class _Waves:
    """The fate of some flows, over as many arrays as they need."""

    site: Site
    largest: int  # the most elements that an array may have
    flows: dict[str, Flow]  # that haven't ended
    count: Callable[[Tally], None]
    ended: Ended
    whole: frozenset[str] = frozenset()  # the flows that run on one core each
    scratch: Scratch | None = None
    suspects: Suspects = field(default_factory=Suspects)
    timeouts: Counter[str] = field(default_factory=Counter)

    def complete(self) -> None:
        """Submit one array after another, until every flow has ended."""
        for jobs_file in sorted((self.site.folder / "tasks").glob("*/jobs.json")):  # handed over by the last driver
            self._follow(jobs_file.parent, json.loads(jobs_file.read_bytes()))
        idle_waves = 0
        while self.flows:
            wave, flows_by_job = self._submit()
            any_started = self._follow(wave, flows_by_job)
            if any_started:
                idle_waves = 0
            else:
                idle_waves += 1
            if idle_waves >= MOST_IDLE_WAVES:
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
        wanted = max(cluster.jobs, to_fit_walltime, to_balance)
        return min(wanted, len(self.flows), self.largest)

    def _shares(self, count: int) -> list[list[Flow]]:
        """Deal the flows to elements, the longest first."""
        ordered = sorted(self.flows.values(), key=lambda flow: (flow.key in self.suspects, -flow.seconds))
        return [ordered[index::count] for index in range(count)]

    def _work(self, flows: list[Flow]) -> Work:
        cluster = self.site.cluster
        ordinary = [flow for flow in flows if flow.key not in self.suspects]
        return Work(
            version=CODE,
            whole=[cast(SeatedFlow, flow) for flow in ordinary if flow.key in self.whole],
            on_all_cores=[flow for flow in ordinary if flow.key not in self.whole],
            suspects=[flow for flow in flows if flow.key in self.suspects],
            cores=cluster.cores,
            processes=cluster.processes or 1,
            walltime=cluster.walltime,
            scratch=self.scratch,
        )

    def _submit_patiently(self, script: str, count: int) -> list[str]:
        while True:
            jobs = self.site.try_to_submit(script, count)
            if jobs is not None:
                return jobs
            time.sleep(0.5)

    def _submit(self) -> tuple[Path, dict[str, list[str]]]:
        """Submit an array for the flows that are left. Return its folder, and the flows' keys by element."""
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
                jobs = self._submit_patiently(script, count)
            except TooManyJobs:
                shutil.rmtree(wave)
                half = min(count // 2, cluster.jobs)
                count = max(half, 1)
                self.largest = count
                continue
            array_id = jobs[0].partition("_")[0]
            flows_by_job = {}
            for index, share in enumerate(shares):
                flows_by_job[f"{array_id}_{index}"] = [flow.key for flow in share]
            write_text(wave / "jobs.json", json.dumps(flows_by_job))
            return wave, flows_by_job

    def _follow(self, wave: Path, flows_by_job: dict[str, list[str]]) -> bool:
        """Follow an array until every element has ended. Return whether any flow started."""
        elements = []
        for index, (job, flows) in enumerate(flows_by_job.items()):
            elements.append(_Element(job, Journal(journal_path(wave, index)), set(flows)))
        active = list(elements)
        while active:
            self.site.follow()
            for element in list(active):
                is_over = self._is_over(element)  # first, so that its last words are read
                self._read(element)
                if is_over or not element.left:
                    self._settle(element)
                    active.remove(element)
            if active:
                time.sleep(0.3)
        shutil.rmtree(wave, ignore_errors=True)
        return any(element.under_way or element.ended_any for element in elements)

    def _is_over(self, element: _Element) -> bool:
        """Return whether no more news can come from an element. One that is suspended or stalled is cancelled."""
        job = self.site.jobs.get(element.job)
        now = time.monotonic()
        if job is None:
            return True
        if job.ended is not None:
            if job.cancelled or not _may_have_late_news(job, element):
                return True
            return now - job.ended > scaled(NFS_DELAY)
        if job.state in (State.WAITING, State.HELD):  # for its first start, or after a requeue
            element.last_news = now
        if job.state is State.SUSPENDED and now - job.since > scaled(10):
            self.site.cancel(element.job)
        elif now - element.last_news > self.site.cluster.stall_timeout:
            job.state_name = "stalled beyond stall_timeout"
            self.site.cancel(element.job)
        return False

    def _read(self, element: _Element) -> None:
        for bulletin in element.journal.news():
            element.last_news = time.monotonic()
            if bulletin.is_start:
                element.under_way.add(bulletin.flow)
            for tally in bulletin.tallies:
                self.count(tally)
                if tally.stores_work:
                    element.advanced.add(bulletin.flow)
            if bulletin.outcome:
                element.left.discard(bulletin.flow)
                element.under_way.discard(bulletin.flow)
                element.ended_any = True
                if self.flows.pop(bulletin.flow, None):
                    self.ended(bulletin.flow, bulletin.outcome)

    def _settle(self, element: _Element) -> None:
        """Count an element's death against the flows that were under way."""
        under_way = element.under_way & self.flows.keys()
        if not under_way:
            return
        death = self.site.death_of(element.job)
        timed_out = self.site.jobs.get(element.job, Job()).state_name == "TIMEOUT"
        if timed_out and element.ended_any:  # they only started too late
            return
        for key in under_way:
            ran_alone = key in self.suspects and len(under_way) == 1
            if timed_out and key in element.advanced and self.timeouts[key] < _MOST_TIMEOUTS:
                self.timeouts[key] += 1
                ran_alone = False
            failure = self.suspects.judge(key, death, ran_alone)
            if failure:
                if timed_out:
                    failure = outlasts_its_job(self.site.cluster, self.site.cluster.walltime)
                del self.flows[key]
                self.ended(key, failure)


@dataclass
class JobArrayBackend:
    """The back end `slurm-array`. It computes only while the driver waits in `run_in_elements` or in `wait`."""

    site: Site
    cores: int
    largest: int  # the most elements that an array may have
    _phases: list[Phase] = field(default_factory=list)

    def run_in_elements(
        self,
        whole: Sequence[SeatedFlow],
        on_all_cores: Sequence[Flow],
        scratch: Scratch | None,
        count: Callable[[Tally], None],
        ended: Ended,
    ) -> None:
        """Run flows that each stay in one element: on one of its cores, or on all."""
        flows = {flow.key: flow for flow in (*whole, *on_all_cores)}
        whole_keys = frozenset(flow.key for flow in whole)
        waves = _Waves(self.site, self.largest, flows, count, ended, whole_keys, scratch)
        waves.complete()
        self.largest = waves.largest

    def start(self, phase: Phase) -> None:
        self._phases.append(phase)

    def wait(self) -> list[TaskEnded]:
        """Run one array. Its elements can't talk to each other, so it takes the tasks that wait for no other's."""
        self._phases = [phase for phase in self._phases if not phase.is_over]
        tasks: dict[Task, Phase] = {}
        for phase in self._phases:
            tasks |= dict.fromkeys(phase.unfinished, phase)
        doomed = []
        for task, phase in tasks.items():
            for failure in phase.failed_needs(task):
                doomed.append(TaskEnded(phase, task.key, attempt(task, failure)))  # which only passes it on
        if doomed:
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
    """Yield the back end, and cancel its arrays after the block. `folder` holds their work, journals and logs."""
    with open_site(cluster, folder, element_script(cluster, folder, folder)) as site:
        largest = site.patiently(Slurm(site.system.where).largest_array)
        if not largest:
            raise RunError("this site has job arrays turned off; use backend 'slurm'")
        (folder / "tasks").mkdir(exist_ok=True)
        yield JobArrayBackend(site, cluster.total_cores, largest)
