"""The maps of a subject, and the names of their files."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from hpcqmri.discovery.subjects import Anatomy, Name, Subject
from hpcqmri.estimators.base import Estimator
from hpcqmri.estimators.capabilities import spectrum_axis
from hpcqmri.estimators.pooling import POOLED_MAP, pooling
from hpcqmri.physics.parameters import B1, MISFIT, Quantity
from hpcqmri.runtime.session import STATE
from hpcqmri.spec.spaces import Space


@dataclass(frozen=True)
class Output:
    """One map of one subject."""

    row: str  # as the summary names it
    quantity: Quantity
    label: str  # in file names and in the zarr store

    @property
    def is_estimate(self) -> bool:
        """Whether it is a parameter's value, and no uncertainty or misfit."""
        return self.row == self.quantity.name and self.quantity != MISFIT

    @property
    def title(self) -> str:
        if self.row.startswith("sd_"):
            return f"{self.quantity.title}, standard deviation"
        return self.quantity.title

    def stem(self, name: Name) -> str:
        """Return its file for a series, without the extension and relative to the dataset."""
        return _stem(name, self.label)


def _stem(name: Name, label: str) -> str:
    """Return a map's file without its extension, relative to the dataset."""
    datatype = "fmap" if label.endswith(B1.file_label) else "anat"
    prefix = name.prefix
    # A name may hold `desc` only once, so the input's own, as in desc-preproc, joins ours.
    description = re.search(r"_desc-([^_]+)", prefix)
    if description and "desc-" in label:
        prefix = prefix.replace(description[0], "")
        label = label.replace("desc-", f"desc-{description[1]}+")
    return f"{name.folder}/{datatype}/{prefix}_{label}"


def stem_in_space(name: Name, space: Space, label: str) -> str:
    """Return a map's file in another space, without its extension and relative to the dataset.

    Scans that name a space or a resolution of their own keep that in `desc`.
    """
    displaced = ("space", "cohort", "res", "desc")
    entities = [pair for pair in name.entities if pair[0] not in displaced]
    entities += space.entities
    described = "+".join(value for key, value in name.entities if key in displaced)
    if described:
        entities.append(("desc", described))
    return _stem(Name(name.label, tuple(entities)), label)


STATUS = Output("status", Quantity("status", "label", "Status of the fit"), "desc-status_dseg")
SPECTRUM = Output("spectrum", Quantity("spectrum", "arbitrary", "T2 spectrum"), "param-spectrum_map")
DENOISED_UNI = Output("uni", Quantity("uni", "arbitrary", "UNI without its background"), "desc-denoised_UNIT1")
BRAIN_MASK = Output("brain", Quantity("brain", "label", "The brain, as deepbet found it"), "desc-brain_mask")
TISSUE_MAP = Output("tissues", Quantity("tissues", "label", "Grey matter, white matter and fluid"), "desc-tissues_dseg")


def written_quantities(estimator: Estimator, chosen: Sequence[str]) -> list[Quantity]:
    """Return the estimates and derived maps to write. An alias comes just before the estimate that it names."""
    derived_maps = estimator.only_for(chosen).results.derived
    quantities: list[Quantity] = []
    for quantity in estimator.quantities:
        aliases = [derived for derived in derived_maps if derived.is_alias and derived.sources == (quantity.name,)]
        if aliases or not chosen or quantity.name in chosen:
            quantities += [*aliases, quantity]
    quantities += [derived for derived in derived_maps if not derived.is_alias]
    return sorted(quantities, key=lambda quantity: quantity.name in ("b0", "b1"))  # the tissue comes first


def outputs_of(estimator: Estimator, chosen: Sequence[str]) -> list[Output]:
    """Return every map but the status and the spectrum."""
    outputs = []
    rows = estimator.results.rows
    for quantity in written_quantities(estimator, chosen):
        outputs.append(Output(quantity.name, quantity, quantity.file_label))
        if f"sd_{quantity.name}" in rows:
            *entities, suffix = quantity.file_label.split("_")
            outputs.append(Output(f"sd_{quantity.name}", quantity, "_".join([*entities, "desc-sd", suffix])))
    return [*outputs, Output("rmse", MISFIT, MISFIT.file_label)]


def every_output(subject: Subject) -> list[Output]:
    """Return all of a subject's maps. The first is its main estimate."""
    outputs = [*outputs_of(subject.estimator, subject.maps), STATUS]
    if len(spectrum_axis(subject.estimator)):
        outputs.append(SPECTRUM)
    if "uni" in subject.estimator.traits.images:
        outputs.append(DENOISED_UNI)
    return outputs


def pooled_output(subject: Subject) -> Output | None:
    """Return the map whose regions get estimates of their own, if the subject has such a map, and regions."""
    if not pooling(subject.estimator) or not (subject.atlases or subject.lesions or subject.anatomy.tissues):
        return None
    by_row = {output.row: output for output in outputs_of(subject.estimator, subject.maps)}
    return by_row.get(POOLED_MAP)


def store_name(prefix: str) -> str:
    """Return a series' zarr store, relative to the dataset."""
    return f"zarr/{prefix}.zarr"


def views_name(prefix: str) -> str:
    """Return the file of a series' `Views`, relative to the dataset."""
    return f"{STATE}/views/{prefix}.npz"


def registration_view_name(prefix: str, space: str) -> str:
    """Return the file with the picture of a series' registration to a template, relative to the dataset."""
    return f"{STATE}/views/{prefix}.{space}.npz"


def transform_name(name: Name, volume: int) -> str:
    """Return the transform's file name for the scan that begins with this volume, counted from 1."""
    return f"{name.folder}/anat/{name.prefix}_from-volume{volume}_to-volume1_mode-image_xfm.txt"


def anatomy_transform_name(name: Name) -> str:
    """Return the file of the rigid transform that moves the anatomical image to the first scan."""
    return f"{name.folder}/anat/{name.prefix}_from-anatomy_to-volume1_mode-image_xfm.txt"


def anatomy_files(name: Name, anatomy: Anatomy) -> list[str]:
    """Return the files that the steps of [anatomy] add to a series, relative to the dataset."""
    files = []
    if anatomy.registers:
        files.append(anatomy_transform_name(name))
    if anatomy.brain:
        files += [f"{BRAIN_MASK.stem(name)}.{ending}" for ending in ("nii.gz", "json")]
    if anatomy.tissues:
        files += [f"{TISSUE_MAP.stem(name)}.{ending}" for ending in ("nii.gz", "json", "tsv")]
    return files


def files_of(subject: Subject) -> list[str]:
    """Return a subject's files, relative to the dataset; the zarr store counts as one."""
    files = []
    for output in every_output(subject):
        stem = output.stem(subject.name)
        files += [f"{stem}.nii.gz", f"{stem}.json"]
    files += [transform_name(subject.name, volumes[0] + 1) for volumes in subject.moving_scans]
    return [
        *files,
        *anatomy_files(subject.name, subject.anatomy),
        f"{STATUS.stem(subject.name)}.tsv",
        store_name(subject.name.prefix),
        views_name(subject.name.prefix),
    ]
