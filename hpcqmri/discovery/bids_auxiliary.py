"""The search for the files that go with a BIDS series: which lie in its space, and which is named most like it.

`bids_labels` finds masks and labels with it, and `bids_b1` finds B1.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from hpcqmri.core.errors import InputError
from hpcqmri.core.grid import Grid
from hpcqmri.core.remarks import Remarks, listed
from hpcqmri.discovery import bids
from hpcqmri.discovery.bids import File
from hpcqmri.discovery.bids_roots import PROBSEG, Roots
from hpcqmri.io.images.opening import open_image, open_map
from hpcqmri.io.images.sidecar import Sidecar
from hpcqmri.io.presence import passing_over_faults, require_installed

ANATOMICAL_SUFFIXES = ("T1w", "T2w", "FLAIR", "PDw")
NATIVE_SPACES = (None, "T1w", "anat", "orig", "individual", "fsnative")
_DRAWN_SUFFIXES = ("mask", "dseg", PROBSEG)  # these can follow their anatomical image


@dataclass(frozen=True)
class AuxiliaryFile:
    """A mask, a label map or a B1 image, and the dataset that holds it."""

    file: File
    root: Path
    top_level: list[File]  # sidecars of that dataset

    @cached_property
    def sidecar(self) -> Sidecar:
        """Its sidecar, with what it inherits."""
        return bids.metadata(self.root, [self.file], self.top_level)[0]


@dataclass(frozen=True)
class AuxiliarySearch:
    """Searches one subject's folders, in all datasets, for the files that go with one of its series."""

    roots: Roots
    label: str  # of the subject
    series: Sequence[File]
    entities: dict[str, str]  # that name the series
    siblings: Sequence[bids.Entities]  # of all the subject's series
    remarks: Remarks

    @property
    def session(self) -> str | None:
        return self.entities.get("ses")

    def quietly(self) -> "AuxiliarySearch":
        """Return the same search with remarks of its own, which don't reach the user."""
        return replace(self, remarks=Remarks())

    def for_session(self, session: str | None) -> "AuxiliarySearch":
        """Return the search for a whole session, or without one for the whole subject."""
        if session:
            return replace(self, entities={"ses": session})
        return replace(self, entities={})

    def suits_session(self, file: File) -> bool:
        """Return whether a file's name has the series' session, or none."""
        return file.session in (None, self.session)

    def shares_grid(self, file: File) -> bool:
        """Return whether a file lies on the series' grid. One that can't be opened doesn't."""
        with passing_over_faults():
            return open_image(file.path).grid.matches(open_image(self.series[0].path).grid)
        return False

    def files_in(
        self,
        root: Path,
        datatypes: Sequence[str],
        suffix: str,
        suits: Callable[[File], bool],
        any_session: bool = False,
    ) -> list[AuxiliaryFile]:
        """Return a dataset's files with this suffix that `suits` accepts, and that can be placed on the series."""
        if root in self.roots.uninstalled:
            require_installed(root)
        files = []
        for datatype in datatypes:
            files += bids.images(root, self.label, datatype, suffix)
        if not any_session:
            files = list(filter(self.suits_session, files))
        # By name first: `suits` may open a file, and one that wouldn't be used needn't be fetched.
        usable = [file for file in files if file.space == self.entities.get("space") and suits(file)]
        if not usable and suffix in _DRAWN_SUFFIXES:
            native = [file for file in files if file.space in NATIVE_SPACES and suits(file)]
            usable = list(filter(self.has_anatomical_image, native))
        if not usable:
            usable = self._on_series_grid(list(filter(suits, files)))
        return [AuxiliaryFile(file, root, self.roots.top_level(root, suffix)) for file in usable]

    def _on_series_grid(self, files: list[File]) -> list[File]:
        on_grid = list(filter(self.shares_grid, files))
        if files and not on_grid:
            self.remarks.warn(
                f"{files[0].path.name} is in another space than the scans, so it is not used. If it is aligned with"
                " them, name it in the job, with {subject} in its path."
            )
        return on_grid

    def likeness(self, file: File, ignored: Sequence[str] = ()) -> int:
        """Return how many entities a file shares with the series, less those in which it differs."""
        compared = [key for key in file.entities if key in self.entities and key not in (*ignored, "desc")]
        equal = sum(file.entities[key] == self.entities[key] for key in compared)
        different = len(compared) - equal
        return equal - different

    def closest(self, candidates: list[AuxiliaryFile], ignored: Sequence[str] = ()) -> list[AuxiliaryFile]:
        """Return those with the highest `likeness`. Among equals, desc-brain wins."""

        def score(candidate: AuxiliaryFile) -> tuple[int, bool]:
            return self.likeness(candidate.file, ignored), candidate.file.entities.get("desc") == "brain"

        best = max(map(score, candidates), default=None)
        return [candidate for candidate in candidates if score(candidate) == best]

    def only_one(
        self, what: str, remedy: str, candidates_in: Callable[[Path], list[AuxiliaryFile]]
    ) -> AuxiliaryFile | None:
        """Return the one candidate of the first named dataset that has any, or else the one of all the pipelines.

        Several are an error in a named dataset, and get a warning among the pipelines.
        """
        for root in self.roots.named:
            candidates = candidates_in(root)
            if len(candidates) > 1:
                first, second = candidates[:2]
                raise InputError(f"both {first.file.path} and {second.file.path} could be the {what}. {remedy}")
            if candidates:
                return candidates[0]
        candidates = []
        for root in self.roots.pipelines:
            candidates += candidates_in(root)
        if len(candidates) == 1:
            return candidates[0]
        if candidates:
            paths = listed([str(candidate.file.path) for candidate in candidates], 4)
            self.remarks.warn(f"Any of {paths} could be the {what}, so none is used. {remedy}, or give --derivatives.")
        return None

    def warn_if_named_for_another(self, file: File, ignored: str) -> None:
        """Warn if a file that is used has an entity, besides the `ignored` one, of another of the subject's series."""
        of_any_series = set(itertools.chain.from_iterable(self.siblings))
        for key, value in file.entities.items():
            if key != ignored and (key, value) in of_any_series and self.entities.get(key) != value:
                self.remarks.warn(
                    f"{file.path.name} is used for {self.series[0].path.name}, though its {key}-{value} is that"
                    " of another series. Check that it suits both, or give each its own."
                )

    @cached_property
    def _anatomical_images(self) -> list[File]:
        """The subject's anatomical images in its own space, the most suitable first."""
        roots = (*self.roots.named[:-1], *self.roots.pipelines, self.roots.raw)
        files = []
        for suffix, root in itertools.product(ANATOMICAL_SUFFIXES, roots):
            files += bids.images(root, self.label, "anat", suffix)
        scans = {file.path for file in self.series}
        files = [file for file in files if file.is_magnitude and file.path not in scans and file.space in NATIVE_SPACES]
        return sorted(files, key=lambda file: ("ce" in file.entities, file.entities.get("desc") != "preproc"))

    def has_anatomical_image(self, drawn: File) -> bool:
        """Return whether a mask or a label map can be read, and the image that it was drawn on is found."""
        if not is_readable(drawn.path):
            return False
        image, _ = self.anatomical_image(drawn.path)
        return image is not None

    def anatomical_image(self, drawn: Path | None) -> tuple[Path | None, str | None]:
        """Return the image on which a file was drawn, or else the best for this series; and any doubt about it.

        Images are opened only until one is found, so the less suitable ones needn't be fetched.
        """
        images = self._anatomical_images
        if drawn is None:
            this_session_first = sorted(images, key=lambda file: file.session != self.session)
            return _first_path(file for file in this_session_first if _grid_of(file.path)), None
        session = bids.session_of(drawn)
        grid = open_image(drawn).grid
        of_session = [file for file in images if file.session == session]
        image = _first_path(_on_grid(of_session, grid)) or _first_path(_preprocessed(of_session))
        if image:
            return image, None
        if not session:
            return _image_of_any_session(drawn, grid, images)
        # It may have been drawn on a UNIT1 image, or on the subject's average.
        uniform = bids.images(self.roots.raw, self.label, "anat", "UNIT1")
        further = [file for file in uniform if file.session == session]
        further += [file for file in images if file.session is None]
        return _first_path(_on_grid(further, grid)), None


def _image_of_any_session(drawn: Path, grid: Grid, images: list[File]) -> tuple[Path | None, str | None]:
    """Return the image for a file that names no session, and a warning if several sessions have such an image."""
    preprocessed = list(_preprocessed(images))
    candidates = list(_on_grid(images, grid)) or preprocessed
    if not candidates:
        return None, None
    taken = candidates[0].path
    rivals = candidates
    if preprocessed:
        rivals = [file for file in candidates if file in preprocessed]
    if len({file.session for file in rivals}) < 2:
        return taken, None
    doubt = (
        f"{drawn.name} may have been drawn on the anatomical image of any of several sessions, and"
        f" {taken.name} was taken. If that is wrong, name the right one in [anatomy]."
    )
    return taken, doubt


def _first_path(files: Iterable[File]) -> Path | None:
    return next((file.path for file in files), None)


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


def is_readable(path: Path) -> bool:
    """Return whether an image opens, and holds real numbers."""
    with passing_over_faults():
        return open_image(path).dtype.kind != "c"
    return False
