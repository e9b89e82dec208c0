"""The CPU time of checking one subject, beside an earlier commit's:  python -m tests.benchmarks.checking 001c832"""

import shutil
import sys

from tests.benchmarks.beside import versions

PRESETS = ("mese-nnls", "vfa-t1", "mp2rage-t1", "mtsat", "mpm", "stfr3-perk")
SUBJECTS = 30
TIMING = """
import sys, time
from hpcqmri.discovery.cohort import find_subjects
from hpcqmri.spec.job import load_job

job = load_job(sys.argv[1])
times = []
for _ in range(3):
    started = time.process_time()
    count = len(find_subjects(job).subjects)
    times.append((time.process_time() - started) / count)
print(min(times[1:]))
"""


def multiply(raw):
    """Copy the first subject, with its derivatives, under further labels."""
    for path in [path for path in raw.rglob("sub-01*") if path.is_file()]:
        for number in range(3, SUBJECTS + 1):
            copy = raw / str(path.relative_to(raw)).replace("sub-01", f"sub-{number:02}")
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, copy)


def main(commit):
    with versions(commit) as (old, new, folder):
        for name in PRESETS:
            raw = folder / name
            preset = old.folder / f"configs/jobs/{name}.toml"
            old.hpcqmri("simulate", preset, "--out", raw, "--voxel-size", 12, "--subjects", 2)
            multiply(raw)
            job = raw / "job.toml"
            turns = [[float(version.python("-c", TIMING, job).out) for version in (old, new)] for _ in range(3)]
            before, after = map(min, zip(*turns, strict=True))
            print(f"{name}: {1000 * before:.2f} ms, then {1000 * after:.2f} ms: {after / before:.2f}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
