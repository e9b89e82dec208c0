"""What every study shares: simulated signals go through `map` as a user's images would."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from hpcqmri.core.arrays import Array, Arrays, digest
from hpcqmri.core.errors import RunError
from hpcqmri.core.grid import Grid
from hpcqmri.core.presets import preset
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.outputs import outputs_of
from hpcqmri.io.images.nifti import write_array
from hpcqmri.io.storage.store import open_maps, read_map
from hpcqmri.io.text import read_toml
from hpcqmri.physics.noise import rician
from hpcqmri.spec.cluster import Cluster
from hpcqmri.spec.job import load_job
from hpcqmri.workflows.code_file import write_code_file
from hpcqmri.workflows.mapping.control.run import run_job

BRAIN_VOXELS = 1_500_000  # at 1 mm
Tables = dict[str, Any]  # as in a job file
Noise = Array | list[float] | float  # the sd in all volumes, or in each
Size = TypeVar("Size")
_QUICK_PERK = {"samples": 4000, "features": 100, "bandwidth": 4.0}


def preset_tables(name: str) -> Tables:
    """Return a preset's tables, without its input and output."""
    return {key: table for key, table in read_toml(preset(name)).items() if key not in ("input", "output")}


def clean_signal(scans: list[Tables], tissue: str, values: Mapping[str, Array | float]) -> Array:
    """Return signals (..., volumes), for values that broadcast. b1 is 1, b0 is 0 and m0 is 1 unless given."""
    model = load_job({"scans": scans, "model": {"tissue": tissue}}).model()
    return model.images({"b1": 1.0, "b0": 0.0, **values})


def noisy(signal: Array, sd: Array | float, seed: int = 0) -> Array:
    """Return the magnitude of `signal` after complex Gaussian noise, with this `sd` in each channel."""
    return rician(signal, sd, np.random.default_rng(seed))


def by_row(tissues: list[dict[str, float]], count: int) -> Arrays:
    """Return each parameter as (tissues, count)."""
    return {name: np.array([[tissue[name]] for tissue in tissues]).repeat(count, axis=1) for name in tissues[0]}


def spread(values: Array, digits: int) -> str:
    """Return "mean ± sd", leaving out NaN."""
    return f"{np.nanmean(values):.{digits}f} ± {np.nanstd(values):.{digits}f}"


def rmse(estimates: Array, truth: Array | float) -> float:
    """Return the root mean square error, leaving out NaN."""
    return float(np.sqrt(np.nanmean((estimates - truth) ** 2)))


@dataclass(frozen=True)
class Study:
    """One run of a study."""

    name: str
    folder: Path
    cluster: Cluster
    quick: bool
    file: Path | None  # the job of --data
    config: Path | None

    def record(self, tables: Tables) -> None:
        """Write the file that gives this study again: its flags, and these tables of its own."""
        flags = {"name": self.name, "quick": self.quick, "data": self.file}
        command = f"Run it again with: hpcqmri study {self.name} --config study.toml --out DIR"
        write_code_file(self.folder, "study", {"study": flags} | tables, [command])

    def size(self, full: Size, quick: Size) -> Size:
        """Return the setting of the full study, or that of `--quick`."""
        return quick if self.quick else full

    def perk(self, **options: str | float) -> Tables:
        """Return the `[estimator]` table of PERK with these options. `--quick` trains a small model."""
        return {"method": "perk"} | options | self.size({}, _QUICK_PERK)

    def write_job(self, tables: Tables, signals: Array, noise: Noise, known: Arrays) -> tuple[Tables, Path]:
        """Write `signals` (..., volumes) and the known maps (...) as images. Return their job and its output folder.

        The folder is named by the content, so that a rerun resumes.
        """
        shape = (*signals.shape[:-1], 1, 1)[:3]
        folder = self.folder / "runs" / digest(tables, noise, signals.shape, signals.sum())
        grid = Grid((shape[0], shape[1], shape[2]), np.eye(4))

        def write(name: str, values: Array) -> Path:
            path = folder / f"{name}.nii"
            write_array(path, grid, values)
            return path

        source = {
            "images": write("images", signals.reshape(*shape, -1)),
            "mask": write("mask", np.ones(shape, np.uint8)),
            "known": {name: write(name, values.reshape(shape)) for name, values in known.items()},
            "noise": noise,
        }
        return tables | {"input": source}, folder / "maps"

    def fit(self, tables: Tables, signals: Array, noise: Noise, **known: Array) -> Arrays:
        """Map `signals` (..., volumes), and return each map (...) in the job file's units."""
        content, out = self.write_job(tables, signals, noise, known)
        map_or_raise(content, out, self.cluster)
        return {name: values.reshape(signals.shape[:-1]) for name, values in read_maps(content, out).items()}


def map_or_raise(content: Tables, out: Path, cluster: Cluster) -> None:
    """Map a job without writing its report, and raise `RunError` if a subject fails."""
    output = content.get("output", {}) | {"report": False}
    failed = run_job(load_job(content | {"output": output}), out, cluster).failed
    if failed:
        raise RunError(next(iter(failed.values())))


def read_maps(content: Tables, out: Path) -> Arrays:
    """Return the maps of a job's only subject, by parameter and in the job file's units."""
    job = load_job(content)
    store = open_maps(Dataset(out).zarr_path("sub-01"))
    outputs = outputs_of(job.estimator(), job.tables.output.maps)
    return {output.row: read_map(store, output.label).astype(float) / output.quantity.file_scale for output in outputs}
