"""Every preset's maps and CPU time beside an earlier commit's:  python -m tests.benchmarks.same_maps 9a3427a"""

import sys

from tests.benchmarks.beside import versions
from tests.support import edit, map_bytes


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
            runs = [[own.hpcqmri(*arguments, raw / str(n)).cpu for n, own in enumerate((old, new))] for _ in range(2)]
            before, after = map(min, zip(*runs, strict=True))
            same = map_bytes(raw / "0") == map_bytes(raw / "1")
            print(f"{name}: {'identical' if same else 'DIFFERENT'}; {before:.2f} s, then {after:.2f} s", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
