"""The JSON beside each map."""

import copy
import functools
import importlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hpcqmri.core.version import CODE, __version__
from hpcqmri.derivatives.outputs import BRAIN_MASK, SPECTRUM, STATUS, TISSUE_MAP, Output, every_output, transform_name
from hpcqmri.discovery.subjects import Subject
from hpcqmri.estimators.capabilities import spectrum_axis
from hpcqmri.io.images.stack import DROPPED
from hpcqmri.io.storage import store
from hpcqmri.io.storage.files import plain, write_json, write_text
from hpcqmri.preprocessing.base import Motion

Units = dict[str, dict[str, Any]]  # of the known maps, as a job states them
Sidecar = dict[str, Any]  # JSON, or some of its keys


@functools.cache
def versions() -> dict[str, str]:
    """Return the versions of hpcqmri and of the libraries that its numbers depend on."""
    by_name = {"hpcqmri": __version__, "source": CODE}
    for library in ("numpy", "scipy", "numba", "zarr", "dask"):
        by_name[library] = importlib.import_module(library).__version__
    return by_name


def job_of(subject: Subject, noise: Sequence[float], units: Units) -> dict[str, Any]:
    """Return a job with which `hpcqmri.run` makes the same maps again."""
    files = {
        "images": list(subject.images),
        "mask": subject.mask,
        **subject.label_keys,
        "noise": list(noise),
        "subject": subject.name.label,
        "known": {name: known.file_keys | units[name] for name, known in subject.known.items()},
    }
    arrangement = subject.recipe.reading.arrangement
    if "drop" in subject.recipe.input and not arrangement.roles:  # a file that was dropped whole isn't among the images
        files["drop"] = [number for number, place in enumerate(arrangement.places, 1) if place == DROPPED]
    files["overrule"] = list(subject.overruled)
    job = dict(subject.recipe.as_job(files))
    if subject.anatomy_keys:
        job["anatomy"] = subject.anatomy_keys
    job["output"] = {"maps": list(subject.maps)}
    return job


def _sources(subject: Subject, raw: Path) -> list[str]:
    """Return the BIDS URIs of the files that the maps were made from, for those that lie in the dataset."""
    paths = dict.fromkeys(subject.files.values())
    return [f"bids:raw:{path.relative_to(raw)}" for path in paths if path.is_relative_to(raw)]


def provenance(subject: Subject, noise: Sequence[float], units: Units) -> Sidecar:
    """Return what all of a subject's sidecars hold."""
    estimator = subject.estimator
    described = estimator.problem.describe()
    content: Sidecar = {}
    if subject.bids:
        content["Sources"] = _sources(subject, subject.bids)
    content["SkullStripped"] = subject.mask is not None or subject.anatomy.brain
    content["EstimationAlgorithm"] = estimator.traits.algorithm
    content["EstimationReference"] = estimator.traits.reference
    content["hpcqmri"] = {
        "format": store.FORMAT,
        "versions": versions(),
        "job": job_of(subject, noise, units),
        "parameters": {key: described[key] for key in ("free", "fixed")},
    }
    if subject.stand_ins:
        content["hpcqmri"]["stand_ins"] = subject.stand_ins
    return plain(content)


def with_labels(shared: Sidecar, subject: Subject) -> Sidecar:
    """Return a `provenance` whose job names the subject's present labels."""
    changed = copy.deepcopy(shared)
    job = changed["hpcqmri"]["job"]
    for key in ("labels", "label_names", "lesions"):
        job["input"].pop(key, None)
    job["input"] |= subject.label_keys
    job.pop("anatomy", None)
    if subject.anatomy_keys:
        job["anatomy"] = subject.anatomy_keys
    return changed


def axis_of(subject: Subject, output: Output) -> Sidecar:
    """Return the keys that describe a map's fourth axis: a spectrum's T2 values, in seconds."""
    if output is not SPECTRUM:
        return {}
    return {"T2Values": spectrum_axis(subject.estimator).tolist()}


def write_anatomy_sidecars(root: Path, subject: Subject, shared: Sidecar) -> None:
    """Write the sidecars of the brain's mask and the tissues, if the subject has those. `shared` is its provenance."""
    outputs = []
    if subject.anatomy.brain:
        outputs.append(BRAIN_MASK)
    if subject.anatomy.tissues:
        outputs.append(TISSUE_MAP)
    for output in outputs:
        write_json(root / f"{output.stem(subject.name)}.json", {"Description": output.title} | shared)


def write_sidecars(root: Path, subject: Subject, shared: Sidecar) -> None:
    """Write the sidecar of each image on the subject's own grid. `shared` is its provenance."""
    write_anatomy_sidecars(root, subject, shared)
    for output in every_output(subject):
        sidecar: Sidecar = {"Description": output.title}
        if output is not STATUS:
            sidecar["Units"] = output.quantity.file_unit
        sidecar |= axis_of(subject, output)
        write_json(root / f"{output.stem(subject.name)}.json", sidecar | shared)


def write_transforms(root: Path, subject: Subject, motions: Sequence[Motion]) -> None:
    """Write the rigid transform of each scan that was registered to the first."""
    for motion in motions:
        write_transform(root / transform_name(subject.name, motion.volume), motion)


def write_transform(path: Path, motion: Motion) -> None:
    """Write a move in ITK's text format, which ANTs and 3D Slicer read. Its axes point left, back and up."""
    to_itk = np.diag([-1.0, -1.0, 1.0, 1.0])
    matrix = to_itk @ np.array(motion.matrix) @ to_itk
    parameters = " ".join(f"{value:.10g}" for value in (*matrix[:3, :3].ravel(), *matrix[:3, 3]))
    write_text(
        path,
        "#Insight Transform File V1.0\n#Transform 0\nTransform: AffineTransform_double_3_3\n"
        f"Parameters: {parameters}\nFixedParameters: 0 0 0\n",
    )
