"""A finished pulse, with what the Bloch simulation says of it."""

from dataclasses import dataclass

import numpy as np

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.physics.bloch import propagate
from hpcqmri.pulses.algorithms import energy, roughness
from hpcqmri.pulses.model import Goal

SAME_FLIP = 0.3


@dataclass(frozen=True, eq=False)
class Judged:
    algorithm: str
    penalty: float | None
    start: int | None
    rf: Array
    signal: Array
    costs: Array  # by iteration, in the model
    diverged: bool
    error: float  # of the complex signal, so a phase across the pattern counts
    magnitude_error: float
    energy: float
    flip: float  # in degrees, where the pattern is 1
    has_flip: bool  # the same signal can come from a far smaller or larger one
    flip_error: float  # relative, as a root mean square over the pattern

    @property
    def name(self) -> dict[str, object]:
        return {"algorithm": self.algorithm, "penalty": self.penalty, "start": self.start}

    @property
    def row(self) -> dict[str, object]:
        return self.name | {
            "error": self.error,
            "error of the magnitude": self.magnitude_error,
            "flip (°)": self.flip,
            "energy (Hz² s)": self.energy,
            "peak (Hz)": float(np.abs(self.rf).max()),
            "roughness (Hz)": roughness(self.rf),
            "iterations": max(len(self.costs) - 1, 0),
            "diverged": self.diverged,
        }


def simulated(goal: Goal, rf: Array) -> Arrays:
    """Return the steady-state signal, and the flip angle where the pattern is near 1."""
    excitation = goal.excitation
    turns = propagate(rf, excitation.step, excitation.b0, excitation.b1, excitation.gradients, excitation.places)
    flips = np.degrees(np.arccos(turns[:, 2, 2].clip(-1, 1)))
    weights = goal.weights * goal.pattern**4
    wanted = goal.flip * goal.pattern
    return {
        "signal": excitation.simulate(rf),
        "flip": np.array(weights @ flips / (weights @ goal.pattern)),
        "flip_error": np.array(np.sqrt(weights @ (flips - wanted) ** 2 / (weights @ wanted**2))),
    }


def judge(goal: Goal, found: Arrays, algorithm: str, penalty: float | None, start: int | None) -> Judged:
    rf = found["rf"]
    signal = found["signal"]
    errors = goal.error(signal), goal.error(np.abs(signal))
    flip = float(found["flip"])
    return Judged(
        algorithm,
        penalty,
        start,
        rf,
        signal,
        found["costs"],
        bool(found["diverged"]),
        *errors,
        energy(rf, goal.excitation.step),
        flip,
        abs(flip / goal.flip - 1) < SAME_FLIP,
        float(found["flip_error"]),
    )
