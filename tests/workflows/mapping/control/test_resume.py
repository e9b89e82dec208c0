import errno
import os
import subprocess
import sys

import pytest

from hpcqmri.io.storage.store import ChunkedTable
from hpcqmri.workflows.mapping.control import flow
from tests.support import cli, edit, images, make_job, map_bytes, refused, save, succeeds, tasks_run, write_toml


@pytest.fixture
def run(tmp_path):
    return "map", make_job(tmp_path, "vpm"), "--cluster", write_toml(tmp_path / "cluster.toml", {"chunk_voxels": 50})


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    succeeds("map", make_job(folder, "vpm"))
    return map_bytes(folder / "maps")


def no_space(*_arguments):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def test_a_finished_run_does_nothing_and_added_subjects_are_the_only_work(tmp_path):
    save(tmp_path / "a.nii", images())
    job = make_job(tmp_path, images="{subject}.nii")
    succeeds("map", job)
    succeeds("map", job)
    assert tasks_run(tmp_path / "maps") == {}
    save(tmp_path / "b.nii", images(seed=1))
    succeeds("map", job)
    assert tasks_run(tmp_path / "maps") == {"ingest": 1, "fit": 1, "export": 1}


@pytest.mark.parametrize("damage", [lambda path: path.unlink(), lambda path: os.truncate(path, 20)])
@pytest.mark.parametrize(
    ("pattern", "fits"),
    [
        ("sub-01/*/fitted.zarr/c.0.2", 1),
        ("sub-01/*/inputs.zarr/c.0.1", 0),
        ("prepared/*.npz", 0),
        ("sub-01/*/*.json", 6),
    ],
)
def test_only_what_is_damaged_is_made_again(tmp_path, run, expected, monkeypatch, damage, pattern, fits):
    with monkeypatch.context() as patch:
        patch.setattr(flow, "export", no_space)
        result = cli(*run)
    assert result.status == 1
    assert "Free some space" in result.err
    damage(next((tmp_path / "maps/.hpcqmri/work").glob(pattern)))
    succeeds(*run)
    assert tasks_run(tmp_path / "maps").get("fit", 0) == fits
    assert map_bytes(tmp_path / "maps") == expected


def test_a_chunk_damaged_during_the_run_is_made_again(tmp_path, run, expected, monkeypatch):
    write, spoiled = ChunkedTable.write, []

    def write_badly(self, number, values):
        write(self, number, values)
        if self.path.stem == "fitted" and not spoiled:
            spoiled.append(os.truncate(self.path / f"c.0.{number}", 9))

    monkeypatch.setattr(ChunkedTable, "write", write_badly)
    assert "making it again" in succeeds(*run).err
    assert map_bytes(tmp_path / "maps") == expected


def test_a_deleted_map_is_made_again(tmp_path, run, expected):
    succeeds(*run)
    (tmp_path / "maps/sub-01/anat/sub-01_T1map.nii.gz").unlink()
    assert cli("status", tmp_path / "maps").status == 1
    succeeds(*run)
    assert map_bytes(tmp_path / "maps") == expected


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda job: edit(job, "estimator", method="lsq"), "estimator.method is vpm in the old results and lsq now"),
        (lambda job: edit(job, "scans.0", flip=6), "scans[1].flip is 5.0 in the old results and 6.0 now"),
        (lambda job: save(job.parent / "images.nii.gz", images(seed=5)), "images.nii.gz, has changed"),
    ],
)
def test_a_change_is_never_mixed_with_old_results(tmp_path, run, expected, change, message):
    succeeds(*run)
    (notes := tmp_path / "maps/sub-01/anat/notes.txt").write_text("mine")
    change(run[1])
    assert message in refused(*run)
    assert map_bytes(tmp_path / "maps") == expected
    succeeds(*run, "--overwrite")
    assert map_bytes(tmp_path / "maps") != expected
    assert notes.read_text() == "mine"


def test_somebody_elses_dataset_is_left_alone(tmp_path, run):
    write_toml(tmp_path / "maps/dataset_description.json", {})
    assert "hpcqmri didn't write" in refused(*run, "--overwrite")


def test_a_live_run_blocks_a_second_and_a_dead_one_does_not(tmp_path, run):
    hold = (
        "import sys, pathlib, hpcqmri.runtime.lock as lock\n"
        "with lock.claim(pathlib.Path(sys.argv[1]), (), 0): input('held\\n')"
    )
    command = [sys.executable, "-c", hold, tmp_path / "maps/.hpcqmri/runs"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as first:
        first.stdout.readline()
        assert f"another run (process {first.pid}" in refused(*run)
        first.kill()
    succeeds(*run)


def test_results_of_a_later_format_are_refused(tmp_path, run):
    succeeds(*run)
    (tmp_path / "maps/.hpcqmri/run.json").write_text('{"format": 99}')
    assert "upgrade hpcqmri" in refused(*run)
