"""The steps of [anatomy]: registering the anatomical image, finding the brain, and classifying its tissues.

Each leaves a file in the work folder, and is made by whoever first needs it. Its own task normally does.
"""

import contextlib
import hashlib
import io
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from hpcqmri.core.arrays import Array, Arrays, digest
from hpcqmri.core.errors import InputError
from hpcqmri.core.grid import Grid
from hpcqmri.core.remarks import Remarks
from hpcqmri.core.version import CODE
from hpcqmri.discovery.routes import Route
from hpcqmri.discovery.subjects import Anatomy, Subject
from hpcqmri.io.images.foreground import find_foreground
from hpcqmri.io.images.opening import open_image, open_map
from hpcqmri.io.storage.files import read_or_make
from hpcqmri.phantom import head
from hpcqmri.preprocessing import tissue_classes
from hpcqmri.preprocessing.base import Motion, Volume
from hpcqmri.runtime.cache import made_once
from hpcqmri.workflows.mapping.preprocess.scans import PreprocessedScans

STEP_SECONDS = {"align": 2.0, "brain": 6.0, "tissues": 2.0}  # for a head at 1 mm
_FURTHEST = 400.0  # mm; between sessions the table's origin may differ too
_MOST_TRIES = 3  # volumes of the first scan


def anatomy_seconds(subject: Subject) -> float:
    """Return the rough time on one core of a subject's steps of [anatomy]."""
    return sum(STEP_SECONDS[step] for step in subject.anatomy.steps)


def first_volume(path: Path) -> Volume:
    """Read the magnitude of an image's first volume."""
    image = open_image(path)
    values = image.read()[..., 0]
    if values.dtype.kind == "c":
        values = np.abs(values)
    return Volume(values, image.grid.affine)


def _packed(labels: Array) -> Arrays:
    """Compress labels, as a whole cohort's may wait for its last method."""
    file = io.BytesIO()
    np.save(file, labels, allow_pickle=False)
    return {"packed": np.frombuffer(zlib.compress(file.getvalue(), 1), np.uint8)}


def _unpacked(stored: Arrays) -> Array:
    return np.load(io.BytesIO(zlib.decompress(stored["packed"].tobytes())))


def read_labels(path: Path) -> Volume:
    """Read a label map as whole numbers, with 0 where it has none."""
    image = open_map(path)
    return Volume(np.rint(np.nan_to_num(image.read()[..., 0], posinf=0)).clip(0, 2**30), image.grid.affine)


