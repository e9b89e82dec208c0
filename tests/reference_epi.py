"""The sequence of a TB1EPI scan, by turning isochromats. It shares nothing with the package."""

import numpy as np


def _turned(first, second, angle):
    return first * np.cos(angle) + second * np.sin(angle), second * np.cos(angle) - first * np.sin(angle)


def spin_and_stimulated_echo(flip, mixing_time, t1, t2=0.08, te=0.039, tr=0.5):
    """Both magnitudes in the steady state, for an array of the angles in degrees that the first pulse reaches.

    The sequence is a, TE/2, 2a, TE/2, spin echo, the rest of the mixing time, a, TE/2, stimulated echo. Crushers
    flank the pulses, and a spoiler of another area lies in the mixing time.
    """
    angle = np.radians(flip)[..., None]
    phases = 2 * np.pi * np.arange(8) / 8
    crusher, spoiler = (part.ravel() for part in np.meshgrid(phases, phases))

    def pulse(spins, turn):
        return spins[0], *_turned(spins[1], spins[2], turn)

    def wait(spins, time, phase):
        x, y = _turned(spins[0], spins[1], phase)
        return x * np.exp(-time / t2), y * np.exp(-time / t2), 1 + (spins[2] - 1) * np.exp(-time / t1)

    def echo(spins):
        return np.abs(np.mean(spins[0] + 1j * spins[1], axis=-1))

    mz = np.ones_like(angle)
    for _ in range(12):
        spins = wait(pulse((0.0, 0.0, mz), angle), te / 2, crusher)
        spins = wait(pulse(spins, 2 * angle), te / 2, crusher)
        spin_echo = echo(spins)
        spins = wait(spins, mixing_time - te / 2, spoiler)
        spins = wait(pulse(spins, angle), te / 2, crusher)
        stimulated_echo = echo(spins)
        mz = wait(spins, tr - te - mixing_time, 0.0)[2].mean(axis=-1, keepdims=True)
    return spin_echo, stimulated_echo
