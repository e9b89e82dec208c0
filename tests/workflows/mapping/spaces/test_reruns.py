import json

from tests.support import cli, read_tsv, succeeds, tasks_run
from tests.warped_study import TEMPLATE, KnownWarp, blank, moved


def test_smoothing_is_made_again_only_for_another_width(raw):
    out = raw.parent / "out"
    command = ("bids", raw, out, "participant", "--preset", "vfa-t1", "--participant-label", "01")
    path = out / f"sub-01/anat/sub-01_space-{TEMPLATE}_desc-smoothWM_T1map.nii.gz"
    succeeds(*command, "--output-spaces", TEMPLATE, "--tissue-smoothing", "6")
    narrow = path.read_bytes()
    succeeds(*command, "--output-spaces", TEMPLATE)
    assert not tasks_run(out)
    succeeds(*command, "--output-spaces", TEMPLATE, "--tissue-smoothing", "12 mm")
    assert "fit" not in tasks_run(out)
    assert path.read_bytes() != narrow


def test_series_that_are_smoothed_differently_are_not_averaged(raw):
    out = raw.parent / "out"
    command = ("bids", raw, out, "participant", "--preset", "vfa-t1", "--output-spaces", TEMPLATE)
    succeeds(*command, "--participant-label", "01", "02", "--tissue-smoothing", "6")
    result = succeeds(*command, "--participant-label", "03", "--tissue-smoothing", "12")
    assert "leave out sub-03" in result.err
    sidecar = json.loads((out / f"group/space-{TEMPLATE}_stat-mean_desc-smoothWM_T1map.json").read_text())
    assert sidecar["NumberOfSeries"] == 2
    assert "by 6 mm" in sidecar["Description"]


def test_a_series_whose_space_failed_is_done_once_the_space_is_given_up(raw):
    out = raw.parent / "out"
    (transform,) = raw.glob("derivatives/*/sub-01/anat/*_from-T1w_*.h5")
    KnownWarp(moved((0, 0, 0), (900, 0, 0))).write(transform.with_name("sub-01"), blank(5.0))
    command = ("bids", raw, out, "participant", "--preset", "vfa-t1", "--participant-label", "01")
    assert "no voxel of sub-01 lies on the grid" in cli(*command, "--output-spaces", TEMPLATE).err
    succeeds(*command)
    assert read_tsv(out / "summary.tsv")[0]["state"] == "done"


def test_smoothing_by_the_classes_of_a_whole_head_is_warned_of(raw):
    next(raw.glob("derivatives/*/sub-01/anat/*_mask.nii.gz")).unlink()
    flags = ("--participant-label", "01", "--output-spaces", TEMPLATE, "--tissue-smoothing", "6")
    result = succeeds("bids", raw, raw.parent / "out", "participant", "--preset", "vfa-t1", *flags)
    assert "classified without a brain mask" in result.err
