"""Whether a protocol has the volumes, and the sensitivity, for a problem's unknowns."""

from collections.abc import Collection, Sequence

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import listed
from hpcqmri.estimators.batch import Batch
from hpcqmri.physics.fisher import covariance_factor, jacobian
from hpcqmri.physics.parameters import M0
from hpcqmri.physics.problem import Problem

USELESS_MWF_SD = 0.05  # a third of white matter's fraction
_REMNANT = 0.25  # of the volumes
ScaleGroups = Sequence[Sequence[int]]  # the volumes that share each intensity scale


def _scales(problem: Problem, groups: ScaleGroups) -> int:
    return len(groups) if problem.model.scale else 0


def require_enough_volumes(problem: Problem, groups: ScaleGroups, unknowns: int) -> None:
    """Refuse a problem with fewer different volumes than its scales and so many other unknowns."""
    scales = _scales(problem, groups)
    if scales + unknowns <= problem.independent_volumes:
        return
    linear = problem.unknowns[len(problem.free) :]
    if scales > 1:
        linear = [f"a scale for each of {scales} sequences"]
    volumes = f"{problem.model.volumes} volumes"
    if problem.independent_volumes < problem.model.volumes:
        volumes += f", of which {problem.independent_volumes} differ"
    raise InputError(
        f"the method can't determine {scales + len(problem.free)} unknowns ({', '.join([*linear, *problem.free])}) from"
        f" {volumes}. Add scans, fix some unknowns in [model.priors], or give maps in [input.known]"
    )


def has_volumes_for_unknowns(problem: Problem, groups: ScaleGroups, used: Array) -> bool:
    """Return whether the volumes in the mask `used` (volumes,) are enough for a least-squares fit."""
    needed = len(problem.free) + _scales(problem, groups)
    if used.mean() < _REMNANT:
        needed *= 2  # a few neighbouring echoes fit exactly, and the model's least error then decides the result
    if problem.model.may_null and not problem.model.signed:
        needed += 1  # a magnitude hides the sign
    return bool(used.sum() >= needed)


def few_volumes_warnings(problem: Problem) -> list[str]:
    """Warn if a single pool has more unknowns than different volumes."""
    if not problem.model.single_pool or len(problem.unknowns) <= problem.independent_volumes:
        return []
    return [
        f"{problem.independent_volumes} different volumes can't determine {len(problem.unknowns)} unknowns"
        f" ({', '.join(problem.unknowns)}), so the maps follow the priors as much as the tissue. Add scans, or"
        " fix some unknowns in [model.priors]."
    ]


def field_warnings(field_strength: float, defaults: Collection[str]) -> list[str]:
    """Warn that these keys are left at defaults which don't hold at this field, in tesla."""
    if not defaults:
        return []
    return [
        f"The sidecars give a MagneticFieldStrength of {field_strength:g} T, but the defaults for"
        f" {listed(list(defaults), 4)} describe the brain at 3 T. Set them for this field."
    ]


def _mwf_bound(problem: Problem, sample: Batch, groups: ScaleGroups) -> float:
    """Return the Cramér-Rao bound on the sd of MWF, in the middle of the ranges and at the sample's brightness."""
    values = {name: prior.centre for name, prior in problem.free.items()}
    values |= {name: np.median(known) for name, known in sample.known.items()}
    m0 = np.median(np.linalg.norm(sample.signals, axis=1)) / np.linalg.norm(problem.signal(values))
    *slopes, scale_slope = jacobian(problem.model, problem.fixed | values | {"m0": m0}, [*problem.free, "m0"])
    volumes = np.arange(problem.model.volumes)
    for group in groups or [volumes.tolist()]:
        slopes.append(scale_slope * np.isin(volumes, group)[:, None])
    factor = covariance_factor(np.array(slopes) / sample.noise[:, None])
    return float(np.linalg.norm(factor[list(problem.free).index("mwf")]))


def mwf_warnings(problem: Problem, sample: Batch, groups: ScaleGroups = ()) -> list[str]:
    """Warn if no unbiased fit could determine the myelin water fraction. Without `groups`, all share one scale."""
    if "mwf" not in problem.free or problem.model.scale != M0:
        return []
    bound = _mwf_bound(problem, sample, groups)
    if bound < USELESS_MWF_SD:
        return []
    size = "infinite (the problem is singular)" if np.isinf(bound) else f"{bound:.2g}"
    return [
        "These scans cannot determine the myelin water fraction: at this noise, the Cramér-Rao bound on its standard"
        f" deviation is {size}, for a fraction of {problem.free['mwf'].centre:.2g} in the middle of the ranges. The map"
        " reflects the bounds and the search as much as the tissue. Fix more parameters, and check with `hpcqmri crlb`."
    ]
