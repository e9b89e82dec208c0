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


@functools.cache
def versions() -> dict[str, str]:
    libraries = {
        name: importlib.import_module(name).__version__ for name in ("numpy", "scipy", "numba", "zarr", "dask")
    }
    return {"hpcqmri": __version__, "source": CODE} | libraries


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
    anatomy = {"anatomy": subject.anatomy_keys} if subject.anatomy_keys else {}
    files["overrule"] = list(subject.overruled)
    return subject.recipe.as_job(files) | anatomy | {"output": {"maps": list(subject.maps)}}


def _sources(subject: Subject, raw: Path) -> list[str]:
    """Return the BIDS URIs of the files that the maps were made from, for those that lie in the dataset."""
    paths = dict.fromkeys(subject.files.values())
    return [f"bids:raw:{path.relative_to(raw)}" for path in paths if path.is_relative_to(raw)]


def provenance(subject: Subject, noise: Sequence[float], units: Units) -> dict[str, Any]:
    """Return what all of a subject's sidecars hold."""
    estimator = subject.estimator
    described = estimator.problem.describe()
    content: dict[str, Any] = {}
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
    } | ({"stand_ins": subject.stand_ins} if subject.stand_ins else {})
    return plain(content)


def with_labels(shared: dict[str, Any], subject: Subject) -> dict[str, Any]:
    """Return a `provenance` whose job names the subject's present labels."""
    changed = copy.deepcopy(shared)
    source = changed["hpcqmri"]["job"]["input"]
    for key in ("labels", "label_names", "lesions"):
        source.pop(key, None)
    source |= subject.label_keys
    changed["hpcqmri"]["job"].pop("anatomy", None)
    changed["hpcqmri"]["job"] |= {"anatomy": subject.anatomy_keys} if subject.anatomy_keys else {}
    return changed


def axis_of(subject: Subject, output: Output) -> dict[str, Any]:
    return {"T2Values": spectrum_axis(subject.estimator).tolist()} if output is SPECTRUM else {}


def write_anatomy_sidecars(root: Path, subject: Subject, shared: dict[str, Any]) -> None:
    for output in [BRAIN_MASK] * subject.anatomy.brain + [TISSUE_MAP] * subject.anatomy.tissues:
        write_json(root / f"{output.stem(subject.name)}.json", {"Description": output.title} | shared)


def write_sidecars(root: Path, subject: Subject, shared: dict[str, Any]) -> None:
    write_anatomy_sidecars(root, subject, shared)
    for output in every_output(subject):
        unit = {} if output is STATUS else {"Units": output.quantity.file_unit}
        own = {"Description": output.title} | unit | axis_of(subject, output)
        write_json(root / f"{output.stem(subject.name)}.json", own | shared)


def write_transforms(root: Path, subject: Subject, motions: Sequence[Motion]) -> None:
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
