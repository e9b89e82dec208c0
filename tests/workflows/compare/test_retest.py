"""`compare --sessions`, on tables that are written here."""

import numpy as np
import pytest
from scipy import stats

from hpcqmri.workflows.compare.statistics import intraclass_correlation, repeatability
from tests.support import read_tsv, refused, succeeds, write_json
from tests.workflows.compare.region_tables import region_rows, write_regions

FIGURES = ["subjects", "bias", "lower_limit", "upper_limit", "cov", "icc", "icc_lower", "icc_upper"]


def means(subjects, seed=0, shift=0.02, noise=0.03):
    random = np.random.default_rng(seed)
    return random.normal(1, 0.1, (subjects, 1)) + random.normal([0, shift], noise, (subjects, 2))


def slow_figures(values):
    """From the sums of squares of nested regressions, and McGraw and Wong's table 7 as it is printed."""
    n, k = values.shape
    of_subjects = np.repeat(np.eye(n), k, axis=0)
    of_sessions = np.tile(np.eye(k), (n, 1))

    def residual(design):
        return np.sum((values.ravel() - design @ np.linalg.lstsq(design, values.ravel(), rcond=None)[0]) ** 2)

    full = residual(np.hstack([of_subjects, of_sessions]))
    mse = full / ((n - 1) * (k - 1))
    msr = (residual(of_sessions) - full) / (n - 1)
    msc = (residual(of_subjects) - full) / (k - 1)
    icc = (msr - mse) / (msr + (k - 1) * mse + k / n * (msc - mse))
    a = k * icc / (n * (1 - icc))
    b = 1 + k * icc * (n - 1) / (n * (1 - icc))
    v = (a * msc + b * mse) ** 2 / ((a * msc) ** 2 / (k - 1) + (b * mse) ** 2 / ((n - 1) * (k - 1)))
    low = stats.f.isf(0.025, n - 1, v)
    high = stats.f.isf(0.025, v, n - 1)
    lower = n * (msr - low * mse) / (low * (k * msc + (k * n - k - n) * mse) + n * msr)
    upper = n * (high * msr - mse) / (k * msc + (k * n - k - n) * mse + n * high * msr)
    cov = np.sqrt(residual(of_subjects) / (n * (k - 1))) / values.mean()
    differences = values @ [-1, 1]
    bias = differences.mean()
    reach = 1.96 * stats.tstd(differences)
    return pytest.approx([n, bias, bias - reach, bias + reach, cov, icc, lower, upper], rel=1e-8)


def retest(folder, *sessions):
    result = succeeds("compare", folder, "--sessions", *(sessions or (1, 2)), "--out", folder / "retest")
    return read_tsv(folder / "retest/retest.tsv"), result.err


def figures(row):
    return [float(row[column]) for column in FIGURES]


def test_the_icc_of_shrout_and_fleiss():
    """Their ratings, of 1979, have an ICC(2,1) of 0.29. The interval and further digits are as packages print them."""
    ratings = np.array([[9, 2, 5, 8], [6, 1, 3, 2], [8, 4, 6, 8], [7, 1, 2, 6], [10, 5, 6, 9], [6, 2, 4, 7]], float)
    assert intraclass_correlation(ratings) == pytest.approx((0.2897638, 0.0187865, 0.7610844), abs=1e-7)


def test_the_limits_of_bland_and_altman():
    """Their peak flows, of 1986, differ by -2.1 l/min, with a standard deviation of 38.8."""
    mini = [512, 430, 520, 428, 500, 600, 364, 380, 658, 445, 432, 626, 260, 477, 259, 350, 451]
    large = [494, 395, 516, 434, 476, 557, 413, 442, 650, 433, 417, 656, 267, 478, 178, 423, 427]
    found = repeatability(np.array([mini, large], float).T)
    assert (found.bias, (found.upper_limit - found.bias) / 1.96) == pytest.approx((-2.1, 38.8), abs=0.05)


@pytest.mark.parametrize(("subjects", "shift", "noise"), [(3, 0, 0.03), (12, 0.2, 0.01), (9, 0, 0.4), (60, 0, 1e-3)])
def test_the_table_agrees_with_an_analysis_of_variance(tmp_path, subjects, shift, noise):
    values = means(subjects, 1, shift, noise)
    write_regions(tmp_path, region_rows(values))
    (row,), warnings = retest(tmp_path)
    assert list(row) == ["method", "atlas", "region", "map", *FIGURES]
    assert figures(row) == slow_figures(values)
    assert not warnings


