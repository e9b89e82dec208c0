"""Which series and maps can be compared, with a warning of each that can't."""

from collections.abc import Sequence

from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import Remarks, listed
from hpcqmri.discovery.subjects import participant_of
from hpcqmri.workflows.compare.sides import Run, Truth


def _shared_maps(run: Run, reference: Run | Truth) -> dict[str, set[str]]:
    """Return the labels of the maps that both have, by prefix."""
    shared = {}
    for prefix, series in run.finished.items():
        labels = {label for label in series.estimates if reference.path(prefix, label)}
        if labels:
            shared[prefix] = labels
    if not shared:
        raise InputError(f"{run.root} and {reference.root} share no finished subject with a map of the same name")
    return shared


def _warn_of_other_simulation(run: Run, truth: Truth, prefixes: list[str], remarks: Remarks) -> None:
    stale = [prefix for prefix in prefixes if truth.lacks_images_of(run, prefix)]
    if stale:
        remarks.warn(
            f"The maps of {listed(stale)} weren't made from the images that go with {truth.root}: it was simulated"
            f" again since, or is another simulation. Their errors may mean nothing. Map {run.root} again with"
            " --overwrite."
        )


def _warn_of_other_series(sides: Sequence[Run | Truth], compared: list[str], remarks: Remarks) -> None:
    runs = [side for side in sides if isinstance(side, Run)]
    for run in runs:
        if run.unfinished:
            remarks.warn(
                f"{listed(run.unfinished)}: left out, as the maps in {run.root} are unfinished, missing or changed."
                " Run its job again."
            )
    unfinished: set[str] = set()
    known: set[str] = set()
    for run in runs:
        unfinished.update(run.unfinished)
        known.update(run.finished, run.unfinished)
    if isinstance(sides[-1], Truth):
        known |= {folder.name for folder in sides[-1].root.glob("sub-*")} - set(map(participant_of, known))
    alone = sorted(known - unfinished - set(compared))
    if alone:
        who = "one of the folders has" if len(sides) == 2 else "some of the folders have"
        remarks.warn(f"Only {who} maps of {listed(alone)}.")


def _warn_of_lacking_maps(shared: dict[str, set[str]], compared: list[str], remarks: Remarks) -> None:
    for label in sorted(set().union(*shared.values())):
        lacking = [prefix for prefix in compared if label not in shared[prefix]]
        if lacking:
            remarks.warn(f"{label} is left out for {listed(lacking)}, as one of the folders lacks it.")


def series_to_compare(runs: Sequence[Run], reference: Run | Truth, remarks: Remarks) -> list[str]:
    """Return the prefixes of the series in which every run shares a map with the reference."""
    by_run = [_shared_maps(run, reference) for run in runs]
    in_all = set(by_run[0]).intersection(*by_run)
    compared = [prefix for prefix in by_run[0] if prefix in in_all]
    if not compared:
        raise InputError("no subject is finished in all of the runs. Map the same subjects in each, or give fewer runs")
    if isinstance(reference, Truth):
        for run in runs:
            _warn_of_other_simulation(run, reference, compared, remarks)
    _warn_of_other_series([*runs, reference], compared, remarks)
    for shared in by_run:
        _warn_of_lacking_maps(shared, compared, remarks)
    return compared
