"""Real spoiling: the steady state, the fits, the sidecars and the diagnosis."""

import numpy as np
import pytest

import hpcqmri
from hpcqmri.physics.tissues import TISSUES
from tests import reference
from tests.physics.test_signals import WHITE
from tests.support import QUICK_OPTIONS, noisy, preset_tables, read_map, refused, save, succeeds, write_json, write_toml

SPGR = {"sequence": "spgr", "flip": 20, "tr": 0.015}
STFR = {"sequence": "stfr", "flip": 15, "tip_up": 11.6, "tip_up_phase": -66, "t_free": 0.008, "t_spoil": 0.0028}
STFR |= {"te": 0.004}


def signal(scans, tissue="single", model=None, **values):
    return hpcqmri.signal({"scans": scans, "model": {"tissue": tissue} | (model or {})}, **values)


@pytest.mark.parametrize(
    ("tissue", "increment", "cycles"),
    [
        ("single", 50, 0),
        ("single", 0, 1),
        ("two-pool", 180, 2),
        ("two-pool-exchange", 150, 0),
        ("three-pool-macro", 117, 2),
        ("three-pool-macro", -117, 2),
        ("three-pool-macro-csf", 50, 3),
    ],
)
def test_the_steady_state_is_that_of_stepped_spins(tissue, increment, cycles):
    values = {name: (WHITE | {"b0": 17, "b1": 0.9, "t1_csf": 1.2})[name] for name in TISSUES[tissue].parameters}
    keys = {"rf_spoiling": increment, "spoiler_cycles": cycles}
    found = signal([STFR | keys, SPGR | keys | {"te": 0.003}], tissue, {"diffusivity": 1e-3}, **values)
    spins = reference.Spins(values)
    settings = (15, 11.6, -66, 0.008, 0.0028, 0.004), (20, 0, 0, 0.0122, 0.0028, 0.003)
    expected = [reference.really_spoiled(spins, *own, increment, cycles, 1e-3) for own in settings]
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_no_increment_is_the_first_echo_of_dess_even_for_fluid():
    t2 = np.array([0.01, 0.08, 2.0])
    dess = signal([{"sequence": "dess", "flip": 20, "tr": 0.015, "te": 0}], t1=4, t2=t2)[:, 0]
    np.testing.assert_allclose(signal([SPGR | {"rf_spoiling": 0}], t1=4, t2=t2)[:, 0], dess, rtol=1e-6)


def test_a_signal_does_not_depend_on_its_neighbours_orders():
    scans = [SPGR | {"rf_spoiling": 117}]
    assert signal(scans, t1=1, t2=np.array([0.05, 1.0]))[0] == signal(scans, t1=1, t2=0.05)


@pytest.mark.parametrize("method", ["lsq", "moments", "vpm"])
@pytest.mark.parametrize("keys", [{"rf_spoiling": 50}, {"rf_spoiling": 117, "spoiler_cycles": 2}, {"rf_spoiling": 150}])
def test_t1_from_variable_flips_at_a_t2_that_the_fit_does_not_know(method, keys):
    job = preset_tables("vfa-t1") | {"scans": [SPGR | {"flip": [3, 20]} | keys], "estimator": {"method": method}}
    job["model"]["priors"]["t1"] |= {"points": 3000} if method == "vpm" else {}
    t1, t2 = np.meshgrid([0.6, 1.0, 1.6], [0.06, 0.08, 0.1])
    maps = hpcqmri.fit(job, hpcqmri.signal(job, t1=t1, t2=t2, b1=1.0), known={"b1": 1.0}, noise=1e-4)
    np.testing.assert_allclose(maps["t1"], t1, rtol=0.015)
    np.testing.assert_allclose(maps["t1"][1], t1[1], rtol=2e-3)


