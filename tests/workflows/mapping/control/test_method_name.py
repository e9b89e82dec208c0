"""The column `method`."""

import json
import shlex
import tomllib

import numpy as np

import hpcqmri
from hpcqmri.discovery.bids_app import bids_job
from hpcqmri.runtime.cluster_files import load_cluster
from hpcqmri.spec.job import load_job
from hpcqmri.workflows.mapping.control.submit import Submission
from tests.support import (
    SHAPE,
    bids_mese,
    edit,
    make_job,
    read_tsv,
    refused,
    save,
    succeeds,
    tables,
    tasks_run,
    write_json,
    write_toml,
)


def labelled_job(folder):
    save(folder / "labels.nii", np.ones(SHAPE))
    return make_job(folder, labels="labels.nii")


def methods(out):
    """What the column holds in both tables."""
    return {row["method"] for name in ("regions.tsv", "summary.tsv") for row in read_tsv(out / name)}


def test_a_new_name_refits_nothing(tmp_path, monkeypatch):
    job = labelled_job(tmp_path)
    out = tmp_path / "maps"
    succeeds("map", job)
    assert methods(out) == {"job"}
    succeeds("map", job := job.rename(tmp_path / "t1.quick.toml"))
    assert (methods(out), tasks_run(out)) == ({"t1.quick"}, {})
    monkeypatch.chdir(tmp_path)
    hpcqmri.run(tomllib.loads(job.read_text()))
    assert methods(out) == {"lsq"}
    succeeds("map", edit(job, "output", method="Design A"))
    assert tasks_run(out) == {}
    succeeds("report", out)
    assert methods(out) == {"Design A"}
    assert "output.method" in refused("map", edit(job, "output", method=" "))


def test_a_preset_gives_its_name(tmp_path):
    assert bids_job(tmp_path, None, "MESE-NNLS").with_anatomy(brain=True).method_name == "mese-nnls"


def test_a_submitted_driver_keeps_the_name(tmp_path):
    job = labelled_job(tmp_path)
    named = job.rename(tmp_path / "-it's mine.toml")
    site = write_toml(tmp_path / "site.toml", {"backend": "local", "cores": 1, "memory": "4 GB"})
    submission = Submission(named, load_job(named), site, load_cluster(site, None), tmp_path / "maps", None, None, [])
    (line,) = (line for line in submission.script.splitlines() if "--resubmit" in line)
    (flag,) = (word for word in shlex.split(line) if word.startswith("--method-name"))
    succeeds("map", named.rename(job), flag)
    assert methods(tmp_path / "maps") == {"'-it's mine"}


def test_tables_without_the_column_are_still_ours(tmp_path):
    succeeds("map", labelled_job(tmp_path))
    out = tmp_path / "maps"
    for path in (out / "regions.json", out / ".hpcqmri/run.json"):
        write_json(path, {key: value for key, value in json.loads(path.read_text()).items() if key != "method"})
    for _ in range(2):
        assert "Warning" not in succeeds("report", out).err
        assert methods(out) == {"lsq"}


def test_a_covariate_keeps_its_name(tmp_path):
    bids_mese(tmp_path / "raw", "01")
    save(tmp_path / "labels.nii", np.ones(SHAPE))
    (tmp_path / "raw/participants.tsv").write_text("participant_id\tmethod\nsub-01\tsurgery\n")
    source = {"bids": "raw", "suffix": "MESE", "labels": "labels.nii"}
    job = tables("nnls") | {"input": source, "scans": [], "output": {"report": False}}
    succeeds("map", write_toml(tmp_path / "mwf.toml", job))
    row = read_tsv(tmp_path / "maps/regions.tsv")[0]
    assert list(row.items())[13:16] == [("session", "n/a"), ("method", "surgery"), ("hpcqmri_method", "mwf")]
    (tmp_path / "raw").rename(tmp_path / "elsewhere")
    assert "lacks method." in succeeds("report", tmp_path / "maps").err
