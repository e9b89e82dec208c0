"""The forms in which `fit` and `fit_dataset` take their signals."""

import dask.array
import nibabel
import numpy as np
import pytest
import xarray

import hpcqmri
from tests.support import SHAPE, images, ramp, save, tables, write_json


def test_paths_and_lists_give_what_the_image_gives(tmp_path):
    signals, b1 = images(), ramp(0.9, 1.1, 0)
    whole, mask = save(tmp_path / "all.nii.gz", signals), save(tmp_path / "mask.nii", ramp(0, 1, 1) > 0.5)
    parts = [save(tmp_path / f"{n}.nii", signals[..., n]) for n in range(signals.shape[-1])]
    expected = hpcqmri.fit(tables(), nibabel.load(whole), known={"b1": b1}, mask=nibabel.load(mask))["t1"].get_fdata()
    known = {"b1": str(save(tmp_path / "b1.nii", b1, dtype=float))}
    for given in (whole, str(whole), [whole], parts, [nibabel.load(parts[0]), *map(str, parts[1:])]):
        np.testing.assert_allclose(hpcqmri.fit(tables(), given, known=known, mask=mask)["t1"].get_fdata(), expected)


def test_a_lists_sidecars_are_compared_with_the_job(tmp_path):
    job = {"scans": [{"sequence": "spgr", "flip": [3, 20], "tr": 0.015}], "model": {"tissue": "single"}}
    job["estimator"] = {"method": "lsq"}
    signals = hpcqmri.signal(job, t1=np.ones(SHAPE))
    for volume, flip in enumerate((3, 25)):
        write_json(tmp_path / f"{volume}.json", {"FlipAngle": flip, "RepetitionTime": 0.015})
    with pytest.warns(UserWarning, match="FlipAngle"):
        hpcqmri.fit(job, [save(tmp_path / f"{n}.nii", signals[..., n]) for n in (0, 1)], noise=1e-4)


def test_wrong_paths_are_named(tmp_path):
    one, other = save(tmp_path / "one.nii.gz", images()), save(tmp_path / "other.nii", images()[1:])
    with pytest.raises(hpcqmri.InputError, match="different grids"):
        hpcqmri.fit(tables(), [one, other])
    one.write_bytes(one.read_bytes()[:-100])
    for path in (one, tmp_path / "absent.nii"):
        with pytest.raises(hpcqmri.InputError, match=path.name):
            hpcqmri.fit(tables(), path)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_dataset_keeps_the_coordinates_and_has_units(lazy):
    job, values = tables("nnls", spectrum=True), images("nnls")
    signals = xarray.DataArray(values, dims=("x", "y", "z", "echo"), coords={"x": 2.0 * np.arange(SHAPE[0])})
    signals = signals.transpose("echo", ...)
    maps = hpcqmri.fit_dataset(job, signals.chunk(x=3) if lazy else signals, noise=1)
    assert isinstance(maps["mwf"].data, dask.array.Array) == lazy
    assert maps["x"].equals(signals["x"])
    assert [maps[name].attrs["units"] for name in ("mwf", "sd_mwf", "t2_ie", "t2")] == [
        "fraction",
        "fraction",
        "s",
        "s",
    ]
    assert maps["spectrum"].dims == ("x", "y", "z", "t2")
    np.testing.assert_array_equal(maps["mwf"], hpcqmri.fit(job, values, noise=1)["mwf"])
    with pytest.raises(hpcqmri.InputError, match="DataArray"):
        hpcqmri.fit_dataset(job, values)


def test_a_notebook_can_complete_the_public_names():
    assert {"fit", "fit_dataset", "run"} <= set(dir(hpcqmri))
