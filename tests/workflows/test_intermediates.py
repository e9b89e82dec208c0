"""What a cut-off run leaves is never passed as right: not if it is damaged, and not if its file or inputs change."""

import contextlib
import copy
import os
import random
import shutil
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from hpcqmri.core.errors import InputError
from hpcqmri.estimators.perk.estimator import PerkOptions
from hpcqmri.estimators.vpm import estimator as vpm
from hpcqmri.io.storage.files import Damaged, read_arrays, write_arrays
from hpcqmri.io.storage.receipts import read_sealed, write_sealed
from hpcqmri.physics.sequences import SEQUENCES
from hpcqmri.runtime.session import open_session
from hpcqmri.spec.cluster import Cluster
from hpcqmri.spec.design import DesignFile, load_design
from hpcqmri.spec.job import load_job
from hpcqmri.spec.pulse import load_pulse
from hpcqmri.spec.pulse_tables import PulseFile
from hpcqmri.workflows import design, pulse, train
from hpcqmri.workflows.calibrate import run as calibration
from hpcqmri.workflows.mapping import tiling
from hpcqmri.workflows.mapping.control import flow
from hpcqmri.workflows.mapping.export import task as export
from hpcqmri.workflows.mapping.ingest import task as ingest
from hpcqmri.workflows.simulate import run as simulation
from hpcqmri.workflows.simulate.plan import SimulateTable
from tests.calibration.test_calibrate import B0, complex_files
from tests.support import (
    cli,
    edit,
    images,
    make_job,
    map_bytes,
    preset_tables,
    ramp,
    refused,
    save,
    succeeds,
    tables,
    tasks_run,
    write_toml,
)
from tests.workflows.mapping.control.test_recipe import changed_jobs, keys_of

ONE_CORE = Cluster(cores=1)
DESIGN = {
    "scans": [
        {"sequence": "spgr", "flip": {"range": [2, 30]}, "tr": {"range": [0.01, 0.03]}, "te": 0.004},
        {"sequence": "dess", "flip": {"range": [5, 60]}, "tr": {"range": [0.015, 0.03]}, "te": 0.004},
    ],
    "model": {"tissue": "single", "priors": {"t1": {"uniform": [0.6, 1.6]}, "t2": {"uniform": [0.03, 0.12]}}},
    "design": {
        "weights": {"t1": 0.1, "t2": 1},
        "relative": True,
        "noise": 4e-4,
        "total_time": 0.045,
        "points": 8,
        "starts": 2,
        "finalists": 1,
    },
}
TRAINING = tables("perk", samples=2000, features=20) | {"input": {"noise": 4e-4}}
PULSE = preset_tables("pulse-spectral") | {"search": {"penalties": [1e-2], "starts": 1, "iterations": 1}}
PULSE["pulse"] |= {"samples": 12}
PULSE["pattern"] |= {"points": 24}
SIMULATION = preset_tables("vfa-t1") | {"simulate": {"voxel_size": 30, "subjects": 2}}


@contextlib.contextmanager
def cut_off_at(owner, name):
    """The run in the block is interrupted where it would call this function."""

    def interrupt(*_arguments):
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, contextlib.suppress(KeyboardInterrupt):
        patch.setattr(owner, name, interrupt)
        yield


def designed(content, out):
    result = design.run_design(load_design(content), out, ONE_CORE)
    return result.scans, result.cost, result.failed_starts


def trained(content, out):
    _, model = train.train(load_job(content), out / "model.npz", ONE_CORE)
    return {name: values.tobytes() for name, values in model.items()}


def searched_pulses(content, out):
    loaded = load_pulse(content)
    with open_session(out, ONE_CORE) as session:
        conventional, equal, others = pulse._search(loaded, session)
    return [(found.rf.tobytes(), found.error) for found in (conventional, equal, *others)]


def simulated(content, out):
    simulation.simulate(load_job(content), out, ONE_CORE, {})
    files = [path for path in out.rglob("*.*") if path.is_file() and "hpcqmri" not in str(path.relative_to(out))]
    return {path.relative_to(out): path.read_bytes() for path in files}


class Kind(NamedTuple):
    content: dict
    run: Callable
    last_step: tuple  # where it is cut off
    keys: list


def scan_keys(content):
    return [
        key for n, scan in enumerate(content["scans"]) for key in keys_of(SEQUENCES[scan["sequence"]], ("scans", n))
    ]


