"""Ordinary habits that must neither lose results nor leave wrong ones."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest

import hpcqmri
from hpcqmri.spec import recipe
from hpcqmri.workflows.mapping.control import flow
from hpcqmri.workflows.mapping.export import task as exporting
from hpcqmri.workflows.mapping.fit import graph
from tests.support import (
    AFFINE,
    QUICK_OPTIONS,
    bids_mese,
    cli,
    edit,
    images,
    make_job,
    map_bytes,
    mapped,
    noisy,
    ramp,
    read_tsv,
    refused,
    save,
    succeeds,
    tables,
    tasks_run,
    write_toml,
)

VFA = {
    "scans": [{"sequence": "spgr", "flip": [3, 20], "tr": 0.015}],
    "model": {"tissue": "single"},
    "estimator": {"method": "lsq"},
}
DECAYS = """
import pathlib
import numpy as np

TIMES = np.loadtxt(pathlib.Path(__file__).with_name("times.txt"))

def short(t2):
    return np.exp(-TIMES / t2[:, None])

def long(t2):
    return np.exp(-2 * TIMES / t2[:, None])
"""


@pytest.fixture
def cohort(tmp_path):
    for number in (1, 2, 3):
        save(tmp_path / f"s0{number}.nii", images(seed=number))
    return make_job(tmp_path, images="s{subject}.nii")


def test_trying_a_setting_on_one_subject_deletes_nobody(tmp_path, cohort):
    succeeds("map", cohort)
    before = map_bytes(tmp_path / "maps")
    edit(cohort, "estimator", starts=2)
    for flags in ((), ("--dry-run",)):
        message = refused("map", cohort, "--participant-label", "02", "--overwrite", *flags)
        assert "--out" in message
        assert "sub-01, sub-03" in message
    assert "sub-02, sub-03" in refused("map", edit(cohort, "input", images="s01.nii"), "--overwrite")
    assert map_bytes(tmp_path / "maps") == before


def test_a_removal_is_listed_first(tmp_path, cohort):
    succeeds("map", cohort)
    flags = "--participant-label", "02", "--overwrite"
    assert "removes the results of sub-02." in succeeds("map", cohort, *flags, "--dry-run").out
    assert "removes the results of sub-02." in succeeds("map", cohort, *flags).err
    assert [row["state"] for row in read_tsv(tmp_path / "maps/summary.tsv")] == ["done"] * 3


@pytest.mark.parametrize(
    ("table", "keys"), [("scans.0", {"tr": 0.02}), ("input", {"noise": 3}), ("input.known", {"b1": "b1.nii"})]
)
def test_a_new_subject_never_joins_another_protocol(tmp_path, cohort, table, keys):
    save(tmp_path / "b1.nii", ramp(0.9, 1.1, 0))
    succeeds("map", cohort, "--participant-label", "01")
    assert "different job" in refused("map", edit(cohort, table, **keys), "--participant-label", "02")


def two_flips(folder, suffix=".nii"):
    for name, volume in zip("ab", hpcqmri.signal(VFA, t1=1.0, m0=1000), strict=True):
        kind = nibabel.Nifti1Image if suffix == ".nii" else nibabel.Nifti1Pair
        nibabel.save(kind(np.full((4, 4, 2), volume, np.float32), AFFINE), folder / f"{name}{suffix}")
    for path in folder.glob("[ab].*"):
        os.utime(path, (1e9, 1e9))
    return write_toml(folder / "job.toml", VFA | {"input": {"images": [f"b{suffix}", f"a{suffix}"], "noise": 0.1}})


@pytest.mark.parametrize("mend", ["reorder", "rename"])
def test_files_of_equal_size_and_time_are_told_apart(tmp_path, mend):
    job = two_flips(tmp_path)
    assert mapped(job).mean() > 2
    if mend == "reorder":
        edit(job, "input", images=["a.nii", "b.nii"])
    else:
        for old, new in ("ac", "ba", "cb"):
            (tmp_path / f"{old}.nii").rename(tmp_path / f"{new}.nii")
    assert "has changed" in refused("map", job)
    np.testing.assert_allclose(mapped(job, "T1map", "--overwrite"), 1.0, rtol=1e-4)


@pytest.mark.parametrize(("named", "other"), [(".img", ".hdr"), (".hdr", ".img")])
def test_both_halves_of_a_pair_are_watched(tmp_path, named, other):
    succeeds("map", job := two_flips(tmp_path, named))
    content = bytearray((tmp_path / f"a{other}").read_bytes())
    content[114] ^= 64  # in a header, the slope
    (tmp_path / f"a{other}").write_bytes(content)
    assert f"a{other}, has changed" in refused("map", job)


def test_a_copied_dataset_counts_as_done(tmp_path):
    succeeds("map", make_job(tmp_path / "here"))
    shutil.copytree(tmp_path / "here", tmp_path / "there", copy_function=shutil.copyfile)
    assert "1 done already" in succeeds("map", tmp_path / "there/job.toml").err


@pytest.mark.parametrize("method", ["lsq", "perk"])
@pytest.mark.parametrize("change", ["name", "data"])
def test_a_functions_name_and_data_are_part_of_it(tmp_path, method, change):
    (tmp_path / "m.py").write_text(DECAYS)
    np.savetxt(tmp_path / "times.txt", times := np.arange(1, 7) * 0.01)
    save(tmp_path / "images.nii", noisy(1000 * np.exp(-times / 0.05), 1, 64).reshape(4, 4, 4, 6))
    model = {"tissue": "custom", "function": "m.py:short", "priors": {"t2": {"loguniform": [0.03, 0.2]}}}
    estimator = {"method": method} | QUICK_OPTIONS.get(method, {})
    job = write_toml(
        tmp_path / "job.toml", {"input": {"images": "images.nii", "noise": 1}, "model": model, "estimator": estimator}
    )
    assert mapped(job, "T2map").mean() == pytest.approx(0.05, rel=0.02)
    if change == "name":
        edit(job, "model", function="m.py:long")
    else:
        np.savetxt(tmp_path / "times.txt", 2 * times)
    assert "function_" in refused("map", job)
    assert mapped(job, "T2map", "--overwrite").mean() == pytest.approx(0.1, rel=0.02)


def test_commands_for_different_subjects_share_a_folder_and_its_training(tmp_path):
    labels = ["01", "02", "03", "04"]
    for label in [*labels, "05"]:
        bids_mese(tmp_path / "raw", label)
    model = {"tissue": "single", "priors": {"b1": 0.9}}
    job = write_toml(
        tmp_path / "job.toml", tables("perk") | {"input": {"suffix": "MESE", "noise": 2}, "scans": [], "model": model}
    )
    app = ["bids", tmp_path / "raw", tmp_path / "out"]
    counting = (
        "import sys; from hpcqmri.estimators.perk.training import Training as T; from hpcqmri.cli.main import main\n"
        "scaling = T.scaling; T.scaling = lambda self: (print('TRAINING'), scaling(self))[1]; main()"
    )
    runs = [
        subprocess.Popen(
            [sys.executable, "-c", counting, *app, "participant", "--job", job, "--participant-label", label],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for label in labels
    ]
    printed = "".join(run.communicate()[0] for run in runs)
    assert [run.returncode for run in runs] == [0] * 4, printed
    assert printed.count("TRAINING") == 1
    assert [row["state"] for row in read_tsv(tmp_path / "out/summary.tsv")] == ["done"] * 4 + ["pending"]
    assert not list(tmp_path.glob("out/.hpcqmri/work/prepared/bulky-*"))
    bids_mese(tmp_path / "raw", "06")
    assert "Not mapped yet: sub-05, sub-06" in succeeds(*app, "group").err
    status = json.loads(cli("status", tmp_path / "out", "--json").out)
    assert (status["done"], status["pending"]) == (4, 2)


def test_a_subject_that_is_being_mapped_is_refused_to_others(tmp_path, cohort, monkeypatch):
    messages, export = [], flow.export

    def export_after_others_try(run, *arguments):
        for flags in (["--participant-label", "01"], []) if run.subject.name.label == "01" else ():
            messages.append(
                subprocess.run([sys.executable, "-m", "hpcqmri", "map", cohort, *flags], capture_output=True)
            )
        export(run, *arguments)

    monkeypatch.setattr(flow, "export", export_after_others_try)
    succeeds("map", cohort, "--participant-label", "01")
    assert [result.returncode for result in messages] == [2, 2]
    assert b"is writing sub-01" in messages[0].stderr


@pytest.mark.parametrize("stage", ["ingest", "fit_chunk", "export", "report"])
def test_a_task_of_a_superseded_run_commits_nothing(tmp_path, monkeypatch, stage):
    job = make_job(tmp_path, report=True)
    module = graph if stage == "fit_chunk" else flow
    function, late = getattr(module, stage), []

    def interrupted(*arguments):
        late.append(arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(module, stage, interrupted)
        hpcqmri.run(job)
    edit(job, "scans.0", flip=6)
    export = flow.export

    def wake():
        with contextlib.suppress(RuntimeError):
            function(*late[0])

    with monkeypatch.context() as patch:  # the old task wakes before the new export, and again after the run
        patch.setattr(flow, "export", lambda *arguments: (wake(), export(*arguments))[1])
        assert hpcqmri.run(job, overwrite=True).done == ("sub-01",)
    wake()
    assert map_bytes(tmp_path / "maps") == map_bytes(hpcqmri.run(job, out=tmp_path / "fresh").folder)
    assert "1 done already" in succeeds("map", job).err


def test_a_task_that_is_overtaken_while_it_writes_commits_nothing(tmp_path, monkeypatch):
    job = make_job(tmp_path)
    write_tsv, other = exporting.write_tsv, make_job(tmp_path / "other", signals=images(seed=9))

    def overtaken(*arguments):
        monkeypatch.setattr(exporting, "write_tsv", write_tsv)
        for claim in tmp_path.glob("maps/.hpcqmri/runs/*.claim"):  # as after a long silence on another host
            claim.unlink()
        hpcqmri.run(other, out=tmp_path / "maps", overwrite=True)
        write_tsv(*arguments)

    monkeypatch.setattr(exporting, "write_tsv", overtaken)
    assert cli("map", job).status == 1
    assert map_bytes(tmp_path / "maps") == map_bytes(hpcqmri.run(other).folder)


def test_simulating_again_replaces_the_earlier_simulation(tmp_path):
    scans = [{"sequence": "spgr", "flip": [3, 8, 14, 20], "tr": 0.015}]
    flags = "--out", tmp_path / "raw", "--voxel-size", 16
    succeeds("simulate", write_toml(tmp_path / "job.toml", VFA | {"scans": scans}), *flags, "--subjects", 3)
    (notes := tmp_path / "raw/sub-03/notes.txt").write_text("mine")
    job = write_toml(tmp_path / "job.toml", VFA | {"simulate": {"values": {"white": {"t1": 1.2}}}})
    succeeds("simulate", job, *flags, "--subjects", 2)
    assert list(notes.parent.iterdir()) == [notes]
    succeeds("map", tmp_path / "raw/job.toml", "--out", tmp_path / "maps", "--participant-label", "01")
    assert float(read_tsv(tmp_path / "maps/summary.tsv")[0]["t1_region3_median_s"]) == pytest.approx(1.2, rel=0.02)


def test_overwriting_without_a_report_leaves_no_old_one(tmp_path):
    succeeds("map", job := make_job(tmp_path, report=True))
    assert "Report" not in succeeds("map", edit(job, "output", report=False), "--overwrite").out
    assert not list(tmp_path.glob("maps/*.html"))


def test_other_code_trains_anew_but_keeps_finished_results(tmp_path, monkeypatch):
    succeeds("map", job := make_job(tmp_path, "perk"))
    succeeds("map", job, "--overwrite")
    assert "prepare" not in tasks_run(tmp_path / "maps")
    monkeypatch.setattr(recipe, "CODE", "other")
    assert "1 done already" in succeeds("map", job).err
    succeeds("map", job, "--overwrite")
    assert "prepare" in tasks_run(tmp_path / "maps")


def test_the_codes_identity_follows_its_source(tmp_path):
    package = shutil.copytree(Path(hpcqmri.__file__).parent, tmp_path / "hpcqmri")

    def identity():
        command = [sys.executable, "-c", "from hpcqmri.core.version import CODE; print(CODE)"]
        return subprocess.check_output(command, cwd=tmp_path, text=True).strip()

    assert identity() == recipe.CODE
    with (package / "steps.py").open("a") as file:
        file.write("\n")
    assert identity() != recipe.CODE


def test_labels_and_maps_can_be_added_to_a_finished_run(tmp_path):
    job = edit(make_job(tmp_path, report=True), "output", maps=["t1"])
    t1 = mapped(job)
    save(tmp_path / "labels.nii", ramp(1, 2, 0).round())
    succeeds("map", edit(job, "input", labels="labels.nii"))
    assert "fit" not in tasks_run(tmp_path / "maps")
    (row,) = read_tsv(tmp_path / "maps/summary.tsv")
    assert float(row["t1_region2_median_s"]) == pytest.approx(np.median(t1[4:]), rel=1e-5)
    assert "By region" in (tmp_path / "maps/sub-01.html").read_text()
    succeeds("map", edit(job, "output", maps=["t1", "t2"]))
    assert map_bytes(tmp_path / "maps") == map_bytes(hpcqmri.run(job, out=tmp_path / "fresh").folder)
    assert "no longer asks for" in refused("map", edit(job, "output", maps=["t2"]))
