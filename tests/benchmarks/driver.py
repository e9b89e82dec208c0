"""What a cohort costs the driver and its scheduler, on the test SLURM with TLS, beside an earlier commit:

    deploy/loopback-only deploy/test-slurm/run python -m tests.benchmarks.driver 001c832 [real] [methods] [emulated]

`real` maps tiny subjects on two cores. `methods` maps them by three methods in one run, and gives the cost for
each subject and method. `emulated` has 1,000 slots whose subjects only sleep and leave a record, so the
file system's traffic is left out. It prints the scaling study's prediction beside its own figure.
"""

import contextlib
import json
import os
import runpy
import shutil
import sys
import time
from pathlib import Path
from typing import NamedTuple

SUBJECT_SECONDS = 2.7
JOBS, SLOTS = 8, 125  # the test SLURM has room for eight jobs


class DriverCost(NamedTuple):
    """CPU seconds for each subject."""

    held: float
    total: float

    def __str__(self):
        return f"{1000 * self.held:.2f} ms a subject while nodes are held, {1000 * self.total:.2f} ms in all"


def timed_driver(arguments):
    """Run the command, and print this process's CPU time: while it holds nodes, and in all."""
    from hpcqmri.cli import main
    from hpcqmri.runtime import session

    held = []
    open_backend = session.open_backend

    @contextlib.contextmanager
    def timed(*rest):
        with open_backend(*rest) as backend:
            started = time.process_time()
            yield backend
            held.append(time.process_time() - started)

    session.open_backend = timed
    sys.argv[1:] = arguments
    try:
        main.main()
    finally:
        print(json.dumps([sum(held), time.process_time()]))


def sleeping_worker(module, arguments):
    """Run a job's worker, in which a subject's tasks sleep, and its export leaves a real subject's record."""
    from hpcqmri.runtime.tasks import Outcome, Task
    from hpcqmri.workflows.mapping.control import flow

    template = Path(os.environ["TEMPLATE"])
    record = json.loads((template / ".hpcqmri/records/sub-01.json").read_text()) | {"written": {}}
    text = json.dumps(record, indent=2)
    sleeps = (template.parent / f"sleeps-{os.getpid()}").open("a", buffering=1)

    def sleep(dataset, prefix):
        started = time.time()
        time.sleep(SUBJECT_SECONDS)
        dataset.record_path(prefix).write_text(text)
        dataset.views(prefix).path.symlink_to(template / ".hpcqmri/views/sub-01.npz")
        sleeps.write(f"{started}\n")

    def phases(self):
        tasks = [Task(stage, stage, int) for stage in ("ingest", "fit", "export", "report")]
        yield [*tasks, Task("copy", "copy", sleep, (self.run.paths.dataset, self.key))]
        return Outcome(flow.Mapped())

    flow.SubjectFlow.phases = phases
    sys.argv[1:] = arguments
    runpy.run_module(module, run_name="__main__")


def linked_cohort(raw, folder, count):
    """A BIDS dataset in which every subject's files are links to those of the first in `raw`."""
    for root in (raw, raw / "derivatives/truth"):
        own = folder / root.relative_to(raw)
        own.mkdir(parents=True)
        for path in filter(Path.is_file, root.iterdir()):
            shutil.copy(path, own)
        files = [path.relative_to(root) for path in root.glob("sub-01/*/*")]
        for number in range(1, count + 1):
            for file in files:
                link = own / str(file).replace("sub-01", f"sub-{number:02}")
                link.parent.mkdir(parents=True, exist_ok=True)
                link.symlink_to(root / file)
    return folder / "job.toml"


