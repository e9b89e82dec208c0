"""A series' own page, in a real browser."""

import io

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

from tests.support import images as scans
from tests.support import make_job, read_tsv, save, succeeds

SHAPE = (40, 40, 16)


@pytest.fixture(scope="module")
def maps(tmp_path_factory):
    folder = tmp_path_factory.mktemp("viewer")
    x, y, _ = np.indices(SHAPE)
    save(folder / "halves.nii", 1 + x // 20)
    save(folder / "disc.nii", 7 * (np.hypot(x - 20, y - 20) < 12))
    save(folder / "mask.nii", np.ones(SHAPE))
    atlases = {"halves": "halves.nii", "disc": "disc.nii"}
    succeeds("map", make_job(folder, signals=scans(shape=SHAPE), labels=atlases, mask="mask.nii", report=True))
    return folder / "maps"


def opened(page, maps, width=1200):
    page.set_viewport_size({"width": width, "height": 1400})
    page.goto((maps / "sub-01.html").as_uri())
    page.wait_for_selector("#viewer[data-ready]")
    return page.locator("#viewer canvas").first


@pytest.mark.parametrize(("width", "scheme"), [(1200, "light"), (380, "dark")])
def test_any_atlas_is_outlined_by_a_closed_line(page, maps, width, scheme):
    page.emulate_media(color_scheme=scheme)
    canvas = opened(page, maps, width)
    page.select_option("#viewer-atlas", "disc")
    picture = np.array(Image.open(io.BytesIO(canvas.screenshot())).convert("RGB"), int)
    is_line = np.abs(picture - (255, 64, 160)).max(axis=2) < 30
    assert ndimage.binary_fill_holes(is_line).mean() == pytest.approx(np.pi * 12**2 / 40**2, abs=0.04)
    assert "label 7" in page.inner_text("#viewer-place")
    assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_a_trackpads_steps_add_up_and_the_read_out_stays_with_the_pointer(page, maps):
    canvas = opened(page, maps)
    box = canvas.bounding_box()
    step = {"deltaY": 4, "clientX": round(box["x"] + 3), "clientY": round(box["y"] + 3)}
    page.mouse.move(step["clientX"], step["clientY"])

    def voxel():
        return [int(part.strip(".,")) for part in page.inner_text("#viewer-place").split()[1:4]]

    x, y, z = voxel()
    for _ in range(20):
        canvas.evaluate("(canvas, step) => canvas.dispatchEvent(new WheelEvent('wheel', step))", step)
    assert voxel() == [x, y, z - 1]


def test_the_colour_bar_has_ticks_that_follow_the_window(page, maps):
    opened(page, maps)
    assert page.locator("#viewer-ticks span").all_inner_texts() == ["0", "0.5", "1", "1.5", "2", "2.5"]
    page.fill("#viewer-high", "1.1")
    assert page.locator("#viewer-ticks span").all_inner_texts() == ["0", "0.2", "0.4", "0.6", "0.8", "1"]


def test_the_regional_table_labels_its_median_and_mean(page, maps):
    opened(page, maps)
    table = page.locator("h2:text('By region: disc') + div table")
    assert table.locator("thead tr").last.locator("th").all_inner_texts()[3:5] == ["Median", "Mean ± sd"]
    (row,) = (row for row in read_tsv(maps / "regions.tsv") if (row["atlas"], row["map"]) == ("disc", "T1map"))
    median, mean = table.locator("tbody td").all_inner_texts()[3:5]
    assert (median, mean.split()[0]) == (f"{float(row['median']):.3g}", f"{float(row['mean']):.3g}")


def test_references_keep_their_numbers_as_text(page, maps):
    opened(page, maps)
    text = page.text_content("#methods")
    assert text.count("[1]") == 2
