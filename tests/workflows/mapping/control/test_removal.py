import io
import shutil
from pathlib import Path

import pytest

from hpcqmri.runtime import lock
from hpcqmri.runtime.session import runs_folder
from tests.support import cli, map_bytes, read_tsv, refused, succeeds
from tests.two_methods import two_kinds_of_scan

FLAGS = ("--preset", "vfa-t1", "--preset", "megre-t2star", "--workers", 1)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    succeeds("bids", two_kinds_of_scan(folder / "raw"), folder / "maps", "participant", *FLAGS)
    return folder


@pytest.fixture
def out(study, tmp_path):
    return shutil.copytree(study / "maps", tmp_path / "maps")


def mentions(out, subject):
    """The files that have the subject in their names or contents, but for the job's comments."""
    found = []
    for path in out.rglob("*"):
        is_searched = path.is_file() and path.name != "map.toml"
        if subject in path.name or (is_searched and subject.encode() in path.read_bytes()):
            found.append(str(path.relative_to(out)))
    return found


def test_nothing_of_the_subject_is_left_in_any_method(study, out):
    for folder in (".hpcqmri/work/sub-01", "vfa-t1/.hpcqmri/work/sub-01_ses-2/token"):
        (out / folder).mkdir(parents=True)
    others = {name: content for name, content in map_bytes(out / "vfa-t1").items() if "sub-02" in name}
    assert "sub-01_ses-2.html" in succeeds("remove", out, "--participant-label", "01", "--yes").out
    assert mentions(out, "sub-01") == []
    assert map_bytes(out / "vfa-t1") == others
    assert (out / "index.html").exists()
    succeeds("bids", study / "raw", out, "participant", *FLAGS, "--participant-label", "02")
    assert {row["participant_id"] for row in read_tsv(out / "summary.tsv")} == {"sub-02"}
    succeeds("status", out)


def test_a_users_files_stay_and_no_link_is_followed(out, tmp_path):
    notes = out / "vfa-t1/sub-01/ses-1/anat/sub-01_ses-1_notes.txt"
    notes.write_text("mine")
    for name in ("sub-01/ses-2", "zarr/sub-01_ses-1.zarr"):
        (out / "vfa-t1" / name).rename(tmp_path / Path(name).name)
        (out / "vfa-t1" / name).symlink_to(tmp_path / Path(name).name)
    outside = [*tmp_path.glob("ses-2/**/*"), *tmp_path.glob("*.zarr/**/*")]
    warned = succeeds("remove", out, "--participant-label", "sub-01", "--yes").err
    assert notes.read_text() == "mine"
    assert outside
    assert all(path.exists() for path in outside)
    assert notes.name in warned
    assert "behind a link" in warned


def test_it_asks_and_refuses(out, monkeypatch):
    before = mentions(out, "sub-01")
    for answer in ("", "n\n"):
        monkeypatch.setattr("sys.stdin", io.StringIO(answer))
        assert cli("remove", out, "--participant-label", "01").status == 1
    assert "no subject '1'" in refused("remove", out, "--participant-label", "01", "1", "--yes")
    with lock.claim(runs_folder(out / "megre-t2star"), ["sub-01"], patience=0):
        assert "another run" in refused("remove", out, "--participant-label", "01", "--yes")
        assert set(mentions(out, "sub-01")) >= set(before)
        monkeypatch.setattr("sys.stdin", io.StringIO("y\n"))
        succeeds("remove", out, "--participant-label", "02")
    assert mentions(out, "sub-02") == []


def test_it_empties_a_folder_of_the_first_release(tmp_path):
    stored = shutil.copytree(Path(__file__).parents[3] / "formats/1", tmp_path / "copy")
    succeeds("report", stored / "maps", "--workers", 1)
    succeeds("remove", stored / "maps", "--participant-label", "01", "--yes")
    assert mentions(stored / "maps", "sub-01") == []
    assert read_tsv(stored / "maps/summary.tsv") == []