def drive(version, job, count, cluster, methods=(), **variables):
    """Map a cohort by its job, or by `bids` with the flags of some `methods`. `count` is of the series to map."""
    from tests.support import write_toml

    usual = {"backend": "slurm", "memory": "1900MB", "walltime": "00:29:00", "interface": "lo"}
    site = write_toml(job.with_name("cluster.toml"), usual | cluster)
    out = job.with_name("out")
    shutil.rmtree(out, ignore_errors=True)
    for name in ("records", "views"):
        (out / ".hpcqmri" / name).mkdir(parents=True)
    command = ("bids", job.parent, out, "participant", *methods) if methods else ("map", job, "--out", out)
    run = version.python(__file__, "--driver", *command, "--cluster", site, cwd=out, **variables)
    assert f"{count:,} done, 0 failed" in run.out, run.out
    held, total = json.loads(run.out.splitlines()[-1])
    return DriverCost(held / count, total / count)


def real(old, new, folder):
    new.hpcqmri(
        "simulate",
        new.folder / "configs/jobs/vfa-t1.toml",
        "--out",
        folder / "tiny",
        "--voxel-size",
        14,
        "--subjects",
        1,
    )
    for name, version, count in (("old", old, 500), ("new", new, 500), ("new", new, 5000)):
        job = linked_cohort(folder / "tiny", folder / f"{name}-{count}", count)
        print(f"{name}, {count} tiny subjects: {drive(version, job, count, {'cores': 2})}", flush=True)
        shutil.rmtree(job.parent)


def methods(_old, new, folder):
    preset = new.folder / "configs/jobs/vfa-t1.toml"
    new.hpcqmri("simulate", preset, "--out", folder / "few", "--voxel-size", 14, "--subjects", 1)
    count = int(os.environ.get("SUBJECTS", 1700))
    job = linked_cohort(folder / "few", folder / "methods", count)
    flags = ["--preset", "auto", "--preset", "vfa-t1"]  # `auto` then adds none, but its search is timed
    for name in ("second", "third"):
        flags += ["--job", shutil.copy(job, job.with_name(f"{name}.toml"))]
    print(
        f"new, {count} tiny subjects by 3 methods, for each method: {drive(new, job, 3 * count, {'cores': 2}, flags)}"
    )
    shutil.rmtree(job.parent)


def emulated(_old, new, folder):
    from hpcqmri.studies.scaling.efficiency import cohort_efficiency

    raw = folder / "brain"
    new.hpcqmri("simulate", new.folder / "configs/jobs/vfa-t1.toml", "--out", raw, "--voxel-size", 1, "--subjects", 1)
    new.hpcqmri("map", raw / "job.toml", "--out", folder / "template")
    job = linked_cohort(raw, folder / "emulated", count := int(os.environ.get("SUBJECTS", 40_000)))
    cluster = {"jobs": JOBS, "cores": SLOTS, "processes": 1, "scratch": False, "skip_directives": ["--cpus-per-task"]}
    cluster["memory"] = "128GB"  # or the run would use only as many slots as have room for a real subject
    cluster["skip_directives"].append("--mem")
    cluster["python"] = [sys.executable, "-P", __file__]
    costs = drive(new, job, count, cluster, TEMPLATE=folder / "template")
    starts = [float(line) for path in folder.glob("sleeps-*") for line in path.read_text().split()]
    span = max(starts) + SUBJECT_SECONDS - min(starts)
    busy = count * SUBJECT_SECONDS / span / (JOBS * SLOTS)
    print(f"new, {count} sleeping subjects: {JOBS * SLOTS} slots are {busy:.1%} busy for {span:.0f} s; {costs}")
    predicted = cohort_efficiency(count, SUBJECT_SECONDS, JOBS * SLOTS, costs.held)
    miss = 100 * (predicted.busy - busy)
    print(f"predicted: {predicted.busy:.1%} busy for {predicted.seconds:.0f} s, which misses by {miss:+.1f} points")


if __name__ == "__main__":
    if sys.argv[1] == "--driver":
        timed_driver(sys.argv[2:])
    elif sys.argv[1] == "-m":
        sleeping_worker(sys.argv[2], sys.argv[3:])
    else:
        from tests.benchmarks.beside import versions

        with versions(sys.argv[1]) as found:
            for case in (real, methods, emulated):
                if case.__name__ in sys.argv[2:] or not sys.argv[2:]:
                    case(*found)
