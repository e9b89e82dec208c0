"""Which scan had the MT pulse, which scans a method uses, and voxels that are stored in another order."""

import itertools

import nibabel
import numpy as np
import pytest

import hpcqmri
from hpcqmri.io.images.stack import Arrangement, Stack
from tests.exports import OBJECT, SHAPE, map_export, put, warnings_in
from tests.support import noisy, refused, succeeds, write_toml

TR = 0.025
TURN = [[2, -1], [0, 1], [1, -1]]
SHADING = 1 + np.indices(SHAPE).T @ [0.01, 0.02, 0.03]  # so that no turn of the object looks like another


def signal(flip, mt=False):
    recovered = np.exp(-TR)
    angle = np.radians(flip)
    return np.sin(angle) * (1 - recovered) / (1 - recovered * (1 - 0.02 * mt) * np.cos(angle))


MTR = pytest.approx(100 * (1 - signal(6, True) / signal(6)), rel=0.02)
MTSAT = pytest.approx(2, rel=0.05)
T1 = pytest.approx(1, rel=0.02)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def image(flip, mt=False):
    return noisy(2e4 * OBJECT * SHADING.T * signal(flip, mt), 1.5, seed=flip + mt)


def scan(path, flip, mt=False, values=None, **keys):
    values = image(flip, mt) if values is None else values
    return put(path, values, ScanningSequence="GR", FlipAngle=flip, RepetitionTime=TR, EchoTime=0.003, **keys)


def triplet(folder, names=("a", "b", "c"), keys=({}, {}, {})):
    settings = zip((1, 2, 3), names, (6, 6, 21), (False, True, False), keys, strict=True)
    return [scan(folder / f"{n}_{name}.nii", flip, mt, SeriesNumber=n, **more) for n, name, flip, mt, more in settings]


def turn(path, shift=0):
    turned = nibabel.load(path, mmap=False).as_reoriented(TURN)
    affine = turned.affine.copy()
    affine[0, 3] += shift
    nibabel.save(nibabel.Nifti1Image(turned.get_fdata(dtype=np.float32), affine), path)


def job(method, images="export/*.nii", source=None, **table):
    return {
        "input": {"images": images} | (source or {}),
        "scans": [{"sequence": "spgr"} | table],
        "model": {"tissue": "single"},
        "estimator": {"method": method},
        "output": {"dir": "maps", "report": False},
    }


def mapped(folder, tables):
    return succeeds("map", write_toml(folder / "job.toml", tables)).err


def middle(folder, suffix):
    (path,) = (path for path in folder.rglob(f"*_{suffix}.nii.gz") if "desc-" not in path.name)
    return np.nanmedian(nibabel.load(path).get_fdata()[OBJECT])


DENIED = ({"MTState": False},) * 3
EVIDENCE = [
    (("a", "b", "c"), ({}, {"ScanOptions": "MT_GEMS"}, {}), "its key ScanOptions"),
    (("a", "mt_off", "c"), ({"MTState": False}, {"MTState": True}, {"MTState": False}), "its key MTState"),
    (("gre_noMT", "gre_withMT", "t1"), ({}, {}, {}), "its name"),
    (("a", "b", "c"), ({}, {"SeriesDescription": "WIP MT ON"}, {}), "its name"),
    (("pdw", "mtw", "t1w"), DENIED, "its name and its brightness"),
    (("mtw", "mtw", "mtw"), ({}, {}, {}), "its brightness"),
    (("a", "b", "c"), DENIED, "its brightness"),
]


@pytest.mark.parametrize(("names", "keys", "cause"), EVIDENCE)
@pytest.mark.parametrize(("preset", "suffix", "truth"), [("mtsat", "MTsat", MTSAT), ("vfa-t1", "T1map", T1)])
def test_one_test_for_the_pulse_serves_every_preset(tmp_path, names, keys, cause, preset, suffix, truth):
    triplet(tmp_path / "export", names, keys)
    said = map_export(tmp_path, preset)
    assert middle(tmp_path, suffix) == truth
    assert f"by {cause}" in said
    assert bool(warnings_in(said)) == (preset == "vfa-t1" and cause == "its brightness")


