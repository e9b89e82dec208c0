import re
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


def number(cell):
    """Return a cell's number, or the mean of "mean ± sd"."""
    return float(cell.split()[0])


def quotient(above, below):
    return pytest.approx(number(above) / number(below), rel=1e-4)  # tables hold six digits


def check_whitaker(tables):
    assert 0.2 < number(tables["table-3"][0]["mean"]) < 0.4  # two pools read a three-pool white matter far too high


def check_thesis(tables):
    assert 815 < number(tables["table-5-1"][0]["white"]) < 850


def check_thesis_myelin(tables):
    assert 0.42 < number(tables["table-6-1"][0]["cv at the prior's centre"]) < 0.43


def check_lankford(tables):
    assert 0.5 < number(tables["figure-2"][0]["mwf"]) < 2


def check_deoni(tables):
    """So small a search is far from the truth, but it follows the truth and the bounds."""
    rows = tables["simulation-1"]

    def mean(column, value):
        return np.mean([number(row["ours"]) for row in rows if row[column] == value])

    assert mean("true mwf", "0.05") < mean("true mwf", "0.2")
    assert mean("bounds", "default") < 0.35 < mean("bounds", "all expanded")


def check_motion(tables):
    assert 0 < number(tables["registration"][0]["mean miss (mm)"]) < 0.6  # a tenth of its voxels


def check_myelin(tables):
    assert [len(tables[name]) for name in ("myelin-water-fraction", "on-both-tissues")] == [10, 12]
    errors = {
        row["job"]: number(row["RMSE"]) for row in (*tables["myelin-water-fraction"], *tables["under-real-spoiling"])
    }
    assert all(0.01 < error < 0.08 for error in errors.values())
    assert errors["stfr3-perk-optimized"] < 0.04
    assert errors["stfr3-perk-spoiled, with the keys"] < errors["stfr3-perk-spoiled, without the keys"]
    white = {row["job"]: number(row["white, for 0.15"]) for row in tables["on-both-tissues"] if "-mt" in row["tissue"]}
    assert white["stfr3-mt-perk"] > 2 * white["stfr3-perk"]


def check_noise(tables):
    assert abs(number(tables["t2-of-80-ms"][-1]["of the median (%)"])) < 15


def check_kernels(tables):
    rows = tables["kernels"]
    for row in rows:
        if row["baseline"] != "n/a":
            assert number(row["ratio"]) == quotient(row["baseline (µs)"], row["ours (µs)"])

    def figures(pattern):
        """Return the number in each check that says this."""
        matches = [re.match(pattern, row["check"]) for row in rows]
        return [float(match[1]) for match in matches if match]

    assert max(figures(r"float32 moves an estimate by at most (\S+)%")) < 1
    assert max(figures(r"median MWF difference (\S+)")) < 1e-3
    assert max(figures(r"largest difference (\S+)")) < 1e-10
    assert figures(r"same atom in (\S+)%") == [100]
    assert figures(r"the best atom in (\S+)%") == [100] * 4
    assert figures(r"misfit no higher in (\S+)%") == [100]


def check_whole_brain(tables):
    one_worker, two_workers, small, perk = tables["runs"]
    assert perk["voxels"] == one_worker["voxels"]
    assert (one_worker["workers"], two_workers["workers"]) == ("1", "2")
    assert 3000 < int(one_worker["voxels"]) == int(two_workers["voxels"]) < 4000
    assert int(small["voxels"]) == pytest.approx(int(one_worker["voxels"]) / 10, rel=0.1)
    outside, reading, ratio, speed_up, growth = (row["value"] for row in tables["figures"])
    assert number(ratio) == quotient(outside, reading)
    assert number(speed_up) == quotient(one_worker["fit (s)"], two_workers["fit (s)"])
    assert number(growth) == quotient(two_workers["peak (GB)"], small["peak (GB)"])


def check_cohort(tables):
    few, many, ratios = tables["cohorts"]
    assert [row.pop("subjects") for row in (few, many, ratios)] == ["2", "4", "ratio"]
    for column, ratio in ratios.items():
        assert number(ratio) == quotient(many[column], few[column])


def check_scaling(tables):
    rows = [row for row in tables["scaling"] if row["sweep"] == "unknowns"]
    assert all(0 < number(row["RMSE"]) < 0.02 for row in rows)  # a quarter of the prior's own spread
    exhaustive, tree = ([row["RMSE"] for row in rows if row["method"] == method] for method in ("exhaustive", "tree"))
    assert len(tree) == 2
    assert tree == exhaustive


# Each study's tables, and a check of what the truth or the paper fixes in them, however small or slow the run.
EXPECTED = {
    "whitaker": ("figure-2 figure-3 table-3 nine-pools four-pools no-exchange", check_whitaker),
    "thesis": ("table-3-1 table-3-2 table-4-1 our-designs table-4-2 table-5-1 figure-5-9", check_thesis),
    "thesis-myelin": ("table-6-1 table-6-2 table-6-3", check_thesis_myelin),
    "lankford": ("figure-2 figure-3 figure-4 figure-5", check_lankford),
    "deoni": ("simulation-1 simulation-2 simulation-3 simulation-4", check_deoni),
    "motion": ("registration afi", check_motion),
    "myelin": ("myelin-water-fraction on-both-tissues under-real-spoiling", check_myelin),
    "noise": ("uncertainty-of-nnls rules-of-nnls t2-of-80-ms", check_noise),
    "kernels": ("kernels", check_kernels),
    "whole-brain": ("runs figures calibration vfa-at-0-5-mm", check_whole_brain),
    "cohort": ("cohorts one-subject-in-twenty-is-slow", check_cohort),
    "scaling": ("scaling a-brain front cost-model efficiency", check_scaling),
}


@pytest.mark.examples
@pytest.mark.parametrize("name", STUDIES)
def test_each_quick_study_writes_its_tables(name, tmp_path):
    succeeds("study", name, "--quick", "--out", tmp_path)
    tables = {path.stem: read_tsv(path) for path in tmp_path.glob("*.tsv")}
    names, check = EXPECTED[name]
    assert set(tables) - {"crossovers"} == set(names.split())  # whether times cross is up to the machine
    assert all(tables.values())
    assert (tmp_path / "index.html").read_text().count("<table>") == len(tables)
    assert tomllib.loads((tmp_path / "code/study.toml").read_text())["study"] == {"name": name, "quick": True}
    check(tables)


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
