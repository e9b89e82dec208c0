"""Jobs that run, and give a plausible map that may be wrong."""

import contextlib
import math
from collections.abc import Sequence

from hpcqmri.errors import InputError
from hpcqmri.estimators.base import Estimator
from hpcqmri.io.image import Image
from hpcqmri.io.paths import sidecar_path
from hpcqmri.io.text import read_json
from hpcqmri.physics.model import Model
from hpcqmri.physics.sequences.base import Family
from hpcqmri.schema import number


def protocol_warnings(estimator: Estimator, outputs: Sequence[str]) -> list[str]:
    problem = estimator.problem
    model = problem.model
    warnings = estimator.protocol_warnings()
    exact_flips = "b1" in problem.fixed and "b1" not in problem.stated
    gradient_echoes = model.families == {Family.GRADIENT_ECHO}
    only_decay = gradient_echoes and set(problem.free) == {"t2"}
    if exact_flips and model.families - {Family.SPIN_ECHO} and not only_decay:
        warnings.append(
            "No B1 map was given, so the flip angles are taken as exact. A 10% error in them is a 20% error in T1."
        )
    if exact_flips and estimator.takes_refocusing_from_b1 and any(scan.stimulated_echoes for scan in model.scans):
        warnings.append(
            "No B1 map was given, so the refocusing is taken as exact, and T2 reads high where it isn't. To estimate"
            " it, give b1 a prior such as { uniform = [0.5, 1] }."
        )
    b1 = problem.free.get("b1")
    if b1 and b1.low < 1 < b1.high and model.plain_spin_echoes and ("b1" in outputs or not outputs):
        warnings.append(
            "Spin echoes barely tell b1 from 2 - b1, so the B1 map jumps between the two. End its prior at 1."
        )
    if gradient_echoes and "t2" in problem.free:
        warnings.append("Gradient echoes decay with T2*, so that is what the map of T2 shows.")
    return warnings


def flip_warnings(model: Model, images: list[Image]) -> list[str]:
    """Two flip angles fit as well in the wrong order, so only the images' sidecars can show that mistake."""
    flips = [getattr(scan, "flip", None) for scan in model.scans for _ in range(scan.volumes)]
    warnings = []
    for image in images:
        own, flips = set(flips[: image.volumes]), flips[image.volumes :]
        if len(own) == 1 and (flip := own.pop()):
            with contextlib.suppress(InputError, ValueError):  # the job needs no sidecar
                stated = number(read_json(sidecar_path(image.path)).get("flipangle"))
                if not math.isclose(stated, flip, rel_tol=0.01):
                    warnings.append(
                        f"{image.path.name} is fitted with a flip angle of {flip:g}°, but its sidecar says {stated:g}°."
                        " Check `flip`, and the order of `images`."
                    )
    return warnings
