"""Ends of a range about which the signal is even, as spin echoes are about b1 = 1. Nothing new lies beyond them."""

import numpy as np

from hpcqmri.physics.problem import Problem

_STEP = 0.1  # of the range
_EVEN = 0.25  # of the change within a step; a slope would give 2
_DRAWS = 8


def is_mirror(problem: Problem, name: str, end: float) -> bool:
    """Return whether the signal beyond this value of a free parameter repeats the signal before it."""
    prior = problem.free[name]
    parameters = problem.model.parameters
    step = _STEP * prior.width
    low, high = parameters[name].valid
    has_room = low <= end - step < end + step <= high
    if parameters[name].unit == "s" or not problem.model.scans or not has_room:
        return False
    random = np.random.default_rng(0)
    spans = problem.free | {known: parameters[known].span for known in problem.known}
    tissues = {varied: span.from_unit(random.uniform(0.3, 0.7, _DRAWS)) for varied, span in spans.items()}
    signals = np.array([problem.signal(tissues | {name: np.full(_DRAWS, end + move)}) for move in (-step, 0, step)])
    if problem.model.scale:
        signals /= np.maximum(np.linalg.norm(signals, axis=1, keepdims=True), 1e-300)
    below, at, above = signals
    return bool(np.linalg.norm(above - below) < _EVEN * np.linalg.norm(at - below))
