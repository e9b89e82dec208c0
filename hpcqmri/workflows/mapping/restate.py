"""The task that gives finished maps the statistics of other labels, without a refit."""

from pathlib import Path

import numpy as np

from hpcqmri.derivatives.outputs import STATUS, views_name
from hpcqmri.derivatives.sidecars import with_labels
from hpcqmri.io.files import read_arrays, read_own_json, write_arrays, write_json
from hpcqmri.io.fingerprints import InputFile, OwnFile
from hpcqmri.io.opening import open_image
from hpcqmri.io.store import open_maps, read_map
from hpcqmri.remarks import Remarks
from hpcqmri.spec.subjects import Subject
from hpcqmri.workflows.mapping.places import Places
from hpcqmri.workflows.mapping.resume import without_labels
from hpcqmri.workflows.mapping.statistics import outlines, read_atlases, restated


def restate(subject: Subject, places: Places) -> None:
    prefix = subject.name.prefix
    record = places.dataset.require_record(prefix)
    results = places.dataset.require_results(prefix)
    labels = {role: InputFile.of(path) for role, path in subject.label_files.items()}
    store = open_maps(places.dataset.zarr_path(prefix))
    voxels = np.flatnonzero(read_map(store, STATUS.label).T)
    remarks = Remarks()
    grid = open_image(Path(subject.images[0])).grid
    atlases = read_atlases(subject, grid, voxels, remarks)
    views = places.dataset.views(prefix)
    counted = views.counted(store).T.ravel()[voxels]
    results = results.replace(
        maps=[
            restated(summary, read_map(store, summary.label).T.ravel()[voxels], counted, atlases)
            for summary in results.maps
        ],
        region_names={name: regions.names for name, regions in atlases.items()},
        label_warnings=remarks.warnings,
        provenance=with_labels(results.provenance, subject),
    )
    sidecars = [name for name in record.files if name.endswith(".json")]
    with places.permit.staging() as staged:
        for name in sidecars:
            write_json(staged / name, (read_own_json(places.dataset.root / name) or {}) | results.provenance)
        changed = list(sidecars)
        if (name := views_name(prefix)) in record.files:
            write_arrays(staged / name, outlines(atlases, grid, voxels, read_arrays(views.path)))
            changed.append(name)
        written = (record.written or {}) | {name: OwnFile.of(staged / name) for name in changed}
        inputs = without_labels(record.inputs) | labels
        places.commit(staged, prefix, record.replace(inputs=inputs, written=written, results=results), changed)
