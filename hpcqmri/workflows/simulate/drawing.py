"""One simulated subject in one position: what each voxel holds, and its signal."""

from dataclasses import dataclass

import numpy as np

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.core.grid import Grid
from hpcqmri.phantom import head
from hpcqmri.workflows.simulate.plan import Simulation, in_head

_UNVARIED = ("b0", "b1", "inversion")  # they are the scanner's, not the tissue's


@dataclass(frozen=True)
class Drawing:
    """A head on a grid. Its arrays have an entry for each of its n voxels."""

    grid: Grid
    voxels: Array  # with any tissue
    labels: Array  # at their centres, so some may be air
    truth: Arrays  # a mixed voxel's is the mean of its tissues', by their protons
    signals: Array  # (volumes, n), without noise

    def whole(self, values: Array | float, outside: float = 0.0) -> Array:
        """Return a flat image of the whole grid, with `values` (n,) in the head."""
        image = np.full(self.grid.size, outside, np.result_type(values, np.float32))
        image[self.voxels] = values
        return image


def random_pose(simulation: Simulation, number: int, scan: int, session: int = 0, between: bool = False) -> Array:
    """Return a move from a place in the first scan to the same tissue in this one.

    It has half to all of the stated motion: within a session, or `between` the first session and this one.
    """
    from scipy.spatial.transform import Rotation  # slow to import

    settings = simulation.settings
    seed = [settings.seed, number, scan, 1]
    if session:
        seed.append(session)
    random = np.random.default_rng(seed)
    shift, axis = random.standard_normal((2, 3))
    if settings.slices:  # a slab's tissue would leave it
        shift[2] = axis[0] = axis[1] = 0
    largest = settings.session_motion if between else settings.motion
    millimetres, degrees = largest * random.uniform(0.5, 1, 2)
    pose = np.eye(4)
    pose[:3, :3] = Rotation.from_rotvec(axis / np.linalg.norm(axis) * degrees, degrees=True).as_matrix()
    pose[:3, 3] = shift / np.linalg.norm(shift) * millimetres
    return pose


def _varied(simulation: Simulation, truth: Arrays, points: Array, number: int) -> Arrays:
    """Return the truth with the smooth variation that the settings ask for, at `points` (3, n) in mm."""
    settings = simulation.settings
    if not settings.variation:
        return truth
    varied = dict(truth)
    for place, name in enumerate(truth):
        if name not in _UNVARIED and name not in simulation.fixed:
            factor = np.exp(settings.variation * head.smooth_variation(points, settings.seed, number, place))
            varied[name] = (truth[name] * factor).clip(*simulation.parameters[name].valid)
    return varied


def draw(simulation: Simulation, number: int, pose: Array | None = None) -> Drawing:
    """Draw one subject. A moved head is drawn anew, not resampled. Its fields move with it."""
    settings = simulation.settings
    grid, voxels, labels = simulation.anatomy(number, pose)
    head_grid = in_head(grid, pose)

    def truth_at(voxels: Array, labels: Array) -> Arrays:
        return _varied(simulation, simulation.truth(head_grid, voxels, labels), head_grid.positions(voxels), number)

    if not settings.partial_volume:
        truth = truth_at(voxels, labels)
        return Drawing(grid, voxels, labels, truth, simulation.signals(truth))
    centres = np.zeros(grid.size, np.uint8)
    centres[voxels] = labels
    shares = head.tissue_shares(head_grid, centres, settings.seed + number)
    voxels = np.flatnonzero(shares[1:].any(axis=0))
    sums = {name: np.zeros(len(voxels)) for name in simulation.parameters}  # of m0, and of the others times m0
    signals = np.zeros((simulation.model.volumes, len(voxels)), np.float32)
    for label in head.NAMES:
        places = np.flatnonzero(shares[label, voxels])
        if not len(places):
            continue
        truth = truth_at(voxels[places], np.full(len(places), label))
        truth["m0"] = truth["m0"] * shares[label, voxels[places]]
        signals[:, places] += simulation.signals(truth)
        for name, values in truth.items():
            sums[name][places] += values if name == "m0" else values * truth["m0"]
    protons = np.maximum(sums["m0"], 1e-30)
    means = {name: total / protons for name, total in sums.items()}
    means["m0"] = sums["m0"]
    return Drawing(grid, voxels, centres[voxels], means, signals)
