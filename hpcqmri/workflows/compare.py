"""Two sets of maps, voxel by voxel: two runs, or a run and a simulation's truth."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.core.errors import InputError
from hpcqmri.core.grid import Grid
from hpcqmri.core.remarks import Remarks, listed
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.records import MapSummary, Results
from hpcqmri.derivatives.state import subject_states
from hpcqmri.discovery.subjects import participant_of, role_of_atlas
from hpcqmri.io.images.maps import MapReader
from hpcqmri.io.images.nifti import write_array
from hpcqmri.io.images.opening import open_map
from hpcqmri.io.label_names import read_label_names, table_beside
from hpcqmri.io.storage.files import write_json, write_tsv
from hpcqmri.io.storage.store import open_maps
from hpcqmri.report.agreement import Pair, pair_of, write_agreement_page
from hpcqmri.spec.job import LABELS
from hpcqmri.workflows.mapping.preprocess.anatomy import moved_labels
from hpcqmri.workflows.simulate.files import TRUTH

_MARK = ".hpcqmri-compare"
_MOST_PICTURED = 24  # maps
Row = dict[str, Any]


class _Atlas(NamedTuple):
    path: Path
    names: dict[int, str]
    resample: bool = True
    matrix: Array | None = None  # if it moved with the anatomical image


@dataclass(frozen=True)
class _Side:
    root: Path
    results: dict[str, Results] | None  # None for a truth
    unfinished: tuple[str, ...] = ()  # a run's other series

    @classmethod
    def of(cls, folder: Path) -> "_Side":
        if Dataset(folder).run():
            states = {entry.prefix: entry.results for entry in subject_states(Dataset(folder))}
            finished = {prefix: results for prefix, results in states.items() if results}
            return cls(folder, finished, tuple(prefix for prefix in states if prefix not in finished))
        for root in (folder / TRUTH, folder):
            if any(root.glob("sub-*/anat/*_dseg.nii.gz")) and root.name == Path(TRUTH).name:
                return cls(root, None)
        raise InputError(f"{folder} is neither an output folder of `hpcqmri map` nor the folder of a simulation")

    def path(self, prefix: str, label: str) -> Path | None:
        if self.results is not None and prefix not in self.results:
            return None
        folder = self.root / (self.results[prefix].folder if self.results else prefix.replace("_", "/"))
        return next(folder.glob(f"*/{prefix}_{label}.nii.gz"), None)

    def counted(self, prefix: str) -> Array | bool:
        dataset = Dataset(self.root)
        return True if self.results is None else dataset.views(prefix).counted(open_maps(dataset.zarr_path(prefix)))

    def atlases(self, prefix: str, remarks: Remarks) -> dict[str, _Atlas]:
        """Return the atlases whose files are still what the run read."""
        if self.results is None:
            labels = self.path(prefix, "dseg")
            names = labels and table_beside(labels)
            return {LABELS: _Atlas(labels, read_label_names(names) if names else {})} if labels else {}
        results = self.results[prefix]
        source = results.provenance["hpcqmri"]["job"]["input"]
        stated = source.get("labels", {})
        inputs = Dataset(self.root).require_record(prefix).inputs
        moved = results.anatomy_motion if "image" in results.provenance["hpcqmri"]["job"].get("anatomy", {}) else None
        matrix = np.array(moved.matrix) if moved else None
        atlases = {}
        for name, first_path in (stated if isinstance(stated, dict) else {LABELS: stated}).items():
            if "_probseg." in first_path:
                continue
            file = inputs[role_of_atlas(name)]
            if file.found_at(path := Path(file.path or first_path)):
                atlases[name] = _Atlas(path, results.region_names.get(name, {}), source.get("resample", True), matrix)
            else:
                remarks.warn(f"{path} has gone or changed since {self.root} was mapped, so it is not used for that.")
        return atlases


def agreement(first: Array, second: Array) -> Row:
    """Return Bland and Altman's limits, and Lin's concordance."""
    if not len(first):
        return {"voxels": 0} | dict.fromkeys(agreement(np.ones(1), np.ones(1)).keys() - {"voxels"})
    first = first.astype(float)
    second = second.astype(float)
    difference = first - second
    bias = float(difference.mean())
    sd = float(difference.std())
    covariance = float(np.mean((first - first.mean()) * (second - second.mean())))
    varies = np.ptp(first) > 0 and np.ptp(second) > 0
    return {
        "voxels": len(first),
        "mean_a": float(first.mean()),
        "mean_b": float(second.mean()),
        "bias": bias,
        "sd": sd,
        "rmse": float(np.hypot(bias, sd)),
        "lower_limit": bias - 1.96 * sd,
        "upper_limit": bias + 1.96 * sd,
        "correlation": covariance / float(first.std() * second.std()) if varies else None,
        "concordance": 2 * covariance / float(first.var() + second.var() + bias**2) if varies else None,
    }


def _regions(
    sides: tuple[_Side, _Side], prefix: str, grid: Grid, voxels: Array, remarks: Remarks
) -> list[tuple[Row, Array]]:
    """Return the whole mask, and then each atlas's regions, as places among the voxels."""
    regions: list[tuple[Row, Array]] = [({"atlas": None, "region": None, "name": "all"}, np.arange(len(voxels)))]
    atlases = sides[1].atlases(prefix, remarks) | sides[0].atlases(prefix, remarks)
    for atlas, (path, names, resample, matrix) in atlases.items():
        try:
            if matrix is None:
                labels = MapReader(grid, remarks, resample).labels(path, voxels)
            else:
                labels = moved_labels(path, matrix, grid)[voxels]
        except InputError as error:
            remarks.warn(f"{prefix} is compared without its atlas: {error}.")
            continue
        for label in np.unique(labels[labels > 0]).tolist():
            regions.append(
                ({"atlas": atlas, "region": label, "name": names.get(label)}, np.flatnonzero(labels == label))
            )
    return regions


