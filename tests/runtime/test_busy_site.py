"""What an ordinary site does to a run, on the real daemons. Wrappers around the real commands add its habits."""

import contextlib
import json
import os
import re
import shutil
import signal
import subprocess
import time
from pathlib import Path

import pytest

from tests.clusters import DEADLY, GATED, WAIT_SCALE, cohort, command, finish, gated_job, held_in, site, wait_for
from tests.runtime.test_slurm import BACKENDS, clean_queue, queue  # noqa: F401
from tests.support import make_job, map_bytes

pytestmark = pytest.mark.slurm


@pytest.fixture
def wrap(tmp_path, monkeypatch):
    """Put shell lines before a real command. Return the file that lists the times of the run's calls."""
    (wrappers := tmp_path / "bin").mkdir()

    def install(name, lines="", after="", always=False):
        others = "" if always else '[[ "$*" == *hpcqmri-* ]] || exec $real "$@"'
        calls = wrappers / f"{name}.calls"
        real = shutil.which(name)
        (wrappers / name).write_text(
            f"#!/bin/bash\nreal={real}; here={wrappers}\n{others}\n{lines}\n"
            f'$real "$@" || exit\ndate +%s.%N >>{calls}\n{after}\n'
        )
        (wrappers / name).chmod(0o755)
        calls.touch()
        return calls

    monkeypatch.setenv("PATH", f"{wrappers}:{os.environ['PATH']}")
    return install


def times(calls):
    return [float(line) for line in calls.read_text().split()]


def assert_sparing(looks):
    assert len(looks) > 6
    assert all(later - earlier > 60 * WAIT_SCALE for earlier, later in zip(looks, looks[6:], strict=False))


@pytest.mark.parametrize("processes", [1, 2], ids=["with its job", "with its child"])
@pytest.mark.parametrize("backend", BACKENDS)
def test_a_subject_that_is_killed_every_time_fails_alone(folder, wrap, backend, processes):
    job, expected = cohort(folder, 8)
    (folder / "model.py").write_text(GATED + DEADLY)
    submissions = wrap("sbatch")
    printed = command("map", job, "--cluster", site(folder, backend, cores=2, processes=processes), status=1)
    assert re.search(r"Failed: sub-3: .*SLURM job \d+.* ended .*SIGKILL", printed), printed
    assert map_bytes(folder / "maps") == {name: data for name, data in expected.items() if "sub-3" not in name}
    assert len(times(submissions)) <= (12 if processes == 1 else 2)


@pytest.mark.parametrize("backend", BACKENDS)
def test_preemption_never_counts_against_a_subject(folder, wrap, backend):
    job, expected = cohort(folder, 3)
    wrap("squeue", 'set -o pipefail; $real "$@" | sed s/CANCELLED/PREEMPTED/; exit')
    with held_in("fit_chunk", folder, "map", job, "--cluster", site(folder, backend, jobs=1)) as (run, gate):
        victims = set()
        for _ in range(3):
            victim = wait_for(lambda: {(folder / "reached").read_text()} - victims - {""}).pop()
            victims.add(victim)
            subprocess.run(["scancel", victim], check=True)
        wait_for(lambda: victim not in queue())
        gate.unlink()
        finish(run)
    assert map_bytes(folder / "maps") == expected


def test_one_lost_worker_costs_one_job_where_ids_are_small(folder, wrap, monkeypatch):
    """The jobs appear as 1, 2 and 3, whichever ids the test cluster has reached, beside dask's own numbers 0, 1, 2."""
    job, expected = cohort(folder, 3)
    last = int(subprocess.check_output(["sbatch", "--parsable", "--hold", "--wrap=true"]))
    subprocess.run(["scancel", str(last)], check=True)
    renumbered = f"set -o pipefail; $real \"$@\" | awk -F'|' -v OFS='|' '{{$1 -= {last}; print}}' || exit"
    submissions = wrap("sbatch", f"date +%s.%N >>$here/sbatch.calls; {renumbered}; exit")
    wrap("squeue", f"{renumbered}; exit")
    wrap("scancel", f"[[ $1 == -* ]] || set -- $(($1 + {last}))", always=True)
    monkeypatch.setenv("DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT", "1s")
    prologue = f"job=$((job - {last}))"

    def has_connected(number):
        log = folder / f"maps/.hpcqmri/cluster/logs/slurm-{last + number}.log"
        return log.exists() and "Registered to" in log.read_text()

    with held_in("fit_chunk", folder, "map", job, "--cluster", site(folder, "slurm", prologue=prologue)) as (run, gate):
        wait_for(lambda: has_connected(1) and has_connected(2))
        subprocess.run(["scancel", "1"], check=True)
        wait_for(lambda: has_connected(3))
        assert set(queue()) == {str(last + 2), str(last + 3)}
        gate.unlink()
        finish(run)
    assert len(times(submissions)) == 3
    assert map_bytes(folder / "maps") == expected


