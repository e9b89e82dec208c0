"""From one series to a `Subject`: its mask, labels and known maps are opened, and its job is posed."""

import functools
import glob
import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from pathlib import Path

from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import Remarks
from hpcqmri.discovery.acquisition_checks import decoded_map
from hpcqmri.discovery.anatomy import SeriesAnatomy, plan_anatomy
from hpcqmri.discovery.bids import session_of
from hpcqmri.discovery.bids_auxiliary import AuxiliaryFile, AuxiliarySearch
from hpcqmri.discovery.matching import Match, match
from hpcqmri.discovery.patterns import SESSION, SUBJECT
from hpcqmri.discovery.routes import OutputSpace
from hpcqmri.discovery.spaces import SpacePlanner
from hpcqmri.discovery.subjects import ANATOMICAL_IMAGE, Anatomy, Atlas, Name, Subject
from hpcqmri.discovery.templates import CommonSpaces
from hpcqmri.discovery.volumes import VolumeList, arrange
from hpcqmri.estimators.base import Estimator
from hpcqmri.estimators.pooling import PoolsRegions
from hpcqmri.io.images.flip_scans import FlipFiles
from hpcqmri.io.images.image import require_same_grid
from hpcqmri.io.images.opening import open_image, open_map
from hpcqmri.io.images.sidecar import Sidecar
from hpcqmri.io.images.units import KnownMap, require_valid_unit
from hpcqmri.io.label_names import in_standard_order, probability_names, read_label_names, table_beside
from hpcqmri.io.paths import Listings, expand, is_glob
from hpcqmri.io.presence import Unfetched, is_present
from hpcqmri.spec.job import LABELS, LESIONS, Job, noise_by_volume
from hpcqmri.spec.recipe import Recipe
from hpcqmri.spec.validation import naming_source


@functools.lru_cache(maxsize=64)  # so that a cohort's subjects go on sharing one estimator
def _for_regions(estimator: Estimator) -> Estimator:
    if isinstance(estimator, PoolsRegions):
        return estimator.for_regions()
    return estimator


@dataclass
class SeriesFiles:
    """A subject's series, before its job is posed."""

    label: str  # as it stands in paths
    listed: VolumeList  # as they were given
    remarks: Remarks
    auxiliary: dict[str, AuxiliaryFile] = field(default_factory=dict)  # by role
    atlases: dict[str, Path] = field(default_factory=dict)
    probabilities: dict[str, tuple[Path, ...]] = field(default_factory=dict)  # further atlases
    search: AuxiliarySearch | None = None  # in a BIDS dataset
    several_sessions: bool = False
    session: str | None = None  # as it stands in the paths of `images`
    b1_scan: FlipFiles | None = None
    lesions: Path | None = None  # the mask that a BIDS dataset has for this session


def expand_pattern(job: Job, listings: Listings, pattern: str, label: str, session: str = "") -> list[Path]:
    if is_glob(pattern):
        label = glob.escape(label)
        session = glob.escape(session)
    return expand(job.base, pattern.replace("{subject}", label).replace("{session}", session), listings)


