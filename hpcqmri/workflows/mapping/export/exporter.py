"""What a subject's fitted chunks become: its maps, their statistics, and the findings about them all."""

import functools
from collections.abc import Callable, Collection
from pathlib import Path

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.core.grid import Grid
from hpcqmri.core.remarks import Remarks
from hpcqmri.core.schema import Record
from hpcqmri.core.steps import Prepared
from hpcqmri.derivatives import views
from hpcqmri.derivatives.outputs import DENOISED_UNI, SPECTRUM, STATUS, Output, every_output, views_name
from hpcqmri.derivatives.records import ExampleFit, MapSummary, PooledByAtlas
from hpcqmri.estimators.capabilities import automatic_choices, grouping, spectrum_axis
from hpcqmri.io.storage.files import read_arrays, write_arrays
from hpcqmri.workflows.mapping.export import statistics
from hpcqmri.workflows.mapping.export.atlases import Atlases
from hpcqmri.workflows.mapping.export.map_writer import Form, MapWriter
from hpcqmri.workflows.mapping.export.pooling import Pooler, without_voxels
from hpcqmri.workflows.mapping.preprocess.anatomy import SubjectAnatomy
from hpcqmri.workflows.mapping.workspace import Workspace, pools_voxels


class Findings(Record):
    """What export learns of a fit as a whole. Most of it goes into the fields of `Results` with the same names."""

    voxels: int
    status: dict[str, int]
    unfitted_clipped: int
    bounds: dict[str, float]
    examples: list[ExampleFit]
    responses: dict[str, float]
    centre: list[int]
    region_names: dict[str, dict[int, str]]
    pooled: PooledByAtlas
    label_warnings: list[str]
    choices: list[str]


def _centre(grid: Grid, voxels: Array) -> list[int]:
    """Return where the report cuts its planes: to one side of the midline, which in a brain is mostly fissure."""
    places = np.unravel_index(voxels[:: 1 + len(voxels) // 10_000], grid.shape, order="F")
    sideways = np.abs(grid.affine[0, :3]).argmax()
    levels = [0.5, 0.5, 0.5]
    levels[sideways] = 0.3
    return [int(np.quantile(along, level)) for along, level in zip(places, levels, strict=True)]


def _in_grid_order(read_row: Callable[[int], Array], rows: list[str], order: Array | slice, name: str) -> Array:
    return read_row(rows.index(name))[order]


class Exporter:
    """Makes a subject's results.

    `read_row` gives a row of the fitted table, in the order of the chunks. Files go under `root`.
    """

    def __init__(
        self, anatomy: SubjectAnatomy, workspace: Workspace, root: Path, read_row: Callable[[int], Array]
    ) -> None:
        self.subject = subject = anatomy.subject
        self.workspace = workspace
        self.root = root
        self.rows = subject.estimator.results.rows
        self.read_row = read_row
        self.grid = anatomy.grid
        voxels = workspace.table("voxels").read(0, workspace.ingested.voxels, 0)
        self.order: Array | slice = slice(None)
        if grouping(subject.estimator):  # then ingest has sorted the voxels into its groups
            self.order = np.argsort(voxels)
        self.voxels = voxels[self.order]
        # No method, whose cycle through the atlases would keep a finished subject's arrays in memory.
        self._stored = functools.partial(_in_grid_order, read_row, self.rows, self.order)
        self.writer = MapWriter(subject, root, self.grid, self.voxels)
        self._remarks = Remarks()
        self.atlases = Atlases(anatomy, self.voxels, self._stored, self._remarks)

    @functools.cached_property
    def _counted(self) -> Array:
        return statistics.counted_voxels(self.subject.estimator, self._stored)

    def _in_file_unit(self, output: Output) -> Array:
        values = self._stored(output.row)
        values *= np.float32(output.quantity.file_scale)
        return values

    def write(self, output: Output, forms: Collection[Form]) -> None:
        """Write one map, in the unit of its file, in these forms."""
        if output == SPECTRUM:
            lines = range(len(spectrum_axis(self.subject.estimator)))
            self.writer.write(output, (self._stored(f"spectrum_{line}") for line in lines), forms)
        elif output == DENOISED_UNI:
            self.writer.write(output, [np.nan_to_num(self._stored(output.row), nan=-0.5)], forms)
        elif output == STATUS:
            self.writer.write(output, [self._stored("status")], forms)
        else:
            self.writer.write(output, [self._in_file_unit(output)], forms)

    def summarise(self, output: Output) -> MapSummary:
        """Return a map's statistics. Only an estimate has them for each region too."""
        atlases = self.atlases.regions if output.is_estimate else {}
        return statistics.summarise(output, self._in_file_unit(output), self._counted, atlases)

    def _write_views(self, centre: list[int]) -> None:
        values = np.where(self._counted, self._in_file_unit(every_output(self.subject)[0]), np.nan)
        of_fit = {
            views.AFFINE: self.grid.affine,
            views.COUNTED: np.packbits(self._counted),
            views.THUMBNAIL: views.thumbnail(self.grid, self.voxels, values, centre),
        }
        arrays = self.atlases.with_views(read_arrays(self.workspace.views) | of_fit)
        write_arrays(self.root / views_name(self.subject.name.prefix), arrays)

    def _pooled(self, prepared: Prepared) -> PooledByAtlas:
        if not pools_voxels(self.subject):
            return without_voxels(self.subject, self.atlases.regions)
        pooler = Pooler(self.subject, self.workspace, prepared, self.voxels)
        return pooler.estimates(self.atlases.regions, self._stored("status"), self._counted)

    def write_findings(self, prepared: Prepared) -> Findings:
        """Gather the findings about the whole fit, and write the views and the anatomy's files."""
        estimator = self.subject.estimator
        centre = _centre(self.grid, self.voxels)
        self._write_views(centre)
        self.atlases.write_files(self.root)
        status = self.read_row(self.rows.index("status")).astype(np.uint8)
        misfits = self.read_row(self.rows.index("rmse"))
        held = statistics.regions_at_bounds(estimator, self._stored, self._counted, self.atlases.regions)
        return Findings(
            voxels=len(self.voxels),
            status=statistics.count_status(status),
            unfitted_clipped=statistics.count_unfitted_clipped(status, misfits),
            bounds=statistics.shares_at_bounds(estimator, self.read_row),
            examples=statistics.example_fits(estimator, self.workspace, misfits, prepared),
            responses=statistics.responses(estimator, self.workspace, status, prepared),
            centre=centre,
            region_names={name: regions.names for name, regions in self.atlases.regions.items()},
            pooled=self._pooled(prepared),
            label_warnings=[*self._remarks.warnings, *held],
            choices=automatic_choices(estimator, self.workspace.ingested.plan_of(estimator), prepared),
        )