@pytest.mark.parametrize("keys", [{}, {"MTState": True}, {"SeriesDescription": "MTon"}])
@pytest.mark.parametrize(
    ("preset", "suffix", "truth"), [("mtr", "MTRmap", MTR), ("mtsat", "MTsat", MTSAT), ("vfa-t1", "T1map", T1)]
)
def test_both_states_in_one_file(tmp_path, keys, preset, suffix, truth):
    both = np.stack([image(6, True), image(6)], axis=3)
    scan(tmp_path / "export/501.nii", 6, values=both, SeriesNumber=501, **keys)
    scan(tmp_path / "export/601.nii", 21, SeriesNumber=601)
    said = map_export(tmp_path, preset)
    assert middle(tmp_path, suffix) == truth
    assert "below that of volume 2 of 501.nii" in said
    assert preset == "vfa-t1" or not warnings_in(said)


def test_a_job_that_states_the_pulse_is_believed_for_a_file_with_one_key(tmp_path):
    scan(tmp_path / "export/501.nii", 6, values=np.stack([image(6), image(6, True)], axis=3), MTState=True)
    assert not warnings_in(mapped(tmp_path, job("mtr", mt=[False, True])))
    assert middle(tmp_path, "MTRmap") == MTR


@pytest.mark.parametrize("gain", [1, 0.7])
def test_a_repeat_is_no_pulse(tmp_path, gain):
    paths = triplet(tmp_path / "export")
    scan(paths[1], 6, values=gain * image(6), SeriesNumber=2)
    said = succeeds("init", "vfa-t1", "--from", "export").err
    assert "repeats" in said
    assert "MT pulse" not in said


def test_a_name_that_the_key_denies_is_warned_of_if_nothing_settles_it(tmp_path):
    scan(tmp_path / "export/1_mtw.nii", 6, MTState=False)
    scan(tmp_path / "export/2_t1w.nii", 21, MTState=False)
    assert "MTState is false" in warnings_in(mapped(tmp_path, job("lsq")))[0]
    assert middle(tmp_path, "T1map") == T1


def test_images_and_bids_leave_a_named_pulse_out_of_t1(tmp_path):
    triplet(tmp_path / "export", ("pdw", "mtw", "t1w"))
    assert "2_mtw.nii, by its name" in warnings_in(mapped(tmp_path, job("lsq")))[0]
    assert middle(tmp_path / "maps", "T1map") == T1
    for number, (name, flip) in enumerate((("pdw", 6), ("mtw", 6), ("t1w", 21)), 1):
        scan(tmp_path / f"raw/sub-01/anat/sub-01_flip-{number}_VFA.nii", flip, name == "mtw", ProtocolName=name)
    assert not warnings_in(succeeds("bids", "raw", "bids", "participant", "--preset", "vfa-t1").err)
    assert middle(tmp_path / "bids", "T1map") == T1


@pytest.mark.parametrize("table", [{}, {"flip": [6, 6, 21], "mt": [False, True, False], "tr": TR}])
@pytest.mark.parametrize("source", [{}, {"noise": [1.5, 1.5, 9]}])
def test_an_unused_scan_is_left_out_before_any_check(tmp_path, table, source):
    paths = triplet(tmp_path / "export", ("pdw", "mtw", "t1w"), ({"TxRefAmp": 240},) * 3)
    scan(paths[2], 21, values=image(21)[1:], TxRefAmp=300)
    said = mapped(tmp_path, job("mtr", source=source, **table))
    assert not warnings_in(said)
    assert "doesn't use them: 3_t1w.nii" in said
    assert middle(tmp_path, "MTRmap") == MTR


def test_mtsat_leaves_out_the_flip_in_between(tmp_path):
    triplet(tmp_path / "export", ("pdw", "mtw", "t1w"))
    scan(tmp_path / "export/0_ernst.nii", 12, values=image(12) / 2)
    assert "doesn't use them: 0_ernst.nii" in mapped(tmp_path, job("mtsat"))
    assert middle(tmp_path, "MTsat") == MTSAT


