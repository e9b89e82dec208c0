"""What ingest learns of a subject before its fit: a sample of its voxels, its noise, and the estimator's plan."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.core.remarks import Remarks
from hpcqmri.estimators.base import Estimator, Plan
from hpcqmri.estimators.batch import Batch
from hpcqmri.estimators.screening import SignalConditions
from hpcqmri.workflows.mapping.ingest.sources import Source


class NoiseSource(StrEnum):
    """Where the noise level came from. The values are shown and stored."""

    GIVEN = "given"
    BACKGROUND = "estimated from the background"
    TISSUE = "estimated within the tissue"
    MISFIT = "estimated from the misfit"


@dataclass
class Survey:
    """What ingest learns of a subject. Each stage fills in some fields for the later ones."""

    estimator: Estimator
    source: Source
    voxels: Array  # to fit: sorted, and numbered with x fastest
    stated_noise: Sequence[float] | None
    remarks: Remarks
    known: Arrays = field(init=False)  # at every voxel
    sample: Batch = field(init=False)  # usable voxels, evenly spread
    runs: Array = field(init=False)  # (n, 3, volumes): each of those between its two neighbours
    background: Array = field(init=False)  # (n, volumes)
    conditions: SignalConditions = field(init=False)
    noise_source: NoiseSource = field(init=False)
    misfits: bool = field(init=False)  # the model doesn't describe the typical voxel
    plan: Plan = field(init=False)

    @property
    def noise(self) -> Array:
        """The noise's standard deviation in each volume (volumes,), in the signals' unit."""
        return self.sample.noise
