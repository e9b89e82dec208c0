"""A subject's signals and known maps, from its files."""

import json
from collections.abc import Callable
from functools import partial

import numpy as np

from hpcqmri.core.arrays import Array, Arrays, sorted_union
from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import Remarks
from hpcqmri.derivatives import views
from hpcqmri.derivatives.outputs import every_output
from hpcqmri.derivatives.sidecars import Units
from hpcqmri.io.images.clipping import LimitFinder
from hpcqmri.io.images.combinations import combination_of
from hpcqmri.io.images.echo_pairs import NOT_UNWARPED
from hpcqmri.io.images.flip_scans import AUTOMATIC_SMOOTHING, FlipFiles
from hpcqmri.io.images.foreground import background_voxels, find_foreground
from hpcqmri.io.images.maps import MapReader
from hpcqmri.io.images.stack import WRAPPED
from hpcqmri.io.images.units import in_model_units
from hpcqmri.io.storage.files import read_or_discard, write_arrays
from hpcqmri.io.storage.spool import Spool
from hpcqmri.workflows.mapping.ingest.sources import Probed
from hpcqmri.workflows.mapping.ingest.stash import Stash
from hpcqmri.workflows.mapping.preprocess.anatomy import SubjectAnatomy

Sink = Callable[[int, int, Array], None]  # volume, first masked voxel, values


