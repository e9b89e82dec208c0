"""Bringing the arrays and the group maps of an output folder up to date with its series and their ratings."""

import contextlib
import functools
import logging
from collections import Counter
from collections.abc import Collection
from pathlib import Path

from hpcqmri.core.errors import RunError
from hpcqmri.core.remarks import Remarks, listed
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.methods import datasets_in, top_of
from hpcqmri.derivatives.ratings import read_ratings
from hpcqmri.derivatives.state import list_subjects
from hpcqmri.runtime.flows import first_failure
from hpcqmri.runtime.helpers import Helpers, helpers_for
from hpcqmri.runtime.lease import WriteLease
from hpcqmri.runtime.session import Session, exclusive_access, temporary_session
from hpcqmri.runtime.tasks import MOST_REPAIRS, Outcome
from hpcqmri.spec.cluster import Cluster
from hpcqmri.spec.spaces import Space
from hpcqmri.workflows.mapping.control.all_tables import Awaited
from hpcqmri.workflows.mapping.group.cohort_space import CohortSpace, remove_unless_named
from hpcqmri.workflows.mapping.group.gathering import Member, members_of

log = logging.getLogger("hpcqmri")


def _alike(members: list[Member]) -> list[Member]:
    """Return the series that have the commonest grid, and the commonest smoothing or none."""
    ((grid, _),) = Counter((member.shape, member.affine) for member in members).most_common(1)
    on_grid = [member for member in members if (member.shape, member.affine) == grid]
    widths = Counter(member.smoothing for member in on_grid if member.smoothing)
    allowed = [None, *dict(widths.most_common(1))]
    return [member for member in on_grid if member.smoothing in allowed]


def _members_by_space(dataset: Dataset, helpers: Helpers, awaited: Collection[str]) -> dict[Space, list[Member]]:
    """Return the finished series in each space that can be put together, with a warning for the others."""
    series = list_subjects(dataset)
    wanted = [(each, each.prefix in awaited) for each in series]
    finished = []
    by_space: dict[Space, list[Member]] = {}
    for each, members in zip(series, helpers.map(functools.partial(members_of, dataset), wanted), strict=True):
        if members is None:
            continue
        finished.append(each.prefix)
        for member in members:
            by_space.setdefault(member.space, []).append(member)
    for space, members in by_space.items():
        by_space[space] = _alike(members)
        present = {member.prefix for member in by_space[space]}
        left_out = [prefix for prefix in finished if prefix not in present]
        if left_out:
            log.warning(
                "Warning: the array and the group maps in %s leave out %s, for lack of maps with the others' grid and"
                " smoothing. Run those subjects with the same --output-spaces and --tissue-smoothing.",
                space.label,
                listed(left_out),
            )
    return by_space


def _names(spaces: Collection[Space]) -> dict[str, str]:
    """Return what starts the names of each space's files, by its label. Only several resolutions need their `res-`."""
    counts = Counter(space.at_any_resolution for space in spaces)
    names = {}
    for space in spaces:
        template = space.at_any_resolution
        names[space.label] = space.label if counts[template] > 1 else template.label
    return names


def _cohort_spaces(
    dataset: Dataset, lease: WriteLease, helpers: Helpers, awaited: Collection[str]
) -> list[CohortSpace]:
    by_space = _members_by_space(dataset, helpers, awaited)
    names = _names(by_space)
    for folder in dataset.spaces_folder.glob("*/"):
        remove_unless_named(dataset, folder.name, names.get(folder.name))
    return [CohortSpace(dataset, lease, names[space.label], members) for space, members in by_space.items()]


def _update(session: Session, datasets: Collection[Dataset], awaited: Awaited) -> Outcome | None:
    spaces = []
    tasks = []
    with helpers_for(session.cluster) as helpers:
        for dataset in datasets:
            ratings = read_ratings(top_of(dataset), Remarks())  # the tables warn of its faults
            method = dataset.require_run().method_name
            for space in _cohort_spaces(dataset, session.lease, helpers, awaited.get(dataset, ())):
                tasks += space.begin({prefix for prefix in space.members if ratings.has_failed(prefix, method)})
                spaces.append(space)
    failure = first_failure(session.run(tasks))
    if not failure:
        for space in spaces:
            space.conclude()
    return failure


def _with_spaces(root: Path) -> list[Dataset]:
    return [dataset for dataset in datasets_in(root) if dataset.spaces_folder.is_dir()]


def update_groups(session: Session, root: Path, awaited: Awaited) -> RunError | None:
    """Update the arrays and group maps of a folder, on a session's workers.

    A failure is returned, for the caller to raise once it has written the tables.
    """
    datasets = _with_spaces(root)
    if not datasets:
        return None
    with contextlib.ExitStack() as stack:
        for dataset in datasets:
            stack.enter_context(exclusive_access(dataset.root, "spaces"))
        for _ in range(MOST_REPAIRS):
            failure = _update(session, datasets, awaited)
            if not failure or failure.kind != "damaged":
                break
    if failure:
        return RunError(f"the cohort's array and group maps are unfinished: {failure.error}")
    return None


def update_groups_alone(root: Path, cluster: Cluster) -> RunError | None:
    """Update them in a session of their own, for a command that claims no folder, as it may run beside others."""
    if not _with_spaces(root):
        return None
    with temporary_session(cluster) as session:
        return update_groups(session, root, {})
