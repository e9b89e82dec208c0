"""Change any one setting or input of a finished job, and the rerun either refuses or equals a fresh run.

The keys come from the schemas, and their new values from a pool, so a key that is added later is tried too.
"""

import copy
import json
import os
import shutil
import tomllib
import typing

import pytest

from hpcqmri.core.schema import Table
from hpcqmri.estimators import METHODS, estimator_class
from hpcqmri.physics.sequences import SEQUENCES
from hpcqmri.preprocessing.steps import STEPS
from hpcqmri.spec.job_file import JobFile, KnownTable
from tests.support import GENERAL_METHODS, cli, images, make_job, map_bytes, ramp, save, succeeds, write_toml

POOL = [
    True,
    False,
    1,
    2,
    3,
    40,
    2000,
    0.03,
    0.3,
    1.5,
    150,
    "other.nii",
    [1],
    [0.8, 1.2],
    [0.01, 1.0],
    ["m0"],
    ["other.nii"],
    "mese",
]
# They name another folder, dataset or model, or are valid only with a second change.
NO_SINGLE_CHANGE = {
    "dir",
    "bids",
    "function",
    "settings",
    "units",
    "model",
    "weight",
    "nominal",
    "label_names",
    "scan",
    "second",
}
NO_SINGLE_CHANGE |= {"checksum", "overrule"}
NO_SINGLE_CHANGE |= {"spaces", "tissue_smoothing", "atlases"}  # they need an anatomical image; see spaces/
# They change no map, or none of this job's.
MAY_CHANGE_NO_MAP = {"suffix", "derivatives", "labels", "lesions", "report", "resample", "search"}
MAY_CHANGE_NO_MAP |= {"register", "unit", "t1_ie_factors"}  # nothing moved, B1 is a ratio, and T1 is within range
MAY_CHANGE_NO_MAP |= {"brain", "image"}  # the job has a mask, on its own grid
MAY_CHANGE_NO_MAP |= {"diffusivity", "spoiler_cycles", "spoiler_duration"}  # they act only with rf_spoiling
MAY_CHANGE_NO_MAP |= {"pulse_duration"}  # it acts only on a semisolid
MAY_CHANGE_NO_MAP |= {"b0", "ie_cutoff"}  # spin echoes refocus the one, and no line lies beyond the other


def words_of(annotation):
    if typing.get_origin(annotation) is typing.Literal:
        return list(typing.get_args(annotation))
    return [word for part in typing.get_args(annotation) for word in words_of(part)]


def keys_of(kind, place):
    """Each key's place in the job, with the words that it allows."""
    for key, field in kind.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, Table):
            yield from keys_of(field.annotation, (*place, key))
        elif key not in ("scans", "estimator", "priors", "known", "simulate", "preprocess"):
            yield (*place, field.alias or key), words_of(field.annotation)


def every_key(job):
    method = job["estimator"]["method"]
    yield from keys_of(estimator_class(method).Options, ("estimator",))
    if method not in ("lsq", "nnls"):
        return
    yield from keys_of(JobFile, ())
    yield from keys_of(KnownTable, ("input", "known", "b1"))
    for number, scan in enumerate(job["scans"]):
        yield from keys_of(SEQUENCES[scan["sequence"]], ("scans", number))
    yield from ((("preprocess", step.key), [step.choice]) for step in STEPS)
    yield ("estimator", "method"), list(METHODS)
    yield ("model", "priors", "t1"), [0.9]
    yield ("input", "known", "b0"), []


def changed_jobs(job, place, words):
    *tables, key = place
    table = changed = copy.deepcopy(job)
    for name in tables:
        table = table[name] if isinstance(name, int) else table.setdefault(name, {})
    old = table.get(key)
    near = [type(old)(old * 1.25)] if type(old) in (int, float) else []
    for value in [*words, *near, *POOL, "permille", "two-pool", 0.002]:
        if value != old:
            table[key] = value
            yield changed


def outcome(out):
    """All that a user reads, but for the times in the log."""
    sidecars = {path.name: json.loads(path.read_text()) for path in out.glob("sub-01/**/*.json")}
    for sidecar in sidecars.values():
        sidecar["hpcqmri"]["job"]["input"].pop("images")
    return map_bytes(out), sidecars, (out / "summary.tsv").read_text()


def refuses_or_equals_a_fresh_run(path, finished):
    """None if the job isn't valid."""
    again, fresh = finished.with_name("again"), finished.with_name("fresh")
    for folder in (again, fresh):
        shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(finished, again)
    result = cli("map", path, "--out", again)
    if result.status:
        assert outcome(again) == outcome(finished)
        return True if "Choose another folder with --out" in result.err else None
    succeeds("map", path, "--out", fresh)
    if (fresh / "sub-01").exists():
        assert outcome(again) == outcome(fresh)
    else:  # another subject, beside the first
        assert map_bytes(again) == map_bytes(finished) | map_bytes(fresh)
    return True


def changes_the_results(path, finished):
    fresh = finished.with_name("fresh")
    shutil.rmtree(fresh, ignore_errors=True)
    return cli("map", path, "--out", fresh).status == 0 and map_bytes(fresh) != map_bytes(finished)


def finished_job(folder, method):
    save(folder / "b1.nii", ramp(0.98, 1.02, 2))
    save(folder / "mask.nii", ramp(0, 7, 0) > 0)
    save(folder / "labels.nii", ramp(1, 3, 1).round())
    save(folder / "other.nii", ramp(0.6, 1.6, 0))
    path = make_job(folder, method, mask="mask.nii", labels="labels.nii", known={"b1": {"path": "b1.nii"}})
    succeeds("map", path)
    return path


@pytest.mark.parametrize("method", GENERAL_METHODS)
def test_any_one_setting(tmp_path, method):
    path = finished_job(tmp_path, method)
    job = tomllib.loads(path.read_text())
    untried, idle = set(), set()
    for place, words in every_key(job):
        if place[-1] in NO_SINGLE_CHANGE:
            continue
        attempts = (
            refuses_or_equals_a_fresh_run(write_toml(path, changed), tmp_path / "maps")
            for changed in changed_jobs(job, place, words)
        )
        if not any(attempts):
            untried.add(place[-1])
        elif place[-1] not in MAY_CHANGE_NO_MAP and place != ("output", "method"):  # which is only a name
            changes = (
                changes_the_results(write_toml(path, own), tmp_path / "maps") for own in changed_jobs(job, place, words)
            )
            if not any(changes):
                idle.add(place[-1])
    assert not idle, "these keys do nothing"
    # The first three change the number of volumes, and `nnls` and its tissue change only together.
    assert untried <= {"images", "drop", "echoes", "tissue", "method"}, "add a valid value for these to POOL"


@pytest.mark.parametrize("name", ["images.nii.gz", "b1.nii", "mask.nii", "labels.nii"])
def test_any_one_input(tmp_path, name):
    path = finished_job(tmp_path, "lsq")
    before = (tmp_path / name).stat()
    save(tmp_path / name, images(seed=3) if name.startswith("images") else ramp(0.7, 1.3, 1) * (ramp(0, 4, 2) > 0))
    os.utime(tmp_path / name, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert refuses_or_equals_a_fresh_run(path, tmp_path / "maps")
    succeeds("map", path, "--overwrite")
    assert outcome(tmp_path / "maps") == outcome(succeeds("map", path, "--out", tmp_path / "new") and tmp_path / "new")
