"""What happens around every estimator's fit: which voxels and volumes it gets, and how far each result is trusted."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.core.schema import Record
from hpcqmri.core.steps import Prepared
from hpcqmri.estimators.base import Estimator, Plan, for_signed_data
from hpcqmri.estimators.batch import Batch, row_sums
from hpcqmri.estimators.capabilities import CouplesVoxels
from hpcqmri.estimators.derived import derive
from hpcqmri.estimators.determinacy import is_undetermined
from hpcqmri.estimators.results import BOUND_ROWS
from hpcqmri.estimators.sample_fit import fit_unconfined
from hpcqmri.estimators.status import Status
from hpcqmri.physics.model import Model
from hpcqmri.physics.problem import Problem
from hpcqmri.physics.sequences.base import Family
from hpcqmri.physics.symmetry import is_mirror

MODEL_TOLERANCE = 0.02  # of the signal: drift, slice profiles and imperfect spoiling depart from any model by this


class SignalConditions(Record):
    """What is true of all of a subject's voxels."""

    ceilings: list[float | None] = []  # noqa: RUF012 - for each volume, the value at which it is clipped
    floors: list[float | None] = []  # noqa: RUF012 - likewise, below zero
    signed: bool = False  # the images are a phase-sensitive inversion recovery
    misfit_limit: float | None = None  # None if the fit has no volume to spare
    undetermined: list[str] = []  # noqa: RUF012 - parameters that the scans can't determine in much of the subject

    def clipped(self, signals: Array) -> Array | None:
        """Return the mask (n, volumes) of the signals that are clipped, or None if no volume ever is."""
        if not any(self.ceilings) and not any(self.floors):
            return None
        clipped = signals >= np.array([ceiling or np.inf for ceiling in self.ceilings])
        if any(self.floors):
            clipped |= signals <= np.array([floor or -np.inf for floor in self.floors])
        return clipped


def _status_of_signals(model: Model, signals: Array, signed: bool) -> Array:
    status = np.full(len(signals), Status.FITTED, np.uint8)
    if model.scans and not signed:
        # Late echoes may round to zero; the first volume of a scan should not.
        dark_share = (signals[:, model.leading_volumes] <= 0).mean(axis=1)
        status[(signals < 0).any(axis=1)] = Status.SUSPECT_SIGNAL
        if not model.may_null:
            status[dark_share > 0] = Status.SUSPECT_SIGNAL
        status[dark_share >= 0.5] = Status.BAD_SIGNAL
    status[~np.isfinite(signals).all(axis=1) | ~signals.any(axis=1)] = Status.BAD_SIGNAL
    return status


