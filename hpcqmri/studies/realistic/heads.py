"""A simulated head, mapped in several ways and read beside its truth."""

from dataclasses import dataclass
from pathlib import Path

from hpcqmri.core.arrays import Array, digest
from hpcqmri.core.presets import preset
from hpcqmri.io.images.opening import open_image
from hpcqmri.io.text import read_toml
from hpcqmri.spec.job import load_job
from hpcqmri.studies.study import Study, Tables
from hpcqmri.workflows.mapping.control.run import run_job
from hpcqmri.workflows.simulate.files import TRUTH
from hpcqmri.workflows.simulate.run import simulate


@dataclass(frozen=True)
class Maps:
    """The images of the only subject in a folder, by the end of their names, such as "T1map"."""

    folder: Path

    def __getitem__(self, label: str) -> Array:
        (path,) = self.folder.glob(f"sub-01/*/sub-01_{label}.nii.gz")
        return open_image(path).read()[..., 0]


@dataclass(frozen=True)
class Head:
    """A simulated subject, and the job file that maps it."""

    study: Study
    job: Path

    @classmethod
    def of(cls, study: Study, name: str, changes: Tables | None = None, **settings: float | str) -> "Head":
        """Simulate the preset `name`, with the tables of `changes` in place of its own."""
        tables = read_toml(preset(name)) | (changes or {})
        folder = study.folder / "runs" / f"{name}-{digest(changes, settings)[:8]}"
        return cls(study, simulate(load_job(tables), folder, study.cluster, settings))

    @property
    def truth(self) -> Maps:
        return Maps(self.job.parent / TRUTH)

    def mapped(self, scans: list[Tables] | None = None, **changes: Tables) -> Maps:
        """Map the head. Each change is a table's keys, and `scans` describe the protocol in place of the true ones."""
        tables: Tables = read_toml(self.job)
        if scans:
            tables["scans"] = scans
        if tables["estimator"]["method"] == "perk":
            tables["estimator"] |= self.study.perk()
        for name, keys in (changes | {"output": {"report": False}}).items():
            tables[name] = tables.get(name, {}) | keys
        out = self.job.parent / f"maps-{digest(changes, scans)[:8]}"
        run_job(load_job(tables, self.job.parent), out, self.study.cluster, overwrite=True)
        return Maps(out)
