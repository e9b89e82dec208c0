"""The tasks that come before ingest: the steps of [preprocess] and of [anatomy]."""

from hpcqmri.runtime.tasks import Task
from hpcqmri.workflows.mapping.paths import SubjectRun
from hpcqmri.workflows.mapping.preprocess.anatomy import STEP_SECONDS, SubjectAnatomy, anatomy_folder_name
from hpcqmri.workflows.mapping.preprocess.scans import PreprocessedScans, folder_name


def preprocessed_of(run: SubjectRun) -> SubjectAnatomy:
    """Return what these tasks make of a subject: its anatomy, which holds its rewritten scans too."""
    subject = run.subject
    scans = None
    if subject.recipe.pipeline.on_scans:
        scans = PreprocessedScans(subject, run.work_folder / folder_name(subject))
    folder = run.work_folder / anatomy_folder_name(subject) if subject.anatomy.steps else None
    return SubjectAnatomy(subject, folder, scans)


def preprocess(run: SubjectRun, position: int, scan: int) -> None:
    """Run one preprocessing step on one scan, unless ingest no longer needs it."""
    run.require_access()
    scans = preprocessed_of(run).preprocessed
    if scans and not run.ingested():
        scans.process(position, scan)


def find_anatomy(run: SubjectRun, step: str) -> None:
    """Run one step of [anatomy]. Only ingest needs a brain that is found in the scans."""
    run.require_access()
    if run.subject.anatomy.image or not run.ingested():
        preprocessed_of(run).run(step)


def preprocessing_tasks(run: SubjectRun) -> list[Task]:
    """Return a task for each step and scan. A step waits for all scans of the one before."""
    subject = run.subject
    tasks: list[Task] = []
    needs: tuple[str, ...] = ()
    for position, step in enumerate(subject.recipe.pipeline.on_scans):
        seconds = step.seconds_per_voxel * subject.grid_size
        keys = tuple(f"{step.key}-{run.prefix}-{scan}" for scan in range(len(subject.acquisitions)))
        for scan, key in enumerate(keys):
            waits = keys[:1] if scan else needs  # the first prepares what the others share
            tasks.append(Task(key, step.key, preprocess, (run, position, scan), waits, seconds))
        needs = keys
    return tasks


def anatomy_tasks(run: SubjectRun, preprocessed: tuple[str, ...], refits: bool) -> list[Task]:
    """Return a task for each step. The tissues wait for the others, and a brain in the scans for those."""
    anatomy = run.subject.anatomy
    steps = [step for step in anatomy.steps if refits or step != "brain" or "tissues" in anatomy.steps]
    keys = {step: f"{step}-{run.prefix}" for step in steps}
    needs = {"align": (), "brain": () if anatomy.image else preprocessed, "tissues": tuple(keys.values())[:-1]}
    return [Task(key, step, find_anatomy, (run, step), needs[step], STEP_SECONDS[step]) for step, key in keys.items()]
