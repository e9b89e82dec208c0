"""Jobs that run, and give a plausible map that may be wrong."""

from collections.abc import Sequence

from hpcqmri.estimators.base import Estimator
from hpcqmri.io.images.sidecar import SIMULATED_TISSUE, Sidecar
from hpcqmri.physics.problem import Problem
from hpcqmri.physics.sequences.base import Family
from hpcqmri.physics.sequences.spoiling import SpoiledScan


def protocol_warnings(
    estimator: Estimator, outputs: Sequence[str], field_strength: float | None = None, two_dimensional: bool = False
) -> list[str]:
    problem = estimator.problem
    model = problem.model
    warnings = estimator.protocol_warnings()
    exact_flips = estimator.traits.depends_on_b1 and "b1" in problem.fixed and "b1" not in problem.stated
    only_decay = model.decays_with_t2_star and set(problem.free) == {"t2"}
    if exact_flips and model.families - {Family.SPIN_ECHO} and not only_decay:
        two_flips = any(name.startswith("t1") for name in problem.free) and not model.may_null
        cost = "A 10% error in them is a 20% error in T1." if two_flips else "The maps are biased where they aren't."
        warnings.append(f"No B1 map was given, so the flip angles are taken as exact. {cost}")
    unequal = any(scan.has_unequal_pulses for scan in model.scans)
    if (
        exact_flips
        and estimator.traits.takes_refocusing_from_b1
        and any(scan.stimulated_echoes for scan in model.scans)
    ):
        warnings.append(
            "No B1 map was given, so the refocusing is taken as exact, and T2 reads high where it isn't. To estimate"
            f" it, give b1 a prior such as {{ uniform = [0.5, {1.3 if unequal else 1}] }}."
        )
    spoiled = [scan for scan in model.scans if isinstance(scan, SpoiledScan)]
    if any(scan.spoiler_cycles and scan.is_perfectly_spoiled for scan in spoiled):
        warnings.append("Without rf_spoiling the spoiling is taken as perfect, so spoiler_cycles does nothing.")
    if any(scan.rf_spoiling in (0, 180, -180) for scan in spoiled) and "t2" in problem.fixed.keys() - problem.stated:
        warnings.append(
            f"Without RF spoiling T1 depends strongly on T2, which is taken as {problem.fixed['t2']:g} s. Give t2 in"
            " [model.priors], or its map in [input.known]."
        )
    selective = any(scan.is_selective for scan in model.scans)
    if (
        two_dimensional
        and not selective
        and estimator.models_refocusing
        and any(scan.stimulated_echoes for scan in model.scans)
    ):
        warnings.append(
            "The sidecars say that this is a 2-D scan, but no slice profile is modelled, so T2 reads high and the"
            " fit is poor. Set slice_profile = true in [[scans]]."
        )
    b1 = None if unequal else problem.free.get("b1")
    if b1 and b1.low < 1 < b1.high and model.plain_spin_echoes and ("b1" in outputs or not outputs):
        warnings.append(
            "Spin echoes barely tell b1 from 2 - b1, so the B1 map jumps between the two. End its prior at 1."
        )
    warnings += estimator.warnings_at(field_strength) if field_strength else []
    return warnings


def _fits_myelin_from_steady_states(problem: Problem) -> bool:
    """Return whether myelin water is told by how the pulses saturate the tissue, and not just by how echoes decay."""
    model = problem.model
    if "mwf" not in problem.free:
        return False
    if model.decays_with_t2_star:
        timings = [timing for scan in model.scans for timing in scan.timings()]
        trains = {(timing.flip, timing.tr) for timing in timings}
        return len(trains) > 1
    return model.families != {Family.SPIN_ECHO}


def tissue_warnings(problem: Problem, sidecars: Sequence[Sidecar]) -> list[str]:
    """Warn of a myelin fit that magnetisation transfer biases, unless the images were simulated from its own tissue.

    That bias may leave no misfit, so the warning can't wait for one.
    """
    tissue = problem.model.tissue
    if tissue is None or tissue.has_semisolid:
        return []
    if not _fits_myelin_from_steady_states(problem):
        return []
    origins = {sidecar.text(SIMULATED_TISSUE) for sidecar in sidecars}
    if origins == {tissue.name}:
        return []
    return [  # with the figures of `hpcqmri study myelin`
        f"The tissue '{tissue.name}' has no semisolid that exchanges both ways with the water, as the brain's does. In"
        " simulated white matter with one, a myelin water fraction of 0.15 reads 0.04 by STFR, 0.09 by DESS and 0.20 by"
        " mcDESPOT; the error in people is unknown. The tissue 'three-pool-mt' has such a semisolid, as in the preset"
        " stfr3-mt-perk."
    ]