class FileSource:
    """The `Source` that reads a subject's image files, a piece at a time."""

    first_volume: Array  # thinned for the viewer, by `probe`

    def __init__(self, anatomy: SubjectAnatomy, stash: Stash | None = None) -> None:
        """Open a subject's files, or the scans that preprocessing made of them. Probing reads every file, once."""
        self.anatomy = anatomy
        self.stash = stash
        self.subject = subject = anatomy.subject
        self.preprocessed = anatomy.preprocessed
        self.files = subject.open_stack()
        self.stack = self.preprocessed.open_stack() if self.preprocessed else self.files
        self.pipeline = subject.recipe.pipeline
        self.grid = self.stack.grid
        self.model = subject.estimator.problem.model
        self.may_have_moved = subject.may_have_moved
        self.signals: Spool | None = None
        self.field_strength = subject.field_strength
        self.units: Units = {}  # that the known maps turned out to have

    def keep_signals_in(self, table: Spool) -> None:
        """Let probing write every masked voxel to a table (volumes, voxels), as it reads them anyway."""
        self.signals = table

    def file_of(self, volume: int) -> str:
        return self.files.layer_of(volume).image.path.name

    def _foreground(self) -> Array:
        leading = set(self.model.first_volumes)  # later echoes are only dimmer
        roles = self.files.roles
        if roles:
            combination = combination_of(roles)
            if not combination.has_scale(roles):
                signals = self.files.images[0].read()
                return find_foreground(combination.brightness_without_scale(signals), self.grid.shape)
            leading = {combination.brightest_volume}
        brightness = np.zeros(self.grid.size, np.float32)
        for _, start, values in self.stack.pieces(leading):
            brightness[start : start + len(values)] += np.where(np.isfinite(values), np.abs(values), 0) / len(leading)
        return find_foreground(brightness, self.grid.shape)

    @property
    def parts(self) -> list[str]:
        """What can be read side by side, once the voxels are found."""
        return [
            *(f"file-{number}" for number in range(len(self.stack.layers))),
            *(f"known-{name}" for name in self.subject.known),
        ]

    def _stashed(self, part: str, remarks: Remarks, read: Callable[[Remarks], Arrays]) -> Arrays:
        return self.stash.get(part, remarks, read) if self.stash else read(remarks)

    def read_part(self, part: str, voxels: Array, places: Array) -> None:
        """Read one of `parts` into the stash. `places` are those of the sample, among the masked `voxels`."""
        kind, _, name = part.partition("-")
        if kind == "known":
            self._known_map(name, voxels, Remarks())
        else:
            self._stashed(part, Remarks(), partial(self._read_whole_layer, int(name), voxels, places))

    def find_voxels(self, remarks: Remarks) -> Array:
        """Return the sorted voxels to fit, numbered with x fastest: those of the mask, the brain or the object."""
        if self.preprocessed:
            self.preprocessed.report(remarks)
        for step in self.pipeline.on_chunks:
            step.report([], remarks)
        return self._stashed("voxels", remarks, lambda stashed: {"voxels": self._find_voxels(stashed)})["voxels"]

    def _find_voxels(self, remarks: Remarks) -> Array:
        if self.subject.mask_follows_anatomy:
            return self.anatomy.mask_voxels(remarks)
        mask = self.subject.mask
        if mask:
            voxels = MapReader(self.grid, remarks, self.subject.resample).mask(mask)
            if self.subject.anatomy.shared_mask:
                self._check_shared_mask(mask.name, voxels, remarks)
            return voxels
        voxels = self._foreground()
        if not len(voxels):
            raise InputError(f"no object was found in {self.subject.images[0]}. Give a `mask`")
        remarks.note(f"No mask was given; {len(voxels):,} of {self.grid.size:,} voxels were taken as the object.")
        return voxels

    def _centre_of(self, voxels: Array) -> Array:
        """Return the mean position (3,) of some voxels, in mm."""
        return self.grid.positions(voxels[:: 1 + len(voxels) // 100_000]).mean(axis=1)

    def _check_shared_mask(self, name: str, voxels: Array, remarks: Remarks) -> None:
        head = self._foreground()
        if not len(head):
            return
        distance = float(np.linalg.norm(self._centre_of(voxels) - self._centre_of(head)))
        if distance > self.grid.spacing.min():
            remarks.warn(
                f"{name} serves several sessions, and its centre lies {distance:.0f} mm from that of the object in this"
                " one. Give each session its own mask, or name the image that it was drawn on in [anatomy]."
            )

    def _read_known_map(self, name: str, voxels: Array, remarks: Remarks) -> Arrays:
        """Return a known map's masked values in the model's unit, and as JSON the unit that its file had."""
        parameter = self.model.parameters[name]
        known = self.subject.known[name]
        reader = MapReader(self.grid, remarks, self.subject.resample)
        scan = known.scan
        if scan:
            computed = FlipFiles(scan, known.paths).transmit_map(AUTOMATIC_SMOOTHING, remarks)
            remarks.note(f"B1 was computed from {known.path.name}, by {scan.method.upper()} at {scan.angles}.")
            if scan.method == "epi":
                remarks.note(NOT_UNWARPED)
            values = reader.computed_b1(computed, voxels)
        else:
            values = reader.known(name, known.path, voxels, parameter.valid[0] > 0)
            values, known = in_model_units(values, known, parameter, remarks)
        return {"values": values, "unit": np.array(json.dumps(known.as_table()))}

    def _known_map(self, name: str, voxels: Array, remarks: Remarks) -> Array:
        stored = self._stashed(f"known-{name}", remarks, partial(self._read_known_map, name, voxels))
        self.units[name] = json.loads(str(stored["unit"]))
        ratio = self.subject.known[name].voltage_ratio
        return stored["values"] if ratio == 1 else stored["values"] * np.float32(ratio)

    def read_known(self, voxels: Array, remarks: Remarks) -> Arrays:
        return {name: self._known_map(name, voxels, remarks) for name in self.subject.known}

    def _probes(self, voxels: Array, places: Array) -> tuple[Array, Array]:
        """Return the sorted voxels to sample, and those of them that are background."""
        edge = background_voxels(self.grid.shape, voxels, self.model.volumes)
        return sorted_union(voxels[places], edge), edge

    def view_stride(self, voxels: Array) -> int:
        """Return the step at which the page's viewer shows this subject's voxels."""
        return views.stride_for(self.grid, len(voxels), len(every_output(self.subject)) + len(self.subject.known))

    def _read_layer(self, number: int, voxels: Array, probes: Array, sink: Sink, remarks: Remarks) -> Arrays:
        """Read one file. Its volumes' masked values go to the sink.

        `probed` is (its volumes, probes), in the order of the stack. `shown` is the first volume, if it is here.
        """
        layer = self.stack.layers[number]
        rows = {volume: row for row, volume in enumerate(layer.kept)}
        probed = np.zeros((len(rows), len(probes)), np.float32)
        shown = np.empty(0, np.int32)
        if 0 in layer.places:
            shown = views.shown_voxels(self.grid, self.view_stride(voxels))
        picture = np.zeros(shown.size, np.float32)
        for volume, start, values in self.stack.pieces(rows):
            ends = np.array([start, start + len(values)], voxels.dtype)
            first, stop = probes.searchsorted(ends)
            probed[rows[volume], first:stop] = values[probes[first:stop] - start]
            if volume == 0:
                first, stop = shown.ravel().searchsorted(ends)
                picture[first:stop] = values[shown.ravel()[first:stop] - start]
            first, stop = voxels.searchsorted(ends)
            sink(volume, first, values[voxels[first:stop] - start])
        if layer.image.path.name in self.stack.wrapped:
            remarks.warn(WRAPPED)
        return {"probed": probed, "shown": picture.reshape(shown.shape).T}

    def _read_whole_layer(self, number: int, voxels: Array, places: Array, remarks: Remarks) -> Arrays:
        """Read one file ahead.

        Each volume goes to a file of its own as it is completed, so that a stack needn't fit in memory.
        """
        assert self.stash
        stash = self.stash
        rows: dict[int, Array] = {}

        def sink(volume: int, first: int, values: Array) -> None:
            rows.setdefault(volume, np.empty(len(voxels), np.float32))[first : first + len(values)] = values
            if len(values) and first + len(values) == len(voxels):
                write_arrays(stash.path(f"volume-{volume}"), {"values": rows[volume]})
                rows[volume] = rows[volume][:0]

        return self._read_layer(number, voxels, self._probes(voxels, places)[0], sink, remarks)

    def probe(self, voxels: Array, places: Array, remarks: Remarks) -> Probed:
        volumes = self.model.volumes
        probes, edge = self._probes(voxels, places)
        finder = LimitFinder(volumes, self.model.may_null)

        def sink(volume: int, first: int, values: Array) -> None:
            if not self.files.roles:  # what is computed has no scanner's limit
                finder.add(volume, values)
            if self.signals:
                self.signals.write(volume, first, values)

        probed = np.zeros((volumes, len(probes)), np.float32)
        of_files = Remarks()
        for number, layer in enumerate(self.stack.layers):
            if self.stash and self.stash.has(f"file-{number}"):
                read = self._stashed(f"file-{number}", of_files, lambda _: {})
                for volume in layer.kept:
                    sink(volume, 0, read_or_discard(self.stash.path(f"volume-{volume}"))["values"])
            else:
                read = self._read_layer(number, voxels, probes, sink, of_files)
            probed[layer.kept] = read["probed"]
            if 0 in layer.places:
                self.first_volume = read["shown"]
        remarks.warnings += dict.fromkeys(of_files.warnings)
        if 1 < len(self.files.layers) <= 12:
            names = ", ".join(dict.fromkeys(map(self.file_of, range(volumes))))
            remarks.note(f"In the order of the scans, the images are {names}.")
        signals = probed.take(probes.searchsorted(voxels[places.T]), axis=1).T
        limits = finder.limits(self.files.as_stored, signals[:, 1])
        return Probed(signals, probed.T[probes.searchsorted(edge)].astype(float), limits)
