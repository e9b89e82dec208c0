"""A design under a limit on RF power, and with a noise for each table of scans."""

import json
import math
import tomllib

import numpy as np
import pytest
from scipy.optimize import nnls

import hpcqmri
from hpcqmri.design import search as stages
from hpcqmri.physics.sequences import SEQUENCES
from hpcqmri.spec.design import load_design
from hpcqmri.spec.scans import parse_scans
from tests.support import read_tsv, refused, succeeds, write_toml

SPGR = {"sequence": "spgr", "flip": {"range": [2, 40]}, "tr": {"range": [0.006, 0.03]}, "te": 0.002}
DESS = {"sequence": "dess", "count": 2, "flip": {"range": [5, 60]}, "tr": {"range": [0.008, 0.03]}, "te": 0.002}
MODEL = {"tissue": "single", "priors": {"t1": {"uniform": [0.8, 1.4]}, "t2": {"uniform": [0.05, 0.12]}}}
SETTINGS = {"weights": {"t1": 0.1, "t2": 1}, "noise": 4e-4, "total_time": 0.045, "points": 16, "starts": 3}
PASSING = {"flip": 12, "tr": "8 ms"}
LIMIT = 12**2 / 0.008


def design(scans=(SPGR, DESS), **settings):
    return {"scans": list(scans), "model": MODEL, "design": SETTINGS | {"finalists": 1} | settings}


def greatest_power(scans):
    return max(scan["flip"] ** 2 / scan["tr"] for scan in scans)


# Each sequence's settings, the pulses of one repetition, and its length.
PULSES = {
    "spgr": ({"flip": 10, "tr": 0.01}, [10], 0.01),
    "dess": ({"flip": 30, "tr": 0.02, "te": 0.004}, [30], 0.02),
    "bssfp": ({"flip": 50, "tr": 0.005}, [50], 0.005),
    "stfr": ({"flip": 15, "tip_up": 9, "tip_up_phase": 70, "t_free": 0.008, "t_spoil": 0.002, "te": 0}, [15, 9], 0.01),
    "mese": (
        {"echoes": 3, "first_echo": 2, "echo_spacing": 0.01, "refocus": 160, "later_refocus": 120, "tr": 2},
        [90, 160, 120, 120, 120],
        2,
    ),
    "se": ({"te": 0.02, "tr": 1}, [90, 180], 1),
    "ir": ({"ti": 0.5, "tr": 3}, [180, 90, 180], 3),
    "look-locker": (
        {"readouts": 3, "before": 1, "after": 2, "flip": 8, "ti": 0.1, "spacing": 0.05, "tr": 4},
        [180, *[8] * 6],
        4,
    ),
    "mp2rage": (
        {"ti": [0.7, 2.5], "flip": [4, 5], "tr": 5, "spacing": 0.007, "shots": [44, 88]},
        [180, *[4] * 132, *[5] * 132],
        5,
    ),
}


@pytest.mark.parametrize("sequence", SEQUENCES)
def test_every_pulse_of_a_sequence_counts(sequence):
    table, pulses, seconds = PULSES[sequence]
    (scan,) = parse_scans([{"sequence": sequence} | table])
    assert scan.rf_power == pytest.approx(np.square(pulses).sum() / seconds)


def test_a_limited_design_keeps_its_limit_and_beats_capped_flips(tmp_path):
    free = hpcqmri.design_scans(design(), tmp_path / "free", workers=1)
    assert free.optima[0]["rf_power"] == pytest.approx(greatest_power(free.scans))
    assert greatest_power(free.scans) > 2 * LIMIT

    file = write_toml(tmp_path / "limited.toml", design(max_rf_power=PASSING))
    assert "rf_power" in succeeds("design", file, "--out", tmp_path / "limited", "--workers", 1).out
    limited = json.loads((tmp_path / "limited/design.json").read_text())
    assert 0.998 * LIMIT < greatest_power(limited["scans"]) <= LIMIT
    assert limited["rf_power"] == pytest.approx(greatest_power(limited["scans"]))
    assert float(read_tsv(tmp_path / "limited/optima.tsv")[0]["rf_power"]) == pytest.approx(limited["rf_power"], 1e-5)

    def capped(scan):
        highest = math.sqrt(LIMIT * scan["tr"]["range"][0])
        return scan | {"flip": {"range": [scan["flip"]["range"][0], highest]}}

    def clipped(scan):
        return scan | {"flip": min(scan["flip"], math.sqrt(LIMIT * scan["tr"]))}

    for name, scans in {"capped": map(capped, (SPGR, DESS)), "clipped": map(clipped, free.scans)}.items():
        cost = hpcqmri.design_scans(design(scans), tmp_path / name, workers=1).cost
        assert free.cost < limited["cost"] < cost


def test_a_limited_optimum_meets_the_optimality_conditions():
    search = load_design(design(max_rf_power=PASSING)).profiles[0].search
    position = search.finish(search.start(0, 0)["position"])["position"]
    points = search.make_points()

    def cost_and_constraints(x):
        """The log cost, and then all that must not be positive."""
        scans = search.space.scans(x)
        powers = [scan.flip**2 / scan.tr / LIMIT - 1 for scan in scans]
        time = sum(scan.tr for scan in scans) / 0.045 - 1
        return np.array([math.log(search.costs(x, points) @ points.weights), *powers, time, *-x, *x - 1])

    values = cost_and_constraints(position)
    steps = np.where(position > 0.5, -1e-5, 1e-5)
    slopes = np.array([cost_and_constraints(position + step) - values for step in np.diag(steps)]) / steps[:, None]
    active = values[1:] > -1e-5
    assert values[1:].max() < 1e-8
    assert active[:3].any()
    _, residual = nnls(slopes[:, 1:][:, active], -slopes[:, 0])
    assert residual < 0.01 * np.linalg.norm(slopes[:, 0])


