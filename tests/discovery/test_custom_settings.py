"""A user's own sequence: a custom model whose settings come from lists or sidecars."""

import json
import shutil
import sys

import distributed
import nibabel
import numpy as np
import pytest

import hpcqmri
from hpcqmri.core.errors import InputError
from hpcqmri.discovery.cohort import find_subjects
from hpcqmri.spec.job import load_job
from hpcqmri.spec.recipe import Recipe
from tests.runtime.test_scheduler import LOOPBACK
from tests.support import edit, map_bytes, ramp, read_map, refused, save, succeeds, write_json, write_toml

SOURCE = """import numpy as np


def signal(lock, t1rho):
    return np.exp(-lock / t1rho[:, None])


def dispersed(t1rho, *, lock, Hertz):
    return np.exp(-lock / (t1rho[:, None] * (1 + Hertz / 1000)))
"""
LOCKS = [0.0, 0.01, 0.04, 0.08]
T1RHO = ramp(0.04, 0.1, 0, (4, 3, 2))
LABEL = "param-t1rho_map"


def signals(locks):
    return 1000 * np.exp(-np.array(locks) / T1RHO[..., None])


def put(folder, stem, lock, datatype="anat", **keys):
    place = folder.joinpath("raw", *[part for part in stem.split("_") if part[:4] in ("sub-", "ses-")], datatype)
    save(place / f"{stem}.nii.gz", signals(lock) if isinstance(lock, list) else signals([lock])[..., 0])
    write_json(place / f"{stem}.json", {"SpinLockTime": lock} | keys)


def job(folder, settings=None, function="spin_lock.py:signal", **source):
    folder.mkdir(exist_ok=True)
    (folder / "spin_lock.py").write_text(SOURCE)
    model = {
        "tissue": "custom",
        "function": function,
        "settings": settings or {"lock": "SpinLockTime"},
        "priors": {"t1rho": {"loguniform": [0.01, 0.3]}},
        "units": {"t1rho": "s"},
    }
    if "images" not in source:
        source = {"bids": "raw", "suffix": "T1rho"} | source
    content = {"input": {"noise": 1} | source, "model": model, "estimator": {"method": "lsq"}}
    return write_toml(folder / "job.toml", content | {"output": {"report": False}})


def cohort(folder):
    for lock in LOCKS:  # their names sort in another order than their values
        put(folder, f"sub-01_acq-tsl{90 - 1000 * lock:.0f}_T1rho", lock)
    put(folder, "sub-02_T1rho", [0.06, 0.005, 0.03])
    return job(folder)


def assert_true(out, *subjects):
    for subject in subjects:
        np.testing.assert_allclose(read_map(out, LABEL, subject), T1RHO, rtol=2e-3)


def series(path):
    found = find_subjects(load_job(path))
    assert not found.refused
    assert not any(subject.warnings for subject in found.subjects)
    return {subject.name.prefix: subject.recipe.model.settings["lock"] for subject in found.subjects}


def test_subjects_with_their_own_settings_map_resume_and_are_made_again(tmp_path):
    path = cohort(tmp_path)
    out = tmp_path / "maps"
    put(tmp_path, "sub-02_TB1map", 0.0, "fmap")  # which this function has no use for
    succeeds("map", path, "--participant-label", "02")
    assert "warning" not in succeeds("map", path).err.lower()
    assert_true(out, "01", "02")
    for subject in ("01", "02"):
        sidecar = json.loads((out / f"sub-{subject}/anat/sub-{subject}_{LABEL}.json").read_text())
        hpcqmri.run(sidecar["hpcqmri"]["job"], out=tmp_path / subject)
        assert map_bytes(tmp_path / subject).items() <= map_bytes(out).items()
    succeeds("map", out / "code/map.toml", "--out", out)
    put(tmp_path, "sub-02_T1rho", [0.06, 0.005, 0.03], SpinLockTime=[0.06, 0.005, 0.02])
    assert "settings.lock" in refused("map", path)
    assert "settings.lock" in refused("map", edit(path, "model.settings", lock=[0.06, 0.005, 0.03]))