KINDS = {
    "design": Kind(DESIGN, designed, (design, "_write"), [*keys_of(DesignFile, ()), *scan_keys(DESIGN)]),
    "train": Kind(
        TRAINING,
        trained,
        (train, "write_arrays"),
        [*keys_of(PerkOptions, ("estimator",)), (("input", "noise"), []), (("scans", 0, "flip"), [])],
    ),
    "pulse": Kind(PULSE, searched_pulses, (pulse, "judge"), list(keys_of(PulseFile, ()))),
    "simulate": Kind(
        SIMULATION,
        simulated,
        (simulation, "raise_first_error"),
        [*keys_of(SimulateTable, ("simulate",)), *scan_keys(SIMULATION)],
    ),
}
# The pool's values for these would be slow.
SLOW = {"rf_spoiling": 50, "sessions": 1, "coils": 2, "subjects": 3, "rank_by": "bound", "starts": 3, "slices": 2}


@pytest.fixture(autouse=True)
def _no_model_cache(monkeypatch):
    monkeypatch.setenv("HPCQMRI_MODEL_CACHE", "off")


def reordered(content):
    """Each table in turn, with its lines in reverse order."""
    if isinstance(content, dict) and len(content) > 1:
        yield dict(reversed(content.items()))
    inner = content.items() if isinstance(content, dict) else enumerate(content) if isinstance(content, list) else ()
    for key, value in inner:
        for other in reordered(value):
            changed = copy.copy(content)
            changed[key] = other
            yield changed


def with_value(content, place, value):
    table = changed = copy.deepcopy(content)
    for name in place[:-1]:
        table = table[name]
    table[place[-1]] = value
    return changed


def left_by(kind, out):
    with cut_off_at(*kind.last_step):
        kind.run(kind.content, out)
    return out


@pytest.mark.parametrize("name", KINDS)
def test_any_one_key_changed_or_any_table_reordered_gives_a_fresh_runs_results(tmp_path, name):
    kind = KINDS[name]
    left = left_by(kind, tmp_path / "left")

    def is_valid_and_agrees(content):
        again, fresh = tmp_path / "again", tmp_path / "fresh"
        for folder in (again, fresh):
            shutil.rmtree(folder, ignore_errors=True)
        try:
            expected = kind.run(content, fresh)
        except InputError:
            return False
        assert kind.run(content, shutil.copytree(left, again)) == expected
        return True

    tried = 0
    for place, words in kind.keys:
        changes = changed_jobs(kind.content, place, words)
        if place[-1] in SLOW:
            changes = [with_value(kind.content, place, SLOW[place[-1]])]
        tried += any(map(is_valid_and_agrees, changes))
    assert tried > 0.6 * len(kind.keys)
    for prior in kind.content.get("model", {}).get("priors", {}):
        assert is_valid_and_agrees(with_value(kind.content, ("model", "priors", prior), {"uniform": [0.1, 0.9]}))
    assert all(map(is_valid_and_agrees, reordered(kind.content)))


def damage(path, chance):
    size = path.stat().st_size
    start = chance.randrange(size + 1)
    match chance.choice(["zero", "cut", "delete", "flip"]):
        case "zero":
            with path.open("r+b") as file:
                file.seek(start := chance.choice([0, start]))
                file.write(bytes(min(chance.choice([4, 16384]), size - start)))
        case "cut":
            os.truncate(path, chance.choice([0, start]))
        case "flip" if size and path.name != "zarr.json":  # that is zarr's own, and has no checksum
            content = bytearray(path.read_bytes())
            content[start % size] ^= 1 << chance.randrange(8)
            path.write_bytes(content)
        case _:
            path.unlink()


def each_file_damaged(out, pattern):
    """Yield once for each file that was left, with the folder as it was left but for that file."""
    left = shutil.copytree(out, out.with_name("as-left"))
    files = sorted(path.relative_to(left) for path in left.glob(pattern) if path.is_file())
    assert files
    chance = random.Random(int(os.environ.get("DAMAGE_SEED", 0)))
    for file in files:
        shutil.rmtree(out)
        shutil.copytree(left, out)
        damage(out / file, chance)
        yield file


@pytest.mark.parametrize("name", KINDS)
def test_any_one_damaged_file_gives_a_whole_runs_results(tmp_path, name):
    kind = KINDS[name]
    expected = kind.run(kind.content, tmp_path / "whole")
    out = left_by(kind, tmp_path / "out")
    for file in each_file_damaged(out, "**/*"):
        assert kind.run(kind.content, out) == expected, file


