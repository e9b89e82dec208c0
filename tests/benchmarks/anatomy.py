"""The three steps of [anatomy] on a head at 1 mm, on one core:  python -m tests.benchmarks.anatomy"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import hpcqmri
from tests.support import preset_tables


def main():
    with tempfile.TemporaryDirectory() as name:
        raw = hpcqmri.simulate(preset_tables("vfa-t1") | {"simulate": {"sessions": 1, "voxel_size": 1}}, name).parent
        for path in raw.glob("derivatives/truth/sub-01/anat/*"):
            path.unlink()
        command = [sys.executable, "-m", "hpcqmri", "bids", raw, raw / "out", "participant", "--preset", "vfa-t1"]
        for flags in ([], ["--brain", "--tissues"]) * 2:
            subprocess.run([*command, *flags, "--workers", "1", "--overwrite"], check=True, capture_output=True)
            timings = json.loads(Path(raw, "out/.hpcqmri/timings.json").read_text())
            stages = {stage: round(own["task_seconds"], 1) for stage, own in timings["stages"].items()}
            print(f"{timings['seconds']:.1f} s, {timings['peak_bytes'] / 1e9:.2f} GB: {stages}")


if __name__ == "__main__":
    main()
