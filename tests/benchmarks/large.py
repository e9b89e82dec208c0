"""Large single problems, beside an earlier commit:  python -m tests.benchmarks.large 001c832 [CASE...]

The case `angles` needs HPCQMRI_TEST_DATA, and `tile_traffic` needs strace.
"""

import contextlib
import json
import os
import shutil
import sys
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import hpcqmri
from hpcqmri.spec.job import load_job
from tests.benchmarks.beside import versions
from tests.benchmarks.cohort import brains, traced
from tests.benchmarks.pipeline import report
from tests.benchmarks.same_maps import differences
from tests.support import edit, noisy, preset_tables, save, write_toml


def timings(out):
    return json.loads((out / ".hpcqmri/timings.json").read_text())


def dess_brain(new, folder, size, points):
    """A head with known B1 at its nominal value, and a dictionary of T1 by T2."""
    raw = folder / f"dess-{size}"
    new.hpcqmri("simulate", new.folder / "configs/jobs/spgr-dess-vpm.toml", "--out", raw, "--voxel-size", size)
    tables = tomllib.loads((raw / "job.toml").read_text())
    tables["input"].pop("known", None)
    tables["estimator"] = {"method": "vpm", "search": "exhaustive"}
    priors = {"t1": {"loguniform": [0.1, 5], "points": points}, "t2": {"loguniform": [0.01, 2], "points": points}}
    tables["model"]["priors"] = priors
    return write_toml(raw / "job.toml", tables)


