"""The warning of a myelin fit whose tissue lacks a semisolid that exchanges both ways."""

import json

import nibabel
import pytest

import hpcqmri
from hpcqmri.discovery.protocol_checks import tissue_warnings
from hpcqmri.spec.job import load_job
from tests.support import SPGR_DESS, edit, preset_tables, read_tsv, succeeds, write_toml

WARNING = "has no semisolid that exchanges both ways"
ECHOES = {"sequence": "spgr", "flip": 20, "tr": 0.06, "te": [0.002 * echo for echo in range(1, 17)]}
FLIPS = {"sequence": "spgr", "flip": [2, 4, 7, 12, 20], "tr": 0.01, "pulse_duration": "0.5 ms"}
ONLY_MWF = {"t1_myelin": 0.4, "t1_ie": 1.0, "t2_myelin": 0.02, "t2_ie": 0.08, "b0_myelin": 0}
TWO_POOLS = {"scans": [FLIPS], "model": {"tissue": "two-pool", "priors": ONLY_MWF}, "estimator": {"method": "lsq"}}


@pytest.mark.parametrize(
    ("tables", "count"),
    [
        *((preset_tables(name), 1) for name in ("stfr3-perk", "stfr2-perk", "dess-mwf-perk", "mcdespot")),
        *((preset_tables(name), 0) for name in ("stfr3-mt-perk", "mese-nnls", "mese-perk", "spgr-dess-perk")),
        (TWO_POOLS, 1),
        (TWO_POOLS | {"scans": [ECHOES]}, 0),
        ({"scans": SPGR_DESS, "model": {"tissue": "two-pool", "priors": {"mwf": 0.1}}}, 0),
    ],
)
def test_only_myelin_fits_of_steady_states_get_it(tables, count):
    warnings = tissue_warnings(load_job(tables).problem(), [])
    assert len(warnings) == count
    assert all("'three-pool-mt'" in warning and WARNING in warning for warning in warnings)


def simulated(folder, tables, **settings):
    job = write_toml(folder / "given.toml", tables | {"simulate": {"voxel_size": 14, "slices": 2} | settings})
    succeeds("simulate", job, "--out", folder / "raw")
    return folder / "raw/job.toml"


@pytest.mark.parametrize("settings", [{}, {"subjects": 2}])
def test_images_simulated_from_the_same_tissue_get_none(tmp_path, settings):
    job = edit(simulated(tmp_path, TWO_POOLS, **settings), "output", report=False)
    assert WARNING not in succeeds("map", job).err


def test_a_cohort_of_another_tissue_hears_it_once_and_each_page_has_it(tmp_path):
    job = simulated(tmp_path, TWO_POOLS, subjects=2, tissue="three-pool-mt")
    assert succeeds("map", job, "--dry-run").err.count(WARNING) == 1
    assert succeeds("map", job, "--out", tmp_path / "maps").err.count(WARNING) == 1
    for label in ("01", "02"):
        assert WARNING in (tmp_path / f"maps/sub-{label}.html").read_text()


def test_one_image_of_unknown_origin_brings_it_back_for_its_subject(tmp_path):
    job = edit(simulated(tmp_path, TWO_POOLS, subjects=2), "output", report=False)
    path = tmp_path / "raw/sub-02/anat/sub-02_flip-03_VFA.json"
    sidecar = json.loads(path.read_text())
    assert sidecar.pop("SimulatedTissue") == "two-pool"
    path.write_text(json.dumps(sidecar))
    succeeds("map", job, "--out", tmp_path / "maps")
    assert [WARNING in row["warnings"] for row in read_tsv(tmp_path / "maps/summary.tsv")] == [False, True]


def test_fit_knows_a_simulated_file_but_not_its_bare_array(tmp_path, recwarn):
    simulated(tmp_path, TWO_POOLS)
    path = tmp_path / "raw/sub-01/images.nii.gz"
    counts = []
    for signals in (path, nibabel.load(path), nibabel.load(path).get_fdata()):
        recwarn.clear()
        hpcqmri.fit(TWO_POOLS, signals, noise=1e-3)
        counts.append(sum(WARNING in str(warning.message) for warning in recwarn))
    assert counts == [0, 0, 1]


def test_combined_coil_images_keep_their_origin(tmp_path):
    simulated(tmp_path, TWO_POOLS, coils=2)
    coils = sorted(tmp_path.glob("raw/sub-01/coils-*.nii.gz"))
    succeeds("calibrate", "coils", *coils, "--method", "rss", "--out", tmp_path / "combined.nii.gz")
    assert json.loads((tmp_path / "combined.json").read_text())["SimulatedTissue"] == "two-pool"
    simulated(tmp_path, TWO_POOLS, subjects=1)
    assert not list(tmp_path.glob("raw/sub-01/*.json"))


def test_a_cohort_with_a_semisolid_maps_to_its_truth(tmp_path):
    priors = {"semisolid_ratio": 0.139, "k_semisolid": 23, "t1_semisolid": 1, "myelin_affinity": 20, "mwf": 0.15}
    priors |= {"r1_myelin_extra": 0.8, "tau": 0.1, "lineshape": 14e-6}
    tables = {"scans": [FLIPS], "model": {"tissue": "three-pool-mt", "priors": priors}, "estimator": {"method": "lsq"}}
    job = edit(simulated(tmp_path, tables, subjects=1, noise=1e-4), "output", report=False)
    succeeds("map", job, "--out", tmp_path / "maps")
    rows = [row for row in read_tsv(tmp_path / "maps/regions.tsv") if row["parameter"] == "t1_observed"]
    medians = {row["name"]: row["median"] for row in rows}
    assert [float(medians["white"]), float(medians["grey"])] == pytest.approx([1.084, 1.82], rel=0.02)
