from tests.support import succeeds, tasks_run
from tests.warped_study import TEMPLATE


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
