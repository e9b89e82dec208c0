"""Training `stfr3-mt-perk` beside `stfr3-perk`:  python -m tests.benchmarks.myelin_training 001c832"""

import sys

from hpcqmri.runtime.model_cache import SWITCH
from tests.benchmarks.beside import versions
from tests.support import preset_tables, write_toml

INPUT = {"noise": 0.004, "known": {"b0": "b0.nii.gz", "b1": "b1.nii.gz"}}


def train(version, folder, name):
    """Return the CPU time of the whole command. Today's trains the weights for regions too."""
    job = write_toml(folder / "job.toml", preset_tables(name) | {"input": INPUT})
    (folder / "model.npz").unlink(missing_ok=True)
    return version.hpcqmri("train", job, "--out", folder / "model.npz", "--workers", 1, **{SWITCH: "off"}).cpu


def main(commit="001c832", turns=3):
    with versions(commit) as (old, new, folder):
        cases = [(old, "stfr3-perk"), (new, "stfr3-perk"), (new, "stfr3-mt-perk")]
        # The first turn also compiles the kernels.
        runs = [[train(version, folder, name) for version, name in cases] for _ in range(1 + int(turns))]
    before, now, two_way = map(min, zip(*runs[1:], strict=True))
    print(f"stfr3-perk: {before:.1f} s at {commit}, and {now:.1f} s now")
    print(f"stfr3-mt-perk: {two_way:.1f} s, which is {two_way / before:.2f} and {two_way / now:.2f} times those")


if __name__ == "__main__":
    main(*sys.argv[1:])
