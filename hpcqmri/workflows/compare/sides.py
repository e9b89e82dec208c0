"""What is compared voxel by voxel: a run's output folder, or a simulation's truth."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.core.errors import InputError
from hpcqmri.core.grid import Grid
from hpcqmri.core.remarks import Remarks
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.outputs import STATUS
from hpcqmri.derivatives.records import Results
from hpcqmri.derivatives.state import subject_states
from hpcqmri.discovery.subjects import participant_of, role_of_atlas, session_in
from hpcqmri.io.images.maps import MapReader
from hpcqmri.io.label_names import read_label_names, table_beside
from hpcqmri.io.storage.store import open_maps, read_map
from hpcqmri.spec.job_file import LABELS
from hpcqmri.workflows.mapping.preprocess.anatomy import read_labels
from hpcqmri.workflows.simulate.files import TRUTH

_FIRST_SESSION = "1"  # of a simulation, whose labels lie where the head then did


class Atlas(NamedTuple):
    """A map of labels, and how to bring it to a series' grid."""

    path: Path
    names: dict[int, str]
    resample: bool = True
    matrix: Array | None = None  # if it moved with the anatomical image

    def labels(self, grid: Grid, voxels: Array, remarks: Remarks) -> Array:
        """Return the label of each of a grid's `voxels`."""
        if self.matrix is None:
            return MapReader(grid, remarks, self.resample).labels(self.path, voxels)
        from hpcqmri.preprocessing.resampling import move_labels

        return move_labels(read_labels(self.path), self.matrix, grid).ravel("F")[voxels]


class Masks(NamedTuple):
    """Of one series in one run, as (x, y, z)."""

    inside: Array
    trusted: Array


class _Finished(NamedTuple):
    """The little that is kept of each series, as a cohort's records are large together."""

    folder: str
    estimates: tuple[str, ...]  # the labels of its maps, without uncertainties and the misfit


def _map_in(folder: Path, prefix: str, label: str) -> Path | None:
    return next(folder.glob(f"*/{prefix}_{label}.nii.gz"), None)


def _subfolder(prefix: str) -> Path:
    """Return a series' folder in a simulation, and in its truth."""
    session = session_in(prefix)
    if session:
        return Path(participant_of(prefix), f"ses-{session}")
    return Path(participant_of(prefix))


def anatomy_matrix(results: Results) -> Array | None:
    """Return the matrix (4, 4) that leads from a series to its anatomical image, if it has one."""
    has_image = "image" in results.provenance["hpcqmri"]["job"].get("anatomy", {})
    if not has_image or not results.anatomy_motion:
        return None
    return np.array(results.anatomy_motion.matrix)


def _atlas_matrix(results: Results, atlas: str) -> Array | None:
    if results.atlas_motions is None:
        return anatomy_matrix(results)
    motion = results.atlas_motions.get(atlas)
    return np.array(motion.matrix) if motion else None


@dataclass(frozen=True)
class Run:
    """An output folder."""

    root: Path
    method: str
    finished: dict[str, _Finished]  # by prefix
    unfinished: list[str]

    @classmethod
    def of(cls, dataset: Dataset) -> Self:
        """Read which series of an output folder are finished, and which maps each has."""
        run = cls(dataset.root, dataset.require_run().method_name, {}, [])
        for state in subject_states(dataset):
            if state.results:
                estimates = tuple(summary.label for summary in state.results.maps if summary.is_estimate)
                run.finished[state.prefix] = _Finished(state.results.folder, estimates)
            else:
                run.unfinished.append(state.prefix)
        return run

    @property
    def dataset(self) -> Dataset:
        return Dataset(self.root)

    def path(self, prefix: str, label: str) -> Path | None:
        """Return a finished series' map, such as "T1map", if it has that."""
        if prefix not in self.finished:
            return None
        return _map_in(self.root / self.finished[prefix].folder, prefix, label)

    def masks(self, prefix: str) -> Masks:
        """Return the voxels of a series' mask, and those of them that its statistics count."""
        store = open_maps(self.dataset.zarr_path(prefix))
        status = read_map(store, STATUS.label)
        return Masks(status > 0, self.dataset.views(prefix).counted(store, status))

    def atlases(self, prefix: str, results: Results, remarks: Remarks) -> dict[str, Atlas]:
        """Return the atlases whose files are still what the run read."""
        source = results.provenance["hpcqmri"]["job"]["input"]
        stated = source.get("labels", {})
        first_paths = stated if isinstance(stated, dict) else {LABELS: stated}
        inputs = self.dataset.require_record(prefix).inputs
        atlases = {}
        for name in dict.fromkeys([*first_paths, *results.region_names]):
            file = inputs.get(role_of_atlas(name))
            if file is None:
                continue
            path = Path(file.path or first_paths[name])
            if "_probseg." in path.name:
                continue
            if file.found_at(path):
                names = results.region_names.get(name, {})
                atlases[name] = Atlas(path, names, source.get("resample", True), _atlas_matrix(results, name))
            else:
                remarks.warn(f"{path} has gone or changed since {self.root} was mapped, so it is not used for that.")
        return atlases


@dataclass(frozen=True)
class Truth:
    """The true maps and labels of a simulation."""

    root: Path

    def path(self, prefix: str, label: str) -> Path | None:
        """Return a series' true map, such as "T1map", if it has that."""
        return _map_in(self.root / _subfolder(prefix), prefix, label)

    def atlases(self, prefix: str, matrix: Array | None, remarks: Remarks) -> dict[str, Atlas]:
        """Return the true labels. A subject has one map of them, which `matrix` aligns with this session."""
        subject = participant_of(prefix)
        labels = _map_in(self.root / subject, subject, "dseg")
        if labels is None:
            return {}
        session = session_in(prefix)
        if matrix is None and session not in (None, _FIRST_SESSION):
            remarks.warn(
                f"Session {session} is compared without the true labels, as the head may have moved since the first."
                " Map it with the simulation's `anatomy.image`, so that they follow the head."
            )
            return {}
        table = table_beside(labels)
        names = read_label_names(table) if table else {}
        if not session:
            return {LABELS: Atlas(labels, names)}
        return {LABELS: Atlas(labels, names, matrix=matrix)}

    def lacks_images_of(self, run: Run, prefix: str) -> bool:
        """Return whether the simulation no longer holds the images that a series was mapped from."""
        simulation = self.root.parents[len(Path(TRUTH).parts) - 1]
        now = {path.name: path for path in (simulation / _subfolder(prefix)).rglob("*")}
        inputs = run.dataset.require_record(prefix).inputs
        for role, image in inputs.items():
            if not role.startswith("image ") or not image.path:
                continue
            if image.name in now:
                path = now[image.name]
                can_tell = path.exists()  # it may not be fetched
            else:
                path = Path(image.path)
                can_tell = path.resolve().is_relative_to(simulation.resolve())  # else it may be derived from them
            if can_tell and not image.found_at(path):
                return True
        return False


def side_in(folder: Path) -> Run | Truth:
    """Return what a folder holds. A simulation may be named by its own folder, or by its truth's."""
    if Dataset(folder).run():
        return Run.of(Dataset(folder))
    for root in (folder / TRUTH, folder):
        if any(root.glob("sub-*/anat/*_dseg.nii.gz")) and root.name == Path(TRUTH).name:
            return Truth(root)
    raise InputError(f"{folder} is neither an output folder of `hpcqmri map` nor the folder of a simulation")
