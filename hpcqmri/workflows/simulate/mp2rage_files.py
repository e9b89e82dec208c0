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
    """Write the complex `volumes`, which are the first inversion's and then each echo of the second's, and UNI."""
    assert isinstance(scan, Mp2rage)
    readouts = []  # the two that UNI is made of
    shared = {"RepetitionTimePreparation": scan.tr, "NumberShots": scan.shots, "Units": "arbitrary"} | origin
    for number, (volume, timing) in enumerate(zip(volumes, scan.timings(), strict=True)):
        if number < 2:
            readouts.append(volume)
        entities = f"inv-{min(number + 1, 2)}"
        if number > 0 and len(scan.te) > 1:
            entities = f"echo-{number}_{entities}"
        settings = {"InversionTime": timing.ti, "FlipAngle": timing.flip, "RepetitionTimeExcitation": timing.tr}
        if timing.te:
            settings["EchoTime"] = timing.te
        for part, values, units in (("mag", np.abs(volume), "arbitrary"), ("phase", np.angle(volume), "rad")):
            name = f"{stem}_{entities}_part-{part}_MP2RAGE"
            write_nifti(Path(f"{name}.nii.gz"), grid, [values])
            write_json(Path(f"{name}.json"), settings | shared | {"Units": units})
    first, second = readouts
    uni = (first * second.conj()).real / (np.abs(first) ** 2 + np.abs(second) ** 2)
    write_nifti(Path(f"{stem}_UNIT1.nii.gz"), grid, [np.rint(4095 * (uni + 0.5))], np.int16)
