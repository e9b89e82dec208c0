"""Each way to extend mapping takes a few lines, and reaches the maps, the sidecars, the dry run and the page."""

import json
from dataclasses import replace
from types import MappingProxyType

import numpy as np
import pytest

import hpcqmri
from hpcqmri.physics.parameters import DerivedMap
from hpcqmri.physics.sequences import SEQUENCES, SpinEcho
from hpcqmri.physics.sequences.settings import EchoTime
from hpcqmri.physics.tissues import TISSUES
from hpcqmri.preprocessing import steps
from hpcqmri.preprocessing.base import PreprocessingStep
from tests.support import (
    edit,
    images,
    make_job,
    noisy,
    read_map,
    read_tsv,
    refused,
    save,
    succeeds,
    tables,
    write_json,
    write_toml,
)


def seen(job, label):
    """Return what the dry run prints, a map's sidecar, and the page."""
    forecast = succeeds("map", job, "--dry-run").out
    succeeds("map", job)
    sidecar = json.loads((job.parent / f"maps/sub-01/anat/sub-01_{label}.json").read_text())
    return forecast, sidecar, (job.parent / "maps/sub-01.html").read_text()


class Prepared(SpinEcho):
    sequence = "t2-prepared"
    title = "T2-prepared spin-echo"
    vendor_names = "t2.?prep"
    sidecar_keys = MappingProxyType({"preparation": "T2PrepDuration"})

    preparation: EchoTime

    @property
    def numbers(self):
        return super().numbers | {"te": self.te + self.preparation}


def test_a_new_sequence_reads_its_own_sidecar_key(tmp_path, monkeypatch):
    monkeypatch.setitem(SEQUENCES, Prepared.sequence, Prepared)
    durations = [0.06, 0.0, 0.03]
    for number, duration in enumerate(durations):
        save(tmp_path / f"scan{number}.nii.gz", np.full((4, 4, 2), 1000 * np.exp(-(0.01 + duration) / 0.08)))
        write_json(tmp_path / f"scan{number}.json", {"EchoTime": 0.01, "T2PrepDuration": duration})
    content = {
        "input": {"images": "scan*.nii.gz", "noise": 1},
        "scans": [{"sequence": "t2-prepared"}],
        "model": {"tissue": "single", "priors": {"t1": 1.0}},
        "estimator": {"method": "lsq"},
    }
    job = write_toml(tmp_path / "job.toml", content)
    _, sidecar, page = seen(job, "T2map")
    np.testing.assert_allclose(read_map(tmp_path / "maps", "T2map"), 0.08, rtol=2e-3)
    assert [scan["preparation"] for scan in sidecar["hpcqmri"]["job"]["scans"]] == durations
    assert Prepared.title in page
    write_json(tmp_path / "scan1.json", {"EchoTime": 0.01})
    assert "T2PrepDuration (`preparation`)" in refused("map", job, "--dry-run")


class Halving(PreprocessingStep):
    key = "halve"
    choice = "all"
    description = "The images were halved."

    def transform(self, volume):
        return volume.values / 2


@pytest.mark.parametrize("others", [{}, {"denoise": "nonlocal"}])
def test_a_new_step(tmp_path, others):
    job = edit(make_job(tmp_path, report=True), "preprocess", **others)
    steps.STEPS.append(Halving())
    try:
        forecast, sidecar, page = seen(edit(job, "preprocess", halve="all"), "M0map")
    finally:
        steps.STEPS.pop()
    assert np.median(read_map(tmp_path / "maps", "M0map")) == pytest.approx(5000, rel=0.02)
    assert sidecar["hpcqmri"]["job"]["preprocess"]["halve"] == "all"
    assert "3 halve" in forecast
    assert Halving.description in forecast
    assert Halving.description in page


def test_a_model_without_a_scale(tmp_path, monkeypatch):
    monkeypatch.setitem(TISSUES, "ratio", replace(TISSUES["single"], name="ratio", scale=None))
    job = make_job(tmp_path, signals=images()[..., :1] / 1e4)
    content = tables() | {"scans": tables()["scans"][:1], "model": {"tissue": "ratio", "priors": {"t2": 0.09}}}
    write_toml(job, content | {"input": {"images": "images.nii.gz", "noise": 2e-4}})
    forecast, sidecar, page = seen(job, "T1map")
    assert np.median(read_map(tmp_path / "maps", "T1map")) == pytest.approx(1.05, rel=0.03)  # from one volume
    assert "Maps: T1map, desc-sd_T1map, param-rmse_map" in forecast
    assert list(sidecar["hpcqmri"]["parameters"]["free"]) == ["t1"]
    assert "Equilibrium" not in page
    assert not list(tmp_path.glob("maps/**/*M0map*"))
    assert "solves for m0" in refused("map", edit(job, "estimator", method="vpm"))


@pytest.mark.parametrize("method", ["lsq", "perk"])
def test_a_derived_map(tmp_path, monkeypatch, method):
    rate = DerivedMap("r2", "1/s", "Transverse rate", ("t2",), np.reciprocal, suffix="R2map")
    monkeypatch.setitem(TISSUES, "single", replace(TISSUES["single"], derived=(rate,)))
    forecast, sidecar, page = seen(make_job(tmp_path, method, report=True), "R2map")
    t2, sd, r2, r2_sd = (
        read_map(tmp_path / "maps", name) for name in ("T2map", "desc-sd_T2map", "R2map", "desc-sd_R2map")
    )
    np.testing.assert_allclose(r2, 1 / t2, rtol=1e-6)
    np.testing.assert_allclose(r2_sd, sd / t2**2, rtol=1e-5)
    assert sidecar["Units"] == "1/s"
    assert "R2map" in forecast
    assert "Transverse rate" in page
    assert float(read_tsv(tmp_path / "maps/summary.tsv")[0]["r2_median_1/s"]) == pytest.approx(np.median(r2), rel=0.02)


def test_a_map_from_two_parameters_has_their_joint_uncertainty(monkeypatch):
    product = DerivedMap("product", "s", "Product", ("t1", "t2"), np.multiply)
    monkeypatch.setitem(TISSUES, "single", replace(TISSUES["single"], derived=(product,)))
    job = tables() | {"output": {"maps": "product"}}
    maps = hpcqmri.fit(job, noisy(hpcqmri.signal(job, m0=1e4, t1=1, t2=0.08), 2, 4000), noise=2)
    assert np.median(maps["sd_product"]) == pytest.approx(maps["product"].std(), rel=0.05)
