"""Images as users bring them."""

import gzip
import struct

import dask.array
import nibabel
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hpcqmri
from hpcqmri.io.images.opening import open_image
from tests.support import (
    AFFINE,
    GENERAL_METHODS,
    edit,
    images,
    make_job,
    mapped,
    noisy,
    read_map,
    read_tsv,
    refused,
    save,
    succeeds,
    tables,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    return mapped(make_job(tmp_path_factory.mktemp("floats")))


def patch(path, offset, layout, *values):
    data = bytearray(path.read_bytes())
    struct.pack_into(layout, data, offset, *values)
    path.write_bytes(data)


def test_each_integer_file_has_its_own_scaling(tmp_path, expected):
    for volume, (slope, intercept) in enumerate([(0.5, -8), (0.25, 100), (0, 5), (np.nan, np.nan)]):
        values = images()[..., volume]
        path = save(tmp_path / f"v{volume}.nii", (values - intercept) / slope if slope > 0 else values, dtype=np.int16)
        patch(path, 112, "<2f", slope, intercept)
    np.testing.assert_array_equal(mapped(make_job(tmp_path, images="v*.nii")), expected)


@pytest.mark.parametrize("method", GENERAL_METHODS)
@pytest.mark.parametrize("scale", [275, 1e4, 1e-9])
def test_the_intensity_scale_changes_only_m0(method, scale):
    plain, scaled = (hpcqmri.fit(tables(method), images(method) * factor) for factor in (1, scale))
    for name in {"t1", "t2", "mwf"} & set(plain):
        np.testing.assert_allclose(scaled[name], plain[name], rtol=1e-4)
    np.testing.assert_allclose(scaled["m0"], plain["m0"] * scale, rtol=1e-4)


FORMS = {
    "uint16.nii": lambda values: nibabel.Nifti1Image((values * 32).astype(np.uint16), AFFINE),
    "wrapped.nii": lambda values: nibabel.Nifti1Image((values * 32).astype(np.uint16).view(np.int16), AFFINE),
    "big-endian.nii.gz": lambda values: nibabel.Nifti1Image(values, AFFINE, nibabel.Nifti1Header(endianness=">")),
    "nifti2.nii": lambda values: nibabel.Nifti2Image(values, AFFINE),
    "pair.hdr": lambda values: nibabel.Nifti1Pair(values, AFFINE),
    "pair.img": lambda values: nibabel.Nifti1Pair(values, AFFINE),
    "complex.nii": lambda values: nibabel.Nifti1Image((values * (0.6 - 0.8j)).astype(np.complex64), AFFINE),
    "trailing-axis.nii": lambda values: nibabel.Nifti1Image(values[..., None], AFFINE),
    "données d'été.nii": lambda values: nibabel.Nifti1Image(values, AFFINE),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_of_file_gives_the_same_float32_map(tmp_path, expected, name):
    assert images().max() * 32 > 32767
    nibabel.save(FORMS[name](images()), tmp_path / name)
    result = succeeds("map", make_job(tmp_path, images=name))
    written = nibabel.load(tmp_path / "maps/sub-01/anat/sub-01_T1map.nii.gz")
    np.testing.assert_allclose(written.get_fdata(), expected, rtol=1e-5)
    np.testing.assert_allclose(written.affine, AFFINE, atol=1e-6)
    assert written.get_data_dtype() == np.float32
    assert ("wrapped around" in result.err) == (name == "wrapped.nii")


def test_fit_repairs_wrapped_values_as_the_command_does(expected):
    image = FORMS["wrapped.nii"](images())
    with pytest.warns(UserWarning, match="wrapped around"):
        np.testing.assert_allclose(hpcqmri.fit(tables(), image)["t1"].get_fdata(), expected, rtol=1e-5)
    lazy = dask.array.from_array(np.asarray(image.dataobj), chunks=3)
    np.testing.assert_allclose(hpcqmri.fit(tables(), lazy)["t1"].compute(), expected, rtol=1e-5)


def test_globs_sort_by_number_and_leave_out_phase(tmp_path):
    for echo, volume in enumerate(np.moveaxis(images("nnls"), 3, 0), 1):
        save(tmp_path / f"s_echo-{echo}_part-mag.nii", volume)
        save(tmp_path / f"s_echo-{echo}_part-phase.nii", 0 * volume)
    from_many = mapped(make_job(tmp_path, "nnls", images="s_echo-*"), "MWFmap")
    np.testing.assert_array_equal(from_many, mapped(make_job(tmp_path / "one", "nnls"), "MWFmap"))


def test_a_wrong_count_of_volumes_states_expected_and_found(tmp_path):
    assert "describe 4 volumes, but 3 were found" in refused("map", make_job(tmp_path, signals=images()[..., :3]))


def test_images_that_disagree_are_both_named(tmp_path):
    save(tmp_path / "a.nii", images()[..., :2])
    save(tmp_path / "b.nii", images()[..., 2:], AFFINE * [[1.1], [1], [1], [1]])
    message = refused("map", make_job(tmp_path, images=["a.nii", "b.nii"]))
    assert all(part in message for part in ("a.nii", "b.nii", "affines differ"))


@pytest.mark.parametrize("method", GENERAL_METHODS)
def test_bad_voxels_are_marked_and_spoil_no_other(tmp_path, method):
    signals, label = images(method), "MWFmap" if method == "nnls" else "T1map"
    clean = mapped(make_job(tmp_path / "clean", method), label)
    signals[0, 0, 0, 1], signals[1, 0, 0, 2], signals[2, 0, 0], signals[3, 0, 0] = np.nan, np.inf, 0, -5
    found = mapped(make_job(tmp_path, method, signals), label)
    assert np.isnan(found[:4, 0, 0]).all()
    assert read_map(tmp_path / "maps", "desc-status_dseg")[:4, 0, 0].tolist() == [2] * 4
    found[:4, 0, 0] = clean[:4, 0, 0]
    np.testing.assert_allclose(found, clean, rtol=0.02 if method == "regularized" else 0)


@pytest.mark.parametrize("stripped", [False, True])
def test_mask_and_noise_are_found(tmp_path, stripped):
    signals, inside = noisy(np.zeros((40, 40, 4, 4)), 0 if stripped else 2), np.zeros((40, 40, 4), bool)
    signals[8:32, 8:32], inside[8:32, 8:32] = images(shape=(24, 24, 4)), True
    np.testing.assert_array_equal(np.isfinite(mapped(make_job(tmp_path, signals=signals, noise=None))), inside)
    assert float(read_tsv(tmp_path / "maps/summary.tsv")[0]["noise"]) == pytest.approx(2, rel=0.12)


def claim_terabytes(path):
    data = bytearray(gzip.decompress(path.read_bytes()))
    struct.pack_into("<4h", data, 42, 30000, 30000, 300, 4)
    path.write_bytes(gzip.compress(data))


DAMAGE = {
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-300]),
    "is empty": lambda path: path.write_bytes(b""),
    "does not exist": lambda path: path.unlink(),
    "git-annex": lambda path: (path.unlink(), path.symlink_to("annex/objects/missing")),
    "over the limits": claim_terabytes,
    "no valid NIfTI": lambda path: path.write_text("text " * 200),
}


