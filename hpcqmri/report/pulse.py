"""A pulse design's page."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hpcqmri.io.pulseq import HERTZ_PER_TESLA
from hpcqmri.io.storage.files import plain
from hpcqmri.pulses.judging import Judged
from hpcqmri.report.pages import write_page
from hpcqmri.report.png import inline_png
from hpcqmri.spec.pulse import PulseDesign

_OURS, _THEIRS = "#0b5cad", "#d55e00"


def _panels(count: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    return figure, figure.subplots(1, count)


def _waveforms(design: PulseDesign, best: Judged, conventional: Judged) -> Figure:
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
        for axes, (title, signal) in zip(panels, signals.items(), strict=True):
            x, y, values = (part.reshape(grid.shape[1], -1) for part in (*places[:2], signal))
            image = axes.pcolormesh(x, y, values, vmin=0, vmax=1.2 * goal.wanted.max(), cmap="magma")
            axes.set(title=title, xlabel="x (mm)", ylabel="y (mm)", aspect="equal")
        figure.colorbar(image, ax=panels, label="Signal (share of M0)")
        return figure
    figure, axes = _panels(1)
    for (title, signal), colour, width in zip(signals.items(), ("#aab", _THEIRS, _OURS), (5, 1.5, 1.5), strict=True):
        axes.plot(places[2], signal, color=colour, linewidth=width, label=title)
    axes.set(
        xlabel="Off-resonance (Hz)" if design.tables.pattern.kind == "band" else "z (mm)", ylabel="Signal (share of M0)"
    )
    axes.legend(frameon=False)
    return figure


def _trade(best: Judged, conventional: Judged, candidates: Sequence[Judged]) -> Figure:
    figure, (left, right) = _panels(2)
    for number, algorithm in enumerate(dict.fromkeys(candidate.algorithm for candidate in candidates)):
        own = [candidate for candidate in candidates if candidate.algorithm == algorithm]
        colour = ("#777", _OURS, "#009e73", "#cc79a7")[number]
        left.semilogx(
            [one.energy / conventional.energy for one in own],
            [one.error for one in own],
            "o",
            color=colour,
            label=algorithm,
        )
        for one in own:
            right.semilogy(one.costs, color=colour, linewidth=1)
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
    drawn = {
        "The signal at the echo time, by Bloch simulation. Gaps in the wanted pattern are not judged.": _profiles(
            design, best, conventional
        ),
        "The conventional pulse is the least-squares small-tip design for one excitation.": _waveforms(
            design, best, conventional
        ),
        "Errors are by Bloch simulation, and costs by the corrected model of Nataraj (2018), appendix B.": _trade(
            best, conventional, candidates
        ),
    }
    figures = []
    for caption, figure in drawn.items():
        figure.savefig(buffer := io.BytesIO(), dpi=110, format="png")
        figures.append({"source": inline_png(buffer.getvalue()), "title": caption, "caption": caption})
    tables = {"The chosen pulse": [best.row], "All designs": [one.row for one in (conventional, *candidates)]}
    write_page(
        path,
        "study.html",
        title="A pulse for the steady state",
        figures=figures,
        tables=plain(tables),
        warnings=warnings,
    )
