import shutil
from pathlib import Path

import pytest

from hpcqmri.core.remarks import Remarks
from hpcqmri.derivatives.covariates import Covariates
from hpcqmri.derivatives.flags import CODES, warning_flags
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.ratings import read_ratings
from tests.support import SHAPE, images, make_job, ramp, read_tsv, save, succeeds


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Five subjects in two sessions, of which sub-03_ses-2 is spoiled."""
    folder = tmp_path_factory.mktemp("study")
    for number in range(1, 6):
        for session in (1, 2):
            b1 = 1.2 if (number, session) == (3, 2) else 1
            save(folder / f"0{number}/{session}.nii", images(seed=2 * number + session, b1=b1))
    save(folder / "labels.nii", ramp(1, 2, 0, SHAPE).round())
    succeeds("map", make_job(folder, images="{subject}/{session}.nii", labels="labels.nii"), "--workers", 1)
    return folder


@pytest.fixture
def out(study, tmp_path):
    return shutil.copytree(study, tmp_path / "study") / "maps"


def ratings_of(out, content, name="qc.tsv", encoding="utf-8"):
    (out / name).write_bytes(content.encode(encoding))
    remarks = Remarks()
    return read_ratings(out, remarks), " ".join(remarks.warnings)


@pytest.mark.parametrize(
    ("name", "encoding", "content"),
    [
        ("qc.tsv", "utf-16", "Series\tRating\tNote\r\n SUB-03_ses-2 \tFAIL\tdark, é\r\n\t\t\r\n"),
        ("qc.csv", "utf-8-sig", 'series,rating,note\nsub-03_ses-2.html,Failed,"dark,\né"\n'),
        ("qc.csv", "utf-8", "series,rating,note\nsub-03/ses-2,fail,dark, é\n"),
        ("QC.csv", "cp1252", "My ratings\nsubject;session;rating;comment\n3;2;fail;dark, é\n"),
    ],
)
def test_it_is_read_as_people_save_it(out, name, encoding, content):
    ratings, warnings = ratings_of(out, content, name, encoding)
    assert list(ratings.rows.values()) == [("sub-03_ses-2", "fail", None, "dark, é")]
    assert not warnings


def test_the_fullest_name_holds_and_what_is_unused_is_named(out):
    rows = ["sub-01,pass,JOB", "sub-01_ses-2,fail,", "sub-02,fail,", "sub-02,pass,job", "sub-09,fail,"]
    rows += ["sub-03_ses-7,fail,", "sub-04,fail,mtr", "sub-05,so-so,"]
    ratings, warnings = ratings_of(out, "\n".join(["series,rating,method", *rows]))
    assert {series: ratings.of(series, "job").rating for series, _ in ratings.rows} == {
        "sub-01_ses-1": "pass",
        "sub-01_ses-2": "fail",
        "sub-02_ses-1": "pass",
        "sub-02_ses-2": "pass",
    }
    for name in ("sub-09", "sub-03_ses-7", "mtr", "so-so"):
        assert name in warnings


def test_a_failed_series_is_marked_and_left_out(out):
    assert {row["series"] for row in read_tsv(out / "regions.tsv") if "outlier" in row["flags"]} == {"sub-03_ses-2"}
    typed = 'series\trating\tnote\nsub-03_ses-2\tfail\t"=1+1\n<b>"\nsub-77\tpass\n'
    (out / "qc.tsv").write_text(typed)
    compared = succeeds("compare", out, "--sessions", 1, 2, "--out", out.parent / "retest")
    assert "rated fail in qc.tsv: sub-03_ses-2" in compared.err
    assert {row["subjects"] for row in read_tsv(out.parent / "retest/retest.tsv")} == {"4"}
    assert "sub-77" in succeeds("map", out.parent / "job.toml").err
    summary = {row["series"]: row for row in read_tsv(out / "summary.tsv")}
    assert [summary["sub-03_ses-2"][key] for key in ("qc", "qc_note", "outlier")] == ["fail", "'=1+1 <b>", "n/a"]
    assert {row["series"] for row in read_tsv(out / "regions.tsv") if row["qc"] == "fail"} == {"sub-03_ses-2"}
    assert (out / "qc.tsv").read_text() == typed


@pytest.mark.parametrize(
    ("warning", "code"),
    [
        ("No B1 map was given, so the flip angles are taken as exact.", "no_b1"),
        ("The registration of volume 2 (mask.nii) failed: it diverged.", "motion"),
        ("The registration of T1w.nii to sub-01 failed: no. The mask and the labels lie where they were.", "labels"),
        ("12% of the voxels have status 4: an estimate is at the end of its range.", "bounds"),
        ("The B1 map's median is 0.01 of nominal, which is unusual.", "field_map"),
        ("sub-01_labels_mask.nii is odd.", "other"),
    ],
)
def test_a_warning_gets_its_code(study, warning, code):
    results = Dataset(study / "maps").require_results("sub-01_ses-1")
    assert warning_flags(results.replace(warnings=[warning], label_warnings=[])) == [code]


def test_the_manual_has_every_code():
    manual = (Path(__file__).parents[2] / "docs/quality.md").read_text()
    assert [code for code in CODES if f"| `{code}` |" not in manual] == []


def test_covariates_are_one_column_and_numbers(tmp_path):
    for label, column in (("01", "weight"), ("02", "WEIGHT")):
        (tmp_path / f"sub-{label}/ses-1").mkdir(parents=True)
        (tmp_path / f"sub-{label}/sub-{label}_sessions.tsv").write_text(f"session_id\t{column}\nses-1\t7{label[1]},5\n")
    (tmp_path / "participants.tsv").write_text("participant_id;age;cells;drugs\n01;34,5;1,250;1,2\n02;40;900;1,2,3\n")
    remarks = Remarks()
    covariates = Covariates.of(tmp_path, remarks)
    assert list(covariates.sessions.values()) == [{"weight": "71.5"}, {"weight": "72.5"}]
    assert covariates.of_participant("sub-01") == {"age": "34.5", "cells": "1,250", "drugs": "1,2"}
    assert "decimals or thousands" in remarks.warnings[0]