def registered_job(folder):
    edit(make_job(folder, "vpm", images() * (ramp(0, 7, 0) > 0)[..., None]), "preprocess", register="rigid")
    save(folder / "t1w.nii", images()[..., 1])
    return edit(folder / "job.toml", "anatomy", image="t1w.nii")


@pytest.mark.parametrize("stage", ["ingest", "export", "tiles", "large"])
def test_any_one_damaged_file_of_a_mapping_gives_a_whole_runs_maps(tmp_path, monkeypatch, stage):
    job = registered_job(tmp_path) if stage == "ingest" else make_job(tmp_path, "vpm" if stage == "tiles" else "perk")
    if stage == "tiles":
        edit(job, "estimator", search="exhaustive")
        monkeypatch.setattr(vpm, "SHARD_BYTES", 40_000)
        monkeypatch.setattr(vpm, "_TILE_STEP", 100)
        monkeypatch.setattr(tiling, "_SHORTEST_TILE", 0)
        monkeypatch.setattr(tiling, "_SCORING_OVER_GETTING", 0.05)
    if stage == "large":  # its fitted chunks are shards
        for module in (export, flow, ingest):
            monkeypatch.setattr(module, "LARGE_GRID", 1)
    run = "map", job, "--cluster", write_toml(tmp_path / "cluster.toml", {"chunk_voxels": 150, "cores": 4})
    succeeds(*run, "--out", tmp_path / "whole")
    assert ("search" in tasks_run(tmp_path / "whole")) == (stage == "tiles")
    with cut_off_at(flow, "ingest" if stage == "ingest" else "export"):
        cli(*run)
    for file in each_file_damaged(tmp_path / "maps", ".hpcqmri/**/*"):
        succeeds(*run)
        assert map_bytes(tmp_path / "maps") == map_bytes(tmp_path / "whole"), file


@pytest.mark.parametrize("flags", [(), ("--overwrite",)])
def test_registered_scans_are_known_by_their_inputs_content(tmp_path, flags):
    job = edit(registered_job(tmp_path), "input", images="scans.nii")
    before = save(tmp_path / "scans.nii", images()).stat()
    with cut_off_at(flow, "ingest"):
        cli("map", job)
    save(tmp_path / "scans.nii", images()[::-1])
    os.utime(tmp_path / "scans.nii", ns=(before.st_atime_ns, before.st_mtime_ns))
    succeeds("map", job, *flags)
    succeeds("map", job, "--out", tmp_path / "fresh")
    assert map_bytes(tmp_path / "maps") == map_bytes(tmp_path / "fresh")


def test_training_resumes_and_cleans_up(tmp_path):
    run = "train", write_toml(tmp_path / "job.toml", TRAINING), "--out", tmp_path / "out/model.npz"
    with cut_off_at(train, "write_arrays"):
        assert cli(*run).status == 130
    assert "train: " not in succeeds(*run).err
    assert sorted(os.listdir(tmp_path / "out")) == ["model.npz", "model.tsv"]  # noqa: PTH208


def test_half_a_simulation_has_no_job_and_resumes(tmp_path, monkeypatch):
    out = left_by(KINDS["simulate"], tmp_path / "out")
    assert not (out / "job.toml").exists()
    (out / "sub-02/anat/.image.1234.partial").touch()
    (out / "sub-02/anat/sub-02_flip-01_VFA.json").unlink()
    written, write_subject = [], simulation.write_subject
    monkeypatch.setattr(simulation, "write_subject", lambda *given: written.append(given[-1]) or write_subject(*given))
    simulated(SIMULATION, out)
    assert written == ["02"]
    assert not [*out.rglob("*.partial"), *out.glob(".hpcqmri/simulating")]


@pytest.mark.parametrize("command", [("b0", "--echo-shift", "2.3ms"), ("coils",)])
def test_a_calibration_resumes_from_what_is_whole_and_still_true(tmp_path, monkeypatch, command):
    files = complex_files(tmp_path, 1.0, np.exp(-2j * np.pi * B0 * 0.0023))

    def calibrated(folder, *flags):
        succeeds("calibrate", command[0], *files, *command[1:], *flags, "--out", tmp_path / folder / "map.nii")
        assert sorted(path.name for path in (tmp_path / folder).iterdir()) == ["map.json", "map.nii"]
        return (tmp_path / folder / "map.nii").read_bytes()

    def cut_off():
        with cut_off_at(calibration.Calibration, "describe"):
            cli("calibrate", command[0], *files, *command[1:], "--out", tmp_path / "out/map.nii")

    expected = calibrated("whole")
    cut_off()
    with monkeypatch.context() as patch:
        patch.setattr(calibration.Receipt, "write", None)  # nothing is made again
        assert calibrated("out") == expected
    cut_off()
    for file in each_file_damaged(tmp_path / "out", ".*/.hpcqmri/work/*"):
        assert calibrated("out") == expected, file
    cut_off()
    assert calibrated("out", "--smooth", "30") == calibrated("other", "--smooth", "30") != expected
    cut_off()
    complex_files(tmp_path, 0.5, np.exp(2j * np.pi * B0 * 0.0023))
    assert calibrated("out") == calibrated("other") != expected


