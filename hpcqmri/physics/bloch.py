"""Bloch simulation of shaped pulses. Slice profiles, the Bloch-Siegert constant and pulse design all rest on it.

Fields are in hertz, and constant over each sample. Transverse magnetisation Mx + iMy turns as exp(-2πi f t), and a
real pulse tips z toward y.
"""

import math

import numpy as np

from hpcqmri.compiled.jit import kernel
from hpcqmri.core.arrays import Array


@kernel
def _propagate(rf: Array, gradients: Array, step: float, spins: Array, b1: Array, rates: Array, out: Array) -> None:
    """Turn each spin's (3, 4) matrix in `out` about the field of each sample, by Rodrigues's formula.

    `spins` is (spins, 4): x, y, z and the off-resonance. `rates` are R1 and R2.
    """
    kept_z = math.exp(-0.5 * step * rates[0])
    kept_xy = math.exp(-0.5 * step * rates[1])
    for spin in range(len(spins)):
        state = out[spin]
        for sample in range(len(rf)):
            field = rf[sample] * b1[spin]
            along = spins[spin, 3]
            for axis in range(3):
                along += gradients[sample, axis] * spins[spin, axis]
            size = math.sqrt(field.real**2 + field.imag**2 + along**2) + 1e-100
            nx = field.real / size
            ny = field.imag / size
            nz = along / size
            cos = math.cos(math.tau * size * step)
            sin = math.sin(math.tau * size * step)
            for column in range(4):
                # Half of the relaxation on either side of the turn.
                regrown = (1 - kept_z) if column == 3 else 0.0
                x = state[0, column] * kept_xy
                y = state[1, column] * kept_xy
                z = state[2, column] * kept_z + regrown
                parallel = (nx * x + ny * y + nz * z) * (1 - cos)
                state[0, column] = (x * cos + (y * nz - z * ny) * sin + nx * parallel) * kept_xy
                state[1, column] = (y * cos + (z * nx - x * nz) * sin + ny * parallel) * kept_xy
                state[2, column] = (z * cos + (x * ny - y * nx) * sin + nz * parallel) * kept_z + regrown


def propagate(
    rf: Array,
    step: float,
    b0: Array,
    b1: Array | float = 1.0,
    gradients: Array | None = None,
    places: Array | None = None,
    t1: float = math.inf,
    t2: float = math.inf,
) -> Array:
    """Return (spins, 3, 4): for each spin the matrix P of (Mx, My, Mz) after the pulse = P @ (Mx, My, Mz, 1) before it.

    Args:
        rf: The complex envelope (samples,), in Hz.
        step: The length of a sample, in seconds.
        b0: The off-resonance (spins,), in Hz.
        b1: The transmit field as a ratio to nominal: one number, or (spins,).
        gradients: (samples, 3), in Hz/m.
        places: (spins, 3), in metres.
        t1: In seconds. Mz relaxes toward 1.
        t2: In seconds.
    """
    if places is None:
        places = np.zeros((len(b0), 3))
    if gradients is None:
        gradients = np.zeros((len(rf), 3))
    gradients = np.ascontiguousarray(gradients, float)
    spins = np.column_stack([places, b0])
    rates = 1 / np.array([t1, t2])
    out = np.tile(np.eye(3, 4), (len(spins), 1, 1))
    _propagate(np.array(rf, complex), gradients, float(step), spins, np.full(len(b0), b1, float), rates, out)
    return out
