"""Pulses for the steady state, judged by a simulation that shares nothing with the package."""

import json
import shutil
import tomllib

import numpy as np
import pypulseq
import pytest
from scipy.spatial.transform import Rotation

import hpcqmri
from hpcqmri.core.presets import preset
from hpcqmri.physics.slice_profile import windowed_sinc
from hpcqmri.pulses.algorithms import Limits, Search, minimise, small_tip_pulse
from hpcqmri.spec.pulse import load_pulse
from tests.support import cli, ramp, read_tsv, refused, save, succeeds, write_toml


def tables(name="pulse-slab", **changes):
    content = tomllib.loads(preset(name).read_text())
    return content | {key: content.get(key, {}) | table for key, table in changes.items()}


def steady_signal(rf, step, hertz, b0=0.0, balanced=False, tr=0.006, te=0.003):
    """Its magnitude, by repeating the train. `hertz` is what the gradient adds during the pulse."""
    zero = np.zeros(len(hertz))

    def relaxed(state, time):
        return state * np.exp(-time / np.array([0.08, 0.08, 0.832]))[:, None] + np.outer(
            [0, 0, 1 - np.exp(-time / 0.832)], [0, 0, 0, 1]
        )

    def turned(state, *field):
        return Rotation.from_rotvec(-2 * np.pi * np.column_stack(field)).as_matrix() @ state

    state = np.tile(np.eye(3, 4), (len(hertz), 1, 1))
    for sample in rf:
        state = relaxed(turned(state, zero + sample.real * step, zero + sample.imag * step, (hertz + b0) * step), step)
    duration = step * len(rf)
    cycle = turned(relaxed(state, tr - duration), zero, zero, b0 * (tr - duration) - hertz * duration + 0.5)
    cycle[:, :2] *= balanced
    cycle = np.concatenate([cycle, np.tile([[[0, 0, 0, 1]]], (len(hertz), 1, 1))], axis=1)
    after = state @ np.linalg.matrix_power(cycle, 4096) @ [0, 0, 1, 1]
    return np.hypot(after[:, 0], after[:, 1]) * np.exp(-(te - duration / 2) / 0.08)


@pytest.mark.parametrize("b0", [0, 25, 50])
@pytest.mark.parametrize("kind", ["spoiled", "balanced"])
@pytest.mark.parametrize("flip", [5, 20, 35])
def test_the_model_is_within_3_percent_of_bloch(flip, kind, b0):
    excitation = load_pulse(tables(train={"kind": kind}, fields={"b0": b0}, pattern={"points": 121})).goal.excitation
    shape = windowed_sinc(4, 100)
    rf = (shape / shape.sum() * flip / 360 / 1e-5).astype(complex)
    slow = steady_signal(rf, 1e-5, 2e5 * excitation.places[:, 2], b0, kind == "balanced")
    model = excitation.signal(excitation.response_matrix() @ rf)
    assert np.linalg.norm(np.abs(model) - slow) < 0.03 * np.linalg.norm(slow)
    np.testing.assert_allclose(np.abs(excitation.simulate(rf)), slow, atol=1e-4)
    assert np.linalg.norm(model - excitation.simulate(rf)) < 0.06 * np.linalg.norm(slow)  # the phase too


def read_rf(path):
    return np.array([float(row["rf_real"]) + 1j * float(row["rf_imag"]) for row in read_tsv(path)])


def test_the_slab_beats_the_small_tip_design_and_resumes(tmp_path):
    result = hpcqmri.design_pulse(preset("pulse-slab"), tmp_path)
    z = np.linspace(-0.06, 0.06, 601)
    z = z[np.abs(np.abs(z) - 0.01) >= 0.0034]
    angle, e1 = np.radians(15), np.exp(-0.006 / 0.832)
    wanted = (np.abs(z) < 0.01) * np.sin(angle) * (1 - e1) / (1 - e1 * np.cos(angle)) * np.exp(-0.003 / 0.08)
    ours, theirs = (
        np.linalg.norm(steady_signal(read_rf(tmp_path / name), 1e-5, 2e5 * z) - wanted) / np.linalg.norm(wanted)
        for name in ("pulse.tsv", "conventional.tsv")
    )
    assert ours < min(0.07, 0.6 * theirs)
    assert result.error < result.equal_energy_error < result.conventional_error
    sequence = pypulseq.Sequence()
    sequence.read(str(tmp_path / "pulse.seq"))
    np.testing.assert_allclose(sequence.get_block(1).rf.signal, result.rf, atol=0.01)
    slab, lobe = sequence.get_block(1).gz, sequence.get_block(2).gz
    assert slab.waveform.max() == pytest.approx(2e5, rel=1e-4)
    assert lobe.area == pytest.approx(-slab.area / 2, rel=1e-3)
    assert "search:" not in succeeds("pulse", preset("pulse-slab"), "--out", tmp_path).err


