import tomllib

import nibabel
import numpy as np
import pytest

from hpcqmri.core.presets import preset
from hpcqmri.phantom import head
from tests.support import edit, read_map, read_tsv, refused, save, succeeds, tables, write_toml


def test_the_head_keeps_its_tissues_at_any_resolution():
    shares = []
    for size in (2.0, 3.5):
        labels = head.head_labels(head.head_grid(np.full(3, size)))
        shares.append(np.bincount(labels)[1:] * size**3 / 1e6)
    np.testing.assert_allclose(*shares, rtol=0.15)
    assert 1.2 < shares[0].sum() < 2  # litres


@pytest.mark.parametrize(
    ("name", "column", "truth"),
    [
        ("vfa-t1", "t1_region3_median_s", 0.832),
        ("irt1", "t1_region3_median_s", 0.832),
        ("mese-nnls", "b1_median_percent", 90),
    ],
)
def test_a_simulated_bids_cohort_maps_to_its_truth(tmp_path, name, column, truth):
    succeeds("simulate", preset(name), "--out", tmp_path, "--subjects", 2, "--voxel-size", 10)
    succeeds("map", edit(tmp_path / "job.toml", "output", report=False))
    rows = read_tsv(tmp_path / "derivatives/hpcqmri/summary.tsv")
    assert [float(row[column]) for row in rows] == pytest.approx([truth] * 2, rel=0.05)


def test_a_users_label_map_takes_values_from_the_job(tmp_path):
    save(tmp_path / "labels.nii", np.array([3, 9]).repeat(200).reshape(2, 20, 10))
    job, flags = (
        write_toml(tmp_path / "job.toml", tables()),
        ("--labels", tmp_path / "labels.nii", "--out", tmp_path / "s"),
    )
    assert "add [simulate.values.9]" in refused("simulate", job, *flags)
    succeeds("simulate", write_toml(job, tables() | {"simulate": {"values": {"9": {"t1": "1.5 s"}}}}), *flags)
    succeeds("map", tmp_path / "s/job.toml", "--out", tmp_path / "maps")
    np.testing.assert_allclose(read_map(tmp_path / "maps", "T1map").mean(axis=(1, 2)), [0.832, 1.5], rtol=0.02)


def test_sessions_of_a_protocol_that_bids_has_no_name_for(tmp_path):
    job = write_toml(tmp_path / "example.toml", tables() | {"output": {"report": False}})
    succeeds("simulate", job, "--out", tmp_path / "raw", "--sessions", 2, "--voxel-size", 6)
    succeeds("map", tmp_path / "raw/job.toml", "--out", tmp_path / "maps")
    rows = [
        row for row in read_tsv(tmp_path / "maps/regions.tsv") if (row["name"], row["parameter"]) == ("white", "t1")
    ]
    assert [row["series"] for row in rows] == ["sub-01_ses-1", "sub-01_ses-2"]
    assert [float(row["median"]) for row in rows] == pytest.approx([0.832] * 2, rel=0.05)
    succeeds("simulate", job, "--out", tmp_path / "raw", "--voxel-size", 20)
    assert not list(tmp_path.glob("raw/sub-01/ses-*"))


@pytest.mark.parametrize(("b1", "b0"), [((0.85, 1.15), (-10, 10)), ((1.3, 1.5), (40, 60)), ((0.9, 2.0), (-99, 0))])
def test_the_fields_vary_within_the_jobs_priors(tmp_path, b1, b0):
    content = tables() | {"input": {"known": {"b1": "b1.nii", "b0": "b0.nii"}}}
    content["scans"] = [*content["scans"], {"sequence": "bssfp", "flip": 30, "tr": 0.005}]
    content["model"]["priors"] |= {"b1": {"uniform": b1}, "b0": {"uniform": b0}}
    succeeds("simulate", write_toml(tmp_path / "example.toml", content), "--out", tmp_path, "--voxel-size", 12)
    known = tomllib.loads((tmp_path / "job.toml").read_text())["input"]["known"]
    for name, (low, high), scale in (("b1", b1, 100), ("b0", b0, 1)):
        field = nibabel.load(tmp_path / known[name])
        values = field.get_fdata()[np.isfinite(field.get_fdata())] / scale
        assert low < values.min() < values.max() < high
        assert len(np.unique(values)) > 100
