"""The label maps of a BIDS series that follow rules of their own: its lesions, and FreeSurfer's folders."""

from collections.abc import Iterator
from pathlib import Path

from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import listed
from hpcqmri.discovery import bids
from hpcqmri.discovery.bids import File
from hpcqmri.discovery.bids_auxiliary import ANATOMICAL_SUFFIXES, NATIVE_SPACES, AuxiliarySearch
from hpcqmri.io.images.opening import open_map
from hpcqmri.io.presence import Unfetched, is_present

_LESION_WORDS = ("lesion", "lesions", "l")
_FREESURFER_MAPS = ("aparc+aseg", "aparc.DKTatlas+aseg.deep", "aseg")  # the first that is there is taken


def _is_of_lesions(file: File) -> bool:
    words = [file.entities.get(key, "").lower() for key in ("label", "desc")]
    return file.suffix in ("mask", "roi") and any(word in _LESION_WORDS for word in words)


def _can_be_read(search: AuxiliarySearch, path: Path) -> bool:
    try:
        open_map(path)
    except Unfetched:
        raise
    except InputError as error:
        search.remarks.warn(f"A label map is not used: {error}.")
        return False
    return True


def _of_this_session(search: AuxiliarySearch, masks: list[File]) -> list[File]:
    """Return the masks that are known to be of the series' session. Lesions change, so none is borrowed."""
    session = search.entities.get("ses")
    of_session = [file for file in masks if bids.session_of(file.path) == session]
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
        in_space = [file for file in masks if file.entities.get("space") == space]
        if in_space:
            return in_space
    on_grid = list(filter(search.shares_grid, masks))
    if masks and not on_grid:
        search.remarks.warn(f"{masks[0].path.name} is in another space than the scans, so it is not used.")
    return on_grid


def lesion_mask(search: AuxiliarySearch) -> Path | None:
    """Return the lesion mask of a series' own session, if it has one."""
    masks: list[File] = []
    for roots in (*([root] for root in search.roots.named), search.roots.found):
        for root in roots:
            masks += filter(_is_of_lesions, bids.images(root, search.label, "anat", None))
        if any(bids.session_of(file.path) == search.entities.get("ses") for file in masks):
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


def freesurfer_maps(search: AuxiliarySearch) -> dict[str, Path]:
    """Return a label map from each folder of FreeSurfer's subjects, by the name of its atlas."""
    maps: dict[str, Path] = {}
    for home in search.roots.of_freesurfer:
        folders = (home / name / "mri" for name in _freesurfer_subjects(search))
        paths = (folder / f"{stem}.mgz" for folder in folders if folder.is_dir() for stem in _FREESURFER_MAPS)
        path = next(filter(is_present, paths), None)
        if path and _can_be_read(search, path):
            maps.setdefault(f"{home.name}-{path.stem}", path)
    return maps
