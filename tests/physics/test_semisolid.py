"""The tissue whose semisolid exchanges both ways, against a reference that steps through the repetitions."""

from dataclasses import replace

import numpy as np
import pytest

import hpcqmri
from hpcqmri.physics.slice_profile import SliceProfile
from tests import reference_mt
from tests.reference_mt import AFTER_STANISZ, AFTER_WANG, Spins, Tissue

SPGR = {"sequence": "spgr", "flip": 20, "tr": 0.015, "te": 0.003, "pulse_duration": 3e-4}
STFR = {"sequence": "stfr", "flip": 15, "tip_up": 11.6, "tip_up_phase": -66, "t_free": 0.008, "t_spoil": 0.0028}
STFR |= {"te": 0.004, "pulse_duration": 1e-3}
BSSFP = {"sequence": "bssfp", "flip": 40, "tr": 0.005, "te": 0.002, "phase_increment": 180, "pulse_duration": 2e-3}
DESS = {"sequence": "dess", "flip": 33, "tr": 0.0175, "te": 0.005, "pulse_duration": 5e-4}
MESE = {"sequence": "mese", "echoes": 6, "echo_spacing": 0.01, "tr": 0.9, "pulse_duration": 2e-3}
# Neighbours differ in one key, as scans that share a propagator must not share their saturation.
PROTOCOLS = {
    "spgr": [SPGR, SPGR | {"flip": 5}, SPGR | {"flip": 5, "pulse_duration": 1e-4}, SPGR | {"te": 0}],
    "stfr": [STFR, STFR | {"tip_up": 0.3}, STFR | {"flip": 40}, STFR | {"pulse_duration": 1e-4}],
    "bssfp": [BSSFP, BSSFP | {"flip": 10}, BSSFP | {"pulse_duration": 2e-4}, BSSFP | {"phase_increment": 70}],
    "dess": [DESS, DESS | {"flip": 15}, DESS | {"pulse_duration": 2e-3}],
    "mese": [
        MESE,
        MESE | {"refocus": 150, "later_refocus": 120, "first_echo": 2},
        MESE | {"tr": np.inf, "refocus": 140, "pulse_duration": 5e-4},
    ],
}


def random_tissue(seed):
    """Wider than the prior, and with uneven fields."""
    random = np.random.default_rng(seed)

    def between(low, high):
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    return Tissue(
        mwf=random.uniform(0, 0.45),
        t1_myelin=between(0.2, 3),
        t1_ie=between(0.6, 3),
        t2_myelin=between(0.008, 0.04),
        t2_ie=between(0.05, 0.2),
        b0_myelin=random.uniform(-10, 35),
        tau=between(0.01, 2),
        semisolid_ratio=between(0.01, 0.5),
        k_semisolid=between(1, 200),
        t1_semisolid=between(0.1, 2),
        myelin_affinity=between(0.5, 100),
        lineshape=between(8e-6, 20e-6),
        b0=random.uniform(-60, 60),
        b1=random.uniform(0.6, 1.4),
        m0=between(0.5, 2),
    )


UNEVEN = replace(AFTER_STANISZ, b0=17.0, b1=0.85)
ONE_T1 = replace(UNEVEN, t1_myelin=1.0, t1_ie=1.0, t1_semisolid=1.0, myelin_affinity=1.0)
EXAMPLES = [AFTER_STANISZ, replace(AFTER_WANG, b0=-25.0, b1=1.15)]
EDGES = [
    replace(UNEVEN, mwf=0.0),
    replace(UNEVEN, semisolid_ratio=0.0),
    replace(UNEVEN, mwf=0.0, semisolid_ratio=0.0),
    replace(UNEVEN, lineshape=0.0),
    # The two fast rates of Mz coincide, then the two slow ones nearly, and then all three nearly.
    replace(ONE_T1, k_semisolid=1 / (ONE_T1.tau * (1 - ONE_T1.mwf))),
    replace(ONE_T1, k_semisolid=0.1, semisolid_ratio=0.0, t1_semisolid=1.1111, tau=0.05),
    replace(ONE_T1, k_semisolid=0.1, semisolid_ratio=0.001, t1_semisolid=1.1105, tau=np.inf),
    replace(UNEVEN, t2_myelin=0.075, b0_myelin=0.0, tau=np.inf),  # the transverse rates coincide
]
TISSUES = [*EXAMPLES, *EDGES, *map(random_tissue, range(12))]


