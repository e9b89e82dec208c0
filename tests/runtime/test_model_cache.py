"""Trained models in the user's cache."""

from hpcqmri.runtime import model_cache
from tests.support import edit, make_job, map_bytes, succeeds, tasks_run


def trains(job, out, *flags):
    succeeds("map", job, "--out", out, *flags)
    return "prepare" in tasks_run(out)


def test_another_folder_takes_the_model_and_a_damaged_one_is_made_again(tmp_path):
    job = make_job(tmp_path, "perk")
    assert trains(job, tmp_path / "a")
    assert not trains(job, tmp_path / "b")
    (entry,) = model_cache.own_folder("models").iterdir()
    content = bytearray(entry.read_bytes())
    content[len(content) // 2] ^= 1
    entry.write_bytes(content)
    assert trains(job, tmp_path / "c")
    assert map_bytes(tmp_path / "a") == map_bytes(tmp_path / "b") == map_bytes(tmp_path / "c")
    assert trains(edit(job, "model.priors", t1={"uniform": [0.5, 1.8]}), tmp_path / "a", "--overwrite")


def test_the_cache_is_bounded_and_may_be_unusable(tmp_path, monkeypatch):
    job = make_job(tmp_path, "perk")
    assert trains(job, tmp_path / "a")
    (first,) = model_cache.own_folder("models").iterdir()
    monkeypatch.setattr(model_cache, "MOST_BYTES", 1.5 * first.stat().st_size)
    assert trains(edit(job, "estimator", seed=1), tmp_path / "b")
    assert [entry == first for entry in first.parent.iterdir()] == [False]
    monkeypatch.setattr(model_cache, "own_folder", lambda _: job)
    assert trains(job, tmp_path / "c")