@pytest.mark.parametrize("increment", [0, 50])
def test_the_keys_come_from_the_sidecars(tmp_path, increment):
    keys = {"rf_spoiling": increment, "spoiler_cycles": 2, "spoiler_duration": 0.004}
    volumes = signal([SPGR | {"flip": [3, 20]} | keys], t1=np.ones((4, 4, 2)), t2=0.08)
    for number, flip in enumerate((3, 20)):
        stem = tmp_path / f"raw/sub-01/anat/sub-01_flip-{number}_VFA"
        sidecar = {"FlipAngle": flip, "RepetitionTimeExcitation": 0.015, "SpoilingRFPhaseIncrement": increment}
        save(stem.with_suffix(".nii"), volumes[..., number])
        spoiler = {"SpoilingGradientMoment": 2 / 42.577, "SpoilingGradientDuration": 0.004}
        write_json(stem.with_suffix(".json"), sidecar | spoiler)
    said = succeeds("bids", tmp_path / "raw", tmp_path / "maps", "participant", "--preset", "vfa-t1").err
    np.testing.assert_allclose(read_map(tmp_path / "maps", "T1map"), 1, rtol=2e-3)
    assert ("depends strongly on T2" in said) == (increment == 0)
    assert f"phase increment of {increment}°, a spoiler of 2 cycles" in (tmp_path / "maps/sub-01.html").read_text()


def design_a(increment):
    job = preset_tables("stfr3-perk") | {"estimator": {"method": "perk"} | QUICK_OPTIONS["perk"]}
    keys = {} if increment is None else {"rf_spoiling": increment, "spoiler_cycles": 2}
    return job | {"scans": [scan | keys for scan in job["scans"]]}


@pytest.mark.parametrize(
    ("truth", "stated", "advice"),
    [(117, None, "Set rf_spoiling = 117"), (-117, 117, "opposite sign of rf_spoiling"), (117, 117, None)],
)
def test_the_diagnosis_names_the_spoiling_that_fits(recwarn, truth, stated, advice):
    fields = {"b0": np.linspace(-40, 40, 600), "b1": np.full(600, 1.05)}
    tissue = {name: WHITE[name] for name in TISSUES["three-pool-macro"].parameters} | fields
    signals = noisy(hpcqmri.signal(design_a(truth), **tissue), 5e-4)
    maps = hpcqmri.fit(design_a(stated), signals, known=fields, noise=5e-4)
    said = " ".join(str(warning.message) for warning in recwarn if "no semisolid" not in str(warning.message))
    assert advice in said if advice else not said
    assert advice or (maps["status"] == 1).mean() > 0.95


def test_the_spoiled_protocol_has_no_sign_to_mistake():
    job = preset_tables("stfr3-perk-spoiled")
    opposite = job | {"scans": [scan | {"rf_spoiling": -scan["rf_spoiling"]} for scan in job["scans"]]}
    tissue = {name: WHITE[name] for name in TISSUES["three-pool-macro"].parameters} | {"b0": 17}
    np.testing.assert_allclose(hpcqmri.signal(job, **tissue), hpcqmri.signal(opposite, **tissue), rtol=1e-9)


def test_a_design_may_choose_its_increment(tmp_path):
    scans = [SPGR | {"flip": [4, 25], "rf_spoiling": {"range": [20, 170]}, "spoiler_cycles": 4}]
    settings = {"weights": {"t1": 1}, "noise": 1e-3, "starts": 2, "points": 16}
    model = {"tissue": "single", "priors": {"t1": {"uniform": [0.8, 1.2]}}}
    hpcqmri.design_scans({"scans": scans, "model": model, "design": settings}, tmp_path)
    assert "rf_spoiling" in (tmp_path / "scans.toml").read_text()


@pytest.mark.parametrize(
    ("scan", "model", "cause"),
    [
        ({"sequence": "se", "te": [0.01, 0.1], "rf_spoiling": 117}, {}, "has no RF spoiling"),
        (SPGR | {"rf_spoiling": 117, "spoiler_cycles": 2000}, {}, "From cycles per metre, write 2"),
        (SPGR | {"rf_spoiling": 117, "spoiler_cycles": 0.047}, {}, "From a moment in mT·s/m, write 2"),
        (SPGR, {"diffusivity": 0.8}, "mm²/s"),
        (SPGR, {"diffusivity": 0.8e-9}, "mm²/s"),
    ],
)
def test_mistakes_are_refused_with_their_cause(tmp_path, scan, model, cause):
    tables = {"input": {"images": "a.nii"}, "scans": [scan], "model": {"tissue": "single"} | model}
    assert cause in refused("map", write_toml(tmp_path / "job.toml", tables | {"estimator": {"method": "lsq"}}))
