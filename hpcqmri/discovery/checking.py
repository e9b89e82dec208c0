"""From one series to a `Subject`: its mask, labels and known maps are opened, and its job is posed."""

import functools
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
from hpcqmri.discovery.patterns import SESSION, SUBJECT, expand_pattern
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
from hpcqmri.io.paths import Listings
from hpcqmri.io.presence import Unfetched, is_present
from hpcqmri.physics.parameters import Parameter
from hpcqmri.spec.job import Job, noise_by_volume
from hpcqmri.spec.job_file import LABELS, LESIONS
from hpcqmri.spec.recipe import Recipe
from hpcqmri.spec.validation import naming_source


@functools.lru_cache(maxsize=64)  # so that a cohort's subjects go on sharing one estimator
def _for_regions(estimator: Estimator) -> Estimator:
    if isinstance(estimator, PoolsRegions):
        return estimator.for_regions()
    return estimator


@dataclass
class SeriesFiles:
    """A subject's series, before its job is posed, with the files that a BIDS dataset has for it."""

    label: str  # as it stands in paths
    listed: VolumeList  # as they were given
    remarks: Remarks
    session: str | None = None  # as it stands in the paths of `images`
    several_sessions: bool = False
    search: AuxiliarySearch | None = None  # in a BIDS dataset, which found the rest
    mask: AuxiliaryFile | None = None
    b1_map: AuxiliaryFile | None = None
    b1_scan: FlipFiles | None = None  # without such a map
    atlases: dict[str, Path] = field(default_factory=dict)
    probabilities: dict[str, tuple[Path, ...]] = field(default_factory=dict)  # further atlases
    lesions: Path | None = None


def _require_consistent(key: str, known: KnownMap, parameter: Parameter) -> None:
    """Refuse an entry of `[input.known]` whose keys don't go together."""
    require_valid_unit(key, known.unit, known.nominal, parameter)
    has_stray_scan = known.scan and (key != "b1" or known.unit)
    has_stray_second = known.others and not known.scan
    if has_stray_scan or has_stray_second:
        raise InputError(f"input.known.{key}: `scan` is for b1, in place of `unit`, and `second` goes with it")
    if known.scan and len(known.paths) > known.scan.volumes:
        raise InputError(
            f"input.known.{key}: `path` and `second` name {len(known.paths)} files, and the scan has"
            f" {known.scan.volumes} volumes. Name each file once"
        )


