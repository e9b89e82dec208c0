"""A real browser, and a made-up study for its pages."""

import json
import shutil
from dataclasses import replace

import numpy as np

from hpcqmri.derivatives.covariates import Covariates
from hpcqmri.derivatives.outliers import OutlierReport
from hpcqmri.derivatives.state import subject_states
from hpcqmri.report.rows import Medians, ShownMap, row_of

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--no-first-run"]
MAPS = (
    ShownMap("t1", "T1", "s"),
    ShownMap("r1", "R1", "1/s"),
    ShownMap("mtsat", "MT saturation", "%"),
    ShownMap("mtr", "MT ratio", "%"),
)
TISSUES = [("", ""), ("", "white matter"), ("", "grey matter")]
LESIONS = [("lesions", name) for name in ("lesions", "rim", "other white matter")]


def launch(playwright):
    return playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)


def visit(page, path):
    page.goto(path.as_uri())
    await_page(page, path.name)


def await_page(page, name):
    """Wait until a page of this name answers keys."""
    page.wait_for_url(f"**/{name}")
    page.wait_for_selector("body[data-ready], #review[data-ready]")


def made_up_study(dataset, subjects, regions):
    """Return rows and covariates for two sessions of each subject, modelled on a folder's first series.

    Every second subject is a patient, with lesions. One session in fifty is an outlier, and one in five has a warning.
    """
    model = row_of(next(subject_states(dataset)))
    random = np.random.default_rng(0)
    atlas = [("aparc", f"ctx-region-{number}") for number in range(regions)]
    rows = []
    outliers = {}
    covariates = Covariates()
    for number in range(subjects):
        label = f"{number + 1:02}"
        covariates.participants[f"sub-{label}"] = {
            "group": ("control", "patient")[number % 2],
            "site": "ABC"[number % 3],
            "age": f"{random.uniform(20, 70):.1f}",
            "hospital": f"H{7_310_000 + number}",
        }
        names = TISSUES + LESIONS * (number % 2) + atlas
        for session in (1, 2):
            prefix = f"sub-{label}_ses-{session}"
            values = random.normal(1, 0.03, (len(MAPS), len(names))).astype(np.float32)
            row = replace(model, prefix=prefix, label=label, linked=True, doubted=random.uniform(0, 0.1))
            row.medians = Medians(MAPS, json.dumps(names), values)
            if len(rows) % 5 == 1:
                moved = f"/data/raw/{prefix}_flip-2_VFA.nii.gz moved by {random.uniform(2, 9):.2f} mm."
                row.warnings = [*model.warnings, moved]
            if len(rows) % 50 == 4:
                values *= 0.8
                outliers[prefix] = OutlierReport(outlying=["t1"])
            rows.append(row)
    dataset.write_outlier_reports(outliers)
    return rows, covariates
