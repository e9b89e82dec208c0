"""Taking subjects out of an output folder, as when they withdraw from a study."""

import contextlib
import os
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from hpcqmri.core.arrays import digest
from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import listed
from hpcqmri.derivatives import traces
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.methods import require_datasets, top_of
from hpcqmri.derivatives.state import list_subjects
from hpcqmri.discovery.subjects import Name, participant_of
from hpcqmri.runtime import lock
from hpcqmri.runtime.cluster_files import load_cluster
from hpcqmri.runtime.helpers import helpers_for
from hpcqmri.runtime.session import exclusive_access, runs_folder, work_folder
from hpcqmri.workflows.mapping.control.all_tables import summarise_folder
from hpcqmri.workflows.mapping.control.group import update_groups_alone


class Removal(NamedTuple):
    """Who was removed, and what of them is left for the user to delete."""

    subjects: list[str]  # such as "sub-04"
    warnings: list[str]


def _subjects_named(labels: Sequence[str], datasets: Sequence[Dataset], root: Path) -> list[str]:
    """Return the subjects of these labels. One that was removed counts, so a removal that was cut off can end."""
    present: dict[str, str] = {}  # by the label in the input, and by that in file names
    removed: set[str] = set()
    for dataset in datasets:
        removed.update(dataset.require_run().removed)
        for series in list_subjects(dataset):
            subject = participant_of(series.prefix)
            present |= dict.fromkeys([series.label, subject.removeprefix("sub-")], subject)
    subjects = []
    for typed in labels:
        label = typed.removeprefix("sub-")
        if label in present:
            subjects.append(present[label])
        elif digest(Name(label).prefix) in removed:
            subjects.append(Name(label).prefix)
        else:
            choices = listed(list(dict.fromkeys(present.values()))) or "none"
            raise InputError(f"{root} has no subject '{typed}', so nothing was removed. Its subjects are {choices}")
    return list(dict.fromkeys(subjects))


def _claim(stack: contextlib.ExitStack, folder: Path, subjects: Sequence[str]) -> None:
    try:
        stack.enter_context(lock.claim(runs_folder(folder), subjects, patience=0))
    except lock.Busy as busy:
        held = [subject for subject in subjects if busy.rival.overlaps([subject])]
        raise InputError(
            f"another run ({busy}) is writing {listed(held)} in {folder}, so nothing was removed. Wait for it, or"
            " stop it"
        ) from None


def _without(entries: dict[str, str], subjects: Collection[str]) -> dict[str, str]:
    return {prefix: text for prefix, text in entries.items() if participant_of(prefix) not in subjects}


def _strike_from_run(dataset: Dataset, subjects: Collection[str]) -> None:
    with exclusive_access(dataset.root, "run"):
        run = dataset.require_run()
        dataset.write_run(
            run.replace(
                subjects=_without(run.subjects, subjects),
                errors=_without(run.errors, subjects),
                everyone=_without(run.everyone, subjects),
                absent=_without(run.absent, subjects),
                removed=sorted({*run.removed, *map(digest, subjects)}),
            )
        )


def _left_behind(folders: Sequence[Path], subjects: Collection[str], linked: Sequence[Path]) -> list[str]:
    warnings = []
    if linked:
        names = listed(list(map(str, linked)))
        warnings.append(f"These lie behind a link, which is not followed, so delete them yourself: {names}.")
    kept: list[str] = []
    for folder in folders:
        for subject in subjects:
            kept += map(str, traces.files_in(folder / subject))
    if kept:
        warnings.append(f"These are kept, as hpcqmri has no record of writing them: {listed(kept)}.")
    return warnings


def remove_subjects(
    root: Path, labels: Sequence[str], work_dir: Path | None, confirm: Callable[[list[Path]], None]
) -> Removal:
    """Delete what was written of some subjects, and rebuild the tables and pages.

    `confirm` gets the paths first, and raises to keep them.
    """
    datasets = require_datasets(root)
    subjects = _subjects_named(labels, datasets, root)
    folders = list(dict.fromkeys([root, *(dataset.root for dataset in datasets)]))
    with contextlib.ExitStack() as stack:
        paths: list[Path] = []
        linked = []
        for folder in folders:
            _claim(stack, folder, subjects)
            if work_dir:
                paths += traces.named_for(work_folder(folder, Path(os.path.expandvars(work_dir))), subjects)
            for path in traces.traces_of(Dataset(folder), subjects):
                if traces.is_behind_link(path, root):
                    linked.append(path)
                else:
                    paths.append(path)
        confirm(paths)
        for path in paths:
            traces.delete(path)
        for dataset in datasets:
            _strike_from_run(dataset, subjects)
        for folder in folders:
            traces.delete_log_lines(folder, subjects)
            for subject in subjects:
                traces.delete_emptied_folders(folder, subject, paths)
        cluster = load_cluster(None, None)
        group_failure = update_groups_alone(root, cluster)
        with_pages = [*datasets, Dataset(top_of(datasets[0]))]
        with helpers_for(cluster) as helpers:
            summarise_folder(root, any(dataset.cohort_page.exists() for dataset in with_pages), helpers)
    if group_failure:
        raise group_failure
    return Removal(subjects, _left_behind(folders, subjects, linked))
