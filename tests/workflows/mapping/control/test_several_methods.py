"""`bids` with several methods."""

import csv
import json
import shutil
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from hpcqmri.core.errors import InputError
from hpcqmri.core.presets import preset
from hpcqmri.core.remarks import Remarks
from hpcqmri.core.steps import Step
from hpcqmri.discovery.bids_methods import bids_methods
from hpcqmri.preprocessing import tissue_classes
from hpcqmri.runtime.cache import Cache, made_once
from hpcqmri.workflows.compare.session_means import read_session_means
from tests.support import cli, map_bytes, refused, save, succeeds, write_toml
from tests.two_methods import T1, T2, two_kinds_of_scan

BOTH = ("--preset", "vfa-t1", "--preset", "megre-t2star")
QUICK = ("--workers", "1", "--set", "output.report=false")


@pytest.fixture
def raw(tmp_path):
    return two_kinds_of_scan(tmp_path / "raw")


def bids(raw, *flags, out="maps"):
    return "bids", raw, raw.parent / out, "participant", *QUICK, *flags


def rows(path):
    with path.open() as file:
        return list(csv.DictReader(file, delimiter="\t"))


def states(top):
    return {(row["method"], row["series"]): row["state"] for row in rows(top / "summary.tsv")}


ALL = {
    ("vfa-t1", "sub-01_ses-1"): "done",
    ("vfa-t1", "sub-01_ses-2"): "done",
    ("vfa-t1", "sub-02_ses-1"): "done",
    ("megre-t2star", "sub-01_ses-1"): "done",
    ("megre-t2star", "sub-01_ses-2"): "absent",
    ("megre-t2star", "sub-02_ses-1"): "absent",
}


def test_one_run_gives_each_methods_own_maps_and_joins_the_tables(raw, tmp_path):
    top = tmp_path / "maps"
    succeeds(*bids(raw, "--preset", "auto", "--dry-run"))
    assert not top.exists()
    succeeds(*bids(raw, "--preset", "auto"))
    assert states(top) == ALL
    succeeds(*bids(raw, "--preset", "vfa-t1", out="alone"))
    assert map_bytes(top / "vfa-t1") == map_bytes(tmp_path / "alone")
    parts = [row for method in ("vfa-t1", "megre-t2star") for row in rows(top / method / "regions.tsv")]
    assert rows(top / "regions.tsv") == parts
    means = [float(row["mean"]) for row in parts if row["map"] == "T2starmap"]
    assert means == pytest.approx([T2], rel=1e-3)
    assert list(json.loads((top / "regions.json").read_text())) == list(parts[0])
    for joined, own in zip(rows(top / "summary.tsv")[3:], rows(top / "megre-t2star/summary.tsv"), strict=True):
        assert joined == dict.fromkeys(joined, "n/a") | own

    compared = read_session_means(top, ("1", "2"), Remarks())
    assert {key.method for key in compared.measures} == {"vfa-t1", "megre-t2star"}
    for command in (("status", top), ("cancel", top), ("report", top, "--workers", 1), ("bids", raw, top, "group")):
        succeeds(*command)
    assert (top / "index.html").exists()
    assert (top / "megre-t2star/sub-01_ses-1.html").exists()
    assert states(top) == ALL


def test_subjects_sessions_and_methods_may_come_one_by_one(raw, tmp_path):
    top = tmp_path / "maps"
    succeeds(*bids(raw, *BOTH, "--participant-label", "02"))
    assert states(top)["megre-t2star", "sub-02_ses-1"] == "absent"
    assert states(top)["megre-t2star", "sub-01"] == "pending"
    succeeds(*bids(raw, *BOTH, "--session-label", "2"))
    succeeds(*bids(raw, "--preset", "megre-t2star"))
    succeeds("map", top / "vfa-t1/code/map.toml", "--workers", 1)
    assert states(top) == ALL
    tables = {"input": {"suffix": "VFA"}, "model": {"tissue": "single"}, "estimator": {"method": "lsq"}}
    succeeds(*bids(raw, "--job", write_toml(tmp_path / "again.toml", tables), "--overwrite"))
    assert {method for method, _ in states(top)} == {"vfa-t1", "megre-t2star", "again"}
    assert ALL.items() <= states(top).items()


def test_a_subject_whose_scans_are_broken_fails_in_that_method_alone(raw, tmp_path):
    succeeds(*bids(raw, *BOTH, "--participant-label", "02"))
    next(raw.glob("sub-01/ses-1/anat/*echo-1*.json")).write_text("{")
    cli(*bids(raw, *BOTH, "--participant-label", "01"))
    assert states(tmp_path / "maps") == ALL | {("megre-t2star", "sub-01_ses-1"): "failed"}


