"""The output folder: where things are, and the records of what has been done."""

import contextlib
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpcqmri.errors import InputError
from hpcqmri.estimators.base import Estimator
from hpcqmri.io.files import read_own_json, remove_partials, unchanged, write_json
from hpcqmri.physics.parameters import MISFIT, Quantity
from hpcqmri.runtime.session import STATE
from hpcqmri.spec.subjects import Name

FORMAT = 1
Record = dict[str, Any]


@dataclass(frozen=True)
class Output:
    """One map of one subject."""

    row: str  # in the fitted store
    quantity: Quantity
    label: str  # in file names and in the zarr store

    @property
    def title(self) -> str:
        return f"{self.quantity.title}, standard deviation" if self.row.startswith("sd_") else self.quantity.title

    def stem(self, name: Name) -> str:
        datatype = "fmap" if self.quantity.name == "b1" else "anat"
        return f"{name.folder}/{datatype}/{name.prefix}_{self.label}"


STATUS = Output("status", Quantity("status", "label", "Status of the fit"), "desc-status_dseg")
SPECTRUM = Output("spectrum", Quantity("spectrum", "arbitrary", "T2 spectrum"), "param-spectrum_map")


def outputs_of(estimator: Estimator, chosen: list[str]) -> list[Output]:
    """Everything but the status map and the spectrum."""
    outputs = []
    for quantity in estimator.quantities:
        if quantity.name in chosen or not chosen:
            outputs.append(Output(quantity.name, quantity, quantity.file_label))
            if estimator.gives_uncertainty:
                *entities, suffix = quantity.file_label.split("_")
                outputs.append(Output(f"sd_{quantity.name}", quantity, "_".join([*entities, "desc-sd", suffix])))
    return [*outputs, Output("rmse", MISFIT, MISFIT.file_label)]


def files_of(name: Name, estimator: Estimator, chosen: list[str]) -> list[str]:
    """Relative to the dataset; the zarr store counts as one."""
    outputs = [*outputs_of(estimator, chosen), STATUS, *([SPECTRUM] if len(estimator.spectrum_axis) else [])]
    files = [f"{output.stem(name)}.{extension}" for output in outputs for extension in ("nii.gz", "json")]
    return [*files, f"{STATUS.stem(name)}.tsv", f"zarr/{name.prefix}.zarr"]


@dataclass(frozen=True)
class Dataset:
    root: Path

    @property
    def run_path(self) -> Path:
        return self.root / STATE / "run.json"

    def record_path(self, prefix: str) -> Path:
        return self.root / STATE / "records" / f"{prefix}.json"

    def zarr_path(self, prefix: str) -> Path:
        return self.root / "zarr" / f"{prefix}.zarr"

    def page_path(self, prefix: str) -> Path:
        return self.root / f"{prefix}.html"

    def _read(self, path: Path) -> Record | None:
        content = read_own_json(path)
        if content and content["format"] > FORMAT:
            raise InputError(
                f"{self.root} has format {content['format']}, from a later release than this one; upgrade hpcqmri"
            )
        return content

    def run(self) -> Record | None:
        """The job, every subject met so far, and the causes of their failures. Only the driver writes it."""
        return self._read(self.run_path)

    def require_run(self) -> Record:
        if (run := self.run()) is None:
            raise InputError(f"{self.root} holds no run of `hpcqmri map`. Give the folder that the job writes to")
        return run

    def write_run(self, run: Record) -> None:
        write_json(self.run_path, run | {"format": FORMAT})

    def record(self, prefix: str) -> Record | None:
        """Ingest starts it with what the subject's results depend on; export completes it with `results`."""
        return self._read(self.record_path(prefix))

    def write_record(self, prefix: str, record: Record) -> None:
        write_json(self.record_path(prefix), record | {"format": FORMAT})

    def is_done(self, record: Record | None) -> bool:
        written = (record or {}).get("written")
        return written is not None and all(unchanged(self.root / file, stamp) for file, stamp in written.items())

    def remove(self, prefix: str) -> None:
        """Only what its record lists; folders go if that empties them. The record goes last, to survive a kill."""
        for file in [*(self.record(prefix) or {}).get("files", ()), self.page_path(prefix).name]:
            path = self.root / file
            if ".." in Path(file).parts or not path.is_relative_to(self.root):
                continue
            if path.suffix == ".zarr":
                shutil.rmtree(path, ignore_errors=True)
            path.unlink(missing_ok=True)
            remove_partials(path.parent, f"{prefix}_")
            with contextlib.suppress(OSError):
                for parent in Path(file).parents[:-1]:
                    (self.root / parent).rmdir()
        self.record_path(prefix).unlink(missing_ok=True)
