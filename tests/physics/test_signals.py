import numpy as np
import pytest

from hpcqmri.physics.model import ScanModel
from hpcqmri.physics.sequences import SEQUENCES
from hpcqmri.physics.tissues import TISSUES
from tests import reference

SCANS = {
    "spgr": [
        {"flip": 5, "tr": 0.012, "te": 0.004},
        {"flip": 25, "tr": 0.012, "te": 0.004},
        {"flip": 9, "tr": 0.03, "te": 0},
    ],
    "dess": [{"flip": 30, "tr": 0.0175, "te": 0.00467}, {"flip": 8, "tr": 0.04, "te": 0.0}],
    "bssfp": [
        {"flip": 35, "tr": 0.005, "te": te, "phase_increment": phase}
        for te, phase in [(0.0025, 180), (0.005, 0), (0, 70)]
    ],
    "stfr": [
        {"flip": 15, "tip_up": up, "tip_up_phase": phase, "t_free": 0.008, "t_spoil": 0.0028, "te": te}
        for up, phase, te in [(11.6, -66, 0.004), (15, 104, 0.004), (0, 0, 0)]
    ],
    "mese": [
        {"echoes": 9, "echo_spacing": 0.01},
        {"echoes": 8, "echo_spacing": 0.012, "refocus": 150, "tr": 0.6},
        {"echoes": 3, "echo_spacing": 0.01, "refocus": 130, "tr": 0.8, "first_echo": 3},
    ],
    "se": [{"te": 0.03, "tr": 1.0}, {"te": 0.15}],
    "ir": [
        {"ti": 0.05, "tr": 1.4, "te": 0.014},
        {"ti": 1.35, "tr": 2.5, "te": 0},
        {"ti": 0.4, "tr": np.inf, "te": 0},
        {"ti": 3, "tr": 9, "te": 0},
    ],
    "look-locker": [
        {"readouts": 8, "flip": 12, "ti": 0.02, "spacing": 0.2, "tr": 1.6, "te": 0.003},
        {"readouts": 2, "flip": 5, "ti": 0.3, "spacing": 0.01, "before": 30, "after": 12, "tr": 2.0},
        {"readouts": 1, "flip": 40, "ti": 2.5, "spacing": 0.01},
    ],
}
WHITE = {
    "b1": 1.0, "b0": 0.0, "t1": 0.832, "t2": 0.0796, "mwf": 0.15, "t1_myelin": 0.4, "t2_myelin": 0.02, "t1_ie": 0.832,
    "t2_ie": 0.08, "b0_myelin": 15.0, "tau": 0.1, "f_macro": 0.1, "t1_macro": 1.0, "t2_macro": 2e-5, "tau_macro": 0.05,
    "f_csf": 0.1, "t1_csf": 3.5, "t2_csf": 0.25, "inversion": 0.9,
}  # fmt: skip
EQUAL = {
    f"{time}_{pool}": value for time, value in [("t1", 0.9), ("t2", 0.06)] for pool in ("myelin", "ie", "macro", "csf")
}
CASES = [
    WHITE | {"b1": 0.8, "b0": 23.0},
    WHITE | {"b1": 1.25, "b0": -71.0, "t2_macro": 0.03, "tau": 0.004},
    WHITE | {"b1": 0.9, "tau": np.inf, "tau_macro": np.inf},
    WHITE | EQUAL | {"b1": 0.7, "b0_myelin": 0.0},
    WHITE | EQUAL | {"b0_myelin": 0.0, "tau": np.inf, "tau_macro": 1e4},
    WHITE | EQUAL | {"b0_myelin": 0.0, "tau": np.inf, "tau_macro": np.inf},
    WHITE | {"mwf": 0.0, "t1_macro": 0.832},
    WHITE | {"f_macro": 0.0, "f_csf": 0.0},
]


def model_of(sequence, tissue, scans):
    return ScanModel([SEQUENCES[sequence](**scan) for scan in scans], TISSUES[tissue])


def assert_matches_reference(sequence, tissue, scans):
    model = model_of(sequence, tissue, scans)
    cases = [{name: case[name] for name in model.parameters} for case in CASES]
    ours = model.signal({name: np.array([case[name] for case in cases]) for name in model.parameters})
    slow = [reference.signal([{"sequence": sequence} | scan for scan in scans], case) for case in cases]
    np.testing.assert_allclose(ours.T, slow, rtol=0, atol=1e-10)


# A tissue with a semisolid has a reference of its own, in test_semisolid.py.
every_tissue = pytest.mark.parametrize(
    "tissue", [name for name, tissue in TISSUES.items() if not (tissue.spectral or tissue.has_semisolid)]
)


@every_tissue
@pytest.mark.parametrize("sequence", SCANS)
def test_every_pair_matches_matrix_exponentials(sequence, tissue):
    assert_matches_reference(sequence, tissue, SCANS[sequence])


@every_tissue
def test_spgr_with_no_echo_time_matches_too(tissue):
    assert_matches_reference("spgr", tissue, [scan | {"te": 0} for scan in SCANS["spgr"]])


STFR = {"flip": 15, "tip_up": 13.3, "tip_up_phase": 25.9, "t_free": "7.856 ms", "t_spoil": "3.144 ms", "te": "3.928 ms"}


@pytest.mark.parametrize(
    ("sequence", "tissue", "scan", "fields", "expected"),
    [
        ("dess", "single", SCANS["dess"][0], {"b1": 0.9}, [0.11416677, 0.07204808]),
        ("stfr", "single", SCANS["stfr"][0], {"b1": 0.9, "b0": 17}, [0.03919767]),
        ("stfr", "three-pool-macro", STFR, {}, [0.15026568]),
        ("spgr", "three-pool-macro", {"flip": 4, "tr": 0.0133, "te": 0.003928}, {}, [0.05367085]),
    ],
)
def test_independently_computed_values(sequence, tissue, scan, fields, expected):
    np.testing.assert_allclose(model_of(sequence, tissue, [scan]).signal(WHITE | fields)[:, 0], expected, atol=6e-9)


def test_a_signal_does_not_depend_on_its_place_in_the_batch():
    model = model_of("stfr", "three-pool-macro", SCANS["stfr"])
    fractions = np.linspace(0, 0.3, 21)
    together = model.signal(WHITE | {"mwf": fractions})
    np.testing.assert_array_equal(together[:, 13:], model.signal(WHITE | {"mwf": fractions[13:]}))


def test_later_pulses_may_have_another_angle():
    scans = [{"sequence": "mese", "echoes": 8, "echo_spacing": 0.01, "later_refocus": 130, "tr": 0.5}]
    values = {"t1": 0.9, "t2": 0.07, "b1": 0.85}
    found = model_of("mese", "single", [{key: value for key, value in scans[0].items() if key != "sequence"}])
    np.testing.assert_allclose(found.signal(values | {"b0": 0})[:, 0], reference.signal(scans, values), atol=1e-10)
