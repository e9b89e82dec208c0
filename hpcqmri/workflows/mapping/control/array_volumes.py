"""What `fit` is given, as a list of volumes; and its signals once that list is matched with the job."""

from dataclasses import replace
from pathlib import Path

import dask.array
import numpy as np

from hpcqmri.core.errors import InputError
from hpcqmri.core.grid import Grid
from hpcqmri.core.remarks import Remarks
from hpcqmri.discovery.readings import reading_of
from hpcqmri.discovery.volumes import File, VolumeList, list_volumes
from hpcqmri.io.images.array_input import ArrayInput
from hpcqmri.io.images.combinations import combination_of
from hpcqmri.io.images.image import ArrayImage, has_wrapped, unwrapped
from hpcqmri.io.images.opening import open_image
from hpcqmri.io.images.reorienting import in_order_of
from hpcqmri.io.images.sidecar import Sidecar
from hpcqmri.io.images.stack import WRAPPED
from hpcqmri.spec.job import Job
from hpcqmri.spec.validation import naming_source
from hpcqmri.workflows.mapping.ingest.sources import Signals

_NAME = Path("the signals")


def _mismatch(volumes: int, fault: str) -> InputError:
    return InputError(f"the scans describe {volumes} volumes, but the signals {fault}; the last axis holds the volumes")


def volumes_given(job: Job, given: ArrayInput, signals: Signals, remarks: Remarks) -> VolumeList:
    """List the volumes of the signals' files, as a run would. Signals that no sidecar describes are one bare stack."""
    reading = reading_of(job)
    sidecars = [Sidecar.beside(path) for path in given.files]
    if any(sidecar.values for sidecar in sidecars) or (reading.combination and len(sidecars) > 1):
        return reading.volumes(job, [[sidecar] for sidecar in sidecars], remarks)
    with naming_source(job.name):
        volumes = job.model().volumes  # nothing can complete the job
    if not signals.ndim or not signals.size or signals.dtype.kind not in "iufc":
        raise _mismatch(volumes, f"are {signals.dtype} of shape {signals.shape}")
    if signals.shape[-1] > max(volumes, 1) + len(job.tables.input.drop):  # perhaps more than an image may have
        raise _mismatch(volumes, f"have the shape {signals.shape}")
    header = ArrayImage(_NAME, Grid((1, 1, 1), np.eye(4)), signals.shape[-1], signals.dtype, 1.0, 0.0, lambda: signals)
    source = job.tables.input
    listed = list_volumes([File(header, Sidecar(_NAME))], source.drop, source.gain, False, remarks)
    if reading.combination:
        role = reading.combination.roles_in_array(len(listed))
        listed = [replace(volume, role=role) for volume in listed]
    return VolumeList(listed, array_shape=signals.shape)


def _repaired(signals: Signals, may_be_signed: bool, remarks: Remarks) -> Signals:
    """Repair wrapped values. A lazy array is judged block by block when it is computed, too late for a warning."""
    if signals.dtype.kind != "i" or signals.dtype.itemsize != 2:
        return signals
    if isinstance(signals, dask.array.Array):
        return signals.map_blocks(lambda block: _repaired(block, may_be_signed, Remarks()), dtype=np.int32)
    if has_wrapped(signals, may_be_signed):
        remarks.warn(WRAPPED)
        return unwrapped(signals)
    return signals.astype(np.int32)


def _columns(signals: Signals, columns: list[int]) -> Signals:
    if columns == list(range(signals.shape[-1])):
        return signals
    return signals[..., columns]


def _first_columns(given: ArrayInput, listed: VolumeList) -> dict[Path, int]:
    """Return where each file's volumes begin among the signals."""
    if listed.array_shape is not None:
        return {_NAME: 0}
    starts = {}
    start = 0
    for path in given.files:
        starts[path] = start
        start += open_image(path).volumes
    return starts


def arranged(given: ArrayInput, signals: Signals, listed: VolumeList, may_be_signed: bool, remarks: Remarks) -> Signals:
    """Return the signals of these volumes, in their order and on one scale."""
    if listed.roles and listed.array_shape is None:
        grid = open_image(given.files[0]).grid  # which the signals and their maps have
        images = [in_order_of(grid, file.image) for file in listed.files]
        return combination_of(listed.roles).as_one_image(images, listed.roles).read()
    signals = _repaired(signals, may_be_signed, remarks)
    starts = _first_columns(given, listed)
    volumes = listed.volumes
    chosen = _columns(signals, [starts[volume.file.image.path] + volume.index for volume in volumes])
    if volumes[0].file.imaginary:
        imaginary = [starts[volume.file.imaginary or _NAME] + volume.index for volume in volumes]
        chosen = np.hypot(chosen, _columns(signals, imaginary))
    if any(volume.gain != 1 for volume in volumes):
        chosen = chosen / np.array([volume.gain for volume in volumes])
    if listed.roles:
        combined = combination_of(listed.roles).from_array(np.asarray(chosen))
        return combined if isinstance(signals, np.ndarray) else dask.array.from_array(combined)
    if chosen.dtype.kind == "c":
        return abs(chosen)
    return chosen
