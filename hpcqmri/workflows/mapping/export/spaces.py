"""The task that writes a series' finished maps in other spaces. It needs no refit."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import Remarks
from hpcqmri.derivatives import spaces
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.outputs import STATUS, registration_view_name, stem_in_space
from hpcqmri.derivatives.records import InSpace, MapInSpace, MapSummary, Results
from hpcqmri.discovery.routes import OutputSpace, Route
from hpcqmri.discovery.subjects import Subject
from hpcqmri.io.images.nifti import write_nifti
from hpcqmri.io.storage.files import write_json
from hpcqmri.io.storage.fingerprints import InputFile, OwnFile
from hpcqmri.io.storage.store import open_maps, read_map
from hpcqmri.physics.parameters import MISFIT
from hpcqmri.preprocessing.base import Motion
from hpcqmri.preprocessing.weighted import Resampler, TissueSmoother
from hpcqmri.workflows.mapping.export.atlases import Atlases
from hpcqmri.workflows.mapping.export.passage import Passage
from hpcqmri.workflows.mapping.export.registration_picture import registration_planes
from hpcqmri.workflows.mapping.export.tissue_weights import CLASSIFIED, tissue_weights
from hpcqmri.workflows.mapping.paths import SubjectRun
from hpcqmri.workflows.mapping.preprocess.anatomy import SubjectAnatomy

_SMOOTHED = {"grey": "desc-smoothGM", "white": "desc-smoothWM"}


@dataclass(frozen=True)
class _NativeMaps:
    """A series' finished maps, on the scans' grid."""

    subject: Subject
    dataset: Dataset
    results: Results
    warps: Path
    _motions: dict[Path, Motion | None] = field(default_factory=dict)

    def read(self, label: str) -> Array:
        return read_map(open_maps(self.dataset.zarr_path(self.subject.name.prefix)), label)

    @cached_property
    def status(self) -> Array:
        return self.read(STATUS.label)

    @cached_property
    def counted(self) -> Array:
        prefix = self.subject.name.prefix
        return self.dataset.views(prefix).counted(open_maps(self.dataset.zarr_path(prefix)), self.status)

    @cached_property
    def anatomy(self) -> SubjectAnatomy:
        subject = replace(self.subject, atlases=self.subject.own_atlases)  # a template's tissues aren't this head's
        return SubjectAnatomy(subject, None, warps=self.warps, known_motion=self.results.anatomy_motion)

    @cached_property
    def atlases(self) -> Atlases:
        voxels = np.flatnonzero(self.status.T)
        labels = {summary.row: summary.label for summary in self.results.maps}
        return Atlases(self.anatomy, voxels, lambda row: self.read(labels[row]).ravel("F")[voxels], Remarks())

    def passage(self, route: Route) -> Passage:
        if route.image not in self._motions:
            self._motions[route.image] = self.anatomy.of_route(route).motion
        return Passage(route, self.anatomy.grid, self._motions[route.image], self.warps)


class _SpaceWriter:
    """Writes a series' maps in one space, under a folder from which they are committed."""

    def __init__(self, native: _NativeMaps, target: OutputSpace, passage: Passage, root: Path) -> None:
        assert target.grid
        self.native = native
        self.target = target
        self.passage = passage
        self.root = root
        places = passage.in_scans(target.grid)
        self.resampler = Resampler.of(target.grid, places, native.status > 0)
        self.smoother = None
        if target.smoothing:
            ratios = self.resampler.volume_ratios(places, abs(np.linalg.det(passage.scans.affine)))
            self.smoother = TissueSmoother(self.resampler, ratios, target.smoothing)
        self.status = self.resampler.nearest(native.status)
        if not self.status.any():
            through = target.route.transform or target.route.image
            raise InputError(
                f"no voxel of {native.subject.name.prefix} lies on the grid of {target.space.in_transforms}, by way of"
                f" {through}. Check that this file belongs to the subject"
            )

    @cached_property
    def _coverage(self) -> Array:
        return self.resampler.linear(self.native.counted)

    @cached_property
    def _tissues(self) -> tuple[dict[str, Array], str]:
        return tissue_weights(self.native.atlases, self.target.route, self.passage.to_image)

    def _write(self, moved_map: MapInSpace, values: Array, how: str) -> MapInSpace:
        target = self.target
        stem = stem_in_space(self.native.subject.name, target.space, moved_map.label)
        outside = np.nan if values.dtype.kind == "f" else 0
        volume = self.resampler.whole(values, outside)
        write_nifti(self.root / f"{stem}.nii.gz", self.resampler.grid, [volume.ravel("F")], values.dtype)
        sidecar = {"Description": moved_map.title, "Resampling": how, "Transform": spaces.described(target.route)}
        if moved_map.unit:
            sidecar["Units"] = moved_map.unit
        if target.space.res:
            sidecar["Resolution"] = " x ".join(f"{size:.3g}" for size in self.resampler.grid.spacing) + " mm"
        if not target.space.is_template:
            sidecar["SpatialReference"] = target.route.image.absolute().as_uri()
        write_json(self.root / f"{stem}.json", sidecar | self.native.results.provenance)
        return moved_map.replace(stem=stem)

    def _smoothed(self, moved_map: MapInSpace, volume: Array, usable: Array) -> Iterator[MapInSpace]:
        assert self.smoother
        weights, source = self._tissues
        *entities, suffix = moved_map.label.split("_")
        for tissue, description in _SMOOTHED.items():
            values = self.smoother(volume, usable, weights[tissue])
            values[self.status == 0] = np.nan
            label = "_".join([*entities, description, suffix])
            title = f"{moved_map.title}, smoothed by {self.smoother.width:g} mm within {tissue} matter"
            how = f"A Gaussian of {self.smoother.width:g} mm, weighted by the Jacobian and by tissues from {source}."
            yield self._write(moved_map.replace(label=label, title=title), values, how)

    def _of_map(self, summary: MapSummary) -> Iterator[MapInSpace]:
        volume = self.native.read(summary.label)
        usable = np.isfinite(volume)
        if summary.row != MISFIT.name:  # which is to show why a voxel is in doubt
            usable &= self.native.counted
        if np.array_equal(usable, self.native.counted):
            coverage = self._coverage
        else:
            coverage = self.resampler.linear(usable)
        moved_map = MapInSpace(
            label=summary.label, title=summary.title, unit=summary.unit, is_estimate=summary.is_estimate
        )
        how = "Linear, among the voxels that statistics count."
        if summary.row == MISFIT.name:
            how = "Linear, among the fitted voxels."
        if summary.row.startswith("sd_"):
            how += " It is an upper bound, as averaging lowers the noise."
        yield self._write(moved_map, self.resampler.weighted(volume, usable, coverage), how)
        if self.smoother and summary.is_estimate:
            yield from self._smoothed(moved_map, volume, usable)

    def warnings(self) -> list[str]:
        if not self.smoother or self.native.results.is_masked or not self._tissues[1].startswith(CLASSIFIED):
            return []
        return [
            "The tissues for smoothing were classified without a brain mask, so any scalp is among them. Give a `mask`,"
            " or maps of grey and white matter."
        ]

    def write(self) -> list[MapInSpace]:
        maps: list[MapInSpace] = []
        for summary in self.native.results.maps:
            maps += self._of_map(summary)
        status = MapInSpace(label=STATUS.label, title=STATUS.title, unit="", is_estimate=False)
        return [*maps, self._write(status, self.status, "The nearest voxel.")]


