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