def test_a_cohort_is_one_array_despite_a_banner_a_time_out_and_the_environment(folder, wrap, monkeypatch, tmp_path):
    job, expected = cohort(folder, 60)
    timing_out = '[ -e $here/once ] || { touch $here/once; echo "sbatch: error: Socket timed out" >&2; exit 1; }'
    submissions = wrap(
        "sbatch", "echo '--- Welcome to Stampede3 ---'; exec 3>&1 >$here/id", f"{timing_out}; cat $here/id >&3"
    )
    looks = wrap("squeue")
    for key, value in {"SBATCH_PARTITION": "nowhere", "SBATCH_JOB_NAME": "x", "SBATCH_TIMELIMIT": "999"}.items():
        monkeypatch.setenv(key, value)
    prologue = f"export SCRATCH={tmp_path}/node-$SLURM_JOB_ID"
    cluster = site(folder, "slurm-array", queue="debug", prologue=prologue, chunk_voxels=300)
    with monkeypatch.context() as patch:
        patch.setenv("SQUEUE_PARTITION", "nowhere")
        with held_in("fit_chunk", folder, "map", job, "--cluster", cluster, "--work-dir", "$SCRATCH") as (run, gate):
            wait_for(lambda: len(times(looks)) > 6)
            gate.unlink()
            finish(run)
    assert map_bytes(folder / "maps") == expected
    assert len(times(submissions)) == 1
    assert_sparing(times(looks))
    assert len(list(tmp_path.glob("node-*"))) == 2
    assert not list(folder.glob("maps/.hpcqmri/work/sub-*"))


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_run_goes_on_with_fewer_jobs_at_the_sites_limit(folder, wrap, backend):
    job, expected = cohort(folder, 4)
    refusal = 'echo "sbatch: error: QOSMaxSubmitJobPerUserLimit" >&2; exit 1'
    wrap("sbatch", f'if [[ "$*" == *--array=0-[1-9]* || -n $(squeue -h) ]]; then {refusal}; fi')
    command("map", job, "--cluster", site(folder, backend))
    assert map_bytes(folder / "maps") == expected


def test_node_local_scratch_is_refused_where_subjects_are_spread(folder):
    assert "don't share" in command(
        "map", make_job(folder), "--cluster", site(folder, "slurm"), "--work-dir", "$TMPDIR", status=2
    )


def test_both_back_ends_bear_three_minutes_without_a_controller(folder):
    runs = {backend: (folder / backend, *cohort(folder / backend, 4)) for backend in BACKENDS}
    controller = int(Path(os.environ["SLURM_CONF"]).with_name("slurmctld.pid").read_text())  # the test cluster's own
    with contextlib.ExitStack() as stack:
        held = [
            stack.enter_context(held_in("fit_chunk", own, "map", job, "--cluster", site(own, backend, jobs=1)))
            for backend, (own, job, _) in runs.items()
        ]
        os.kill(controller, signal.SIGTERM)
        try:
            time.sleep(180 * WAIT_SCALE)
        finally:
            subprocess.run(["slurmctld"], check=True)
        for run, gate in held:
            gate.unlink()
            assert "Trying again" in finish(run)
    for own, _, expected in runs.values():
        assert map_bytes(own / "maps") == expected


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_suspended_workers_tasks_go_to_another(folder, backend):
    job, expected = cohort(folder, 4)
    with held_in("fit_chunk", folder, "map", job, "--cluster", site(folder, backend)) as (run, gate):
        victim = wait_for((folder / "reached").read_text)
        subprocess.run(["scontrol", "suspend", victim], check=True)
        time.sleep(3)  # SLURM stops a job two seconds after it warns it
        gate.unlink()
        wait_for(lambda: len(list(folder.glob("maps/sub-*"))) == 4, 120)
        subprocess.run(["scontrol", "resume", victim], check=False)
        finish(run)
    assert map_bytes(folder / "maps") == expected


