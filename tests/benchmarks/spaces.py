"""What common spaces cost, on one core:  python -m tests.benchmarks.spaces [subject] [group]

`subject` maps a real head at 1 mm by `vfa-t1`: alone, through given transforms, and with its own registration.
`group` makes the array and the group maps of 50 and of 500 series at 2 mm. HPCQMRI_TEST_DATA names the public data.
"""

import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from hpcqmri.derivatives.layout import Dataset
from hpcqmri.io.storage.fingerprints import OwnFile
from tests.support import save
from tests.warped_study import TEMPLATE, Image, blank, t1_of, write_anatomy, write_scans

DATA = Path(os.environ["HPCQMRI_TEST_DATA"])
TURNS = 2


def measured(*words):
    """Run a command on one core, and return its CPU seconds and its peak memory in GB."""
    probe = "import os, sys; _, status, used = os.wait4(os.spawnv(os.P_NOWAIT, sys.executable, sys.argv[1:]), 0)"
    probe += "; print(status, used.ru_utime + used.ru_stime, used.ru_maxrss)"
    command = [sys.executable, "-m", "hpcqmri", *map(str, words), "--workers", "1"]
    result = subprocess.run([sys.executable, "-c", probe, *command], capture_output=True, text=True, check=True)
    status, seconds, kilobytes = result.stdout.splitlines()[-1].split()
    assert status == "0", result.stderr
    return float(seconds), int(kilobytes) * 1024 / 1e9


def write_subject(raw, voxel):
    """Write a real head, with transforms on the template's own grid. Return that grid."""
    head, mask = (Image.read(DATA / f"head-colin/{name}.nii.gz") for name in ("T1w", "mask"))
    grid = blank(voxel, (176, 240, 192))
    fine_head = Image(head.at(grid.points), grid.affine)
    fine_mask = Image(mask.at(grid.points) > 0.5, grid.affine)
    template_grid = blank(voxel, (193, 229, 193), (0, -18, 18))
    write_scans(raw, "sub-01", t1_of(head, mask), mask, grid)
    write_anatomy(raw, "sub-01", fine_head, fine_mask, grid=template_grid)
    return template_grid


def subject(folder):
    raw, out = folder / "raw", folder / "out"
    grid = write_subject(raw, 1.0)
    home = shutil.copytree(DATA / "template-mni", folder / "templateflow" / f"tpl-{TEMPLATE}")
    home.chmod(0o755)
    save(home / f"tpl-{TEMPLATE}_res-01_desc-brain_mask.nii.gz", *grid, np.uint8)
    os.environ["TEMPLATEFLOW_HOME"] = str(home.parent)

    def least(title, *flags):
        runs = []
        for _ in range(TURNS):
            shutil.rmtree(out, ignore_errors=True)
            runs.append(measured("bids", raw, out, "participant", "--preset", "vfa-t1", *flags))
        seconds, memory = map(min, zip(*runs, strict=True))
        stages = json.loads((out / ".hpcqmri/timings.json").read_text())["stages"]
        by_stage = {stage: round(times["task_seconds"], 1) for stage, times in stages.items()}
        print(f"{title}: {seconds:.1f} s, {memory:.2f} GB; {by_stage}", flush=True)

    least("No other space")
    least("Given transforms", "--output-spaces", TEMPLATE)
    for path in raw.rglob("*_xfm.h5"):
        path.unlink()
    least("Own registration", "--output-spaces", TEMPLATE)


def copy_series(dataset, prefix):
    """Enter sub-01's results again under another name."""
    record = dataset.require_record("sub-01")
    spaces = {}
    written = {}
    for label, space in record.results.spaces.items():
        maps = [entry.replace(stem=entry.stem.replace("sub-01", prefix)) for entry in space.maps]
        for old, new in zip(space.maps, maps, strict=True):
            (dataset.root / new.image).parent.mkdir(parents=True, exist_ok=True)
            (dataset.root / new.image).hardlink_to(dataset.root / old.image)
            written[new.image] = OwnFile.of(dataset.root / new.image)
        spaces[label] = space.replace(maps=maps)
    results = record.results.replace(spaces=spaces)
    dataset.write_record(prefix, record.replace(files=list(written), written=written, results=results))


def group(folder):
    raw, dataset = folder / "raw", Dataset(folder / "out")
    write_subject(raw, 2.0)
    measured("bids", raw, dataset.root, "participant", "--preset", "vfa-t1", "--output-spaces", TEMPLATE)
    update = "import sys, pathlib; from hpcqmri.runtime.cluster_files import load_cluster"
    update += "; from hpcqmri.workflows.mapping.control.group import update_groups_alone"
    update += "; from hpcqmri.runtime.tasks import peak_memory"
    update += "; assert not update_groups_alone(pathlib.Path(sys.argv[1]), load_cluster(None, 1)); print(peak_memory())"
    for count in (50, 500):
        prefixes = [f"sub-{number:02d}" for number in range(1, count + 1)]
        for prefix in set(prefixes) - set(dataset.started()):
            copy_series(dataset, prefix)
        dataset.write_run(dataset.require_run().replace(subjects={prefix: prefix[4:] for prefix in prefixes}))
        shutil.rmtree(dataset.spaces_folder)
        dataset.spaces_folder.mkdir()
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        peak = subprocess.run([sys.executable, "-c", update, dataset.root], capture_output=True, check=True).stdout
        seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
        counts = Image.read(dataset.root / f"group/space-{TEMPLATE}_stat-count_T1map.nii.gz").values
        print(f"{counts.max():.0f} series: {seconds:.1f} s, {int(peak) / 1e9:.3f} GB", flush=True)


if __name__ == "__main__":
    for part in sys.argv[1:] or ("subject", "group"):
        with tempfile.TemporaryDirectory() as name:
            {"subject": subject, "group": group}[part](Path(name))
