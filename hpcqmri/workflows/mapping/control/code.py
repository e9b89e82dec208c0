"""`code/map.toml`: the job that gives a folder's maps again."""

import shlex
from collections.abc import Iterator, Sequence

from hpcqmri.core.remarks import listed
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.records import Results
from hpcqmri.discovery.subjects import Subject
from hpcqmri.spec.job import Job
from hpcqmri.workflows.code_file import code_path, write_code_file
from hpcqmri.workflows.job_tables import job_tables, what_is_missing


def _chosen(subject: Subject, results: Results) -> Iterator[str]:
    yield f"What follows was chosen for {subject.name.prefix}. Each subject's sidecars give its own scans and noise."
    problem = subject.estimator.problem
    for name, prior in problem.free.items():
        if name not in problem.stated:
            yield f"The prior of {name} is {prior.kind}, from {prior.low:g} to {prior.high:g}."
    for name, value in problem.fixed.items():
        if name not in problem.stated:
            yield f"The value of {name} is fixed at {value:g}."
    if subject.noise is None:
        yield f"The noise is {max(results.noise):.4g}, {results.noise_source}."
    for role in subject.discovered:
        yield f"The {role} was found in the dataset."
    yield from results.choices


def write_map_code(
    dataset: Dataset, job: Job, participants: Sequence[str], sessions: Sequence[str], example: Subject | None = None
) -> bool:
    """Write the job of a run, and return whether that was possible.

    The comments say what was chosen for the `example`, a subject that is done.
    """
    tables = job_tables(job, code_path(dataset.root, "map").parent)
    tables["output"] |= {"dir": "..", "method": job.method_name}
    comments = ["To make these maps again, run: hpcqmri map map.toml --out DIR", *what_is_missing(job)]
    if participants:
        labels = listed([shlex.quote(label) for label in participants])
        comments.append(f"The last run had --participant-label for {labels}. Without it, every subject is mapped.")
    if sessions:
        labels = listed([shlex.quote(label) for label in sessions])
        comments.append(f"The last run had --session-label for {labels}. Without it, every session is mapped.")
    if example:
        comments += _chosen(example, dataset.require_results(example.name.prefix))
    return write_code_file(dataset.root, "map", tables, comments)
