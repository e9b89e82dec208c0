"""What every registered sequence and tissue must do. A new one needs only examples in `SCANS` and a slow reference."""

import inspect
import json
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

import hpcqmri
from hpcqmri.physics.sequences import SEQUENCES
from hpcqmri.physics.tissues import TISSUES
from hpcqmri.spec.scans import parse_scans
from tests import reference, reference_mt
from tests.physics.test_signals import SCANS, WHITE, model_of
from tests.support import read_map, succeeds, write_toml

PACKAGE = Path(hpcqmri.__file__).parent
every_sequence = pytest.mark.parametrize("sequence", SCANS)


def test_every_sequence_has_examples():
    # MP2RAGE takes one pool and one scan alone, and has its tests in estimators/test_direct.py.
    assert set(SEQUENCES) - set(SCANS) == {"mp2rage"}


def tables_of(sequence):
    return [{"sequence": sequence} | scan for scan in SCANS[sequence]]


@every_sequence
def test_a_sequence_describes_itself(sequence):
    kind = SEQUENCES[sequence]
    assert "S(n) =" in (text := inspect.getmodule(kind).__doc__) or re.search(r"S\d? = ", text)
    assert re.search(r"\d{4}", text)
    assert "seconds" in text
    assert all(kind.kind_of(key) and kind.title_of(key) for key in kind.model_fields)
    for scan in parse_scans(tables_of(sequence)):
        assert len(scan.timings()) == len(scan.echo_times()) == scan.volumes
        assert parse_scans([json.loads(json.dumps(scan.as_table(), allow_nan=False))]) == [scan]


@every_sequence
def test_a_sequence_says_whether_it_nulls(sequence):
    signals = model_of(sequence, "single", SCANS[sequence]).signal(WHITE | {"t1": np.geomspace(0.2, 4, 4000)})
    passes_zero = (signals.min(axis=1) < 2e-3 * signals.max(axis=1)).any()
    assert passes_zero == SEQUENCES[sequence].may_null


def test_all_sequences_side_by_side_give_what_each_gives_alone():
    scans = [table for sequence in SCANS for table in tables_of(sequence)]
    values = {name: WHITE[name] for name in ("t1", "t2", "inversion")}
    for order in (scans, scans[::-1]):
        together = hpcqmri.signal({"scans": order, "model": {"tissue": "single"}}, **values)
        np.testing.assert_allclose(together, reference.signal(order, values), atol=1e-10)


@pytest.mark.parametrize("tissue", TISSUES.values(), ids=list(TISSUES))
def test_a_tissue_is_what_it_declares(tissue):
    if tissue.has_semisolid:  # its fractions are shares of the water
        assert {*tissue.parameters, "m0"} == set(reference_mt.parameters(reference_mt.AFTER_WANG))
        assert tissue.exchanges
        assert tissue.pools == len(tissue.fractions) + 2
    else:
        spins = reference.Spins({name: WHITE[name] for name in tissue.parameters})
        assert spins.count == tissue.pools == len(tissue.fractions) + 1
        assert tissue.exchanges == (spins.count > 1 and spins.rates[5, 2] != 0)
    assert next(iter(tissue.parameters)) == "b1"
    assert {*tissue.fractions, *sum(tissue.rising, ())} <= set(tissue.parameters)


def test_no_code_elsewhere_compares_their_names():
    names = "|".join(map(re.escape, [*SEQUENCES, *TISSUES, "custom"]))
    comparison = re.compile(rf"""(==|!=|<=| in) [({{]?"({names})"|"({names})" (not )?in |co_varnames""")
    found = [path.name for path in PACKAGE.rglob("*.py") if comparison.search(path.read_text())]
    assert found == []


@pytest.mark.parametrize("sequences", [*([name] for name in SCANS), ["look-locker", "ir"]], ids="+".join)
def test_a_sequence_works_under_every_command(tmp_path, sequences):
    scans = [table for sequence in sequences for table in tables_of(sequence)]
    wanted, other = ("t2", "t1") if sequences[0] in ("mese", "se", "bssfp", "dess") else ("t1", "t2")
    priors = {other: WHITE[other], wanted: {"loguniform": [0.6 * WHITE[wanted], 2 * WHITE[wanted]]}}
    model = {"tissue": "single", "priors": priors}
    job = write_toml(tmp_path / "job.toml", {"scans": scans, "model": model, "estimator": {"method": "lsq"}})
    succeeds("simulate", job, "--out", tmp_path / "raw", "--voxel-size", 16, "--noise", 2e-5)
    succeeds("map", tmp_path / "raw/job.toml", "--out", tmp_path / "maps")
    white = read_map(tmp_path / "raw/derivatives/truth", "dseg") == 3
    found = read_map(tmp_path / "maps", f"{wanted.upper()}map")[white]
    np.testing.assert_allclose(found, WHITE[wanted], rtol=0.02)
    assert all(SEQUENCES[sequence].title in (tmp_path / "maps/sub-01.html").read_text() for sequence in sequences)

    at = {wanted: WHITE[wanted], "m0": 0.77} | ({"inversion": 0.95} if SEQUENCES[sequences[0]].may_null else {})
    assert hpcqmri.bounds(job, at=at, noise=2e-5).sd[wanted] == pytest.approx(found.std(), rel=0.2)

    key = next(key for key in ("flip", "echo_spacing", "ti", "te") if key in scans[0])
    ranged = [scans[0] | {key: {"range": [0.5 * scans[0][key], 2 * scans[0][key]]}}, *scans[1:]]
    settings = {"weights": {wanted: 1}, "noise": 1e-3, "starts": 2, "points": 8}
    design = hpcqmri.design_scans({"scans": ranged, "model": model, "design": settings}, tmp_path / "design")
    assert 0 < design.cost < np.inf
    assert len(parse_scans(tomllib.loads((design.folder / "scans.toml").read_text())["scans"])) == len(scans)
