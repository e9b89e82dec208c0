"""Which raw B1 images make one scan, and whether a B1 scan or map suits the series."""

import numpy as np
import pytest

from tests.discovery.test_bids_auxiliary import B1, vfa_dataset
from tests.discovery.test_sidecars import T1, put
from tests.exports import warnings_in
from tests.support import AFFINE, SHAPE, cli, ramp, read_map, save, succeeds, write_json

ANATOMY = 700 * ramp(0.9, 1.1, 0)


def afi(number):
    mz = np.ones(SHAPE)
    signals = []
    for tr in [0.02, 0.1] * 200:
        signals.append(mz)
        mz = 1 + (mz * np.cos(np.radians(60) * B1) - 1) * np.exp(-tr / 1.2)
    return ANATOMY * signals[number - 3], {"FlipAngle": 60, "RepetitionTimeExcitation": (0.02, 0.1)[number - 1]}


def dam(flip):
    return ANATOMY * np.sin(np.radians(flip) * B1), {"FlipAngle": flip}


ANAT = ANATOMY, {"FlipAngle": 8, "ImageComments": "anatomical image", "ImageType": ["ORIGINAL", "M"]}
FAMP = 800 * B1, {"FlipAngle": 80, "ImageType": ["DERIVED", "FLIP ANGLE MAP"]}
MEANT = {"IntendedFor": "anat/sub-01_flip-1_VFA.nii"}
SPLIT = [
    {"acq-anat_run-1_TB1TFL": ANAT, "acq-famp_run-2_TB1TFL": FAMP},
    {"acq-b1map_run-01_TB1TFL": ANAT, "acq-b1map_run-02_TB1TFL": FAMP},
    {"acq-anat_run-1_TB1TFL": ANAT, "acq-anat_run-2_TB1TFL": ANAT, "acq-famp_run-2_TB1TFL": FAMP},
    {"acq-tr1_run-1_TB1AFI": afi(1), "acq-tr2_run-2_TB1AFI": afi(2)},
    {"acq-long_TB1AFI": afi(2), "acq-short_TB1AFI": afi(1)},
    {"run-1_flip-1_TB1DAM": dam(60), "run-2_flip-2_TB1DAM": dam(120)},
    {"acq-fa60_TB1DAM": dam(60), "acq-fa120_TB1DAM": dam(120)},
    {
        "run-1_TB1DAM": (0.7 * dam(60)[0], dam(60)[1]),
        "run-2_TB1DAM": dam(120),
        "run-3_TB1DAM": dam(60),
        "run-4_TB1DAM": (dam(120)[0], dam(120)[1] | MEANT),
    },
]


def put_b1(root, pieces):
    for name, (values, keys) in pieces.items():
        put(root / "raw/sub-01/fmap", f"sub-01_{name}", values, **keys)


def assert_right(root):
    np.testing.assert_allclose(read_map(root / "maps", "T1map"), T1, rtol=0.03)


def put_elsewhere(root, name, values, slices, **keys):
    affine = AFFINE.copy()
    affine[:3, 3] += slices * AFFINE[:3, 2]
    path = save(root / f"raw/sub-01/fmap/sub-01_{name}.nii", values, affine)
    write_json(path.with_suffix(".json"), keys)


@pytest.mark.parametrize("pieces", SPLIT)
def test_pieces_join_whatever_run_and_acq_say(tmp_path, pieces):
    put_b1(tmp_path, pieces)
    assert not warnings_in(succeeds("map", vfa_dataset(tmp_path)).err)
    assert_right(tmp_path)


@pytest.mark.parametrize(
    "pieces",
    [
        {"run-1_TB1DAM": (dam(60)[0], {"FlipAngle": 60, "ScanOptions": "FS"}), "run-2_TB1DAM": dam(120)},
        {"run-1_TB1TFL": ANAT, "run-2_TB1TFL": FAMP, "run-3_TB1TFL": ANAT, "run-4_TB1TFL": FAMP},
    ],
)
def test_pieces_that_disagree_and_rival_scans_are_not_used(tmp_path, pieces):
    put_b1(tmp_path, pieces)
    assert "is a raw B1 scan, and is not used" in succeeds("map", vfa_dataset(tmp_path)).err


@pytest.mark.parametrize(("suffix", "nominal"), [("TB1TFL", 800), ("TB1map", 100)])
def test_b1_of_another_place_is_named_and_yields_to_one_that_covers(tmp_path, suffix, nominal):
    path = vfa_dataset(tmp_path)
    put_elsewhere(tmp_path, f"acq-brain_{suffix}", 0.8 * nominal * B1, 40, FlipAngle=80)
    said = cli("map", path, "--out", tmp_path / "without")
    assert "doesn't cover" in said.err + said.out
    put_elsewhere(tmp_path, f"acq-neck_{suffix}", nominal * B1, 0, FlipAngle=80)
    assert not warnings_in(succeeds("map", path).err)
    assert_right(tmp_path)


@pytest.mark.parametrize(("suffix", "nominal"), [("TB1TFL", 800), ("TB1map", 100)])
def test_b1_of_a_part_says_how_much_it_misses(tmp_path, suffix, nominal):
    put_elsewhere(tmp_path, suffix, nominal * B1[..., 2:], 2, FlipAngle=80)
    assert "doesn't cover 40% of the voxels" in succeeds("map", vfa_dataset(tmp_path)).err


@pytest.mark.parametrize(("voltage", "warns"), [(248.5, False), (253, False), (240, True)])
def test_only_a_change_of_voltage_that_matters_is_warned_of(tmp_path, voltage, warns):
    path = vfa_dataset(tmp_path)
    write_json(tmp_path / "raw/VFA.json", {"TxRefAmp": 250})
    put_b1(tmp_path, {"TB1map": (100 * B1 * voltage / 250, {"TxRefAmp": voltage})})
    said = succeeds("map", path).err
    assert "B1 is multiplied" in said
    assert bool(warnings_in(said)) == warns
    np.testing.assert_allclose(read_map(tmp_path / "maps", "T1map"), T1, rtol=1e-3)
