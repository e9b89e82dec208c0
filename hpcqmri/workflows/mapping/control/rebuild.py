"""Reports from stored results, without the job or its images."""

from pathlib import Path

from hpcqmri.derivatives.description import describe_dataset
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.state import subject_states
from hpcqmri.discovery import bids
from hpcqmri.runtime.helpers import helpers_for
from hpcqmri.runtime.session import exclusive_access, open_session, raise_first_error
from hpcqmri.runtime.tasks import Task
from hpcqmri.spec.cluster import Cluster
from hpcqmri.workflows.mapping.control.flow import report
from hpcqmri.workflows.mapping.control.tables import summarise_cohort
from hpcqmri.workflows.mapping.paths import RunPaths


def rebuild_reports(dataset: Dataset, cluster: Cluster) -> None:
    dataset.require_run()
    with open_session(dataset.root, cluster) as session:
        paths = RunPaths(dataset, session.lease, session.work, session.cache_folder, False)
        done = [entry.prefix for entry in subject_states(dataset) if entry.results]
        tasks = [Task(f"report-{prefix}", "report", report, (paths, prefix, dataset)) for prefix in done]
        outcomes = session.run(tasks)
        session.give_back_nodes()
        with helpers_for(cluster) as helpers:
            summarise_cohort(dataset, True, helpers)
        raise_first_error(outcomes)


def summarise_group(dataset: Dataset, raw: Path, cluster: Cluster) -> None:
    """Write the cohort's tables and page. It may run while subjects are still being mapped."""
    dataset.require_run()
    if raw.is_dir() and bids.subject_labels(raw):
        with exclusive_access(dataset.root, "run"):
            describe_dataset(dataset.root, raw)
    with helpers_for(cluster) as helpers:
        summarise_cohort(dataset, True, helpers)
