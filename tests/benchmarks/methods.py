"""Real spoiling and the direct methods, beside `vfa-t1` and perfect spoiling:  python -m tests.benchmarks.methods"""

import json
import shutil

import hpcqmri
from hpcqmri.runtime.model_cache import SWITCH
from tests.benchmarks.beside import versions
from tests.support import preset_tables

SPOILED = {"rf_spoiling": 117, "spoiler_cycles": 2}


def measure(version, folder, name, keys, size, turns):
    """Return the least CPU time, the stages' seconds and the peak memory."""
    tables = preset_tables(name) | {"simulate": {"voxel_size": size}}
    tables["scans"] = [scan | keys for scan in tables["scans"]]
    job = hpcqmri.simulate(tables, folder / "raw")
    times = []
    for _ in range(turns):
        shutil.rmtree(folder / "maps", ignore_errors=True)
        words = "map", job, "--workers", 1, "--out", folder / "maps"
        times.append(version.hpcqmri(*words, **{SWITCH: "off"}).cpu)
    timings = json.loads((folder / "maps/.hpcqmri/timings.json").read_text())
    shutil.rmtree(folder / "raw")
    stages = {stage: round(own["task_seconds"], 2) for stage, own in timings["stages"].items()}
    return min(times), stages, timings["peak_bytes"] / 1e6


def main():
    cases = [("vfa-t1", {}), ("vfa-t1", SPOILED), ("mp2rage-t1", {}), ("mtsat", {}), ("mpm", {})]
    cases = [(*case, 1, 3) for case in cases] + [("stfr3-perk", keys, 2, 2) for keys in ({}, SPOILED)]
    with versions("HEAD") as (_, version, folder):
        for name, keys, size, turns in cases:
            seconds, stages, peak = measure(version, folder, name, keys, size, turns)
            print(
                f"{name}{', spoiled' * bool(keys)} at {size} mm: {seconds:.2f} s, {peak:.0f} MB, {stages}", flush=True
            )


if __name__ == "__main__":
    main()