def tiles(_old, new, folder):
    """The real graph of a brain and a billion atoms on 1,000 cores, of which a few tasks are run and timed."""
    from hpcqmri.derivatives.layout import Dataset
    from hpcqmri.discovery.cohort import find_subjects
    from hpcqmri.estimators.vpm import exhaustive
    from hpcqmri.runtime.lease import WriteLease
    from hpcqmri.workflows.mapping.fit.graph import fitting_tasks
    from hpcqmri.workflows.mapping.ingest.task import ingest
    from hpcqmri.workflows.mapping.paths import RunPaths, SubjectRun

    (subject,) = find_subjects(load_job(dess_brain(new, folder, 1, 31_622))).subjects
    paths = RunPaths(Dataset(folder / "out"), WriteLease(folder / "lease"), folder / "work", folder / "cache", False)
    paths.lease.grant()
    run = SubjectRun(subject, paths, cores=1000, in_one_job=True)
    result = ingest(run)
    tasks = fitting_tasks(run, result, ())
    searches, merges = ([task for task in tasks if task.stage == stage] for stage in ("search", "fit"))
    searching = []
    search = exhaustive.search

    def cpu(function, *arguments):
        started = time.process_time()
        function(*arguments)
        return time.process_time() - started

    exhaustive.search = lambda *arguments: searching.append(cpu(search, *arguments))
    whole = [cpu(task.function, *task.arguments) for task in searches[:: len(searches) // 3]]
    workspace, ranges = run.workspace(), result.ingested.tiling.ranges
    for atoms in ranges[1:]:  # a merge takes as long for copies
        shutil.copy(workspace.tile_path(0, ranges[0]), workspace.tile_path(0, atoms))
    merging = cpu(merges[0].function, *merges[0].arguments)
    total = len(searches) * np.mean(whole) + len(merges) * merging
    useful = len(searches) * sum(searching) / len(whole) / total
    edges = sum(len(task.needs) for task in tasks)
    print(f"{len(searches)} tiles of {np.mean(whole):.1f} s, {edges} dependencies: {useful:.1%} of the CPU searches")


def tile_traffic(old, new, folder):
    job = dess_brain(new, folder, 2, 3000)
    for name, version in (("old", old), ("new", new)):
        moved, _ = traced(version, job, [job.parent], workers=32)
        job.with_name("out").rename(folder / f"traffic-{name}")
        print(f"{name}, 9 million atoms on 32 slots: {moved / 1e6:.0f} MB, {moved / (9e6 * 4 * 8):.2f} dictionaries")
    print(" ", differences(folder / "traffic-old", folder / "traffic-new"))


def tree(old, new, folder):
    study = tomllib.loads((new.folder / "configs/studies/scaling.toml").read_text())
    ranges = study["model"].pop("priors")
    priors = {name: prior | {"points": 20} for name, prior in ranges.items()} | {"t1_myelin": 0.4, "tau": 0.115}
    tables = {"scans": study["scans"], "model": study["model"] | {"priors": priors}}

    random = np.random.default_rng(0)
    truth = {name: prior.quantile(random.random(1_500_000)) for name, prior in load_job(tables).problem().free.items()}
    save(folder / "tree/images.nii", noisy(hpcqmri.signal(tables, **truth), 1e-3).reshape(150, 100, 100, -1))
    save(folder / "tree/mask.nii", np.ones((150, 100, 100)))
    tables["input"] = {"images": "images.nii", "mask": "mask.nii", "noise": 1e-3}
    job = write_toml(folder / "tree/job.toml", tables | {"estimator": {"method": "vpm", "search": "tree"}})
    outs = [folder / "tree" / name for name in ("old", "new")]
    times = [
        own.hpcqmri("map", job, "--workers", 1, "--out", out).cpu for own, out in zip((old, new), outs, strict=True)
    ]
    report("The tree's search", *(timings(out)["estimator_seconds"] for out in outs))
    report("The whole command", *times, differences(*outs))


def training(old, new, folder):
    def train(version, name, **options):
        """Return the model, and the most bytes that were stored at once."""
        tables = preset_tables("spgr-dess-perk") | {"input": {"noise": 4e-4}}
        job = edit(write_toml(folder / name / "job.toml", tables), "estimator", **options)
        most = 0
        with ThreadPoolExecutor(1) as pool:
            words = "train", job, "--out", job.with_name("model.npz")
            running = pool.submit(version.hpcqmri, *words, HPCQMRI_MODEL_CACHE="off")
            while not running.done():
                with contextlib.suppress(FileNotFoundError):  # as the run ends
                    sizes = [entry.stat().st_size for entry in job.parent.glob("**/bulky-*.npz")]
                    most = max(most, sum(sizes))
                time.sleep(0.1)
        running.result()
        return np.load(job.with_name("model.npz")), most

    for name, version in (("old", old), ("new", new)):
        few, many = (train(version, f"{name}-{n}", samples=n, features=200, bandwidth=4)[1] for n in (10**6, 10**7))
        print(f"{name}: {few / 1e6:.1f} MB for 10^6 samples and {many / 1e6:.1f} MB for 10^7, {many / few:.2f} times")
    before, after = (train(version, f"default-{n}")[0]["weights"] for n, version in enumerate((old, new)))
    print(f"The default model's weights differ by {np.abs(after - before).max() / np.abs(before).max():.1g} at most")


def design(old, new, folder):
    outs = [folder / f"design-{name}" for name in ("old", "new")]
    file = new.folder / "configs/design/stfr-a.toml"
    runs = [
        own.hpcqmri("design", file, "--out", out, "--workers", 1) for own, out in zip((old, new), outs, strict=True)
    ]
    costs = [json.loads((out / "design.json").read_text())["cost"] for out in outs]
    report("stfr-a on one core", *(run.cpu for run in runs), "Costs: {:.7f}, then {:.7f}".format(*costs))


ANGLES = """
import sys, time, nibabel, numpy as np, scipy.optimize
from hpcqmri.estimators.batch import Batch
from hpcqmri.estimators.nnls.estimator import load_bases
from hpcqmri.spec.job import load_job

estimator = load_job(sys.argv[1]).estimator()
signals = nibabel.load(sys.argv[2]).get_fdata().reshape(-1, 32)
signals = np.ascontiguousarray(signals[signals[:, 0] > 0.2 * np.quantile(signals[:, 0], 0.99)])
stored = estimator.make_bases({}, [1.0] * 32)
tables, batch, times = load_bases(stored), Batch(signals, {}, np.ones(32), np.arange(len(signals))), []
for _ in range(9):
    started = time.process_time()
    angles = estimator.solve(tables, batch).angles
    times.append(time.process_time() - started)
bases = stored["bases"]
misfits = [[scipy.optimize.nnls(bases[at], signal)[1] for at in (angle, -1)] for angle, signal in zip(angles, signals)]
print(1e6 * min(times) / len(signals), np.mean([found > (1 + 1e-9) * straight for found, straight in misfits]))
"""


def angles(old, new, folder):
    for name in ("brain-mese", "cord-mese"):
        words = "-c", ANGLES, new.folder / "configs/jobs/mese-nnls.toml", Path(os.environ["HPCQMRI_TEST_DATA"], name)
        runs = [[own.python(*words[:3], words[3] / "mese.nii.gz").out.split() for own in (old, new)] for _ in range(2)]
        (before, missed_before), (after, missed) = np.array(runs, float).min(axis=0)
        print(f"{name}: {before:.2f} µs, then {after:.2f}; 180° is better in {missed_before:.2%}, then {missed:.3%}")


def light(old, new, folder):
    for preset in ("mtsat", "vfa-t1"):
        job = brains(new, folder, 6, preset)
        times = [[], []]
        for _ in range(3):
            for number, version in enumerate((old, new)):
                shutil.rmtree(out := folder / f"light-{number}", ignore_errors=True)
                times[number].append(version.hpcqmri("map", job, "--workers", 1, "--out", out).cpu)
        report(f"Six heads by {preset}", *map(min, times), differences(folder / "light-0", folder / "light-1"))


if __name__ == "__main__":
    with versions(sys.argv[1]) as found:
        for case in (angles, tiles, tree, training, light, design, tile_traffic):
            if case.__name__ in sys.argv[2:] or not sys.argv[2:]:
                case(*found)
