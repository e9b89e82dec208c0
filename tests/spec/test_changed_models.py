"""A model that is no longer what it was: an edited module, or a replaced file of weights."""

import importlib
import json
import sys
import tomllib

import pytest

import hpcqmri
from hpcqmri.core.errors import InputError
from tests.support import edit, make_job, refused, succeeds, write_toml

MODEL = "import numpy as np\nfrom my_scan import times\n\ndef decay(t2):\n    return np.exp(-times() / t2[:, None])\n"
SCAN = "import numpy as np\nfrom my_site import SPACING\n\ndef times():\n    return SPACING * np.arange(1, 5)\n"


@pytest.fixture
def job(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "my_model.py").write_text(MODEL)
    (tmp_path / "my_scan.py").write_text(SCAN)
    (tmp_path / "my_site.py").write_text("SPACING = 0.01\n")
    function = f"{tmp_path}/my_model.py:decay"
    yield {"model": {"tissue": "custom", "function": function, "priors": {"t2": {"uniform": [0.02, 0.3]}}}}
    for name in ("my_model", "my_scan", "my_site"):
        sys.modules.pop(name, None)


@pytest.mark.parametrize("from_file", [True, False])
def test_an_edited_module_is_named_until_it_is_reloaded(tmp_path, job, from_file):
    if not from_file:
        job["model"]["function"] = importlib.import_module("my_model").decay
    before = hpcqmri.signal(job, t2=0.1)
    (tmp_path / "my_site.py").write_text("SPACING = 0.02\n")
    with pytest.raises(InputError, match=r"my_site\.py has changed on disk"):
        hpcqmri.signal(job, t2=0.1)
    for name in ("my_site", "my_scan"):
        importlib.reload(sys.modules[name])
    assert hpcqmri.signal(job, t2=0.2) == pytest.approx(before)


@pytest.mark.parametrize(
    ("name", "text", "bytecode"), [("my_site", "SPACING = 0.025\n", True), ("my_scan", SCAN.replace("5", "6"), False)]
)
def test_an_edit_before_the_first_job_is_noticed_too(tmp_path, job, monkeypatch, name, text, bytecode):
    monkeypatch.setattr(sys, "dont_write_bytecode", not bytecode)
    importlib.import_module("my_scan")
    (tmp_path / f"{name}.py").write_text(text)
    with pytest.raises(InputError, match=f"the module {name}"):
        hpcqmri.signal(job, t2=0.1)


def test_a_sidecar_gives_a_saved_models_own_settings_and_its_job_refuses_another(tmp_path):
    job = edit(make_job(tmp_path, "perk"), "estimator", seed=7)
    model = tmp_path / "model.npz"
    succeeds("train", job, "--out", model)
    using = tomllib.loads(job.read_text()) | {"estimator": {"method": "perk", "model": str(model)}}
    succeeds("map", write_toml(tmp_path / "using.toml", using))
    stored = json.loads((tmp_path / "maps/sub-01/anat/sub-01_T1map.json").read_text())["hpcqmri"]["job"]
    assert [stored["estimator"][key] for key in ("samples", "features", "seed")] == [8000, 100, 7]
    again = write_toml(tmp_path / "again.toml", stored)
    assert "1 done already" in succeeds("map", again).err
    succeeds("train", edit(job, "estimator", seed=8), "--out", model)
    assert "has been replaced" in refused("map", again, "--out", tmp_path / "other")
    assert "estimator.model is" in refused("map", tmp_path / "using.toml")
