"""What the calibrations share: a scratch folder, their inputs unpacked in it, and their output."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from dask.base import tokenize

from hpcqmri.core.arrays import digest
from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import Remarks
from hpcqmri.core.version import CODE, __version__
from hpcqmri.io.images.blocks import unpack
from hpcqmri.io.images.complex_images import ComplexImage, UnpackedComplex, decode_phase
from hpcqmri.io.images.decoding import PhaseScale
from hpcqmri.io.images.image import Image
from hpcqmri.io.images.nifti import halves
from hpcqmri.io.images.sidecar import SIMULATED_TISSUE, Sidecar
from hpcqmri.io.paths import sidecar_path
from hpcqmri.io.storage.files import remove_partials, write_json
from hpcqmri.io.storage.fingerprints import checksum_of
from hpcqmri.io.storage.receipts import Receipt
from hpcqmri.runtime.session import Session, raise_first_error, session_for_file
from hpcqmri.runtime.tasks import Task
from hpcqmri.spec.cluster import Cluster

FORMAT = 1
_SETTING = ("Manufacturer", "MagneticFieldStrength", "TxRefAmp", "TransmitGain", "ShimSetting", SIMULATED_TISSUE)
BLOCK_BYTES = 1_000_000_000  # of the arrays of one task


class Unpacked(NamedTuple):
    """An input as a plain NIfTI file, of which a task can read a block."""

    path: Path
    scale: PhaseScale  # of its values, if they are a phase


def _unpack(image: Image, path: Path, is_phase: bool) -> PhaseScale:
    unpack(image, path)
    if is_phase:
        return decode_phase(image, path)
    return PhaseScale()


def _identify(path: Path) -> list[object]:
    """Return what stands for an image's content, and for its sidecar's."""
    checksums = [checksum_of(half) for half in dict.fromkeys(halves(path))]
    return [checksums, tokenize(Sidecar.beside(path))]


def _once(receipt: Receipt, file: Path, function: Callable[..., Any], *arguments: object) -> Any:
    """Call a function that writes this file, unless an earlier run did so. Return its value, as JSON holds it."""
    if not receipt.is_honoured():
        value = function(*arguments)
        receipt.write([file], value)
    return receipt.value()


@dataclass
class Calibration:
    """A calibration under way, which writes `path`."""

    session: Session
    path: Path
    inputs: Sequence[Path]
    remarks: Remarks = field(default_factory=Remarks)
    _unpacked: str = ""  # names the content of the unpacked files

    @property
    def setting(self) -> dict[str, Any]:
        """What the inputs' sidecars say of the scanner's state, which the scans that use the map must share."""
        setting: dict[str, Any] = {}
        for sidecar in map(Sidecar.beside, reversed(self.inputs)):  # so that the first input's wins
            setting |= {key: sidecar.get(key) for key in _SETTING if sidecar.get(key) is not None}
        return setting

    @property
    def scratch(self) -> Path:
        return self.session.work

    def each(self, stage: str, function: Callable[..., Any], arguments: Iterable[tuple[object, ...]]) -> list[Any]:
        """Run a task for each tuple of arguments, and return their values."""
        tasks = [Task(f"{stage}-{number}", stage, function, given) for number, given in enumerate(arguments)]
        outcomes = self.session.run(tasks)
        raise_first_error(outcomes)
        return [outcomes[task.key].value for task in tasks]

    def store(
        self, stage: str, function: Callable[..., Any], arguments: Mapping[Path, tuple[object, ...]]
    ) -> list[Any]:
        """Do as `each` does, for tasks that each write the file that their arguments stand under. These resume."""
        calls = []
        for file, given in arguments.items():
            key = digest(CODE, self._unpacked, tokenize(function, given))
            calls.append((Receipt(file.with_suffix(".json"), key), file, function, *given))
        return self.each(stage, _once, calls)

    def unpack(self, images: Sequence[Image], phases: Sequence[Image]) -> dict[Image, Unpacked]:
        """Copy the images and the phases to plain files in the scratch folder."""
        paths = {image: self.scratch / f"unpacked-{number}.nii" for number, image in enumerate([*images, *phases])}
        self._unpacked = digest(self.each("identify", _identify, [(image.path,) for image in paths]))
        scales = self.store("read", _unpack, {path: (image, path, image in phases) for image, path in paths.items()})
        unpacked = {}
        for (image, path), scale in zip(paths.items(), scales, strict=True):
            unpacked[image] = Unpacked(path, PhaseScale(*scale))
        return unpacked

    def unpack_complex(self, images: Sequence[ComplexImage]) -> list[UnpackedComplex]:
        """Unpack images that are each one complex file, or a magnitude and a phase."""
        files = self.unpack([pair.image for pair in images], [pair.phase for pair in images if pair.phase])
        unpacked = []
        for pair in images:
            path = files[pair.image].path
            if pair.phase:
                unpacked.append(UnpackedComplex(path, *files[pair.phase]))
            else:
                unpacked.append(UnpackedComplex(path, None, PhaseScale()))
        return unpacked

    def describe(self, sidecar: dict[str, Any]) -> list[str]:
        """Write the sidecar, and return its warnings."""
        sidecar = self.setting | sidecar | {"Warnings": [*self.remarks.warnings, *sidecar.get("Warnings", [])]}
        origin = {"format": FORMAT, "version": __version__, "inputs": list(self.inputs)}
        write_json(sidecar_path(self.path), sidecar | {"hpcqmri": origin})
        return sidecar["Warnings"]


@contextlib.contextmanager
def open_calibration(inputs: Sequence[Path], out: Path, usual_name: str, cluster: Cluster) -> Iterator[Calibration]:
    """Open a calibration's session. `out` is a NIfTI file, or a folder."""
    path = out.absolute()
    if not out.name.endswith((".nii", ".nii.gz")):
        path /= usual_name
    input_files = set()
    for given in inputs:
        input_files |= {given.resolve(), sidecar_path(given).resolve()}
    if input_files & {path.resolve(), sidecar_path(path).resolve()}:
        raise InputError(f"--out {path} is one of the inputs, or would replace one's sidecar; choose another name")
    with session_for_file(path, cluster) as session:
        remove_partials(path.parent, f"{sidecar_path(path).name}.")
        yield Calibration(session, path, inputs)
