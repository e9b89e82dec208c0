"""Whether the head lies alike in two runs' maps of one session."""

from pathlib import Path

from hpcqmri.core.grid import Grid
from hpcqmri.discovery.anatomy import is_thick_enough
from hpcqmri.io.images.opening import open_map
from hpcqmri.preprocessing.base import Volume
from hpcqmri.workflows.compare.sides import Run

_HARMLESS_MOVE = 0.25  # voxels


def _first_image(run: Run, prefix: str) -> tuple[int, int]:
    file = run.dataset.require_record(prefix).inputs["image 1"]
    return file.size, file.checksum


def are_of_other_scans(first: Run, second: Run, prefix: str) -> bool:
    """Return whether two runs' maps of a series lie where different scans put them."""
    return _first_image(first, prefix) != _first_image(second, prefix)


def misalignment(first: Path, second: Path, grid: Grid) -> str | None:
    """Describe how far the head moved between two maps on one grid, unless it is found to have stayed."""
    from hpcqmri.preprocessing.registration import find_move

    unknown = "the head may have moved between their scans, which these maps can't show"
    if not (grid.placed and is_thick_enough(grid)):
        return unknown
    volumes = [Volume(open_map(path).read()[..., 0], grid.affine) for path in (first, second)]
    move = find_move(volumes[0], volumes[1])
    if move.failure:
        return unknown
    if move.largest > _HARMLESS_MOVE * grid.spacing.min():
        return f"the head moved by up to {move.largest:.1f} mm between their scans"
    return None
