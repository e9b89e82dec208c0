"""The task that gives finished maps the statistics of other labels, without a refit."""

from pathlib import Path

import numpy as np

from hpcqmri.derivatives.outputs import STATUS, outputs_of
from hpcqmri.derivatives.sidecars import job_of, write_sidecars
from hpcqmri.io.fingerprints import InputFile, OwnFile
from hpcqmri.io.opening import open_image
from hpcqmri.io.store import open_maps
from hpcqmri.spec.subjects import Subject
from hpcqmri.workflows.mapping.places import Places
from hpcqmri.workflows.mapping.resume import without_labels
from hpcqmri.workflows.mapping.statistics import read_regions, summarise


def restate(subject: Subject, places: Places) -> None:
    prefix = subject.name.prefix
    record = places.dataset.require_record(prefix)
    results = places.dataset.require_results(prefix)
    labels = {role: InputFile.of(path) for role, path in subject.label_files.items()}
    store = open_maps(places.dataset.zarr_path(prefix))
    voxels = np.flatnonzero(store[STATUS.label][...].T)
    regions = read_regions(subject.labels, open_image(Path(subject.images[0])).grid, voxels)
    maps = [
        summarise(output, store[output.label][...].T.ravel()[voxels], regions)
        for output in outputs_of(subject.estimator, subject.maps)
    ]
    own = results.provenance["hpcqmri"] | {"job": job_of(subject, results.noise)}
    results = results.replace(maps=maps, provenance=results.provenance | {"hpcqmri": own})
    with places.permit.staging() as staged:
        sidecars = write_sidecars(staged, subject, results.provenance)
        written = (record.written or {}) | {name: OwnFile.of(staged / name) for name in sidecars}
        inputs = without_labels(record.inputs) | labels
        places.commit(staged, prefix, record.replace(inputs=inputs, written=written, results=results), sidecars)
