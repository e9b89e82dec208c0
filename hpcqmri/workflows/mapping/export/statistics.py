"""The statistics, warnings and example fits of a subject's maps, for the summary and the pages."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.core.remarks import listed
from hpcqmri.core.steps import Prepared
from hpcqmri.derivatives.outputs import Output
from hpcqmri.derivatives.records import TISSUE_CORES, TISSUES, ExampleFit, MapSummary, Statistics
from hpcqmri.estimators.base import Estimator
from hpcqmri.estimators.batch import Batch
from hpcqmri.estimators.capabilities import FitsSpectra, LeansOnPrior
from hpcqmri.estimators.results import BOUND_ROWS
from hpcqmri.estimators.status import Status
from hpcqmri.phantom.head import VALUES, WHITE
from hpcqmri.physics.parameters import MISFIT
from hpcqmri.spec.job_file import LABELS
from hpcqmri.workflows.mapping.export.atlases import Regions
from hpcqmri.workflows.mapping.ingest.misfit import MOVED
from hpcqmri.workflows.mapping.workspace import Workspace

NOTABLE_SHARE = 0.05  # of the mask; a doubt this common becomes a warning
_TYPICAL = 3000  # voxels either side


def counted_voxels(estimator: Estimator, read_row: Callable[[str], Array]) -> Array:
    """Return the voxels whose values mean something. A bound counts if nature ends there too, as at no myelin."""
    status = read_row("status")
    counted = (status == Status.FITTED) | (status == Status.CLIPPED)
    bounded = np.flatnonzero(status == Status.AT_BOUND)
    if not len(bounded):
        return counted
    model = estimator.problem.model
    natural_low = natural_high = 0
    for bit, (name, prior) in enumerate(estimator.problem.free.items()):
        if model.parameters[name].unit == "fraction" and prior.low == 0:
            natural_low |= 1 << bit
        if name == "b1" and prior.high == 1 and model.plain_spin_echoes:  # exact refocusing
            natural_high |= 1 << bit
    low, high = (read_row(name)[bounded].astype(np.int64) for name in BOUND_ROWS)
    counted[bounded] = ((low | high) > 0) & ((low & ~natural_low) == 0) & ((high & ~natural_high) == 0)
    return counted


def statistics(values: Array, counted: Array) -> Statistics:
    """Return the statistics of those `values` that are finite, and `counted` by that mask."""
    values = values[counted & np.isfinite(values)]
    left_out = len(counted) - len(values)
    if not len(values):
        return Statistics(voxels=0, left_out=left_out)
    values.sort()  # NumPy sorts on vector lanes, and then finds the quantiles sooner
    mean = float(values.mean(dtype=float))
    sd = float(values.std(dtype=float, mean=mean))
    p01, p25, median, p75, p99 = np.quantile(values, [0.01, 0.25, 0.5, 0.75, 0.99], overwrite_input=True).tolist()
    return Statistics(
        voxels=len(values), left_out=left_out, p01=p01, p25=p25, median=median, p75=p75, p99=p99, mean=mean, sd=sd
    )


def with_statistics(summary: MapSummary, values: Array, counted: Array, atlases: dict[str, Regions]) -> MapSummary:
    """Fill in a map's statistics.

    `values` are in the unit of its file. The misfit means something wherever there is one.
    """
    if summary.row == MISFIT.name:
        return summary.replace(**dict(statistics(values, np.ones(len(values), bool))))
    by_atlas = {}
    if summary.is_estimate:
        for name, regions in atlases.items():
            by_atlas[name] = {
                label: statistics(values[places], counted[places]) for label, places in regions.places.items()
            }
    unnamed = by_atlas.pop(LABELS, {})
    return summary.replace(**dict(statistics(values, counted)), regions=unnamed, atlases=by_atlas)


def summarise(output: Output, values: Array, counted: Array, atlases: dict[str, Regions]) -> MapSummary:
    """Return the statistics of a map's masked `values` (n,), which are in the unit of its file."""
    blank = MapSummary(row=output.row, label=output.label, title=output.title, unit=output.quantity.file_unit, voxels=0)
    return with_statistics(blank, values, counted, atlases)


def count_status(status: Array) -> dict[str, int]:
    """Return the number of voxels with each status, by its label."""
    return {code.label: int(np.count_nonzero(status == code.value)) for code in Status if code}


def count_unfitted_clipped(status: Array, misfits: Array) -> int:
    """Return how many voxels had too few unclipped volumes to be fitted."""
    return int(np.count_nonzero((status == Status.CLIPPED) & np.isnan(misfits)))


def status_warnings(
    counts: dict[str, int], unfitted_clipped: int, may_have_moved: bool = False, bound: str | None = None
) -> list[str]:
    """Return a warning for each doubt that a notable share of the voxels has. `bound` names the commonest one."""
    total = sum(counts.values())
    warnings = []
    for code in Status:
        if code <= Status.FITTED:
            continue
        share = counts[code.label] / total
        if share < NOTABLE_SHARE:
            continue
        meaning = code.meaning
        if code is Status.CLIPPED:
            meaning = "a volume is clipped there, so it was left out of the fit"
            lost = unfitted_clipped / total
            if lost > 0.005:
                meaning += f"; {lost:.0%} have too few left for this method, and no value"
        if code is Status.AT_BOUND and bound:
            meaning += f". Most are at {bound}, which [model.priors] sets"
        if code in (Status.POOR_FIT, Status.OUTSIDE_PRIOR) and may_have_moved:
            meaning += f". {MOVED}"
        warnings.append(f"{share:.0%} of the voxels have status {code:d}: {meaning}.")
    return warnings


