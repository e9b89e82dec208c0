"""Three ways to minimise a pulse's squared error and its penalties. Each yields its iterates."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.pulses.model import Goal, tangent_ratio

_CONVENTIONAL_RIDGE = 1e-3  # of the largest eigenvalue; without one, the pulse would be huge outside the judged places
_STIFFNESS = 30.0  # of a limit, while it is a penalty
_SETTLED = 1e-4  # the relative fall in cost at which a search ends


def energy(rf: Array, step: float) -> float:
    """Return Σ |rf|² step, in Hz² s, for samples in hertz that each last `step` seconds."""
    return float(np.vdot(rf, rf).real * step)


def roughness(rf: Array) -> float:
    """Return the root mean square of the steps between samples, and to zero at both ends, in hertz."""
    return float(np.sqrt(np.mean(np.abs(np.diff(rf, prepend=0, append=0)) ** 2)))


@dataclass(frozen=True)
class Limits:
    """The most that a pulse may have of each."""

    peak: float = math.inf  # Hz
    energy: float = math.inf  # Hz² s
    roughness: float = math.inf  # Hz

    def imposed(self, rf: Array, step: float) -> Array:
        """Return the pulse (samples,) clipped to the peak, and then scaled down until it keeps the other two limits."""
        rf = rf / np.maximum(np.abs(rf) / self.peak, 1)
        return rf / max(1, math.sqrt(energy(rf, step) / self.energy), roughness(rf) / self.roughness)


def _gram(matrix: Array, weights: Array) -> Array:
    """Return AᴴWA, for diagonal weights W."""
    return matrix.conj().T @ (weights[:, None] * matrix)


def _real(hermitian: Array, symmetric: Array | float = 0.0) -> Array:
    """Return the matrix of zᴴPz + Re(zᵀQz), for the real and then the imaginary parts of z."""
    plus = hermitian + symmetric
    minus = hermitian - symmetric
    return np.block([[plus.real, -plus.imag], [minus.imag, minus.real]])


def _parts(values: Array) -> Array:
    """Return complex values (n,) as their real and then their imaginary parts, (2n,)."""
    return np.concatenate([values.real, values.imag])


def _joined(parts: Array) -> Array:
    """Undo `_parts`."""
    return np.array([1, 1j]) @ parts.reshape(2, -1)


def small_tip_pulse(goal: Goal, matrix: Array, weights: Array) -> Array:
    """Return the conventional pulse (samples,) in hertz: the least-squares design for one excitation (Yip et al. 2005).

    It is (AᴴWA + ridge)⁻¹ AᴴW d, for the response `matrix` A, the places' `weights` W, and the wanted angles d.
    """
    gram = _gram(matrix, weights)
    last = len(gram) - 1
    ridge = _CONVENTIONAL_RIDGE * linalg.eigvalsh(gram, subset_by_index=[last, last])[0]
    target = matrix.conj().T @ (weights * goal.pattern * np.radians(goal.flip))
    return np.linalg.solve(gram + ridge * np.eye(len(gram)), target)


@dataclass(frozen=True, eq=False)
class Search:
    """The problem that each algorithm solves: the pulse with the least `cost` within the limits."""

    goal: Goal
    limits: Limits
    penalty: float  # on energy, and the next on roughness: each is what the conventional pulse's energy costs
    smoothing: float
    conventional: Array  # (samples,), from `small_tip_pulse`

    @functools.cached_property
    def matrix(self) -> Array:
        """(places, samples): from a pulse in hertz to its small-tip angles in radians."""
        return self.goal.excitation.response_matrix()

    @functools.cached_property
    def _differences(self) -> Array:
        """DᵀD, for the steps D between samples and to zero at both ends."""
        size = len(self.conventional)
        return 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)

    @functools.cached_property
    def penalties(self) -> Array:
        """The matrix P (samples, samples) of the penalties on energy and roughness, rfᴴ P rf."""
        both = self.penalty * np.eye(len(self.conventional)) + self.smoothing * self._differences
        return both / energy(self.conventional, 1.0)

    def imposed(self, rf: Array) -> Array:
        """Return the pulse, clipped and scaled down to keep the limits."""
        return self.limits.imposed(rf, self.goal.excitation.step)

    def cost(self, rf: Array) -> float:
        """Return error² + rfᴴ P rf, with the error of the modelled steady state."""
        signal = self.goal.excitation.signal(self.matrix @ rf)
        return self.goal.error(signal) ** 2 + float(np.vdot(rf, self.penalties @ rf).real)

    def linearised(self, rf: Array, shares: Array) -> tuple[Array, Array]:
        """Return half of the cost's curvature and gradient, for the real and imaginary parts."""
        excitation = self.goal.excitation
        angles = self.matrix @ rf
        squares = np.abs(angles) ** 2
        factor = excitation.factor(squares)
        slope = (excitation.factor(squares + 1e-9) - factor) / 1e-9
        along = factor + squares * slope  # the signal's derivative by the angle
        across = angles**2 * slope  # and by its conjugate
        residual = angles * factor - self.goal.wanted
        hermitian = _gram(self.matrix, shares * (along**2 + np.abs(across) ** 2)) + self.penalties
        symmetric = self.matrix.T @ ((2 * shares * along * across.conj())[:, None] * self.matrix)
        gradient = (shares * (along * residual.conj() + across.conj() * residual) @ self.matrix).conj()
        return _real(hermitian, symmetric), _parts(gradient + self.penalties @ rf)

    def excesses(self, rf: Array) -> tuple[Array, Array]:
        """Return the shares by which it passes its limits, and their slopes (limits passed, parts)."""
        limits = self.limits
        step = self.goal.excitation.step
        rows = []  # a measure over its limit, and the slope of that ratio's logarithm
        for sample in np.flatnonzero(np.abs(rf) > limits.peak):
            only_this_sample = np.eye(1, len(rf), int(sample))[0]
            rows.append((abs(rf[sample]) / limits.peak, only_this_sample * rf[sample] / abs(rf[sample]) ** 2))
        bent = self._differences @ rf
        rows.append((math.sqrt(energy(rf, step) / limits.energy), rf / energy(rf, 1.0)))
        rows.append((roughness(rf) / limits.roughness, bent / np.vdot(rf, bent).real))
        passed = [(ratio, slope) for ratio, slope in rows if ratio > 1]
        slopes = np.reshape([ratio * _parts(slope) for ratio, slope in passed], (len(passed), 2 * len(rf)))
        return np.array([ratio - 1 for ratio, _ in passed]), slopes