@pytest.mark.parametrize("cause", DAMAGE)
def test_a_damaged_file_is_named_with_the_cause(tmp_path, cause):
    job = make_job(tmp_path)
    DAMAGE[cause](tmp_path / "images.nii.gz")
    message = refused("map", job)
    assert cause in message
    assert "images.nii.gz" in message
    assert not (tmp_path / "maps").exists()


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(st.lists(st.tuples(st.integers(0, 347), st.sampled_from([0, 1, 4, 127, 128, 255])), min_size=1, max_size=12))
def test_any_header_is_read_or_refused(tmp_path_factory, changes):
    path = save(tmp_path_factory.getbasetemp() / "header.nii", np.ones((3, 4, 2, 2)))
    for offset, value in changes:
        patch(path, offset, "B", value)
    try:
        image = open_image(path)
        assert image.read().shape == (*image.grid.shape, image.volumes)
    except hpcqmri.InputError as error:
        assert "header.nii" in str(error)


def test_a_single_slice_takes_two_dimensional_maps(tmp_path, expected):
    save(tmp_path / "mask.nii", np.indices((8, 7))[0] > 1)
    save(tmp_path / "b1.nii", np.ones((8, 7)))
    job = edit(make_job(tmp_path, signals=images()[:, :, :1]), "input", mask="mask.nii", known={"b1": "b1.nii"})
    found = mapped(job)
    assert np.isnan(found[:2]).all()
    np.testing.assert_allclose(found[2:], expected[2:, :, :1], rtol=1e-5)
