import json
import shutil

import dask.array
import numpy as np
import pytest
import xarray

from hpcqmri.derivatives.cohort_array import assign_slots
from hpcqmri.workflows.mapping.group import cohort_space
from tests.support import succeeds, tasks_run, write_toml
from tests.warped_study import TEMPLATE, Image

STORE = f"zarr/space-{TEMPLATE}.zarr"


def run(raw, *flags):
    out = raw.parent / "out"
    succeeds("bids", raw, out, "participant", "--preset", "vfa-t1", "--output-spaces", TEMPLATE, *flags)
    return out


def own_map(out, label):
    return Image.read(out / f"sub-{label}/anat/sub-{label}_space-{TEMPLATE}_T1map.nii.gz").values


def chunks_of(out, slot):
    files = (out / STORE).glob(f"*map/c/{slot}/0/0/*")
    return {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in files}


def assert_group_is_of(out, *labels):
    maps = np.ma.masked_invalid([own_map(out, label) for label in labels])
    count = maps.count(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        sd = np.sqrt(((maps - maps.mean(axis=0)) ** 2).sum(axis=0).filled(np.nan) / (count - 1))
    for name, expected in (("count", count), ("mean", maps.mean(axis=0).filled(np.nan)), ("sd", sd)):
        found = Image.read(out / f"group/space-{TEMPLATE}_stat-{name}_T1map.nii.gz").values
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9)


def assert_store_holds(out, *labels):
    cohort = xarray.open_zarr(out / STORE)
    assert cohort.series.values.tolist() == [label and f"sub-{label}" for label in labels]
    for slot, label in enumerate(labels):
        expected = own_map(out, label) if label else np.nan
        np.testing.assert_array_equal(cohort.T1map[slot], expected)
    return cohort


def test_xarray_opens_the_cohort_lazily(raw):
    out = run(raw)
    cohort = assert_store_holds(out, "01", "02", "03")
    assert isinstance(cohort.T1map.data, dask.array.Array)
    assert cohort.T1map.dims == ("series", "x", "y", "z")
    assert cohort.T1map.units == "s"
    assert cohort.T1map.sel(series="sub-02").sel(x=-20, y=-18, z=10, method="nearest") == pytest.approx(0.99, rel=0.02)
    assert_group_is_of(out, "01", "02", "03")


def test_subjects_come_and_go_without_touching_the_others(raw, monkeypatch):
    monkeypatch.setattr(cohort_space, "BLOCK", 2)
    out = run(raw, "--participant-label", "02", "03")
    second, third = chunks_of(out, 0), chunks_of(out, 1)
    assert second
    run(raw, "--participant-label", "01")
    assert (chunks_of(out, 0), chunks_of(out, 1)) == (second, third)
    assert_store_holds(out, "02", "03", "01")
    assert_group_is_of(out, "01", "02", "03")

    first = chunks_of(out, 2)
    succeeds("remove", out, "--participant-label", "03", "--yes")
    assert (chunks_of(out, 0), chunks_of(out, 1), chunks_of(out, 2)) == (second, {}, first)
    assert_store_holds(out, "02", "", "01")
    assert_group_is_of(out, "01", "02")
    assert not [path for path in out.rglob("*") if "sub-03" in path.name]
    assert "sub-03" not in "".join(path.read_text() for path in (out / ".hpcqmri/spaces").rglob("*.json"))

    run(raw, "--participant-label", "03")
    stages = tasks_run(out)
    assert stages["sum"] == stages["group"]  # of two blocks, only its own
    assert_store_holds(out, "02", "03", "01")
    assert_group_is_of(out, "01", "02", "03")
    succeeds("remove", out, "--participant-label", "01", "02", "03", "--yes")
    assert not (out / STORE).exists()
    assert not list(out.glob("group/*"))


@pytest.mark.parametrize("command", ["report", "group"])
def test_a_failed_series_stays_in_the_array_and_leaves_the_group_maps(raw, command):
    out = run(raw)
    (out / "qc.tsv").write_text("series\trating\nsub-03\tfail\nsub-02\tdoubt\n")
    succeeds(*{"report": ("report", out), "group": ("bids", raw, out, "group")}[command])
    assert_store_holds(out, "01", "02", "03")
    assert_group_is_of(out, "01", "02")
    sidecar = json.loads((out / f"group/space-{TEMPLATE}_stat-mean_T1map.json").read_text())
    assert (sidecar["NumberOfSeries"], sidecar["RatedAsFailed"]) == (2, ["sub-03"])


def test_whatever_is_lost_or_damaged_is_made_again(raw):
    out = run(raw)
    chunk = out / STORE / "T1map/c/1/0/0/0"
    state = out / f".hpcqmri/spaces/space-{TEMPLATE}/state.json"
    for damage in (
        chunk.unlink,
        lambda: chunk.write_bytes(bytes(chunk.stat().st_size)),
        lambda: shutil.rmtree(out / STORE),
        (out / STORE / "series/zarr.json").unlink,
        (out / f"group/space-{TEMPLATE}_stat-sd_T1map.nii.gz").unlink,
        lambda: state.write_text("{"),
    ):
        damage()
        run(raw)
        assert not {"fit", "spaces"} & tasks_run(out).keys()
        assert_store_holds(out, "01", "02", "03")
        assert_group_is_of(out, "01", "02", "03")


def test_each_method_has_its_own_array(raw):
    job = raw.parent / "linear.toml"
    write_toml(job, {"input": {"suffix": "VFA"}, "model": {"tissue": "single"}, "estimator": {"method": "moments"}})
    out = run(raw, "--job", job, "--participant-label", "01", "02")
    for method in ("vfa-t1", "linear"):
        assert_group_is_of(out / method, "01", "02")
    succeeds("remove", out, "--participant-label", "02", "--yes")
    for method in ("vfa-t1", "linear"):
        assert_store_holds(out / method, "01")


def test_slots_are_kept_and_gaps_are_filled_first():
    assert assign_slots(["a", "", "c", "d"], ["c", "e", "f", "g", "h"]) == ["e", "f", "c", "g", "h"]
    assert assign_slots(["a", "b", "c"], ["b"]) == ["", "b"]
