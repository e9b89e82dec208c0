"""Batch systems through stand-ins for their commands: PBS, LSF, HTCondor, and what a real SLURM seldom does."""

import json
import os
import shlex
import sys
import time
from pathlib import Path

import dask
import psutil
import pytest

from hpcqmri.core.errors import InputError, RunError
from hpcqmri.runtime.backends import job_script
from hpcqmri.runtime.batch.others import HTCondor, Lsf, Pbs
from hpcqmri.runtime.batch.scripts import last_words
from hpcqmri.runtime.batch.site import Job, Site
from hpcqmri.runtime.batch.slurm import Slurm
from hpcqmri.runtime.batch.system import State, TooManyJobs
from hpcqmri.runtime.cluster_files import load_cluster
from tests.clusters import command, gated_job, site, wait_for
from tests.support import cli, make_job, map_bytes, refused

POLICY = (
    "Batch job submission failed: Job violates accounting/QOS policy (job submit limit, user's size and/or time limits)"
)


@pytest.fixture
def install(tmp_path, monkeypatch):
    (tmp_path / "bin").mkdir()
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}:{os.environ['PATH']}")

    def write(name, lines):
        (tmp_path / "bin" / name).write_text(f"#!/bin/sh\n{lines}\n")
        (tmp_path / "bin" / name).chmod(0o755)

    return write


@pytest.mark.parametrize(
    ("backend", "directive", "lines"),
    [
        ("pbs", "-l place=pack", ["#PBS -l select=1:ncpus=1:mem=954MB", "walltime=00:10:00", "#PBS -A lab"]),
        ("lsf", "-R avx2", ["#BSUB -n 1", "#BSUB -W 0:10", '#BSUB -P "lab"']),
        ("htcondor", "request_gpus = 0", ["MY.DaskWorkerCores = 1", "accounting_group = lab"]),
    ],
)
def test_a_run_replaces_a_deleted_job_and_leaves_none(
    folder, tmp_path, install, monkeypatch, backend, directive, lines
):
    for name in (
        "qsub",
        "qselect",
        "qstat",
        "qdel",
        "bsub",
        "bjobs",
        "bkill",
        "condor_submit",
        "condor_q",
        "condor_rm",
    ):
        install(name, f'exec {sys.executable} -S {Path(__file__).with_name("stand_in.py")} {name} "$@"')
    monkeypatch.setenv("STAND_IN_JOBS", str(tmp_path))
    job, expected = gated_job(folder)
    prologue = ["# it's a comment", "if true", "then echo $(echo 'two  words')", "fi"]
    queue = {"queue": "work@other"} if backend == "pbs" else {}
    cluster = site(folder, backend, jobs=1, account="lab", directives=directive, prologue=prologue, **queue)
    command("map", job, "--cluster", cluster)
    assert map_bytes(folder / "maps") == expected
    script = (tmp_path / "102.script").read_text()
    assert all(line in script for line in (*lines, directive))
    assert "two words" in (folder / f"maps/.hpcqmri/cluster/logs/{backend}-102.log").read_text()
    wait_for(
        lambda: not any(str(tmp_path) in " ".join(p.info["cmdline"] or ()) for p in psutil.process_iter(["cmdline"])),
        10,
    )


def test_submit_is_slurms_alone_and_a_missing_command_is_named(folder, monkeypatch):
    job = make_job(folder)
    assert "SLURM alone" in refused("submit", job, "--cluster", site(folder, "pbs"))
    monkeypatch.setenv("PATH", str(folder))
    result = cli("map", job, "--cluster", site(folder, "lsf"))
    assert (result.status, result.err.count("bsub was not found")) == (1, 1)


@pytest.mark.parametrize(
    ("reason", "is_the_limit"),
    [
        ("QOSMaxSubmitJobPerUserLimit", True),
        ("AssocGrpSubmitJobsLimit", True),
        ("QOSMinCpuNotSatisfied", False),
        ("", False),
    ],
)
def test_only_the_limit_on_submitted_jobs_is_waited_out(tmp_path, install, reason, is_the_limit):
    install("sbatch", f"echo {shlex.quote(f'sbatch: error: {reason} {POLICY}')} >&2; exit 1")
    with pytest.raises(RunError) as refusal:
        Slurm().submit("", tmp_path)
    assert isinstance(refusal.value, TooManyJobs) == is_the_limit


def test_a_driver_in_an_array_hides_that_from_its_jobs(tmp_path, install, monkeypatch):
    monkeypatch.setenv("SLURM_ARRAY_JOB_ID", "7")
    install("sbatch", "echo 1$SLURM_ARRAY_JOB_ID")
    assert Slurm().submit("", tmp_path) == "1"


