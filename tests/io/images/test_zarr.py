import dask.array
import nibabel
import numpy as np
import pytest
import xarray
import zarr

import hpcqmri
from hpcqmri.core.errors import InputError
from hpcqmri.io.images.opening import open_image
from hpcqmri.io.storage.store import ChunkedTable
from tests.support import AFFINE, edit, images, make_job, mapped, read_map, refused, tables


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


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [
        {"dtype": "uint16", "scale_factor": 0.5, "_FillValue": 65535},
        {"dtype": "int16", "_FillValue": -32768},
        {"dtype": "int16", "_Unsigned": "true", "scale_factor": 0.03125, "_FillValue": -1},
        {"dtype": "float32", "_FillValue": -9999.9},
        {"dtype": "float32", "missing_value": 1e20, "_FillValue": None},
        {},
    ],
)
def test_what_xarray_marks_as_missing_has_no_value(tmp_path, encoding, zarr_format):
    values = images()
    values[2, 3, 1] = np.nan
    dataset = xarray.Dataset({"signal": (("echo", "z", "y", "x"), values.T)}, {"echo": [1, 2, 3, 4]})
    dataset.to_zarr(tmp_path / "a.zarr", encoding={"signal": encoding}, zarr_format=zarr_format, consolidated=False)
    image = open_image(tmp_path / "a.zarr")
    np.testing.assert_array_equal(image.read(), values)
    np.testing.assert_array_equal(image.magnitude(image.slices(0, 5, range(4))), values.T.reshape(4, -1))


def test_missing_voxels_get_no_value_and_maps_claim_no_position(tmp_path):
    values = images().astype(np.uint16)
    values[2, 3, 1] = 65535
    zarr.create_array(tmp_path / "a.zarr", data=values, attributes={"_FillValue": 65535})
    t1 = mapped(make_job(tmp_path, images="a.zarr"))
    assert np.argwhere(~(t1 > 0)).tolist() == [[2, 3, 1]]
    written = nibabel.load(tmp_path / "maps/sub-01/anat/sub-01_T1map.nii.gz")
    for image in (written, hpcqmri.fit(tables(), tmp_path / "a.zarr", noise=2)["t1"]):
        assert (image.header["sform_code"], image.header["qform_code"]) == (0, 0)


@pytest.mark.parametrize("names", ["echo slice row col", "t y x", "a b c d", "row col echoes slice"])
def test_axes_whose_names_leave_space_in_doubt_are_asked_about(tmp_path, names):
    zarr.create_array(tmp_path / "a.zarr", data=np.ones((4,) * len(names.split())), dimension_names=names.split())
    with pytest.raises(InputError, match="Name three of them x, y and z"):
        open_image(tmp_path / "a.zarr")


@pytest.mark.parametrize("names", ["i j k b", "dim_0 dim_1 dim_2 dim_3", "lr ap si echo"])
def test_other_names_may_agree_with_the_usual_order(tmp_path, names):
    zarr.create_array(tmp_path / "a.zarr", data=images(), dimension_names=names.split())
    np.testing.assert_array_equal(open_image(tmp_path / "a.zarr").read(), images())


@pytest.mark.parametrize("axes", [{}, {"axes": list("tczyx")}])
def test_older_ome_zarr_opens(tmp_path, axes):
    scales = [{"datasets": [{"path": "0"}]} | axes]
    group = zarr.create_group(tmp_path / "a.zarr", zarr_format=2, attributes={"multiscales": scales})
    group.create_array("0", data=images().T[:, None])
    np.testing.assert_array_equal(open_image(tmp_path / "a.zarr").read(), images())


def test_a_group_of_several_images_names_them(finished):
    with pytest.raises(InputError, match=r"holds .*MWFmap.*Name one"):
        open_image(finished / "zarr/sub-01.zarr")


def test_too_many_chunks_are_refused_at_once(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", shape=(700, 500, 500, 4), chunks=(1, 1, 1, 1), dtype="f4")
    assert "700,000,000 chunks" in refused("map", make_job(tmp_path, images="a.zarr"))


def test_a_chunk_that_is_not_fetched_is_not_read_as_empty(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=images(), chunks=(8, 7, 1, 4))
    chunk = tmp_path / "a.zarr/c/0/0/2/0"
    chunk.unlink()
    chunk.symlink_to("annex/objects/missing")
    with pytest.raises(InputError, match="datalad get"):
        open_image(tmp_path / "a.zarr")
