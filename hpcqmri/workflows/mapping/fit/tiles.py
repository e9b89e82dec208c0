"""The tasks of a search in tiles: each finds the best atoms of its range, and one for each block merges them."""

import time
from pathlib import Path

from hpcqmri.core.steps import Prepared
from hpcqmri.estimators.base import Estimator
from hpcqmri.estimators.capabilities import Found, SearchesInTiles
from hpcqmri.estimators.screening import screened_parts
from hpcqmri.io.storage.files import Damaged, read_or_discard, write_arrays
from hpcqmri.workflows.mapping.fit.task import fit_chunk
from hpcqmri.workflows.mapping.workspace import Workspace


def search_tile(folder: Path, estimator: Estimator, block: int, atoms: range, prepared: Prepared) -> float:
    """Store each voxel's best atom of a range, and its score. Return the seconds spent in the estimator."""
    assert isinstance(estimator, SearchesInTiles)
    workspace = Workspace(folder)
    path = workspace.tile_path(block, atoms)
    if path.exists():  # dask runs a task again if its worker dies afterwards
        return 0.0
    batch = workspace.filtered_batch(estimator, workspace.block_span(block))
    plan = workspace.ingested.plan_of(estimator)
    started = time.perf_counter()
    best = Found.nothing(len(batch))
    for part in screened_parts(estimator, batch, workspace.ingested.conditions)[1]:
        found = estimator.search_range(part.batch, plan, prepared, atoms)
        best.scores[part.voxels] = found.scores
        best.atoms[part.voxels] = found.atoms
    seconds = time.perf_counter() - started
    write_arrays(path, best._asdict())
    return seconds


def _merged(paths: list[Path], voxels: int) -> Found:
    """Merge tiles in the order of their atoms. All that are damaged are removed, so that one more try mends them."""
    best = Found.nothing(voxels)
    damages = []
    for path in paths:
        try:
            best.improve(Found(**read_or_discard(path)))
        except Damaged as damage:
            damages.append(damage)
    if damages:
        raise damages[0]
    return best


def fit_block(folder: Path, estimator: Estimator, block: int, prepared: Prepared) -> float:
    """Fit a block's chunks with the best atoms of all its tiles. Return the seconds spent in the estimator."""
    assert isinstance(estimator, SearchesInTiles)
    workspace = Workspace(folder)
    tiling = workspace.ingested.tiling
    assert tiling
    span = workspace.block_span(block)
    best = _merged([workspace.tile_path(block, atoms) for atoms in tiling.ranges], span.stop - span.start)
    voxels = workspace.table("voxels")
    knowing = estimator.with_found(voxels.read(span.start, span.stop, 0), best.atoms)
    return sum(fit_chunk(folder, knowing, number, prepared) for number in tiling.chunks_of(block, voxels.chunks))
