"""A subject as the stages find it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from hpcqmri.arrays import Array, Arrays
from hpcqmri.estimators.base import Batch, Estimator, Plan
from hpcqmri.estimators.screening import Conditions
from hpcqmri.remarks import Remarks
from hpcqmri.workflows.mapping.sources import Source


@dataclass
class Survey:
    """Each stage fills in some fields for the later ones."""

    estimator: Estimator
    source: Source
    stated_noise: Sequence[float] | None
    remarks: Remarks
    voxels: Array = field(init=False)
    known: Arrays = field(init=False)  # at every voxel
    sample: Batch = field(init=False)  # usable voxels, evenly spread
    runs: Array = field(init=False)  # (n, 3, volumes): each of those between its two neighbours
    background: Array = field(init=False)  # (n, volumes)
    conditions: Conditions = field(init=False)
    noise_source: str = field(init=False)
    plan: Plan = field(init=False)

    @property
    def noise(self) -> Array:
        return self.sample.noise
