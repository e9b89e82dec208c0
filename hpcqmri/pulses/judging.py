"""A finished pulse, with what the Bloch simulation says of it."""

from dataclasses import dataclass

import numpy as np

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.physics.bloch import propagate
from hpcqmri.pulses.algorithms import energy, roughness
from hpcqmri.pulses.model import Goal

SAME_FLIP = 0.3  # relative


@dataclass(frozen=True, eq=False)
class Judged:
    """One search's pulse, and how well its simulated steady state meets the goal."""

    algorithm: str
    penalty: float | None
    start: int | None
    rf: Array  # (samples,), in Hz
    signal: Array  # (places,), complex, at m0 = 1
    costs: Array  # by iteration, in the model
    diverged: bool
    error: float  # of the complex signal, so a phase across the pattern counts
    magnitude_error: float
    energy: float  # Hz² s
    flip: float  # in degrees, where the pattern is 1
    has_flip: bool  # the same signal can come from a far smaller or larger one
    flip_error: float  # relative, as a root mean square over the pattern

    @property
    def name(self) -> dict[str, object]:
        """The columns that tell it from the other pulses of a run."""
        return {"algorithm": self.algorithm, "penalty": self.penalty, "start": self.start}

    @property
    def row(self) -> dict[str, object]:
        """Its row in the table of pulses, by the columns' headings."""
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
    """Return the steady-state `signal`, the `flip` in degrees where the pattern is near 1, and the `flip_error`."""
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


def judge(goal: Goal, result: Arrays, algorithm: str, penalty: float | None, start: int | None) -> Judged:
    """Measure a pulse against the goal. `result` joins the arrays of `minimise` and of `simulated`."""
    rf = result["rf"]
    signal = result["signal"]
    flip = float(result["flip"])
    return Judged(
        algorithm=algorithm,
        penalty=penalty,
        start=start,
        rf=rf,
        signal=signal,
        costs=result["costs"],
        diverged=bool(result["diverged"]),
        error=goal.error(signal),
        magnitude_error=goal.error(np.abs(signal)),
        energy=energy(rf, goal.excitation.step),
        flip=flip,
        has_flip=abs(flip / goal.flip - 1) < SAME_FLIP,
        flip_error=float(result["flip_error"]),
    )
