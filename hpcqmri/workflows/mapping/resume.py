"""Keeping a changed job, or changed input, from being mixed with old results."""

from typing import Any

from hpcqmri.derivatives.layout import Dataset, Record, files_of
from hpcqmri.difference import first_difference
from hpcqmri.errors import InputError
from hpcqmri.io.files import plain, unchanged
from hpcqmri.spec.job import Job
from hpcqmri.spec.subjects import Subject

SHARED_FILES = ("dataset_description.json", "summary.tsv", "index.html")


def describe_job(job: Job, subject: Subject) -> dict[str, Any]:
    """What all subjects in one folder must share."""
    problem = subject.estimator.problem
    model = {"tissue": problem.model.name, "priors": problem.stated_tables()}
    return plain(
        {
            "model": model,
            "estimator": {"method": job.method} | subject.estimator.describe(),
            "output": {"maps": sorted(job.tables.output.maps)},
        }
    )


def describe_subject(subject: Subject) -> dict[str, Any]:
    units = {name: [known.unit, known.nominal] for name, known in subject.known.items()}
    return plain(
        subject.estimator.problem.describe() | {"noise": subject.noise, "units": units, "inputs": sorted(subject.files)}
    )


def what_changed(subject: Subject, record: Record) -> str | None:
    if difference := first_difference(record["description"], describe_subject(subject), "in the old results", "now"):
        return difference
    changed = (
        f"the {role}, {path}, has changed"
        for role, path in subject.files.items()
        if not unchanged(path, record["inputs"][role])
    )
    return next(changed, None)


def refuse_foreign_files(dataset: Dataset) -> None:
    if not dataset.run_path.exists() and (found := [name for name in SHARED_FILES if (dataset.root / name).exists()]):
        raise InputError(f"{dataset.root} holds a {found[0]} that hpcqmri didn't write. Choose another output folder")


def stale_results(dataset: Dataset, job: Job, subjects: list[Subject], overwrite: bool) -> list[str]:
    """The subjects whose results `overwrite` removes. Without it, any change is an error."""
    refuse_foreign_files(dataset)
    run = dataset.run()
    started = [prefix for prefix in run["subjects"] if dataset.record_path(prefix).exists()] if run else []
    if (
        run
        and started
        and (difference := first_difference(run["job"], describe_job(job, subjects[0]), "in the old results", "now"))
    ):
        if overwrite:
            return started
        raise InputError(
            f"{dataset.root} holds results of a different job: {difference}. Choose another folder with --out, or"
            " replace them with --overwrite"
        )
    if overwrite:
        return [subject.name.prefix for subject in subjects]
    for subject in subjects:
        record = dataset.record(subject.name.prefix)
        if record and (difference := what_changed(subject, record)):
            only = f" --participant-label {subject.name.label}" if len(subjects) > 1 else ""
            raise InputError(
                f"{subject.name.prefix} has results in {dataset.root}, but {difference}. Choose another folder with"
                f" --out, or replace them with --overwrite{only}"
            )
        if not record and not run:
            files = files_of(subject.name, subject.estimator, job.tables.output.maps)
            if found := [file for file in files if (dataset.root / file).exists()]:
                raise InputError(
                    f"{dataset.root / found[0]} exists, and hpcqmri didn't write it. Choose another output folder"
                )
    return []