def gauss_newton(search: Search, rf: Array) -> Iterator[Array]:
    """Minimise by Gauss-Newton, with Levenberg's damping.

    Limits are stiff penalties, so that the search can slide along them.
    """

    def cost(pulse: Array) -> float:
        excess, _ = search.excesses(pulse)
        return search.cost(pulse) + _STIFFNESS * float(np.sum(excess**2))

    damping = 1e-3
    least = cost(rf)
    while True:
        curvature, gradient = search.linearised(rf, search.goal.shares)
        scale = np.trace(curvature) / len(curvature) * np.eye(len(curvature))
        excess, slopes = search.excesses(rf)
        curvature += _STIFFNESS * slopes.T @ slopes
        gradient += _STIFFNESS * slopes.T @ excess
        while True:
            trial = rf - _joined(np.linalg.solve(curvature + damping * scale, gradient))
            trial_cost = cost(trial)
            if not trial_cost >= least:  # a NaN ends it too, and `minimise` then reports a divergence
                break
            damping *= 8
            if damping > 1e6:
                return
        yield trial
        if trial_cost > least * (1 - _SETTLED):
            return
        rf = trial
        least = trial_cost
        damping = max(damping / 5, 1e-9)


def _denominators(search: Search, angles: Array) -> Array:
    """Return 1 + g |u|² at each place: the denominator of the steady state."""
    _, saturation = search.goal.excitation.terms
    squares = np.abs(angles) ** 2
    return 1 + saturation * squares * tangent_ratio(squares) ** 2


def perturbative(search: Search, rf: Array) -> Iterator[Array]:
    """Minimise by equation B.36: whole steps on the model times its denominator.

    The real and the imaginary parts are solved for apart.
    """
    size = len(rf)
    while True:
        shares = search.goal.shares * _denominators(search, search.matrix @ rf) ** 2
        curvature, gradient = search.linearised(rf, shares)
        curvature[:size, size:] = curvature[size:, :size] = 0
        rf = search.imposed(rf - _joined(np.linalg.solve(curvature, gradient)))
        yield rf