@pytest.mark.parametrize("backend", ["processes", "scheduler"])
def test_a_module_runs_on_workers(tmp_path, monkeypatch, backend):
    path = edit(cohort(tmp_path), "model", function=f"lab_{backend}.locks:signal")
    package = tmp_path / f"site/lab_{backend}"
    package.mkdir(parents=True)
    (package / "__init__.py").touch()
    (package / "locks.py").write_text("from .decay import signal\n")
    shutil.move(tmp_path / "spin_lock.py", package / "decay.py")
    monkeypatch.syspath_prepend(package.parent)
    monkeypatch.setenv("PYTHONPATH", ":".join(sys.path))
    if backend == "processes":
        hpcqmri.run(path, cluster={"cores": 2, "processes": 2})
    else:
        with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **LOOPBACK) as cluster:
            hpcqmri.run(path, cluster={"backend": "scheduler", "address": cluster.scheduler_address})
    assert_true(tmp_path / "maps", "01", "02")
    assert f'"lab_{backend}.locks:signal"' in (tmp_path / "maps/code/map.toml").read_text()


@pytest.mark.parametrize("entity", ["acq", "run", "echo", "inv", "tsl"])
@pytest.mark.parametrize("lock", ["SpinLockTime", LOCKS])
def test_any_entity_tells_volumes_apart_and_another_the_series(tmp_path, entity, lock):
    other = "acq" if entity == "run" else "run"
    prefixes = [f"sub-01_ses-a_{other}-1", f"sub-01_ses-a_{other}-2", "sub-01_ses-b"]
    for prefix in prefixes:
        for number, value in enumerate(LOCKS, 8):
            put(tmp_path, f"{prefix}_{entity}-{number}_T1rho", value)
    assert series(job(tmp_path, {"lock": lock}, suffix="t1RHO")) == dict.fromkeys(prefixes, LOCKS)


@pytest.mark.parametrize(("suffix", "datatype"), [("MESE", "anat"), ("MP2RAGE", "anat"), ("dwi", "dwi")])
def test_any_suffix_with_a_repeat(tmp_path, suffix, datatype):
    for number, lock in enumerate([*LOCKS, 0.0]):
        put(tmp_path, f"sub-01_acq-x_run-{number}_{suffix}", lock, datatype, SpinLockTime=f"{1000 * lock} ms")
    assert series(job(tmp_path, suffix=suffix)) == {"sub-01_acq-x": [*LOCKS, 0.0]}


def test_scans_join_if_the_function_takes_what_tells_them_apart(tmp_path):
    for hertz in (200, 500):
        put(tmp_path, f"sub-01_acq-{hertz}_T1rho", LOCKS, SpinLockFrequency=hertz)
    assert series(job(tmp_path)) == {"sub-01_acq-200": LOCKS, "sub-01_acq-500": LOCKS}
    both = job(tmp_path, {"lock": "SpinLockTime", "Hertz": "SpinLockFrequency"}, "spin_lock.py:dispersed")
    assert series(both) == {"sub-01": LOCKS * 2}
    assert series(edit(both, "model.settings", Hertz=300)) == {"sub-01_acq-200": LOCKS, "sub-01_acq-500": LOCKS}


@pytest.mark.parametrize("key", ["FlipAngle", "EchoTime", "SpinLockFrequency"])
def test_a_change_that_the_function_is_not_told_of(tmp_path, key):
    for number, lock in enumerate(LOCKS, 1):
        put(tmp_path, f"sub-01_echo-{number}_T1rho", lock, **{key: 0.01 * number})
    (subject,) = find_subjects(load_job(job(tmp_path))).subjects
    assert [warning.split()[0] for warning in subject.warnings] == [key]


@pytest.mark.parametrize("stacked", [True, False])
def test_images_with_a_dropped_volume_are_made_again(tmp_path, stacked):
    if stacked:
        put(tmp_path, "sub-01_T1rho", LOCKS)
    for number, lock in enumerate([] if stacked else LOCKS):
        put(tmp_path, f"sub-01_run-{number}_T1rho", lock)
    succeeds("map", job(tmp_path, images="raw/*/anat/*.nii.gz", drop=[2]))
    sidecar = json.loads((tmp_path / f"maps/sub-01/anat/sub-01_{LABEL}.json").read_text())
    assert sidecar["hpcqmri"]["job"]["model"]["settings"] == {"lock": [0.0, 0.04, 0.08]}
    hpcqmri.run(sidecar["hpcqmri"]["job"], out=tmp_path / "again")
    assert_true(tmp_path / "again", "01")


