"""The tasks that come before ingest: the steps of [preprocess] and of [anatomy]."""

from hpcqmri.core.arrays import digest
from hpcqmri.core.version import CODE
from hpcqmri.discovery.routes import Route
from hpcqmri.discovery.subjects import Subject, participant_of
from hpcqmri.io.storage.fingerprints import InputFile
from hpcqmri.runtime.tasks import Task
from hpcqmri.workflows.mapping.paths import SubjectRun
from hpcqmri.workflows.mapping.preprocess.anatomy import STEP_SECONDS, SubjectAnatomy
from hpcqmri.workflows.mapping.preprocess.scans import PreprocessedScans
from hpcqmri.workflows.mapping.preprocess.warps import REGISTRATION_SECONDS, stored_registration


def _stores_anatomy(subject: Subject) -> bool:
    return bool(subject.anatomy.steps) or any(atlas.route for atlas in subject.atlases.values())


def has_early_steps(subject: Subject) -> bool:
    """Return whether any step stores something before ingest."""
    return bool(subject.recipe.pipeline.on_scans or _stores_anatomy(subject))


def identify(run: SubjectRun) -> dict[str, InputFile]:
    """Return the fingerprints of a subject's files, by role. Their content names what the early steps store."""
    run.require_access()
    files = run.subject.files | run.subject.label_files
    by_path = {path: InputFile.of(path) for path in set(files.values())}
    return {role: by_path[path] for role, path in files.items()}


def _key(run: SubjectRun) -> str:
    """Name all that the early steps depend on. The files' names count too, as the records of motion hold them."""
    assert run.identified
    subject = run.subject
    anatomy = subject.anatomy
    files = {role: (file.name, file.size, file.checksum) for role, file in run.identified.items()}
    steps = anatomy.steps, anatomy.brain, subject.mask in anatomy.moves
    return digest(CODE, files, subject.recipe.model_dump(), subject.acquisitions, steps)


def preprocessed_of(run: SubjectRun) -> SubjectAnatomy:
    """Return what these tasks make of a subject: its anatomy, which holds its rewritten scans too.

    Their folders' names let a later run take over what is done, and nothing else.
    """
    subject = run.subject
    scans = None
    if subject.recipe.pipeline.on_scans:
        scans = PreprocessedScans(subject, run.work_folder / f"preprocessed-{_key(run)}")
    folder = None
    if _stores_anatomy(subject):
        folder = run.work_folder / f"anatomy-{_key(run)}"
    shared = None
    if run.paths.shared_anatomy:
        shared = run.paths.shared_anatomy / participant_of(run.prefix)
    return SubjectAnatomy(subject, folder, scans, shared, run.warps_folder)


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
        keys = tuple(f"{step.key}-{run.key}-{scan}" for scan in range(len(subject.acquisitions)))
        for scan, key in enumerate(keys):
            waits = keys[:1] if scan else needs  # the first prepares what the others share
            tasks.append(Task(key, step.key, preprocess, (run, position, scan), waits, seconds))
        needs = keys
    return tasks


def anatomy_tasks(run: SubjectRun, preprocessed: tuple[str, ...], refits: bool) -> list[Task]:
    """Return a task for each step. The tissues wait for the others, and a brain in the scans for those."""
    anatomy = run.subject.anatomy
    needs_brain = refits or "tissues" in anatomy.steps
    tasks: list[Task] = []
    for step in anatomy.steps:
        if step == "brain" and not needs_brain:
            continue
        needs: tuple[str, ...] = ()
        if step == "brain" and not anatomy.image:
            needs = preprocessed
        elif step == "tissues":  # which comes last
            needs = tuple(task.key for task in tasks)
        tasks.append(Task(f"{step}-{run.key}", step, find_anatomy, (run, step), needs, STEP_SECONDS[step]))
    return tasks


def register_to_template(run: SubjectRun, route: Route) -> None:
    """Register a route's anatomical image to its template, unless that is stored already."""
    run.require_access()
    stored_registration(route, run.warps_folder)


def registration_tasks(run: SubjectRun) -> list[Task]:
    """Return a task for each template that the subject has no transforms to."""
    tasks = []
    for route in run.subject.routes:
        if route.is_registered:
            key = f"normalise-{run.key}-{route.space.label}"
            tasks.append(Task(key, "normalise", register_to_template, (run, route), seconds=REGISTRATION_SECONDS))
    return tasks
