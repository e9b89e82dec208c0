"""What a table would otherwise pass on in silence: assumed names of tissues, and a truth that has changed."""

import numpy as np
import pytest

from hpcqmri.core.presets import preset
from tests.support import make_job, ramp, save, succeeds


def test_assumed_names_that_the_maps_contradict_are_warned_of(tmp_path):
    by_rising_t1 = ramp(0, 2, 0).round().astype(int)
    job = make_job(tmp_path, labels="sub-01_dseg.nii")
    fsl = np.array([3, 2, 1])[by_rising_t1]
    save(tmp_path / "sub-01_dseg.nii", fsl)
    assert "the maps contradict them" in succeeds("map", job).err
    save(tmp_path / "sub-01_dseg.nii", np.array([2, 1, 3])[by_rising_t1])
    assert "contradict" not in succeeds("map", job).err
    save(tmp_path / "sub-01_dseg.nii", fsl)
    assert "the maps contradict them" in succeeds("map", job).err
    (tmp_path / "sub-01_dseg.tsv").write_text("index\tname\n1\tCSF\n2\tGM\n3\tWM\n")
    assert "contradict" not in succeeds("map", job).err


@pytest.fixture
def simulate(tmp_path):
    def again(*flags):
        succeeds("simulate", preset("vfa-t1"), "--out", tmp_path / "raw", "--voxel-size", 12, "--subjects", 2, *flags)

    again()
    succeeds("map", tmp_path / "raw/job.toml", "--out", tmp_path / "maps")
    return again


def compared(folder):
    return succeeds("compare", folder / "maps", folder / "raw", "--out", folder / "errors").err


def test_compare_says_that_the_truth_was_simulated_again(tmp_path, simulate):
    simulate()
    assert "Warning" not in compared(tmp_path)
    simulate("--seed", 5)
    assert "Warning: The maps of sub-01, sub-02 weren't made from" in compared(tmp_path)


@pytest.mark.usefixtures("simulate")
@pytest.mark.parametrize("folder", ["maps", "raw/derivatives/truth"])
def test_compare_names_a_subject_that_lacks_a_map(tmp_path, folder):
    (tmp_path / folder / "sub-02/anat/sub-02_T1map.nii.gz").unlink()
    assert any("Warning" in line and "sub-02" in line for line in compared(tmp_path).splitlines())
