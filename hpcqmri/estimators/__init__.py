"""The estimators: arrays in, arrays out."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hpcqmri.estimators.base import Estimator

# Imported on first use, so that a run loads only its own kernels.
METHODS = {
    "vpm": "vpm.estimator:Vpm",
    "nnls": "nnls.estimator:Nnls",
    "perk": "perk.estimator:Perk",
    "lsq": "lsq.estimator:Lsq",
    "regularized": "lsq.regularized:Regularized",
    "src": "region_contraction.estimator:Src",
    "moments": "moments:Moments",
    "mp2rage": "direct.mp2rage:Mp2rageT1",
    "mtr": "direct.transfer:Mtr",
    "mtsat": "direct.transfer:Mtsat",
    "mpm": "direct.transfer:Mpm",
}


def estimator_class(method: str) -> "type[Estimator]":
    """Import and return the class of a job's `method`."""
    module, name = METHODS[method].split(":")
    return getattr(importlib.import_module(f"{__name__}.{module}"), name)
