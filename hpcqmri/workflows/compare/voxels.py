"""Maps, voxel by voxel: one run and another, or any number of runs and a simulation's truth."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.core.errors import InputError
from hpcqmri.core.grid import Grid
from hpcqmri.core.remarks import Remarks
from hpcqmri.derivatives.records import MapSummary, Results
from hpcqmri.discovery.subjects import participant_of
from hpcqmri.io.images.nifti import write_array
from hpcqmri.io.images.opening import open_map
from hpcqmri.io.storage.files import write_json, write_tsv
from hpcqmri.report.agreement import Pair, pair_of, write_agreement_page
from hpcqmri.spec.job_file import LABELS
from hpcqmri.workflows.compare.alignment import are_of_other_scans, misalignment
from hpcqmri.workflows.compare.coverage import series_to_compare
from hpcqmri.workflows.compare.outcome import MOST_ROWS, PAGE, VOXEL_TABLE, Outcome, Row, claim, refuse_foreign_files
from hpcqmri.workflows.compare.sides import Atlas, Run, Truth, anatomy_matrix, side_in
from hpcqmri.workflows.compare.statistics import Agreement, agreement

_MOST_PICTURED = 24  # maps
_OF_TWO = ["participant_id", "series", "map", "unit", "atlas", "region", "name", *Agreement._fields]
_OF_SEVERAL = ["method", *_OF_TWO, "voxels_left_out", "voxels_doubted"]


class _Region(NamedTuple):
    atlas: str | None
    label: int | None
    name: str | None
    places: Array  # among the voxels that lie in any run's mask


class _Estimate(NamedTuple):
    """One map of one run."""

    run: Run
    results: Results
    summary: MapSummary
    path: Path


class _OtherGrid(Exception):
    pass


def _regions(atlases: dict[str, Atlas], prefix: str, grid: Grid, voxels: Array, remarks: Remarks) -> list[_Region]:
    """Return the whole mask, and then each atlas's regions."""
    regions = [_Region(None, None, "all", np.arange(len(voxels)))]
    for name, atlas in atlases.items():
        try:
            labels = atlas.labels(grid, voxels, remarks)
        except InputError as error:
            remarks.warn(f"{prefix} is compared without its atlas: {error}.")
            continue
        for label in np.unique(labels[labels > 0]).tolist():
            regions.append(_Region(name, label, atlas.names.get(label), np.flatnonzero(labels == label)))
    return regions


def _common_grid(paths: Sequence[Path]) -> Grid:
    grid = open_map(paths[0]).grid
    for path in paths[1:]:
        if not grid.matches(open_map(path).grid):
            raise _OtherGrid(f"{paths[0]} and {path} are on different grids")
    return grid


def _at(volume: Array, voxels: Array) -> Array:
    """Return the values of a volume (x, y, z) at flat indices, in which x runs fastest."""
    return volume.T.ravel()[voxels]


