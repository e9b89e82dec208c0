"""A cohort of 1 mm brains, beside an earlier commit:  python -m tests.benchmarks.cohort 001c832 [CASE...]

The case `traffic` needs strace.
"""

import re
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

from tests.benchmarks.beside import versions
from tests.benchmarks.driver import linked_cohort

MOVING = ("read", "write", "pread64", "pwrite64", "readv", "writev", "preadv", "preadv2", "sendfile", "copy_file_range")
# On an open file these ask the server for nothing new.
LOCAL = ("close", "lseek", "ioctl", "fcntl", "fstat", "mmap", "fadvise64")


def brains(new, folder, count, preset="vfa-t1"):
    raw = folder / preset
    if not raw.exists():
        new.hpcqmri(
            "simulate", new.folder / f"configs/jobs/{preset}.toml", "--out", raw, "--voxel-size", 1, "--subjects", 1
        )
    shutil.rmtree(folder / "shared", ignore_errors=True)
    return linked_cohort(raw, folder / "shared", count)


def traced(version, job, shared, workers=1):
    """Return the bytes that a run moves in these folders, and its metadata calls there."""
    log = job.parent.parent / "strace"
    shutil.rmtree(log, ignore_errors=True)
    log.mkdir()
    command = [sys.executable, "-P", "-m", "hpcqmri", "map", job, f"--workers={workers}", "--out", job.with_name("out")]
    tracer = ["strace", "--seccomp-bpf", "-ff", "-y", "-s", "0", "-e", "trace=%file,%desc", "-o", log / "calls"]
    subprocess.run([*tracer, "env", f"PYTHONPATH={version.folder}", *command], check=True, capture_output=True)
    moved = calls = 0
    for line in (line for path in log.iterdir() for line in path.read_text().splitlines()):
        call = re.match(r"(\w+)\((.*)\) += (-?\d+)", line)
        if not call or not any(str(folder) in call[2] for folder in shared):
            continue
        if call[1] in MOVING:
            moved += max(int(call[3]), 0)
        elif call[1] not in LOCAL and "AT_EMPTY_PATH" not in call[2]:
            calls += 1
    return moved, calls


def traffic(old, new, folder):
    """The difference between cohorts of two and of four is what a subject adds."""
    for name, version in (("old", old), ("new", new)):
        few, many = (traced(version, brains(new, folder, n), [folder / "shared", folder / "vfa-t1"]) for n in (2, 4))
        out = folder / "shared/out"
        results = [path for path in out.rglob("*") if path.is_file() and "sub-01" in str(path.relative_to(out))]
        inputs = re.findall(r'"path": "(.*)"', (out / ".hpcqmri/records/sub-01.json").read_text())
        least = sum(path.stat().st_size for path in results) + sum((folder / path).stat().st_size for path in {*inputs})
        moved, calls = ((more - fewer) / 2 for more, fewer in zip(many, few, strict=True))
        print(f"{name}: {moved / 1e6:.0f} MB, {moved / least:.2f} times its inputs and results, in {calls:.0f} calls")


def two_cores(old, new, folder, count=24):
    job = brains(new, folder, count)
    labels = [f"{number:02}" for number in range(1, count + 1)]

    def run(version, name, *flags):
        version.hpcqmri("map", job, "--out", folder / name, *flags)

    def wall(version, commands):
        started = time.perf_counter()
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(lambda command: run(version, *command), commands))
        seconds = time.perf_counter() - started
        for name, *_ in commands:
            shutil.rmtree(folder / name)
        return seconds

    one = [("whole", "--workers", 2)]
    two = [(f"half-{half}", "--workers", 1, "--participant-label", *labels[half::2]) for half in (0, 1)]
    for name, version in (("old", old), ("new", new)):
        together, apart = map(min, zip(*((wall(version, one), wall(version, two)) for _ in range(3)), strict=True))
        print(f"{name}, {count} brains: {together:.1f} s in one command, {apart:.1f} s in two: {together / apart:.2f}")


def lone(old, new, folder):
    for preset in ("vfa-t1", "mese-nnls"):
        raw = folder / f"lone-{preset}"
        new.hpcqmri("simulate", new.folder / f"configs/jobs/{preset}.toml", "--out", raw, "--voxel-size", 8)
        small = "map", raw / "job.toml", "--overwrite", "--out"
        runs = [[own.hpcqmri(*small, raw / str(n)).wall for n, own in enumerate((old, new))] for _ in range(6)]
        print("a lone small {}: old {:.2f} s, new {:.2f} s".format(preset, *map(min, zip(*runs, strict=True))))


if __name__ == "__main__":
    with versions(sys.argv[1]) as found:
        for case in (traffic, two_cores, lone):
            if case.__name__ in sys.argv[2:] or not sys.argv[2:]:
                case(*found)
