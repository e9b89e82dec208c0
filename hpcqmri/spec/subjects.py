"""From a job to its subjects, each checked: every header and every sidecar, before any work."""

import glob
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from hpcqmri.arrays import digest
from hpcqmri.errors import InputError
from hpcqmri.estimators.base import Estimator
from hpcqmri.io import bids
from hpcqmri.io.image import Image, require_same_grid
from hpcqmri.io.maps import UNITS, KnownMap, with_stated_unit
from hpcqmri.io.nifti import halves
from hpcqmri.io.opening import open_image, open_map
from hpcqmri.io.paths import by_number, expand
from hpcqmri.spec.doubts import flip_warnings, protocol_warnings
from hpcqmri.spec.job import Job, KnownTable, noise_by_volume
from hpcqmri.spec.model import parse_priors
from hpcqmri.spec.recipe import Recipe
from hpcqmri.spec.validation import blame

LABELS = "labels"  # the role of a label map


@dataclass(frozen=True)
class Name:
    """One series of one subject, which gives one set of maps."""

    label: str  # as the user wrote it
    entities: tuple[tuple[str, str], ...] = ()

    @property
    def prefix(self) -> str:
        """The start of its file names. Only letters and digits get there."""
        return "_".join(f"{key}-{_alphanumeric(value)}" for key, value in (("sub", self.label), *self.entities))

    @property
    def folder(self) -> str:
        return "/".join(part for part in self.prefix.split("_") if part.startswith(("sub-", "ses-")))


@dataclass(frozen=True)
class Subject:
    name: Name
    recipe: Recipe
    estimator: Estimator
    images: tuple[str, ...]  # not Path objects, which would triple a large cohort's memory
    mask: Path | None = None
    labels: Path | None = None
    known: dict[str, KnownMap] = field(default_factory=dict)
    noise: tuple[float, ...] | None = None  # of each volume
    warnings: tuple[str, ...] = ()
    maps: tuple[str, ...] = ()  # to write; none stands for all
    bids: Path | None = None

    def open_images(self) -> list[Image]:
        images = [open_image(Path(path)) for path in self.images]
        require_same_grid(images)
        expected, found = self.estimator.problem.model.volumes, sum(image.volumes for image in images)
        if found != expected:
            files = self.images[0] if len(images) == 1 else f"the {len(images)} files from {self.images[0]} on"
            raise InputError(
                f"the scans describe {expected} volumes, but {found} were found in {files}. Correct `images` or "
                "[[scans]]; a DESS scan has two volumes, and a MESE scan one for each echo"
            )
        return images

    @property
    def files(self) -> dict[str, Path]:
        """Every file that its maps depend on, by role."""
        files = {f"image {number}": Path(path) for number, path in enumerate(self.images, 1)}
        files |= {"mask": self.mask} if self.mask else {}
        files |= {f"{name} map": known.path for name, known in self.known.items()}
        return _with_other_halves(files)

    @property
    def label_files(self) -> dict[str, Path]:
        """Those that only its statistics depend on."""
        return _with_other_halves({LABELS: self.labels} if self.labels else {})


def _with_other_halves(files: dict[str, Path]) -> dict[str, Path]:
    others = {
        f"{role} ({part})": half
        for role, path in files.items()
        for part, half in zip(("header", "data"), halves(path), strict=True)
        if half != path
    }
    return files | others


@dataclass(frozen=True)
class Cohort:
    subjects: list[Subject]
    refused: dict[Name, str]  # with the cause
    single: bool  # the job names one subject's files, so a fault in them is the job's
    everyone: list[Name]  # that the job finds, whether or not they were asked for

    @cached_property
    def participants(self) -> set[str]:
        """Those that were asked for, as "sub-01"."""
        return {Name(name.label).prefix for name in (*(subject.name for subject in self.subjects), *self.refused)}


def _alphanumeric(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9]", "", text) or digest(text)[:8]


