"""The tasks that come before ingest: they run the steps of `preprocess/`, unless ingest no longer needs them."""

import contextlib
import shutil

from hpcqmri.workflows.mapping.ingest.workspace import Workspace
from hpcqmri.workflows.mapping.paths import SubjectRun
from hpcqmri.workflows.mapping.preprocess.anatomy import SubjectAnatomy, anatomy_folder_name
from hpcqmri.workflows.mapping.preprocess.task import PreprocessedScans, folder_name


def preprocessed_scans(run: SubjectRun) -> PreprocessedScans | None:
    if not run.subject.recipe.pipeline.on_scans:
        return None
    return PreprocessedScans(run.subject, run.paths.workspace(run.prefix, folder_name(run.subject)))


def is_ingested(run: SubjectRun) -> bool:
    record = run.paths.dataset.record(run.prefix)
    return record is not None and Workspace(run.paths.workspace(run.prefix, record.token)).is_complete


def preprocess(run: SubjectRun, position: int, scan: int) -> None:
    """Run one preprocessing step on one scan, unless ingest no longer needs it."""
    run.require_access()
    if (preprocessed := preprocessed_scans(run)) and not is_ingested(run):
        preprocessed.process(position, scan)


def anatomy_of(run: SubjectRun) -> SubjectAnatomy:
    subject = run.subject
    folder = run.paths.workspace(run.prefix, anatomy_folder_name(subject)) if subject.anatomy.steps else None
    return SubjectAnatomy(subject, folder, preprocessed_scans(run))


def remove_anatomy_work(run: SubjectRun) -> None:
    """Remove what the steps of [anatomy] left, and the subject's work folder if that empties it."""
    if folder := anatomy_of(run).folder:
        shutil.rmtree(folder, ignore_errors=True)
    with contextlib.suppress(OSError):
        run.paths.workspace(run.prefix, "").rmdir()


def find_anatomy(run: SubjectRun, step: str) -> None:
    """Run one step of [anatomy]. Only ingest needs a brain that is found in the scans."""
    run.require_access()
    if run.subject.anatomy.image or not is_ingested(run):
        anatomy_of(run).run(step)
