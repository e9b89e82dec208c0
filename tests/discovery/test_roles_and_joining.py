"""Which image is which, and which pieces make one scan, under the names of several vendors and converters."""

import re
from pathlib import Path

import numpy as np
import pytest
import scipy

import hpcqmri
from hpcqmri.core.remarks import Remarks
from hpcqmri.discovery.cohort import find_subjects
from hpcqmri.discovery.mp2rage.roles import sort_files
from hpcqmri.io.images.mp2rage import decode_uni
from hpcqmri.io.images.sidecar import Sidecar
from hpcqmri.spec.job import load_job
from hpcqmri.workflows.init import job_for_folder
from tests.exports import OBJECT, SPGR, put
from tests.support import preset_tables

TIMED = {"RepetitionTimePreparation": 5, "RepetitionTimeExcitation": 0.007, "NumberShots": [44, 88]}
FIRST = {"InversionTime": 0.7, "FlipAngle": 4}
SECOND = {"InversionTime": 2.5, "FlipAngle": 5}
UNI = {"ImageType": ["DERIVED", "PRIMARY", "M", "UNI"]}
FILTERED = {"ImageComments": "Denoising strength 2"}
PARTS = ("real", "imaginary")


def write(folder, files):
    return [put(folder / f"{name}.nii", 2000 * OBJECT, **keys) for name, keys in files.items()]


@pytest.mark.parametrize(
    ("files", "roles"),
    [
        ({"a": SECOND | FILTERED, "b": FIRST | FILTERED, "c": UNI | FILTERED}, "c=uni b=inv1 a=inv2"),
        ({"a": FIRST, "b": SECOND, "c": UNI | FIRST, "d": {"SeriesDescription": "extra"}}, "c=uni a=inv1 b=inv2"),
        ({"x_INV1": FIRST, "x_INV2": SECOND, "x_UNI": FIRST, "x_DIV": SECOND}, "x_UNI=uni x_INV1=inv1 x_INV2=inv2"),
        ({"x_INV1": FIRST, "x_INV2": SECOND, "x_UNI": {}, "y": SECOND}, "x_UNI=uni x_INV1=inv1 x_INV2=inv2"),
        ({"inv2_a": FIRST, "inv2_b": SECOND, "c": UNI}, "c=uni inv2_a=inv1 inv2_b=inv2"),
        ({"a": UNI, "b": UNI | {"ImageComments": "DENOISED IMAGE (lambda = 8)"}}, "a=uni"),
        (
            {f"uni_t{ms}_{part}": {"TriggerDelayTime": ms} for ms in (2600, 0) for part in PARTS},
            "uni_t0_real=inv1 uni_t2600_real=inv2 uni_t0_imaginary=inv1-imaginary uni_t2600_imaginary=inv2-imaginary",
        ),
        (
            {f"inv{n}_{part}": {} for n in (1, 2) for part in ("mag", "real", "imag")},
            "inv1_real=inv1 inv2_real=inv2 inv1_imag=inv1-imaginary inv2_imag=inv2-imaginary",
        ),
        (
            {"uni": {}} | {f"inv{n}_e{echo}": {"EchoTime": 0.002 * echo} for n in (1, 2) for echo in (1, 2)},
            "uni=uni inv1_e1=inv1 inv2_e1=inv2 inv2_e2=echo",
        ),
        ({"a": {}, "b": {}, "a_phase": {}, "b_phase": {}}, "a=inv1 b=inv2 a_phase=inv1-phase b_phase=inv2-phase"),
    ],
)
def test_roles_follow_the_evidence_and_the_rest_is_noted(tmp_path, files, roles):
    remarks = Remarks()
    found = sort_files(list(map(Sidecar.beside, write(tmp_path, files))), remarks)
    names = [file.image.path.stem for file in found.files]
    assert " ".join(f"{name}={role}" for name, role in zip(names, found.roles, strict=True)) == roles
    assert all(f"{name}.nii" in " ".join(remarks.notes) for name in files.keys() - names)
    assert not remarks.warnings


def test_two_images_for_one_role_are_refused_with_both(tmp_path):
    paths = write(tmp_path, {"uni": {}, "inv1": FIRST, "inv2": SECOND, "inv2_again": SECOND})
    with pytest.raises(hpcqmri.InputError, match=r"inv2\.nii and .*inv2_again\.nii"):
        sort_files(list(map(Sidecar.beside, paths)), Remarks())


