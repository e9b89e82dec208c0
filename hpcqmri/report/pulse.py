"""A pulse design's page."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hpcqmri.io.pulseq import HERTZ_PER_TESLA
from hpcqmri.io.storage.files import plain
from hpcqmri.pulses.judging import Judged
from hpcqmri.report.pages import write_page
from hpcqmri.report.png import figure_png, inline_png
from hpcqmri.report.study import PageFigure
from hpcqmri.spec.pulse import PulseDesign

_OURS, _THEIRS = "#0b5cad", "#d55e00"


def _panels(count: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    return figure, figure.subplots(1, count)


def _waveforms(design: PulseDesign, best: Judged, conventional: Judged) -> Figure:
    """Draw the RF of both pulses, and the gradients that they share."""
    excitation = design.goal.excitation
    figure, (left, right) = _panels(2)
    times = 1000 * excitation.times
    for pulse, colour, name in ((conventional, _THEIRS, "conventional"), (best, _OURS, "steady state")):
        left.plot(times, pulse.rf.real, color=colour, label=f"{name}, real")
        left.plot(times, pulse.rf.imag, ":", color=colour, label="imaginary")
    right.plot(times, 1000 * excitation.gradients / HERTZ_PER_TESLA, label=["x", "y", "z"])
    for axes, title, unit in ((left, "RF", "Amplitude (Hz)"), (right, "Gradients", "Amplitude (mT/m)")):
        axes.set(title=title, xlabel="Time (ms)", ylabel=unit)
        axes.legend(frameon=False, fontsize=8)
    return figure


def _profiles(design: PulseDesign, best: Judged, conventional: Judged) -> Figure:
    """Draw the wanted signal and that of each pulse: as pictures over a plane, or as curves along a line."""
    goal = design.judged
    grid = design.grid
    places = grid.positions(np.arange(grid.size))
    signals = {
        "Wanted": np.where(goal.weights > 0, goal.wanted, np.nan),
        "Conventional": np.abs(conventional.signal),
        "Steady state": np.abs(best.signal),
    }
    if grid.shape[2] == 1:
        figure, panels = _panels(3)
        x = places[0].reshape(grid.shape[1], -1)
        y = places[1].reshape(grid.shape[1], -1)
        for axes, (title, signal) in zip(panels, signals.items(), strict=True):
            values = signal.reshape(grid.shape[1], -1)
            image = axes.pcolormesh(x, y, values, vmin=0, vmax=1.2 * goal.wanted.max(), cmap="magma")
            axes.set(title=title, xlabel="x (mm)", ylabel="y (mm)", aspect="equal")
        figure.colorbar(image, ax=panels, label="Signal (share of M0)")
        return figure
    figure, axes = _panels(1)
    for (title, signal), colour, width in zip(signals.items(), ("#aab", _THEIRS, _OURS), (5, 1.5, 1.5), strict=True):
        axes.plot(places[2], signal, color=colour, linewidth=width, label=title)
    across = "z (mm)"
    if design.tables.pattern.kind == "band":
        across = "Off-resonance (Hz)"
    axes.set(xlabel=across, ylabel="Signal (share of M0)")
    axes.legend(frameon=False)
    return figure


def _trade(best: Judged, conventional: Judged, candidates: Sequence[Judged]) -> Figure:
    """Draw each candidate's error against its energy, and the course of each search."""
    figure, (left, right) = _panels(2)
    for number, algorithm in enumerate(dict.fromkeys(candidate.algorithm for candidate in candidates)):
        pulses = [candidate for candidate in candidates if candidate.algorithm == algorithm]
        colour = ("#777", _OURS, "#009e73", "#cc79a7")[number]
        energies = [pulse.energy / conventional.energy for pulse in pulses]
        errors = [pulse.error for pulse in pulses]
        left.semilogx(energies, errors, "o", color=colour, label=algorithm)
        for pulse in pulses:
            right.semilogy(pulse.costs, color=colour, linewidth=1)
    left.plot(1, conventional.error, "s", color=_THEIRS, label="conventional")
    left.plot(best.energy / conventional.energy, best.error, "ko", markersize=12, fillstyle="none", label="chosen")
    left.set(
        title="Error against energy",
        xlabel="Energy, over the conventional pulse's",
        ylabel="Relative error",
        ylim=(0, None),
    )
    left.legend(frameon=False, fontsize=8)
    right.set(title="Each search", xlabel="Iteration", ylabel="Squared error and penalties")
    return figure


def write_pulse_page(
    path: Path,
    design: PulseDesign,
    best: Judged,
    conventional: Judged,
    candidates: Sequence[Judged],
    warnings: Sequence[str],
) -> None:
    """Write the page that sets the `best` of the `candidates` beside the conventional pulse."""
    profiles = _profiles(design, best, conventional)
    waveforms = _waveforms(design, best, conventional)
    trade = _trade(best, conventional, candidates)
    by_caption = {
        "The signal at the echo time, by Bloch simulation. Gaps in the wanted pattern are not judged.": profiles,
        "The conventional pulse is the least-squares small-tip design for one excitation.": waveforms,
        "Errors are by Bloch simulation, and costs by the corrected model of Nataraj (2018), appendix B.": trade,
    }
    figures = []
    for caption, figure in by_caption.items():
        figures.append(PageFigure(inline_png(figure_png(figure)), caption, caption))
    tables = {"The chosen pulse": [best.row], "All designs": [pulse.row for pulse in (conventional, *candidates)]}
    write_page(
        path,
        "study.html",
        title="A pulse for the steady state",
        figures=figures,
        tables=plain(tables),
        warnings=warnings,
    )