@dataclass(frozen=True)
class SubjectAnatomy:
    """One series' anatomical image and what is found in it: its motion from the scans, the brain and the tissues."""

    subject: Subject
    folder: Path | None  # none keeps nothing
    preprocessed: PreprocessedScans | None = None
    shared: Path | None = None  # the folder for what other methods find in the same anatomical image
    warps: Path | None = None  # the folder of the subject's registrations to templates
    known_motion: Motion | None = None  # of its image, as finished results hold it

    def stored(self, name: str, make: Callable[[], Arrays]) -> Arrays:
        """Return a step's arrays from the folder, after making them if they aren't there."""
        if self.folder is None:
            return make()
        return read_or_make(self.folder / f"{name}.npz", make)

    def _in_image(self, name: str, find: Callable[[], Array], *inputs: Array) -> Array:
        """Return labels (x, y, z) that depend only on the anatomical image and the `inputs`, not on the scans."""
        if self.shared is None:
            return find()
        image = self.image
        contents = [hashlib.sha256(values.tobytes("F")).hexdigest() for values in (image.values, *inputs)]
        path = self.shared / f"{name}-{digest(CODE, image.values.shape, image.affine, contents)}.npz"
        return _unpacked(made_once(path, lambda: _packed(find())))

    def run(self, step: str) -> None:
        """Make and store the result of "align", "brain" or "tissues"."""
        if step == "align":
            _ = self.motion
        elif step == "brain":
            _ = self._brain
        else:
            _ = self._tissues

    @cached_property
    def grid(self) -> Grid:
        """The scans' grid, and not the anatomical image's."""
        return open_image(Path(self.subject.images[0])).grid

    @cached_property
    def image(self) -> Volume:
        """The anatomical image. The subject must have one."""
        assert self.subject.anatomy.image
        return first_volume(self.subject.anatomy.image)

    def _register(self) -> Arrays:
        from hpcqmri.preprocessing.registration import Move, find_move

        assert self.subject.anatomy.image
        move = Move(np.eye(4))
        volumes = self.subject.acquisitions[0]
        if not self.subject.recipe.pipeline.aligns:  # all scans are then taken to lie in one place
            volumes = self.subject.estimator.problem.model.first_volumes
        stack = self.subject.open_stack()
        for volume in dict.fromkeys([self._most_t1_weighted(volumes), *volumes[: _MOST_TRIES - 1]]):
            ((_, values),) = stack.volumes([volume])
            move = find_move(Volume(values, self.grid.affine), self.image, _FURTHEST)
            if not move.failure:
                break
        return {"motion": np.array(move.as_motion(0, self.subject.anatomy.image.name).model_dump_json())}

    @cached_property
    def motion(self) -> Motion | None:
        """How the head in the anatomical image lies to that in the scans, if it is registered."""
        if not self.subject.anatomy.registers:
            return None
        if self.known_motion:
            return self.known_motion
        return Motion.model_validate_json(str(self.stored("align", self._register)["motion"]))

    @property
    def matrix(self) -> Array:
        """From a place in the scans to the same tissue in the anatomical image."""
        return np.array(self.motion.matrix) if self.motion else np.eye(4)

    def on_scans(self, labels: Volume) -> Array:
        """Move labels from the anatomical image to the scans' grid, and return them flat."""
        from hpcqmri.preprocessing.resampling import move_labels

        return move_labels(labels, self.matrix, self.grid).ravel("F")

    def _most_t1_weighted(self, volumes: list[int]) -> int:
        """Return the volume in which white matter most outshines fluid, as brain extraction is trained on such."""
        model = self.subject.estimator.problem.model
        usual = {name: parameter.span.centre for name, parameter in model.parameters.items()}
        with contextlib.suppress(KeyError):
            white, fluid = (model.signal(usual | head.VALUES[label])[volumes, 0] for label in (head.WHITE, head.CSF))
            contrast = np.abs(white) / (np.abs(fluid) + 0.1 * np.abs(white).max())
            return volumes[int(np.argmax(np.nan_to_num(contrast)))]
        return volumes[0]

    def _extract(self) -> Arrays:
        from hpcqmri.workflows.mapping.preprocess.brain import extract_brain, implausibility

        if self.subject.anatomy.image:
            volume = self.image
            brain = self._in_image("brain", lambda: extract_brain(volume))
        else:
            stack = (self.preprocessed or self.subject).open_stack()
            every = list(range(self.subject.estimator.problem.model.volumes))
            ((_, values),) = stack.volumes([self._most_t1_weighted(every)])
            volume = Volume(values, self.grid.affine)
            brain = extract_brain(volume)
        return {"mask": brain, "doubt": np.array(implausibility(brain, volume) or "")}

    @cached_property
    def _brain(self) -> Arrays:
        return self.stored("brain", self._extract)

    def mask_voxels(self, remarks: Remarks) -> Array:
        """Return the sorted voxels of the brain that is found, or of the mask that moves with the anatomy."""
        image = self.subject.anatomy.image
        source = image or Path(self.subject.images[0])
        mask = self.subject.mask
        if mask:
            remarks.note(f"The mask is {mask.name}, moved with {source.name}.")
            drawn = first_volume(mask)
            inside = self.on_scans(Volume(drawn.values > 0, drawn.affine))
        else:
            remarks.note(f"The brain was found by deepbet in {source.name}.")
            brain = self._brain["mask"]
            inside = self.on_scans(Volume(brain, open_image(image).grid.affine)) if image else brain.ravel("F")
            doubt = str(self._brain["doubt"])
            if doubt:
                remarks.warn(
                    f"The brain that was found for {self.subject.name.prefix} is implausible: {doubt}. Look at its"
                    " outline on the page, and give a `mask` or another anatomical image."
                )
        if not inside.any():
            raise InputError(f"no brain of {mask or source} overlaps the scans. Check the files, or give a `mask`")
        return np.flatnonzero(inside).astype(np.int32)

    def _brain_in_image(self) -> Array:
        from hpcqmri.preprocessing.resampling import move_labels

        image = self.image
        mask = self.subject.mask
        if mask:
            drawn = first_volume(mask)
            back = np.eye(4) if mask in self.subject.anatomy.moves else np.linalg.inv(self.matrix)
            return move_labels(Volume(drawn.values > 0, drawn.affine), back, image.grid) > 0
        if self.subject.anatomy.brain:
            return self._brain["mask"]
        inside = np.zeros(image.grid.size, bool)
        inside[find_foreground(np.nan_to_num(image.values).ravel("F"), image.grid.shape)] = True
        return inside.reshape(image.grid.shape, order="F")

    @cached_property
    def _tissues(self) -> Arrays:
        def classify() -> Arrays:
            image = self.image
            brain = self._brain_in_image()
            find = partial(tissue_classes.classify, image.values, brain, image.spacing, True)
            classes = self._in_image("tissues", find, brain)
            cores = tissue_classes.cores(classes, image.spacing, self.grid.spacing.min())
            return {
                "labels": self.on_scans(Volume(classes, image.affine)).astype(np.uint8),
                "cores": self.on_scans(Volume(cores, image.affine)).astype(np.uint8),
            }

        return self.stored("tissues", classify)

    def tissues(self, voxels: Array, read_map: Callable[[str], Array]) -> tuple[Array, Array]:
        """Return the classes and their cores on the whole grid, flat: from the anatomical image, or else from a map."""
        inside = np.zeros(self.grid.size, bool)
        inside[voxels] = True
        basis = self.subject.anatomy.classified_on
        if not basis:
            classes = self._tissues["labels"] * inside
            return classes, classes * (self._tissues["cores"] == classes)
        values = np.zeros(self.grid.size, np.float32)
        values[voxels] = read_map(basis)
        image = values.reshape(self.grid.shape, order="F")
        brain = inside.reshape(self.grid.shape, order="F")
        spacing = self.grid.spacing
        classes = tissue_classes.classify(image, brain, spacing, shaded=False, white_is_low=basis.startswith("t"))
        return classes.ravel("F"), tissue_classes.cores(classes, spacing, spacing.min()).ravel("F")

    def picture(self, stride: int) -> Array | None:
        """Return the anatomical image on the scans' grid, thinned for the page."""
        from hpcqmri.preprocessing.resampling import resample

        if not self.subject.anatomy.image:
            return None
        x, y, z = (-(-size // stride) for size in self.grid.shape)
        thinned = Grid((x, y, z), self.grid.affine @ np.diag([stride, stride, stride, 1.0]))
        return resample(self.image, self.matrix, thinned)

    def moved_labels(self, path: Path) -> Array:
        """Return a label map that was drawn on the anatomical image, on the scans' grid and flat."""
        return self.on_scans(read_labels(path))

    def of_route(self, route: Route) -> "SubjectAnatomy":
        """Return the registration of a route's image to the scans, which may be this one."""
        if (route.image, route.aligns) == (self.subject.anatomy.image, self.subject.anatomy.registers):
            return self
        return self.of_image(Anatomy(route.image, route.aligns), f"image-{digest(str(route.image))}")

    def of_image(self, anatomy: Anatomy, name: str) -> "SubjectAnatomy":
        """Return the same scans with another anatomical image, whose results go in a subfolder of this name."""
        folder = self.folder / name if self.folder else None
        return SubjectAnatomy(replace(self.subject, anatomy=anatomy), folder)

    def report(self, remarks: Remarks) -> None:
        """Add the warnings about the anatomical image and its registration."""
        remarks.warnings += self.subject.anatomy.warnings
        if self.motion and self.motion.failure:
            remarks.warn(
                f"The registration of {self.motion.file} to {self.subject.name.prefix} failed: {self.motion.failure}."
                " The mask and the labels lie where their headers put them, so this session's regions may be wrong."
                " Look at their outlines on the page."
            )
