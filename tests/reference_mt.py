"""Slow physics of two waters and a semisolid that exchange both ways. It shares nothing with the package.

The state is (Mx, My, Mz) of myelin water, the same of the other water, the semisolid's Mz, and a constant 1.
Every sequence starts at rest and is repeated until it is steady.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import expm

X, Y, Z, SEMISOLID = [0, 3], [1, 4], [2, 5], 6
SIZE = 8


@dataclass(frozen=True)
class Tissue:
    """A tissue in physical terms: seconds, hertz, and shares of the water."""

    mwf: float
    t1_myelin: float
    t1_ie: float
    t2_myelin: float
    t2_ie: float
    b0_myelin: float
    tau: float
    semisolid_ratio: float
    k_semisolid: float
    t1_semisolid: float
    myelin_affinity: float
    lineshape: float = 14e-6
    b0: float = 0.0
    b1: float = 1.0
    m0: float = 1.0


# The semisolids are Stanisz's (doi:10.1002/mrm.20605) and Wang's (doi:10.1016/j.neuroimage.2020.116700).
# How their water is split in two is our own choice.
AFTER_STANISZ = Tissue(
    mwf=0.16,
    t1_myelin=0.6,
    t1_ie=1.25,
    t2_myelin=0.020,
    t2_ie=0.075,
    b0_myelin=14.0,
    tau=0.120,
    semisolid_ratio=0.139,
    k_semisolid=23.0,
    t1_semisolid=1.0,
    myelin_affinity=20.0,
)
AFTER_WANG = Tissue(
    mwf=0.14,
    t1_myelin=2.5,
    t1_ie=2.5,
    t2_myelin=0.018,
    t2_ie=0.072,
    b0_myelin=12.0,
    tau=0.150,
    semisolid_ratio=0.289,
    k_semisolid=4.8,
    t1_semisolid=0.246,
    myelin_affinity=8.0,
)


def water_exchange(tissue):
    """The rates (2, 2) at which the two waters trade any component of their magnetization."""
    leaving = 1 / tissue.tau
    returning = leaving * tissue.mwf / (1 - tissue.mwf)
    return np.array([[-leaving, returning], [leaving, -returning]])


def longitudinal_rates(tissue):
    """The rates (3, 3) of relaxation and exchange among the Mz of myelin water, other water and the semisolid."""
    waters = np.array([tissue.mwf, 1 - tissue.mwf])
    likelihood = np.array([tissue.myelin_affinity, 1.0])
    likelihood /= likelihood @ waters
    into_semisolid = tissue.k_semisolid * tissue.semisolid_ratio * likelihood
    rates = -np.diag([1 / tissue.t1_myelin, 1 / tissue.t1_ie, 1 / tissue.t1_semisolid])
    rates[:2, :2] += water_exchange(tissue) - np.diag(into_semisolid)
    rates[2, :2] = into_semisolid
    rates[:2, 2] = tissue.k_semisolid * likelihood * waters
    rates[2, 2] -= tissue.k_semisolid
    return rates


def observed_t1(tissue):
    """The slowest time constant of the three pools' recovery."""
    return float(-1 / np.linalg.eigvals(longitudinal_rates(tissue)).real.max())


def parameters(tissue):
    """The values by which the package's `three-pool-mt` knows this tissue."""
    values = {name: value for name, value in vars(tissue).items() if name not in ("t1_myelin", "t1_ie")}
    return values | {"t1_observed": observed_t1(tissue), "r1_myelin_extra": 1 / tissue.t1_myelin - 1 / tissue.t1_ie}


class Spins:
    """The matrices (8, 8) of what happens to a tissue in a scan whose pulses all last `pulse_duration`."""

    def __init__(self, tissue, pulse_duration):
        self.tissue, self.pulse_duration = tissue, pulse_duration
        sizes = np.array([tissue.mwf, 1 - tissue.mwf, tissue.semisolid_ratio])
        longitudinal = [*Z, SEMISOLID]
        self.rest = np.zeros(SIZE)
        self.rest[longitudinal], self.rest[-1] = sizes, 1

        decay = water_exchange(tissue) - np.diag([1 / tissue.t2_myelin, 1 / tissue.t2_ie])
        precession = 2 * np.pi * np.diag([tissue.b0 + tissue.b0_myelin, tissue.b0])
        self.rates = np.zeros((SIZE, SIZE))
        self.rates[np.ix_(X + Y, X + Y)] = np.block([[decay, precession], [-precession, decay]])
        self.rates[np.ix_(longitudinal, longitudinal)] = longitudinal_rates(tissue)
        self.rates[longitudinal, -1] = sizes / [tissue.t1_myelin, tissue.t1_ie, tissue.t1_semisolid]

    def wait(self, time):
        return expm(self.rates * min(time, 1e3))

    def each_water(self, matrix):
        step = np.eye(SIZE)
        step[:SEMISOLID, :SEMISOLID] = np.kron(np.eye(2), matrix)
        return step

    def turn(self, radians):
        cos, sin = np.cos(radians), np.sin(radians)
        return self.each_water([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])

    def pulse(self, degrees, phase=0.0):
        angle = np.radians(degrees * self.tissue.b1)
        cos, sin = np.cos(angle), np.sin(angle)
        about_y = self.each_water([[cos, 0, sin], [0, 1, 0], [-sin, 0, cos]])
        about_y[SEMISOLID, SEMISOLID] = np.exp(-np.pi * self.tissue.lineshape * angle**2 / self.pulse_duration)
        return self.turn(-np.radians(phase)) @ about_y @ self.turn(np.radians(phase))

    def spoil(self):
        return self.each_water(np.diag([0, 0, 1]))

    def steady(self, repetition):
        """The state after 2¹⁸ repetitions."""
        return np.linalg.matrix_power(repetition, 2**18) @ self.rest

    def read(self, state):
        return state[X].sum() + 1j * state[Y].sum()


