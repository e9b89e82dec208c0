"""From a job to its subjects, each checked: every header and every sidecar, before any work."""

import glob
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from hpcqmri.arrays import digest
from hpcqmri.errors import InputError, suggest
from hpcqmri.io import bids
from hpcqmri.io.companions import Companion, Roots, Search
from hpcqmri.io.flip_scans import FlipFiles
from hpcqmri.io.image import REGISTER, require_same_grid
from hpcqmri.io.label_names import read_label_names, table_beside
from hpcqmri.io.opening import open_image, open_map
from hpcqmri.io.paths import by_number, expand, is_glob
from hpcqmri.io.sidecar import Sidecar
from hpcqmri.io.units import KnownMap, require_valid_unit, with_sidecar
from hpcqmri.physics.sequences import SEQUENCES
from hpcqmri.remarks import Remarks, listed
from hpcqmri.spec.doubts import protocol_warnings
from hpcqmri.spec.job import LABELS, Job, noise_by_volume
from hpcqmri.spec.matching import match_scans, needs_sidecars
from hpcqmri.spec.model import parse_priors
from hpcqmri.spec.recipe import Recipe
from hpcqmri.spec.sidecar_scans import Table, bids_scans
from hpcqmri.spec.subjects import Atlas, Cohort, Name, Subject
from hpcqmri.spec.validation import blame
from hpcqmri.spec.volumes import File, Volume, arrange, list_volumes, open_files, without_strays


@dataclass
class _Found:
    """A subject's series, before its job is posed."""

    label: str  # as it stands in paths
    first_file: File  # as they were given
    volumes: list[Volume]
    scans: list[Table] | None  # None for the job's own
    remarks: Remarks
    companions: dict[str, Companion] = field(default_factory=dict)  # by role
    atlases: dict[str, Path] = field(default_factory=dict)
    several_sessions: bool = False
    b1_scan: FlipFiles | None = None


Candidates = Iterator[tuple[Name, Callable[[], _Found]]]


def find_subjects(job: Job, wanted: Sequence[str] = ()) -> Cohort:
    source = job.tables.input
    with blame(job.name):
        _check_job(job)
        single = not source.bids and not any("{subject}" in pattern for pattern in source.images)
        labels = [source.subject.removeprefix("sub-")] if single else _labels(job)
    if missing := [label for label in wanted if label.removeprefix("sub-") not in labels and label not in labels]:
        raise InputError(f"there is no subject '{missing[0]}' among {listed(labels)}")
    cohort = Cohort([], {}, single, [_name(label) for label in labels], single or bool(wanted))
    labels = [label for label in labels if not wanted or label in wanted or f"sub-{label}" in wanted]
    taken = set()
    for name, find in _in_bids(job, labels) if source.bids else _in_patterns(job, labels):
        if name.prefix in taken:
            clash = f"'{name.label}' and another subject would both be named {name.prefix}"
            cause = f"{clash}; labels must differ in letters or digits"
            cohort.refused[replace(name, label=f"{name.label} {digest(name.label)[:6]}")] = cause
            continue
        taken.add(name.prefix)
        try:
            cohort.subjects.append(_checked(job, name, find()))
        except InputError as error:
            if single:
                raise
            cohort.refused[name] = str(error)
    if not cohort.subjects:
        name, cause = next(iter(cohort.refused.items()))
        raise InputError(f"none of the {len(cohort.refused)} subjects can be mapped. {name.prefix}: {cause}")
    return cohort


def _name(label: str) -> Name:
    return Name(label.removeprefix("sub-") or label)


def _check_job(job: Job) -> None:
    """What is wrong for every subject is the job's fault, and is said once."""
    source = job.tables.input
    if not source.images and not source.bids:
        raise InputError("input.images is missing; give the images, or `bids` and `suffix` for a cohort")
    if source.bids and not source.suffix:
        raise InputError(f"input.suffix is missing; with `bids`, give one of {', '.join(bids.SUFFIXES)}")
    if not source.bids and not needs_sidecars(job):
        job.estimator()
        return
    if source.bids and len(job.tables.scans) > 1:
        raise InputError("with `bids` the scans come from the sidecars; one [[scans]] table may supply what they lack")
    _ = job.options, job.known_maps
    allowed = ["sequence", *dict.fromkeys(key for kind in SEQUENCES.values() for key in kind.model_fields)]
    if unknown := [key for table in job.tables.scans for key in table if key not in allowed]:
        raise InputError(f"scans: unknown key '{unknown[0]}'. {suggest(unknown[0], allowed)}")
    parse_priors(job.model([{"sequence": "ir", "ti": 1, "tr": 2}]), job.tables.model.priors)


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