def test_fit(tmp_path):
    put(tmp_path, "sub-01_T1rho", LOCKS)
    image = nibabel.load(tmp_path / "raw/sub-01/anat/sub-01_T1rho.nii.gz")
    np.testing.assert_allclose(hpcqmri.fit(job(tmp_path), image)["t1rho"].get_fdata(), T1RHO, rtol=2e-3)
    with pytest.raises(InputError, match="is a sidecar's key"):
        hpcqmri.fit(job(tmp_path), signals(LOCKS))
    model = {
        "tissue": "custom",
        "function": lambda t1rho, lock: np.exp(-lock / t1rho[:, None]),
        "settings": {"lock": np.array(LOCKS)},
        "priors": {"t1rho": {"uniform": [0.01, 0.3]}},
    }
    maps = hpcqmri.fit({"model": model, "estimator": {"method": "lsq"}}, signals(LOCKS), noise=1)
    np.testing.assert_allclose(maps["t1rho"], T1RHO, rtol=2e-3)


def test_commands_without_images_need_lists(tmp_path):
    path = edit(job(tmp_path, images=[], noise=0.01), "estimator", method="perk", samples=2000, features=30)
    commands = [
        ("simulate", path, "--out", tmp_path / "phantom", "--voxel-size", 16),
        ("crlb", path),
        ("train", path, "--out", tmp_path / "model.npz"),
    ]
    cohort_job = edit(job(tmp_path / "cohort"), "estimator", method="perk")
    for command in [*commands, ("train", cohort_job, "--out", tmp_path / "model.npz")]:
        assert "lock = 'SpinLockTime' is a sidecar's key" in refused(*command)
    edit(path, "model.settings", lock=LOCKS)
    for command in commands:
        succeeds(*command)
    assert list(series(tmp_path / "phantom/job.toml").values()) == [LOCKS]
    put(tmp_path, "sub-01_T1rho", LOCKS)
    put(tmp_path, "sub-02_T1rho", [0.0, 0.02, 0.04, 0.08])
    found = find_subjects(load_job(edit(job(tmp_path), "estimator", method="perk", model="model.npz")))
    assert [subject.name.label for subject in found.subjects] == ["01"]
    assert "trained for another problem: settings.lock" in next(iter(found.refused.values()))


def test_a_recipe_without_settings_has_no_such_key():
    model = {"tissue": "custom", "function": lambda t2: t2[:, None] ** [1, 2], "priors": {"t2": {"uniform": [1, 2]}}}
    loaded = load_job({"model": model})
    problem = loaded.problem()
    assert "settings" not in Recipe.of(loaded, problem).model_dump_json()
    assert "settings" not in problem.describe()


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        (None, "gives SpinLockTime, which model.settings.lock names"),
        ("long", "SpinLockTime = 'long' for"),
        ([0.0, 0.01, "n/a", 0.08], "SpinLockTime = 'n/a' for"),
        ([0.0, 0.01], "has 2 values, but the image has 4 volumes"),
        (0.01, "the sidecars of volume 1 of sub-02_T1rho"),
    ],
)
def test_a_bad_sidecar_refuses_its_subject_alone(tmp_path, stated, message):
    put(tmp_path, "sub-01_T1rho", LOCKS)
    put(tmp_path, "sub-02_T1rho", LOCKS, SpinLockTime=stated)
    found = find_subjects(load_job(job(tmp_path)))
    assert len(found.subjects) == 1
    assert message in next(iter(found.refused.values()))


@pytest.mark.parametrize(
    ("table", "keys", "message"),
    [
        ("model.settings", {"lok": [1, 2]}, "model.settings.lok: the signal function takes no such argument"),
        ("model.settings", {"t1rho": "EchoTime"}, "'t1rho' is in model.settings, and in model.priors"),
        ("input.known", {"lock": 1}, "'lock' is in model.settings, and in model.priors or input.known"),
        ("model.settings", {"lock": [0, "long"]}, "is neither a sidecar's key nor a list"),
        ("model.settings", {"lock": []}, "must be a sidecar's key, or a list"),
        ("model.settings", {"lock": [0, 0.1, 0.2]}, "lists 3 values, but there are 4 volumes"),
        ("model", {"settings": {}}, "belongs in [model.settings]"),
        ("model", {"function": "spin_lock:signal"}, 'for a file, write "file.py:name"'),
        ("model", {"function": "spin_lock.py:np"}, "is no function"),
        ("model", {"tissue": "single"}, "only tissue = 'custom' allows"),
        ("input", {"suffix": "T2rho"}, "has no *_T2rho.nii"),
    ],
)
def test_mistakes_in_the_job(tmp_path, table, keys, message):
    put(tmp_path, "sub-01_T1rho", LOCKS)
    assert message in refused("map", edit(job(tmp_path), table, **keys))
