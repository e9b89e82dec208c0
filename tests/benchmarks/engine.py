"""What the engine itself costs, beside an earlier commit:  python -m tests.benchmarks.engine 9a3427a"""

import json
import logging
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

CHUNKS, WINDOW = 50, 8


def idle_cohort(subjects):
    """Print the CPU time for a task, and the peak memory, of a process that is both driver and scheduler."""
    from distributed import LocalCluster

    from hpcqmri.runtime.flows import stream
    from hpcqmri.runtime.session import open_session
    from hpcqmri.runtime.tasks import Outcome, Task, peak_memory
    from hpcqmri.spec.cluster import Cluster

    @dataclass
    class Subject:
        key: str

        def phases(self):
            yield [Task(f"ingest-{self.key}", "ingest", int)]
            fits = [Task(f"fit-{self.key}-{number}", "fit", int, seconds=5) for number in range(CHUNKS)]
            yield [*fits, Task(f"export-{self.key}", "export", int, (), tuple(task.key for task in fits))]
            return Outcome()

    ports = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    ports["scheduler_kwargs"] = {"dashboard": False}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=logging.ERROR, **ports) as workers,
        tempfile.TemporaryDirectory() as folder,
        open_session(Path(folder), Cluster(backend="scheduler", address=workers.scheduler_address)) as session,
    ):
        session.run([Task(f"warm-{number}", "warm", int) for number in range(20)])
        started = time.process_time()
        stream(session.backend, (Subject(str(n)) for n in range(subjects)), WINDOW, session.progress, lambda *_: None)
        print(json.dumps([1000 * (time.process_time() - started) / subjects / (CHUNKS + 2), peak_memory() / 1e6]))


def main(commit):
    from tests.benchmarks.beside import versions

    with versions(commit) as (old, new, folder):
        for name, version, subjects in (("old", old, 200), ("new", new, 200), ("new", new, 2000)):
            cost, peak = json.loads(version.python(__file__, "--subjects", subjects).out)
            print(f"{name}, {subjects} subjects: {cost:.2f} ms of CPU for a task, {peak:.0f} MB", flush=True)
        (folder / "job.toml").write_text(new.hpcqmri("init", "vfa-t1").out)
        new.hpcqmri("simulate", folder / "job.toml", "--out", folder / "raw", "--voxel-size", 8)
        small = "map", folder / "raw/job.toml", "--overwrite", "--out"
        runs = [
            [version.hpcqmri(*small, folder / str(n)).wall for n, version in enumerate((old, new))] for _ in range(6)
        ]
        print("a small local run: old {:.2f} s, new {:.2f} s".format(*map(min, zip(*runs, strict=True))))


if __name__ == "__main__":
    idle_cohort(int(sys.argv[2])) if sys.argv[1] == "--subjects" else main(sys.argv[1])
