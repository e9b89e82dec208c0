"""Where flows run, on how many jobs and processes, and how they are dealt."""

import heapq
from dataclasses import dataclass

import pytest

from hpcqmri.runtime.dealing import Dealer
from hpcqmri.runtime.deaths import Death, Suspects
from hpcqmri.runtime.memory import ANY_NUMBER, Footprint, StepMemory, one_step
from hpcqmri.runtime.news import Bulletin, BundleNews
from hpcqmri.runtime.placement import Cost, Demand, place, process_count
from hpcqmri.runtime.progress import Progress
from hpcqmri.runtime.tasks import Outcome
from hpcqmri.spec.cluster import Cluster


@dataclass
class Subject:
    key: str
    cost: Cost

    @property
    def seconds(self):
        return self.cost.seconds


def subjects(count, seconds=3.0, **cost):
    return [Subject(f"{seconds}-{number}", Cost(seconds, **cost)) for number in range(count)]


def slurm(**keys):
    return Cluster(**{"backend": "slurm", "jobs": 16, "cores": 64, "memory": "128GB"} | keys)


@pytest.mark.parametrize(
    ("flows", "cluster", "jobs", "processes", "seats"),
    [
        (subjects(40_000), slurm(), 16, 64, (40_000, 0, 0)),
        (subjects(5000), slurm(), 3, 64, (5000, 0, 0)),
        (subjects(65), slurm(), 1, 64, (65, 0, 0)),
        (subjects(64), slurm(), 1, 16, (0, 0, 64)),
        (subjects(65), slurm(chunk_voxels=100), 16, 16, (0, 0, 65)),
        (subjects(65, is_known=False), slurm(), 16, 16, (0, 0, 65)),
        (subjects(2000, 500, is_known=False), slurm(), 16, 64, (2000, 0, 0)),
        (subjects(2000, 500), slurm(), 16, 16, (0, 0, 2000)),
        (subjects(2000, 500), slurm(backend="slurm-array"), 16, 16, (0, 2000, 0)),
        (subjects(1, 100_000), slurm(backend="slurm-array"), 16, 16, (0, 0, 1)),
        (subjects(1000) + subjects(1, 500), slurm(), 1, 64, (1000, 0, 1)),
        (subjects(1, shared_seconds=8000), slurm(), 2, 16, (0, 0, 1)),
        (subjects(5000), slurm(processes=4), 3, 4, (5000, 0, 0)),
        (subjects(5000, footprint=one_step("fitting", 10**8)), slurm(memory="11GB"), 3, 19, (5000, 0, 0)),
        (subjects(3), Cluster(cores=2), 1, 1, (3, 0, 0)),
        (subjects(30), Cluster(cores=2), 1, 2, (30, 0, 0)),
    ],
)
def test_where_flows_run(flows, cluster, jobs, processes, seats):
    placement = place(flows, cluster)
    assert (placement.cluster.jobs, placement.cluster.processes) == (jobs, processes)
    assert (len(placement.whole), len(placement.in_one_job), len(placement.spread)) == seats


BRAIN_THEN_FIT = Footprint(((StepMemory("brain", 10**9),), (StepMemory("fitting", 10**7, ANY_NUMBER),)))


@pytest.mark.parametrize(("count", "cores"), [(1, 64), (2, 64), (100, 3)])
def test_a_job_has_no_more_cores_than_its_memory_holds_tasks_that_can_run_together(count, cores):
    assert place(subjects(count, footprint=BRAIN_THEN_FIT), slurm(memory="4GB")).cluster.cores == cores


def test_the_steps_of_one_flow_follow_each_other_and_those_of_several_overlap():
    idle = one_step("nothing", 0).of_job(cores=4, processes=1, flows=1)
    assert BRAIN_THEN_FIT.of_job(cores=4, processes=1, flows=1) == idle + 10**9
    assert BRAIN_THEN_FIT.of_job(cores=4, processes=1, flows=2) == idle + 2 * 10**9


def test_design_starts_get_a_process_for_each_core():
    assert process_count(slurm(cores=6), Demand(100, needs_interpreters=True)) == 6
    assert process_count(slurm(cores=6), Demand(100)) == 2


class Simulated:
    """Runs each bundle on the first free core, by a clock of its own. `deaths` are those of each flow's tries."""

    def __init__(self, cores, deaths=None):
        self.cores = cores
        self.deaths = deaths or {}
        self.free_at = [0.0] * cores
        self.now = 0.0
        self.endings = []
        self.bundles = []

    def deal(self, bundles):
        for bundle in bundles:
            self.bundles.append(bundle)
            end = max(heapq.heappop(self.free_at), self.now) + sum(flow.seconds for flow in bundle.flows)
            heapq.heappush(self.free_at, end)
            heapq.heappush(self.endings, (end, bundle.number, bundle))

    def wait(self):
        self.now, number, bundle = heapq.heappop(self.endings)
        ended = []
        for flow in bundle.flows:
            if self.deaths.get(flow.key):
                return [BundleNews(number, ended, True, self.deaths[flow.key].pop(0), bundle.is_trial)]
            ended.append(Bulletin(flow.key, outcome=Outcome(seconds=flow.seconds)))
        return [BundleNews(number, ended, is_last=True)]


def dealt(backend, flows):
    outcomes = []
    Dealer(backend, flows, None, Progress(), lambda key, outcome: outcomes.append((key, outcome.error))).run()
    assert sorted(key for key, _ in outcomes) == sorted(flow.key for flow in flows)
    return {key: error for key, error in outcomes if error}


def test_bundles_are_few_last_a_minute_at_most_and_end_together():
    backend = Simulated(100)
    assert not dealt(backend, subjects(10_000))
    assert len(backend.bundles) < 1200
    assert max(len(bundle.flows) for bundle in backend.bundles) == 20
    assert backend.now == 10_000 * 3.0 / 100


KILLED, PREEMPTED = Death("job 7 was killed."), Death("job 7 was preempted.", is_excused=True)


@pytest.mark.parametrize(
    ("deaths", "fails", "trials"),
    [([KILLED], False, 1), ([KILLED] * 9, True, 1), ([PREEMPTED] * 9, False, 0), ([KILLED, PREEMPTED] * 2, True, 2)],
)
def test_only_a_subject_that_dies_alone_fails_and_preemption_never_counts(deaths, fails, trials):
    backend = Simulated(2, {"3.0-4": list(deaths)})
    failures = dealt(backend, subjects(40))
    assert list(failures) == ["3.0-4"] * fails
    assert all("job 7 was killed" in cause for cause in failures.values())
    assert [len(bundle.flows) for bundle in backend.bundles if bundle.is_trial] == [1] * trials


def test_work_is_excused_once_for_a_silent_job_and_then_judged():
    suspects = Suspects()
    silence = Death("job 1 went silent.", is_silence=True)
    assert suspects.judge("sub-1", silence, ran_alone=True) is None
    assert "sub-1" not in suspects
    assert "went silent" in suspects.judge("sub-1", silence, ran_alone=True).error
