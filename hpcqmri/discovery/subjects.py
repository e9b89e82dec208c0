"""A subject that has been checked: its name, its recipe and its files."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from hpcqmri.core.arrays import digest
from hpcqmri.discovery.routes import OutputSpace, Route
from hpcqmri.estimators.base import Estimator
from hpcqmri.io.freesurfer import image_beside
from hpcqmri.io.images.nifti import halves
from hpcqmri.io.images.stack import Stack
from hpcqmri.io.images.units import KnownMap
from hpcqmri.spec.job_file import LABELS
from hpcqmri.spec.recipe import Recipe, Settings

ANATOMICAL_IMAGE = "anatomical image"  # its role among a subject's files
LESION_MASK = f"{LABELS}, lesion mask"  # likewise


@dataclass(frozen=True)
class Atlas:
    """A label map with the table that names its regions, or a set of probability maps."""

    labels: Path
    names: Path | None
    probabilities: tuple[Path, ...] = ()  # in place of labels; `labels` is then the first
    route: Route | None = None  # if it is in a template's space

    @property
    def pattern(self) -> str:
        """What a job would call it."""
        name = self.labels.name
        if self.probabilities:
            name = re.sub(r"_label-[^_]+", "_label-*", name)
        return str(self.labels.with_name(name))

    def files(self, role: str) -> dict[str, Path]:
        """Return all that its regions depend on, by roles that start with its own."""
        files = {role: self.labels}
        if self.names:
            files[f"{role}, named"] = self.names
        for number, path in enumerate(self.probabilities[1:], 2):
            files[f"{role}, class {number}"] = path
        if self.route:
            files |= {f"{role}, {role_in_route}": path for role_in_route, path in self.route.files.items()}
        return files


@dataclass(frozen=True)
class Anatomy:
    """The plan for a series' anatomy: its image, what moves with that image, and what is found on it."""

    image: Path | None = None
    registers: bool = False  # else the image's header places it
    moves: frozenset[Path] = frozenset()  # the mask and label maps that were drawn on it
    brain: bool = False
    tissues: bool = False
    classified_on: str | None = None  # the map that gives the tissues, without an image
    warnings: tuple[str, ...] = ()
    shared_mask: bool = False  # it serves other sessions too, and can't follow the head
    image_size: int = 0  # voxels, of the largest image
    further: tuple[tuple[Path, Path], ...] = ()  # each label map that was drawn on another image, and that image

    @property
    def further_images(self) -> list[Path]:
        """The other anatomical images that are registered, each once."""
        return list(dict.fromkeys(image for _, image in self.further))

    @property
    def steps(self) -> list[str]:
        """The names of the steps that come before the fit, in order."""
        steps = []
        if self.registers:
            steps.append("align")
        if self.brain:
            steps.append("brain")
        if self.tissues and self.image:
            steps.append("tissues")
        return steps


@dataclass(frozen=True)
class Name:
    """One series of one subject, which gives one set of maps."""

    label: str  # as the user wrote it
    entities: tuple[tuple[str, str], ...] = ()

    @cached_property
    def prefix(self) -> str:
        """The start of its file names. Only letters, digits and + get there."""
        return "_".join(f"{key}-{_alphanumeric(value)}" for key, value in (("sub", self.label), *self.entities))

    @property
    def folder(self) -> str:
        """Its folder within a dataset, such as "sub-01/ses-2"."""
        return "/".join(entity for entity in self.prefix.split("_") if entity.startswith(("sub-", "ses-")))

    @property
    def session(self) -> str | None:
        """Its session as the input spells it, if it has one."""
        return dict(self.entities).get("ses")


def participant_of(prefix: str) -> str:
    """Return the "sub-01" of "sub-01_ses-2"."""
    return prefix.partition("_")[0]


def session_in(prefix: str) -> str | None:
    """Return the "2" of "sub-01_ses-2"."""
    match = re.search(r"_ses-([^_.]+)", prefix)
    if not match:
        return None
    return match[1]


def session_named(label: str) -> str:
    """Return a session as file names have it, from what a user typed."""
    return _alphanumeric(label.removeprefix("ses-") or label)


def counted_unit(prefixes: Collection[str]) -> str:
    """Return what these series are, in the plural: subjects, sessions, or only series."""
    if len(set(map(participant_of, prefixes))) == len(prefixes):
        return "subjects"
    sessions = {(participant_of(prefix), session_in(prefix)) for prefix in prefixes}
    if len(sessions) == len(prefixes):
        return "sessions"
    return "series"


