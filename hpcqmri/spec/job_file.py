"""The tables and keys of a job file."""

import re
from enum import Enum
from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from hpcqmri.calibration.flip_angles import FlipScan
from hpcqmri.core.errors import suggest
from hpcqmri.core.schema import AnyCase, AnyCaseKeys, OneOrMany, Positive, Table, word
from hpcqmri.io.bids_suffixes import SUFFIXES
from hpcqmri.preprocessing.steps import STEPS
from hpcqmri.spec.model import ModelTable
from hpcqmri.spec.scans import scan_keys
from hpcqmri.spec.spaces import smoothing_width, valid_spaces
from hpcqmri.spec.validation import TomlTable

LABELS = "labels"  # the name of an atlas that is given by a path alone, and the start of every atlas's role
LESIONS = "lesions"  # the name of the atlas that a lesion mask gives


def _path_as_text(value: object) -> object:
    if isinstance(value, Path):
        return str(value)
    return value


def _number_as_text(value: object) -> object:
    """Take a name that was typed as a number too."""
    if type(value) is int:
        return str(value)
    return value


def _in_one_line(value: object) -> object:
    if type(value) in (str, int):
        return " ".join(str(value).split())
    return value


def _by_atlas(value: object) -> object:
    """Take a lone path as the atlas `LABELS`."""
    if isinstance(value, dict):
        return value
    if value is None:
        return {}
    return {LABELS: value}


def _suffix_name(text: str) -> str:
    """Return one of our suffixes in lower case, and any other as it was typed."""
    text = text.strip()
    if not re.fullmatch("[A-Za-z0-9]+", text):
        raise ValueError("must be letters and digits, as at the end of a BIDS file's name, such as MESE")
    if text.upper() in SUFFIXES:
        return text.lower()
    return text


LooseTable = Annotated[TomlTable, AnyCaseKeys]
PathText = Annotated[str, BeforeValidator(_path_as_text), Field(min_length=1, max_length=4096)]
ByAtlas = Annotated[dict[str, PathText], BeforeValidator(_by_atlas)]
SuffixName = Annotated[str, AfterValidator(_suffix_name)]
Noise = Annotated[list[Annotated[Positive, Field(ge=1e-30, le=1e30)]], OneOrMany]
MethodName = Annotated[str, BeforeValidator(_in_one_line), Field(min_length=1, max_length=255)]


class Exempt(Enum):
    """Marks the keys that stay out of the recipe. Every other key is in it, whenever it was added."""

    FINDS_FILES = "results depend on the files' content, not on where they are"
    NO_REFIT = "it changes no fitted value"


class KnownTable(Table):
    """An entry of `[input.known]` that is a file: a map in its `unit`, or the images of a raw B1 `scan`."""

    path: Annotated[PathText, Exempt.FINDS_FILES]
    unit: Annotated[str, AnyCase] | None = None
    nominal: Positive | None = None
    scan: FlipScan | None = None
    second: Annotated[Annotated[list[PathText], OneOrMany] | None, Exempt.FINDS_FILES] = None


class InputTable(Table):
    """The `[input]` table: where the images, masks and known maps are, and how their volumes are read."""

    images: Annotated[list[PathText], OneOrMany, Exempt.FINDS_FILES] = Field(default_factory=list)
    bids: Annotated[PathText | None, Exempt.FINDS_FILES] = None
    suffix: Annotated[SuffixName | None, Exempt.FINDS_FILES] = None
    derivatives: Annotated[list[PathText], OneOrMany, Exempt.FINDS_FILES] = Field(default_factory=list)
    mask: Annotated[PathText | None, Exempt.FINDS_FILES] = None
    labels: Annotated[ByAtlas, Exempt.NO_REFIT] = Field(default_factory=dict)
    label_names: Annotated[ByAtlas, Exempt.NO_REFIT] = Field(default_factory=dict)
    lesions: Annotated[PathText | None, Exempt.NO_REFIT] = None
    resample: bool = True
    drop: Annotated[list[Annotated[int, Field(ge=1)]], OneOrMany] = Field(default_factory=list)
    gain: Annotated[list[Positive], OneOrMany] = Field(default_factory=list)
    noise: Noise | None = None
    subject: Annotated[
        str, BeforeValidator(_number_as_text), Field(min_length=1, max_length=100), Exempt.FINDS_FILES
    ] = "01"
    known: LooseTable = Field(default_factory=dict)
    # Keys of [[scans]] that win over the sidecars. The recipe has the scans that result.
    overrule: Annotated[list[Annotated[str, AnyCase]], OneOrMany, Exempt.FINDS_FILES] = Field(default_factory=list)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.images and self.bids:
            raise ValueError("give `images` or `bids`, not both")
        for key in self.overrule:
            if key not in scan_keys():
                raise ValueError(f"overrule has '{key}', which is no key of [[scans]]. {suggest(key, scan_keys())}")
        unknown = sorted(self.label_names.keys() - {*self.labels, LABELS})
        if unknown:
            raise ValueError(
                f"label_names has '{unknown[0]}', which is no atlas in `labels`. {suggest(unknown[0], self.labels)}"
            )
        return self


def _chosen_steps(table: TomlTable) -> dict[str, str]:
    choices = {step.key: step.choice for step in STEPS}
    for key, value in table.items():
        if key not in choices:
            raise ValueError(f"unknown key '{key}'. {suggest(str(key), choices)}")
        if value is not None and word(value) != choices[key]:
            raise ValueError(f"{key} = {value!r} should be '{choices[key]}'")
    return {key: choice for key, choice in choices.items() if table.get(key)}


class AnatomyTable(Table):
    """The `[anatomy]` table: the anatomical image, and whether the brain, its tissues and atlases are found on it."""

    image: Annotated[PathText | None, Exempt.FINDS_FILES] = None
    brain: bool = False
    tissues: Annotated[bool, Exempt.NO_REFIT] = False
    atlases: Annotated[list[PathText], OneOrMany, Exempt.NO_REFIT] = Field(default_factory=list)


class OutputTable(Table):
    """The `[output]` table: which maps are written, where, and in which spaces."""

    dir: PathText = "maps"
    maps: Annotated[list[Annotated[str, AnyCase]], OneOrMany] = Field(default_factory=list)
    report: bool = True
    method: MethodName | None = None
    spaces: Annotated[list[str], OneOrMany, AfterValidator(valid_spaces)] = Field(default_factory=list)
    tissue_smoothing: Annotated[float, BeforeValidator(smoothing_width)] | None = None  # mm


class JobFile(Table):
    """The tables of a job file. A `LooseTable` is checked later, by the sequence, estimator or command it is for."""

    input: InputTable = Field(default_factory=InputTable)
    preprocess: Annotated[LooseTable, AfterValidator(_chosen_steps)] = Field(default_factory=dict)
    anatomy: AnatomyTable = Field(default_factory=AnatomyTable)
    scans: Annotated[list[LooseTable], OneOrMany] = Field(default_factory=list)
    model: ModelTable
    estimator: LooseTable = Field(default_factory=dict)
    output: Annotated[OutputTable, Exempt.NO_REFIT] = Field(default_factory=OutputTable)
    simulate: Annotated[LooseTable, Exempt.NO_REFIT] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check(self) -> Self:
        suffix = self.input.suffix
        if suffix and suffix.upper() not in SUFFIXES and not self.model.is_custom:
            raise ValueError(
                f"input.suffix = {suffix!r} is unknown, which only tissue = 'custom' allows."
                f" {suggest(suffix.upper(), SUFFIXES)}"
            )
        return self