@dataclass
class _Comparison:
    runs: list[Run]  # each is A in its turn
    reference: Run | Truth  # B
    out: Path
    trusted: bool  # it keeps to the voxels that no run doubts
    by_method: bool  # its rows name their runs, and it writes no difference maps
    remarks: Remarks = field(default_factory=Remarks)
    pairs: list[Pair] = field(default_factory=list)
    first_rows: list[Row] = field(default_factory=list)

    @property
    def _columns(self) -> list[str]:
        return _OF_SEVERAL if self.by_method else _OF_TWO

    @property
    def _all_runs(self) -> list[Run]:
        if isinstance(self.reference, Run):
            return [*self.runs, self.reference]
        return self.runs

    def write(self) -> Outcome:
        refuse_foreign_files(self.out)
        prefixes = series_to_compare(self.runs, self.reference, self.remarks)
        claim(self.out)
        for old in list(self.out.glob("sub-*/**/*_desc-difference_*")):
            old.unlink()
        write_tsv(self.out / VOXEL_TABLE, self._rows(prefixes), self._columns)
        roots = [run.root for run in self.runs]
        warnings = self.remarks.warnings
        write_agreement_page(
            self.out / PAGE, roots, self.reference.root, self.trusted, self.pairs, self.first_rows, warnings
        )
        return Outcome(VOXEL_TABLE, self.first_rows, warnings)

    def _rows(self, prefixes: list[str]) -> Iterator[Row]:
        for prefix in prefixes:
            try:
                for row in self._rows_of_series(prefix):
                    if len(self.first_rows) < MOST_ROWS:
                        self.first_rows.append({column: row[column] for column in self._columns})
                    yield row
            except _OtherGrid as cause:
                self.remarks.warn(f"{cause}, so {prefix} is left out.")
        if not self.first_rows:
            raise InputError(self.remarks.warnings[-1].rstrip("."))

    def _atlases(self, prefix: str, results: dict[Path, Results]) -> dict[str, Atlas]:
        """Return the atlases of all sides. Of two with one name, the earlier side's is taken."""
        atlases: dict[str, Atlas] = {}
        for run in reversed(self._all_runs):
            atlases |= run.atlases(prefix, results[run.root], self.remarks)
        if isinstance(self.reference, Truth) and LABELS not in atlases:
            matrices = (matrix for matrix in map(anatomy_matrix, results.values()) if matrix is not None)
            atlases = self.reference.atlases(prefix, next(matrices, None), self.remarks) | atlases
        return atlases

    def _estimates(self, prefix: str, results: dict[Path, Results]) -> dict[Path, list[_Estimate]]:
        """Return the runs' maps, by the path of the reference's map of the same name."""
        estimates: dict[Path, list[_Estimate]] = {}
        for run in self.runs:
            for summary in results[run.root].maps:
                path = run.path(prefix, summary.label)
                reference = self.reference.path(prefix, summary.label)
                if summary.is_estimate and path and reference:
                    estimates.setdefault(reference, []).append(_Estimate(run, results[run.root], summary, path))
        return estimates

    def _warn_of_motion(self, prefix: str, by_reference: dict[Path, list[_Estimate]], grid: Grid) -> None:
        """Say if two runs of different scans aren't aligned. To resample one would blur only that one."""
        reference_map, (estimate, *_) = next(iter(by_reference.items()))
        if not isinstance(self.reference, Run) or not are_of_other_scans(estimate.run, self.reference, prefix):
            return
        cause = misalignment(estimate.path, reference_map, grid)
        if cause:
            self.remarks.warn(
                f"The two runs' maps of {prefix} are not aligned: {cause}. Voxels are compared where they lie, so go by"
                " the runs' regions.tsv, whose labels can follow the head."
            )

    def _rows_of_series(self, prefix: str) -> Iterator[Row]:
        results = {run.root: run.dataset.require_results(prefix) for run in self._all_runs}
        by_reference = self._estimates(prefix, results)
        paths = []
        for estimates in by_reference.values():
            paths += [estimate.path for estimate in estimates]
        grid = _common_grid([*paths, *by_reference])
        self._warn_of_motion(prefix, by_reference, grid)
        masks = {run.root: run.masks(prefix) for run in self._all_runs}
        inside = np.logical_or.reduce([mask.inside for mask in masks.values()])
        trusted = np.logical_and.reduce([mask.trusted for mask in masks.values()])
        voxels = np.flatnonzero(inside.T)
        doubted = {root: _at(mask.inside & ~mask.trusted, voxels) for root, mask in masks.items()}
        regions = _regions(self._atlases(prefix, results), prefix, grid, voxels, self.remarks)

        for reference, estimates in by_reference.items():
            volumes = [open_map(estimate.path).read()[..., 0] for estimate in estimates]
            used = inside
            if self.trusted:  # a trusted voxel may yet lack one map, such as the myelin's T2 where it has none
                used = np.logical_and.reduce([trusted, *map(np.isfinite, volumes)])
            second = np.where(used, open_map(reference).read()[..., 0], np.nan)
            for estimate, volume in zip(estimates, volumes, strict=True):
                self._show(prefix, estimate, reference, np.where(used, volume, np.nan), second, grid)
            firsts = [_at(volume, voxels) for volume in volumes]
            second = _at(second, voxels)
            for region in regions:
                for estimate, first in zip(estimates, firsts, strict=True):
                    yield _row(prefix, estimate, region, first, second, doubted[estimate.run.root])

    def _show(self, prefix: str, estimate: _Estimate, reference: Path, first: Array, second: Array, grid: Grid) -> None:
        """Write the difference of two volumes (x, y, z), and picture it."""
        run, results, summary, path = estimate
        difference = first - second
        if not self.by_method:
            stem = self.out / results.folder / f"{prefix}_desc-difference_{summary.label}"
            sides = {"A": os.path.relpath(path, stem.parent), "B": os.path.relpath(reference, stem.parent)}
            sidecar = {"Description": "A less B", "Units": summary.unit} | sides
            write_array(Path(f"{stem}.nii.gz"), grid, difference)
            write_json(Path(f"{stem}.json"), sidecar)
        if len(self.pairs) < _MOST_PICTURED and np.isfinite(difference).any():
            name = f"{prefix}, {run.method}" if self.by_method else prefix
            self.pairs.append(pair_of(name, summary, first, second, grid, results))


