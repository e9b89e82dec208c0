"""Reports from stored results, without the job or its images."""

from pathlib import Path

from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.summary import subject_states, write_summary
from hpcqmri.runtime.session import open_session, raise_first_error
from hpcqmri.runtime.tasks import Task
from hpcqmri.spec.cluster import Cluster
from hpcqmri.workflows.mapping.run import Reports


def rebuild_reports(folder: Path, cluster: Cluster, reports: Reports, subjects: bool = True) -> Path:
    """Return the cohort's page."""
    dataset = Dataset(folder.absolute())
    dataset.require_run()
    with open_session(dataset.root, cluster) as session:
        done = [entry.prefix for entry in subject_states(dataset) if entry.results] if subjects else []
        outcomes = session.run(
            [Task(f"report-{prefix}", "report", reports.subject, (dataset.root, prefix)) for prefix in done]
        )
        write_summary(dataset)
        reports.cohort(dataset.root)
        raise_first_error(outcomes)
    return dataset.root / "index.html"
