"""What a careful user would write with SciPy, NumPy or plain numba."""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq, least_squares, minimize_scalar, nnls
from scipy.spatial import cKDTree

from hpcqmri.compiled.jit import helper, kernel
from hpcqmri.core.arrays import Array

Matrix = tuple[float, float, float, float]


def nnls_spectrum(bases: Array, signal: Array, chi2_factor: float) -> Array:
    """Fit by a bounded search over precomputed bases (angles, echoes, lines), then Brent's method on the weight."""
    signal = signal / signal.max()
    lines = bases.shape[2]
    search = minimize_scalar(
        lambda angle: nnls(bases[round(angle)], signal)[1], bounds=(0, len(bases) - 1), options={"xatol": 0.5}
    )
    basis = bases[round(search.x)]
    padded = np.concatenate([signal, np.zeros(lines)])

    def spectrum(log_weight: float) -> Array:
        return nnls(np.vstack([basis, math.exp(log_weight) * np.eye(lines)]), padded)[0]

    def excess(log_weight: float) -> float:
        return float(np.sum((basis @ spectrum(log_weight) - signal) ** 2) - chi2_factor * search.fun**2)

    return spectrum(brentq(excess, -14, 1, xtol=1e-3))


def best_atoms(atoms: Array, signals: Array, voxels_at_once: int, atoms_at_once: int) -> Array:
    """Return the best of `atoms` (volumes, atoms) for each of `signals` (n, volumes), by blocked float64 products."""
    best = np.zeros(len(signals), np.int64)
    tiles = [
        np.ascontiguousarray(atoms[:, first : first + atoms_at_once])
        for first in range(0, atoms.shape[1], atoms_at_once)
    ]
    for start in range(0, len(signals), voxels_at_once):
        block = signals[start : start + voxels_at_once]
        rows = np.arange(len(block))
        places = []
        scores = []
        for tile in tiles:
            product = block @ tile
            places.append(product.argmax(axis=1))
            scores.append(product[rows, places[-1]])
        winner = np.argmax(scores, axis=0)
        best[start : start + voxels_at_once] = winner * atoms_at_once + np.array(places)[winner, rows]
    return best


def kd_tree(atoms: Array, rank: int | None) -> Callable[[Array], Array]:
    """Return a search for unit signals' nearest atoms, along the leading singular vectors if a rank is given."""
    if not rank:
        whole_tree = cKDTree(atoms.T @ np.eye(len(atoms)))
        return lambda signals: whole_tree.query(signals)[1]
    basis = np.linalg.eigh(atoms @ atoms.T)[1][:, -rank:]
    tree = cKDTree(atoms.T @ basis)
    return lambda signals: tree.query(signals @ basis)[1]


def spgr_dess_misfit(signal: Array) -> float:
    """Fit two SPGR scans and one DESS by `least_squares`, and return the RMS misfit (Nataraj 2018, 2.41 and 2.43)."""

    def residuals(unknowns: Array) -> Array:
        m0, t1, t2 = unknowns
        e1 = math.exp(-0.0122 / t1)
        decay = math.exp(-0.00467 / t2)
        spgr = [math.sin(flip) * (1 - e1) / (1 - e1 * math.cos(flip)) * decay for flip in (math.pi / 36, math.pi / 12)]
        e1 = math.exp(-0.0175 / t1)
        e2 = math.exp(-0.0175 / t2)
        cos = math.cos(math.pi / 6)
        p = 1 - e1 * cos
        q = e1 - cos
        root = math.sqrt((1 - e2**2) / (p**2 - (e2 * q) ** 2))
        tan = math.tan(math.pi / 12)
        return m0 * np.array([*spgr, tan * (1 - q * root) * decay, tan * (1 - p * root) / decay]) - signal

    fit = least_squares(residuals, (0.8, 1.0, 0.09), bounds=((0, 0.1, 0.01), (np.inf, 6, 2.5)), x_scale=(1, 1, 0.1))
    return math.sqrt(2 * fit.cost / len(signal))


@helper
def _exponential(fast: float, slow: float, out: float, back: float, time: float) -> Matrix:
    """Return exp(A t), row by row, for two pools with these relaxation rates and exchange rates (1/s)."""
    a = -(fast + out) * time
    b = back * time
    c = out * time
    d = -(slow + back) * time
    mean = (a + d) / 2
    offset = (a - d) / 2
    spread = math.sqrt(offset * offset + b * c)
    high = math.exp(mean + spread)
    low = math.exp(mean - spread)
    level = (high + low) / 2
    slope = (high - low) / (2 * spread)
    return level + slope * offset, slope * b, slope * c, level - slope * offset


