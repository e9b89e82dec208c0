import numpy as np
import pytest

import hpcqmri
from hpcqmri.discovery.protocol_checks import protocol_warnings
from hpcqmri.spec.job import load_job
from tests.support import MESE, SPGR_DESS, preset_tables


@pytest.mark.parametrize(
    ("scans", "method", "priors", "expected"),
    [
        (SPGR_DESS, "lsq", {}, "flip angles are taken as exact"),
        (SPGR_DESS[2:], "lsq", {"t1": 1}, "flip angles are taken as exact"),
        (MESE, "lsq", {}, "refocusing is taken as exact"),
        (MESE, "moments", {"b1": 0.8}, "neglects stimulated echoes"),
        (MESE, "lsq", {"b1": {"uniform": [0.5, 1.5]}}, "2 - b1"),
        ([MESE[0] | {"echoes": 3}], "nnls", {}, "can't resolve"),
    ],
)
def test_a_doubtful_protocol_gets_its_one_warning(scans, method, priors, expected):
    model = {"tissue": "spectrum" if method == "nnls" else "single", "priors": priors}
    (warning,) = protocol_warnings(
        load_job({"scans": scans, "model": model, "estimator": {"method": method}}).estimator(), []
    )
    assert expected in warning


def test_a_null_is_no_fault():
    job = preset_tables("irt1")
    signals = hpcqmri.signal(job, t1=np.array([0.6, 0.6]), inversion=1, m0=30).round()
    assert 0 in signals
    assert set(hpcqmri.fit(job, signals, noise=0.3)["status"]) <= {1, 4}