def _warnings(subject: Subject, passage: Passage) -> list[str]:
    route = passage.route
    warnings = [warning for warning in route.warnings if warning not in subject.anatomy.warnings]
    if passage.motion and passage.motion.failure:
        warnings.append(
            f"The registration of {route.image.name} to the scans failed: {passage.motion.failure}. Only their headers"
            f" place {subject.name.prefix} in the space {route.space.in_transforms}, so it may lie wrongly there."
        )
    if passage.doubt:
        warnings.append(
            f"The registration of {route.image.name} to the space {route.space.in_transforms} is poor: {passage.doubt}."
            " Look at its picture on the page. A brain mask of that image, or sMRIPrep's transforms, may mend it."
        )
    return warnings


def _write_space(native: _NativeMaps, target: OutputSpace, root: Path) -> InSpace:
    subject = native.subject
    inputs = {role: InputFile.of(path) for role, path in spaces.files_of(subject, target, target.smoothing).items()}
    passage = native.passage(target.route)
    maps = []
    warnings = _warnings(subject, passage)
    shape = affine = None
    if target.grid:
        writer = _SpaceWriter(native, target, passage, root)
        maps = writer.write()
        warnings += writer.warnings()
        shape = target.grid.shape
        affine = target.grid.affine.tolist()
    view = None
    if target.space.is_template:
        view = registration_view_name(subject.name.prefix, target.label)
        spaces.write_planes(root / view, list(registration_planes(passage, target.grid)))
    return InSpace(
        space=target.space,
        shape=shape,
        affine=affine,
        smoothing=target.smoothing,
        with_tissues=subject.anatomy.tissues,
        inputs=inputs,
        is_registered=target.route.is_registered,
        transform=spaces.described(target.route),
        maps=maps,
        view=view,
        warnings=warnings,
    )


def write_spaces(run: SubjectRun) -> None:
    """Write a series' maps in the spaces that it lacks, and commit them. Those that it has stay, asked for or not."""
    subject = run.subject
    dataset = run.paths.dataset
    record = dataset.require_record(run.prefix)
    results = dataset.require_results(run.prefix)
    lacking = spaces.lacking(subject, results)
    if not lacking and not record.lacks_spaces:  # another try has done it
        return
    native = _NativeMaps(subject, dataset, results, run.warps_folder)
    with run.paths.lease.staging() as staged:
        made = {target.label: _write_space(native, target, staged) for target in lacking}
        new = []
        replaced = set()
        for label, space in made.items():
            new += space.files
            if label in results.spaces:
                replaced.update(results.spaces[label].files)
        kept = [name for name in record.files if name not in replaced]
        written = {name: file for name, file in (record.written or {}).items() if name not in replaced}
        written |= {name: OwnFile.of(staged / name) for name in new}
        results = results.replace(spaces=results.spaces | made)
        updated = record.replace(files=[*kept, *new], written=written, results=results, lacks_spaces=False)
        run.commit(staged, updated, new)
