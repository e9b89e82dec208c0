"""The tasks that fit a subject: one for each chunk, or tiles and a merge for each block."""

from hpcqmri.estimators.capabilities import SearchesInTiles
from hpcqmri.runtime.tasks import Task
from hpcqmri.workflows.mapping.fit.task import fit_chunk
from hpcqmri.workflows.mapping.fit.tiles import fit_block, search_tile
from hpcqmri.workflows.mapping.ingest.chunking import voxel_seconds
from hpcqmri.workflows.mapping.ingest.task import IngestResult
from hpcqmri.workflows.mapping.paths import SubjectRun
from hpcqmri.workflows.mapping.workspace import stored_terms


def fitting_tasks(run: SubjectRun, result: IngestResult, prepared: tuple[str, ...]) -> list[Task]:
    """Return the tasks for what is left to fit. `prepared` are the tasks that make the estimator's state."""
    if result.ingested.tiling:
        return _tile_tasks(run, result, prepared)
    folder = run.workspace(result.token).folder
    cache = run.cache
    seconds = result.ingested.chunk * voxel_seconds(run.subject)
    terms = stored_terms(run.subject)
    tasks = []
    for number in result.chunks_to_fit:
        arguments = folder, run.subject.estimator, number, cache, terms
        tasks.append(Task(f"fit-{run.key}-{number}", "fit", fit_chunk, arguments, prepared, seconds))
    return tasks


def _tile_tasks(run: SubjectRun, result: IngestResult, prepared: tuple[str, ...]) -> list[Task]:
    estimator = run.subject.estimator
    tiling = result.ingested.tiling
    assert tiling and isinstance(estimator, SearchesInTiles)
    plan = result.ingested.plan_of(estimator)
    folder = run.workspace(result.token).folder
    cache = run.cache
    searches: dict[int, list[Task]] = {number // tiling.chunks_per_block: [] for number in result.chunks_to_fit}
    for block, atoms in result.tiles_to_search:
        needs = prepared
        if len(prepared) > 1:  # then each is a shard, and a tile waits for its own alone
            needs = tuple(map(cache.task_key, estimator.steps_of_range(plan, atoms)))
        arguments = folder, estimator, block, atoms, cache
        key = f"search-{run.key}-{block}-{atoms.start}"
        searches[block].append(Task(key, "search", search_tile, arguments, needs, tiling.seconds))
    tasks = []
    for block, tiles in searches.items():
        needs = tuple(tile.key for tile in tiles)
        tasks += [*tiles, Task(f"fit-{run.key}-{block}", "fit", fit_block, (folder, estimator, block, cache), needs)]
    return tasks