def test_what_the_values_leave_undefined_is_not_a_number(tmp_path):
    same = np.array([[1.0, 1], [2, 2], [4, 4]])
    write_regions(tmp_path, region_rows(same) + region_rows(np.zeros((3, 2)), region=2))
    (perfect, empty), _ = retest(tmp_path)
    assert figures(perfect) == [3, 0, 0, 0, 0, 1, 1, 1]
    assert [empty[column] for column in ("bias", "cov", "icc", "icc_lower")] == ["0", "n/a", "n/a", "n/a"]


@pytest.mark.parametrize("typed", [("01", "Post"), ("ses-1", "ses-post"), ("1", "POST"), ("ses01", "session-Post")])
def test_sessions_are_read_as_people_type_them(tmp_path, typed):
    values = means(4)
    write_regions(tmp_path, region_rows(values, sessions=("01", "Post")) + region_rows(values, sessions=("10", "11")))
    assert figures(retest(tmp_path, *typed)[0][0]) == slow_figures(values)
    assert figures(retest(tmp_path, *reversed(typed))[0][0]) == slow_figures(values[:, ::-1])


def test_methods_and_regions_keep_their_own_subjects_in_any_order(tmp_path):
    first, second = means(6), means(6, 1)
    gaps = first.copy()
    gaps[1, 0] = np.nan
    rows = region_rows(first) + region_rows(gaps, region=2)[:-1] + region_rows(first[:2], region=10)
    rows += region_rows(second, method="perk")[1:]
    np.random.default_rng(0).shuffle(rows)
    write_regions(tmp_path, rows)
    table, warnings = retest(tmp_path)
    found = {(row["method"], row["region"]): row for row in table}
    assert figures(found["lsq", "1"]) == slow_figures(first)
    assert figures(found["lsq", "2"]) == slow_figures(first[[0, 2, 3, 4]])
    assert figures(found["perk", "1"]) == slow_figures(second[1:])
    assert [found["lsq", "10"][column] for column in FIGURES] == ["2"] + ["n/a"] * 7
    assert "perk: left out, as only one of the two sessions has results: sub-1." in warnings
    assert "in 1 of 4 rows" in warnings


def test_a_session_counts_with_one_series(tmp_path):
    values = means(4)
    others = region_rows(values + 1, entities="_run-10") + region_rows(values + 2, entities="_acq-a")[::2]
    write_regions(tmp_path, others + region_rows(values, entities="_run-2"))
    (row,), warnings = retest(tmp_path)
    assert figures(row) == slow_figures(values)
    assert "sub-1_ses-1_run-10, sub-1_ses-1_acq-a" in warnings


def test_a_covariate_is_never_taken_for_the_method(tmp_path):
    values = means(4)
    rows = [row | {"method": row["series"]} for row in region_rows(values)]
    write_regions(tmp_path / "new", [row | {"hpcqmri_method": "lsq"} for row in rows])
    write_regions(tmp_path / "old", rows)
    write_json(tmp_path / "old/regions.json", {"method": {"Description": "From the dataset's participants.tsv."}})
    for folder, method in (("new", "lsq"), ("old", "old")):
        (row,), _ = retest(tmp_path / folder)
        assert (row["method"], figures(row)) == (method, slow_figures(values))


@pytest.mark.parametrize(
    ("rows", "sessions", "cause"),
    [
        (region_rows(means(3))[1:], (1, 2), "only sub-2, sub-3, and agreement needs at least three pairs"),
        (region_rows(means(3) * [[np.nan], [1], [1]]), (1, 2), "no region"),
        (region_rows(means(3)), (1, 3), "no session '3'. Give two of 1, 2"),
        (region_rows(means(3)), (1, "ses-01"), "twice"),
        (region_rows(means(3)) * 2, (1, 2), "two rows for one series"),
        ([row | {"series": "sub-1"} for row in region_rows(means(1))], (1, 2), "no series with a session"),
        ([row | {"mean": "1,5"} for row in region_rows(means(3))], (1, 2), "line 2, '1,5', is no number"),
        ([{"series": "sub-1_ses-1"}], (1, 2), "lacks the column atlas"),
        ([], (1, 2), "has no regions.tsv"),
    ],
)
def test_refusals_write_nothing(tmp_path, rows, sessions, cause):
    if rows:
        write_regions(tmp_path, rows)
    assert cause in refused("compare", tmp_path, "--sessions", *sessions, "--out", tmp_path / "retest")
    assert not (tmp_path / "retest").exists()


def test_a_users_own_table_is_kept(tmp_path):
    write_regions(tmp_path, region_rows(means(3)))
    (tmp_path / "retest.tsv").write_text("mine")
    assert "didn't write" in refused("compare", tmp_path, "--sessions", 1, 2, "--out", tmp_path)
    assert (tmp_path / "retest.tsv").read_text() == "mine"
