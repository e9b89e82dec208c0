import dask.array
import nibabel
import numpy as np
import pytest
import xarray
import zarr

from hpcqmri.io.images.opening import open_image
from hpcqmri.io.storage.store import ChunkedTable
from tests.support import AFFINE, edit, images, make_job, mapped, read_map, refused


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    mapped(edit(make_job(folder, "nnls"), "estimator", spectrum=True), "MWFmap")
    return folder / "maps"


def test_output_opens_with_zarr_dask_and_xarray(finished):
    store, mwf = finished / "zarr/sub-01.zarr", read_map(finished, "MWFmap")
    assert zarr.open_group(store, mode="r").attrs["format"] == 1
    np.testing.assert_array_equal(dask.array.from_zarr(store / "MWFmap").compute(), mwf)
    dataset = xarray.open_zarr(store, consolidated=False)
    assert dataset["MWFmap"].dims == ("x", "y", "z")
    assert dataset["MWFmap"].attrs["units"] == "percent"
    np.testing.assert_allclose(dataset.attrs["affine"], AFFINE, atol=1e-6)
    np.testing.assert_allclose(dataset["param-spectrum_map"].sum("t2"), dataset["M0map"], rtol=1e-5)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_zarr_array_is_read_where_it_lies(tmp_path, finished, zarr_format, monkeypatch):
    written, write = set(), ChunkedTable.write
    monkeypatch.setattr(ChunkedTable, "write", lambda self, *rest: (written.add(self.path.stem), write(self, *rest)))
    zarr.create_array(tmp_path / "in.zarr", data=images("nnls"), chunks=(8, 7, 2, 16), zarr_format=zarr_format)
    found = mapped(make_job(tmp_path, "nnls", images="in.zarr"), "MWFmap")
    np.testing.assert_array_equal(found, read_map(finished, "MWFmap"))
    assert written == {"voxels", "fitted"}


def test_nifti_zarr_brings_its_affine(tmp_path, finished):
    group, header = zarr.create_group(tmp_path / "in.nii.zarr"), nibabel.Nifti1Image(images("nnls"), AFFINE).header
    group.create_array("0", data=images("nnls").T[:, None])
    group.create_array("nifti", data=np.frombuffer(header.binaryblock, np.uint8))
    found = mapped(make_job(tmp_path, "nnls", images="in.nii.zarr"), "MWFmap")
    np.testing.assert_array_equal(found, read_map(finished, "MWFmap"))
    np.testing.assert_allclose(
        nibabel.load(tmp_path / "maps/sub-01/anat/sub-01_MWFmap.nii.gz").affine, AFFINE, atol=1e-6
    )


def test_another_folder_is_refused(tmp_path):
    (tmp_path / "dicom").mkdir()
    assert "neither a zarr array nor NIfTI-Zarr" in refused("map", make_job(tmp_path, images="dicom"))


def test_ome_zarr_gives_its_unit_and_may_give_its_orientation(tmp_path):
    directions = {"z": "superior-to-inferior", "y": "right-to-left", "x": "posterior-to-anterior"}
    axes = [{"name": name, "unit": "nanometer", "orientation": {"value": way}} for name, way in directions.items()]
    level = {"path": "0", "coordinateTransformations": [{"scale": [3e6, 2e6, 1e6]}]}
    group = zarr.create_group(tmp_path / "a.zarr", attributes={"multiscales": [{"axes": axes, "datasets": [level]}]})
    group.create_array("0", data=np.ones((2, 3, 4)))
    np.testing.assert_allclose(open_image(tmp_path / "a.zarr").grid.affine[:3, :3], [[0, -2, 0], [1, 0, 0], [0, 0, -3]])