def test_gauss_newton_ends_where_the_cost_is_flat_and_beats_the_others():
    goal = load_pulse(tables(pattern={"points": 161}, pulse={"samples": 40})).goal
    search = Search(goal, Limits(), 1e-3, 1e-3, small_tip_pulse(goal, goal.excitation.response_matrix(), goal.weights))
    found = {name: minimise(search, name, 0, 0, 100) for name in ("gauss-newton", "perturbative", "admm")}
    best = found["gauss-newton"]["rf"]
    for nudge in np.random.default_rng(0).standard_normal((20, 2, 40)):
        assert search.cost(best + 0.05 * (nudge[0] + 1j * nudge[1])) > search.cost(best) * (1 - 1e-4)
    assert search.cost(best) <= min(search.cost(other["rf"]) for other in found.values())
    assert min(found["admm"]["costs"]) < found["admm"]["costs"][0]


def test_limits_hold_or_the_result_is_flagged(tmp_path):
    limits = {"peak": 150, "energy": 6, "roughness": 25, "error": 0.3}
    rf = hpcqmri.design_pulse(tables(limits=limits, search={"starts": 1, "penalties": 1e-4}), tmp_path / "a").rf
    assert np.abs(rf).max() <= 150.001
    assert np.sum(np.abs(rf) ** 2) * 1e-5 <= 6.001
    file = write_toml(tmp_path / "pulse.toml", tables(limits={"peak": 45}, search={"starts": 1, "penalties": 1e-4}))
    result = cli("pulse", file, "--out", tmp_path / "b")
    assert result.status == 1
    assert "not reached" in result.err
    assert json.loads((tmp_path / "b/pulse.json").read_text())["reached"] is False
    assert "at most" in refused("pulse", write_toml(file, tables(limits={"peak": 20})), "--out", tmp_path / "c")


def test_an_image_with_field_maps(tmp_path):
    affine = np.array([[10.0, 0, 0, -115], [0, 10, 0, -115], [0, 0, 10, 0], [0, 0, 0, 1]])
    x, y, _ = np.indices((24, 24, 1))
    save(tmp_path / "wanted.nii", np.exp(-((x - 14) ** 2 + (y - 10) ** 2) / 30), affine)
    save(tmp_path / "b1.nii", ramp(70, 130, 0, (24, 24, 1)), affine)
    content = tables(
        "pulse-2d", pulse={"samples": 200, "duration": 0.004, "turns": 7}, fields={"b0": 20, "b1": "b1.nii"}
    )
    content["pattern"] = {"kind": "image", "flip": 15, "file": "wanted.nii"}
    result = hpcqmri.design_pulse(write_toml(tmp_path / "pulse.toml", content), tmp_path / "out")
    assert result.error < 0.7 * result.conventional_error


QUICK = {"starts": 1, "penalties": 1e-4}


def slab_error(rf):
    z = np.linspace(-0.06, 0.06, 481)
    z = z[np.abs(np.abs(z) - 0.01) >= 0.0034]
    hard = steady_signal([15 / 360 / 1e-3 + 0j], 1e-3, np.zeros(1))
    wanted = (np.abs(z) < 0.01) * hard
    return np.linalg.norm(steady_signal(rf, 1e-5, 2e5 * z) - wanted) / np.linalg.norm(wanted)


def test_ripples_between_the_places_count(tmp_path):
    with pytest.raises(hpcqmri.RunError, match=r"raise pattern\.points"):
        hpcqmri.design_pulse(tables(pattern={"points": 25}, search=QUICK), tmp_path)
    stated = json.loads((tmp_path / "pulse.json").read_text())["error"]
    assert stated == pytest.approx(slab_error(read_rf(tmp_path / "pulse.tsv")), rel=0.1)