def spgr(spins, flip, tr, te=0.0, rf_spoiling=None, spoiler_duration=0.0028, **diffusion):
    return stfr(spins, flip, 0.0, 0.0, tr - spoiler_duration, spoiler_duration, te, rf_spoiling, **diffusion)


def stfr(spins, flip, tip_up, tip_up_phase, t_free, t_spoil, te=None, rf_spoiling=None, **diffusion):
    if te is None:
        te = t_free / 2
    if rf_spoiling is not None:
        return really_spoiled(spins, flip, tip_up, tip_up_phase, t_free, t_spoil, te, rf_spoiling, **diffusion)
    recover = spins.spoil() @ spins.wait(t_spoil) @ spins.pulse(-tip_up, tip_up_phase) @ spins.wait(t_free)
    return [spins.read(spins.wait(te) @ spins.steady(spins.pulse(flip) @ recover))]


def really_spoiled(
    spins, flip, tip_up, tip_up_phase, t_free, t_spoil, te, increment, spoiler_cycles=0.0, diffusivity=0.8e-3
):
    """Step a ring of spins until the echo is steady. Diffusion damps the spatial frequencies of every pool."""
    count = 256
    twist = np.exp(2j * np.pi * np.arange(count) / count)
    orders = np.fft.fftfreq(count, 1 / count)
    unaliased = abs(orders) < count / 2 - 1
    rate = diffusivity * (2 * np.pi * spoiler_cycles) ** 2
    while_free = np.exp(-rate * t_free * orders**2)
    while_twisting = np.exp(-rate * t_spoil * (orders**2 + orders + 1 / 3)) * unaliased
    while_stored = np.exp(-rate * t_spoil * orders**2) * unaliased
    down = spins.pulse(flip)
    up = spins.pulse(-tip_up, tip_up_phase)
    echo, free, spoiler = spins.wait(te), spins.wait(t_free), spins.wait(t_spoil)

    def diffuse(state, transverse, longitudinal, phases=1.0):
        across = np.fft.ifft(np.fft.fft(state[X] + 1j * state[Y]) * transverse) * phases
        state[X], state[Y] = across.real, across.imag
        state[[*Z, SEMISOLID]] = np.fft.ifft(np.fft.fft(state[[*Z, SEMISOLID]]) * longitudinal).real
        return state

    state = np.tile(spins.rest[:, None], count)
    echoes = []
    while len(echoes) < 200 or abs(echoes[-1] - echoes[-100]) > 1e-8 * abs(echoes[-1]):
        state = down @ state
        echoes.append(spins.read(echo @ state.mean(axis=1)))
        state = diffuse(free @ state, while_free, while_free)
        # The frame turns with the phase of the pulses, which gains one more increment each time.
        phase_step = np.exp(1j * np.radians(increment * len(echoes) % 360))
        state = diffuse(spoiler @ up @ state, while_twisting, while_stored, twist * phase_step)
    return echoes[-1:]


def bssfp(spins, flip, tr, te=None, phase_increment=180.0):
    if te is None:
        te = tr / 2
    state = spins.steady(spins.pulse(flip) @ spins.turn(np.radians(phase_increment)) @ spins.wait(tr))
    return [spins.read(spins.wait(te) @ state)]


def dess(spins, flip, tr, te):
    count = 256
    pulse, repeat, early, late = spins.pulse(flip), spins.wait(tr), spins.wait(te), spins.wait(tr - te)
    echoes = []
    for angle in 2 * np.pi * np.arange(count) / count:
        gradient = spins.turn(angle)
        state = spins.steady(pulse @ gradient @ repeat)
        echoes.append([spins.read(early @ state), spins.read(late @ gradient @ state)])
    return np.mean(echoes, axis=0)


def mese(spins, echoes, echo_spacing, refocus=180.0, tr=np.inf, first_echo=1, later_refocus=None):
    """Crushed spin echoes, with what is left across the field spoiled after the last."""
    pulses = first_echo - 1 + echoes
    angles = [refocus] + [later_refocus or refocus] * (pulses - 1)
    count = 2 * pulses + 3
    half = spins.wait(echo_spacing / 2)
    crushers = np.array([spins.turn(2 * np.pi * spin / count) @ half for spin in range(count)])
    history, train = [], spins.pulse(90)
    for angle in angles:
        train = crushers @ spins.pulse(angle, 90) @ crushers @ train
        history.append(train.mean(axis=0))
    state = spins.steady(spins.wait(tr - pulses * echo_spacing) @ spins.spoil() @ history[-1])
    return [spins.read(step @ state) for step in history[first_echo - 1 :]]


SEQUENCES = {"spgr": spgr, "stfr": stfr, "bssfp": bssfp, "dess": dess, "mese": mese}


def echoes_of(scan, tissue):
    """The complex echoes, for an m0 of 1, of one scan. Its pulses last 1 ms unless it has a `pulse_duration`."""
    settings = dict(scan)
    sequence = SEQUENCES[settings.pop("sequence")]
    spins = Spins(tissue, settings.pop("pulse_duration", 1e-3))
    return np.array(sequence(spins, **settings))


def signal(scans, tissue, **changes):
    """Magnitudes for scans given as in a job file, in seconds and one table a scan. `changes` are to the tissue."""
    tissue = replace(tissue, **changes)
    return tissue.m0 * np.abs(np.concatenate([echoes_of(scan, tissue) for scan in scans]))
