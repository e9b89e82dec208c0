"""The masks and labels of a BIDS series: its brain, its atlases, its lesions, and FreeSurfer's folders."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path

from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import listed
from hpcqmri.discovery import bids
from hpcqmri.discovery.bids import File
from hpcqmri.discovery.bids_auxiliary import (
    ANATOMICAL_SUFFIXES,
    NATIVE_SPACES,
    AuxiliaryFile,
    AuxiliarySearch,
    is_readable,
)
from hpcqmri.discovery.bids_roots import PROBSEG
from hpcqmri.io.images.opening import open_map
from hpcqmri.io.label_names import in_standard_order
from hpcqmri.io.presence import Unfetched, is_present

_LESION_WORDS = ("lesion", "lesions", "l")
_FREESURFER_MAPS = ("aparc+aseg", "aparc.DKTatlas+aseg.deep", "aseg")  # the first that is there is taken


def _can_be_read(search: AuxiliarySearch, path: Path) -> bool:
    try:
        open_map(path)
    except Unfetched:
        raise
    except InputError as error:
        search.remarks.warn(f"A label map is not used: {error}.")
        return False
    return True


def _drawn(search: AuxiliarySearch, root: Path, suffix: str, suits: Callable[[File], bool]) -> list[AuxiliaryFile]:
    """Return this session's masks or labels; without any, those of the first that has its anatomical image."""
    of_session = search.files_in(root, ("anat",), suffix, suits)
    if of_session:
        return of_session
    of_any_session = search.quietly().files_in(root, ("anat",), suffix, suits, any_session=True)
    movable = [candidate for candidate in of_any_session if search.has_anatomical_image(candidate.file)]
    return [candidate for candidate in movable if candidate.file.session == movable[0].file.session]


def _is_of_brain(file: File) -> bool:
    free_text = f"{file.entities.get('acq', '')} {file.entities.get('rec', '')}".lower()
    if re.search("lesion|tumou?r|roi", free_text):
        return False
    return all(file.entities.get(key, "brain").lower() == "brain" for key in ("desc", "label"))


def brain_mask(search: AuxiliarySearch) -> AuxiliaryFile | None:
    """Return the series' brain mask, if it has one. It may be another session's, if it can be registered."""

    def candidates_in(root: Path) -> list[AuxiliaryFile]:
        return search.closest(_drawn(search, root, "mask", _is_of_brain))

    mask = search.only_one("mask", "Name one as `mask` in the job, with {subject} in its path", candidates_in)
    if mask:
        search.warn_if_named_for_another(mask.file, ignored="ses")
    return mask


def _atlas_name(search: AuxiliarySearch, labels: AuxiliaryFile) -> str:
    """Return the name that a label map's entities and its dataset give, which may be empty."""
    entities = labels.file.entities
    words = [entities[key] for key in ("atlas", "seg", "desc") if key in entities]
    if labels.root != search.roots.first_with_labels:
        words.insert(0, labels.root.name)
    return "-".join(words)


def label_maps(search: AuxiliarySearch, unnamed: str) -> dict[str, Path]:
    """Return all `dseg` files, by names that are the same for every subject.

    They change no map, so none need be chosen, and what would be a warning is only a note.
    """
    quiet = search.quietly()

    def is_of_anatomy(file: File) -> bool:
        is_status = file.entities.get("desc", "").lower().endswith("status")
        return not is_status and _can_be_read(quiet, file.path)

    by_name: dict[str, list[AuxiliaryFile]] = {}
    for root in search.roots.datasets:
        for labels in _drawn(quiet, root, "dseg", is_of_anatomy):
            by_name.setdefault(_atlas_name(search, labels) or unnamed, []).append(labels)
    search.remarks.notes += quiet.remarks.warnings
    maps: dict[str, Path] = {}
    for name, candidates in by_name.items():
        for number, labels in enumerate(search.closest(candidates), 1):
            maps[_numbered(name, number)] = labels.file.path
    return maps


def _numbered(name: str, number: int) -> str:
    if number == 1:
        return name
    return f"{name}-{number}"