def test_dark_places_count_beyond_a_field_map(tmp_path):
    affine = np.array([[2.0, 0, 0, -2], [0, 2, 0, -2], [0, 0, 2, -10], [0, 0, 0, 1]])
    save(tmp_path / "b1.nii", np.ones((3, 3, 11)), affine)
    result = hpcqmri.design_pulse(tables(fields={"b1": str(tmp_path / "b1.nii")}, search=QUICK), tmp_path / "out")
    assert slab_error(result.rf) < 0.07
    assert "take the nearest" in result.warnings[0]


def test_pulseq_excites_a_shifted_slab_at_its_own_frequency(tmp_path):
    hpcqmri.design_pulse(tables(pattern={"centre": 25}, train={"te": 0.0006}, search=QUICK), tmp_path)
    sequence = pypulseq.Sequence()
    sequence.read(str(tmp_path / "pulse.seq"))
    rf = sequence.get_block(1).rf
    # Pulseq's own way to reach +25 mm is a frequency offset of gz × z, applied as exp(+2πi f t).
    here, mirrored = (abs(rf.signal @ np.exp(-2j * np.pi * 2e5 * z * rf.t)) for z in (0.025, -0.025))
    assert here > 20 * mirrored
    assert "later than te" in json.loads((tmp_path / "pulse.json").read_text())["warnings"][-1]


def test_a_balanced_train_is_judged_at_the_patterns_frequency(tmp_path):
    content = tables("pulse-spectral", train={"phase_increment": 0}, pattern={"centre": 83.3, "extent": 1400})
    assert hpcqmri.design_pulse(content | {"search": QUICK}, tmp_path).error < 0.15


def test_a_flip_that_falls_off_within_the_slab_is_flagged(tmp_path):
    assert "contrast varies" in hpcqmri.design_pulse(tables(limits={"peak": 90, "error": 0.25}), tmp_path).warnings[0]


def test_gradients_that_would_tilt_a_slab_are_refused(tmp_path):
    (tmp_path / "g.tsv").write_text("gx gz\n" + "2e5 2e5\n" * 100)
    content = tables() | {"pulse": {"duration": 0.001, "gradients": "g.tsv"}}
    assert "tilt" in refused("pulse", write_toml(tmp_path / "pulse.toml", content), "--out", tmp_path / "out")


@pytest.mark.parametrize("kind", ["image", "band"])
def test_a_pulse_repeats_from_its_own_file_after_a_move(tmp_path, kind):
    first = tmp_path / "first"
    quick = {"search": QUICK | {"iterations": 2}, "limits": {"error": 0.99}}
    content = tables("pulse-spectral", pulse={"samples": 12}, pattern={"points": 24}, **quick)
    if kind == "image":
        x, y, _ = np.indices(shape := (6, 6, 1))
        affine = np.diag([10.0, 10, 10, 1])
        save(first / "wanted.nii", np.exp(-((x - 3) ** 2 + (y - 2) ** 2) / 8), affine)
        save(first / "weights.nii", ramp(1, 2, 1, shape), affine)
        save(first / "b1.nii", ramp(0.9, 1.1, 0, shape), affine)
        (first / "gradients.txt").write_text("gx gy\n" + "".join(f"{-9000 + 900 * n} 3000\n" for n in range(20)))
        content = tables("pulse-2d", fields={"b1": "b1.nii"}, **quick)
        content["pattern"] = {"kind": "image", "flip": 15, "file": "wanted.nii", "weights": "weights.nii"}
        content["pulse"] = {"duration": 0.002, "samples": 20, "gradients": "gradients.txt"}
    status = cli("pulse", write_toml(first / "pulse.toml", content), "--out", first / "out", "--workers", 1).status
    moved = shutil.move(first, tmp_path / "moved")
    assert tomllib.loads((moved / "out/code/pulse.toml").read_text())["search"]["seed"] == 0
    assert cli("pulse", moved / "out/code/pulse.toml", "--out", moved / "again", "--workers", 1).status == status
    for name in ("pulse.tsv", "candidates.tsv", "costs.tsv", "code/pulse.toml"):
        assert (moved / "again" / name).read_text() == (moved / "out" / name).read_text()
