"""Each folder here was written by the release that brought in its format. Never regenerate one."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr

from tests.support import read_map, succeeds


@pytest.fixture(params=sorted(path.name for path in Path(__file__).parent.glob("[0-9]*")))
def stored(request, tmp_path):
    return shutil.copytree(Path(__file__).with_name(request.param), tmp_path / "copy")


def test_results_open_and_count_as_done(stored):
    assert "1 done already" in succeeds("map", stored / "job.toml").err
    succeeds("report", stored / "maps")
    assert "T1 (s)" in (stored / "maps/sub-01.html").read_text()
    t1 = zarr.open_array(stored / "maps/zarr/sub-01.zarr/T1map", mode="r")[...]
    np.testing.assert_array_equal(t1, read_map(stored / "maps", "T1map"))


def test_a_trained_model_gives_the_maps_that_it_gave(stored):
    succeeds("map", stored / "job.toml", "--out", stored / "again")
    np.testing.assert_allclose(read_map(stored / "again", "T1map"), read_map(stored / "maps", "T1map"), rtol=1e-3)
