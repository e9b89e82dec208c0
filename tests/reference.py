"""Slow physics that shares nothing with the package: real Bloch-McConnell matrices and explicit spins."""

import functools

import numpy as np
from scipy.linalg import expm


class Spins:
    """The state is (Mx, My, Mz) of every pool, then a constant 1."""

    def __init__(self, values):
        self.b1, self.inversion, b0 = values.get("b1", 1.0), values.get("inversion", 1.0), values.get("b0", 0.0)
        if "mwf" in values:
            mwf, third = values["mwf"], [name for name in ("macro", "csf") if f"f_{name}" in values]
            fractions = [mwf, 1 - mwf - sum(values[f"f_{name}"] for name in third)]
            fractions += [values[f"f_{name}"] for name in third]
            t1, t2 = ([values[f"{time}_{name}"] for name in ("myelin", "ie", *third)] for time in ("t1", "t2"))
            hertz = [b0 + values["b0_myelin"]] + [b0] * (1 + len(third))
        elif "f_csf" in values:
            fractions, hertz = [1 - values["f_csf"], values["f_csf"]], [b0, b0]
            t1, t2 = ([values[time], values[f"{time}_csf"]] for time in ("t1", "t2"))
        else:
            fractions, t1, t2, hertz = [1.0], [values["t1"]], [values["t2"]], [b0]
        self.count = len(fractions)
        flow = np.zeros((self.count, self.count))
        if "tau" in values:
            flow[1, 0], flow[0, 1] = 1 / values["tau"], fractions[0] / fractions[1] / values["tau"]
        if "tau_macro" in values:
            flow[2, 0] = 1 / values["tau_macro"]
        rates = np.kron(flow - np.diag(flow.sum(axis=0)), np.eye(3))
        for i in range(self.count):
            omega = 2 * np.pi * hertz[i]
            own = [[-1 / t2[i], omega, 0], [-omega, -1 / t2[i], 0], [0, 0, -1 / t1[i]]]
            rates[3 * i : 3 * i + 3, 3 * i : 3 * i + 3] += own
        self.rates, self.rest = rates, np.kron(fractions, [0, 0, 1])

    def wait(self, time):
        step = np.eye(3 * self.count + 1)
        step[:-1, :-1] = expm(self.rates * min(time, 1e3))
        step[:-1, -1] = self.rest - step[:-1, :-1] @ self.rest
        return step

    def each_pool(self, matrix):
        step = np.eye(3 * self.count + 1)
        step[:-1, :-1] = np.kron(np.eye(self.count), matrix)
        return step

    def turn(self, radians):
        cos, sin = np.cos(radians), np.sin(radians)
        return self.each_pool([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])

    def pulse(self, degrees, phase=0.0):
        cos, sin = np.cos(np.radians(degrees * self.b1)), np.sin(np.radians(degrees * self.b1))
        about_y = self.each_pool([[cos, 0, sin], [0, 1, 0], [-sin, 0, cos]])
        return self.turn(-np.radians(phase)) @ about_y @ self.turn(np.radians(phase))

    def spoil(self, factor=1.0):
        return self.each_pool(np.diag([0, 0, factor]))

    def read(self, state):
        return state[0:-1:3].sum() + 1j * state[1:-1:3].sum()


def steady(cycle):
    return np.append(np.linalg.solve(np.eye(len(cycle) - 1) - cycle[:-1, :-1], cycle[:-1, -1]), 1)


def spgr(spins, flip, tr, te=0.0):
    state = steady(spins.pulse(flip) @ spins.spoil() @ spins.wait(tr))
    return [spins.read(spins.wait(te) @ state)]


def bssfp(spins, flip, tr, te, phase_increment):
    state = steady(spins.pulse(flip) @ spins.turn(np.radians(phase_increment)) @ spins.wait(tr))
    return [spins.read(spins.wait(te) @ state)]


def stfr(spins, flip, tip_up, tip_up_phase, t_free, t_spoil, te):
    recover = spins.spoil() @ spins.wait(t_spoil) @ spins.pulse(-tip_up, tip_up_phase) @ spins.wait(t_free)
    return [spins.read(spins.wait(te) @ steady(spins.pulse(flip) @ recover))]


