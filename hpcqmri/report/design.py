"""A design's figures, from design.json."""

import json
import textwrap
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

_Stored = dict[str, Any]  # the content of design.json


def write_design_figures(folder: Path) -> None:
    """Draw starts.png, the cost that each start of the search reached, and bound.png, the chosen design's bound."""
    stored = json.loads((folder / "design.json").read_bytes())
    _costs_by_start(stored).savefig(folder / "starts.png", dpi=130)
    _bound_by_tissue(stored).savefig(folder / "bound.png", dpi=130)


def _costs_by_start(stored: _Stored) -> Figure:
    costs_by_profile: dict[str, list[float]] = {}
    for start in stored["starts"]:
        costs = costs_by_profile.setdefault(start["profile"], [])
        if start["cost"] is not None:
            costs.append(start["cost"])
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    for profile, costs in costs_by_profile.items():
        axes.semilogy(np.arange(1, len(costs) + 1), sorted(costs), ".-", label=profile, linewidth=0.8)
    axes.axhline(stored["cost"], color="black", linestyle="--", linewidth=0.8, label="chosen design")
    title = f"Cost by start ({stored['failed_starts']} failed). A flat left end means that the best was found again"
    axes.set(xlabel="Starts, best first", ylabel=f"Cost ({stored['criterion']})")
    axes.set_title(title, fontsize=10)
    axes.legend(fontsize=8, ncols=2, frameon=False)
    return figure


def _label(stored: _Stored, name: str) -> str:
    title, unit = stored.get("units", {}).get(name, (name, ""))
    if unit:
        title = f"{title} ({unit})"
    return textwrap.fill(title, 24)


def _bound_by_tissue(stored: _Stored) -> Figure:
    """Draw a row of panels for each wanted parameter, and a column for each one that the prior varies."""
    prior = stored["prior"] or {"tissue": [0.0]}
    figure = Figure(figsize=(1.5 + 1.9 * len(prior), 0.8 + 2.3 * len(stored["sd"])), layout="constrained")
    grid = figure.subplots(len(stored["sd"]), len(prior), sharey="row", sharex="col", squeeze=False)
    for row, (wanted, spreads) in zip(grid, stored["sd"].items(), strict=True):
        for axes, (name, values) in zip(row, prior.items(), strict=True):
            axes.semilogy(values, np.array(spreads, float), ".", markersize=3, alpha=0.4)
            axes.set_xlabel(_label(stored, name), fontsize=8)
            axes.set_ylabel(f"Bound on the sd of\n{_label(stored, wanted)}", fontsize=8)
            axes.label_outer()
    figure.suptitle("The chosen design's Cramér-Rao bound at each tissue of the prior", fontsize=10)
    return figure
