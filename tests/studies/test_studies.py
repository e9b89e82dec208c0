import tomllib

import numpy as np
import pytest

from hpcqmri.phantom import head
from hpcqmri.spec.scans import parse_scans
from hpcqmri.studies.catalogue import STUDIES
from hpcqmri.studies.many_pools import Mixture
from hpcqmri.studies.papers.thesis import table_4_1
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