def admm(search: Search, rf: Array) -> Iterator[Array]:
    """Minimise by equations B.41 to B.47. `denominators` is z₁ and `copy` is z₂; the tangent lags by one iteration."""
    goal = search.goal
    matrix = search.matrix
    gain, saturation = goal.excitation.terms
    shares = goal.shares
    tie = 2 * shares * goal.wanted.max() ** 2  # ρ₁ / 2, for each place
    spring = 0.1 * float((shares * gain**2) @ np.abs(matrix[:, 0]) ** 2) * np.eye(len(rf))  # ρ₂ / 2
    copy = rf
    denominators = _denominators(search, matrix @ rf).astype(complex)
    first_dual = np.zeros(len(matrix), complex)
    second_dual = np.zeros(len(rf), complex)
    while True:
        ratio = tangent_ratio(np.abs(matrix @ rf) ** 2)
        linear = gain * ratio
        quadratic = saturation * ratio**2
        # The denominator is bilinear in the pulse and its copy. `held` is the factor of whichever is held still.
        held = quadratic * (matrix @ copy)
        pull = shares * linear * goal.wanted * denominators + tie * held * (denominators - 1 - first_dual).conj()
        curvature = _gram(matrix, shares * linear**2 + tie * np.abs(held) ** 2) + search.penalties + spring
        rf = search.imposed(np.linalg.solve(curvature, (pull.conj() @ matrix).conj() + spring @ (copy - second_dual)))

        angles = matrix @ rf
        pull = shares * goal.wanted * linear * angles + tie * (angles.conj() * held + 1 + first_dual)
        denominators = pull / (shares * goal.wanted**2 + tie + 1e-300)

        held = quadratic * angles
        pull = tie * held * (denominators - 1 - first_dual)
        curvature = _gram(matrix, tie * np.abs(held) ** 2) + spring
        copy = np.linalg.solve(curvature, (pull.conj() @ matrix).conj() + spring @ (rf + second_dual))

        first_dual += held.conj() * (matrix @ copy) + 1 - denominators
        second_dual += rf - copy
        yield rf


ALGORITHMS: dict[str, Callable[[Search, Array], Iterator[Array]]] = {
    "gauss-newton": gauss_newton,
    "perturbative": perturbative,
    "admm": admm,
}


def _start(search: Search, number: int, seed: int) -> Array:
    """Return the pulse that a search starts from.

    Start 0 is the conventional pulse. Start 1 weighs the dark places by how much the steady state lifts them. Later
    starts are random pulses near that one.
    """
    if number == 0:
        return search.conventional
    goal = search.goal
    gain, _ = goal.excitation.terms
    lift = (np.radians(goal.flip) * gain / goal.wanted.max()) ** 2
    rf = small_tip_pulse(goal, search.matrix, goal.weights * np.where(goal.pattern > 0, 1, lift))
    noise = np.random.default_rng([seed, number]).standard_normal(2 * len(rf))
    spread = 0.3 if number > 1 else 0.0
    return rf * (1 + spread * _joined(noise))


@np.errstate(all="ignore")
def minimise(search: Search, algorithm: str, start: int, seed: int, iterations: int) -> Arrays:
    """Return the best iterate as `rf`, each one's cost as `costs`, and whether the search `diverged` from the best."""
    best = search.imposed(_start(search, start, seed))
    costs = [search.cost(best)]
    try:
        for rf in itertools.islice(ALGORITHMS[algorithm](search, best), iterations):
            rf = search.imposed(rf)
            costs.append(search.cost(rf))
            if not costs[-1] < 1e3 * costs[0]:
                break
            if costs[-1] < min(costs[:-1]):
                best = rf
    except np.linalg.LinAlgError:
        costs.append(math.inf)
    diverged = not costs[-1] <= 1.5 * np.nanmin(costs)  # also if it is NaN
    return {"rf": best, "costs": np.array(costs), "diverged": np.array(diverged)}
