"""A design's figures, from design.json."""

import json
import textwrap
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure


def write_design_figures(folder: Path) -> None:
    stored = json.loads((folder / "design.json").read_bytes())
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    for profile in dict.fromkeys(start["profile"] for start in stored["starts"]):
        costs = sorted(
            start["cost"] for start in stored["starts"] if start["profile"] == profile and start["cost"] is not None
        )
        axes.semilogy(np.arange(1, len(costs) + 1), costs, ".-", label=profile, linewidth=0.8)
    axes.axhline(stored["cost"], color="black", linestyle="--", linewidth=0.8, label="chosen design")
    title = f"Cost by start ({stored['failed_starts']} failed). A flat left end means that the best was found again"
    axes.set(xlabel="Starts, best first", ylabel=f"Cost ({stored['criterion']})")
    axes.set_title(title, fontsize=10)
    axes.legend(fontsize=8, ncols=2, frameon=False)
    figure.savefig(folder / "starts.png", dpi=130)

    def label(name: str) -> str:
        title, unit = stored.get("units", {}).get(name, (name, ""))
        return textwrap.fill(f"{title} ({unit})" if unit else title, 24)

    prior = stored["prior"] or {"tissue": [0.0]}
    figure = Figure(figsize=(1.5 + 1.9 * len(prior), 0.8 + 2.3 * len(stored["sd"])), layout="constrained")
    grid = figure.subplots(len(stored["sd"]), len(prior), sharey="row", sharex="col", squeeze=False)
    for row, (wanted, spreads) in zip(grid, stored["sd"].items(), strict=True):
        for axes, (name, values) in zip(row, prior.items(), strict=True):
            axes.semilogy(values, np.array(spreads, float), ".", markersize=3, alpha=0.4)
            axes.set_xlabel(label(name), fontsize=8)
            axes.set_ylabel(f"Bound on the sd of\n{label(wanted)}", fontsize=8)
            axes.label_outer()
    figure.suptitle("The chosen design's Cramér-Rao bound at each tissue of the prior", fontsize=10)
    figure.savefig(folder / "bound.png", dpi=130)
