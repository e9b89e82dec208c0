"""Reports from stored results, without the job or its images."""

from pathlib import Path

from hpcqmri.derivatives.description import describe_dataset
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.methods import datasets_in, read_methods, require_datasets, top_of
from hpcqmri.derivatives.state import subject_states
from hpcqmri.discovery import bids
from hpcqmri.runtime.helpers import helpers_for
from hpcqmri.runtime.lock import EVERYTHING
from hpcqmri.runtime.session import exclusive_access, open_session, raise_first_error
from hpcqmri.runtime.tasks import Task
from hpcqmri.spec.cluster import Cluster
from hpcqmri.workflows.mapping.control.all_tables import summarise_folder
from hpcqmri.workflows.mapping.control.flow import report
from hpcqmri.workflows.mapping.control.group import update_groups, update_groups_alone
from hpcqmri.workflows.mapping.paths import RunPaths


def rebuild_reports(root: Path, cluster: Cluster) -> None:
    """Write every page and table of an output folder again."""
    datasets = require_datasets(root)
    with open_session(root, cluster) as session:
        tasks = []
        for dataset in datasets:
            claimed = session if dataset.root == root else session.claim_also(dataset.root, EVERYTHING)
            paths = RunPaths(dataset, claimed.lease, claimed.work, claimed.cache_folder, False)
            done = [series.prefix for series in subject_states(dataset) if series.results]
            for prefix in done:
                tasks.append(Task(f"report-{prefix}@{dataset.root.name}", "report", report, (paths, prefix, dataset)))
        outcomes = session.run(tasks)
        group_failure = update_groups(session, root, {})
        session.give_back_nodes()
        with helpers_for(cluster) as helpers:
            summarise_folder(root, True, helpers)
        raise_first_error(outcomes)
    if group_failure:
        raise group_failure


def summarise_group(root: Path, raw: Path, cluster: Cluster) -> None:
    """Write the cohort's tables and page. It may run while subjects are still being mapped."""
    require_datasets(root)
    if raw.is_dir() and bids.subject_labels(raw):
        top = top_of(Dataset(root))
        for dataset in datasets_in(top):
            with exclusive_access(dataset.root, "run"):
                describe_dataset(dataset.root, raw)
        record = read_methods(top)
        if record:
            with exclusive_access(top, "run"):
                describe_dataset(top, raw, record.folders)
    group_failure = update_groups_alone(root, cluster)
    with helpers_for(cluster) as helpers:
        summarise_folder(root, True, helpers)
    if group_failure:
        raise group_failure
