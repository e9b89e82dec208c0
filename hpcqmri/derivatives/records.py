"""The records of a run and of its subjects. They are stored data: add fields with defaults, and change none."""

import re
from typing import Any

import numpy as np
from pydantic import Field, field_validator

from hpcqmri.core.grid import Grid
from hpcqmri.core.schema import Record
from hpcqmri.estimators.pooling import POOLED_MAP, Pooled
from hpcqmri.io.storage.fingerprints import InputFile, OwnFile
from hpcqmri.preprocessing.base import Motion
from hpcqmri.spec.job_file import LABELS
from hpcqmri.spec.recipe import Recipe
from hpcqmri.spec.spaces import Space

FORMAT = 2
TISSUES = "tissues"  # the atlas of the classes that were found
TISSUE_CORES = "tissues-core"
PooledByAtlas = dict[str, dict[int, Pooled]]
_TISSUE_NAMES = {"white": r"wm|white([ _-]?matter)?", "grey": r"gm|gr[ae]y([ _-]?matter)?"}


def tissue_named(name: str | None) -> str | None:
    """Return "white" or "grey", if a region's name is one for that matter."""
    for tissue, pattern in _TISSUE_NAMES.items():
        if re.fullmatch(pattern, name or "", re.IGNORECASE):
            return tissue
    return None


def is_estimate(row: str) -> bool:
    """Return whether a map of this name is an estimate, and no uncertainty or misfit."""
    return row != "rmse" and not row.startswith("sd_")


class Statistics(Record):
    """Statistics of a map's values, in the unit of the map's file.

    All but the counts are None if no voxel has a value. `p01` to `p99` are percentiles.
    """

    voxels: int  # that count
    left_out: int | None = None  # as their values mean nothing; None in format 1, which counted every value
    p01: float | None = None
    p25: float | None = None
    median: float | None = None
    p75: float | None = None
    p99: float | None = None
    mean: float | None = None
    sd: float | None = None


class MapSummary(Statistics):
    """One map's statistics in the whole mask, and in each region of each atlas."""

    row: str  # the parameter's name, with sd_ before it for its uncertainty
    label: str  # the end of the file's name
    title: str
    unit: str
    response: float | None = None  # the share of a real change that it shows, if it leans on a prior
    regions: dict[int, Statistics] = Field(default_factory=dict)  # of an atlas that was given by a path alone
    atlases: dict[str, dict[int, Statistics]] = Field(default_factory=dict)  # the others

    @property
    def by_atlas(self) -> dict[str, dict[int, Statistics]]:
        """The statistics of all its regions, by atlas and label."""
        if self.regions:
            return {LABELS: self.regions} | self.atlases
        return dict(self.atlases)

    @property
    def is_estimate(self) -> bool:
        return is_estimate(self.row)


class ExampleFit(Record):
    """One voxel's measured and fitted signals, with a value for each volume, for the page."""

    title: str
    voxel: list[int]
    measured: list[float | None]
    fitted: list[float | None]
    spectrum: list[tuple[float, float]] = Field(default_factory=list)  # each line's T2 and share


class MapInSpace(Record):
    """One map of a series in another space."""

    label: str  # the end of its files' names
    title: str
    unit: str
    is_estimate: bool
    stem: str = ""  # of its files, relative to the dataset

    @property
    def image(self) -> str:
        """Its NIfTI file, relative to the dataset."""
        return f"{self.stem}.nii.gz"


class InSpace(Record):
    """A series in another space. One that only an atlas came from has neither maps nor a grid."""

    space: Space
    shape: tuple[int, int, int] | None
    affine: list[list[float]] | None
    smoothing: float | None  # mm
    with_tissues: bool  # the job classified them, so they may have weighted the smoothing
    inputs: dict[str, InputFile]  # by role
    is_registered: bool  # to the template by hpcqmri
    transform: str  # a sentence on how it got there
    maps: list[MapInSpace]
    view: str | None  # the file with the picture of its registration
    warnings: list[str]

    @property
    def grid(self) -> Grid | None:
        return Grid(self.shape, np.array(self.affine)) if self.shape else None

    @property
    def files(self) -> list[str]:
        """All that was written of it, relative to the dataset."""
        files = []
        for moved_map in self.maps:
            files += [moved_map.image, f"{moved_map.stem}.json"]
        if self.view:
            files.append(self.view)
        return files


