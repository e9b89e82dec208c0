"""A simulated MP2RAGE scan as a scanner stores it: magnitudes, phases, and UNI from 0 to 4095."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.core.grid import Grid
from hpcqmri.io.images.nifti import write_nifti
from hpcqmri.io.storage.files import write_json
from hpcqmri.physics.sequences import Mp2rage, Scan


def write_bids(scan: Scan, stem: Path, grid: Grid, volumes: Iterable[Array], origin: dict[str, str]) -> None:
    assert isinstance(scan, Mp2rage)
    readouts = []
    shared = {"RepetitionTimePreparation": scan.tr, "NumberShots": scan.shots, "Units": "arbitrary"} | origin
    for number, (volume, timing) in enumerate(zip(volumes, scan.timings(), strict=True)):
        readouts += [volume] * (number < 2)
        entities = f"echo-{number}_" * (number > 0 and len(scan.te) > 1) + f"inv-{min(number + 1, 2)}"
        own = {"InversionTime": timing.ti, "FlipAngle": timing.flip, "RepetitionTimeExcitation": timing.tr}
        own |= {"EchoTime": timing.te} if timing.te else {}
        for part, values in (("mag", np.abs(volume)), ("phase", np.angle(volume))):
            name = f"{stem}_{entities}_part-{part}_MP2RAGE"
            write_nifti(Path(f"{name}.nii.gz"), grid, [values])
            write_json(Path(f"{name}.json"), own | shared | ({"Units": "rad"} if part == "phase" else {}))
    first, second = readouts
    uni = (first * second.conj()).real / (np.abs(first) ** 2 + np.abs(second) ** 2)
    write_nifti(Path(f"{stem}_UNIT1.nii.gz"), grid, [np.rint(4095 * (uni + 0.5))], np.int16)