@pytest.mark.parametrize(("elements", "warns"), [("SP1;HC6,7", False), ("HC6,7", True), (None, True)])
def test_a_coils_name_matters_unless_its_elements_agree(tmp_path, elements, warns):
    paths = triplet(
        tmp_path / "export", keys=({"ReceiveCoilName": "Head", "ReceiveCoilActiveElements": "HC6,7;SP1"},) * 3
    )
    scan(paths[2], 21, ReceiveCoilName="Spine", ReceiveCoilActiveElements=elements)
    assert bool(warnings_in(mapped(tmp_path, job("mtsat")))) == warns


def test_every_order_of_the_same_voxels_is_read_alike(tmp_path):
    values = np.random.default_rng(0).random((3, 4, 5, 2), np.float32)
    oblique = nibabel.affines.from_matvec(nibabel.eulerangles.euler2mat(0.7, 0.3, 0.2) * [1, 2, 3], [5, 6, 7])
    first = nibabel.Nifti1Image(values, oblique)
    nibabel.save(first, "first.nii")
    for axes, signs in itertools.product(itertools.permutations(range(3)), itertools.product((1, -1), repeat=3)):
        nibabel.save(first.as_reoriented(np.transpose([axes, signs])), "second.nii")
        volumes = dict(Stack(["first.nii", "second.nii"], Arrangement()).volumes([2, 3]))
        np.testing.assert_array_equal(np.stack([volumes[2], volumes[3]], axis=3), values)
        ((_, magnitude),) = Stack(["first.nii", "second.nii"], Arrangement(paired=True)).volumes([1])
        np.testing.assert_allclose(magnitude, np.sqrt(2) * values[..., 1], rtol=1e-6)


def test_a_turned_image_that_has_also_moved_is_refused(tmp_path):
    paths = triplet(tmp_path / "export")
    turn(paths[2], shift=2)
    assert "different grids" in refused("map", write_toml(tmp_path / "job.toml", job("mtsat")))


def test_a_turned_scan_gives_the_same_map_by_init_and_by_fit(tmp_path):
    paths = triplet(tmp_path / "export", keys=({"PhaseEncodingDirection": "j"},) * 3)
    expected = hpcqmri.fit(job("mtsat"), paths, mask=OBJECT)["t1"].get_fdata()
    turn(scan(paths[2], 21, SeriesNumber=3, PhaseEncodingDirection="i"))
    np.testing.assert_array_equal(hpcqmri.fit(job("mtsat"), paths, mask=OBJECT)["t1"].get_fdata(), expected)
    assert not warnings_in(map_export(tmp_path, "mtsat"))
    (path,) = (path for path in tmp_path.rglob("*_T1map.nii.gz") if "desc-" not in path.name)
    np.testing.assert_allclose(nibabel.load(path).get_fdata()[OBJECT], expected[OBJECT], rtol=1e-3)


def test_images_in_roles_are_turned_too(tmp_path):
    scans = [{"sequence": "mp2rage", "ti": [0.7, 2.5], "flip": [4, 5], "tr": 5, "spacing": 0.007, "shots": 176}]
    tables = job("mp2rage") | {"scans": scans}
    t1 = SHADING.T
    signals = 1e4 * hpcqmri.signal(tables, t1=t1)
    for number, (part, factor) in itertools.product((1, 2), (("real", 0.6), ("imag", 0.8))):
        path = tmp_path / f"export/scan_inv-{number}_part-{part}_MP2RAGE.nii"
        put(path, factor * signals[..., number - 1], InversionTime=scans[0]["ti"][number - 1])
        if number == 2:
            turn(path)
    mapped(tmp_path, tables)
    (path,) = (path for path in tmp_path.rglob("*_T1map.nii.gz") if "desc-" not in path.name)
    np.testing.assert_allclose(nibabel.load(path).get_fdata(), t1, rtol=5e-3)
    fitted = hpcqmri.fit(tables, sorted(tmp_path.glob("export/*.nii")))
    np.testing.assert_allclose(fitted["t1"].get_fdata(), t1, rtol=5e-3)