def screen(model: Model, batch: Batch, signed: bool = False) -> Array:
    """Return the status of each voxel before fitting."""
    status = np.full(len(batch), Status.FITTED, np.uint8)
    # Judging each short row is slow, and a row of positive numbers needs none.
    is_odd = np.zeros(len(batch), bool)
    odd_values = np.flatnonzero(~((batch.signals > 0) & (batch.signals < np.inf)))
    is_odd[odd_values // batch.signals.shape[1]] = True
    status[is_odd] = _status_of_signals(model, batch.signals[is_odd], signed)
    for name, values in batch.known.items():
        status[~usable_values(model, name, values) & (status != Status.BAD_SIGNAL)] = Status.BAD_KNOWN_MAP
    return status


def usable_values(model: Model, name: str, values: Array) -> Array:
    """Return where a known map is finite, and physically possible for the parameter `name`."""
    low, high = model.parameters[name].valid
    return np.isfinite(values) & (values >= low) & (values <= high)


def is_usable(status: Array) -> Array:
    """Return where a status from `screen` lets the voxel be fitted."""
    return (status == Status.FITTED) | (status == Status.SUSPECT_SIGNAL)


def with_polarity(estimator: Estimator, batch: Batch, signed: bool) -> tuple[Estimator, Batch]:
    """Suit an estimator to `signed` images: its signed form if it has one, else the signals' magnitudes."""
    if not signed or estimator.problem.model.signed:
        return estimator, batch
    if estimator.traits.fits_signed:
        return for_signed_data(estimator), batch
    return estimator, replace(batch, signals=np.abs(batch.signals))


class Part(NamedTuple):
    """Voxels of a batch that are fitted together, from the same volumes."""

    voxels: Array | slice  # their places in it
    estimator: Estimator
    batch: Batch


def _clipped_parts(estimator: Estimator, batch: Batch, clipped: Array, voxels: Array) -> list[Part]:
    """Group these voxels by their rows of `clipped` (n, volumes). Leave out those with too few other volumes."""
    if isinstance(estimator, CouplesVoxels):
        estimator = estimator.voxelwise()
    patterns, pattern_numbers = np.unique(clipped[voxels], axis=0, return_inverse=True)
    parts = []
    for number, pattern in enumerate(patterns):
        if estimator.can_fit(~pattern):
            alike = voxels[pattern_numbers.ravel() == number]
            parts.append(Part(alike, estimator, batch[alike].without(pattern)))
    return parts


def screened_parts(estimator: Estimator, batch: Batch, conditions: SignalConditions) -> tuple[Array, list[Part]]:
    """Return each voxel's status before the fit, and the voxels that can be fitted, by which volumes are clipped."""
    status = screen(estimator.problem.model, batch, conditions.signed)
    usable = is_usable(status)
    clipped = conditions.clipped(batch.signals)
    estimator, batch = with_polarity(estimator, batch, conditions.signed)
    parts = []
    if clipped is not None:
        clipped_voxels = np.flatnonzero(usable & clipped.any(axis=1))
        usable[clipped_voxels] = False
        status[clipped_voxels] = Status.CLIPPED
        parts = _clipped_parts(estimator, batch, clipped, clipped_voxels)
    if usable.all():
        parts.append(Part(slice(None), estimator, batch))
    elif usable.any():
        parts.append(Part(usable, estimator, batch[usable]))
    return status, parts


def fit_screened(
    estimator: Estimator,
    batch: Batch,
    plan: Plan,
    prepared: Prepared,
    conditions: SignalConditions,
    dtype: type[np.floating] = np.float64,
    more_rows: Sequence[str] = (),
) -> Array:
    """Fit a batch, and return (rows, n), with NaN for voxels that can't be fitted. `more_rows` follow its own."""
    status, parts = screened_parts(estimator, batch, conditions)
    estimator, _ = with_polarity(estimator, batch[:0], conditions.signed)
    rows = [*estimator.results.rows, *more_rows]
    result = np.full((len(rows), len(batch)), np.nan, dtype)
    for part in parts:
        maps = part.estimator.fit(part.batch, plan, prepared)
        for derived in estimator.results.derived:
            maps = maps | derive(derived, estimator.problem, maps, part.batch)
        maps = _without_mirrors(estimator.problem, maps)
        judged = np.where(maps["status"] == Status.FITTED, status[part.voxels], maps["status"])
        judged = _with_decayed(estimator, judged, maps)
        judged = _with_poor_fits(estimator, judged, maps["rmse"], part.batch, conditions.misfit_limit)
        if conditions.undetermined:
            undetermined = is_undetermined(estimator, part.batch, maps, conditions.undetermined)
            undetermined &= ~np.isin(judged, (Status.POOR_FIT, Status.OUTSIDE_PRIOR, Status.DECAYED))
            judged[undetermined] = Status.UNDETERMINED
            # Such an estimate drifts to a bound, which isn't to blame.
            maps = maps | {name: np.where(undetermined, 0, maps[name]) for name in BOUND_ROWS if name in maps}
        status[part.voxels] = judged
        maps = dict.fromkeys(BOUND_ROWS, np.zeros(())) | maps
        with np.errstate(over="ignore"):
            for row, name in zip(result, rows, strict=True):
                row[part.voxels] = maps.get(name, np.nan)
    result[rows.index("status")] = status
    return result


def _mirror_bits(problem: Problem, end: str) -> int:
    """Return a bit for each free parameter whose range's `end`, "low" or "high", is a symmetry of the signal."""
    bits = 0
    for bit, (name, prior) in enumerate(problem.free.items()):
        if is_mirror(problem, name, getattr(prior, end)):
            bits |= 1 << bit
    return bits


def _without_mirrors(problem: Problem, maps: Arrays) -> Arrays:
    """Unmark the bounds that are symmetries of the signal, and so hold no estimate back."""
    mirrors = {}
    for row in BOUND_ROWS:
        if row in maps and maps[row].any():
            mirrors[row] = _mirror_bits(problem, row.removeprefix("at_"))
    if not any(mirrors.values()):
        return maps
    maps = maps | {row: maps[row].astype(np.int64) & ~bits for row, bits in mirrors.items()}
    is_free = (maps["status"] == Status.AT_BOUND) & (maps["at_low"] == 0) & (maps["at_high"] == 0)
    return maps | {"status": np.where(is_free, Status.FITTED, maps["status"])}


def _with_decayed(estimator: Estimator, status: Array, maps: Arrays) -> Array:
    """Mark a T2 of which two thirds are gone before the first echo. The noise floor then decides its value."""
    model = estimator.problem.model
    if "t2" not in maps or not model.single_pool or Family.STEADY_STATE in model.families:
        return status
    return np.where((status == Status.FITTED) & (maps["t2"] < model.echo_times().min()), Status.DECAYED, status)


def _with_poor_fits(estimator: Estimator, status: Array, misfits: Array, batch: Batch, limit: float | None) -> Array:
    """Mark the voxels whose misfit exceeds both the `limit` and the model's tolerance."""
    if limit is None:
        return status

    def is_poor(voxels: Array, their_misfits: Array) -> Array:
        signals = batch.signals[voxels][:, batch.used]
        size = np.sqrt(row_sums(signals**2) / signals.shape[1])
        return (their_misfits > limit) & (their_misfits > MODEL_TOLERANCE * size)

    judged = [Status.AT_BOUND, Status.OUTSIDE_PRIOR]
    if not estimator.traits.judges_misfit:
        judged += [Status.FITTED, Status.SUSPECT_SIGNAL, Status.CLIPPED, Status.DECAYED]
    poor = np.flatnonzero(misfits > limit)
    poor = poor[is_poor(poor, misfits[poor]) & np.isin(status[poor], judged)]
    # Where the job's own ranges are the cause, the status that says so stays.
    confined = poor[np.isin(status[poor], (Status.AT_BOUND, Status.OUTSIDE_PRIOR))]
    unconfined = None
    if len(confined):
        unconfined = fit_unconfined(estimator.problem, batch[confined])
    if unconfined is None:
        poor = poor[status[poor] != Status.OUTSIDE_PRIOR]
    else:
        is_mended = ~is_poor(confined, batch[confined].misfit(unconfined))
        poor = np.setdiff1d(poor, confined[is_mended])
    status[poor] = Status.POOR_FIT
    return status
