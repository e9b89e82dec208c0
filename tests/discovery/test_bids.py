import json
import shutil

import numpy as np
import pytest

import hpcqmri
from tests import layouts
from tests.support import (
    bids_mese,
    cli,
    edit,
    make_job,
    mapped,
    read_map,
    read_tsv,
    save,
    succeeds,
    tables,
    write_json,
    write_toml,
)  # fmt: skip


def run_bids(root, *flags):
    return cli("bids", root / "raw", root / "out", "participant", "--job", cohort_job(root), *flags)


def cohort_job(root):
    content = {"input": {"suffix": "mese"}, "output": {"report": False}} | tables("nnls") | {"scans": []}
    return write_toml(root / "job.toml", content)


@pytest.mark.parametrize("layout", ["mese", "vfa", "irt1"])
def test_official_layouts_run_and_the_output_is_valid(public_data, tmp_path, layout):
    succeeds("map", layouts.filled(public_data, layout, tmp_path))
    label, low, high = ("MWFmap", 15, 30) if layout == "mese" else ("T1map", 0.8, 1.5)
    assert low < np.nanmedian(read_map(tmp_path / "maps", label)) < high
    assert layouts.validation_errors(tmp_path / "maps") == []


def test_files_sort_by_their_sidecars_in_any_encoding(tmp_path):
    folder = bids_mese(tmp_path / "raw", "01")
    for suffix in ("nii.gz", "json"):
        (folder / f"sub-01_echo-1_MESE.{suffix}").rename(folder / f"sub-01_echo-99_MESE.{suffix}")
    for echo, encoding in ((2, "utf-8-sig"), (3, "utf-16"), (4, "cp1252")):
        text = f'{{\r\n"echotime": "0.0{echo}", "InstitutionName": "Hôpital"}}'
        (folder / f"sub-01_echo-{echo}_MESE.json").write_bytes(text.encode(encoding))
    succeeds("bids", tmp_path / "raw", tmp_path / "out", "participant", "--preset", "mese-nnls")
    expected = mapped(make_job(tmp_path / "plain", "nnls"), "MWFmap")
    np.testing.assert_array_equal(read_map(tmp_path / "out", "MWFmap"), expected)


def test_sessions_runs_and_acquisitions_are_grouped_and_phase_is_left_out(tmp_path):
    for session, entities in (("a", "_run-1"), ("a", "_run-2"), ("b", "_acq-fast")):
        folder = bids_mese(tmp_path / "raw", "01", entities=entities, session=session)
    save(folder / "sub-01_ses-b_acq-fast_echo-1_part-phase_MESE.nii.gz", np.zeros((2, 2, 2)))
    assert run_bids(tmp_path).status == 0
    assert sorted(
        str(path.relative_to(tmp_path / "out/sub-01"))
        for path in tmp_path.glob("out/**/*MWFmap.nii.gz")
        if "desc-sd" not in path.name
    ) == [
        "ses-a/anat/sub-01_ses-a_run-1_MWFmap.nii.gz",
        "ses-a/anat/sub-01_ses-a_run-2_MWFmap.nii.gz",
        "ses-b/anat/sub-01_ses-b_acq-fast_MWFmap.nii.gz",
    ]


def test_bad_subjects_are_listed_and_stop_nobody(tmp_path):
    raw, steps = tmp_path / "raw", np.arange(1, 17) / 100
    bids_mese(raw, "good")
    bids_mese(raw, "same", times=[0.01] * 16)
    bids_mese(raw, "late", times=list(steps + 0.005))
    bids_mese(raw, "ms", times=list(1000 * steps))
    (bids_mese(raw, "gap") / "sub-gap_echo-7_MESE.nii.gz").unlink()
    (bids_mese(raw, "cut") / "sub-cut_echo-3_MESE.nii.gz").write_bytes(b"")
    save(bids_mese(raw, "masked") / "sub-masked_desc-brain_mask.nii.gz", np.zeros((8, 7, 5)))
    assert run_bids(tmp_path).status == 1
    rows = {row["label"]: row for row in read_tsv(tmp_path / "out/summary.tsv")}
    causes = {"same": "[0.01, 0.01,", "late": "[0.015, 0.025,", "ms": "milliseconds", "gap": "0.06, 0.08,"}
    for label, cause in (causes | {"cut": "echo-3_MESE.nii.gz is empty", "masked": "is empty"}).items():
        assert rows[label]["state"] == "failed"
        assert cause in rows[label]["error"]
    status = json.loads(cli("status", tmp_path / "out", "--json").out)
    assert (status["done"], status["failed"], status["running"]) == (1, 6, False)
    shutil.rmtree(raw / "sub-cut")
    bids_mese(raw, "cut")
    assert run_bids(tmp_path, "--participant_label", "sub-cut", "good").status == 0
    assert json.loads(cli("status", tmp_path / "out", "--json").out)["done"] == 2


def test_vfa_inherits_falls_back_to_repetition_time_and_finds_b1(tmp_path):
    anat, job = tmp_path / "raw/sub-01/anat", tables() | {"scans": [{"sequence": "spgr", "flip": [4, 18], "tr": 0.015}]}
    write_json(tmp_path / "raw/VFA.json", {"RepetitionTime": 0.015, "PulseSequenceType": "SPGR"})
    for index, (flip, signal) in enumerate(zip((4, 18), hpcqmri.signal(job, t1=0.9, b1=1.1), strict=True), 1):
        save(anat / f"sub-01_flip-{index}_VFA.nii", np.full((3, 3, 2), signal))
        write_json(anat / f"sub-01_flip-{index}_VFA.json", {"FlipAngle": flip})
    save(tmp_path / "raw/sub-01/fmap/sub-01_TB1map.nii", np.full((3, 3, 2), 110))
    path = edit(write_toml(tmp_path / "job.toml", job | {"scans": []}), "input", bids="raw", suffix="VFA", noise=1e-4)
    assert "RepetitionTime is taken as the TR" in succeeds("map", path).err
    np.testing.assert_allclose(read_map(tmp_path / "maps", "T1map"), 0.9, rtol=1e-4)
    write_json(tmp_path / "raw/VFA.json", {"RepetitionTime": 15})
    assert "milliseconds" in cli("map", path, "--overwrite").err


def test_a_lesion_mask_is_not_taken_for_the_brain(tmp_path):
    save(bids_mese(tmp_path / "raw", "01") / "sub-01_desc-lesion_mask.nii.gz", np.indices((8, 7, 5))[0] == 0)
    assert run_bids(tmp_path).status == 0
    assert np.isfinite(read_map(tmp_path / "out", "MWFmap")).all()


@pytest.mark.parametrize(
    ("supplied", "warnings"),
    [
        ({"echoes": 16, "echo_spacing": "10 ms", "tr": 3}, []),
        ({"echo_spacing": 0.012}, ["echo_spacing = 0.012, but the sidecars come first, and say 0.01."]),
        ({"te": 0.01}, ["te = 0.01, but the sidecars come first, and say 0.01, 0.02,"]),
    ],
)
def test_sidecars_overrule_the_job_with_a_warning(tmp_path, supplied, warnings):
    bids_mese(tmp_path / "raw", "01")
    content = tables("nnls") | {"input": {"bids": "raw", "suffix": "MESE"}, "scans": [supplied]}
    printed = succeeds("map", write_toml(tmp_path / "job.toml", content | {"output": {"report": False}})).err
    assert printed.count("The job gives") == len(warnings)
    assert all(warning in printed for warning in warnings)
