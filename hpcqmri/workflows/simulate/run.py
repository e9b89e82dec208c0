"""Noisy images of a phantom, or a cohort of them, with their truth and a job that maps them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import tomli_w
from pydantic import Field

from hpcqmri.arrays import Array, Arrays
from hpcqmri.errors import InputError
from hpcqmri.io.files import plain, write_json, write_text
from hpcqmri.io.image import Grid
from hpcqmri.io.maps import read_labels
from hpcqmri.io.nifti import write_nifti
from hpcqmri.io.opening import open_map
from hpcqmri.phantom import head
from hpcqmri.physics.model import Model, ScanModel
from hpcqmri.physics.noise import rician
from hpcqmri.physics.parameters import M0
from hpcqmri.physics.sequences.mese import echo_times
from hpcqmri.runtime.session import open_session, raise_first_error
from hpcqmri.runtime.tasks import Task
from hpcqmri.schema import AnyCase, AnyCaseKeys, OneOrMany, Positive, Seed, Table
from hpcqmri.spec.cluster import Cluster
from hpcqmri.spec.job import Job, LooseTable, Noise, PathText, noise_by_volume
from hpcqmri.spec.model import build_model, parameter_named, parse_value
from hpcqmri.spec.validation import blame, validate
from hpcqmri.workflows.simulate import raw_scans

TRUTH = "derivatives/truth"
_HEADING = "# Written by `hpcqmri simulate`."
_BIDS_SUFFIXES = {"mese": "MESE", "spgr": "VFA", "ir": "IRT1"}


class SimulateTable(Table):
    voxel_size: Annotated[
        list[Annotated[Positive, Field(ge=0.2, le=50)]], OneOrMany, Field(min_length=1, max_length=3)
    ] = Field(default_factory=lambda: [2.0])
    slices: Annotated[int, Field(ge=1, le=1000)] | None = None
    noise: Noise | None = None
    seed: Seed = 0
    subjects: Annotated[int, Field(ge=1, le=100_000)] | None = None
    tissue: Annotated[str, AnyCase] | None = None
    labels: PathText | None = None
    values: Annotated[dict[str, LooseTable], AnyCaseKeys] = Field(default_factory=dict)
    coils: Annotated[int, Field(ge=1, le=128)] | None = None


@dataclass(frozen=True)
class Simulation:
    model: Model
    settings: SimulateTable
    values: dict[int, dict[str, float]]  # by label
    varying: tuple[str, ...]  # the fields that aren't uniform
    noise: Array
    labels: Path | None

    @property
    def bids_suffix(self) -> str | None:
        """A cohort is BIDS where BIDS has a name for its scans."""
        kinds, scans = {scan.sequence for scan in self.model.scans}, self.model.scans
        expressible = (
            len(kinds) == 1
            and (len(scans) == 1) == (kinds == {"mese"})
            and self.settings.subjects
            and not self.settings.coils
        )
        return _BIDS_SUFFIXES.get(kinds.pop()) if expressible else None

    def anatomy(self, number: int) -> tuple[Grid, Array, Array]:
        """The grid, the object's voxels and their labels."""
        if self.labels:
            grid = open_map(self.labels).grid
            labels = read_labels(self.labels, grid, np.arange(grid.size))
        else:
            sizes = self.settings.voxel_size
            grid = head.head_grid(np.array([sizes[0], sizes[len(sizes) // 3], sizes[-1]]), self.settings.slices)
            labels = head.head_labels(grid, self.settings.seed + number)
        return grid, np.flatnonzero(labels), labels[labels > 0]

    def truth(self, grid: Grid, voxels: Array, labels: Array) -> Arrays:
        points = head.positions(grid, voxels)
        fields = head.smooth_fields(points - (points.mean(axis=1, keepdims=True) if self.labels else 0))
        present, places = np.unique(labels, return_inverse=True)
        names = [name for name in ("m0", *self.model.parameters) if name not in self.varying]
        return {name: np.array([self.values[label][name] for label in present])[places] for name in names} | {
            name: fields[name] for name in self.varying
        }

    def signals(self, truth: Arrays) -> Array:
        """(volumes, n), without noise."""
        blocks = (
            {name: values[start : start + 16384] for name, values in truth.items()}
            for start in range(0, len(truth["m0"]), 16384)
        )
        return np.hstack([(self.model.signal(block) * block["m0"]).astype(np.float32) for block in blocks])

    def write_subject(self, out: Path, number: int, label: str) -> None:
        grid, voxels, labels = self.anatomy(number)
        truth, random = self.truth(grid, voxels, labels), np.random.default_rng([self.settings.seed, number])

        def whole(values: Any, outside: float = 0.0) -> Array:
            image = np.full(grid.size, outside, np.result_type(values, np.float32))
            image[voxels] = values
            return image

        stem = f"{out / TRUTH}/sub-{label}/anat/sub-{label}_"
        write_nifti(Path(f"{stem}dseg.nii.gz"), grid, [whole(labels)], np.int32)
        write_nifti(Path(f"{stem}desc-brain_mask.nii.gz"), grid, [whole(1.0)], np.uint8)
        for name, values in truth.items():
            quantity = (self.model.parameters | {"m0": M0})[name]
            if np.ptp(values) > 0 or name == "b1":
                path = out / truth_file(self.model, name).replace("{subject}", label)
                write_nifti(path, grid, [whole(values * quantity.file_scale, np.nan)])
                write_json(
                    path.with_name(path.name.replace(".nii.gz", ".json")),
                    {"Units": quantity.file_unit, "SkullStripped": True},
                )
        signals = self.signals(truth)
        if self.settings.coils:
            raw_scans.write_coil_images(
                out / f"sub-{label}", grid, voxels, signals, truth, self.noise, self.settings.coils, random
            )
        volumes = (rician(whole(signal), sd, random) for signal, sd in zip(signals, self.noise, strict=True))
        if self.bids_suffix:
            self._write_bids(out / f"sub-{label}" / "anat", label, grid, volumes)
        else:
            write_nifti(out / f"sub-{label}" / "images.nii.gz", grid, volumes, volumes=self.model.volumes)

    def _write_bids(self, folder: Path, label: str, grid: Grid, volumes: Iterator[Array]) -> None:
        scans = [scan.as_table() for scan in self.model.scans]
        if self.bids_suffix == "MESE":
            repetition = {"RepetitionTimePreparation": scans[0]["tr"]} if "tr" in scans[0] else {}
            entity, sidecars = (
                "echo",
                [{"EchoTime": round(float(te), 9)} | repetition for te in echo_times(self.model.scans)],
            )
        else:
            fields = {"flip": "FlipAngle", "ti": "InversionTime", "te": "EchoTime", "tr": "RepetitionTimeExcitation"}
            entity, kind = ("flip", "SPGR") if self.bids_suffix == "VFA" else ("inv", "IR")
            sidecars = [
                {field: scan[key] for key, field in fields.items() if scan.get(key)} | {"PulseSequenceType": kind}
                for scan in scans
            ]
        for index, (volume, sidecar) in enumerate(zip(volumes, sidecars, strict=True), 1):
            write_nifti(folder / f"sub-{label}_{entity}-{index:02}_{self.bids_suffix}.nii.gz", grid, [volume])
            write_json(folder / f"sub-{label}_{entity}-{index:02}_{self.bids_suffix}.json", sidecar)


def truth_file(model: Model, name: str) -> str:
    label = (model.parameters | {"m0": M0})[name].file_label
    return f"{TRUTH}/sub-{{subject}}/{'fmap' if name == 'b1' else 'anat'}/sub-{{subject}}_{label}.nii.gz"


def plan_simulation(job: Job, overrides: Mapping[str, Any]) -> Simulation:
    """The phantom follows the job: what it fixes is fixed, and a field varies if it is known or estimated."""
    settings, problem = validate(SimulateTable, job.tables.simulate | dict(overrides), "simulate"), job.problem()
    spectrum = problem.model.name == "spectrum"
    tissue = settings.tissue or ("two-pool" if spectrum else problem.model.name)
    model = build_model(job.tables.model.model_copy(update={"tissue": tissue}), problem.model.scans, job.base)
    fields = [name for name in ("b1", "b0") if name in model.parameters]
    varying = [
        name
        for name in fields
        if name in (*problem.free, *job.known_maps) or (spectrum and name == "b1" and name not in problem.stated)
    ]
    stated = {
        name: value for name, value in problem.stated.items() if isinstance(value, float) and name in model.parameters
    }
    usual = {"b1": 1.0, "b0": 0.0} | ({"b0_myelin": 0.0} if spectrum and not settings.tissue else {}) | stated
    values = {label: tissue_values | usual for label, tissue_values in head.VALUES.items()}
    if not isinstance(model, ScanModel):  # a user's parameters take different places in their priors
        for label, row in values.items():
            row |= {
                name: float(parameter.span.quantile(label / 5))
                for name, parameter in model.parameters.items()
                if name not in usual
            }
    by_name = {name: label for label, name in head.NAMES.items()}
    for key, table in settings.values.items():
        if key not in by_name and not key.isdecimal():
            raise InputError(f"simulate.values.{key}: name a tissue ({', '.join(by_name)}) or the number of a label")
        where = f"simulate.values.{key}"
        parsed = {
            name: parse_value(parameter_named(model, name, where), value, f"{where}.{name}")
            for name, value in table.items()
        }
        label = by_name.get(key) or int(key)
        values[label] = values.get(label, values[head.WHITE]) | parsed
    white = model.signal(values[head.WHITE]).max() * values[head.WHITE]["m0"]
    noise = noise_by_volume(settings.noise or job.tables.input.noise or [white / 100], model)
    simulation = Simulation(
        model, settings, values, tuple(varying), noise, job.path(settings.labels) if settings.labels else None
    )
    if simulation.labels:
        present = set(simulation.anatomy(0)[2].tolist())
        if not present or present - values.keys():
            raise InputError(
                f"{simulation.labels} must have labels, each with values: add"
                f" [simulate.values.{min(present - values.keys(), default=1)}]"
            )
    return simulation


def _job_for(job: Job, simulation: Simulation, label: str) -> dict[str, Any]:
    def path(pattern: str) -> str:
        return pattern if simulation.settings.subjects else pattern.replace("{subject}", label)

    stem, tables = f"{TRUTH}/sub-{{subject}}/anat/sub-{{subject}}", job.tables
    source: dict[str, Any] = (
        {"bids": ".", "suffix": simulation.bids_suffix}
        if simulation.bids_suffix
        else {"images": path("sub-{subject}/images.nii.gz")}
    )
    known = {
        name: path(truth_file(simulation.model, name)) if name in job.known_maps else value
        for name, value in tables.input.known.items()
    }
    source |= {"mask": path(f"{stem}_desc-brain_mask.nii.gz"), "labels": path(f"{stem}_dseg.nii.gz"), "known": known}
    source["noise"] = simulation.noise[0] if np.ptp(simulation.noise) == 0 else simulation.noise
    model = tables.model.model_dump(exclude_defaults=True) | (
        {"function": str(job.base / tables.model.function)} if isinstance(tables.model.function, str) else {}
    )
    estimator = tables.estimator | (
        {"model": job.path(tables.estimator["model"])} if "model" in tables.estimator else {}
    )
    supplied = [
        {key: value for key, value in table.items() if key in ("sequence", "refocus")} for table in tables.scans[:1]
    ]
    scans = supplied if simulation.bids_suffix else tables.scans
    content = {
        "input": source,
        "scans": scans,
        "model": model,
        "estimator": estimator,
        "output": tables.output.model_dump(exclude_defaults=True) | {"dir": "derivatives/hpcqmri"},
    }
    return {name: _for_toml(table) for name, table in content.items() if table}


def _for_toml(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _for_toml(item) for key, item in value.items() if not callable(item)}
    if isinstance(value, list | tuple):
        return [_for_toml(item) for item in value]
    return float(value) if isinstance(value, float) else plain(value)


def simulate(job: Job, out: Path, cluster: Cluster, overrides: Mapping[str, Any]) -> Path:
    """Return the job file that maps the result."""
    with blame(job.name):
        simulation = plan_simulation(job, overrides)
    out, job_file = out.absolute(), out.absolute() / "job.toml"
    ours = job_file.exists() and job_file.read_bytes().startswith(_HEADING.encode())
    if not ours and (found := [*out.glob("job.toml"), *out.glob("sub-*"), *out.glob("dataset_description.json")]):
        raise InputError(f"{found[0]} exists, and `hpcqmri simulate` didn't write it. Choose another folder")
    count = simulation.settings.subjects or 1
    labels = [f"{number + 1:02}" for number in range(count)]
    with open_session(out, cluster) as session:
        write_text(job_file, f"{_HEADING}\n\n{tomli_w.dumps(_job_for(job, simulation, labels[0]))}")
        if simulation.bids_suffix:
            write_json(
                out / "dataset_description.json",
                {"Name": "A cohort simulated by hpcqmri", "BIDSVersion": "1.11.0", "DatasetType": "raw"},
            )
            write_text(out / ".bidsignore", "job.toml\nhpcqmri.log\n")
        tasks = [
            Task(f"simulate-{label}", "simulate", simulation.write_subject, (out, number, label))
            for number, label in enumerate(labels)
        ]
        raise_first_error(session.run(tasks))
    return job_file