def test_what_cannot_work_is_refused_before_anything_is_written(raw, tmp_path):
    for labels in ((), ("--participant-label", "01")):
        assert "mtr: no subject in" in refused(*bids(raw, *BOTH, "--preset", "mtr", *labels))
    clash = shutil.copy(preset("irt1"), tmp_path / "VFA-T1.toml")
    assert "would both write to the folder" in refused(*bids(raw, *BOTH, "--job", clash))
    assert "Rename the job file" in refused(*bids(raw, *BOTH, "--job", shutil.copy(clash, tmp_path / "sub-01.toml")))
    assert "both be called 'x'" in refused(*bids(raw, *BOTH, "--set", "output.method=x"))
    assert not (tmp_path / "maps").exists()


def test_the_two_layouts_never_mix_but_one_can_move_into_the_other(raw, tmp_path):
    succeeds(*bids(raw, "--preset", "vfa-t1", out="alone"))
    assert "holds the results of one method" in refused(*bids(raw, *BOTH, out="alone"))
    (tmp_path / "maps").mkdir()
    moved = (tmp_path / "alone").rename(tmp_path / "maps/vfa-t1")
    written = {path: path.stat().st_mtime_ns for path in moved.rglob("*.nii.gz")}
    succeeds(*bids(raw, *BOTH))
    assert written == {path: path.stat().st_mtime_ns for path in moved.rglob("*.nii.gz")}
    assert "holds several methods" in refused("map", moved / "code/map.toml", "--out", tmp_path / "maps")


def test_a_key_goes_to_the_methods_that_have_it(raw):
    def scans(presets, *assignments):
        return [method.job.tables.scans for method in bids_methods(raw, [], presets, [], assignments)]

    assert scans(["vfa-t1", "mp2rage-t1"], "scans.shots=[44,88]") == [[], [{"shots": [44, 88]}]]
    assert scans(["vfa-t1", "mp2rage-t1"], "vfa-t1:scans.tr=0.02") == [[{"tr": 0.02}], []]
    for assignment, message in (("scans.tr=5", "different sequences"), ("scans.shoots=5", "none of vfa-t1")):
        with pytest.raises(InputError, match=message):
            scans(["vfa-t1", "mp2rage-t1"], assignment)


@pytest.mark.parametrize(("echoes", "expected"), [(8, "mese-t2"), (32, "mese-nnls")])
def test_auto_goes_by_the_names_of_the_files(tmp_path, echoes, expected):
    (folder := tmp_path / "sub-01/anat").mkdir(parents=True)
    for name in ("T1w", "UNIT1", "flip-1_mt-on_MTS", *(f"echo-{echo}_MESE" for echo in range(echoes))):
        (folder / f"sub-01_{name}.nii.gz").touch()
    assert [method.folder for method in bids_methods(tmp_path, [], ["auto"], [], [])] == [
        "mp2rage-t1",
        "mtsat",
        expected,
    ]
    assert [method.folder for method in bids_methods(tmp_path, [], ["mese-perk", "AUTO"], [], [])][-1] == "mtsat"


def test_the_tissues_of_an_image_are_classified_once(raw, tmp_path, monkeypatch):
    calls = []
    classify = tissue_classes.classify
    monkeypatch.setattr(tissue_classes, "classify", lambda *given: calls.append(1) or classify(*given))
    save(raw / "sub-01/ses-1/anat/sub-01_ses-1_T1w.nii", np.random.default_rng(0).choice([300.0, 600, 900], T1.shape))
    flags = ("--tissues", "--participant-label", "01", "--session-label", "1")
    succeeds(*bids(raw, *BOTH, *flags))
    assert len(calls) == 1
    assert not list((tmp_path / "maps/.hpcqmri/work").glob("sub-*"))
    succeeds(*bids(raw, "--preset", "vfa-t1", *flags, out="alone"))
    assert map_bytes(tmp_path / "maps/vfa-t1") == map_bytes(tmp_path / "alone")


def test_methods_with_one_recipe_do_not_share_the_task_of_a_step_that_each_stores_for_itself(tmp_path):
    steps = [Step("first", dict), Step("second", dict, needs=("first",))]
    keys = []
    for method in ("a", "b"):
        cache = Cache(tmp_path / method, "scope", owner=method)
        first, second = cache.tasks(steps)
        assert (second.needs, cache.final_names(steps)) == ((first.key,), (second.key,))
        keys += [first.key, second.key]
    assert len(set(keys)) == 4


def test_of_those_who_want_a_file_together_one_makes_it(tmp_path):
    calls = []

    def make():
        calls.append(1)
        time.sleep(0.1)
        return {"value": np.arange(3)}

    with ThreadPoolExecutor(4) as threads:
        found = list(threads.map(lambda _: made_once(tmp_path / "new/step.npz", make)["value"].tolist(), range(4)))
    assert (found, calls) == ([[0, 1, 2]] * 4, [1])
