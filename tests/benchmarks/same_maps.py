"""Every preset's maps and CPU time beside an earlier commit's:  python -m tests.benchmarks.same_maps 9a3427a"""

import sys

import nibabel
import numpy as np

from tests.benchmarks.beside import versions
from tests.support import edit


def differences(old, new):
    """Each map that differs, with its share of voxels that do by over 0.01%."""
    found = []
    for path in sorted(old.glob("sub-*/**/*.nii.gz")):
        before, after = (nibabel.load(own / path.relative_to(old)).get_fdata() for own in (old, new))
        if not np.array_equal(before, after, equal_nan=True):
            share = np.mean(~np.isclose(before, after, rtol=1e-4, atol=0, equal_nan=True))
            found.append(f"{path.name.removeprefix('sub-01_').removesuffix('.nii.gz')} {share:.2%}")
        elif path.read_bytes() != (new / path.relative_to(old)).read_bytes():
            found.append(f"{path.name} in its bytes alone")
    return ", ".join(found) or "identical"


def main(commit, *names):
    with versions(commit) as (old, new, folder):
        presets = sorted(path.stem for path in old.folder.glob("configs/jobs/*.toml") if "bids" not in path.stem)
        for name in names or [*presets, "vfa-t1+denoise", "vfa-t1+register"]:
            preset, _, step = name.partition("+")
            raw = folder / name
            size = 30 if "mcdespot" in name else 6
            old.hpcqmri("simulate", old.folder / f"configs/jobs/{preset}.toml", "--out", raw, "--voxel-size", size)
            if step:
                edit(raw / "job.toml", "preprocess", **{step: {"denoise": "nonlocal", "register": "rigid"}[step]})
            arguments = "map", raw / "job.toml", "--overwrite", "--workers", 1, "--out"
            turns = range(1 if "mcdespot" in name else 2)  # it takes minutes
            runs = [[own.hpcqmri(*arguments, raw / str(n)).cpu for n, own in enumerate((old, new))] for _ in turns]
            before, after = map(min, zip(*runs, strict=True))
            print(f"{name}: {differences(raw / '0', raw / '1')}; {before:.2f} s, then {after:.2f} s", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
