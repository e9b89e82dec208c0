"""Files give the same map and the same warnings, whether a command or Python's `fit` reads them."""

import warnings

import numpy as np
import pytest

import hpcqmri
from tests.discovery.test_sidecars import T1, T2, TRAIN, VFA, job, put, scanned
from tests.support import read_map


def swapped_flips(folder):
    for name, volume, flip in zip("ba", scanned(VFA), VFA["flip"], strict=True):
        put(folder, name, volume, FlipAngle=flip, RepetitionTime=0.015)
    return [VFA], "t1", T1, None


def settings_in_sidecars_alone(folder):
    swapped_flips(folder)
    return [{"sequence": "spgr"}], "t1", T1, None


def real_and_imaginary_parts(folder):
    for volume, flip in zip(scanned(VFA), VFA["flip"], strict=True):
        put(folder, f"flip{flip:02}_part-real", 0.6 * volume, FlipAngle=flip, RepetitionTime=0.015)
        put(folder, f"flip{flip:02}_part-imag", -0.8 * volume, FlipAngle=flip, RepetitionTime=0.015)
    return [VFA], "t1", T1, None


def slices_of_spin_echoes(folder):
    for echo, volume in enumerate(scanned(TRAIN, t1=1.0), 1):
        put(folder, f"echo{echo:02}", volume, EchoTime=0.01 * echo, MRAcquisitionType="2D", MagneticFieldStrength=7)
    return [TRAIN], "t2", T2, "2-D scan"


@pytest.mark.parametrize(
    "write", [swapped_flips, settings_in_sidecars_alone, real_and_imaginary_parts, slices_of_spin_echoes]
)
def test_fit_reads_files_as_a_run_does(tmp_path, write):
    scans, name, truth, doubt = write(tmp_path)
    paths = sorted(tmp_path.glob("*.nii"))
    path = job(tmp_path, scans, images=[str(path) for path in paths], noise=1.0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fitted = hpcqmri.fit(path, paths)[name].get_fdata()
    said = {str(warning.message) for warning in caught}
    with warnings.catch_warnings(action="ignore"):
        result = hpcqmri.run(path)
    assert fitted == pytest.approx(truth, rel=1e-3)
    assert np.allclose(read_map(result.folder, f"{name.upper()}map"), fitted, rtol=1e-5)
    assert said == set(result.warnings)
    assert any(doubt in text for text in said) if doubt else not said
