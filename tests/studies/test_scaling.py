import signal
import subprocess
import sys
import tomllib

import numpy as np
import psutil
import pytest

from hpcqmri.core.presets import preset
from hpcqmri.spec.cluster import Cluster
from hpcqmri.studies.scaling import timing
from hpcqmri.studies.scaling.cost_model import CostModel, Point, crossovers, front
from hpcqmri.studies.scaling.efficiency import cohort_efficiency
from hpcqmri.studies.scaling.findings import findings
from hpcqmri.studies.scaling.settings import load_settings, recorded_tables
from hpcqmri.studies.speed.measuring import Measured, in_new_process
from hpcqmri.studies.study import Study
from tests.support import SHAPE, cli, images, make_job, ramp, read_tsv, refused, save, succeeds, write_toml

MODEL = CostModel(volumes=11, signal_seconds=1e-7)
BASE = {"points": 40, "samples": 2000, "features": 40, "voxels": 300}


def job_with_b1(folder):
    b1 = ramp(0.9, 1.1, 1)
    save(folder / "b1.nii.gz", b1)
    save(folder / "mask.nii.gz", np.ones(SHAPE))
    return make_job(folder, signals=images(b1=b1), known={"b1": "b1.nii.gz"}, mask="mask.nii.gz")


def config(folder, **keys):
    return write_toml(folder / "small.toml", {"scaling": {"prediction": False, "repeats": 1, "base": BASE} | keys})


@pytest.fixture
def in_this_process(monkeypatch):
    monkeypatch.setenv(timing.SWITCH, "off")
    monkeypatch.setattr(timing, "in_new_process", lambda function, *rest: Measured(0, 0, function(*rest)))


def without_timings(rows):
    kept = ("sweep", "method", "unknowns", "points", "voxels", "dictionaries", "RMSE", "bias", "median")
    return [{key: value for key, value in row.items() if key.startswith(kept)} for row in rows]


@pytest.mark.usefixtures("in_this_process")
def test_a_job_is_studied_and_its_code_file_gives_the_same_after_a_move(tmp_path):
    folder = tmp_path / "first"
    job = job_with_b1(folder)
    small = config(folder, Methods="Exhaustive, LSQ", sweeps={"Dictionaries": [1, 4], "voxels": 1e9})
    run = succeeds("study", "scaling", "--data", job, "--config", small, "--out", folder / "out", "--workers", 1)
    assert "expected to take" in run.err
    rows = read_tsv(folder / "out/scaling.tsv")
    found = {(row["sweep"], row["method"], row["dictionaries"]): row for row in rows}
    assert {row["method"] for row in rows} == {"exhaustive", "lsq"}
    one, four = (float(found["dictionaries", "exhaustive", count]["RMSE of t1"]) for count in "14")
    exact = found["base", "lsq", "n/a"]
    assert float(exact["RMSE of t1"]) < four < one  # T1 follows b1
    assert abs(float(exact["bias of t2"])) < float(exact["RMSE of t2"]) / 3
    real = found["real", "lsq", "n/a"]
    assert int(real["voxels"]) == np.prod(SHAPE)
    assert float(real["median of t1"]) == pytest.approx(1.05, rel=0.03)
    billion = found["voxels", "lsq", "n/a"]
    assert (billion["seconds"], billion["extrapolated"]) == ("n/a", "False")
    assert not (folder / "out/efficiency.tsv").exists()

    moved = folder.rename(tmp_path / "moved")
    succeeds("study", "scaling", "--config", moved / "out/code/study.toml", "--out", moved / "again", "--workers", 1)
    assert without_timings(read_tsv(moved / "again/scaling.tsv")) == without_timings(rows)


@pytest.mark.usefixtures("in_this_process")
def test_a_killed_point_is_marked_and_only_it_runs_again(tmp_path, monkeypatch):
    small = config(tmp_path, methods="lsq", sweeps={"voxels": [100, 300]})
    command = ("study", "scaling", "--data", make_job(tmp_path), "--config", small, "--out", tmp_path / "out")
    calls = []
    whole = timing.in_new_process

    def second_dies(*arguments):
        calls.append(read_tsv(table) if (table := tmp_path / "out/scaling.tsv").exists() else [])
        return in_new_process(signal.raise_signal, signal.SIGKILL) if len(calls) == 2 else whole(*arguments)

    monkeypatch.setattr(timing, "in_new_process", second_dies)
    assert cli(*command).status == 1
    assert [row["voxels"] for row in calls[1]] == ["300"]  # the table grows as points end
    killed = read_tsv(tmp_path / "out/scaling.tsv")[0]
    assert killed["seconds"] == "n/a"
    assert "SIGKILL" in killed["note"]
    succeeds(*command)
    assert len(calls) == 4
    monkeypatch.setattr(timing, "processor", lambda: "another")
    succeeds(*command)
    assert len(calls) == 7


