"""The size and the speed of a large cohort's page:  python -m tests.benchmarks.cohort_page [ROWS]

The rows are made up, with four maps in 116 regions. The thumbnails and the series' page are a simulated subject's.
"""

import pickle
import shutil
import sys
import tempfile
import time
from pathlib import Path

from playwright.sync_api import sync_playwright

import hpcqmri
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.outputs import views_name
from hpcqmri.report.cohort import write_cohort_page
from hpcqmri.runtime.helpers import Helpers
from tests.report.browsing import launch, made_up_study, visit
from tests.support import preset_tables, succeeds

PAINTED = "() => new Promise(resolve => requestAnimationFrame(() => setTimeout(resolve)))"


def write(folder, count):
    settings = {"subjects": 1, "sessions": 2, "voxel_size": 3}
    succeeds("map", hpcqmri.simulate(preset_tables("vfa-t1") | {"simulate": settings}, folder))
    dataset = Dataset(folder / "derivatives/hpcqmri")
    rows, covariates = made_up_study(dataset, count // 2, regions=110)
    for row in [*rows[2:1000], *rows[1004::50]]:
        (dataset.root / views_name(row.prefix)).symlink_to(dataset.root / views_name(rows[0].prefix))
    sent = list(map(pickle.dumps, rows))
    started = time.process_time()
    write_cohort_page(dataset, list(map(pickle.loads, sent)), covariates, Helpers())
    print(f"The driver takes {1000 * (time.process_time() - started) / count:.3f} ms a row to receive and write them")
    for name in ("index.html", "series.js"):
        print(f"{name} has {(dataset.root / name).stat().st_size / 1e6:.1f} MB")
    return dataset.root


def browse(page, root):
    actions = {
        "Opening the page": lambda: visit(page, root / "index.html"),
        "The key for the next row": lambda: page.keyboard.press("n"),
        "The key for pass": lambda: page.keyboard.press("1"),
        "The key for fail, which redraws the charts": lambda: page.keyboard.press("3"),
        "Colouring by age": lambda: page.select_option("#grouping", "age"),
        "Adding a chart": lambda: page.select_option("#chooser", index=1),
        "Sorting": lambda: page.locator("#subjects th button").last.click(),
        "Opening a series' page": lambda: visit(page, root / "sub-01_ses-1.html"),
        "The key for pass there": lambda: page.keyboard.press("1"),
    }
    for name, action in actions.items():
        started = time.perf_counter()
        action()
        page.evaluate(PAINTED)
        answered = time.perf_counter() - started
        page.wait_for_selector("#charts[aria-busy=true]", state="detached")
        print(f"{name}: answered in {answered:.2f} s, and charts drawn in {time.perf_counter() - started:.2f} s")


def main(count=40_000):
    if not shutil.which("chromium"):
        sys.exit("This needs chromium")
    with tempfile.TemporaryDirectory() as folder:
        root = write(Path(folder), int(count))
        with sync_playwright() as playwright:
            browse(launch(playwright).new_page(), root)


if __name__ == "__main__":
    main(*sys.argv[1:])
