"""The task that gives finished maps the statistics of other labels, without a refit."""

from pathlib import Path

import numpy as np

from hpcqmri.core.remarks import Remarks
from hpcqmri.derivatives.outputs import STATUS, views_name
from hpcqmri.derivatives.records import without_labels
from hpcqmri.derivatives.sidecars import with_labels
from hpcqmri.io.images.opening import open_image
from hpcqmri.io.storage.files import read_arrays, read_own_json, write_arrays, write_json
from hpcqmri.io.storage.fingerprints import InputFile, OwnFile
from hpcqmri.io.storage.store import open_maps, read_map
from hpcqmri.workflows.mapping.export.statistics import outlines, read_atlases, with_statistics
from hpcqmri.workflows.mapping.paths import SubjectRun


def update_statistics(run: SubjectRun) -> None:
    subject = run.subject
    paths = run.paths
    prefix = subject.name.prefix
    record = paths.dataset.require_record(prefix)
    results = paths.dataset.require_results(prefix)
    labels = {role: InputFile.of(path) for role, path in subject.label_files.items()}
    store = open_maps(paths.dataset.zarr_path(prefix))
    voxels = np.flatnonzero(read_map(store, STATUS.label).T)
    remarks = Remarks()
    grid = open_image(Path(subject.images[0])).grid
    atlases = read_atlases(subject, grid, voxels, remarks)
    views = paths.dataset.views(prefix)
    counted = views.counted(store).T.ravel()[voxels]
    results = results.replace(
        maps=[
            with_statistics(summary, read_map(store, summary.label).T.ravel()[voxels], counted, atlases)
            for summary in results.maps
        ],
        region_names={name: regions.names for name, regions in atlases.items()},
        label_warnings=remarks.warnings,
        provenance=with_labels(results.provenance, subject),
    )
    sidecars = [name for name in record.files if name.endswith(".json")]
    with paths.lease.staging() as staged:
        for name in sidecars:
            write_json(staged / name, (read_own_json(paths.dataset.root / name) or {}) | results.provenance)
        changed = list(sidecars)
        if (name := views_name(prefix)) in record.files:
            write_arrays(staged / name, outlines(atlases, grid, voxels, read_arrays(views.path)))
            changed.append(name)
        written = (record.written or {}) | {name: OwnFile.of(staged / name) for name in changed}
        inputs = without_labels(record.inputs) | labels
        paths.commit(staged, prefix, record.replace(inputs=inputs, written=written, results=results), changed)