def _row(prefix: str, estimate: _Estimate, region: _Region, first: Array, second: Array, doubted: Array) -> Row:
    """Return a region's row, from arrays (voxels,). A voxel that is left out has a NaN."""
    first = first[region.places]
    second = second[region.places]
    used = np.isfinite(first) & np.isfinite(second)
    return {
        "method": estimate.run.method,
        "participant_id": participant_of(prefix),
        "series": prefix,
        "map": estimate.summary.label,
        "unit": estimate.summary.unit,
        "atlas": region.atlas,
        "region": region.label,
        "name": region.name,
        **agreement(first[used], second[used])._asdict(),
        "voxels_left_out": int(np.count_nonzero(~used)),
        "voxels_doubted": int(np.count_nonzero(doubted[region.places])),
    }


def _named_apart(runs: list[Run]) -> list[Run]:
    """Add its folder to the name of each run that shares it, as those of two files called job.toml do."""
    counts = Counter(run.method for run in runs)
    common = os.path.commonpath([run.root.resolve().parent for run in runs])
    named = []
    for run in runs:
        if counts[run.method] > 1:
            folder = run.root.resolve().relative_to(common)
            named.append(replace(run, method=f"{run.method} ({folder})"))
        else:
            named.append(run)
    return named


def compare_folders(first: Path, second: Path, out: Path, trusted: bool = True) -> Outcome:
    """Write compare.tsv, the difference maps and the page of two folders. A truth is always taken as B."""
    run, reference = sorted(map(side_in, (first, second)), key=lambda side: isinstance(side, Truth))
    if isinstance(run, Truth):
        raise InputError("both folders are simulations; one must be an output folder of `hpcqmri map`")
    return _Comparison([run], reference, out, trusted, by_method=False).write()


def compare_with_truth(folders: Sequence[Path], simulation: Path, out: Path, trusted: bool = True) -> Outcome:
    """Write compare.tsv and the page of any number of runs, each less a simulation's truth."""
    truth = side_in(simulation)
    if not isinstance(truth, Truth):
        raise InputError(f"--truth {simulation} is an output folder. Give the folder that `hpcqmri simulate` wrote")
    runs: dict[Path, Run] = {}
    for folder in folders:
        run = side_in(folder)
        if isinstance(run, Truth):
            raise InputError(f"{folder} is a simulation. Give it only as --truth, and before that the output folders")
        if runs.setdefault(folder.resolve(), run) is not run:
            raise InputError(f"{folder} is given twice. Give each run once")
    return _Comparison(_named_apart(list(runs.values())), truth, out, trusted, by_method=True).write()
