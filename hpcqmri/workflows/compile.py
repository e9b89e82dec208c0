"""Compiling kernels ahead of their first use, by mapping a tiny simulated head."""

import contextlib
import functools
import logging
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hpcqmri.compiled.entries import INSTALLED, install_used_kernels
from hpcqmri.core.errors import InputError
from hpcqmri.core.presets import FOLDER, preset
from hpcqmri.core.user_cache import named_root, own_folder
from hpcqmri.io.text import read_toml
from hpcqmri.physics.model import Model, ScanModel
from hpcqmri.physics.sequences.spoiling import SpoiledScan, with_spoiling
from hpcqmri.runtime.cluster_files import load_cluster
from hpcqmri.spec.job import Job, load_job
from hpcqmri.workflows.mapping.control.run import run_job
from hpcqmri.workflows.simulate.run import simulate

Tables = dict[str, Any]
log = logging.getLogger("hpcqmri")
_HEAD = {"voxel_size": 16, "slices": 4, "subjects": None, "sessions": None, "labels": None, "coils": None}
_WHOLE_HEAD = _HEAD | {"voxel_size": 8, "slices": None}  # as registration needs
# Less of the same work, by the same kernels.
_LIGHT: dict[str, Tables] = {
    "perk": {"samples": 2000, "features": 64},
    "src": {"samples": 200, "keep": 20, "rounds": 2},
}


def _presets() -> list[Path]:
    return [path for path in sorted((FOLDER / "jobs").glob("*.toml")) if "bids" not in path.stem]


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Hide the progress and the warnings, which are about the simulated head."""
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(logging.NOTSET)


def _simulate_spoiled(model: Model) -> None:
    """Compile real spoiling, which a run tries if its misfit is high."""
    if model.tissue and any(isinstance(scan, SpoiledScan) for scan in model.scans):
        spoiled = ScanModel(with_spoiling(model.scans, 117.0, 2.0), model.tissue)
        middle = np.full(1, 0.5)
        spoiled.signal({name: parameter.span.from_unit(middle) for name, parameter in spoiled.parameters.items()})


@functools.cache
def _follow_a_head() -> None:
    """Compile the registration of an anatomical image, and the moving of its labels."""
    cluster = load_cluster(None, 1)
    with tempfile.TemporaryDirectory() as folder, _quietly():
        job = simulate(load_job(preset("vfa-t1")), Path(folder), cluster, {"voxel_size": 8, "sessions": 1})
        run_job(load_job(job), Path(folder, "maps"), cluster)


def _map_a_head(job: Job, estimator: Tables | None = None, preprocess: Tables | None = None) -> None:
    cluster = load_cluster(None, 1)
    with tempfile.TemporaryDirectory() as folder, _quietly():
        is_registered = "register" in (preprocess or job.tables.preprocess)
        head = _WHOLE_HEAD if is_registered else _HEAD
        tables = read_toml(simulate(job, Path(folder), cluster, head))
        if "model" not in tables["estimator"]:
            tables["estimator"] |= _LIGHT.get(tables["estimator"]["method"], {}) | (estimator or {})
        tables["preprocess"] = tables.get("preprocess", {}) | (preprocess or {})
        tables.pop("anatomy", None)
        mapping = load_job(tables, Path(folder))
        run_job(mapping, Path(folder, "maps"), cluster)
        _simulate_spoiled(mapping.model())


def _compile_job(path: Path) -> None:
    log.info("Compiling for %s", path.stem)
    job = load_job(path)
    if job.tables.anatomy.model_dump(exclude_defaults=True) or job.tables.input.bids:
        _follow_a_head()
    try:
        _map_a_head(job)
    except InputError:
        # Its scans are described by sidecars, so the presets of its method stand in for it.
        method = job.tables.estimator["method"]
        alike = [known for known in map(load_job, _presets()) if known.tables.estimator["method"] == method]
        if not job.tables.input.bids or not alike:
            raise
        for stand_in in alike:
            _map_a_head(stand_in, job.tables.estimator, job.tables.preprocess)


def compile_kernels(jobs: Sequence[Path]) -> Path | None:
    """Compile for these jobs, or for every preset with its usual options. Return the folder that has the kernels."""
    for path in jobs or _presets():
        _compile_job(path)
    if not jobs:
        _follow_a_head()
        nnls = load_job(preset("mese-nnls"))
        _map_a_head(nnls, {"regularization": "gcv"})
        _map_a_head(nnls, {"regularization": "lcurve"})
        vfa = load_job(preset("vfa-t1"))
        _map_a_head(vfa, {"method": "moments"}, {"register": "rigid", "denoise": "nonlocal"})
    if not named_root():
        with contextlib.suppress(OSError):  # only whoever installed the package may write there
            install_used_kernels()
            return INSTALLED
    return own_folder("kernels")