@dataclass(frozen=True)
class SubjectChecker:
    """Opens the other files that a job names for one series, and makes it a `Subject`."""

    job: Job
    name: Name
    given: SeriesFiles
    listings: Listings
    common: CommonSpaces | None = None  # if the job has spaces or a template's atlases

    def _files(self, pattern: str) -> list[Path]:
        session = self.given.session or self.name.session or ""
        return expand_pattern(self.job, self.listings, pattern, self.given.label, session)

    def _file(self, pattern: str) -> Path:
        paths = self._files(pattern)
        if len(paths) > 1:
            raise InputError(f"{pattern} matches both {paths[0]} and {paths[1]}; it must name one file")
        return paths[0]

    def _atlas(self, name: str, labels: Path) -> Atlas:
        tables = self.job.tables.input.label_names
        stated = tables.get(name, tables.get(LABELS))
        if stated:
            names = self._file(stated)
            read_label_names(names)  # so that a fault in it shows now
            return Atlas(labels, names)
        beside = table_beside(labels)
        try:
            if beside and read_label_names(beside):
                return Atlas(labels, beside)
        except Unfetched:
            raise
        except InputError as error:
            self.given.remarks.warn(f"The regions go without names: {error}.")
        return Atlas(labels, None)

    def _atlases(self) -> dict[str, Atlas]:
        labels = dict(self.given.atlases)
        probabilities = dict(self.given.probabilities)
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

    def _stated_maps(self) -> dict[str, KnownMap]:
        known = {}
        for key, table in self.job.known_maps.items():
            first = self._file(table.path)
            further = []
            for pattern in table.second or ():
                further += self._files(pattern)
            known[key] = KnownMap(first, table.unit, table.nominal, scan=table.scan, others=tuple(further))
        return known

    def _known_maps(self) -> tuple[dict[str, KnownMap], dict[str, Sidecar]]:
        """Return the maps that the job names or that were found, and their sidecars."""
        known = self._stated_maps()
        stated_b1 = known.get("b1")
        raw_b1 = self.given.b1_scan
        if raw_b1:
            known["b1"] = KnownMap(raw_b1.paths[0], scan=raw_b1.scan, others=raw_b1.paths[1:])
        elif stated_b1 and stated_b1.scan:
            raw_b1 = FlipFiles.of(stated_b1.scan, list(map(Sidecar.beside, stated_b1.paths)), Remarks())
            known["b1"] = replace(stated_b1, scan=raw_b1.scan)
        sidecars = {key: Sidecar.beside(known_map.path) for key, known_map in known.items()}
        if raw_b1:
            self.given.remarks.warnings += raw_b1.warnings
            if raw_b1.sidecar:
                sidecars["b1"] = raw_b1.sidecar
        if self.given.b1_map:
            known["b1"] = KnownMap(self.given.b1_map.file.path)
            sidecars["b1"] = self.given.b1_map.sidecar
        return known, sidecars

    def _decoded(self, known: dict[str, KnownMap], sidecars: dict[str, Sidecar], matched: Match) -> dict[str, KnownMap]:
        """Check the known maps, and return those that the fit uses, with what their sidecars add."""
        problem = matched.estimator.problem
        for key, known_map in known.items():
            with naming_source(self.job.name):
                _require_consistent(key, known_map, problem.model.parameters[key])
            for path in known_map.paths:
                if known_map.scan:
                    open_image(path)
                else:
                    open_map(path)
        of_scans = matched.listed.files[0].sidecar
        return {
            key: decoded_map(known[key], problem.model.parameters[key], sidecars[key], of_scans, self.given.remarks)
            for key in problem.known
        }

    def _mask(self) -> Path | None:
        pattern = self.job.tables.input.mask
        if pattern:
            return open_map(self._file(pattern)).path
        if self.given.mask:
            return open_map(self.given.mask.file.path).path
        return None

    def _lesions(self) -> Path | None:
        """Return the lesion mask of this session, which may have none."""
        pattern = self.job.tables.input.lesions
        if not pattern:
            return self.given.lesions
        if (SUBJECT in pattern or SESSION in pattern) and not self._exists(pattern):
            fixed_start = re.split(r"[{*?[]", pattern)[0]
            folder = self.job.path(fixed_start + "_").parent  # the "_" stands for the rest of a name
            if not folder.is_dir():
                raise InputError(f"input.lesions: the folder {folder} does not exist. Check the path")
            self.given.remarks.note("No file matches input.lesions, so there are no regions of lesions.")
            return None
        path = open_map(self._file(pattern)).path
        if SESSION in pattern:
            return path
        drawn_in = session_of(path)
        session = self.name.session
        if drawn_in and session:
            return path if drawn_in == session else None
        if self.given.several_sessions:
            self.given.remarks.warn(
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
        if not pattern:
            return None
        return self._file(pattern)

    def _anatomy(self, series: SeriesAnatomy) -> Anatomy:
        find_image = None
        if self.given.search:
            find_image = self.given.search.anatomical_image
        searches = self.job.tables.input.resample
        return plan_anatomy(self.job.tables.anatomy, series, self._stated_image, find_image, searches)

    def _in_spaces(
        self, series: SeriesAnatomy, anatomy: Anatomy, taken: Collection[str]
    ) -> tuple[tuple[OutputSpace, ...], dict[str, Atlas]]:
        """Return the series' other spaces, and the atlases that come from templates, by names that aren't `taken`."""
        if not self.common:
            return (), {}
        planner = SpacePlanner(self.common, series, anatomy, self._stated_image, self.given.search)
        atlases = {}
        for name, atlas in planner.atlases.items():
            if name in (*taken, LESIONS, "tissues"):
                name = f"{name}-{self.common.atlases[name].space.name}"
            atlases[name] = atlas
        return planner.spaces(), atlases

    def _noise(self, matched: Match) -> tuple[float, ...] | None:
        """Return each volume's noise, if the job states it."""
        if not self.job.tables.input.noise:
            return None
        with naming_source(self.job.name):
            return tuple(noise_by_volume(matched.noise, matched.estimator.problem.model).tolist())

    def _discovered(self, anatomy: Anatomy) -> tuple[str, ...]:
        """Return the roles of the files that the job didn't name."""
        roles = []
        if self.given.mask:
            roles.append("mask")
        if self.given.b1_map or self.given.b1_scan:
            roles.append("b1 map")
        if anatomy.image and not self.job.tables.anatomy.image:
            roles.append(ANATOMICAL_IMAGE)
        return tuple(roles)

    def subject(self) -> Subject:
        """Return the series with all that its run needs, or raise InputError for the first fault in its files."""
        job = self.job
        given = self.given
        source = job.tables.input
        known, sidecars = self._known_maps()
        matched = match(job, given.listed, list(known), given.remarks)
        estimator = matched.estimator
        known = self._decoded(known, sidecars, matched)
        noise = self._noise(matched)
        first = matched.listed.files[0]
        leading = None
        if job.pipeline.aligns:  # to the first file that was given, of those that are used
            leading = next(file for file in given.listed.files if file in matched.listed.files)
        reference = leading or first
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
        series = SeriesAnatomy(self.name, grid, mask, drawn, given.several_sessions, writing.results.needed, lesions)
        anatomy = self._anatomy(series)
        spaces, of_templates = self._in_spaces(series, anatomy, atlases)
        atlases |= of_templates
        if atlases or lesions or anatomy.tissues:
            writing = _for_regions(writing)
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
            notes=tuple(given.remarks.notes),
            warnings=tuple(given.remarks.warnings),
            maps=tuple(job.tables.output.maps),
            bids=job.path(source.bids) if source.bids else None,
            discovered=self._discovered(anatomy),
            anatomy=anatomy,
            stand_ins=tuple(given.remarks.stand_ins),
            resample=source.resample,
            overruled=tuple(source.overrule),
            field_strength=first.sidecar.number("MagneticFieldStrength"),
            lesions=lesions,
            spaces=spaces,
        )
