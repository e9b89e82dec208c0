"""What is learnt from a subject's maps: statistics, doubts and example fits. The summary and the reports show it."""

from pathlib import Path

import numpy as np

from hpcqmri.arrays import Array
from hpcqmri.derivatives.outputs import Output
from hpcqmri.derivatives.records import ExampleFit, MapSummary, Statistics
from hpcqmri.estimators.base import Estimator
from hpcqmri.estimators.status import Status
from hpcqmri.grid import Grid
from hpcqmri.io.maps import read_labels
from hpcqmri.io.store import Spool
from hpcqmri.steps import Prepared
from hpcqmri.workflows.mapping.workspace import Workspace

NOTABLE_SHARE = 0.05  # of the mask; a doubt this common becomes a warning
POOR_FIT = 3.0  # times the noise, for the median misfit
Regions = dict[int, Array]  # each label's places among the masked voxels


def statistics(values: Array) -> Statistics:
    values = values[np.isfinite(values)]
    if not len(values):
        return Statistics(voxels=0)
    mean = float(values.mean(dtype=float))
    sd = float(values.std(dtype=float))
    p01, p25, median, p75, p99 = np.quantile(values, [0.01, 0.25, 0.5, 0.75, 0.99], overwrite_input=True).tolist()
    return Statistics(voxels=len(values), p01=p01, p25=p25, median=median, p75=p75, p99=p99, mean=mean, sd=sd)


def read_regions(path: Path | None, grid: Grid, voxels: Array) -> Regions:
    if path is None:
        return {}
    labels = read_labels(path, grid, voxels)
    order = np.argsort(labels, kind="stable")
    names, starts = np.unique(labels[order], return_index=True)
    return {int(name): part for name, part in zip(names, np.split(order, starts[1:]), strict=True) if name}


def summarise(output: Output, values: Array, regions: Regions) -> MapSummary:
    """`values` are in the unit of its file."""
    summary = MapSummary(
        row=output.row,
        label=output.label,
        title=output.title,
        unit=output.quantity.file_unit,
        **dict(statistics(values)),
    )
    if not summary.is_estimate:
        return summary
    return summary.replace(regions={name: statistics(values[places]) for name, places in regions.items()})


def count_status(status: Array) -> dict[str, int]:
    tally = np.bincount(status, minlength=len(Status))
    return {code.label: int(tally[code]) for code in Status if code}


def fit_warnings(counts: dict[str, int], misfit: float, noise: float) -> list[str]:
    total = sum(counts.values())
    warnings = [
        f"{counts[code.label] / total:.0%} of the voxels have status {code:d}: {code.meaning}."
        for code in Status
        if code > Status.FITTED and counts[code.label] >= NOTABLE_SHARE * total
    ]
    if misfit > POOR_FIT * noise:
        warnings.append(
            f"The typical misfit is {misfit / noise:.3g} times the noise, so the model may not describe these"
            " images. Check the order of the volumes, the scans' settings and the noise."
        )
    return warnings


def shares_at_bounds(estimator: Estimator, table: Spool) -> dict[str, float]:
    shares = {}
    for end in ("low", "high") if estimator.marks_bounds else ():
        bits = np.nan_to_num(table.read(estimator.rows.index(f"at_{end}"))).astype(np.int32)
        for bit, name in enumerate(estimator.problem.free):
            shares[f"{name}_at_{end}"] = int(np.count_nonzero(bits & (1 << bit))) / len(bits)
    return shares


def example_fits(estimator: Estimator, workspace: Workspace, table: Spool, prepared: Prepared) -> list[ExampleFit]:
    """Of the voxels with the median and the largest misfit."""
    misfits = table.read(estimator.rows.index("rmse"))
    fitted = misfits[np.isfinite(misfits)]
    examples = []
    for title, level in (("Typical voxel", 0.5), ("Worst voxel", 1.0)) if len(fitted) else ():
        at = int((misfits == np.quantile(fitted, level, method="lower")).argmax())
        batch = workspace.batch(estimator, at, at + 1)
        maps = {name: table.read(row, slice(at, at + 1)).astype(float) for row, name in enumerate(estimator.rows)}
        predicted = estimator.predict(batch, maps, workspace.ingested.plan_of(estimator), prepared)
        voxel = [int(place) for place in np.unravel_index(batch.index[0], batch.shape, order="F")]
        examples.append(
            ExampleFit(title=title, voxel=voxel, measured=batch.signals[0].tolist(), fitted=predicted[0].tolist())
        )
    return examples
