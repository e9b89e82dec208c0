"""What a trained model tells of the bandwidths and ridges that were tried."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hpcqmri.core.arrays import Array, Arrays

# A model's arrays: mean squared errors (bandwidths, ridges, targets) of the trials, and (ridges, targets) of its own.
RECORD = ("trial_bandwidths", "trial_errors", "tried_ridges", "tried_errors")


class Tried(NamedTuple):
    """One parameter's error at one bandwidth and ridge."""

    stage: str  # "trial", of a smaller model; or "final"
    bandwidth: float
    ridge: float
    parameter: str
    holdout_error: float  # RMS, as a share of the prior's range; for m0, of its value
    chosen: bool


def judged_targets(names: Sequence[str]) -> slice:
    """Return the targets whose errors choose the bandwidth: the myelin water fraction, or else all but m0."""
    if "mwf" in names:
        place = names.index("mwf")
        return slice(place, place + 1)
    return slice(-1)


def tried_settings(model: Arrays, names: Sequence[str]) -> Iterator[Tried]:
    """Yield all that a model's training tried, for the targets of these names."""

    def along_ridges(stage: str, bandwidth: float, errors: Array) -> Iterator[Tried]:
        for target, name in enumerate(names):
            for ridge, error in zip(model["tried_ridges"].tolist(), errors[:, target], strict=True):
                chosen = stage == "final" and ridge == float(model["ridges"][target])
                yield Tried(stage, bandwidth, ridge, name, math.sqrt(error), chosen)

    for bandwidth, errors in zip(model["trial_bandwidths"].tolist(), model["trial_errors"], strict=True):
        yield from along_ridges("trial", bandwidth, errors)
    yield from along_ridges("final", float(model["bandwidth"]), model["tried_errors"])


def describe_settings(model: Arrays, names: Sequence[str], title: str) -> list[str]:
    """Return sentences on a model's bandwidth and ridges, with the errors behind them if it holds those."""
    sentences = [f"{title} has a bandwidth of {float(model['bandwidth']):g}."]
    if "tried_errors" not in model:  # an earlier release saved it
        ridges = zip(names, model.get("ridges", ()), strict=False)
        return sentences + [f"Its ridge for {name} is {ridge:.3g}." for name, ridge in ridges]
    if len(model["trial_bandwidths"]):
        at_best_ridges = model["trial_errors"].min(axis=1)[:, judged_targets(names)]
        errors = np.exp(np.log(at_best_ridges).mean(axis=1) / 2)  # the geometric mean of their roots
        widths = model["trial_bandwidths"]
        trials = ", ".join(f"{error:.2%} at {width:g}" for width, error in zip(widths, errors, strict=True))
        sentences.append(f"The trials of bandwidths had holdout errors of {trials}.")
    for tried in tried_settings(model, names):
        if tried.chosen:
            whole = "its value" if tried.parameter == "m0" else "its range"
            sentences.append(
                f"The ridge for {tried.parameter} is {tried.ridge:.3g}, with a holdout error of"
                f" {tried.holdout_error:.2%} of {whole}."
            )
    return sentences