def _expand(job: Job, pattern: str, label: str, session: str = "") -> list[Path]:
    if is_glob(pattern):
        label = glob.escape(label)
        session = glob.escape(session)
    return expand(job.base, pattern.replace("{subject}", label).replace("{session}", session))


def _basis(job: Job) -> str | None:
    return getattr(job.options, "basis", None)


def _in_patterns(job: Job, labels: list[str]) -> Candidates:
    source = job.tables.input

    def find(label: str) -> _Found:
        remarks = Remarks()
        sidecars = []
        for pattern in source.images:
            matched = [Sidecar.beside(path) for path in _expand(job, pattern, label)]
            sidecars += without_strays(matched, remarks) if len(matched) > 1 else matched
        files = open_files(sidecars)
        with blame(job.name):
            volumes = list_volumes(files, source.drop, source.gain, needs_sidecars(job), remarks)
            return _Found(label, volumes[0].file, *match_scans(job, volumes, _basis(job), remarks), remarks)

    for label in labels:
        yield _name(label), partial(find, label)


def _in_bids(job: Job, labels: list[str]) -> Candidates:
    source = job.tables.input
    root = job.path(source.bids or "")
    suffix = (source.suffix or "").upper()
    derivatives = [job.path(folder) for folder in source.derivatives]
    if missing := [folder for folder in derivatives if not folder.is_dir()]:
        raise InputError(f"{job.name}: the folder {missing[0]} in input.derivatives does not exist. Check the path")
    roots = Roots.of(root, derivatives)
    suffixes = (suffix, "MPM") if suffix == "VFA" else (suffix,)  # without MT, those are variable flip angles too
    top_level = {name: bids.sidecars_in(root, name) for name in suffixes}
    registers = bool(job.tables.preprocess.register_)
    supplied = next(iter(job.tables.scans), {})

    def find(label: str, entities: bids.Entities, series: list[bids.File], siblings: list[bids.Entities]) -> _Found:
        if not series:
            others = [other for other in bids.SUFFIXES if bids.images(root, label, "anat", other)]
            hint = f"; it has {', '.join(others)}, which input.suffix may name" if others else ""
            raise InputError(f"{root / f'sub-{label}'} has no *_{suffix}.nii or .nii.gz in anat/{hint}")
        remarks = Remarks()
        series = sorted(series, key=lambda file: by_number(file.path.name))
        files = open_files(without_strays(bids.metadata(root, series, top_level[series[0].suffix]), remarks))
        volumes = list_volumes(files, source.drop, source.gain, True, remarks)
        found = _Found(
            label, volumes[0].file, *bids_scans(volumes, suffix, supplied, _basis(job), registers, remarks), remarks
        )
        search = Search(roots, label, series, dict(entities), siblings, remarks)
        found.companions = _companions(job, search)
        found.atlases = {} if source.labels else search.label_maps(LABELS)
        if _lacks_b1(job) and not job.finds_b1 and "b1 map" not in found.companions:
            found.b1_scan = search.b1_scan()
        found.several_sessions = len({dict(sibling).get("ses") for sibling in siblings}) > 1
        return found

    for label in labels:
        found = (bids.series(root, label, name) for name in suffixes)
        groups: dict[bids.Entities, list[bids.File]] = next(filter(None, found), {(): []})
        for entities, series in groups.items():
            yield Name(label, entities), partial(find, label, entities, series, list(groups))


def _lacks_b1(job: Job) -> bool:
    return "b1" not in (*job.tables.input.known, *job.tables.model.priors)


def _companions(job: Job, search: Search) -> dict[str, Companion]:
    found = {"mask": None if job.tables.input.mask else search.mask()}
    if _lacks_b1(job):
        # A spectrum's own search finds the angle that the train really had, which a map for other scans may not give.
        found["b1 map"] = search.b1(only_if_intended=job.finds_b1)
    return {role: companion for role, companion in found.items() if companion}


