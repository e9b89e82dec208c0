"""Jobs that run, and give a plausible map that may be wrong."""

import contextlib
import math

from hpcqmri.errors import InputError
from hpcqmri.io.image import Image
from hpcqmri.io.opening import sidecar_path
from hpcqmri.io.text import read_json
from hpcqmri.physics.model import Model
from hpcqmri.physics.problem import Problem
from hpcqmri.schema import number

FEWEST_ECHOES = 8


def protocol_warnings(problem: Problem, method: str, outputs: list[str]) -> list[str]:
    sequences = {scan.sequence for scan in problem.model.scans}
    exact_flips = "b1" in problem.fixed and "b1" not in problem.stated
    b1 = problem.free.get("b1") if "b1" in outputs or not outputs else None
    only_decay = sequences == {"spgr"} and set(problem.free) == {"t2"}
    doubts = {
        "No B1 map was given, so the flip angles are taken as exact. A 10% error in them is a 20% error in T1.": (
            exact_flips and sequences & {"spgr", "dess", "bssfp", "stfr"} and not only_decay
        ),
        "No B1 map was given, so the refocusing is taken as exact, and T2 reads high where it isn't. To estimate it, "
        "give b1 a prior such as { uniform = [0.5, 1] }.": (
            exact_flips and "mese" in sequences and method not in ("nnls", "moments")
        ),
        "Method 'moments' neglects stimulated echoes, whatever b1 is, so T2 reads high. Method 'lsq' models them.": (
            method == "moments" and "mese" in sequences
        ),
        "Spin echoes barely tell b1 from 2 - b1, so the B1 map jumps between the two. End its prior at 1.": (
            b1 and b1.low < 1 < b1.high and sequences <= {"mese", "se"} and sequences
        ),
        f"Fewer than {FEWEST_ECHOES} echoes can't resolve a T2 spectrum, so the myelin water fraction is arbitrary.": (
            method == "nnls" and problem.model.volumes < FEWEST_ECHOES
        ),
        "Gradient echoes decay with T2*, so that is what the map of T2 shows.": (
            sequences == {"spgr"} and "t2" in problem.free
        ),
    }
    return [text for text, applies in doubts.items() if applies]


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
