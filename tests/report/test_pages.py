"""In a real browser."""

import base64
import io
import shutil

import numpy as np
import pytest
from PIL import Image

import hpcqmri
from hpcqmri.report import pictures
from tests.report.browsing import visit
from tests.support import SHAPE, cli, images, make_job, preset_tables, read_map, save, succeeds
from tests.workflows.compare.region_tables import region_rows, write_regions

MARKUP = '<img src=x onerror="document.title=1">&amp;'


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cohort")
    for seed, label in enumerate(["1", "2", "10", "11", MARKUP]):
        save(folder / f"{label}.nii", images(seed=seed))
    save(folder / "odd.nii", images(b1=1.2))
    (folder / "broken.nii").touch()
    save(folder / "labels.nii.gz", 1 + np.indices(SHAPE)[0] // 4)
    assert cli("map", make_job(folder, images="{subject}.nii", labels="labels.nii.gz", report=True)).status == 1
    return folder / "maps"


def column(page, number):
    return page.locator(f"#subjects tbody td:nth-child({number})").all_inner_texts()


def test_failures_and_outliers_come_first_and_the_table_sorts(page, cohort):
    visit(page, cohort / "index.html")
    assert column(page, 1)[:2] == ["sub-broken", "sub-odd"]
    assert page.locator("#thumbnails img").count() == 6
    assert column(page, 2)[:3] == ["failed", "outlier", "done"]
    page.get_by_role("button", name="Subject").click()
    assert column(page, 1)[:4] == ["sub-1", "sub-2", "sub-10", "sub-11"]
    for expected_place in (-2, 0):
        page.get_by_role("button", name="t1 (s)").click()
        assert column(page, 1)[expected_place] == "sub-odd"


def test_markup_in_a_label_stays_text(page, cohort):
    visit(page, cohort / "index.html")
    page.get_by_role("row").filter(has_text=MARKUP).get_by_role("link").click()
    assert MARKUP in page.inner_text("body")
    assert page.locator("img[src=x]").count() == 0


def test_a_subjects_page_shows_everything(page, cohort):
    page.goto((cohort / "sub-1.html").as_uri())
    for row in ("t1", "t2", "sd_t1", "rmse", "status"):
        assert page.locator(f"#{row} img").evaluate_all("all => all.map(image => image.naturalWidth)") == [8, 8, 7]
    for text in (
        "T1 (s)",
        "T2 (ms)",
        "Input, first volume",
        "Typical voxel",
        "Worst voxel",
        "By region",
        "No B1 map",
        "flip angle 5, 15°",
        "Nataraj",
    ):
        assert text in page.inner_text("body")


def test_the_viewer_scrolls_switches_and_reads_a_voxel(page, cohort):
    page.goto((cohort / "sub-1.html").as_uri())
    page.wait_for_selector("#viewer[data-ready]")
    canvas = page.locator("#viewer canvas").first
    pictures_seen = []

    def look():
        pictures_seen.append(canvas.evaluate("canvas => canvas.toDataURL()"))

    look()
    canvas.click(position={"x": 20, "y": 20})
    page.mouse.wheel(0, 100)
    page.wait_for_function("() => document.getElementById('viewer-place').textContent.includes('7, 6, 1')")
    assert f"T2 {1000 * read_map(cohort, 'T2map', '1')[7, 6, 1]:.3g} ms" in page.inner_text("#viewer-values")
    look()
    page.select_option("#viewer-map", label="T2")
    look()
    page.fill("#viewer-high", "100")
    look()
    assert len(set(pictures_seen)) == 4


def test_pages_are_rebuilt_from_stored_results_alone(cohort, tmp_path):
    copy = shutil.copytree(cohort, tmp_path / "copy", ignore=shutil.ignore_patterns("*.html"))
    succeeds("report", copy)
    for name in ("index.html", "sub-10.html"):
        assert (copy / name).read_text() == (cohort / name).read_text()


@pytest.mark.parametrize("affine", [np.eye(4), np.diag([-1.0, -1, 1, 1]), np.eye(4)[:, [2, 0, 1, 3]] * [1, -1, 1, 1]])
def test_the_subjects_left_front_and_top_are_where_the_marks_say(affine):
    world = np.tensordot(affine[:3, :3], np.indices((5, 5, 5)) - 2, 1)
    volume, grey = 6 - world[0] + world[1] + world[2], np.arange(256, dtype=np.uint8).repeat(3).reshape(-1, 3)
    for plane in pictures.planes(volume, affine, [2, 2, 2], grey, (0, 12)):
        picture = np.array(Image.open(io.BytesIO(base64.b64decode(plane.source.partition(",")[2]))))[..., 0]
        assert picture.argmax() == (0 if plane.marks[0] == "L" else 4)


@pytest.mark.parametrize("row", ["mwf", "t1", "t2", "m0", "b1", "sd_mwf"])
def test_no_value_looks_like_a_voxel_in_doubt(row):
    colours = pictures.colour_map(pictures.colour_map_for(row)).astype(float)
    assert np.linalg.norm(colours - pictures.DOUBT, axis=1).min() > 80


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    settings = {"subjects": 2, "sessions": 2, "voxel_size": 5}
    job = hpcqmri.simulate(preset_tables("vfa-t1") | {"anatomy": {"tissues": True}, "simulate": settings}, folder)
    (folder / "participants.tsv").write_text("participant_id\tgroup\nsub-01\tA\nsub-02\tB\n")
    succeeds("map", job)
    return folder / "derivatives/hpcqmri"


def test_a_studys_page_pairs_the_sessions(page, study):
    visit(page, study / "index.html")
    assert page.locator(".facts").inner_text().split()[:4] == ["2", "subjects", "4", "sessions"]
    first = page.locator("#sessions figure").first
    assert "white matter" in first.inner_text()
    assert first.locator("polyline").count() == 2
    assert page.locator("option[value=group]").count() == 0  # each group is one person


def test_a_sessions_page_leads_with_its_tissues_and_shows_the_anatomy(page, study):
    page.goto((study / "sub-01_ses-2.html").as_uri())
    assert "T1 of white matter" in page.locator(".facts div").first.inner_text()
    assert page.locator("#mosaic img").count() == 12
    assert "anatomical image" in page.inner_text("#overlay")
    assert "Flip angle (°)" in page.locator(".pair").text_content()


def test_the_colour_of_doubt_is_far_from_every_scale():
    for row in ("mwf", "t1", "t2", "m0", "b1", "sd_t1"):
        colours = pictures.colour_map(pictures.colour_map_for(row)).astype(float)
        assert np.linalg.norm(colours - pictures.DOUBT, axis=1).min() > 120


def test_the_retest_page_plots_each_subjects_difference(page, tmp_path):
    means = np.array([[1.0, 1.1], [1.2, 1.1], [1.4, 1.7], [1.6, 1.7]])
    write_regions(tmp_path, region_rows(means, MARKUP, name=MARKUP) + region_rows(means[:2], MARKUP, region=2))
    succeeds("compare", tmp_path, "--sessions", 1, 2, "--out", tmp_path / "retest")
    page.goto((tmp_path / "retest/index.html").as_uri())
    assert page.locator("figure h3").all_inner_texts() == [f"{MARKUP} (labels)"]
    assert page.locator("h2").first.inner_text() == f"{MARKUP}: T1map"
    assert page.locator("img").count() == 0
    bias, upper = (float(page.locator(f"line.{name}").get_attribute("y1")) for name in ("bias", "upper_limit"))
    heights = np.array([float(dot.get_attribute("cy")) for dot in page.locator("circle").all()])
    differences = means[:, 1] - means[:, 0]
    expected = (differences - differences.mean()) / (1.96 * differences.std(ddof=1))
    np.testing.assert_allclose((heights - bias) / (upper - bias), expected, atol=0.01)
    assert upper < bias
