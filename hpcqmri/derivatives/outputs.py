"""The maps of a subject, and the names of their files."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from hpcqmri.estimators.base import Estimator
from hpcqmri.physics.parameters import MISFIT, T2_STAR, Quantity
from hpcqmri.runtime.session import STATE
from hpcqmri.spec.subjects import Name, Subject


@dataclass(frozen=True)
class Output:
    """One map of one subject."""

    row: str  # as the summary names it
    quantity: Quantity
    label: str  # in file names and in the zarr store

    @property
    def fitted_row(self) -> str:
        return self.row.replace(T2_STAR.name, "t2") if self.quantity is T2_STAR else self.row

    @property
    def title(self) -> str:
        return f"{self.quantity.title}, standard deviation" if self.row.startswith("sd_") else self.quantity.title

    def stem(self, name: Name) -> str:
        datatype = "fmap" if self.quantity.name == "b1" else "anat"
        prefix = name.prefix
        label = self.label
        # A name may hold `desc` only once, so the input's own, as in desc-preproc, joins ours.
        if (own := re.search(r"_desc-([^_]+)", prefix)) and "desc-" in label:
            prefix = prefix.replace(own[0], "")
            label = label.replace("desc-", f"desc-{own[1]}+")
        return f"{name.folder}/{datatype}/{prefix}_{label}"


STATUS = Output("status", Quantity("status", "label", "Status of the fit"), "desc-status_dseg")
SPECTRUM = Output("spectrum", Quantity("spectrum", "arbitrary", "T2 spectrum"), "param-spectrum_map")


def written_quantities(estimator: Estimator, chosen: Sequence[str]) -> list[Quantity]:
    """T2* is written under its own name, and under that of T2 as well."""
    quantities = []
    for quantity in estimator.quantities:
        is_t2_star = quantity.name == "t2" and estimator.problem.model.decays_with_t2_star
        names = [T2_STAR, quantity] if is_t2_star else [quantity]
        if not chosen or any(name.name in chosen for name in names):
            quantities += names
    return sorted(quantities, key=lambda quantity: quantity.name in ("b0", "b1"))  # the tissue comes first


def outputs_of(estimator: Estimator, chosen: Sequence[str]) -> list[Output]:
    """Everything but the status map and the spectrum."""
    outputs = []
    for quantity in written_quantities(estimator, chosen):
        outputs.append(Output(quantity.name, quantity, quantity.file_label))
        if outputs[-1].fitted_row in estimator.with_uncertainty:
            *entities, suffix = quantity.file_label.split("_")
            outputs.append(Output(f"sd_{quantity.name}", quantity, "_".join([*entities, "desc-sd", suffix])))
    return [*outputs, Output("rmse", MISFIT, MISFIT.file_label)]


def every_output(subject: Subject) -> list[Output]:
    spectrum = [SPECTRUM] if len(subject.estimator.spectrum_axis) else []
    return [*outputs_of(subject.estimator, subject.maps), STATUS, *spectrum]


def store_name(prefix: str) -> str:
    return f"zarr/{prefix}.zarr"


def views_name(prefix: str) -> str:
    return f"{STATE}/views/{prefix}.npz"


def transform_name(name: Name, volume: int) -> str:
    """For the scan that begins with this volume, counted from 1."""
    return f"{name.folder}/anat/{name.prefix}_from-volume{volume}_to-volume1_mode-image_xfm.txt"


def files_of(subject: Subject) -> list[str]:
    """Relative to the dataset; the zarr store counts as one."""
    stems = [output.stem(subject.name) for output in every_output(subject)]
    files = [f"{stem}.{extension}" for stem in stems for extension in ("nii.gz", "json")]
    files += [transform_name(subject.name, volumes[0] + 1) for volumes in subject.moving_scans]
    return [
        *files,
        f"{STATUS.stem(subject.name)}.tsv",
        store_name(subject.name.prefix),
        views_name(subject.name.prefix),
    ]