def _checked(job: Job, name: Name, found: _Found) -> Subject:
    source = job.tables.input
    session = dict(name.entities).get("ses", "")

    def one_file(pattern: str) -> Path:
        paths = _expand(job, pattern, found.label, session)
        if len(paths) > 1:
            raise InputError(f"{pattern} matches both {paths[0]} and {paths[1]}; it must name one file")
        return paths[0]

    def atlas(name: str, labels: Path) -> Atlas:
        if stated := source.label_names.get(name, source.label_names.get(LABELS)):
            read_label_names(names := one_file(stated))
            return Atlas(labels, names)
        beside = table_beside(labels)
        try:
            return Atlas(labels, beside if beside and read_label_names(beside) else None)
        except InputError as error:
            found.remarks.warn(f"The regions go without names: {error}.")
            return Atlas(labels, None)

    known = {
        key: KnownMap(
            one_file(table.path),
            table.unit,
            table.nominal,
            scan=table.scan,
            second=one_file(table.second) if table.second else None,
        )
        for key, table in job.known_maps.items()
    }
    if raw := found.b1_scan:
        known["b1"] = KnownMap(raw.paths[0], scan=raw.scan, second=next(iter(raw.paths[1:]), None))
    elif (own := known.get("b1")) and own.scan:
        raw = FlipFiles.of(own.scan, list(map(Sidecar.beside, own.paths)))
        known["b1"] = replace(own, scan=raw.scan)
    found.remarks.warnings += raw.warnings if raw else ()
    sidecars = {key: Sidecar.beside(entry.path) for key, entry in known.items()}
    if b1 := found.companions.get("b1 map"):
        known["b1"] = KnownMap(b1.file.path)
        sidecars["b1"] = b1.sidecar
    with blame(f"the sidecars of {found.volumes[0].name}" if found.scans else job.name):
        estimator = job.estimator(found.scans, sorted(known)) if found.scans else job.estimator()
        model = estimator.problem.model
        noise = tuple(noise_by_volume(source.noise, model).tolist()) if source.noise else None
        for key, entry in known.items():
            require_valid_unit(key, entry.unit, entry.nominal, model.parameters[key])
            if (entry.scan and (key != "b1" or entry.unit)) or (entry.second and not entry.scan):
                raise InputError(f"input.known.{key}: `scan` is for b1, in place of `unit`, and `second` goes with it")
    for entry in known.values():
        for path in entry.paths:
            (open_image if entry.scan else open_map)(path)
    known = {key: with_sidecar(known[key], model.parameters[key], sidecars[key]) for key in estimator.problem.known}
    recipe = Recipe.of(job, estimator.problem)
    if not recipe.registers:
        require_same_grid([volume.file.image for volume in found.volumes], REGISTER)
    images, arrangement = arrange(found.volumes, found.first_file if recipe.registers else None)
    sidecar = found.volumes[0].file.sidecar
    field_strength = sidecar.number("MagneticFieldStrength")
    label_maps = {name: one_file(pattern) for name, pattern in source.labels.items()} or found.atlases
    found_mask = found.companions.get("mask")
    mask = one_file(source.mask) if source.mask else found_mask.file.path if found_mask else None
    of_one_session = "{session}" in source.mask if source.mask else bool(mask and "_ses-" in mask.name)
    return Subject(
        name=name,
        recipe=recipe.for_files(known, arrangement),
        estimator=job.writing(estimator),
        images=tuple(images),
        grid_size=found.volumes[0].file.image.grid.size,
        mask=open_map(mask).path if mask else None,
        atlases={name: atlas(name, open_map(path).path) for name, path in label_maps.items()},
        known=known,
        noise=noise,
        notes=tuple(found.remarks.notes),
        warnings=(
            *found.remarks.warnings,
            *protocol_warnings(estimator, job.tables.output.maps, field_strength, sidecar.is_two_dimensional),
        ),
        maps=tuple(job.tables.output.maps),
        bids=job.path(source.bids) if source.bids else None,
        discovered=(*found.companions, *(["b1 map"] if found.b1_scan else [])),
        shared_mask=bool(mask) and found.several_sessions and not of_one_session,
        resample=source.resample,
        field_strength=field_strength,
    )
