"""What an earlier run left is taken over only if it is what this run would make."""

import os

import numpy as np
import pytest

from hpcqmri.estimators.capabilities import Found
from hpcqmri.io.storage.receipts import read_sealed, write_sealed
from hpcqmri.spec import recipe
from hpcqmri.spec.job import load_job
from hpcqmri.workflows.mapping.control import flow
from tests.support import cli, images, make_job, map_bytes, refused, save, succeeds, tasks_run


@pytest.mark.parametrize(("release", "fits_again"), [(None, False), ("another", True)])
def test_another_releases_chunks_are_fitted_again(tmp_path, monkeypatch, release, fits_again):
    def full_disk(*_):
        raise OSError("full")

    job = make_job(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(flow, "export", full_disk)
        assert cli("map", job).status == 1
    (mark,) = tmp_path.glob("maps/.hpcqmri/work/sub-01/*/ingested.json")
    if release:
        write_sealed(mark, read_sealed(mark) | {"code": release})
    succeeds("map", job)
    assert ("fit" in tasks_run(tmp_path / "maps")) == fits_again


def test_another_release_has_dictionaries_and_models_of_its_own(tmp_path, monkeypatch):
    job = load_job(make_job(tmp_path, "vpm"))
    ours = recipe.Recipe.of(job, job.problem()).cache_scope
    monkeypatch.setattr(recipe, "CODE", "another")
    assert recipe.Recipe.of(job, job.problem()).cache_scope != ours


def test_an_image_that_is_replaced_by_one_of_its_size_and_time_is_noticed(tmp_path):
    image = save(tmp_path / "images.nii", images())
    job = make_job(tmp_path, images="images.nii")
    succeeds("map", job)
    before = image.stat()
    save(image, images(seed=1))
    os.utime(image, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert image.stat().st_size == before.st_size
    assert "has changed" in refused("map", job)


def test_a_map_that_is_overwritten_at_its_own_size_is_made_again(tmp_path):
    job = make_job(tmp_path)
    succeeds("map", job)
    expected = map_bytes(tmp_path / "maps")
    path = tmp_path / "maps/sub-01/anat/sub-01_T1map.nii.gz"
    path.write_bytes(bytes(path.stat().st_size))
    succeeds("map", job)
    assert map_bytes(tmp_path / "maps") == expected


def test_of_tiles_that_tie_the_first_wins_as_in_one_search():
    found = Found(np.array([1.0, 1.0]), np.array([3, 4]))
    found.improve(Found(np.array([1.0, 2.0]), np.array([103, 104])))
    assert found.atoms.tolist() == [3, 104]