def find_subjects(job: Job, wanted: Sequence[str] = ()) -> Cohort:
    source = job.tables.input
    with blame(job.name):
        _check_job(job)
        single = not source.bids and not any("{subject}" in pattern for pattern in source.images)
        labels = [source.subject.removeprefix("sub-")] if single else _labels(job)
    if missing := [label for label in wanted if label.removeprefix("sub-") not in labels and label not in labels]:
        raise InputError(
            f"there is no subject '{missing[0]}' among {', '.join(labels[:10])}{'...' * (len(labels) > 10)}"
        )
    cohort = Cohort([], {}, single, [Name(label.removeprefix("sub-") or label) for label in labels])
    labels = [label for label in labels if not wanted or label in wanted or f"sub-{label}" in wanted]
    taken = set()
    for name, found in _from_bids(job, labels) if source.bids else _from_patterns(job, labels):
        try:
            if name.prefix in taken:
                clash, label, name = (
                    name.prefix,
                    name.label,
                    replace(name, label=f"{name.label} {digest(name.label)[:6]}"),
                )
                raise InputError(
                    f"'{label}' and another subject would both be named {clash}; labels must differ in letters or"
                    " digits"
                )
            taken.add(name.prefix)
            if isinstance(found, InputError):
                raise found
            cohort.subjects.append(_checked(job, name, **found))
        except InputError as error:
            if single:
                raise
            cohort.refused[name] = str(error)
    if not cohort.subjects:
        name, cause = next(iter(cohort.refused.items()))
        raise InputError(f"none of the {len(cohort.refused)} subjects can be mapped. {name.prefix}: {cause}")
    return cohort


def _check_job(job: Job) -> None:
    """What is wrong for every subject is the job's fault, and is said once."""
    source = job.tables.input
    if not source.images and not source.bids:
        raise InputError("input.images is missing; give the images, or `bids` and `suffix` for a cohort")
    if source.bids and not source.suffix:
        raise InputError("input.suffix is missing; with `bids`, give MESE, VFA or IRT1")
    if source.bids:
        if len(job.tables.scans) > 1:
            raise InputError(
                "with `bids` the scans come from the sidecars; one [[scans]] table may supply what they lack"
            )
        _ = job.options, job.known_maps
        for table in job.tables.scans:
            allowed = ("sequence", "tr", "te", "refocus", "phase_increment", "flip", "ti", "echoes", "echo_spacing")
            if unknown := [key for key in table if key not in allowed]:
                raise InputError(f"scans[1]: unknown key '{unknown[0]}'. With `bids` it may hold: {', '.join(allowed)}")
        parse_priors(job.model([{"sequence": "ir", "ti": 1, "tr": 2}]), job.tables.model.priors)
    else:
        job.estimator()


def _labels(job: Job) -> list[str]:
    source = job.tables.input
    labels = set(bids.subject_labels(job.path(source.bids))) if source.bids else set()
    for pattern in source.images:
        full = str(job.path(pattern))
        escaped = glob.escape(full.removesuffix(pattern)) + pattern if full.endswith(pattern) else full
        parts = [re.escape(part).replace(r"\*", "[^/]*").replace(r"\?", "[^/]") for part in full.split("{subject}")]
        expression = parts[0] + "(?P<label>[^/]+?)" + "(?P=label)".join(parts[1:])
        paths = glob.glob(escaped.replace("{subject}", "*")) if len(parts) > 1 else []  # noqa: PTH207
        labels |= {match["label"] for path in paths if (match := re.fullmatch(expression, path))}
    if not labels:
        raise InputError(f"no subject was found in {job.path(source.bids or source.images[0])}. Check the path")
    return sorted(labels, key=by_number)


Found = Iterator[tuple[Name, dict[str, Any] | InputError]]


def _from_patterns(job: Job, labels: list[str]) -> Found:
    for label in labels:
        name = Name(label.removeprefix("sub-") or label)
        try:
            yield (
                name,
                {
                    "images": [path for pattern in job.tables.input.images for path in _expand(job, pattern, label)],
                    "label": label,
                },
            )
        except InputError as error:
            yield name, error


def _expand(job: Job, pattern: str, label: str, session: str = "") -> list[Path]:
    if re.search(r"[*?[]", pattern):
        label, session = glob.escape(label), glob.escape(session)
    return expand(job.base, pattern.replace("{subject}", label).replace("{session}", session))