def test_a_uni_of_another_protocol_is_warned_of(tmp_path):
    narrow = {"PixelBandwidth": 240}
    paths = write(tmp_path, {"uni": {"PixelBandwidth": 490}, "inv1": FIRST | narrow, "inv2": SECOND | narrow})
    remarks = Remarks()
    sort_files(list(map(Sidecar.beside, paths)), remarks)
    assert "490" in remarks.warnings[0]


def cohort_of(folder, preset, suffix, files):
    write(folder / "sub-01/anat", {f"sub-01_{name}": keys for name, keys in files.items()})
    return find_subjects(load_job(preset_tables(preset) | {"input": {"bids": str(folder), "suffix": suffix}}))


def series_of(folder, preset, suffix, files):
    """Return the places, in `files`, of each series' images."""
    cohort = cohort_of(folder, preset, suffix, files)
    assert not cohort.refused
    stems = [f"sub-01_{name}" for name in files]
    return {
        subject.name.prefix: sorted(stems.index(Path(image).stem) for image in subject.images)
        for subject in cohort.subjects
    }


def scan(first, second, uni, **keys):
    return {first: TIMED | FIRST | keys, second: TIMED | SECOND | keys, uni: keys}


def by_runs(start):
    return scan(f"run-{start}_inv-1_MP2RAGE", f"run-{start + 1}_inv-2_MP2RAGE", f"run-{start + 2}_UNIT1")


def by_acq(protocol, **keys):
    return scan(f"acq-{protocol}INV1_MP2RAGE", f"acq-{protocol}INV2_MP2RAGE", f"acq-{protocol}UNI_MP2RAGE", **keys)


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        (by_runs(8) | by_runs(11), {"sub-01_run-8": [0, 1, 2], "sub-01_run-11": [3, 4, 5]}),
        (by_acq("lo") | by_acq("high"), {"sub-01_acq-loINV1": [0, 1, 2], "sub-01_acq-highINV1": [3, 4, 5]}),
        (scan("inv-1_Mp2Rage", "inv-2_Mp2Rage", "rec-uni_unit1"), {"sub-01": [0, 1, 2]}),
        (scan("acq-a_inv-1_MP2RAGE", "acq-a_inv-2_MP2RAGE", "run-2_UNIT1"), {"sub-01_acq-a": [0, 1, 2]}),
        (by_runs(1) | {"acq-UNIDEN_run-4_UNIT1": {}, "run-5_MP2RAGE": {"Units": "ms"}}, {"sub-01": [0, 1, 2]}),
        (
            scan("acq-a_inv-1_MP2RAGE", "acq-a_inv-2_MP2RAGE", "acq-b2_UNIT1", RepetitionTimePreparation=6)
            | scan("acq-b_inv-1_MP2RAGE", "acq-b_inv-2_MP2RAGE", "acq-a2_UNIT1", RepetitionTimePreparation=5),
            {"sub-01_acq-a": [0, 1, 2], "sub-01_acq-b": [3, 4, 5]},
        ),
    ],
)
def test_read_outs_find_their_uni(tmp_path, files, expected):
    assert series_of(tmp_path, "mp2rage-t1", "MP2RAGE", files) == expected


def flips(*names_and_angles, **keys):
    return {f"{name}_VFA": SPGR | {"FlipAngle": angle} | keys for name, angle in names_and_angles}


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        (flips(("run-1_flip-1", 3), ("run-2_flip-1", 20)), {"sub-01": [0, 1]}),
        (flips(("acq-fa3", 3), ("acq-fa20", 20)), {"sub-01": [0, 1]}),
        (
            flips(("run-1_flip-1", 3), ("run-2_flip-2", 20), ("run-3_flip-1", 3), ("run-4_flip-2", 20)),
            {"sub-01_run-1": [0, 1], "sub-01_run-3": [2, 3]},
        ),
        (
            flips(("run-1_flip-1", 3), ("run-4_flip-2", 20), PixelBandwidth=200)
            | flips(("run-2_flip-2", 20), ("run-3_flip-1", 3), PixelBandwidth=400),
            {"sub-01_run-1": [0, 1], "sub-01_run-2": [2, 3]},
        ),
        (
            flips(("acq-a_flip-1", 3), ("acq-a_flip-2", 20), ("acq-b_flip-3", 5), ("acq-b_flip-4", 25)),
            {"sub-01_acq-a": [0, 1], "sub-01_acq-b": [2, 3]},
        ),
    ],
)
def test_flip_angles_find_each_other(tmp_path, files, expected):
    assert series_of(tmp_path, "vfa-t1", "VFA", files) == expected