def _shared_maps(sides: tuple[_Side, _Side], prefix: str, results: Results) -> Iterator[tuple[MapSummary, Path, Path]]:
    for summary in results.maps:
        first, second = (side.path(prefix, summary.label) for side in sides)
        if summary.is_estimate and first and second:
            yield summary, first, second


def _compare_subject(
    sides: tuple[_Side, _Side], prefix: str, results: Results, out: Path, pairs: list[Pair], remarks: Remarks
) -> Iterator[Row]:
    regions = None
    for summary, *paths in _shared_maps(sides, prefix, results):
        images = list(map(open_map, paths))
        grid = images[0].grid
        if not grid.matches(images[1].grid):
            remarks.warn(f"{paths[0]} and {paths[1]} are on different grids, so {prefix} is left out.")
            return
        if regions is None:
            counted = np.asarray(sides[0].counted(prefix) & sides[1].counted(prefix))
            voxels = np.flatnonzero(counted.T)
            regions = _regions(sides, prefix, grid, voxels, remarks)
        first, second = (np.where(counted, image.read()[..., 0], np.nan) for image in images)
        name = f"{results.folder}/{prefix}_desc-difference_{summary.label}"
        write_array(out / f"{name}.nii.gz", grid, first - second)
        write_json(
            out / f"{name}.json", {"Description": "A less B", "Units": summary.unit, "A": paths[0], "B": paths[1]}
        )
        if len(pairs) < _MOST_PICTURED and np.isfinite(first - second).any():
            pairs.append(pair_of(prefix, summary, first, second, grid, results))
        values = np.array([first.T.ravel()[voxels], second.T.ravel()[voxels]])
        own = {"participant_id": participant_of(prefix), "series": prefix, "map": summary.label, "unit": summary.unit}
        for region, places in regions:
            some = values[:, places]
            yield own | region | agreement(*some[:, np.isfinite(some).all(axis=0)])


