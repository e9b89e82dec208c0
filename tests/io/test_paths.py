import glob
from pathlib import Path

import pytest

from hpcqmri.io.paths import Listings


@pytest.mark.parametrize(
    "pattern", ["*_017_*.nii", "scan_017_*", "*017*", "s*_01?_echo-1.nii", "*_017_echo-[12].nii", "*_none_*", "*__*"]
)
def test_a_large_folder_is_matched_as_a_shell_would(tmp_path, pattern):
    for number in range(120):
        for name in (f"scan_{number:03}_echo-1.nii", f"scan_{number:03}_echo-2.nii", f".scan_{number:03}_.nii"):
            (tmp_path / name).touch()
    assert Listings().glob(tmp_path, Path(pattern)) == sorted(glob.glob(pattern, root_dir=tmp_path))  # noqa: PTH207