@pytest.mark.parametrize(
    "settings",
    [
        {"criterion": "minmax", "broad": {"t1": {"uniform": [0.5, 2]}}, "tolerance": 0.05},
        {"criterion": "quantile"},
        {"criterion": "bayesian", "points": 128},
    ],
)
def test_every_stage_keeps_the_limit(tmp_path, monkeypatch, settings):
    for name, size in {"ROUGH_SAMPLE": 8, "SUBSAMPLE": 16, "FINAL_SAMPLE": 32}.items():
        monkeypatch.setattr(stages, name, size)
    content = design(max_rf_power=PASSING, starts=2, **settings)
    hpcqmri.design_scans(content, tmp_path, workers=1)
    space = load_design(content).profiles[0].search.space
    stored = [path for path in tmp_path.glob(".hpcqmri/work/prepared/*.npz") if not path.name.startswith("perk")]
    expected = {"minmax": {"start", "robust"}, "quantile": {"start"}, "bayesian": {"rough", "polished"}}
    assert {path.name.partition("-")[0] for path in stored} == {"optimum", *expected[settings["criterion"]]}
    for path in stored:
        scans = space.scans(np.load(path)["position"], rounded=True)
        assert 0.99 * LIMIT < max(scan.rf_power for scan in scans) <= LIMIT


def test_any_position_is_brought_within_the_limit_and_the_budget_even_when_rounded():
    times = {"t_free": {"range": [0.001, 0.01]}, "t_spoil": {"range": [0.001, 0.004]}, "te": 0}
    stfr = {"sequence": "stfr", "flip": {"range": [3, 30]}, "tip_up": {"range": [2, 30]}, "tip_up_phase": 0} | times
    content = design([stfr, SPGR | {"flip": 7}, DESS], max_rf_power=2777, total_time=0.042)
    space = load_design(content).profiles[0].search.space
    random = np.random.default_rng(0)
    for position in random.uniform(-0.3, 1.3, (200, len(space.variables))).clip(0, 1):
        scans = space.scans(space.within_limits(position), rounded=True)
        assert max(scan.rf_power for scan in scans) <= 2777 * (1 + 1e-8)
        assert sum(scan.duration for scan in scans) <= 0.042 + 1e-8


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (design(max_rf_power={"flip": 2, "tr": "20 ms"}), "is 200 degrees² a second, and scans[2] needs 833.333"),
        (design(max_rf_power=1000), "take at least 0.056 s, but design.total_time = 0.045 s"),
        (design([SPGR, DESS | {"count": [0, 2]}], max_rf_power=200), "scans[2] needs 833.333"),
        (design([{"sequence": "se", "te": [0.01, 0.08]}], max_rf_power=1e5, total_time=None), "a finite `tr`"),
        (design([SPGR | {"mt": True}, DESS], max_rf_power=1e5), "MT pulse of scans[1]"),
        (design(max_rf_power={"flip": 30}), "design.max_rf_power.tr is missing"),
        (design(max_rf_power={"flip": 30, "tr": 5}), "design.max_rf_power.tr = 5 is over 1.5 s"),
        (design(max_rf_power={"flip": 30, "rt": 5}), "design.max_rf_power: unknown key 'rt'"),
        (design(max_rf_power="high"), "design.max_rf_power = 'high' must be a scan that passes"),
        (design(noise=[1, 2, 3]), "one for each [[scans]] table (2)"),
    ],
)
def test_what_cannot_be_met_is_refused_with_its_cause(tmp_path, content, cause):
    content["design"] = {key: value for key, value in content["design"].items() if value is not None}
    assert cause in refused("design", write_toml(tmp_path / "design.toml", content), "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def key_of(**settings):
    return load_design(design(**settings)).profiles[0].key


def test_stored_starts_go_by_what_the_new_keys_mean_however_they_are_typed():
    limited = key_of(max_rf_power=PASSING)
    assert key_of(MAX_RF_Power={"Flip": "12", "TR": " 8MS"}) == key_of(max_rf_power=LIMIT) == limited
    assert key_of(noise=[4e-4]) == key_of(noise=["4e-4", 4e-4]) == key_of(max_rf_power=1e9) == key_of()
    others = key_of(), key_of(max_rf_power=2e4), key_of(noise=[4e-4, 8e-4]), key_of(noise=[8e-4, 4e-4])
    assert len({limited, *others}) == 5


def test_each_table_has_its_own_noise_in_the_bound_the_ranking_and_the_job(tmp_path):
    content = design(noise=[4e-4, 1.2e-3], starts=1, rank_by="perk")
    result = hpcqmri.design_scans(content, tmp_path, workers=1)
    job = tomllib.loads((tmp_path / "job.toml").read_text())
    assert job["simulate"]["noise"] == [4e-4, 1.2e-3, 1.2e-3]
    tissues = load_design(content).profiles[0].search.make_points().values
    bounds = [
        hpcqmri.bounds(job, at={"t1": t1, "t2": t2}).sd for t1, t2 in zip(tissues["t1"], tissues["t2"], strict=True)
    ]
    assert result.cost == pytest.approx(np.mean([(0.1 * sd["t1"]) ** 2 + sd["t2"] ** 2 for sd in bounds]), rel=1e-4)
    assert result.optima[0]["perk_rmse"] == pytest.approx(math.sqrt(result.cost), rel=0.2)
