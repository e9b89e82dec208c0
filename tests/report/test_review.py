"""Reviewing a cohort, in a real browser."""

import base64
import io
import shutil

import numpy as np
import pytest
from PIL import Image

from hpcqmri.core.remarks import Remarks
from hpcqmri.derivatives.covariates import Covariates
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.methods import MethodsRecord, write_methods
from hpcqmri.derivatives.ratings import read_ratings
from hpcqmri.derivatives.state import subject_states
from hpcqmri.report.cohort import row_of, write_cohort_page, write_top_page
from hpcqmri.report.columns import columns_of
from hpcqmri.runtime.helpers import Helpers
from tests.report.browsing import await_page, made_up_study, visit
from tests.support import cli, images, make_job, save, succeeds

NOTE = '=1+1 "ghost" </script><img src=x>'


@pytest.fixture(scope="module")
def mapped(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mapped")
    for label in (1, 2, 10):
        save(folder / f"{label}.nii", images(seed=label))
    (folder / "broken.nii").touch()
    assert cli("map", make_job(folder, images="{subject}.nii", report=True)).status == 1
    return folder / "maps"


@pytest.fixture
def out(mapped, tmp_path):
    return shutil.copytree(mapped, tmp_path / "maps")


def write_study(out, subjects):
    rows, covariates = made_up_study(Dataset(out), subjects, regions=5)
    for cells in covariates.participants.values():
        cells["group"] = cells["group"].replace("patient", NOTE)
    write_cohort_page(Dataset(out), rows, covariates, Helpers())
    return rows


def press(page, *keys):
    for key in keys:
        page.keyboard.press(key)


def save_ratings(page, out):
    with page.expect_download() as download:
        press(page, "s")
    download.value.save_as(out / download.value.suggested_filename)
    remarks = Remarks()
    rows = read_ratings(out, remarks).rows
    assert not remarks.warnings
    return {key: (rated.rating, rated.note) for key, rated in rows.items()}


def test_without_scripts_the_page_says_who_needs_a_look_and_no_path(browser, mapped):
    page = browser.new_page(java_script_enabled=False)
    page.goto((mapped / "index.html").as_uri())
    [entry] = page.locator("#attention li").all_inner_texts()
    assert entry.split()[:2] == ["sub-broken", "failed"]
    assert "broken.nii" in entry
    assert page.inner_text("#attention").count("No B1 map") == 1
    assert "computed with hpcqmri" in page.inner_text("#methods")
    assert str(mapped.parent) not in page.content()
    page.close()


def test_ratings_by_key_join_those_of_the_file_and_leave_the_charts(page, out):
    (out / "qc.tsv").write_text("series\trating\tnote\nsub-10\tdoubt\tolder\n")
    succeeds("report", out)
    visit(page, out / "sub-1.html")
    press(page, "1", "n")
    await_page(page, "sub-2.html")
    press(page, "3", "c")
    page.keyboard.type(NOTE)
    press(page, "Enter", "i")
    await_page(page, "index.html")
    assert page.locator("#charts figure").first.locator(".dot").count() == 2
    expected = {("sub-1", None): ("pass", ""), ("sub-2", None): ("fail", NOTE), ("sub-10", None): ("doubt", "older")}
    assert save_ratings(page, out) == expected
    assert "\t=" not in (out / "qc.tsv").read_text()

    (out / "qc.tsv").write_text((out / "qc.tsv").read_text().replace("pass", "doubt"))  # later than the browser's
    succeeds("report", out)
    visit(page, out / "index.html")
    assert page.inner_text("#unsaved") == ""
    assert NOTE in page.inner_text("#subjects")
    assert "1 rated fail" in page.inner_text("#charts")
    assert save_ratings(page, out) == expected | {("sub-1", None): ("doubt", "")}


def test_ratings_travel_with_links_where_each_page_has_its_own_storage(browser, out):
    page = browser.new_page(user_agent="Firefox")
    page.add_init_script("localStorage.clear()")
    visit(page, out / "sub-1.html")
    press(page, "3", "n")
    await_page(page, "sub-2.html")
    assert save_ratings(page, out) == {("sub-1", None): ("fail", "")}
    page.close()


def test_several_methods_are_reviewed_in_turn(page, mapped, tmp_path):
    write_methods(tmp_path, MethodsRecord(folders=["first", "second"]))
    rows = {}
    for name in ("first", "second"):
        dataset = Dataset(shutil.copytree(mapped, tmp_path / name))
        dataset.write_run(dataset.require_run().replace(method=name))
        rows[dataset] = list(map(row_of, subject_states(dataset)))
        write_cohort_page(dataset, rows[dataset], Covariates(), Helpers())
    write_top_page(tmp_path, rows, Covariates(), Helpers())
    visit(page, tmp_path / "index.html")
    press(page, "n", "n", "o")
    await_page(page, "first/sub-1.html")
    press(page, "n")
    await_page(page, "second/sub-1.html")
    press(page, "3", "n")
    await_page(page, "first/sub-2.html")
    page.get_by_label("for all methods").check()
    press(page, "2")
    visit(page, tmp_path / "second/index.html")
    assert save_ratings(page, tmp_path) == {("sub-1", "second"): ("fail", ""), ("sub-2", None): ("doubt", "")}


def test_charts_cover_every_atlas_keep_their_rings_and_survive_back(page, out):
    rows = write_study(out, subjects=12)
    shutil.copy(out / "sub-1.html", out / "sub-03_ses-1.html")
    assert "H731" not in (out / "index.html").read_text()
    visit(page, out / "index.html")
    assert "/data/" not in page.inner_text("body")
    assert "12 shown" in page.locator("#charts figure").filter(has_text="T1, lesions").inner_text()
    page.select_option("#chooser", label="MT ratio, ctx-region-4")
    page.select_option("#grouping", "group")
    added = page.locator("#charts figure").filter(has_text="ctx-region-4")
    titles = added.locator("a title").all_text_contents()
    assert sorted(titles) == [f"{row.prefix}: {row.medians.values[3, -1]:#.3g}" for row in rows]
    added.locator("[data-series=sub-03_ses-1] .dot").click()
    await_page(page, "sub-03_ses-1.html")
    page.go_back()
    await_page(page, "index.html")
    assert page.locator("#legend > span").all_inner_texts() == [NOTE, "control"]
    assert len(set(added.locator(".dot").evaluate_all("dots => dots.map(dot => dot.getAttribute('fill'))"))) == 2
    for figure in page.locator(".grid figure").filter(has_not_text="lesions").all():
        assert figure.locator("a:has(.ring)").get_attribute("data-series") == "sub-03_ses-1"
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_a_painted_dot_opens_its_page(page, out):
    rows, covariates = made_up_study(Dataset(out), 800, regions=0)
    rows[-1].medians.values[:] = 2
    write_cohort_page(Dataset(out), rows, covariates, Helpers())
    shutil.copy(out / "sub-1.html", out / "sub-800_ses-2.html")
    visit(page, out / "index.html")
    assert page.locator("#subjects tbody tr").count() == 100
    plot = page.locator("#charts .plot").first
    address = plot.locator("canvas").evaluate("canvas => canvas.toDataURL()")
    with Image.open(io.BytesIO(base64.b64decode(address.partition(",")[2]))) as picture:
        alpha = np.array(picture)[..., 3]
    x, y = np.argwhere(alpha.T)[-1] * plot.bounding_box()["width"] / alpha.shape[1]
    plot.click(position={"x": x, "y": y})
    await_page(page, "sub-800_ses-2.html")


def test_a_full_page_shares_its_room_among_the_atlases(out):
    rows, _ = made_up_study(Dataset(out), 50, regions=100)
    columns, left_out = columns_of([rows], room=12_000)
    assert len(columns) + left_out == 4 * 106
    assert sum(len(column.values) for column in columns) < 12_000
    assert {column.atlas for column in columns} == {"", "lesions", "aparc"}