@helper
def _read(fixed: Matrix, linear: Matrix, cos: float, regrowth: tuple[float, float], readout: Matrix) -> float:
    """Solve (fixed - cos * linear) m = regrowth for the steady state, and return |sum(readout m)|."""
    a = fixed[0] - cos * linear[0]
    b = fixed[1] - cos * linear[1]
    c = fixed[2] - cos * linear[2]
    d = fixed[3] - cos * linear[3]
    fast = d * regrowth[0] - b * regrowth[1]
    slow = a * regrowth[1] - c * regrowth[0]
    return abs(((readout[0] + readout[2]) * fast + (readout[1] + readout[3]) * slow) / (a * d - b * c))


@helper
def _mcdespot_cost(sample: Array, cos: Array, sin: Array, measured: Array, signal: Array) -> float:
    """Return the cost of two pools on resonance: 8 SPGR scans at 5.6 ms, then 8 bSSFP scans at 4.4 ms for each phase
    cycle.
    """
    mwf = sample[0]
    r1_fast = 1 / sample[1]
    r2_fast = 1 / sample[2]
    r1_slow = 1 / sample[3]
    r2_slow = 1 / sample[4]
    out = 1 / sample[5]
    back = out * mwf / (1 - mwf)
    identity = (1.0, 0.0, 0.0, 1.0)
    e = _exponential(r1_fast, r1_slow, out, back, 0.0056)
    regrowth = (mwf - e[0] * mwf - e[1] * (1 - mwf), 1 - mwf - e[2] * mwf - e[3] * (1 - mwf))
    for i in range(8):
        signal[i] = sin[i] * _read(identity, e, cos[i], regrowth, identity)
    e = _exponential(r1_fast, r1_slow, out, back, 0.0044)
    h = _exponential(r2_fast, r2_slow, out, back, 0.0022)
    regrowth = (mwf - e[0] * mwf - e[1] * (1 - mwf), 1 - mwf - e[2] * mwf - e[3] * (1 - mwf))
    for first, sign in ((8, -1.0), (16, 1.0)):
        a = sign * (h[0] * h[0] + h[1] * h[2])
        b = sign * h[1] * (h[0] + h[3])
        c = sign * h[2] * (h[0] + h[3])
        d = sign * (h[3] * h[3] + h[1] * h[2])
        fixed = (1 + e[0] * a + e[1] * c, e[0] * b + e[1] * d, e[2] * a + e[3] * c, 1 + e[2] * b + e[3] * d)
        for i in range(first, first + 8):
            signal[i] = sin[i] * _read(fixed, (e[0] + a, e[1] + b, e[2] + c, e[3] + d), cos[i], regrowth, h)
    cost = 0.0
    for first, stop in ((0, 8), (8, 24)):
        scale = (stop - first) / signal[first:stop].sum()
        for i in range(first, stop):
            cost += (signal[i] * scale - measured[i]) ** 2
    return cost


@kernel
def contract_one_by_one(measured: Array, flips: Array, limits: Array, count: int, keep: int, rounds: int) -> float:
    """Fit by stochastic region contraction in a scalar loop. It returns the myelin water fraction."""
    low = limits[0].copy()
    high = limits[1].copy()
    mean = np.zeros(6)
    sd = np.zeros(6)
    samples = np.empty((count, 6))
    costs = np.empty(count)
    signal = np.empty(24)
    cos = np.cos(flips)
    sin = np.sin(flips)
    for round_number in range(rounds):
        for i in range(count):
            for k in range(6):
                value = -1.0 if round_number else np.random.uniform(low[k], high[k])
                while not low[k] <= value <= high[k]:
                    value = np.random.normal(mean[k], sd[k])
                samples[i, k] = value
            costs[i] = _mcdespot_cost(samples[i], cos, sin, measured, signal)
        chosen = np.flatnonzero(costs <= np.partition(costs, keep - 1)[keep - 1])
        for k in range(6):
            kept = samples[:, k][chosen]
            widening = (kept.max() - kept.min()) / keep
            low[k] = max(kept.min() - widening, limits[0, k])
            high[k] = min(kept.max() + widening, limits[1, k])
            mean[k] = kept.mean()
            sd[k] = kept.std()
    return float(samples[costs.argmin(), 0])