def _from_bids(job: Job, labels: list[str]) -> Found:
    source = job.tables.input
    root, suffix = job.path(source.bids or ""), bids.SUFFIXES[source.suffix or ""]
    roots, top_level = [*map(job.path, source.derivatives), root], bids.sidecars_in(root, suffix)
    if missing := [folder for folder in roots if not folder.is_dir()]:
        raise InputError(f"{job.name}: the folder {missing[0]} in input.derivatives does not exist. Check the path")
    uneven_allowed = job.method != "nnls" or job.options.basis == "exponential"
    for label in labels:
        groups = bids.series(root, label, suffix)
        if not groups:
            yield Name(label), InputError(f"{root / f'sub-{label}'} has no *_{suffix}.nii or .nii.gz in anat/")
        for entities, files in groups.items():
            try:
                settings = bids.Settings(files, bids.metadata(root, files, top_level), next(iter(job.tables.scans), {}))
                order, scans = (
                    settings.mese(uneven_allowed) if suffix == "MESE" else getattr(settings, suffix.lower())()
                )
                found = {
                    "images": [files[i].path for i in order],
                    "label": label,
                    "scans": scans,
                    "warnings": settings.warnings,
                }
                if not source.mask:
                    found["mask"] = bids.companion(roots, label, dict(entities), "anat", "mask")
                if "b1" not in (*source.known, *job.tables.model.priors):
                    found["b1"] = bids.companion(roots, label, dict(entities), "fmap", "TB1map")
                yield Name(label, entities), found
            except InputError as error:
                yield Name(label, entities), error


def _checked(
    job: Job, name: Name, label: str, images: list[Path], scans: list[dict[str, Any]] | None = None,
    warnings: Sequence[str] = (), mask: Path | None = None, b1: Path | None = None,
) -> Subject:  # fmt: skip

    def one_file(pattern: str) -> Path:
        paths = _expand(job, pattern, label, dict(name.entities).get("ses", ""))
        if len(paths) > 1:
            raise InputError(f"{pattern} matches both {paths[0]} and {paths[1]}; it must name one file")
        return paths[0]

    source = job.tables.input
    known = {key: KnownMap(one_file(table.path), table.unit, table.nominal) for key, table in job.known_maps.items()}
    known |= {"b1": KnownMap(b1)} if b1 else {}
    with blame(f"the sidecars of {images[0].name}" if scans else job.name):
        estimator = job.estimator(scans, sorted(known)) if scans else job.estimator()
        problem = estimator.problem
        noise = tuple(noise_by_volume(source.noise, problem.model).tolist()) if source.noise else None
        for key, entry in known.items():
            choices = [*UNITS.get(problem.model.parameters[key].unit, ()), *(["degrees"] * (key == "b1"))]
            if entry.unit not in (None, *choices) or (entry.unit == "degrees") != (entry.nominal is not None):
                raise InputError(
                    f"input.known.{key}: the unit must be one of {', '.join(choices)}; `nominal` goes with degrees"
                )
    for entry in known.values():
        open_map(entry.path)
    known = {key: with_stated_unit(entry, problem.model.parameters[key]) for key, entry in known.items()}
    warnings = [*warnings, *protocol_warnings(estimator, job.tables.output.maps)]
    units = {
        key: KnownTable(path=str(entry.path), unit=entry.unit, nominal=entry.nominal) for key, entry in known.items()
    }
    subject = Subject(
        name,
        Recipe.of(job, estimator.problem, units),
        estimator,
        tuple(map(str, images)),
        one_file(source.mask) if source.mask else mask,
        one_file(source.labels) if source.labels else None,
        {key: known[key] for key in problem.known},
        noise,
        tuple(warnings),
        tuple(job.tables.output.maps),
        job.path(source.bids) if source.bids else None,
    )
    opened = subject.open_images()
    for path in (subject.mask, subject.labels):
        if path:
            open_map(path)
    return subject if scans else replace(subject, warnings=(*warnings, *flip_warnings(problem.model, opened)))
