import numpy as np
import pytest

import hpcqmri
from tests import reference
from tests.support import WHITE


def fitted(scans, b1=1.0):
    job = {"scans": scans, "model": {"tissue": "single"}, "estimator": {"method": "moments"}}
    signal = reference.signal(scans, WHITE | {"b1": b1})
    return hpcqmri.fit(job, signal[None], known={"b1": np.array([b1])}, noise=1e-4)


def test_variable_flip_angles_give_t1():
    maps = fitted([{"sequence": "spgr", "flip": flip, "tr": 0.012} for flip in (3, 9, 25)], b1=1.15)
    assert (maps["t1"][0], maps["m0"][0]) == pytest.approx((WHITE["t1"], WHITE["m0"]))


def test_spin_echoes_give_t2():
    scans = [{"sequence": "se", "te": te} for te in (0.01, 0.03, 0.06, 0.15)]
    assert fitted(scans)["t2"][0] == pytest.approx(WHITE["t2"])


def test_dess_ratio_reads_low_as_the_thesis_found():
    t2 = fitted([{"sequence": "dess", "flip": 45, "tr": 0.0175, "te": 0.00467}])["t2"][0]
    assert t2 == pytest.approx(0.06813, rel=0.01)


def test_refuses_scans_without_a_closed_form():
    with pytest.raises(hpcqmri.InputError, match="use method 'lsq'"):
        fitted([{"sequence": "bssfp", "flip": flip, "tr": 0.005, "te": 0, "phase_increment": 180} for flip in (9, 40)])
