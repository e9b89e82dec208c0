import pytest

from hpcqmri.report.privacy import without_paths


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("/data/raw/sub-01/anat/a.nii.gz is empty.", "a.nii.gz is empty."),
        ("No such file: '/home/First Last/My study/a.nii'", "No such file: 'a.nii'"),
        ("/a/b.nii and /c/d.nii differ (see /e/f/).", "b.nii and d.nii differ (see f/)."),
        ("/a/b.nii is in 1/s", "b.nii is in 1/s"),
        (r"C:\Users\name\a.nii, ~/x/b.nii, file:///x/c.nii, mask=/x/d.nii", "a.nii, b.nii, c.nii, mask=d.nii"),
    ],
)
def test_a_path_is_cut_to_its_last_name(message, expected):
    assert without_paths(message) == expected


@pytest.mark.parametrize("text", ["0.6 / (1 - B1) mm²/s, n/a", "https://example.org/a/b", "anat/a.nii", "</script>"])
def test_other_slashes_stay(text):
    assert without_paths(text) == text
