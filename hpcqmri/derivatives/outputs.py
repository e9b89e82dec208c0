"""The maps of a subject, and the names of their files."""

from collections.abc import Sequence
from dataclasses import dataclass

from hpcqmri.estimators.base import Estimator
from hpcqmri.physics.parameters import MISFIT, Quantity
from hpcqmri.spec.subjects import Name, Subject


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


def outputs_of(estimator: Estimator, chosen: Sequence[str]) -> list[Output]:
    """Everything but the status map and the spectrum."""
    outputs = []
    for quantity in estimator.quantities:
        if quantity.name in chosen or not chosen:
            outputs.append(Output(quantity.name, quantity, quantity.file_label))
            if estimator.gives_uncertainty:
                *entities, suffix = quantity.file_label.split("_")
                outputs.append(Output(f"sd_{quantity.name}", quantity, "_".join([*entities, "desc-sd", suffix])))
    return [*outputs, Output("rmse", MISFIT, MISFIT.file_label)]


def every_output(subject: Subject) -> list[Output]:
    spectrum = [SPECTRUM] if len(subject.estimator.spectrum_axis) else []
    return [*outputs_of(subject.estimator, subject.maps), STATUS, *spectrum]


def store_name(prefix: str) -> str:
    return f"zarr/{prefix}.zarr"


def files_of(subject: Subject) -> list[str]:
    """Relative to the dataset; the zarr store counts as one."""
    stems = [output.stem(subject.name) for output in every_output(subject)]
    files = [f"{stem}.{extension}" for stem in stems for extension in ("nii.gz", "json")]
    return [*files, f"{STATUS.stem(subject.name)}.tsv", store_name(subject.name.prefix)]