@dataclass(frozen=True)
class SubjectChecker:
    """Opens the other files that a job names for one series, and makes it a `Subject`."""

    job: Job
    name: Name
    found: SeriesFiles
    listings: Listings
    common: CommonSpaces | None = None  # if the job has spaces or a template's atlases

    def _files(self, pattern: str) -> list[Path]:
        session = self.found.session or dict(self.name.entities).get("ses", "")
        return expand_pattern(self.job, self.listings, pattern, self.found.label, session)

    def _file(self, pattern: str) -> Path:
        paths = self._files(pattern)
        if len(paths) > 1:
            raise InputError(f"{pattern} matches both {paths[0]} and {paths[1]}; it must name one file")
        return paths[0]

    def _atlas(self, name: str, labels: Path) -> Atlas:
        tables = self.job.tables.input.label_names
        if stated := tables.get(name, tables.get(LABELS)):
            read_label_names(names := self._file(stated))
            return Atlas(labels, names)
        beside = table_beside(labels)
        try:
            return Atlas(labels, beside if beside and read_label_names(beside) else None)
        except Unfetched:
            raise
        except InputError as error:
            self.found.remarks.warn(f"The regions go without names: {error}.")
            return Atlas(labels, None)

    def _atlases(self) -> dict[str, Atlas]:
        labels = dict(self.found.atlases)
        probabilities = dict(self.found.probabilities)
        for name, pattern in self.job.tables.input.labels.items():
            if "_probseg." in pattern:
                probabilities[name] = in_standard_order(self._files(pattern))
            else:
                labels[name] = self._file(pattern)
        atlases = {name: self._atlas(name, open_map(path).path) for name, path in labels.items()}
        for name, paths in probabilities.items():
            require_same_grid(list(map(open_image, paths)), "The probability maps of one atlas must share a grid")
            probability_names(paths)  # their sidecar must be here too
            atlases[name] = Atlas(paths[0], None, paths)
        if self.job.tables.anatomy.tissues and "tissues" in atlases:  # the name of the atlas that it adds
            atlases["tissues-given"] = atlases.pop("tissues")
        return atlases

    def _known_maps(self) -> tuple[dict[str, KnownMap], dict[str, Sidecar]]:
        """Return the maps that the job names or that were found, and their sidecars."""
        known = {}
        for key, table in self.job.known_maps.items():
            first = self._file(table.path)
            others = tuple(path for pattern in table.second or () for path in self._files(pattern))
            known[key] = KnownMap(first, table.unit, table.nominal, scan=table.scan, others=others)
        if raw := self.found.b1_scan:
            known["b1"] = KnownMap(raw.paths[0], scan=raw.scan, others=raw.paths[1:])
        elif (own := known.get("b1")) and own.scan:
            raw = FlipFiles.of(own.scan, list(map(Sidecar.beside, own.paths)), Remarks())
            known["b1"] = replace(own, scan=raw.scan)
        self.found.remarks.warnings += raw.warnings if raw else ()
        sidecars = {key: Sidecar.beside(entry.path) for key, entry in known.items()}
        if raw and raw.sidecar:
            sidecars["b1"] = raw.sidecar
        if b1 := self.found.auxiliary.get("b1 map"):
            known["b1"] = KnownMap(b1.file.path)
            sidecars["b1"] = b1.sidecar
        return known, sidecars

    def _decoded(self, known: dict[str, KnownMap], sidecars: dict[str, Sidecar], matched: Match) -> dict[str, KnownMap]:
        """Check the known maps, and return those that the fit uses, with what their sidecars add."""
        problem = matched.estimator.problem
        for key, entry in known.items():
            with naming_source(self.job.name):
                require_valid_unit(key, entry.unit, entry.nominal, problem.model.parameters[key])
                if (entry.scan and (key != "b1" or entry.unit)) or (entry.others and not entry.scan):
                    raise InputError(
                        f"input.known.{key}: `scan` is for b1, in place of `unit`, and `second` goes with it"
                    )
                if entry.scan and len(entry.paths) > entry.scan.volumes:
                    raise InputError(
                        f"input.known.{key}: `path` and `second` name {len(entry.paths)} files, and the scan has"
                        f" {entry.scan.volumes} volumes. Name each file once"
                    )
            for path in entry.paths:
                (open_image if entry.scan else open_map)(path)
        scan = matched.listed.files[0].sidecar
        return {
            key: decoded_map(known[key], problem.model.parameters[key], sidecars[key], scan, self.found.remarks)
            for key in problem.known
        }

    def _mask(self) -> Path | None:
        if stated := self.job.tables.input.mask:
            return open_map(self._file(stated)).path
        found = self.found.auxiliary.get("mask")
        return open_map(found.file.path).path if found else None

    def _lesions(self) -> Path | None:
        """Return the lesion mask of this session, which may have none."""
        pattern = self.job.tables.input.lesions
        if not pattern:
            return self.found.lesions
        if (SUBJECT in pattern or SESSION in pattern) and not self._exists(pattern):
            folder = self.job.path(re.split(r"[{*?[]", pattern)[0] + "_").parent
            if not folder.is_dir():
                raise InputError(f"input.lesions: the folder {folder} does not exist. Check the path")
            self.found.remarks.note("No file matches input.lesions, so there are no regions of lesions.")
            return None
        path = open_map(self._file(pattern)).path
        if SESSION in pattern:
            return path
        drawn_in = session_of(path)
        session = dict(self.name.entities).get("ses")
        if drawn_in and session:
            return path if drawn_in == session else None
        if self.found.several_sessions:
            self.found.remarks.warn(
                f"{path.name} is not used, as it names no session and lesions change. Put {SESSION} in input.lesions."
            )
            return None
        return path

    def _exists(self, pattern: str) -> bool:
        try:
            paths = self._files(pattern)
        except Unfetched:
            raise
        except InputError:  # a glob that matches nothing
            return False
        return any(map(is_present, paths))

    @property
    def _stated_image(self) -> Path | None:
        pattern = self.job.tables.anatomy.image
        return self._file(pattern) if pattern else None

    def _anatomy(self, series: SeriesAnatomy) -> Anatomy:
        find_image = self.found.search.anatomical_image if self.found.search else None
        searches = self.job.tables.input.resample
        return plan_anatomy(self.job.tables.anatomy, series, self._stated_image, find_image, searches)

    def _in_spaces(
        self, series: SeriesAnatomy, anatomy: Anatomy, taken: Collection[str]
    ) -> tuple[tuple[OutputSpace, ...], dict[str, Atlas]]:
        """Return the series' other spaces, and the atlases that come from templates, by names that aren't `taken`."""
        if not self.common:
            return (), {}
        planner = SpacePlanner(self.common, series, anatomy, self._stated_image, self.found.search)
        atlases = {}
        for name, atlas in planner.atlases.items():
            if name in (*taken, LESIONS, "tissues"):
                name = f"{name}-{self.common.atlases[name].space.name}"
            atlases[name] = atlas
        return planner.spaces(), atlases

    def subject(self) -> Subject:
        job = self.job
        found = self.found
        source = job.tables.input
        known, sidecars = self._known_maps()
        matched = match(job, found.listed, list(known), found.remarks)
        estimator = matched.estimator
        known = self._decoded(known, sidecars, matched)
        noise = None
        if source.noise:
            with naming_source(job.name):
                noise = tuple(noise_by_volume(matched.noise, estimator.problem.model).tolist())
        first = reference = matched.listed.files[0]
        leading = None
        if job.pipeline.aligns:  # to the first file that was given, of those that are used
            leading = reference = next(file for file in found.listed.files if file in matched.listed.files)
        images, arrangement = arrange(matched.listed, leading)
        writing = job.writing(estimator)
        if not matched.knows_noise:
            writing = writing.without_noise()
        mask = self._mask()
        atlases = self._atlases()
        lesions = self._lesions()
        if lesions and LESIONS in atlases:  # the name of the atlas that it adds
            atlases[f"{LESIONS}-given"] = atlases.pop(LESIONS)
        drawn = [atlas.labels for atlas in atlases.values()]
        grid = reference.image.grid
        series = SeriesAnatomy(self.name, grid, mask, drawn, found.several_sessions, writing.results.needed, lesions)
        anatomy = self._anatomy(series)
        spaces, of_templates = self._in_spaces(series, anatomy, atlases)
        atlases |= of_templates
        if atlases or lesions or anatomy.tissues:
            writing = _for_regions(writing)
        searched = [ANATOMICAL_IMAGE] if anatomy.image and not job.tables.anatomy.image else []
        return Subject(
            name=self.name,
            recipe=Recipe.of(job, estimator.problem).for_files(known, arrangement),
            estimator=writing,
            images=tuple(images),
            grid_size=first.image.grid.size,
            mask=mask,
            atlases=atlases,
            known=known,
            noise=noise,
            notes=tuple(found.remarks.notes),
            warnings=tuple(found.remarks.warnings),
            maps=tuple(job.tables.output.maps),
            bids=job.path(source.bids) if source.bids else None,
            discovered=(*found.auxiliary, *(["b1 map"] if found.b1_scan else []), *searched),
            anatomy=anatomy,
            stand_ins=tuple(found.remarks.stand_ins),
            resample=source.resample,
            overruled=tuple(source.overrule),
            field_strength=first.sidecar.number("MagneticFieldStrength"),
            lesions=lesions,
            spaces=spaces,
        )
