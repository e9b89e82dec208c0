"""The mask, labels and B1 map that go with a BIDS series."""

import functools
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from hpcqmri.core.errors import InputError
from hpcqmri.core.grid import Grid
from hpcqmri.core.remarks import Remarks, listed
from hpcqmri.core.schema import as_list
from hpcqmri.discovery import bids
from hpcqmri.discovery.b1_scans import FREE_ENTITIES, Piece, join_pieces
from hpcqmri.discovery.bids import File
from hpcqmri.io.images.flip_scans import METHODS, FlipFiles, describe
from hpcqmri.io.images.maps import lie_apart
from hpcqmri.io.images.opening import open_image, open_map
from hpcqmri.io.images.sidecar import Sidecar
from hpcqmri.io.label_names import in_standard_order
from hpcqmri.io.presence import Unfetched, passing_over_faults, require_installed
from hpcqmri.io.storage.files import read_own_json

ANATOMICAL_SUFFIXES = ("T1w", "T2w", "FLAIR", "PDw")
NATIVE_SPACES = (None, "T1w", "anat", "orig", "individual", "fsnative")
_PROBSEG = "probseg"
RAW_B1_SUFFIXES = ("TB1AFI", "TB1DAM", "TB1TFL", "TB1EPI", "TB1RFM", "TB1SRGE")


@dataclass(frozen=True)
class Roots:
    """Datasets to search, in order."""

    named: Sequence[Path]  # by the user, and the raw dataset itself
    found: Sequence[Path]  # its derivatives, which are searched together
    sidecars: dict[Path, list[File]]  # at the top of each, which is listed once as it grows with the cohort
    uninstalled: Sequence[Path] = ()  # they refuse only a subject that has to search them
    of_freesurfer: Sequence[Path] = ()  # the folders that may hold its subjects
    earlier_atlases: Mapping[str, str] = field(default_factory=dict)  # of the output, with their datasets' names

    @classmethod
    def of(cls, raw: Path, derivatives: Sequence[Path], earlier_atlases: Mapping[str, str]) -> "Roots":
        pipelines = [] if derivatives else sorted(path for path in (raw / "derivatives").glob("*") if path.is_dir())
        named = [*derivatives, raw]
        found = [path for path in pipelines if not _is_ours(path)]
        sidecars: dict[Path, list[File]] = {root: [] for root in (*named, *found)}
        uninstalled = []
        for root in sidecars:
            try:
                sidecars[root] = bids.sidecars_in(root, None)
            except Unfetched:
                uninstalled.append(root)
        nested = [root / "sourcedata" / "freesurfer" for root in (*named, *found)]
        of_freesurfer = [*derivatives, *found, *filter(Path.is_dir, nested)]
        return cls(named, found, sidecars, uninstalled, of_freesurfer, earlier_atlases)

    @property
    def raw(self) -> Path:
        return self.named[-1]

    def top_level(self, root: Path, suffix: str) -> list[File]:
        """Return the sidecars that all of a dataset's files with this suffix may inherit from."""
        return [sidecar for sidecar in self.sidecars[root] if sidecar.suffix == suffix]

    @functools.cached_property
    def first_with_labels(self) -> Path | None:
        """The dataset whose atlases go without its name. A dataset that comes later renames none in the output."""
        roots = (*self.named, *self.found)
        earlier = {name: home for name, home in self.earlier_atlases.items() if not name.startswith(_PROBSEG)}
        plain = {home for name, home in earlier.items() if not f"{name}-".startswith(f"{home}-")}
        kept = [root for root in roots if root.name in plain]
        new = [root for root in roots if root.name not in earlier.values()]
        return next(filter(_has_labels, (*kept, *new)), None)

    @functools.cached_property
    def for_probabilities(self) -> list[Path]:
        """The datasets in the order that numbers their probability maps: those that the output has come first."""
        homes = [home for name, home in sorted(self.earlier_atlases.items()) if name.startswith(_PROBSEG)]
        ranks = {home: rank for rank, home in enumerate(homes)}
        last = len(homes)
        datasets = [*self.named, *self.found]
        return sorted(datasets, key=lambda root: ranks.get(root.name, last))