def test_a_measuring_process_ends_with_its_parent():
    child = "import os, time; print(os.getpid(), flush=True); time.sleep(600)"
    code = f"from hpcqmri.studies.speed.measuring import in_new_process; in_new_process(exec, {child!r})"
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as parent:
        assert psutil.Process(int(parent.stdout.readline())).ppid() == parent.pid
        parent.kill()
        assert parent.communicate(timeout=60)[0] == b""  # the pipe closes only when the child has gone


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"methods": ["nnls"]}, "scaling.methods[1] = 'nnls' should be 'exhaustive'"),
        ({"sweeps": {"dictionaries": [1, 4]}}, "without a known map"),
        ({"sweeps": {"unknowns": 3}}, "scaling.sweeps.unknowns has 3"),
        ({"sweeps": {"samples": 10}}, "change scaling.sweeps"),
    ],
)
def test_bad_settings_are_refused_at_once(tmp_path, keys, cause):
    small = config(tmp_path, **keys)
    message = refused("study", "scaling", "--data", make_job(tmp_path), "--config", small, "--out", tmp_path / "out")
    assert cause in message
    assert "small.toml" in message


@pytest.mark.parametrize(("name", "cause"), [("mese-nnls", "'spectrum'"), ("mtsat", "'mtsat'"), ("vfa-t1", "vfa.nii")])
def test_a_job_that_it_cannot_take_is_refused_at_once(tmp_path, name, cause):
    assert cause in refused("study", "scaling", "--data", preset(name), "--out", tmp_path)


def test_a_study_takes_only_its_own_code_file(tmp_path):
    recorded = write_toml(tmp_path / "study.toml", {"study": {"name": "thesis"}})
    assert "'thesis' is another study" in refused("study", "deoni", "--config", recorded, "--out", tmp_path)
    assert "--config goes with" in refused("study", "deoni", "--config", preset("scaling"), "--out", tmp_path)


def test_quick_shrinks_the_given_sweeps_and_records_them(tmp_path):
    tables = tomllib.loads(preset("scaling").read_text())
    tables["scaling"]["sweeps"] = {"voxels": [100, 200, 10**6], "workers": [1, 2, 8]}
    study = Study("scaling", tmp_path, Cluster(cores=1), True, None, write_toml(tmp_path / "given.toml", tables))
    settings, protocol = load_settings(study)
    assert settings.sweeps == {"voxels": [100, 200], "workers": [1]}
    study.record(recorded_tables(study, settings, protocol))
    again, same = load_settings(Study("scaling", tmp_path, Cluster(cores=2), True, None, tmp_path / "code/study.toml"))
    assert (again, same.identity, list(same.priors)) == (settings, protocol.identity, list(protocol.priors))


def test_errors_are_each_parameters_own():
    truth = {"t1": np.array([1.0, 2.0]), "t2": np.array([0.1, 0.1])}
    found = timing.errors({"t1": np.array([4.0, 1.0]), "t2": np.array([0.08, 0.08])}, truth)
    expected = {"RMSE": 5**0.5, "RMSE of t1": 5**0.5, "bias of t1": 1, "RMSE of t2": 0.02, "bias of t2": -0.02}
    assert found == pytest.approx(expected)


def test_the_cost_model_extrapolates_its_own_terms():
    sizes = [(side, voxels) for side in (10, 100, 1000) for voxels in (10**3, 10**4, 10**6)]
    points = [Point("exhaustive", 2, side, 1, 1, voxels) for side, voxels in sizes]
    factors = np.array([2, 0.5, 3, 1, 0.3, 4, 1])
    far = Point("exhaustive", 3, 1000, 1, 1, 10**6)
    measured = {point: MODEL.terms(point) @ factors for point in points}
    assert MODEL.predicted_seconds(far, measured) == pytest.approx(MODEL.terms(far) @ factors, rel=0.02)


def test_extrapolation_needs_three_values_of_the_size_that_grows():
    billion = Point("tree", 2, 10, 1, 1, 10**9)
    other_sizes = {Point("tree", 2, side, 1, 1, 500): 0.17 for side in (5, 10, 20)}
    assert MODEL.predicted_seconds(billion, other_sizes) is None
    flat = {Point("tree", 2, 10, 1, 1, voxels): 0.17 for voxels in (100, 200, 500)}
    assert MODEL.predicted_seconds(billion, flat) > 100  # though their times show no growth


def test_fronts_and_crossovers_and_the_prose_agree():
    assert [row["seconds"] for row in front([{"seconds": s, "RMSE": e} for s, e in [(3, 1), (1, 5), (2, 6)]])] == [1, 3]
    times = [("perk", 10, 4), ("perk", 4000, 4), ("lsq", 10, 0.4), ("lsq", 4000, 40), ("tree", 10, None)]
    rows = [{"method": m, "unknowns": 2, "voxels": v, "seconds": s, "extrapolated": False} for m, v, s in times]
    (found,) = crossovers(rows, "voxels")
    assert (found["at"], found["faster beyond"]) == (pytest.approx(200), "perk")
    start = "As the voxels grow, with 2 unknowns, PERK is quicker than least squares beyond 200"
    assert findings({"voxels": rows}, []) == [f"{start}."]
    rows[1]["seconds, most"] = 50
    assert findings({"voxels": rows}, []) == [f"{start} (within the spread of the runs)."]


def test_the_prediction_has_a_start_a_tail_and_the_drivers_limit():
    # 100 s of work for each core; 100 bundles of 25 subjects take 2.5 s to deal; the tail is half a subject.
    assert cohort_efficiency(5000, 2.0, 100, 1e-3) == (pytest.approx(102.25), pytest.approx(100 / 102.25), "the cores")
    assert cohort_efficiency(5000, 2.0, 100, 0.1) == (502, pytest.approx(100 / 502), "the scheduler")
    assert cohort_efficiency(5000, 200.0, 100, 0.1, chain_seconds=30).seconds == 10_030
