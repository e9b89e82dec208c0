"""Jobs that run, and give a plausible map that may be wrong."""

from collections.abc import Iterator, Sequence

from hpcqmri.discovery.sidecar_scans import all_timings
from hpcqmri.estimators.base import Estimator
from hpcqmri.io.images.sidecar import SIMULATED_TISSUE, Sidecar
from hpcqmri.physics.problem import Problem
from hpcqmri.physics.sequences.base import Family
from hpcqmri.physics.sequences.spoiling import SpoiledScan


def protocol_warnings(
    estimator: Estimator, outputs: Sequence[str], field_strength: float | None = None, two_dimensional: bool = False
) -> list[str]:
    """Return the warnings about a protocol and its priors, which hold whatever the images show.

    `outputs` names the maps that are written, and none stands for all. `field_strength` is in tesla.
    """
    warnings = estimator.protocol_warnings()
    warnings += _of_missing_b1(estimator)
    warnings += _of_spoiling(estimator.problem)
    if two_dimensional and _lacks_slice_profile(estimator):
        warnings.append(
            "The sidecars say that this is a 2-D scan, but no slice profile is modelled, so T2 reads high and the"
            " fit is poor. Set slice_profile = true in [[scans]]."
        )
    writes_b1 = "b1" in outputs or not outputs
    if writes_b1 and _has_ambiguous_b1(estimator.problem):
        warnings.append(
            "Spin echoes barely tell b1 from 2 - b1, so the B1 map jumps between the two. End its prior at 1."
        )
    if field_strength:
        warnings += estimator.warnings_at(field_strength)
    return warnings


def _has_stimulated_echoes(problem: Problem) -> bool:
    return any(scan.stimulated_echoes for scan in problem.model.scans)


def _has_unequal_pulses(problem: Problem) -> bool:
    return any(scan.has_unequal_pulses for scan in problem.model.scans)


def _of_missing_b1(estimator: Estimator) -> Iterator[str]:
    problem = estimator.problem
    model = problem.model
    takes_flips_as_exact = estimator.traits.depends_on_b1 and "b1" in problem.fixed and "b1" not in problem.stated
    if not takes_flips_as_exact:
        return
    only_decay = model.decays_with_t2_star and set(problem.free) == {"t2"}
    if model.families - {Family.SPIN_ECHO} and not only_decay:
        if any(name.startswith("t1") for name in problem.free) and not model.may_null:
            cost = "A 10% error in them is a 20% error in T1."
        else:
            cost = "The maps are biased where they aren't."
        yield f"No B1 map was given, so the flip angles are taken as exact. {cost}"
    if estimator.traits.takes_refocusing_from_b1 and _has_stimulated_echoes(problem):
        highest = 1.3 if _has_unequal_pulses(problem) else 1
        yield (
            "No B1 map was given, so the refocusing is taken as exact, and T2 reads high where it isn't. To estimate"
            f" it, give b1 a prior such as {{ uniform = [0.5, {highest}] }}."
        )


def _of_spoiling(problem: Problem) -> Iterator[str]:
    spoiled = [scan for scan in problem.model.scans if isinstance(scan, SpoiledScan)]
    if any(scan.spoiler_cycles and scan.is_perfectly_spoiled for scan in spoiled):
        yield "Without rf_spoiling the spoiling is taken as perfect, so spoiler_cycles does nothing."
    has_default_t2 = "t2" in problem.fixed and "t2" not in problem.stated
    if has_default_t2 and any(scan.rf_spoiling in (0, 180, -180) for scan in spoiled):
        yield (
            f"Without RF spoiling T1 depends strongly on T2, which is taken as {problem.fixed['t2']:g} s. Give t2 in"
            " [model.priors], or its map in [input.known]."
        )


def _lacks_slice_profile(estimator: Estimator) -> bool:
    if any(scan.is_selective for scan in estimator.problem.model.scans):
        return False
    return estimator.models_refocusing and _has_stimulated_echoes(estimator.problem)


def _has_ambiguous_b1(problem: Problem) -> bool:
    """Return whether B1 is estimated from spin echoes alone, with a prior on both sides of 1."""
    prior = problem.free.get("b1")
    if not prior or _has_unequal_pulses(problem):
        return False
    return prior.low < 1 < prior.high and problem.model.plain_spin_echoes


def _fits_myelin_from_steady_states(problem: Problem) -> bool:
    """Return whether myelin water is told by how the pulses saturate the tissue, and not just by how echoes decay."""
    model = problem.model
    if "mwf" not in problem.free:
        return False
    if model.decays_with_t2_star:
        timings = all_timings(model.scans)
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