@pytest.fixture
def watched(tmp_path, install):
    """Return a site with job 1, and a function that makes it look at a queue with these lines."""
    (tmp_path / "ended").mkdir()
    for name in ("scontrol", "scancel"):
        install(name, f"echo {name} $* >>{tmp_path}/calls")
    cluster = load_cluster({"backend": "slurm", "cores": 1, "memory": "1GB", "connect_timeout": 0.001})
    own = Site(cluster, tmp_path, tmp_path, Slurm(), {"1": Job()})

    def look(*lines):
        install("squeue", "\n".join(f"echo '{line}'" for line in lines))
        own.look_soon()
        before = own.last_look
        wait_for(lambda: own.follow() or own.last_look > before)

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HPCQMRI_WAIT_SCALE", "0")
        yield own, look


@pytest.mark.parametrize("state", ["EXPEDITING", "RESV_DEL_HOLD", "SPECIAL_EXIT", "OF_A_LATER_SLURM"])
def test_a_job_in_a_rare_state_is_still_awaited(watched, state):
    own, look = watched
    look(f"1|x|{state}|1:00|None")
    assert list(own.live) == ["1"]


def test_a_job_held_after_a_failed_launch_is_released_and_then_replaced(watched, tmp_path):
    own, look = watched
    for _ in range(2):
        look("1|x|PENDING|1:00|launch failed requeued held", "2|x|RUNNING|1:00|None")
    assert (tmp_path / "calls").read_text().splitlines() == ["scontrol release 1", "scancel 1"]
    assert list(own.live) == ["2"]


def test_one_job_that_cannot_start_does_not_end_a_run(watched):
    own, look = watched
    look("1|x|PENDING|1:00|JobHeldAdmin", "2|x|PENDING|1:00|Priority")
    time.sleep(0.01)
    look("1|x|PENDING|1:00|JobHeldAdmin", "2|x|PENDING|1:00|Priority")
    assert own.jobs["1"].state is State.WAITING
    with pytest.raises(RunError, match="can never start: JobHeldAdmin"):
        look("1|x|PENDING|1:00|JobHeldAdmin")


def printing(*lines):
    return f"printf '%s\\n' {shlex.join(lines)}"


def script_of(backend, folder, **keys):
    return job_script(load_cluster({"backend": backend, "cores": 4, "memory": "1GB"} | keys), folder)


@pytest.mark.parametrize("limit", ["job", "job slots"])
def test_bsub_is_told_to_give_up_at_the_limit_on_pending_jobs(tmp_path, install, limit):
    install("bsub", f'[ "$LSB_NTRIES" = 1 ] && echo "User <me>: Pending {limit} threshold reached." >&2; exit 255')
    with pytest.raises(TooManyJobs):
        Lsf().submit("", tmp_path)


def test_a_job_on_a_lost_lsf_host_counts_against_no_subject(tmp_path, install):
    install("bjobs", printing("1|UNKWN|x"))
    (entry,) = Lsf().list_jobs(["x"])
    own = Site(load_cluster(None), tmp_path, tmp_path, Lsf(), {"1": Job(entry.state, entry.state_name, cancelled=True)})
    assert entry.state is State.SUSPENDED
    assert own.death_of("1").is_excused


def test_only_the_systems_own_holds_are_ours_to_release(install):
    reasons = "1 me PSUSP normal", " Job was suspended by the user while pending;", "2 me PSUSP normal", " Pre-exec;"
    install("bjobs", f'if [ "$1" = -p ]; then {printing(*reasons)}; else {printing("1|PSUSP|x", "2|PSUSP|x")}; fi')
    install("condor_q", printing("1 5 x via condor_hold (by user me)", "2 5 x Error from slot1: no such folder"))
    install("qselect", printing("1.head", "2.head"))
    entries = [f"Job Id: {job}.head\n  job_state = H\n  Hold_Types = {kind}" for job, kind in ("1u", "2s")]
    install("qstat", printing(*entries))
    for system in (Lsf(), HTCondor(), Pbs()):
        by_user, by_system = system.list_jobs(["x"])
        assert (by_user.state, by_system.state) == (State.WAITING, State.HELD)
        assert "held" in by_user.reason


def test_pbs_jobs_of_a_killed_run_are_deleted_on_their_own_server(tmp_path, install):
    install("qselect", 'case "$*" in *"-q @other"*) echo 7.other.example;; esac')
    install("qstat", printing("Job Id: 7.other.example", "  Job_Name = x", "  job_state = Q"))
    install("qdel", f'echo "$*" >{tmp_path}/deleted; echo "qdel: nonexistent job id: $1" >&2; exit 1')
    Pbs.for_script(script_of("pbs", tmp_path, queue="work@other")).cancel_named("x")
    assert (tmp_path / "deleted").read_text() == "7.other.example\n"


