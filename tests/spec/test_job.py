import copy
import tomllib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hpcqmri
from hpcqmri.core.presets import presets
from hpcqmri.runtime.cluster_files import load_cluster
from hpcqmri.spec.design import load_design
from hpcqmri.spec.job import load_job
from tests.support import edit, make_job, mapped, preset_tables, refused, tables

SAVED_AS = {
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "cp1252": lambda text: text.encode("cp1252"),
    "capitals": lambda text: (
        text.replace("spgr", "SPGR")
        .replace("tr =", "TR =")
        .replace("[model]", "[Model]")
        .replace("model.", "Model.")
        .encode()
    ),
    "strings": lambda text: text.replace("flip = 30", 'flip = "30"').replace("0.0175", '"17.5 ms"').encode(),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_job_as_people_save_it_gives_the_same_map(tmp_path, form):
    job = make_job(tmp_path / "mes données")
    expected = mapped(job)
    job.write_bytes(SAVED_AS[form](f"# 30° à l'hôpital\n{job.read_text()}"))
    np.testing.assert_array_equal(mapped(job, "T1map", "--overwrite"), expected)


@pytest.mark.parametrize(
    ("method", "table", "keys", "message"),
    [
        ("lsq", "input", {"maks": "m.nii"}, "unknown key 'maks'. Did you mean 'mask'?"),
        ("lsq", "scans.0", {"tr": 15}, "scans[1].tr = 15 is over 1.5 s, which looks like milliseconds"),
        ("lsq", "scans.0", {"tr": "35"}, "looks like milliseconds"),
        ("lsq", "scans.0", {"flip": [1, 2], "tr": [0.01] * 3}, "equal lengths"),
        ("lsq", "model", {"tissue": "singel"}, "Did you mean 'single'?"),
        ("lsq", "model.priors", {"t1": {"uniform": [400, 2000]}}, "looks like milliseconds"),
        ("lsq", "model.priors", {"t1": [0.4, 2]}, "needs a kind"),
        ("lsq", "model", {"tissue": "two-pool", "priors": {}}, "can't determine 7 unknowns"),
        ("nnls", "estimator", {"myelin_cutoff": 40}, "looks like milliseconds"),
        ("vpm", "model.priors", {name: {"uniform": [0.1, 1], "points": 10**6} for name in ("t1", "t2")}, "1e+12 atoms"),
        ("perk", "estimator", {"samples": 10**12}, "estimator.samples"),
        ("perk", "estimator", {"features": 10**6}, "estimator.features"),
        ("lsq", "estimator", {"starts": 10**6}, "estimator.starts"),
        ("nnls", "scans.0", {"echoes": 10**7}, "scans[1].echoes"),
    ],
)
def test_a_mistake_gets_one_message_before_any_work(tmp_path, method, table, keys, message):
    error = refused("map", edit(make_job(tmp_path, method), table, **keys))
    assert message in error
    assert "job.toml" in error
    assert not (tmp_path / "maps").exists()


def test_what_the_scans_cannot_see_is_left_out():
    problem = load_job(
        tables() | {"scans": [{"sequence": "spgr", "flip": [3, 20], "tr": 0.015, "te": 0.002}]}
    ).problem()
    assert list(problem.free) == ["t1"]
    assert "cannot see t2" in problem.notes[0]


@pytest.mark.parametrize("name", [name for name, path in presets().items() if path.parent.name == "clusters"])
def test_cluster_presets_load(name):
    assert load_cluster(presets()[name]).backend == tomllib.loads(presets()[name].read_text())["backend"]


def test_jobs_without_a_slurm_back_end_are_refused():
    with pytest.raises(hpcqmri.InputError, match="needs backend"):
        load_cluster({"jobs": 8})


def places(value, path=()):
    children = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    return [found for key, child in children for found in [(*path, key), *places(child, (*path, key))]]


SCALARS = st.sampled_from(
    [0, -1, 1, 3, 10**30, 1e-300, 0.5, 1e308, float("nan"), float("inf"), True, "", "x", "5 ms", "\0", "perk", "mese"]
)
KEYS = st.sampled_from(["uniform", "normal", "points", "path", "range", "t1", "m0", "x"])
VALUES = st.recursive(SCALARS, lambda inner: st.lists(inner, max_size=2) | st.dictionaries(KEYS, inner, max_size=2))
FILES = {
    "job": (lambda content: load_job(content).estimator(), tables("vpm") | {"input": {"noise": 1, "known": {"b1": 1}}}),
    "nnls": (lambda content: load_job(content).estimator(), preset_tables("mese-nnls")),
    "design": (load_design, preset_tables("t1t2-minmax")),
    "cluster": (load_cluster, preset_tables("slurm")),
}


@pytest.mark.parametrize("kind", FILES)
@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(data=st.data())
def test_any_value_anywhere_is_accepted_or_refused(kind, data):
    load, content = FILES[kind][0], copy.deepcopy(FILES[kind][1])
    *parents, key = data.draw(st.sampled_from(places(content)))
    target = content
    for parent in parents:
        target = target[parent]
    target[key] = data.draw(VALUES)
    try:
        assert load(content)
    except hpcqmri.InputError as error:
        assert len(str(error)) > 15