def _has_labels(root: Path) -> bool:
    return any(any(root.glob(pattern)) for pattern in ("sub-*/anat/*_dseg.*", "sub-*/ses-*/anat/*_dseg.*"))


def _is_ours(dataset: Path) -> bool:
    """Return whether hpcqmri wrote a dataset. Our own estimates of B1 must not come back as measurements."""
    return (dataset / ".hpcqmri").is_dir() or "hpcqmri" in str(
        (read_own_json(dataset / "dataset_description.json") or {}).get("GeneratedBy")
    )


@dataclass(frozen=True)
class AuxiliaryFile:
    file: File
    root: Path
    top_level: list[File]  # sidecars of that dataset

    @functools.cached_property
    def sidecar(self) -> Sidecar:
        return bids.metadata(self.root, [self.file], self.top_level)[0]


@dataclass(frozen=True)
class AuxiliarySearch:
    roots: Roots
    label: str
    series: Sequence[File]
    entities: dict[str, str]
    siblings: Sequence[bids.Entities]  # of all the subject's series
    remarks: Remarks

    def mask(self) -> AuxiliaryFile | None:
        def of_brain(file: File) -> bool:
            if re.search("lesion|tumou?r|roi", " ".join(file.entities.get(key, "") for key in ("acq", "rec")).lower()):
                return False
            return all(file.entities.get(key, "brain").lower() == "brain" for key in ("desc", "label"))

        found = self._first("mask", "mask", lambda root: self._closest(self._drawn(root, "mask", of_brain), ()))
        return self._doubted(found, ("ses",))

    def _drawn(self, root: Path, suffix: str, suits: Callable[[File], bool]) -> list[AuxiliaryFile]:
        """Return this session's masks or labels; without any, those of the first that has its anatomical image."""
        if own := self._in(root, ("anat",), suffix, suits):
            return own
        others = replace(self, remarks=Remarks())._in(root, ("anat",), suffix, suits, any_session=True)
        others = [one for one in others if _is_readable(one.file.path) and self.anatomical_image(one.file.path)[0]]
        return [found for found in others if found.file.entities.get("ses") == others[0].file.entities.get("ses")]

    @functools.cached_property
    def _anatomical_images(self) -> list[File]:
        """The subject's anatomical images, the most suitable first."""
        roots = (*self.roots.named[:-1], *self.roots.found, self.roots.named[-1])
        files = [
            file
            for kind in ANATOMICAL_SUFFIXES
            for root in roots
            for file in bids.images(root, self.label, "anat", kind)
        ]
        own = {file.path for file in self.series}
        files = [file for file in files if file.entities.get("part", "mag") == "mag" and file.path not in own]
        return sorted(files, key=lambda file: ("ce" in file.entities, file.entities.get("desc") != "preproc"))

    def anatomical_image(self, drawn: Path | None) -> tuple[Path | None, str | None]:
        """Return the image on which a file was drawn, or else the best for this series; and any doubt about it.

        Images are opened only until one is found, so the less suitable ones needn't be fetched.
        """
        native = [file for file in self._anatomical_images if file.entities.get("space") in NATIVE_SPACES]
        if drawn is None:
            ranked = sorted(native, key=lambda file: file.entities.get("ses") != self.entities.get("ses"))
            return next((file.path for file in ranked if _grid_of(file.path)), None), None
        session = bids.session_of(drawn)
        target = open_image(drawn).grid
        of_session = [file for file in native if file.entities.get("ses") == session]
        candidates = itertools.chain(_on_grid(of_session, target), _preprocessed(of_session))
        if own := next(candidates, None):
            return own.path, None
        if session:
            # It may have been drawn on the subject's average, or on a UNIT1 image.
            uniform = bids.images(self.roots.raw, self.label, "anat", "UNIT1")
            further = [file for file in uniform if file.entities.get("ses") == session]
            further += [file for file in native if "ses" not in file.entities]
            return next((file.path for file in _on_grid(further, target)), None), None
        preprocessed = list(_preprocessed(native))
        others = list(_on_grid(native, target)) or preprocessed
        if not others:
            return None, None
        sessions = {file.entities.get("ses") for file in others if file in preprocessed or not preprocessed}
        doubt = (
            f"{drawn.name} may have been drawn on the anatomical image of any of several sessions, and"
            f" {others[0].path.name} was taken. If that is wrong, name the right one in [anatomy]."
        )
        return others[0].path, doubt if len(sessions) > 1 else None

    def probability_maps(self) -> dict[str, tuple[Path, ...]]:
        """Return the sets of `probseg` files, by the names of their atlases."""
        quiet = replace(self, remarks=Remarks())
        sets: dict[str, tuple[Path, ...]] = {}
        for root in self.roots.for_probabilities:
            found = quiet._closest(quiet._drawn(root, "probseg", lambda file: _is_readable(file.path)), ())
            by_rest: dict[str, list[Path]] = {}
            for one in found:
                by_rest.setdefault(re.sub(r"_label-[^_]+", "", one.file.path.name), []).append(one.file.path)
            for paths in by_rest.values():
                sets[f"probseg-{len(sets) + 1}" if sets else "probseg"] = in_standard_order(paths)
        return sets

    def _doubted(self, found: AuxiliaryFile | None, ignored: Sequence[str]) -> AuxiliaryFile | None:
        """Return the file, with a warning if its name is that of another series."""
        theirs = {pair for entities in self.siblings for pair in entities if pair[0] not in ignored}
        for key, value in found.file.entities.items() if found else ():
            if found and (key, value) in theirs and self.entities.get(key) != value:
                self.remarks.warn(
                    f"{found.file.path.name} is used for {self.series[0].path.name}, though its {key}-{value} is that"
                    " of another series. Check that it suits both, or give each its own."
                )
        return found

    def label_maps(self, unnamed: str) -> dict[str, Path]:
        """Return all label maps, by names that are the same for every subject.

        They change no map, so none need be chosen.
        """
        quiet = replace(self, remarks=Remarks())

        def of_anatomy(file: File) -> bool:
            if file.entities.get("desc", "").lower().endswith("status"):
                return False
            try:
                open_map(file.path)
            except Unfetched:
                raise
            except InputError as error:
                quiet.remarks.warn(f"A label map is not used: {error}.")
                return False
            return True

        by_kind: dict[str, list[AuxiliaryFile]] = {}
        for root in (*self.roots.named, *self.roots.found):
            for found in quiet._drawn(root, "dseg", of_anatomy):
                words = [found.file.entities[key] for key in ("atlas", "seg", "desc") if key in found.file.entities]
                pipeline = [] if root == self.roots.first_with_labels else [root.name]
                by_kind.setdefault("-".join([*pipeline, *words]) or unnamed, []).append(found)
        self.remarks.notes += quiet.remarks.warnings
        maps: dict[str, Path] = {}
        for kind, candidates in by_kind.items():
            for number, found in enumerate(self._closest(candidates, ()), 1):
                maps[f"{kind}-{number}" if number > 1 else kind] = found.file.path
        return maps

    def b1(self, only_if_intended: bool) -> AuxiliaryFile | None:
        def candidates(root: Path) -> list[AuxiliaryFile]:
            maps = self._in(
                root,
                ("fmap", "anat"),
                "TB1map",
                lambda file: file.entities.get("desc", "").rpartition("+")[2] != "sd",
                any_session=True,
            )
            return self._covering(self.meant_for_series(maps, only_if_intended))

        found = self._first("TB1map", "[input.known] b1", candidates)
        return found if found and _intended_for(found.sidecar) else self._doubted(found, ("run",))

    def _covering(self, maps: list[AuxiliaryFile]) -> list[AuxiliaryFile]:
        """Of several B1 maps, leave out those of another place. A single one is judged when it is read."""
        if len(maps) < 2:
            return maps
        elsewhere = [found for found in maps if self._lies_elsewhere(found.file)]
        if len(elsewhere) == len(maps):
            return maps
        for found in elsewhere:
            self.remarks.note(f"The B1 map {found.file.path.name} is not used, as it doesn't cover these scans.")
        return [found for found in maps if found not in elsewhere]

    def _lies_elsewhere(self, file: File) -> bool:
        with passing_over_faults():
            return lie_apart(open_image(file.path).grid, open_image(self.series[0].path).grid)
        return False

    def _described(self, scan: Sequence[Piece], grid: Grid) -> FlipFiles:
        file = scan[0].file
        if not (method := METHODS.get(file.suffix)):
            raise InputError(f"hpcqmri can't compute B1 from {file.suffix}, so a TB1map is needed")
        files = describe(method, [piece.sidecar for piece in scan])
        if files.grid and lie_apart(files.grid, grid):
            raise InputError(f"it doesn't cover {self.series[0].path.name}, which lies wholly outside it")
        return files

    def b1_scan(self, grid: Grid) -> FlipFiles | None:
        """Return the raw scan that B1 can be computed from on the series' grid, if there is just one."""

        def is_magnitude(file: File) -> bool:
            return file.entities.get("part", "mag") == "mag"

        raw = self.roots.named[-1]
        files = [scan for suffix in RAW_B1_SUFFIXES for scan in self._in(raw, ("fmap",), suffix, is_magnitude, True)]
        meant = {found.file.path for found in self.meant_for_series(files, False, FREE_ENTITIES)}
        usable = []
        reasons = {}
        for scan in join_pieces([Piece(found.file, found.sidecar) for found in files]):
            if meant.isdisjoint(piece.file.path for piece in scan):  # one image's IntendedFor speaks for its partners
                continue
            try:
                usable.append(self._described(scan, grid))
            except Unfetched:
                raise
            except InputError as error:
                reasons[scan[0].file.path.name] = str(error)
        if len(usable) > 1:
            reasons = {usable[0].paths[0].name: "there are several such scans, and no IntendedFor chooses one"}
        unused = [f"{name} is a raw B1 scan, and is not used: {reason}." for name, reason in reasons.items()]
        if len(usable) == 1:
            self.remarks.notes += unused
            return usable[0]
        if unused:
            self.remarks.warn(f"{unused[0]} Put a TB1map beside it.")
        return None

    def meant_for_series(
        self, maps: list[AuxiliaryFile], only_if_intended: bool, ignored: Sequence[str] = ("run",)
    ) -> list[AuxiliaryFile]:
        own = {_stem(file.path.name) for file in self.series}
        targets = [(found, _intended_for(found.sidecar)) for found in maps]
        if intended := [found for found, names in targets if names & own]:
            return intended
        neutral = [found for found, names in targets if not names and self._of_session(found.file)]
        if only_if_intended and neutral:
            self.remarks.note(f"{neutral[0].file.path.name} is not used, as its IntendedFor doesn't name these scans.")
        if not neutral and (others := [found for found in maps if self._of_session(found.file)]):
            self.remarks.note(f"{others[0].file.path.name} is not used, as its IntendedFor names other scans.")
        # A field map's run number counts field maps, so it says nothing of the scans.
        return [] if only_if_intended else self._closest(neutral, ignored)

    def _of_session(self, file: File) -> bool:
        return file.entities.get("ses") in (None, self.entities.get("ses"))

    def _in(
        self,
        root: Path,
        datatypes: Sequence[str],
        suffix: str,
        suits: Callable[[File], bool],
        any_session: bool = False,
    ) -> list[AuxiliaryFile]:
        if root in self.roots.uninstalled:
            require_installed(root)
        files = [file for datatype in datatypes for file in bids.images(root, self.label, datatype, suffix)]
        files = [file for file in files if any_session or self._of_session(file)]
        # By name first: `suits` may open a file, and one that wouldn't be used needn't be fetched.
        of_space = [file for file in files if file.entities.get("space") == self.entities.get("space")]
        native = list(filter(suits, of_space))
        if not native and suffix in ("mask", "dseg", "probseg"):  # these can follow their anatomical image
            anatomical = [file for file in files if file.entities.get("space") in NATIVE_SPACES and suits(file)]
            native = [file for file in anatomical if _is_readable(file.path) and self.anatomical_image(file.path)[0]]
        files = native or list(filter(suits, files))
        usable = native or [file for file in files if self.shares_grid(file)]
        if files and not usable:
            self.remarks.warn(
                f"{files[0].path.name} is in another space than the scans, so it is not used. If it is aligned with"
                " them, name it in the job, with {subject} in its path."
            )
        return [AuxiliaryFile(file, root, self.roots.top_level(root, suffix)) for file in usable]

    def shares_grid(self, file: File) -> bool:
        with passing_over_faults():
            return open_image(file.path).grid.matches(open_image(self.series[0].path).grid)
        return False

    def likeness(self, file: File, ignored: Sequence[str] = ()) -> int:
        """Return how many entities a file shares with the series, less those in which it differs."""
        shared = [key for key in file.entities if key in self.entities and key not in (*ignored, "desc")]
        return sum(1 if file.entities[key] == self.entities[key] else -1 for key in shared)

    def _closest(self, found: list[AuxiliaryFile], ignored: Sequence[str]) -> list[AuxiliaryFile]:
        def score(candidate: AuxiliaryFile) -> float:
            return self.likeness(candidate.file, ignored) + 0.5 * (candidate.file.entities.get("desc") == "brain")

        best = max(map(score, found), default=0)
        return [candidate for candidate in found if score(candidate) == best]

    def _first(self, what: str, key: str, candidates: Callable[[Path], list[AuxiliaryFile]]) -> AuxiliaryFile | None:
        remedy = f"Name one as `{key}` in the job, with {{subject}} in its path"
        if key.endswith("b1"):
            remedy += ", or say in its IntendedFor which scans it belongs to"
        for root in self.roots.named:
            best = candidates(root)
            if len(best) > 1:
                raise InputError(f"both {best[0].file.path} and {best[1].file.path} could be the {what}. {remedy}")
            if best:
                return best[0]
        best = [candidate for root in self.roots.found for candidate in candidates(root)]
        if len(best) > 1:
            paths = listed([str(candidate.file.path) for candidate in best], 4)
            self.remarks.warn(f"Any of {paths} could be the {what}, so none is used. {remedy}, or give --derivatives.")
        return best[0] if len(best) == 1 else None


def _grid_of(path: Path) -> Grid | None:
    with passing_over_faults():
        return open_map(path).grid
    return None


def _on_grid(files: Iterable[File], target: Grid) -> Iterator[File]:
    for file in files:
        grid = _grid_of(file.path)
        if grid and grid.matches(target):
            yield file


def _preprocessed(files: Iterable[File]) -> Iterator[File]:
    for file in files:
        if file.entities.get("desc") == "preproc" and _grid_of(file.path):
            yield file


def _is_readable(path: Path) -> bool:
    with passing_over_faults():
        return open_image(path).dtype.kind != "c"
    return False


def _stem(name: str) -> str:
    return name.partition(".")[0]


def _intended_for(sidecar: Sidecar) -> set[str]:
    """Return the scans that it names, by a path in the subject's folder or a BIDS URI.

    A map that was made with it is none.
    """
    targets = [str(target).replace("\\", "/") for target in as_list(sidecar.get("IntendedFor") or [])]
    stems = {_stem(target.rpartition("/")[2]) for target in targets}
    return {stem for stem in stems if stem and not stem.endswith("map")}