def shares_at_bounds(estimator: Estimator, read_row: Callable[[int], Array]) -> dict[str, float]:
    """Return the share of the voxels at each end of each range, by names such as "t1_at_high"."""
    if not estimator.traits.marks_bounds:
        return {}
    shares = {}
    for end in ("low", "high"):
        flags = read_row(estimator.results.rows.index(f"at_{end}"))
        bits = flags[flags > 0].astype(np.int32)
        for bit, name in enumerate(estimator.problem.free):
            shares[f"{name}_at_{end}"] = int(np.count_nonzero(bits & (1 << bit))) / len(flags)
    return shares


def _bound_named(estimator: Estimator, name: str, end: str) -> str:
    value = getattr(estimator.problem.free[name], end)
    unit = estimator.problem.model.parameters[name].unit
    side = "lower" if end == "low" else "upper"
    named = f"the {side} bound of {name}, {value:g}"
    if unit in ("s", "Hz"):
        named += f" {unit}"
    return named


def commonest_bound(estimator: Estimator, shares: dict[str, float]) -> str | None:
    """Describe the bound that holds the most voxels, from `shares_at_bounds`, if any holds one."""
    if not any(shares.values()):
        return None
    name, _, end = max(shares, key=shares.__getitem__).rpartition("_at_")
    return _bound_named(estimator, name, end)


def _regions_mostly_among(places: Array, atlases: dict[str, Regions]) -> list[str]:
    """Return the names of the regions, other than our own tissues, with over half of their voxels at these places."""
    names = []
    for atlas, regions in atlases.items():
        if atlas not in (TISSUES, TISSUE_CORES):
            names += [regions.names.get(label, str(label)) for label in regions.mostly_among(places)]
    return names


def regions_at_bounds(
    estimator: Estimator, read_row: Callable[[str], Array], counted: Array, atlases: dict[str, Regions]
) -> list[str]:
    """Warn of each bound that holds most of a region."""
    if not atlases or not estimator.traits.marks_bounds:
        return []
    warnings = []
    doubted = np.flatnonzero(~counted)
    for end in ("low", "high"):
        flags = np.nan_to_num(read_row(f"at_{end}")[doubted]).astype(np.int32)
        for bit, name in enumerate(estimator.problem.free):
            if name in ("b0", "b1", "inversion"):
                continue
            held = _regions_mostly_among(doubted[flags & (1 << bit) > 0], atlases)
            if held:
                warnings.append(
                    f"Most voxels of region {listed(held, 6)} are held at {_bound_named(estimator, name, end)}. If the"
                    f" truth may lie beyond it, widen {name} in [model.priors]."
                )
    return warnings


def _predict(estimator: Estimator, batch: Batch, maps: Arrays, workspace: Workspace, prepared: Prepared) -> Array:
    conditions = workspace.ingested.conditions
    plan = workspace.ingested.plan_of(estimator)
    if not conditions.signed:
        return estimator.predict(batch, maps, plan, prepared)
    magnitudes = estimator.predict(replace(batch, signals=np.abs(batch.signals)), maps, plan, prepared)
    return np.copysign(magnitudes, batch.signals)


def _example_fit(title: str, place: int, estimator: Estimator, workspace: Workspace, prepared: Prepared) -> ExampleFit:
    """Return the fit of the voxel at this place among the workspace's."""
    batch = workspace.filtered_batch(estimator, slice(place, place + 1))
    clipped = workspace.ingested.conditions.clipped(batch.signals)
    if clipped is not None:
        batch = batch.without(clipped[0])
    rows = workspace.table("fitted").read(place, place + 1).astype(float)
    maps = dict(zip(estimator.results.rows, rows, strict=True))
    predicted = _predict(estimator, batch, maps, workspace, prepared)
    voxel = [int(along) for along in np.unravel_index(batch.index[0], batch.shape, order="F")]
    spectrum = []
    if isinstance(estimator, FitsSpectra):
        spectrum = estimator.spectrum_of(batch, workspace.ingested.plan_of(estimator), prepared)
    return ExampleFit(
        title=title, voxel=voxel, measured=batch.signals[0].tolist(), fitted=predicted[0].tolist(), spectrum=spectrum
    )


def example_fits(estimator: Estimator, workspace: Workspace, misfits: Array, prepared: Prepared) -> list[ExampleFit]:
    """Return the fits of the voxels with the median and the largest misfit."""
    fitted = misfits[np.isfinite(misfits)]
    if not len(fitted):
        return []
    typical = np.quantile(fitted[:: 1 + len(fitted) // 100_000], 0.5, method="lower")
    examples = []
    for title, misfit in (("Typical voxel", typical), ("Worst voxel", fitted.max())):
        place = int((misfits == misfit).argmax())
        examples.append(_example_fit(title, place, estimator, workspace, prepared))
    return examples


def responses(estimator: Estimator, workspace: Workspace, status: Array, prepared: Prepared) -> dict[str, float]:
    """Return the responses for white matter, at the brightness of the sound voxels around the middle of the mask."""
    span = slice(max(len(status) // 2 - _TYPICAL, 0), min(len(status) // 2 + _TYPICAL, len(status)))
    sound = status[span] == Status.FITTED
    if not isinstance(estimator, LeansOnPrior) or not sound.any():
        return {}
    batch = workspace.filtered_batch(estimator, span)[sound]
    return estimator.responses(batch, VALUES[WHITE], workspace.ingested.plan_of(estimator), prepared)