def test_pieces_that_join_in_two_ways_are_refused_with_both(tmp_path):
    files = flips(("acq-a_flip-1", 3), ("acq-b_flip-2", 20), ("acq-c_flip-2", 20))
    with pytest.raises(hpcqmri.InputError, match=r"several ways with sub-01_acq-b.*sub-01_acq-c"):
        cohort_of(tmp_path, "vfa-t1", "VFA", files)


def test_echoes_with_a_run_each_are_joined(tmp_path):
    files = {f"run-{echo}_echo-{echo}_mese": {"EchoTime": 0.01 * echo, "RepetitionTime": 3} for echo in range(1, 17)}
    assert series_of(tmp_path, "mese-nnls", "MESE", files) == {"sub-01": list(range(16))}


def test_two_protocols_are_named_without_their_weightings(tmp_path):
    files = {}
    for protocol in ("1mm", ""):
        for weighting, number, flip, mt in (("PDw", 1, 6, "off"), ("MTw", 1, 6, "on"), ("T1w", 2, 20, "off")):
            keys = SPGR | {"FlipAngle": flip, "MTState": mt == "on"}
            files[f"acq-{protocol}{weighting}_flip-{number}_mt-{mt}_MTS"] = keys
    expected = {"sub-01_acq-1mm": [0, 1, 2], "sub-01": [3, 4, 5]}
    assert series_of(tmp_path, "mtsat", "MTS", files) == expected


def test_an_export_with_interleaved_reconstructions_keeps_each_together(tmp_path):
    files = {}
    for name, keys in (("INV1", FIRST), ("INV2", SECOND), ("UNI_Images", {})):
        for ending, corrected in (("_ND", False), ("", True)):
            own = {"SeriesNumber": len(files) + 1, "NonlinearGradientCorrection": corrected}
            files[f"mp2rage_{name}{ending}"] = TIMED | keys | own
    write(tmp_path, files | {"flair": {"SeriesNumber": 9, "InversionTime": 1.8}})
    text = job_for_folder("mp2rage-t1", tmp_path, tmp_path, (), Remarks())
    assert re.findall(r"mp2rage_(\w+)\.nii", text) == ["UNI_Images", "INV1", "INV2"]


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1, 0.5), (4095, 0.5)])
def test_a_resampled_uni_keeps_its_scale(scale, offset):
    uni = np.random.default_rng(0).uniform(-0.5, 0.5, (40, 40, 8))
    uni[10:30, 10:30] = 0.2
    moved = scipy.ndimage.shift(uni, 0.4, order=3, mode="mirror")
    assert moved.max() > 0.55
    np.testing.assert_allclose(decode_uni(scale * (moved + offset), "uni"), moved.clip(-0.5, 0.5), atol=1e-6)


def test_a_t1_map_is_no_uni():
    milliseconds = np.random.default_rng(0).gamma(4, 300, (40, 40, 8)).clip(0, 5000)
    with pytest.raises(hpcqmri.InputError, match="is no UNI"):
        decode_uni(milliseconds, "map")


def test_only_its_own_files_and_the_registries_name_mp2rage():
    package = Path(hpcqmri.__file__).parent
    registries = {
        "discovery/auto_presets.py",
        "discovery/readings.py",
        "estimators/__init__.py",
        "io/bids_suffixes.py",
        "io/images/combinations.py",
        "physics/sequences/__init__.py",
        "workflows/simulate/writers.py",
    }
    sources = {path.relative_to(package).as_posix(): path for path in package.rglob("*.py")}
    naming = {name for name, path in sources.items() if "mp2rage" in path.read_text(encoding="utf-8").lower()}
    assert {name for name in naming if "mp2rage" not in name} == registries
