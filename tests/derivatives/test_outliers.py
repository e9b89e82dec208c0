import json
import tomllib

import nibabel
import numpy as np
import pytest

from hpcqmri.derivatives.outliers import Measure, Standing, outlier_reports
from hpcqmri.derivatives.protocols import Protocol
from tests.support import preset, read_tsv, succeeds, write_toml


def standing(value, tr=0.028, maps=("b1",)):
    scans = [{"sequence": "spgr", "flip": 6.0, "tr": tr}]
    protocol = Protocol(json.dumps({"scans": scans, "maps": maps}), ("PDw.nii",))
    return Standing({Measure("mtsat"): value}, protocol)


def site(name, values, **keys):
    return {f"sub-{name}{number}": standing(value, **keys) for number, value in enumerate(values)}


def test_a_small_site_borrows_the_others_scatter():
    reports = outlier_reports(site("a", [1, 1.02, 0.98, 1.01, 0.99]) | site("b", [2, 2.02, 1.5], tr=0.035))
    assert list(reports) == ["sub-b2"]
    assert reports["sub-b2"].remarks == ["It is an outlier: mtsat is 25% below its protocol's median."]


def test_a_session_is_judged_against_the_same_subjects():
    standings = {}
    for number, value in enumerate([1, 1.3, 0.8, 1.1, 0.9, 1.2]):
        standings[f"sub-{number}_ses-1"] = standing(value)
        standings[f"sub-{number}_ses-2"] = standing(value * (1.3 if number == 3 else 1.01))
    reports = outlier_reports(standings)
    assert list(reports) == ["sub-3_ses-2"]
    assert reports["sub-3_ses-2"].findings == ["mtsat is 30% above that of sub-3_ses-1"]


def test_only_a_lone_protocol_is_described_and_against_the_nearest():
    standings = site("a", [1, 1, 1], maps=()) | site("b", [1, 1], tr=0.035) | site("c", [1], tr=0.03)
    reports = outlier_reports(standings | site("d", [1], tr=0.035, maps=("b0", "b1")))
    assert {prefix: report.protocol for prefix, report in reports.items()} == {
        "sub-c0": "tr is 30 ms in PDw.nii, but 35 ms in the nearest protocol, that of 2 of the 7 subjects",
        "sub-d0": "a b0 map is given for the series of PDw.nii, but none in the nearest protocol, that of 2 of the 7"
        " subjects",
    }


@pytest.mark.parametrize("subjects", [3, 5, 30])
def test_few_clean_sessions_are_outliers(subjects):
    random = np.random.default_rng(subjects)
    flagged = []
    for _ in range(50):
        standings = {}
        for number in range(2 * subjects):
            level = (1 + number % 2) * random.normal(1, 0.05)
            for session in (1, 2):
                value = level * random.normal(1, 0.02)
                standings[f"sub-{number}_ses-{session}"] = standing(value, tr=0.02 * (1 + number % 2))
        flagged.append(len(outlier_reports(standings)) / len(standings))
    assert np.mean(flagged) < 0.05


def test_a_dark_mt_scan_is_flagged_among_two_sites(tmp_path):
    job = tomllib.loads(preset("mtsat").read_text())
    job["simulate"] = {"subjects": 8, "sessions": 2, "sites": 2, "voxel_size": 8, "variation": 0.05}
    raw = tmp_path / "raw"
    succeeds("simulate", write_toml(tmp_path / "job.toml", job), "--out", raw, "--workers", 1)
    (path,) = raw.glob("sub-03/ses-2/anat/*mt-on*.nii.gz")
    image = nibabel.load(path)
    nibabel.save(nibabel.Nifti1Image(0.88 * image.get_fdata(dtype=np.float32), image.affine), path)
    job = tomllib.loads((raw / "job.toml").read_text())
    job.pop("anatomy", None)  # registration would take most of the time
    job["output"]["report"] = False
    succeeds("map", write_toml(raw / "job.toml", job), "--out", tmp_path / "maps", "--workers", 1)
    rows = {row["series"]: row for row in read_tsv(tmp_path / "maps/summary.tsv")}
    dark = rows.pop("sub-03_ses-2")
    assert "mtsat" in dark["outlier"]
    assert "outlier" in dark["flags"]
    assert sum(row["outlier"] != "n/a" for row in rows.values()) <= len(rows) / 10
    assert {row["protocol"] for row in rows.values()} == {"n/a"}
