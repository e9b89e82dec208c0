import numpy as np
import pytest

import hpcqmri
from hpcqmri.spec.doubts import protocol_warnings
from hpcqmri.spec.job import load_job
from tests.support import MESE, SPGR_DESS, images, make_job, preset_tables, save, succeeds, write_json


@pytest.mark.parametrize(
    ("scans", "method", "priors", "expected"),
    [
        (SPGR_DESS, "lsq", {}, "flip angles are taken as exact"),
        (SPGR_DESS[2:], "lsq", {"t1": 1}, "flip angles are taken as exact"),
        (MESE, "lsq", {}, "refocusing is taken as exact"),
        (MESE, "moments", {"b1": 0.8}, "neglects stimulated echoes"),
        (MESE, "lsq", {"b1": {"uniform": [0.5, 1.5]}}, "2 - b1"),
        ([MESE[0] | {"echoes": 3}], "nnls", {}, "can't resolve"),
        ([{"sequence": "spgr", "flip": 20, "tr": 0.05, "te": [0.01, 0.03]}], "lsq", {}, "T2*"),
    ],
)
def test_a_doubtful_protocol_gets_its_one_warning(scans, method, priors, expected):
    model = {"tissue": "spectrum" if method == "nnls" else "single", "priors": priors}
    (warning,) = protocol_warnings(
        load_job({"scans": scans, "model": model, "estimator": {"method": method}}).estimator(), []
    )
    assert expected in warning


def test_signed_inversion_recovery_is_refused_and_a_null_is_no_fault():
    job = preset_tables("irt1")
    signals = hpcqmri.signal(job, t1=np.array([0.6, 0.6]), inversion=1, m0=30).round()
    assert 0 in signals
    assert set(hpcqmri.fit(job, signals, noise=0.3)["status"]) <= {1, 4}
    with pytest.raises(hpcqmri.InputError, match="Give magnitudes"):
        hpcqmri.fit(job, signals * [-1, 1, 1, 1], noise=0.3)


def test_images_in_the_wrong_order_are_told_by_their_sidecars(tmp_path):
    for flip, volumes in zip((5, 15, 30), np.split(images(), [1, 2], axis=3), strict=True):
        save(tmp_path / f"fa{flip}.nii", volumes)
        write_json(tmp_path / f"fa{flip}.json", {"FlipAngle": flip})
    (tmp_path / "fa30.json").write_text("{not JSON")
    assert "sidecar says" not in succeeds("map", make_job(tmp_path, images="fa*.nii")).err
    swapped = succeeds("map", make_job(tmp_path, images=["fa15.nii", "fa5.nii", "fa30.nii"]), "--overwrite")
    assert "fa15.nii is fitted with a flip angle of 5°, but its sidecar says 15°" in swapped.err
