import pytest

import hpcqmri
from tests.support import SHAPE, images, make_job, ramp, read_tsv, save


@pytest.mark.parametrize(
    ("pattern", "sessions", "series"),
    [
        ("{subject}/{session}/scan.nii", ["pre", "post"], ["sub-a_ses-post", "sub-a_ses-pre"]),
        ("{subject}/{session}/scan.nii", ["ses-2", "ses-10"], ["sub-a_ses-2", "sub-a_ses-10"]),
        ("all/{subject}_{session}_{subject}.nii", ["1", "2"], ["sub-a_ses-1", "sub-a_ses-2"]),
        ("visit-{session}.nii", ["1", "2"], ["sub-01_ses-1", "sub-01_ses-2"]),
    ],
)
def test_each_session_is_a_series_with_its_own_files(tmp_path, pattern, sessions, series):
    for number, session in enumerate(sessions):
        save(tmp_path / pattern.format(subject="a", session=session), images())
        save(tmp_path / f"masks/{session}.nii", ramp(0, 7, 0) > 2 * number + 0.5)
    result = hpcqmri.run(make_job(tmp_path, images=pattern, mask="masks/{session}.nii"))
    assert list(result.done) == series
    voxels = {row["session"]: int(row["voxels"]) for row in read_tsv(tmp_path / "maps/summary.tsv")}
    area = SHAPE[1] * SHAPE[2]
    assert [voxels[session.removeprefix("ses-")] for session in sessions] == [7 * area, 5 * area]


def test_a_session_that_lacks_a_scan_is_refused_alone(tmp_path):
    for session in "12":
        save(tmp_path / f"a/{session}/spgr.nii", images()[..., :2])
    save(tmp_path / "a/1/dess.nii", images()[..., 2:])
    result = hpcqmri.run(
        make_job(tmp_path, images=[f"{{subject}}/{{session}}/{name}.nii" for name in ("spgr", "dess")])
    )
    assert result.done == ("sub-a_ses-1",)
    assert "a/2/dess.nii" in result.failed["sub-a_ses-2"]
