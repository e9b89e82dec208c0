import pytest

from hpcqmri.derivatives.covariates import Covariates
from hpcqmri.report.groupings import groupings_of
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


def groupings(name, cells):
    """Return the groupings of a column, for subjects with two sessions each."""
    covariates = Covariates({f"sub-{number}": {name: str(cell)} for number, cell in enumerate(cells)})
    prefixes = [f"{subject}_ses-{session}" for subject in covariates.participants for session in (1, 2)]
    return groupings_of(prefixes, covariates)


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("code", "ABCDEFGH"),
        ("hospital", range(7_310_000, 7_310_008)),
        ("MRN", range(8)),
        ("PatientID", range(8)),
        ("last_name", "AABBCCDD"),
        ("seen", ["2020-01-02", "2020-01-03"] * 4),
    ],
)
def test_a_column_that_could_identify_a_person_is_left_out(name, cells):
    assert groupings(name, cells) == []


def test_a_value_of_one_person_is_not_named():
    [site] = groupings("site_id", [*"AAABBBC", "n/a"])
    assert (site.levels, site.codes, site.is_ordered) == (["A", "B", "other"], "AAAAAABBBBBBCC--", False)


def test_numbers_come_in_ordered_bins_of_several_people():
    [age] = groupings("age", [23, 27, "34,5", 38, 41, 47, 52, 93])
    assert age.is_ordered
    assert age.levels == ["under 30", "30 to under 40", "40 to under 50", "50 or more"]
    assert age.codes == "AAAABBBBCCCCDDDD"
