"""Choosing, in an export, a scan whose images have roles. Each of them may be a series of its own."""

from collections.abc import Hashable, Sequence
from functools import partial
from pathlib import Path

from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import Remarks, listed
from hpcqmri.discovery import exports
from hpcqmri.discovery.joining import Joined, Piece, join
from hpcqmri.discovery.reading import Reading
from hpcqmri.discovery.series_choice import Series, b1_map_among
from hpcqmri.discovery.volumes import VolumeList
from hpcqmri.spec.job import Job


def _exams(images: Sequence[Path]) -> dict[tuple[Path, Hashable], list[Piece]]:
    """Return the series of each folder and patient, in the order of their acquisition."""
    groups = exports.group_by_series(images)
    exams: dict[tuple[Path, Hashable], list[Piece]] = {}
    for group, folder in zip(groups, exports.exam_folders(groups), strict=True):
        patient = tuple(map(group[0].text, exports.PATIENT_KEYS))
        piece = Piece([sidecar.image for sidecar in group], partial(list, group))
        exams.setdefault((folder, patient), []).append(piece)
    return {exam: sorted(pieces, key=lambda piece: piece.number or 0) for exam, pieces in exams.items()}


def choose_scan(
    job: Job, reading: Reading, images: Sequence[Path], numbers: Sequence[int], remarks: Remarks
) -> tuple[VolumeList, Series | None]:
    """Return the last scan that can be mapped, and its B1 map. `numbers` are the series to choose among, if not all."""
    assert reading.kind
    title = reading.kind.title
    scans: list[tuple[Joined, Path]] = []
    unrelated = []
    for (folder, _), pieces in _exams(images).items():
        members = reading.of_the_sequence([piece for piece in pieces if not numbers or piece.number in numbers])
        unrelated += [piece.paths[0].name.partition(".nii")[0] for piece in pieces if piece not in members]
        scans += [(scan, folder) for scan in join(members, reading.joining("", False), later_repeat_wins=True)]
    if unrelated:
        remarks.note(f"Left {listed(unrelated, 20)}: no part of the {title} scan.")
    if not scans:
        raise InputError(f"It has {listed(unrelated)}")
    scans.sort(key=lambda pair: pair[0].pieces[0].number or 0)
    faults = []
    for scan, folder in reversed(scans):
        try:
            chosen = reading.volumes(job, [piece.sidecars for piece in (*scan.pieces, *scan.spares)], remarks)
        except InputError as error:
            faults.append(str(error))
            continue
        if len(scans) > 1:
            remarks.warn(
                f"There are {len(scans)} {title} scans, and the last whole one was taken. Choose with --series."
            )
        remarks.note(f"Took {listed([file.image.path.name for file in chosen.files])}.")
        rest = _in_no_scan(images, [scan for scan, _ in scans])
        return chosen, b1_map_among(rest, Series("", None, chosen.files, [], folder), remarks)
    raise InputError(faults[0])


def _in_no_scan(images: Sequence[Path], scans: Sequence[Joined]) -> list[Path]:
    used: set[Path] = set()
    for scan in scans:
        for piece in scan.pieces:
            used.update(piece.paths)
    return [path for path in images if path not in used]
