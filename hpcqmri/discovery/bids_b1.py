"""The B1 map of a BIDS series, or the raw scan that it can be computed from."""

from collections.abc import Sequence
from pathlib import Path

from hpcqmri.core.errors import InputError
from hpcqmri.core.grid import Grid
from hpcqmri.core.schema import as_list
from hpcqmri.discovery.b1_scans import FREE_ENTITIES, Piece, join_pieces
from hpcqmri.discovery.bids import File
from hpcqmri.discovery.bids_auxiliary import AuxiliaryFile, AuxiliarySearch
from hpcqmri.io.images.flip_scans import METHODS, FlipFiles, describe
from hpcqmri.io.images.maps import lie_apart
from hpcqmri.io.images.opening import open_image
from hpcqmri.io.images.sidecar import Sidecar
from hpcqmri.io.presence import Unfetched, passing_over_faults

_RAW_SUFFIXES = ("TB1AFI", "TB1DAM", "TB1TFL", "TB1EPI", "TB1RFM", "TB1SRGE")
_REMEDY = (
    "Name one as `[input.known] b1` in the job, with {subject} in its path,"
    " or say in its IntendedFor which scans it belongs to"
)


def _stem(name: str) -> str:
    return name.partition(".")[0]


def _intended_for(sidecar: Sidecar) -> set[str]:
    """Return the stems of the scans that its IntendedFor names, by a path in the subject's folder or a BIDS URI."""
    stems = set()
    for target in as_list(sidecar.get("IntendedFor") or []):
        name = str(target).replace("\\", "/").rpartition("/")[2]
        stem = _stem(name)
        if stem and not stem.endswith("map"):  # a map that was made with it is no scan
            stems.add(stem)
    return stems


def _meant_for_series(
    search: AuxiliarySearch, candidates: list[AuxiliaryFile], only_if_intended: bool, ignored: Sequence[str]
) -> list[AuxiliaryFile]:
    """Return those whose IntendedFor names the series; or else the closest in name of its session's without one."""
    scans = {_stem(file.path.name) for file in search.series}
    intended = [candidate for candidate in candidates if _intended_for(candidate.sidecar) & scans]
    if intended:
        return intended
    of_session = [candidate for candidate in candidates if search.suits_session(candidate.file)]
    neutral = [candidate for candidate in of_session if not _intended_for(candidate.sidecar)]
    if not neutral:
        if of_session:
            search.remarks.note(f"{of_session[0].file.path.name} is not used, as its IntendedFor names other scans.")
        return []
    if only_if_intended:
        search.remarks.note(f"{neutral[0].file.path.name} is not used, as its IntendedFor doesn't name these scans.")
        return []
    return search.closest(neutral, ignored)


def _lies_elsewhere(search: AuxiliarySearch, file: File) -> bool:
    with passing_over_faults():
        return lie_apart(open_image(file.path).grid, open_image(search.series[0].path).grid)
    return False


def _covering(search: AuxiliarySearch, maps: list[AuxiliaryFile]) -> list[AuxiliaryFile]:
    """Of several B1 maps, leave out those of another place. A single one is judged when it is read."""
    if len(maps) < 2:
        return maps
    elsewhere = [candidate for candidate in maps if _lies_elsewhere(search, candidate.file)]
    if len(elsewhere) == len(maps):
        return maps
    for candidate in elsewhere:
        search.remarks.note(f"The B1 map {candidate.file.path.name} is not used, as it doesn't cover these scans.")
    return [candidate for candidate in maps if candidate not in elsewhere]


def _is_estimate(file: File) -> bool:
    """Return whether a map holds B1 itself, and not its standard deviation."""
    return file.entities.get("desc", "").rpartition("+")[2] != "sd"


def b1_map(search: AuxiliarySearch, only_if_intended: bool) -> AuxiliaryFile | None:
    """Return the series' TB1map, if it has one. With `only_if_intended`, its IntendedFor must name the series."""

    def candidates_in(root: Path) -> list[AuxiliaryFile]:
        maps = search.files_in(root, ("fmap", "anat"), "TB1map", _is_estimate, any_session=True)
        # A field map's run number counts field maps, so it says nothing of the scans.
        meant = _meant_for_series(search, maps, only_if_intended, ignored=("run",))
        return _covering(search, meant)

    chosen = search.only_one("TB1map", _REMEDY, candidates_in)
    if chosen and not _intended_for(chosen.sidecar):
        search.warn_if_named_for_another(chosen.file, ignored="run")
    return chosen


def _raw_scans(search: AuxiliarySearch) -> list[list[Piece]]:
    """Return the raw B1 scans that are meant for the series. One image's IntendedFor speaks for its partners."""
    images = []
    for suffix in _RAW_SUFFIXES:
        images += search.files_in(search.roots.raw, ("fmap",), suffix, lambda file: file.is_magnitude, any_session=True)
    meant = _meant_for_series(search, images, only_if_intended=False, ignored=FREE_ENTITIES)
    meant_paths = {image.file.path for image in meant}
    scans = join_pieces([Piece(image.file, image.sidecar) for image in images])
    return [scan for scan in scans if any(piece.file.path in meant_paths for piece in scan)]


def _described(search: AuxiliarySearch, scan: Sequence[Piece], grid: Grid) -> FlipFiles:
    suffix = scan[0].file.suffix
    method = METHODS.get(suffix)
    if not method:
        raise InputError(f"hpcqmri can't compute B1 from {suffix}, so a TB1map is needed")
    files = describe(method, [piece.sidecar for piece in scan])
    if files.grid and lie_apart(files.grid, grid):
        raise InputError(f"it doesn't cover {search.series[0].path.name}, which lies wholly outside it")
    return files


def raw_b1_scan(search: AuxiliarySearch, grid: Grid) -> FlipFiles | None:
    """Return the raw scan that B1 can be computed from on the series' grid, if there is just one."""
    usable = []
    reasons = {}
    for scan in _raw_scans(search):
        try:
            usable.append(_described(search, scan, grid))
        except Unfetched:
            raise
        except InputError as error:
            reasons[scan[0].file.path.name] = str(error)
    if len(usable) > 1:
        reasons = {usable[0].paths[0].name: "there are several such scans, and no IntendedFor chooses one"}
    unused = [f"{name} is a raw B1 scan, and is not used: {reason}." for name, reason in reasons.items()]
    if len(usable) == 1:
        search.remarks.notes += unused
        return usable[0]
    if unused:
        search.remarks.warn(f"{unused[0]} Put a TB1map beside it.")
    return None
