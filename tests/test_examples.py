"""Every example in the docs, as a reader would run it."""

import os
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import hpcqmri
from tests.support import cli, edit, noisy, preset_tables, read_map, read_tsv, save, succeeds, write_toml
from tests.warped_study import Image, blank, write_atlas, write_cohort

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}
BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.M | re.S)
TESTED_APART = (
    "README.md",
    "spaces.md",
    "calibration.md",
    "clusters.md",
    "contributing.md",
    "tutorial.md",
    "tutorial-dicom.md",
)
COMMANDS = {"sh": ["bash", "-ec"], "python": [sys.executable, "-c"]}


def run_page(name, folder, until=None):
    """A block with a title is a file, and `text` is what the last one printed. CI itself runs `make`."""
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    page = PAGES[name].read_text()
    printed = ""
    for language, title, text in BLOCK.findall(page[: page.index(until)] if until else page):
        if title:
            (folder / title).write_text(text)
        elif language == "text":
            for line in text.splitlines():
                assert re.search(".*".join(map(re.escape, line.split("..."))), printed), printed
            warnings = re.findall("Warning: (?!this host's name)", printed)  # the test cluster is on loopback
            assert len(warnings) == text.count("Warning"), printed
        elif language in COMMANDS and not text.startswith("make"):
            command = [*COMMANDS[language], text]
            result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
            printed = result.stdout + result.stderr
            assert result.returncode == 0, printed


@pytest.mark.examples
@pytest.mark.parametrize(
    "name", [name for name, path in PAGES.items() if "```sh\n" in path.read_text() and name not in TESTED_APART]
)
def test_a_pages_examples_run(name, tmp_path):
    run_page(name, tmp_path)
    assert list(tmp_path.iterdir())


@pytest.mark.examples
def test_a_cohort_goes_to_a_common_space_and_on_to_nilearn(tmp_path):
    raw = write_cohort(tmp_path / "raw", [1.0, 1.01, 1.2, 1.21])
    (raw / "participants.tsv").write_text(
        "participant_id\tgroup\nsub-01\tc\nsub-02\tc\nsub-03\tpatient\nsub-04\tpatient\n"
    )
    for image in raw.rglob("*_space-*.nii.gz"):
        image.rename(str(image).replace("_desc", "_res-2_desc"))
    atlas, _ = write_atlas(tmp_path, blank(5.0))
    atlas.rename(str(atlas).replace("Boxes", "HOCPA_desc-th25"))
    run_page("spaces.md", tmp_path)
    z = Image.read(tmp_path / "z.nii.gz").values
    assert np.median(z[z != 0]) > 2.5


@pytest.mark.examples
def test_the_first_job(tmp_path):
    job = {"scans": [{"sequence": "mese", "echoes": 32, "echo_spacing": 0.01}], "model": {"tissue": "single"}}
    decay = np.array([0.15, 0.85]) @ hpcqmri.signal(job, t2=[0.02, 0.08])
    save(tmp_path / "mese.nii.gz", noisy(decay, 1e-4, 64).reshape(4, 4, 4, 32))
    run_page("README.md", tmp_path)
    assert read_map(tmp_path / "maps", "MWFmap").mean() == pytest.approx(15, abs=1)


@pytest.mark.examples
def test_calibrated_fields_cost_under_15_percent_in_white_matter(tmp_path):
    run_page("calibration.md", tmp_path)
    white = read_map(tmp_path / "raw/derivatives/truth", "dseg") == 3
    ours, ideal = (
        np.sqrt(np.mean((read_map(tmp_path / out, "MWFmap")[white] - 15) ** 2)) for out in ("calibrated", "true-fields")
    )
    assert ours < 1.15 * ideal


@pytest.mark.examples
def test_the_tutorial(tmp_path):
    run_page("tutorial.md", tmp_path, until="## 6.")


@pytest.mark.slurm
def test_the_tutorial_on_a_cluster(tmp_path):
    run_page("tutorial.md", tmp_path)


@pytest.mark.examples
def test_the_dicom_tutorial_ends_in_the_phantoms_own_values(tmp_path, public_data):
    phantom = public_data / "nist-phantom"
    (tmp_path / "dicom").symlink_to(phantom / "dicom")
    run_page("tutorial-dicom.md", tmp_path)
    edit(tmp_path / "job.toml", "input", labels=str(phantom / "t1_spheres.nii.gz"))
    succeeds("map", tmp_path / "job.toml")
    found = {row["region"]: row for row in read_tsv(tmp_path / "maps/regions.tsv") if row["map"] == "T1map"}
    stated = read_tsv(phantom / "spheres.tsv")
    for sphere in stated[:3]:
        assert 1000 * float(found[sphere["index"]]["median"]) == pytest.approx(float(sphere["t1_ms"]), rel=0.04)


@pytest.mark.slurm
def test_the_cluster_example(tmp_path):
    run_page("clusters.md", tmp_path)
    deadline = time.monotonic() + 300
    while subprocess.check_output(["squeue", "--noheader"]) and time.monotonic() < deadline:
        time.sleep(1)
    assert "2 done" in cli("status", tmp_path / "maps").out


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", PAGES[name].read_text()):
        path = PAGES[name].parent / (target or name)
        if target.startswith("https://"):
            continue
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.+)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.slurm
def test_the_readmes_cohort(tmp_path):
    hpcqmri.simulate(preset_tables("mese-nnls") | {"simulate": {"subjects": 2, "voxel_size": 12}}, tmp_path / "study")
    write_toml(tmp_path / "cluster.toml", {"backend": "slurm", "cores": 1, "memory": "2GB", "walltime": "00:10:00"})
    (command,) = re.findall(r"^hpcqmri bids .*", PAGES["README.md"].read_text(), re.M)
    subprocess.run([sys.executable, "-m", *command.split()], cwd=tmp_path, check=True)
    assert len({row["participant_id"] for row in read_tsv(tmp_path / "maps/regions.tsv")}) == 2