def really_spoiled(spins, flip, tip_up, tip_up_phase, t_free, t_spoil, te, increment, cycles=0.0, diffusivity=0.8e-3):
    """Step a ring of spins through the repetitions. Diffusion damps the ring's spatial frequencies."""
    count = 256
    angles = 2 * np.pi * np.arange(count) / count
    orders = np.fft.fftfreq(count, 1 / count)
    rate = diffusivity * (2 * np.pi * cycles) ** 2
    free, spoiler = spins.wait(t_free), spins.wait(t_spoil)
    state = np.tile(np.append(spins.rest, 1.0)[:, None], count)

    def damp(transverse, longitudinal, twist=1.0):
        across = np.fft.ifft(np.fft.fft(state[0:-1:3] + 1j * state[1:-1:3]) * transverse) * twist
        state[0:-1:3], state[1:-1:3] = across.real, across.imag
        state[2:-1:3] = np.fft.ifft(np.fft.fft(state[2:-1:3]) * longitudinal).real

    pulse = functools.cache(spins.pulse)  # the phases repeat
    while_free = [np.exp(-rate * t_free * orders**2)] * 2
    squares = orders**2 + orders + 1 / 3, orders**2
    while_spoiled = [np.exp(-rate * t_spoil * own) * (abs(orders) < count / 2 - 1) for own in squares]
    twist = np.exp(1j * angles)
    for n in range(2500):
        phase = increment * n * (n + 1) / 2 % 360
        state = pulse(flip, phase) @ state
        signal = spins.read(spins.wait(te) @ state.mean(axis=1)) if n == 2499 else None
        state = free @ state
        damp(*while_free)
        state = spoiler @ pulse(-tip_up, phase + tip_up_phase) @ state
        damp(*while_spoiled, twist)
    return abs(signal)


def mp2rage(spins, ti, flip, tr, spacing, shots, efficiency=0.96, te=(0.0,)):
    """Step through every pulse."""
    before, after = shots
    steps, centres, time = [spins.spoil(-efficiency)], [], 0.0
    for centre, angle, gap in zip(ti, flip, spacing, strict=True):
        steps.append(spins.wait(centre - before * gap - time))
        centres.append(len(steps) + before)
        steps += [spins.wait(gap) @ spins.spoil() @ spins.pulse(angle)] * (before + after)
        time = centre + after * gap
    steps.append(spins.wait(tr - time))
    state = steady(functools.reduce(lambda total, step: step @ total, steps))
    states = [state := step @ state for step in steps]
    first, second = (spins.pulse(angle) @ states[at - 1] for angle, at in zip(flip, centres, strict=True))
    return [spins.read(spins.wait(time) @ own) for own, time in [(first, te[0]), *((second, time) for time in te)]]


def dess(spins, flip, tr, te, count=512):
    pulse, repeat, early, late = spins.pulse(flip), spins.wait(tr), spins.wait(te), spins.wait(tr - te)
    echoes = []
    for angle in 2 * np.pi * np.arange(count) / count:
        gradient = spins.turn(angle)
        state = steady(pulse @ gradient @ repeat)
        echoes.append([spins.read(early @ state), spins.read(late @ gradient @ state)])
    return np.mean(echoes, axis=0)


def echo_train(spins, echoes, spacing, refocus, finish, later=None):
    """Crushed spin echoes; `finish` runs from the last echo to the next excitation, and starts by spoiling."""
    half, pulse, count = spins.wait(spacing / 2), spins.pulse(refocus, 90), 2 * echoes + 3
    crushers = np.array([spins.turn(2 * np.pi * spin / count) @ half for spin in range(count)])
    history, train = [], spins.pulse(90) @ spins.spoil()
    for number in range(echoes):
        pulse = spins.pulse(later, 90) if later and number else pulse
        train = crushers @ pulse @ crushers @ train
        history.append(train.mean(axis=0))
    state = steady(finish @ spins.spoil() @ history[-1])
    return [spins.read(step @ state) for step in history]


def mese(spins, echoes, echo_spacing, refocus=180.0, tr=np.inf, first_echo=1, later_refocus=None):
    pulses = first_echo - 1 + echoes
    finish = spins.wait(tr - pulses * echo_spacing)
    return echo_train(spins, pulses, echo_spacing, refocus, finish, later_refocus)[first_echo - 1 :]


def se(spins, te, tr=np.inf):
    return echo_train(spins, 1, te, 180, spins.wait(tr - te))


def ir(spins, ti, tr, te=0.0):
    return echo_train(spins, 1, te, 180, spins.wait(ti) @ spins.spoil(-spins.inversion) @ spins.wait(tr - ti - te))


def look_locker(spins, readouts, flip, ti, spacing, tr=np.inf, te=0.0, before=0, after=0):
    step, history = spins.wait(ti - before * spacing) @ spins.spoil(-spins.inversion), []
    for pulse in range(before + readouts + after):
        step = spins.pulse(flip) @ (spins.spoil() @ spins.wait(spacing) @ step if pulse else step)
        history.append(spins.wait(te) @ step)
    state = steady(spins.wait(tr - ti - (readouts + after - 1) * spacing) @ step)
    return [spins.read(read @ state) for read in history[before : before + readouts]]


def signal(scans, values):
    """Magnitudes for scans given as in a job file, one table a scan."""
    spins = Spins(values)
    echoes = [
        globals()[scan["sequence"].replace("-", "_")](spins, **{k: v for k, v in scan.items() if k != "sequence"})
        for scan in scans
    ]
    return values.get("m0", 1.0) * np.abs(np.concatenate(echoes))
