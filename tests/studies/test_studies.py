import tomllib

import numpy as np
import pytest

from hpcqmri.phantom import head
from hpcqmri.spec.cluster import Cluster
from hpcqmri.spec.scans import parse_scans
from hpcqmri.studies.catalogue import STUDIES
from hpcqmri.studies.many_pools import Mixture
from hpcqmri.studies.papers import thesis_myelin, whitaker
from hpcqmri.studies.papers.thesis import table_4_1
from hpcqmri.studies.study import Study, noisy
from tests import reference
from tests.support import preset_tables, read_tsv, succeeds

# A value in each study that the truth or the paper fixes, however small the run: table, column and range.
KNOWN_RESULTS = {
    "whitaker": ("table-3", "mean", 0.2, 0.4),  # two pools read a three-pool white matter far too high
    "thesis": ("table-5-1", "white", 815, 850),
    "thesis-myelin": ("table-6-1", "cv at the prior's centre", 0.42, 0.43),
    "lankford": ("figure-2", "mwf", 0.5, 2),
    "deoni": ("simulation-1", "ours", 0, 0.35),
    "motion": ("registration", "mean miss (mm)", 0, 0.6),  # a tenth of its voxels
    "myelin": ("myelin-water-fraction", "RMSE", 0.01, 0.04),
    "noise": ("t2-of-80-ms", "of the median (%)", -15, 15),
    "kernels": ("kernels", "ratio", 0, np.inf),
    "whole-brain": ("runs", "voxels", 3000, 4000),
    "cohort": ("cohorts", "subjects", 2.5, 3.5),
    "scaling": ("scaling", "RMSE", 0, 0.08),  # under the prior's own spread
}


@pytest.mark.examples
@pytest.mark.parametrize("name", STUDIES)
def test_each_quick_study_writes_its_tables(name, tmp_path):
    succeeds("study", name, "--quick", "--out", tmp_path)
    tables = [read_tsv(path) for path in tmp_path.glob("*.tsv")]
    assert tables
    assert all(tables)
    assert (tmp_path / "index.html").read_text().count("<table>") == len(tables)
    table, column, low, high = KNOWN_RESULTS[name]
    assert low < float(read_tsv(tmp_path / f"{table}.tsv")[-1 if name == "noise" else 0][column].split()[0]) < high
    assert tomllib.loads((tmp_path / "code/study.toml").read_text())["study"] == {"name": name, "quick": True}


def test_table_4_1_to_every_printed_digit():
    for row in table_4_1():
        assert row["sd(t1), sd(t2), cost (ms)"] == row["published"]


def test_pools_split_into_equal_parts_give_the_signal_of_explicit_spins():
    values = {name: value for name, value in head.VALUES[head.WHITE].items() if "csf" not in name} | {"m0": 1}
    scans = parse_scans([*preset_tables("stfr3-perk")["scans"], preset_tables("mese-perk")["scans"][0] | {"tr": 1.2}])
    mixture = Mixture.of_three_pools(values).split([0, 0, 1, 1, 2], [0.3, 0.7, 0.5, 0.5, 1], [1] * 5)
    slow = reference.signal([scan.as_table() for scan in scans], values | {"b0": 12, "b1": 0.85})
    np.testing.assert_allclose(mixture.signal(scans, np.array([12.0]), np.array([0.85]))[0], slow, atol=1e-5)


@pytest.mark.parametrize(
    ("tissue", "fractions", "residence"),
    [("white", [0.15, 0.45, 0.1, 0.3], 0.2), ("grey", [0.03, 0.44, 0.03, 0.5], 0.04)],
)
def test_whitakers_four_pools_are_those_of_his_code(tissue, fractions, residence):
    three, _, four, _ = whitaker.mixtures(tissue)
    np.testing.assert_allclose(four.fractions, fractions)
    assert (four.t1[3], four.t2[3], four.shifts[3]) == (3.0, 0.15, 0)
    flow = np.zeros((4, 4))
    flow[2, 0] = three.flow[2, 0]
    for water in (1, 3):
        flow[water, 0] = 1 / residence
        flow[0, water] = fractions[0] / fractions[water] / residence
    np.testing.assert_allclose(four.flow, flow)


@pytest.mark.parametrize(("mismatched", "t1s"), [(False, [0.832, 0.832, 3.0]), (True, [0.5, 1.0, 3.0])])
def test_the_thesis_spin_echoes_recover_over_the_whole_tr(mismatched, t1s):
    truth = thesis_myelin.slice_of_tissues(1, mismatched) | {"b1": 1.0}
    free = 0.03 * mismatched
    amplitudes = 0.77 * np.array([0.15, 0.85 - free, free]) * (1 - np.exp(-0.6 / np.array(t1s)))
    decays = np.exp(-0.01 * np.arange(1, 33)[:, None] / [0.02, 0.08, 3.0])
    np.testing.assert_allclose(thesis_myelin.spin_echoes(truth, mismatched)[0, 0], decays @ amplitudes, rtol=1e-8)


def test_regularised_nnls_gives_the_published_row_of_table_6_2(tmp_path):
    study = Study("thesis-myelin", tmp_path, Cluster(cores=1), quick=True, file=None, config=None)
    truth = thesis_myelin.slice_of_tissues(300)
    echoes = noisy(thesis_myelin.spin_echoes(truth, mismatched=False), thesis_myelin.MESE_NOISE)
    mwf = thesis_myelin.by_nnls(study, echoes, truth["b1"], regularised=True)
    np.testing.assert_allclose(mwf.mean(axis=1), [0.1285, 0.0021], atol=0.006)
    np.testing.assert_allclose(mwf.std(axis=1), [0.0146, 0.0052], atol=0.005)
