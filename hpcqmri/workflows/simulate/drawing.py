"""One simulated subject in one position: what each voxel holds, and its signal."""

from dataclasses import dataclass, replace

import numpy as np

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.core.grid import Grid
from hpcqmri.phantom import head
from hpcqmri.workflows.simulate.plan import Simulation

_UNVARIED = ("b0", "b1", "inversion")  # they are the scanner's, not the tissue's


@dataclass(frozen=True)
class Drawing:
    grid: Grid
    voxels: Array  # with any tissue
    labels: Array  # at their centres, so some may be air
    truth: Arrays  # a mixed voxel's is the mean of its tissues', by their protons
    signals: Array  # (volumes, n), without noise

    def whole(self, values: Array | float, outside: float = 0.0) -> Array:
        image = np.full(self.grid.size, outside, np.result_type(values, np.float32))
        image[self.voxels] = values
        return image


def random_pose(simulation: Simulation, number: int, scan: int, session: int = 0, between: bool = False) -> Array:
    """Return a move from a place in the first scan to the same tissue in this one.

    It has half to all of the stated motion: within a session, or `between` the first session and this one.
    """
    from scipy.spatial.transform import Rotation  # slow to import

    random = np.random.default_rng([simulation.settings.seed, number, scan, 1, *[session] * bool(session)])
    shift, axis = random.standard_normal((2, 3))
    if simulation.settings.slices:  # a slab's tissue would leave it
        shift[2] = axis[0] = axis[1] = 0
    size = (simulation.settings.session_motion if between else simulation.settings.motion) * random.uniform(0.5, 1, 2)
    pose = np.eye(4)
    pose[:3, :3] = Rotation.from_rotvec(axis / np.linalg.norm(axis) * size[1], degrees=True).as_matrix()
    pose[:3, 3] = shift / np.linalg.norm(shift) * size[0]
    return pose


def _varied(simulation: Simulation, truth: Arrays, points: Array, number: int) -> Arrays:
    varied = dict(truth)
    settings = simulation.settings
    for place, name in enumerate(truth if settings.variation else ()):
        if name not in _UNVARIED and name not in simulation.fixed:
            factor = np.exp(settings.variation * head.smooth_variation(points, settings.seed, number, place))
            varied[name] = (truth[name] * factor).clip(*simulation.parameters[name].valid)
    return varied


def draw(simulation: Simulation, number: int, pose: Array | None = None) -> Drawing:
    """Draw one subject. A moved head is drawn anew, not resampled. Its fields move with it."""
    settings = simulation.settings
    grid, voxels, labels = simulation.anatomy(number, pose)
    own = grid if pose is None else replace(grid, affine=np.linalg.solve(pose, grid.affine))
    if not settings.partial_volume:
        truth = _varied(simulation, simulation.truth(own, voxels, labels), own.positions(voxels), number)
        return Drawing(grid, voxels, labels, truth, simulation.signals(truth))
    centres = np.zeros(grid.size, np.uint8)
    centres[voxels] = labels
    shares = head.tissue_shares(own, centres, settings.seed + number)
    voxels = np.flatnonzero(shares[1:].any(axis=0))
    sums = {name: np.zeros(len(voxels)) for name in simulation.parameters}
    signals = np.zeros((simulation.model.volumes, len(voxels)), np.float32)
    for label in head.NAMES:
        if not len(some := np.flatnonzero(shares[label, voxels])):
            continue
        truth = simulation.truth(own, voxels[some], np.full(len(some), label))
        truth = _varied(simulation, truth, own.positions(voxels[some]), number)
        truth["m0"] = truth["m0"] * shares[label, voxels[some]]
        signals[:, some] += simulation.signals(truth)
        for name, values in truth.items():
            sums[name][some] += values * (1 if name == "m0" else truth["m0"])
    means = {name: total / (1 if name == "m0" else np.maximum(sums["m0"], 1e-30)) for name, total in sums.items()}
    return Drawing(grid, voxels, centres[voxels], means, signals)