@dataclass(frozen=True)
class Subject:
    """One checked series, with all that its tasks need: its files, its recipe and its estimator. It has no voxels."""

    name: Name
    recipe: Recipe
    estimator: Estimator
    images: tuple[str, ...]  # not Path objects, which would triple a large cohort's memory
    grid_size: int = 0  # voxels
    mask: Path | None = None
    atlases: dict[str, Atlas] = field(default_factory=dict)
    known: dict[str, KnownMap] = field(default_factory=dict)
    noise: tuple[float, ...] | None = None  # of each volume
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    maps: tuple[str, ...] = ()  # to write; none stands for all
    bids: Path | None = None
    discovered: tuple[str, ...] = ()  # the roles of files that the job didn't name
    anatomy: Anatomy = Anatomy()
    stand_ins: tuple[str, ...] = ()  # scans' keys whose values are unknown
    resample: bool = True
    field_strength: float | None = None  # T
    overruled: tuple[str, ...] = ()  # scans' keys in which the job wins over the sidecars
    lesions: Path | None = None  # their mask
    spaces: tuple[OutputSpace, ...] = ()

    def open_stack(self) -> Stack:
        """Open its images as one stack, with the volumes in the order of the scans."""
        model = self.estimator.problem.model
        return Stack(
            self.images, self.recipe.reading.arrangement, model.may_be_signed, aligned=not self.recipe.pipeline.aligns
        )

    @property
    def acquisitions(self) -> list[list[int]]:
        """The volumes of each scan. That of the first file leads, however the sidecars sorted them."""
        first = self.recipe.reading.arrangement.first_stored
        return sorted(self.estimator.problem.model.acquisitions, key=lambda volumes: first not in volumes)

    @property
    def moving_scans(self) -> list[list[int]]:
        """The scans that are registered to the first."""
        if not self.recipe.pipeline.aligns:
            return []
        return self.acquisitions[1:]

    @property
    def preprocessing_seconds(self) -> float:
        """The rough cost of the steps that rewrite its scans."""
        per_voxel = sum(step.seconds_per_voxel for step in self.recipe.pipeline.on_scans)
        return per_voxel * self.grid_size * len(self.acquisitions)

    @property
    def may_have_moved(self) -> bool:
        """Whether it has several scans that aren't registered to each other."""
        return not self.recipe.pipeline.aligns and len(self.estimator.problem.model.acquisitions) > 1

    @property
    def mask_follows_anatomy(self) -> bool:
        """Whether its mask comes from the anatomy: by brain extraction, or as it was drawn on the anatomical image."""
        return self.anatomy.brain or self.mask in self.anatomy.moves

    @property
    def files(self) -> dict[str, Path]:
        """Every file that its maps depend on, by role."""
        files = {f"image {number}": Path(path) for number, path in enumerate(self.images, 1)}
        if self.mask:
            files["mask"] = self.mask
        if self.anatomy.image and self.mask_follows_anatomy:
            files[ANATOMICAL_IMAGE] = self.anatomy.image
        files |= {f"{name} map": known.path for name, known in self.known.items()}
        for name, known in self.known.items():
            if known.others:
                files[f"second {name} image"] = known.others[0]
            for number, path in enumerate(known.others[1:], 3):
                files[f"{name} image {number}"] = path
        return _with_other_halves(files)

    @property
    def routes(self) -> list[Route]:
        """The routes of its spaces and of its atlases, each once."""
        routes = [space.route for space in self.spaces]
        routes += [atlas.route for atlas in self.atlases.values() if atlas.route]
        return list(dict.fromkeys(routes))

    @property
    def own_atlases(self) -> dict[str, Atlas]:
        """Those that were drawn on its own head, and not on a template."""
        return {name: atlas for name, atlas in self.atlases.items() if not atlas.route}

    @property
    def label_files(self) -> dict[str, Path]:
        """The files that only its statistics depend on."""
        files = self.own_label_files
        for name, atlas in self.atlases.items():
            if atlas.route:
                files |= atlas.files(role_of_atlas(name))
        return files

    @property
    def own_label_files(self) -> dict[str, Path]:
        """Those files, without what only a template's atlases need."""
        files = {}
        if self.anatomy.image:
            files[f"{LABELS}, {ANATOMICAL_IMAGE}"] = self.anatomy.image
        for name, atlas in self.own_atlases.items():
            files |= atlas.files(role_of_atlas(name))
        if self.lesions:
            files[LESION_MASK] = self.lesions
        for number, image in enumerate(self.anatomy.further_images, 2):
            files[f"{LABELS}, {ANATOMICAL_IMAGE} {number}"] = image
        return _with_other_halves(files)

    @property
    def label_keys(self) -> Settings:
        """Its atlases, as [input] would name them. A job states one image, so those that need another are left out."""
        astray = {path for path, image in self.anatomy.further if image != image_beside(path)}
        atlases = {name: atlas for name, atlas in self.own_atlases.items() if atlas.labels not in astray}
        tables = {
            "labels": {name: atlas.pattern for name, atlas in atlases.items()},
            "label_names": {name: str(atlas.names) for name, atlas in atlases.items() if atlas.names},
        }
        keys: Settings = {key: table for key, table in tables.items() if table}
        if list(atlases) == [LABELS]:  # a path alone then names it
            keys = {key: table[LABELS] for key, table in keys.items()}
        if self.lesions and self.lesions not in astray:
            keys["lesions"] = str(self.lesions)
        return keys

    @property
    def anatomy_keys(self) -> Settings:
        """Its [anatomy], as a job would state it. A stated image would move a mask that now stays."""
        anatomy = self.anatomy
        keys: Settings = {}
        if anatomy.image and (self.mask is None or self.mask in anatomy.moves):
            keys["image"] = str(anatomy.image)
        if self.recipe.anatomy.get("brain"):
            keys["brain"] = True
        if anatomy.tissues:
            keys["tissues"] = True
        return keys


