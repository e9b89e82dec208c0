"""Whole commands on a 1 mm head and one core, beside a commit's:  python -m tests.benchmarks.commands COMMIT [WORD ...]

Words choose the cases whose names hold one of them. Each version runs in turn, and its least CPU time counts.
"""

import json
import shutil
import sys

import hpcqmri
from hpcqmri.runtime.model_cache import SWITCH
from tests.benchmarks.beside import versions
from tests.support import edit, map_bytes, preset_tables

SPOILED = {"rf_spoiling": 117, "spoiler_cycles": 2}
TURNS = 2
# By preset and the keys of its scans: each case's name, and what it changes in the job.
CASES = [
    ("vfa-t1", {}, {"": {}, "by moments": {"estimator": {"method": "moments"}}}),
    ("vfa-t1", SPOILED, {"under real spoiling": {}}),
    ("vfa-t1", {}, {"with brain and tissues": {"anatomy": {"brain": True, "tissues": True}, "input": {"mask": None}}}),
    ("mp2rage-t1", {}, {"": {}}),
    ("mtsat", {}, {"": {}}),
    ("mpm", {}, {"": {}}),
    ("mese-nnls", {}, {"": {}}),
    (
        "stfr3-perk",
        {},
        {"": {}, "registered and denoised": {"preprocess": {"register": "rigid", "denoise": "nonlocal"}}},
    ),
]


def changed(job, tables):
    path = shutil.copy(job, job.with_name("changed.toml"))
    for table, keys in tables.items():
        edit(path, table, **{key: value for key, value in keys.items() if value is not None})
        for key in [key for key, value in keys.items() if value is None]:
            lines = path.read_text().splitlines(keepends=True)
            path.write_text("".join(line for line in lines if not line.startswith(f"{key} = ")))
    return path


def measure(name, job, both, folder):
    """PERK is trained in every run, and that stage's time is given apart."""
    outs = [folder / "old-maps", folder / "new-maps"]
    times = [[], []]
    for _ in range(TURNS):
        for version, out, seconds in zip(both, outs, times, strict=True):
            shutil.rmtree(out, ignore_errors=True)
            seconds.append(version.hpcqmri("map", job, "--workers", 1, "--out", out, **{SWITCH: "off"}).cpu)
    before, after = map(min, times)
    timings = json.loads((outs[1] / ".hpcqmri/timings.json").read_text())
    preparing = timings["stages"].get("prepare", {}).get("task_seconds", 0)
    same = "the same maps" if map_bytes(outs[0]) == map_bytes(outs[1]) else "OTHER MAPS"
    print(
        f"{name}: {before:.2f} s, then {after:.2f} s, of which {preparing:.1f} s prepare;"
        f" {timings['peak_bytes'] / 1e9:.2f} GB; {same}",
        flush=True,
    )


def main(commit, *words):
    with versions(commit) as (old, new, folder):
        for preset, scan_keys, variants in CASES:
            cases = {f"{preset} {name}".strip(): tables for name, tables in variants.items()}
            cases = {name: tables for name, tables in cases.items() if not words or any(map(name.count, words))}
            if not cases:
                continue
            content = preset_tables(preset) | {"simulate": {"voxel_size": 1}}
            content["scans"] = [scan | scan_keys for scan in content["scans"]]
            job = hpcqmri.simulate(content, folder / "raw")
            for name, tables in cases.items():
                measure(name, changed(job, tables), (old, new), folder)
            shutil.rmtree(folder / "raw")


if __name__ == "__main__":
    main(*sys.argv[1:])
