"""The task that gives finished maps the statistics of other labels, without a refit."""

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.core.remarks import Remarks
from hpcqmri.derivatives.outputs import STATUS, anatomy_files, views_name
from hpcqmri.derivatives.records import SubjectRecord, without_labels
from hpcqmri.derivatives.sidecars import with_labels, write_anatomy_sidecars
from hpcqmri.discovery.subjects import ANATOMICAL_IMAGE, Anatomy, Subject
from hpcqmri.io.storage.files import read_arrays, read_own_json, write_arrays, write_json
from hpcqmri.io.storage.fingerprints import OwnFile
from hpcqmri.io.storage.store import open_maps, read_map
from hpcqmri.workflows.mapping.export.atlases import Atlases
from hpcqmri.workflows.mapping.export.pooling import Pooler, not_pooled, without_voxels
from hpcqmri.workflows.mapping.export.statistics import with_statistics
from hpcqmri.workflows.mapping.paths import SubjectRun
from hpcqmri.workflows.mapping.preprocess.task import preprocessed_of
from hpcqmri.workflows.mapping.workspace import Workspace

_OTHER_VOXELS = "its maps came from other files or another mask than the job now gives; --overwrite maps it again"


def _is_as_mapped(workspace: Workspace, subject: Subject, record: SubjectRecord, voxels: Array) -> bool:
    """Return whether a workspace holds the very voxels that a subject's maps were made from."""
    files = subject.files
    found_since = (files.keys() & subject.discovered) - record.inputs.keys()
    if found_since - {ANATOMICAL_IMAGE}:
        return False
    for role, before in without_labels(record.inputs).items():
        if role not in files or not before.found_at(files[role]):
            return False
    index = workspace.table("voxels")
    return workspace.serves(subject) and np.array_equal(np.sort(index.read(0, index.voxels, 0)), voxels)


def update_statistics(run: SubjectRun, token: str | None = None) -> None:
    """Give finished maps the statistics of the subject's present labels, and commit them.

    `token` names the workspace in which the subject was ingested again, if its regions are pooled.
    """
    subject = run.subject
    paths = run.paths
    prefix = subject.name.prefix
    record = paths.dataset.require_record(prefix)
    results = paths.dataset.require_results(prefix)
    labels = run.read_inputs(subject.label_files)
    store = open_maps(paths.dataset.zarr_path(prefix))
    status = read_map(store, STATUS.label).T.ravel()
    voxels = np.flatnonzero(status)
    remarks = Remarks()
    labelled = {summary.row: summary.label for summary in results.maps}

    def read_row(row: str) -> Array:
        return read_map(store, labelled[row]).T.ravel()[voxels]

    atlases = Atlases(preprocessed_of(run), voxels, read_row, remarks)
    regions = atlases.regions
    counted = paths.dataset.views(prefix).counted(store).T.ravel()[voxels]
    if token is None:
        pooled = without_voxels(subject, regions)
    elif _is_as_mapped(run.workspace(token), subject, record, voxels):
        pooled = Pooler(subject, run.workspace(token), run.cache, voxels).estimates(regions, status[voxels], counted)
    else:
        pooled = not_pooled(regions, _OTHER_VOXELS)
    maps = [with_statistics(summary, read_row(summary.row), counted, regions) for summary in results.maps]
    results = results.replace(
        pooled=pooled,
        maps=maps,
        region_names={name: atlas.names for name, atlas in regions.items()},
        label_warnings=remarks.warnings,
        anatomy_motion=atlases.anatomy.motion,
        atlas_motions=atlases.motions,
        voxel_ml=atlases.anatomy.grid.voxel_ml,
        provenance=with_labels(results.provenance, subject),
    )
    _commit(run, record.replace(results=results, inputs=without_labels(record.inputs) | labels), atlases)
    run.remove_work()


def _commit(run: SubjectRun, record: SubjectRecord, atlases: Atlases) -> None:
    """Commit a record with new results, and with it the sidecars, the views and the anatomy's files that follow."""
    assert record.results
    subject = run.subject
    paths = run.paths
    provenance = record.results.provenance
    added = anatomy_files(subject.name, subject.anatomy)
    possible = anatomy_files(subject.name, Anatomy(registers=True, brain=True, tissues=True))
    kept = [name for name in record.files if name not in possible]
    sidecars = [name for name in kept if name.endswith(".json")]
    with paths.lease.staging() as staged:
        for name in sidecars:
            write_json(staged / name, (read_own_json(paths.dataset.root / name) or {}) | provenance)
        atlases.write_files(staged)
        write_anatomy_sidecars(staged, subject, provenance)
        changed = [*sidecars, *added]
        views = views_name(run.prefix)
        if views in record.files:
            write_arrays(staged / views, atlases.with_views(read_arrays(paths.dataset.root / views)))
            changed.append(views)
        written = {name: file for name, file in (record.written or {}).items() if name in kept}
        written |= {name: OwnFile.of(staged / name) for name in changed}
        updated = record.replace(files=[*kept, *added], written=written, lacks_spaces=bool(subject.spaces))
        run.commit(staged, updated, changed)
