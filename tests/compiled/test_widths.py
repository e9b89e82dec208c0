import os
import subprocess
import sys

import numpy as np

KERNELS_AT_A_WIDTH = """
import sys
import numpy as np
from hpcqmri.compiled import lanes

lanes.WIDE = int(sys.argv[1])
lanes.load_wide = lanes.loader(lanes.WIDE)
from hpcqmri.estimators.perk.features import features, regress
from hpcqmri.estimators.region_contraction.kernels import add_costs, draw, table_width

random = np.random.default_rng(0)
frequencies, weights, inputs = random.normal(size=(40, 3)), random.normal(size=(2, 80)), random.normal(size=(3, 75))
table, rows = np.zeros((2, table_width(70))), np.arange(2)
overlapping = np.array([[0.0, 0.2], [1.0, 1.2], [0.5, 0.7], [0.3, 0.0]])  # so that some samples are drawn again
costs = np.zeros(table.shape[1])
draw(table, rows, overlapping, rows[None], rows[:0], 0, 0, 0, costs)
add_costs(table, rows, np.array([2]), np.ones(2), costs)
np.savez(sys.argv[2], features(frequencies, inputs), regress(frequencies, weights, inputs), table, costs)
"""


def test_nodes_with_other_registers_give_the_same_results(tmp_path):
    for width in ("16", "32"):
        own_cache = os.environ | {"HPCQMRI_CACHE": str(tmp_path / width)}  # the cache can't see the patched width
        command = [sys.executable, "-c", KERNELS_AT_A_WIDTH, width, tmp_path / f"{width}.npz"]
        subprocess.run(command, env=own_cache, check=True)
    narrow, wide = np.load(tmp_path / "16.npz"), np.load(tmp_path / "32.npz")
    for name in wide:
        np.testing.assert_allclose(narrow[name], wide[name], rtol=0, atol=1e-12)