def probability_maps(search: AuxiliarySearch) -> dict[str, tuple[Path, ...]]:
    """Return the sets of `probseg` files, by the names of their atlases. A set's files differ only in `label`."""
    quiet = search.quietly()
    atlases: dict[str, tuple[Path, ...]] = {}
    for root in search.roots.for_probabilities:
        candidates = _drawn(quiet, root, PROBSEG, lambda file: is_readable(file.path))
        sets: dict[str, list[Path]] = {}
        for candidate in quiet.closest(candidates):
            path = candidate.file.path
            sets.setdefault(re.sub(r"_label-[^_]+", "", path.name), []).append(path)
        for paths in sets.values():
            atlases[_numbered(PROBSEG, len(atlases) + 1)] = in_standard_order(paths)
    return atlases


def _is_of_lesions(file: File) -> bool:
    words = [file.entities.get(key, "").lower() for key in ("label", "desc")]
    return file.suffix in ("mask", "roi") and any(word in _LESION_WORDS for word in words)


def _of_this_session(search: AuxiliarySearch, masks: list[File]) -> list[File]:
    """Return the masks that are known to be of the series' session. Lesions change, so none is borrowed."""
    of_session = [file for file in masks if bids.session_of(file.path) == search.session]
    undated = [file for file in masks if bids.session_of(file.path) is None]
    if of_session or not undated:
        return of_session
    if len(bids.session_labels(search.roots.raw, search.label)) < 2:
        return undated
    search.remarks.warn(
        f"{undated[0].path.name} is not used, as it names no session and lesions change. Put it in the folder of the"
        " session that it was drawn in."
    )
    return []


def _in_a_known_space(search: AuxiliarySearch, masks: list[File]) -> list[File]:
    """Return the masks in the best space: the scans' own, or else that of an anatomical image."""
    for space in (search.entities.get("space"), *NATIVE_SPACES, *ANATOMICAL_SUFFIXES):
        in_space = [file for file in masks if file.space == space]
        if in_space:
            return in_space
    on_grid = list(filter(search.shares_grid, masks))
    if masks and not on_grid:
        search.remarks.warn(f"{masks[0].path.name} is in another space than the scans, so it is not used.")
    return on_grid


def lesion_mask(search: AuxiliarySearch) -> Path | None:
    """Return the lesion mask of a series' own session, if it has one."""
    masks: list[File] = []
    stages = [[root] for root in search.roots.named]
    stages.append(list(search.roots.pipelines))
    for roots in stages:
        for root in roots:
            masks += filter(_is_of_lesions, bids.images(root, search.label, "anat", None))
        if any(bids.session_of(file.path) == search.session for file in masks):
            break
    masks = _in_a_known_space(search, _of_this_session(search, masks))
    best = max(map(search.likeness, masks), default=0)
    paths = [file.path for file in masks if search.likeness(file) == best]
    if len(paths) > 1:
        search.remarks.warn(
            f"Any of {listed([path.name for path in paths], 4)} could be the lesion mask, so none is used. Name one as"
            " `lesions` in the job, with {subject} and {session} in its path, or give --derivatives."
        )
        return None
    return next((path for path in paths if _can_be_read(search, path)), None)


def _freesurfer_subjects(search: AuxiliarySearch) -> Iterator[str]:
    """Yield what FreeSurfer's folder of a series may be called: its session's, the subject's, or another session's."""
    subject = f"sub-{search.label}"

    def of_session(session: str) -> list[str]:
        visit = f"{subject}_ses-{session}"
        return [f"{visit}.long.{subject}", visit, f"{subject}/ses-{session}", f"{subject}/ses-{session}/{subject}"]

    if "ses" in search.entities:
        yield from of_session(search.entities["ses"])
    yield subject
    yield search.label
    for session in bids.session_labels(search.roots.raw, search.label):
        yield from of_session(session)


def _freesurfer_map(search: AuxiliarySearch, home: Path) -> Path | None:
    for subject in _freesurfer_subjects(search):
        folder = home / subject / "mri"
        if not folder.is_dir():
            continue
        for stem in _FREESURFER_MAPS:
            path = folder / f"{stem}.mgz"
            if is_present(path):
                return path
    return None


def freesurfer_maps(search: AuxiliarySearch) -> dict[str, Path]:
    """Return a label map from each folder of FreeSurfer's subjects, by the name of its atlas."""
    maps: dict[str, Path] = {}
    for home in search.roots.of_freesurfer:
        path = _freesurfer_map(search, home)
        if path and _can_be_read(search, path):
            maps.setdefault(f"{home.name}-{path.stem}", path)
    return maps