def test_torque_is_refused_until_it_is_asked_for_cores_in_its_own_way(tmp_path, install):
    install("qsub", "")
    install("qstat", "echo 'pbs_version = 22.05.11'")
    Pbs().require_usable(script_of("pbs", tmp_path))
    install("qstat", "echo 'Version: 6.1.3' >&2")
    with pytest.raises(RunError, match=r'Torque.*\["-l select="\].*\["-l nodes=1:ppn=4,mem=954MB"\]'):
        Pbs().require_usable(script_of("pbs", tmp_path))
    Pbs().require_usable(script_of("pbs", tmp_path, skip_directives="-l select=", directives="-l nodes=1:ppn=4"))


@pytest.mark.parametrize(
    ("directives", "theirs"),
    [
        (["environment = \"A=1 B='x y'\""], "A=1 B='x y'"),
        (["Environment = A=1;B=it's so", 'env = "C=3"'], "A='1' B='it''s so' C=3"),
    ],
)
def test_htcondor_gets_the_users_environment_with_ours(tmp_path, directives, theirs):
    lines = script_of("htcondor", tmp_path, directives=directives).splitlines()
    given = [line for line in lines if line.lower().startswith("env")]
    assert given == [f'environment = "{theirs} HPCQMRI_JOB=$(ClusterId)"']


def test_htcondor_skips_any_directive_but_those_that_find_its_jobs(tmp_path):
    skipped = ["GetEnv", "request_disk", "no_such_key", "environment", "batch_name"]
    keys = {line.partition(" = ")[0] for line in script_of("htcondor", tmp_path, skip_directives=skipped).splitlines()}
    assert keys >= {"environment", "batch_name", "RequestMemory"}
    assert not keys & {"getenv", "RequestDisk"}


def test_a_job_that_no_slot_fits_says_why_and_status_repeats_it(folder, tmp_path, install):
    analysis = printing(
        '[0]   3  TARGET.Arch == "X86_64"', "[5]   0  TARGET.Memory >= RequestMemory", "[6]   0  [0] && [5]"
    )
    install("condor_submit", f"sed -n 's/^batch_name = //p' $1 >{tmp_path}/name; echo submitted to cluster 1.")
    install(
        "condor_q", f"if [ $1 = -better-analyze ]; then {analysis}; else echo 1 1 $(cat {tmp_path}/name) undefined; fi"
    )
    install("condor_rm", f"echo >{tmp_path}/name")
    job = make_job(folder)
    cause = "no slot has TARGET.Memory >= RequestMemory;"
    assert cause in cli("map", job, "--cluster", site(folder, "htcondor", jobs=1, queue_timeout=0.01)).err
    assert cause in json.loads(cli("status", folder / "maps", "--json").out)["driver_error"]
    assert cli("map", job).status == 0
    assert not list(folder.glob("maps/.hpcqmri/cluster/cause"))


def test_a_logs_error_is_quoted_whatever_follows_it(tmp_path):
    (tmp_path / "slurm-1.log").write_text("Error: no ib0\n" + "The site's epilogue\n" * 4)
    assert last_words(tmp_path).endswith("ends: no ib0.")


SITE = {"cores": 4, "memory": "8 GiB", "queue": "long", "walltime": "1-02", "job-extra-directives": ["--qos=low"]}


def test_the_file_wins_over_jobqueue_yaml_and_directives_are_joined(tmp_path):
    with dask.config.set({f"jobqueue.slurm.{key}": value for key, value in SITE.items()}):
        cluster = load_cluster({"backend": "SLURM", "cores": 2, "directives": "-C avx", "skip_directives": "--ntasks"})
        header = [line[8:] for line in job_script(cluster, tmp_path).splitlines() if line.startswith("#SBATCH")]
    assert header[1:-1] == ["-p long", "--cpus-per-task=2", "--mem=8192M", "-t 26:00:00", "--qos=low", "-C avx"]
    assert load_cluster({"backend": "slurm", "cores": 1, "memory": "1GB"}).walltime == 3600


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"backend": "pbs"}, "needs `cores` and `memory`.*jobqueue.yaml"),
        ({"backend": "lsf", "cores": 1, "memory": "1GB"}, "jobqueue.yaml.*'soon' is no walltime"),
        ({"backend": "htcondor", "cores": 1, "memory": "1GB", "directives": "-x"}, "such as 'request_gpus = 0'"),
        ({"backend": "slurm-array", "cores": 1, "memory": "1GB", "dashboard": 8787}, "no dask scheduler"),
        ({"dashboard": True}, "dashboard = True should be a valid integer"),
    ],
)
def test_a_bad_cluster_file_is_refused(keys, message):
    with dask.config.set({"jobqueue.lsf.walltime": "soon"}), pytest.raises(InputError, match=message):
        load_cluster(keys)
