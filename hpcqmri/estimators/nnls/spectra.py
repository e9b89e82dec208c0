"""A problem's decay curves, on grids of T2 and of the refocusing angle, and the spectra that fit a batch with them."""

import functools
from collections.abc import Sequence

import numpy as np

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.estimators.batch import Batch
from hpcqmri.estimators.nnls.options import NnlsOptions
from hpcqmri.estimators.nnls.search import GCV, LCURVE, RULES, Lines, Solutions, fit_spectra, make_curve, make_walk
from hpcqmri.estimators.nnls.solver import Bases, make_scratch
from hpcqmri.physics.problem import Problem
from hpcqmri.physics.sequences.mese import Mese

ANGLE_STEP = 0.5  # degrees
WIDEST_ANGLE = 230.0  # the most that is searched with unequal pulses, which tell it from 360° less
KNOWN_B1 = (0.2, 1.8)  # beyond these the 90° pulse excites too little to fit
T1_STEP = 0.1  # relative; T1 enters only through stimulated echoes and saturation
_SEARCH = -1  # in place of an angle


class SpectrumSolver:
    """Finds amplitudes x >= 0 that minimise |A x - y|² + weight² |x|², where A's columns are the lines' decays."""

    def __init__(self, problem: Problem, options: NnlsOptions) -> None:
        self.problem = problem
        self.options = options

    @property
    def searches_b1(self) -> bool:
        """Whether it finds each voxel's refocusing angle, as the job gives no B1."""
        is_given = "b1" in self.problem.stated or "b1" in self.problem.known
        return self.options.basis == "epg" and not is_given

    @functools.cached_property
    def t2_lines(self) -> Array:
        """The T2 (lines,) of each line of the spectrum, in seconds."""
        return np.geomspace(*self.options.t2_range, self.options.t2_points)

    @functools.cached_property
    def lines(self) -> Lines:
        """The lines with their peaks: 0 for myelin water, 1 for intra/extracellular water, and 2 beyond."""
        cutoffs = np.array([self.options.myelin_cutoff, self.options.ie_cutoff, np.inf])
        peaks = (cutoffs * (1 + 1e-12)).searchsorted(self.t2_lines)
        return Lines(np.log(self.t2_lines), peaks, int(np.count_nonzero(peaks == 0)))

    @functools.cached_property
    def b1_grid(self) -> Array:
        """The rising values of B1 (angles,) that have a basis, as multiples of the nominal flip."""
        scan = self.problem.model.scans[0]
        if self.options.basis == "exponential" or not isinstance(scan, Mese):
            return np.ones(1)
        if self.searches_b1:
            widest = WIDEST_ANGLE if scan.has_unequal_pulses else 180.0
            angles = np.arange(widest, scan.refocus / 2 - 1e-9, -ANGLE_STEP)[::-1]
            return angles.clip(max=KNOWN_B1[1] * scan.refocus) / scan.refocus
        if "b1" in self.problem.known:
            return np.linspace(*KNOWN_B1, round(np.ptp(KNOWN_B1) * 180 / ANGLE_STEP) + 1)
        return np.array([self.problem.fixed["b1"]])

    def curves(self, centre: dict[str, float], b1_shift: float = 0.0) -> Array:
        """Return the decays (angles, echoes, lines) of unit amplitude. `centre` holds the T1 map's value, if any."""
        if self.options.basis == "exponential":
            return np.exp(-self.problem.model.echo_times()[None, :, None] / self.t2_lines)
        b1, t2 = np.meshgrid(self.b1_grid + b1_shift, self.t2_lines, indexing="ij")
        signal = self.problem.signal(centre | {"b1": b1.ravel(), "t2": t2.ravel()})
        return signal.reshape(-1, *b1.shape).transpose(1, 0, 2)

    def make_bases(self, centre: dict[str, float], weights: Sequence[float]) -> Arrays:
        """Make the decay curves. `bases` is (angles, echoes, lines), with each echo times its weight."""
        return self.with_eigenvalues(self.curves(centre) * np.array(weights)[:, None])

    def with_eigenvalues(self, bases: Array) -> Arrays:
        """Return the bases, and the eigenvalues (angles, lines) of their Gram matrices: zeros unless GCV needs them."""
        angles, echoes, lines = bases.shape
        eigenvalues = np.zeros((angles, lines))
        if self.options.regularization == "gcv":
            eigenvalues[:, : min(echoes, lines)] = np.linalg.svd(bases, compute_uv=False) ** 2
        return {"bases": np.ascontiguousarray(bases), "eigenvalues": eigenvalues}

    def solve(self, bases: Bases, batch: Batch) -> Solutions:
        """Fit each voxel's spectrum. Its angles are indices into `b1_grid`."""
        return self._solve_at(bases, batch, self._angles(bases, batch), self.options.regularization)

    def _angles(self, bases: Bases, batch: Batch) -> Array:
        """Return each voxel's index into `b1_grid`, or `_SEARCH` where the solver is to find it."""
        if self.searches_b1:
            if any(scan.has_unequal_pulses for scan in self.problem.model.scans):
                return self._on_better_side(bases, batch)
            return np.full(len(batch), _SEARCH)
        if "b1" in batch.known and len(self.b1_grid) > 1:
            steps = (batch.known["b1"] - self.b1_grid[0]) / (self.b1_grid[1] - self.b1_grid[0])
            return np.rint(steps).astype(np.int64).clip(0, len(self.b1_grid) - 1)
        return np.full(len(batch), 0)

    def _on_better_side(self, bases: Bases, batch: Batch) -> Array:
        """Search on both sides of 180°, and return the angles that fit better.

        With unequal pulses the misfit has a minimum on either side of 180°, and only one of them is right.
        """

        def search(side: slice) -> Solutions:
            its_bases = Bases(*(table[side] for table in bases))
            return self._solve_at(its_bases, batch, np.full(len(batch), _SEARCH), "none")

        at_180 = len(self.b1_grid) - 1 - round((WIDEST_ANGLE - 180) / ANGLE_STEP)
        below = search(slice(at_180 + 1))
        above = search(slice(at_180, None))
        return np.where(above.misfits < below.misfits, at_180 + above.angles, below.angles)

    def _settings(self, batch: Batch) -> Array:
        """Return what the penalty's rule takes for each voxel: the noise, the fixed weight, or the factor."""
        if self.options.regularization == "discrepancy":
            return batch.noise.min() * batch.noise_shares
        return np.full(len(batch), self.options.weight or self.options.chi2_factor)

    def _solve_at(self, bases: Bases, batch: Batch, angles: Array, regularization: str) -> Solutions:
        misfits, weights, factors, spreads = np.empty((4, len(batch)))
        spectra = np.empty((len(batch), len(self.t2_lines)))
        solutions = Solutions(spectra, angles, misfits, weights, factors, spreads, np.zeros((2, 3, len(batch))))
        signals = np.ascontiguousarray(batch.signals, float)
        rule = RULES[regularization]
        eigenvalues = bases.eigenvalues if rule == GCV else None
        curve = make_curve() if rule == LCURVE else None
        settings = self._settings(batch)
        scratch = make_scratch(bases)
        fit_spectra(signals, bases, rule, settings, self.lines, scratch, make_walk(), eigenvalues, curve, solutions)
        return solutions


def fitted_signals(bases: Bases, solutions: Solutions) -> Array:
    """Return the spectra's signals (n, echoes), added up a line at a time in the same order for any batch."""
    echoes = bases.by_echo.shape[1]
    total = np.zeros((len(solutions.spectra), echoes))
    for line, amplitudes in enumerate(solutions.spectra.T):
        present = np.flatnonzero(amplitudes)
        total[present] += bases.by_line[solutions.angles[present], line, :echoes] * amplitudes[present, None]
    return total