def role_of_atlas(name: str) -> str:
    """Return the role of an atlas's label map among a subject's files, such as "labels of aseg"."""
    if name == LABELS:
        return LABELS
    return f"{LABELS} of {name}"


def _with_other_halves(files: dict[str, Path]) -> dict[str, Path]:
    """Add the second file of each image that is stored as a header and its data."""
    whole = dict(files)
    for role, path in files.items():
        header, data = halves(path)
        if header != path:
            whole[f"{role} (header)"] = header
        if data != path:
            whole[f"{role} (data)"] = data
    return whole


@dataclass(frozen=True)
class Cohort:
    """A job's series after their checks: those that can be mapped, and why the others can't."""

    subjects: list[Subject]
    refused: dict[Name, str]  # with the cause
    single: bool  # the job names one subject's files, so a fault in them is the job's
    everyone: list[Name]  # that the job finds, whether or not they were asked for
    by_name: bool  # the user named the subjects that were asked for
    dropped: dict[Name, str] = field(default_factory=dict)  # finished, but no longer fetched; with a file's message
    sessions: frozenset[str] = frozenset()  # that were asked for, as in file names; none stands for all
    absent: list[Name] = field(default_factory=list)  # sessions without its scans, if the job is one of several
    example: Subject | None = None  # one that wasn't asked for, if none of those shows what the job's problem is

    @property
    def shows_problem(self) -> bool:
        """Whether any series has scans from which the job's problem follows."""
        return bool(self.subjects or self.dropped or self.example)

    @cached_property
    def participants(self) -> set[str]:
        """The participants that were asked for, as "sub-01"."""
        return {Name(name.label).prefix for name in (*self.names, *self.absent)}

    @property
    def names(self) -> list[Name]:
        """The series that were asked for and found, whatever became of them."""
        return [*(subject.name for subject in self.subjects), *self.refused, *self.dropped]

    def asks_for(self, prefix: str) -> bool:
        """Return whether a series is of a participant and a session that were asked for."""
        if self.sessions and session_in(prefix) not in self.sessions:
            return False
        return participant_of(prefix) in self.participants

    def replaces(self, prefix: str) -> bool:
        """Return whether --overwrite removes these results: not if it can't remake them, unless they were named."""
        return prefix in self._mappable or (self.by_name and prefix in self.vanished([prefix]))

    def vanished(self, prefixes: Iterable[str]) -> list[str]:
        """Return those series of the subjects asked for that the input no longer has."""
        lost = [prefix for prefix in prefixes if self.asks_for(prefix) and prefix not in self._mappable]
        return [prefix for prefix in lost if participant_of(prefix) not in self._unread_participants]

    @cached_property
    def _unread_participants(self) -> set[str]:
        return {participant_of(name.prefix) for name in (*self.refused, *self.dropped)}

    @cached_property
    def _mappable(self) -> set[str]:
        return {subject.name.prefix for subject in self.subjects}


def _alphanumeric(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9+]", "", text) or digest(text)[:8]