def test_a_stored_design_that_has_another_cost_now_is_searched_again(tmp_path):
    expected = designed(DESIGN, tmp_path)
    for path in tmp_path.glob(".hpcqmri/work/prepared/*.npz"):
        stored = read_arrays(path)
        write_arrays(path, stored | {"cost": stored["cost"] / 2})
    assert designed(DESIGN, tmp_path) == expected


def test_an_earlier_releases_starts_are_taken_only_in_their_own_order(tmp_path):
    swapped = with_value(DESIGN, ("scans", 0), dict(reversed(DESIGN["scans"][0].items())))
    designed(DESIGN, tmp_path / "out")
    (profile,) = load_design(DESIGN).profiles
    (other,) = load_design(swapped).profiles
    assert other.earlier_key == profile.earlier_key
    assert other.key != profile.key
    for path in tmp_path.glob("out/.hpcqmri/work/prepared/*.npz"):
        path.rename(path.with_name(path.name.replace(profile.key, profile.earlier_key)))
    assert designed(swapped, tmp_path / "out") == designed(swapped, tmp_path / "fresh")


DEADLY_START = """
import os, sys
from hpcqmri.design import search

start = search.Search.start
search.Search.start = lambda self, *seed: os.kill(os.getpid(), 9) if seed[1] == 1 else start(self, *seed)
search.Search.start.__name__ = "start"
"""


def test_a_start_that_kills_its_process_fails_alone_by_name(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(DEADLY_START)
    file, cluster = (
        write_toml(tmp_path / "d.toml", DESIGN),
        write_toml(tmp_path / "c.toml", {"cores": 2, "processes": 2}),
    )
    command = [sys.executable, "-m", "hpcqmri", "design", file, "--out", tmp_path / "out", "--cluster", cluster]
    paths = os.pathsep.join([str(tmp_path), *sys.path])
    result = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"PYTHONPATH": paths})
    assert result.returncode == 0, result.stderr
    assert "Warning: Start 2 of 1 spgr + 1 dess failed: it died again" in result.stderr
    assert "1 starts failed" in result.stdout


def test_no_change_of_one_bit_passes_unseen(tmp_path):
    arrays = {"first": np.arange(3.0), "second": np.array("text")}
    write_arrays(archive := tmp_path / "a.npz", arrays)
    write_sealed(record := tmp_path / "a.json", {"noise": 1.25})
    assert read_sealed(record) == {"noise": 1.25}
    for path in (archive, record):
        whole = path.read_bytes()
        for place in range(len(whole)):
            path.write_bytes(whole[:place] + bytes([whole[place] ^ 1 << place % 8]) + whole[place + 1 :])
            if path == record:
                assert read_sealed(path) is None
                continue
            with contextlib.suppress(Damaged):  # a change in the archive's dates does no harm
                np.testing.assert_equal(read_arrays(path), arrays)


def test_what_a_kill_leaves_is_cleared(tmp_path):
    succeeds("map", job := make_job(tmp_path))
    state = tmp_path / "maps/.hpcqmri"
    left = [state / "work/run-0123", state / ".run.json.0123.partial", state / "records/.sub-01.json.0123.partial"]
    left.append(state.with_name(".regions.tsv.0123.partial"))
    for path in left:
        path.touch()
    succeeds("map", job)
    assert not any(map(Path.exists, left))
    assert tasks_run(tmp_path / "maps") == {}


@pytest.mark.parametrize("folder", ["$NO_SUCH_SCRATCH", "/tmp/${NO_SUCH_SCRATCH}/work"])
def test_a_work_folder_whose_variable_is_not_set_is_refused(tmp_path, monkeypatch, folder):
    monkeypatch.chdir(tmp_path)
    assert "$NO_SUCH_SCRATCH, which is not set" in refused("map", make_job(tmp_path), "--work-dir", folder)
    assert not list(tmp_path.glob("$*"))