def signals(scans, tissues, **model):
    rows = [reference_mt.parameters(tissue) for tissue in tissues]
    values = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    return hpcqmri.signal({"scans": scans, "model": {"tissue": "three-pool-mt"} | model}, **values)


def test_the_examples_have_the_t1_of_their_papers():
    assert reference_mt.observed_t1(AFTER_STANISZ) == pytest.approx(1.08, abs=0.02)
    assert reference_mt.observed_t1(AFTER_WANG) == pytest.approx(1.1, abs=0.02)


@pytest.mark.parametrize("sequence", PROTOCOLS)
def test_each_sequence_has_the_references_steady_state(sequence):
    scans = PROTOCOLS[sequence]
    expected = [reference_mt.signal(scans, tissue) for tissue in TISSUES]
    np.testing.assert_allclose(signals(scans, TISSUES), expected, rtol=1e-6)


def test_a_single_spin_echo_is_a_train_of_one():
    scan = {"sequence": "se", "te": 0.03, "tr": 0.5, "pulse_duration": 2e-3}
    train = MESE | {"echoes": 1, "echo_spacing": 0.03, "tr": 0.5}
    expected = [reference_mt.signal([train], tissue) for tissue in TISSUES]
    np.testing.assert_allclose(signals([scan], TISSUES), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("keys", "tissues"),
    [
        ({"rf_spoiling": 117, "spoiler_cycles": 2}, EXAMPLES),
        ({"rf_spoiling": -50}, [UNEVEN, random_tissue(0)]),
        ({"rf_spoiling": 180, "spoiler_cycles": 3}, [EDGES[2], EDGES[4]]),
        ({"rf_spoiling": 0, "spoiler_cycles": 1}, [random_tissue(1), random_tissue(2)]),
    ],
)
def test_real_spoiling_has_the_references_steady_state(keys, tissues):
    scans = [STFR | keys, SPGR | keys | {"spoiler_duration": 0.004}]
    diffusing = [scan | {"diffusivity": 1e-3} for scan in scans]
    expected = [reference_mt.signal(diffusing, tissue) for tissue in tissues]
    np.testing.assert_allclose(signals(scans, tissues, diffusivity=1e-3), expected, rtol=1e-6)


class SpinsInASlice(Spins):
    """The water turns by its place's angles. The semisolid's line is so broad that it feels the whole pulse."""

    def __init__(self, tissue, pulse_duration, radians):
        super().__init__(tissue, pulse_duration)
        self.radians = radians

    def pulse(self, degrees, phase=0.0):
        step = super().pulse(np.degrees(self.radians[degrees]) / self.tissue.b1, phase)
        semisolid = reference_mt.SEMISOLID
        step[semisolid, semisolid] = super().pulse(degrees)[semisolid, semisolid]
        return step


@pytest.mark.parametrize("tissue", [UNEVEN, random_tissue(3)])
def test_a_slice_profile_is_the_sum_of_its_places(tissue):
    profile = SliceProfile()
    angles = []
    for key, degrees in (("excitation", 90), ("refocusing", 180)):
        cos, sin = profile.cos_sin(key, degrees, np.array([tissue.b1]))
        angles.append(np.arctan2(sin, cos)[:, 0])
    places = [SpinsInASlice(tissue, 2e-3, {90: excite, 180: refocus}) for excite, refocus in zip(*angles, strict=True)]
    echoes = np.sum([reference_mt.mese(spins, 6, 0.01, tr=0.9) for spins in places], axis=0)
    expected = tissue.m0 * 2 * profile.spacing * np.abs(echoes)
    np.testing.assert_allclose(signals([MESE | {"slice_profile": True}], [tissue])[0], expected, rtol=1e-6)
