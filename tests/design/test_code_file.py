"""A design, run again on the file that it wrote."""

import shutil
import tomllib

from hpcqmri.physics.slice_profile import windowed_sinc
from hpcqmri.spec.design import load_design
from tests.support import succeeds, write_toml

SHAPED = """
[[scans]]
Sequence = "MESE"
slice_profile = { excitation = "shapes/sinc.txt" }
refocus = { range = [100, 180] }
echo_spacing = { range = ["8 ms", "30 ms"] }
echoes = 4
tr = 2

[model]
tissue = "single"
priors = { t2 = { uniform = ["50 ms", "120 ms"] } }

[design]
weights = { t2 = 1 }
noise = 0.01
max_rf_power = { flip = 30, tr = "20 ms" }
points = 4
starts = 1
"""
INTERLEAVED = """
[[scans]]
sequence = "mp2rage"
tr = { range = [5, 6] }
ti = [{ range = [0.6, 0.9] }, 2.5]
flip = { range = [3, 8] }
spacing = "7 ms"
shots = 128

[model]
tissue = "single"
priors = { t1 = { uniform = [0.8, 1.6] } }

[design]
weights = { t1 = 1 }
noise = 1e-3
points = 4
starts = 1
"""


def test_a_design_repeats_from_its_own_file_after_a_move(tmp_path):
    first = tmp_path / "first"
    (first / "shapes").mkdir(parents=True)
    (first / "shapes/sinc.txt").write_text("\n".join(map(str, windowed_sinc(3, 32))))
    (first / "design.toml").write_text(SHAPED)
    succeeds("design", first / "design.toml", "--out", first / "out", "--workers", 1)
    moved = shutil.move(first, tmp_path / "moved")
    written = tomllib.loads((moved / "out/code/design.toml").read_text())
    assert written["scans"][0]["slice_profile"] == {"excitation": "../../shapes/sinc.txt"}
    assert (written["design"]["seed"], written["design"]["criterion"]) == (0, "mean")
    succeeds("design", moved / "out/code/design.toml", "--out", moved / "again", "--workers", 1)
    for name in ("design.json", "optima.tsv", "scans.toml", "job.toml", "code/design.toml"):
        assert (moved / "again" / name).read_text() == (moved / "out" / name).read_text()


def test_the_file_keeps_the_order_of_the_ranges(tmp_path):
    design = load_design(tomllib.loads(INTERLEAVED))
    again = load_design(write_toml(tmp_path / "design.toml", tomllib.loads(INTERLEAVED)))
    assert again.profiles[0].key != design.profiles[0].key  # which a plain copy by a TOML writer loses
    (tmp_path / "design.toml").write_text(INTERLEAVED)
    succeeds("design", tmp_path / "design.toml", "--out", tmp_path / "out", "--workers", 1)
    assert load_design(tmp_path / "out/code/design.toml").profiles[0].key == design.profiles[0].key