@pytest.mark.parametrize("backend", BACKENDS)
def test_workers_keep_their_place_when_they_queue_past_the_drivers_walltime(folder, wrap, backend):
    job, expected = cohort(folder, 4)
    wrap("sbatch", '[[ "$*" == *--signal* ]] || set -- "$@" --begin=now+1hour')
    driver = re.search(
        r"job (\d+)", command("submit", job, "--cluster", site(folder, backend, driver_walltime="00:01:30"))
    )[1]

    def status():
        return json.loads(command("status", folder / "maps", "--json", status=1))

    workers = wait_for(lambda: [entry for entry in status()["jobs"] if entry["reason"] == "BeginTime"][1:] and queue())
    wait_for(lambda: driver not in queue(), 200)
    assert "goes on as job" in (folder / f"maps/.hpcqmri/driver/slurm-{driver}.log").read_text()
    waiting = [entry["id"] for entry in status()["jobs"] if entry["role"] == "worker"]
    assert {name.partition("_")[0] for name in waiting} == set(workers) - {driver}
    for name in waiting:
        subprocess.run(["scontrol", "update", f"JobId={name}", "StartTime=now"], check=True)
    wait_for(lambda: not queue(), 150)
    assert map_bytes(folder / "maps") == expected


def test_status_tells_of_a_queued_driver_and_cancel_ends_it(folder):
    job = make_job(folder)
    driver = re.search(r"job (\d+)", command("submit", job, "--cluster", site(folder, "slurm", directives="--hold")))[1]
    assert re.search(
        rf"{driver} +driver +PENDING +JobHeld.*a run is active", command("status", folder / "maps", status=1), re.S
    )
    assert driver in command("cancel", folder / "maps")
    assert "no run is active" in command("status", folder / "maps", status=1)
    command("submit", job, "--cluster", site(folder, "slurm-array", walltime="10:00:00"))
    wait_for(lambda: "can never start: Partition" in command("status", folder / "maps", status=1))
    command("cancel", folder / "maps")
    command("submit", job, "--cluster", site(folder, "slurm-array", walltime="10:00:00", driver_walltime="00:05:00"))
    wait_for(lambda: not queue())
    assert "can never start" in command("status", folder / "maps", status=1)


@pytest.mark.parametrize("end", ["cancel", "hang up"])
def test_a_run_in_a_terminal_ends_with_its_jobs(folder, end):
    job, _ = gated_job(folder)
    with held_in("fit_chunk", folder, "map", job, "--cluster", site(folder, "slurm-array", jobs=1)) as (run, _):
        if end == "cancel":
            command("cancel", folder / "maps")
        else:
            run.send_signal(signal.SIGHUP)
        finish(run, 130)
    wait_for(lambda: not queue(), 10)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_requeued_job_waits_again_and_finishes_the_work(folder, wrap, backend):
    job, expected = gated_job(folder)
    submissions = wrap("sbatch")
    cluster = site(folder, backend, jobs=1, stall_timeout=25)
    with held_in("fit_chunk", folder, "map", job, "--cluster", cluster) as (run, gate):
        victim = wait_for((folder / "reached").read_text)
        subprocess.run(["scontrol", "requeue", victim], check=True)
        wait_for(lambda: not subprocess.run(["scontrol", "update", f"JobId={victim}", "StartTime=now+30"]).returncode)
        gate.unlink()
        finish(run)
    assert len(times(submissions)) == 1
    assert map_bytes(folder / "maps") == expected


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_job_that_slurm_holds_is_released(folder, wrap, backend):
    job, expected = gated_job(folder)
    submissions = wrap("sbatch")
    with held_in("fit_chunk", folder, "map", job, "--cluster", site(folder, backend, jobs=1)) as (run, gate):
        subprocess.run(["scontrol", "requeuehold", wait_for((folder / "reached").read_text)], check=True)
        gate.unlink()
        assert "holds job" in finish(run)
    assert len(times(submissions)) == 1
    assert map_bytes(folder / "maps") == expected


def test_idle_workers_give_their_nodes_back(folder):
    job, expected = gated_job(folder)
    (exporting := folder / "gate-export").touch()
    with held_in("fit_chunk", folder, "map", job, "--cluster", site(folder, "slurm", jobs=3)) as (run, gate):
        wait_for(lambda: len(queue()) == 3)
        gate.unlink()
        wait_for(lambda: len(queue()) == 1)
        exporting.unlink()
        finish(run)
    assert map_bytes(folder / "maps") == expected
