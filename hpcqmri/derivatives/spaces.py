"""A series' results in other spaces: whether they are as the job asks, and the stored picture of its registration."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.derivatives.records import InSpace, Results
from hpcqmri.discovery.routes import OutputSpace, Route
from hpcqmri.discovery.subjects import Subject
from hpcqmri.io.storage.files import read_arrays, write_arrays


class RegistrationPlane(NamedTuple):
    """One plane of a template's grid, as volumes (x, y, z) that are one voxel thick."""

    image: Array  # the subject's
    outlines: Array  # the template's: 1 in its brain, and 2 in its white matter
    affine: Array


def write_planes(path: Path, planes: Sequence[RegistrationPlane]) -> None:
    """Store the picture of a registration as one .npz file."""
    arrays: Arrays = {}
    for number, plane in enumerate(planes):
        arrays |= {f"{name}{number}": values for name, values in plane._asdict().items()}
    write_arrays(path, arrays)


def read_planes(path: Path) -> list[RegistrationPlane]:
    """Return the planes that `write_planes` stored, in their order."""
    arrays = read_arrays(path)
    fields = RegistrationPlane._fields
    planes = []
    for number in range(len(arrays) // len(fields)):
        parts = [arrays[f"{name}{number}"] for name in fields]
        planes.append(RegistrationPlane(*parts))
    return planes


def described(route: Route) -> str:
    """Return a sentence on how maps get from the scans to a route's space."""
    first = "registered rigidly to the scans" if route.aligns else "placed by its header"
    if route.transform:
        return f"{route.image.name} is {first}, and led to {route.space.in_transforms} by {route.transform.name}."
    if route.is_registered:
        return f"{route.image.name} is {first}, and to {route.space.in_transforms} by dipy's affine stage and SyN."
    return f"{route.image.name} is {first}."


def files_of(subject: Subject, target: OutputSpace, smoothing: float | None) -> dict[str, Path]:
    """Return all that a series' maps in a space depend on, by role, beside its native maps."""
    if smoothing:  # any labels may give the tissues
        return target.route.files | subject.own_label_files
    return target.route.files


def _is_as_asked(subject: Subject, target: OutputSpace, stored: InSpace) -> bool:
    if target.smoothing not in (None, stored.smoothing):
        return False
    if target.smoothing and stored.with_tissues != subject.anatomy.tissues:
        return False
    if target.grid and not (stored.grid and target.grid.matches(stored.grid)):
        return False
    files = files_of(subject, target, stored.smoothing)
    if files.keys() != stored.inputs.keys():
        return False
    return all(stored.inputs[role].found_at(path) for role, path in files.items())


def lacking(subject: Subject, results: Results) -> list[OutputSpace]:
    """Return the spaces that a series lacks, or has from other files than it now would."""
    targets = []
    for target in subject.spaces:
        stored = results.spaces.get(target.label)
        if stored is None or not _is_as_asked(subject, target, stored):
            targets.append(target)
    return targets
