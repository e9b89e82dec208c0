"""A DataLad dataset: a file that isn't fetched is never taken for absent, and dropping inputs loses no result."""

import shutil

import numpy as np
import pytest

from hpcqmri.discovery.cohort import find_subjects
from hpcqmri.spec.job import load_job
from tests.discovery.test_bids_auxiliary import B1, vfa_dataset
from tests.discovery.test_sidecars import put
from tests.support import AFFINE, SHAPE, cli, edit, make_job, map_bytes, ramp, read_tsv, refused, save, succeeds

DRAWN = "derivatives/drawn/sub-01/anat"


def drop(path, size=None):
    size = size or path.stat().st_size
    path.unlink()
    path.symlink_to(f".git/annex/objects/aa/SHA256E-s{size}--0/SHA256E-s{size}--0")


def point(path):
    path.write_text("/annex/objects/SHA256E-s100--0\n")


def drop_all(folder):
    for path in [path for path in folder.rglob("*") if path.is_file()]:
        drop(path)


@pytest.fixture
def job(tmp_path):
    raw = tmp_path / "raw"
    for subject in ("sub-01", "sub-02"):
        path = vfa_dataset(tmp_path, subject)
        put(raw / subject / "fmap", f"{subject}_TB1map", 100 * B1, Units="percent")
        drawn = raw / "derivatives/drawn" / subject / "anat"
        save(drawn / f"{subject}_mask.nii.gz", np.ones(SHAPE))
        save(drawn / f"{subject}_dseg.nii.gz", ramp(1, 2, 0).round())
        (drawn / f"{subject}_dseg.tsv").write_text("index\tname\n1\tleft\n2\tright\n")
    (raw / "participants.tsv").write_text("participant_id\tage\nsub-01\t30\nsub-02\t40\n")
    return path


@pytest.mark.parametrize("leave", [drop, point])
def test_each_file_of_a_subject_is_named_if_it_is_not_fetched(job, leave):
    files = sorted(job.parent.glob("raw/**/sub-01_*"))
    assert len(files) == 9
    for path in files:
        content = path.read_bytes()
        leave(path)
        (cause,) = find_subjects(load_job(job)).refused.values()
        assert f"`datalad get {path}`" in cause
        path.unlink()
        path.write_bytes(content)


def test_the_sidecar_of_a_named_map_must_be_fetched(tmp_path):
    put(tmp_path, "my b1", 60 * B1, Units="degrees")
    drop(tmp_path / "my b1.json")
    job = make_job(tmp_path, known={"b1": next(tmp_path.glob("my b1.nii*")).name})
    assert f"datalad get '{tmp_path}/my b1.json'" in refused("map", job)


def test_only_files_that_would_be_used_must_be_fetched(job):
    raw = job.parent / "raw"
    anatomical = AFFINE @ np.diag([0.5, 0.5, 0.5, 1])
    save(raw / DRAWN / "sub-01_mask.nii.gz", np.ones(SHAPE), anatomical)
    image = save(raw / "sub-01/anat/sub-01_T1w.nii.gz", np.ones(SHAPE), anatomical)
    drop(save(raw / "sub-01/anat/sub-01_FLAIR.nii.gz", np.ones(SHAPE)))
    drop(save(raw / DRAWN / "sub-01_space-MNI_dseg.nii.gz", np.ones(SHAPE)))
    assert find_subjects(load_job(job)).subjects[0].anatomy.image == image
    drop(image)
    (cause,) = find_subjects(load_job(job)).refused.values()
    assert f"datalad get {image}" in cause


def test_a_subject_whose_folder_is_a_link_to_nothing_is_named(job):
    (job.parent / "raw/sub-03").symlink_to("unmounted")
    (cause,) = find_subjects(load_job(job)).refused.values()
    assert "sub-03 is a link to a missing file" in cause


def test_an_unfetched_participants_table_is_named(job):
    drop(job.parent / "raw/participants.tsv")
    assert f"Warning: {job.parent}/raw/participants.tsv is a link" in succeeds("map", job).err


@pytest.mark.parametrize("folders", [["sub-01"], [DRAWN], ["sub-01", "sub-02", "derivatives"]])
def test_finished_subjects_stay_done_once_dropped(job, folders):
    out = job.parent / "maps"
    succeeds("map", job)

    def results():
        return map_bytes(out), read_tsv(out / "regions.tsv"), read_tsv(out / "summary.tsv")

    before = results()
    for folder in folders:
        drop_all(job.parent / "raw" / folder)
    again = succeeds("map", job)
    assert "done and kept" in again.err + again.out
    assert "2 done, 0 failed" in again.out
    for label in ("01", "02"):
        assert "leaves out" not in succeeds("map", job, "--participant-label", label).err
    assert "Warning: --overwrite leaves" in succeeds("map", job, "--overwrite", "--participant-label", "01").err
    succeeds("map", job, "--overwrite")
    succeeds("report", out)
    assert "2 done, 0 pending, 0 failed" in succeeds("status", out).out
    assert "could not make those of sub-01" in refused("map", edit(job, "input", noise=9.0), "--overwrite")
    assert results() == before


@pytest.mark.parametrize("folder", ["sub-03", "derivatives/drawn"])
def test_a_subdataset_that_is_not_installed_is_not_taken_for_empty(job, folder):
    raw = job.parent / "raw"
    for session in (1, 2):
        vfa_dataset(job.parent, f"sub-03_ses-{session}")
    (raw / ".gitmodules").write_text(f'[submodule "a"]\n\tpath = {folder}\n')
    (raw / "derivatives/empty").mkdir()
    succeeds("map", job)
    before = read_tsv(job.parent / "maps/regions.tsv")
    shutil.rmtree(raw / folder)
    (raw / folder).mkdir()
    assert "4 done, 0 failed" in succeeds("map", job).out
    assert read_tsv(job.parent / "maps/regions.tsv") == before
    assert f"datalad get -n {raw / folder}" in cli("map", job, "--out", job.parent / "other").err


def test_a_dropped_file_of_another_size_is_not_done(job):
    succeeds("map", job)
    drop(job.parent / "raw" / DRAWN / "sub-01_mask.nii.gz", size=7)
    result = cli("map", job)
    assert result.status == 1
    assert "datalad get" in result.err
    assert {row["series"] for row in read_tsv(job.parent / "maps/regions.tsv")} == {"sub-01", "sub-02"}


def test_a_job_of_one_subject_stays_done_once_dropped(tmp_path):
    job = make_job(tmp_path)
    succeeds("map", job)
    drop(tmp_path / "images.nii.gz")
    assert "1 done, 0 failed" in succeeds("map", job).out
    assert "nothing to map" in refused("map", job, "--dry-run")
    assert "datalad get" in refused("map", job, "--out", tmp_path / "other")
    assert "datalad get" in refused("map", edit(job, "output", maps=["t1"]))


@pytest.mark.parametrize("url", ["s3://bucket/a.zarr", "https://example.invalid/*.nii", "gs://bucket/a.mgz"])
def test_a_url_is_refused_as_one(tmp_path, url, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert f"{url} is a URL" in refused("map", make_job(tmp_path, images=url))
    assert f"{url} is a URL" in refused("bids", url, "out", "participant", "--preset", "vfa-t1")
    assert f"{url} is a URL" in refused("map", make_job(tmp_path), "--out", url)