class Results(Record):
    """What the summary and the pages show of a subject, beside its maps."""

    voxels: int
    status: dict[str, int]  # voxels, by the status's label
    bounds: dict[str, float]  # the share of voxels at each end of each range
    maps: list[MapSummary]
    noise: list[float]
    noise_source: str
    notes: list[str]
    warnings: list[str]
    label_warnings: list[str] = Field(default_factory=list)  # apart, as the labels may change
    region_names: dict[str, dict[int, str]] = Field(default_factory=dict)  # by atlas
    pooled: PooledByAtlas = Field(default_factory=dict)  # in the unit of the map's file; earlier releases made none
    motion: list[Motion] = Field(default_factory=list)
    anatomy_motion: Motion | None = None
    atlas_motions: dict[str, Motion] | None = None  # of each atlas's own image; earlier releases had one for all
    voxel_ml: float | None = None  # a voxel's volume; earlier releases kept none
    choices: list[str] = Field(default_factory=list)  # what the estimator chose by itself, in sentences
    spaces: dict[str, InSpace] = Field(default_factory=dict)  # by label
    examples: list[ExampleFit]
    echo_times: list[float] | None  # if the volumes are one decay
    centre: list[int]  # where the page cuts its planes
    placed: bool
    folder: str
    provenance: dict[str, Any]  # the keys that all its sidecars share

    @property
    def rounding_misfit(self) -> float:
        """A misfit below this is that of an exact fit."""
        return 1e-3 * max(self.noise)

    @property
    def is_masked(self) -> bool:
        """Whether it had a mask or a brain. Else its figures are of the whole object."""
        return bool(self.provenance.get("SkullStripped"))

    def by_tissue(self, summary: MapSummary) -> dict[str, Statistics]:
        """Return a map's statistics in white and grey matter, from the first atlas that names both."""
        for atlas in sorted(self.region_names, key=lambda name: name != TISSUES):
            regions = summary.by_atlas.get(atlas, {})
            tissues = {}
            for tissue in _TISSUE_NAMES:
                for label, name in self.region_names[atlas].items():
                    if label in regions and tissue_named(name) == tissue:
                        tissues[tissue] = regions[label]
            if len(tissues) == len(_TISSUE_NAMES):
                return tissues
        return {}

    def volume_ml(self, region: Statistics) -> float | None:
        """Return a region's volume inside the mask, with the voxels that statistics leave out."""
        if self.voxel_ml is None:
            return None
        return self.voxel_ml * (region.voxels + (region.left_out or 0))

    def pooled_in(self, summary: MapSummary, atlas: str) -> dict[int, Pooled]:
        """Return the regions' own estimates of a map, by label. Most maps and methods have none."""
        if summary.row != POOLED_MAP:
            return {}
        return self.pooled.get(atlas, {})

    @property
    def space_warnings(self) -> list[str]:
        """The warnings of all its other spaces, each once."""
        warnings = []
        for space in self.spaces.values():
            warnings += space.warnings
        return list(dict.fromkeys(warnings))

    @property
    def all_warnings(self) -> list[str]:
        return [*self.warnings, *self.label_warnings, *self.space_warnings]


class SubjectRecord(Record):
    """The stored record of one subject.

    Without `written` and `results` it only names the files that a commit is about to move into place.
    """

    format: int = FORMAT
    label: str
    token: str  # of the run that committed it
    recipe: Recipe | None = None
    description: dict[str, Any] | None = None  # in format 1, in place of the recipe
    inputs: dict[str, InputFile]  # by role
    files: list[str]  # all that it writes, relative to the dataset
    written: dict[str, OwnFile] | None = None
    results: Results | None = None
    lacks_spaces: bool = False  # its run has yet to write its maps in other spaces

    @field_validator("inputs", mode="before")
    @classmethod
    def _from_format_1(cls, inputs: dict[str, Any]) -> dict[str, Any]:
        tables = dict(inputs)
        for role, file in inputs.items():
            if isinstance(file, list):
                tables[role] = OwnFile(*file)._asdict()
        return tables


class FailureRecord(Record):
    """Why a subject's last try failed. Results that it had before stay."""

    format: int = FORMAT
    cause: str


class RunRecord(Record):
    """What all the runs in a folder share: the job's recipe, and the series that they have met."""

    format: int = FORMAT
    job: Recipe  # in format 1, only the priors and the estimator
    subjects: dict[str, str] = Field(default_factory=dict)  # the label of every series met so far, by its prefix
    errors: dict[str, str] = Field(default_factory=dict)  # by prefix, why the check refused a series
    everyone: dict[str, str] = Field(default_factory=dict)  # likewise, all the subjects that the job finds
    method: str | None = None  # the name that the latest run's job gave it; earlier releases kept none
    removed: list[str] = Field(default_factory=list)  # each removed subject's digest, as the input may still have it
    pools_regions: bool = False  # its regions have estimates of their own
    absent: dict[str, str] = Field(default_factory=dict)  # the label of each session without its scans, by prefix

    @property
    def method_name(self) -> str:
        """Its name in the tables."""
        return self.method or str(self.job.estimator["method"])


def without_labels(inputs: dict[str, InputFile]) -> dict[str, InputFile]:
    """Return the inputs that the maps themselves depend on, by role."""
    return {role: file for role, file in inputs.items() if not role.startswith(LABELS)}