def _came_from_other_images(run: _Side, truth: _Side, prefix: str) -> bool:
    """Return whether a simulation no longer holds the images that a series was mapped from."""
    simulation = truth.root.parents[len(Path(TRUTH).parts) - 1]
    now = {path.name: path for path in (simulation / participant_of(prefix)).rglob("*")}
    inputs = Dataset(run.root).require_record(prefix).inputs
    for image in (file for role, file in inputs.items() if role.startswith("image ") and file.path):
        if image.name in now:
            path = now[image.name]
            can_tell = path.exists()  # it may not be fetched
        else:
            path = Path(image.path)
            can_tell = path.resolve().is_relative_to(simulation.resolve())  # else it may have been derived from them
        if can_tell and not image.found_at(path):
            return True
    return False


def _warn_of_other_simulation(run: _Side, truth: _Side, prefixes: list[str], remarks: Remarks) -> None:
    if stale := [prefix for prefix in prefixes if _came_from_other_images(run, truth, prefix)]:
        remarks.warn(
            f"The maps of {listed(stale)} weren't made from the images that go with {truth.root}: it was simulated"
            " again since, or is another simulation. Their errors may mean nothing. Map them again with --overwrite."
        )


def _warn_of_what_is_left_out(sides: tuple[_Side, _Side], shared: dict[str, set[str]], remarks: Remarks) -> None:
    """Name each series that isn't compared, or not in all maps. `shared` has the maps of those that are."""
    for side in sides:
        if side.unfinished:
            remarks.warn(
                f"{listed(side.unfinished)}: left out, as the maps in {side.root} are unfinished, missing or changed."
                " Run its job again."
            )
    unfinished = {prefix for side in sides for prefix in side.unfinished}
    known = {prefix for side in sides for prefix in side.results or ()} | unfinished
    if sides[1].results is None:
        known |= {folder.name for folder in sides[1].root.glob("sub-*")} - set(map(participant_of, known))
    if alone := sorted(known - unfinished - shared.keys()):
        remarks.warn(f"Only one of the folders has maps of {listed(alone)}.")
    for label in sorted(set().union(*shared.values())):
        lacking = [prefix for prefix, labels in shared.items() if label not in labels]
        if lacking:
            remarks.warn(f"{label} is left out for {listed(lacking)}, as one of the folders lacks it.")


def compare_folders(first: Path, second: Path, out: Path) -> tuple[list[Row], list[str]]:
    """Return the rows of compare.tsv, and warnings. A truth is always taken as B."""
    run, other = sorted(map(_Side.of, (first, second)), key=lambda side: side.results is None)
    if run.results is None:
        raise InputError("both folders are simulations; one must be an output folder of `hpcqmri map`")
    if not (out / _MARK).exists() and (
        found := [*out.glob("index.html"), *out.glob("compare.tsv"), *out.glob("sub-*")]
    ):
        raise InputError(f"{found[0]} exists, and `hpcqmri compare` didn't write it. Choose another folder")
    sides = run, other
    shared = {}
    for prefix, results in run.results.items():
        labels = {summary.label for summary, *_ in _shared_maps(sides, prefix, results)}
        if labels:
            shared[prefix] = labels
    if not shared:
        raise InputError(f"{run.root} and {other.root} share no finished subject with a map of the same name")
    remarks = Remarks()
    if other.results is None:
        _warn_of_other_simulation(run, other, list(shared), remarks)
    _warn_of_what_is_left_out(sides, shared, remarks)
    out.mkdir(parents=True, exist_ok=True)
    (out / _MARK).touch()
    for old in list(out.glob("sub-*/**/*_desc-difference_*")):
        old.unlink()
    pairs: list[Pair] = []
    rows = [
        row for prefix in shared for row in _compare_subject(sides, prefix, run.results[prefix], out, pairs, remarks)
    ]
    if not rows:
        raise InputError(remarks.warnings[-1].rstrip("."))
    write_tsv(out / "compare.tsv", rows)
    write_agreement_page(out / "index.html", (run.root, other.root), pairs, rows, remarks.warnings)
    return rows, remarks.warnings
