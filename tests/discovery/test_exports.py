"""The five rules for a scanner's export, each on several inputs of its kind."""

import json

import nibabel
import numpy as np
import pytest
import zarr

import hpcqmri
from tests.exports import OBJECT, RADIUS, SHAPE, SPGR, ernst, map_export, median, put, put_dicom, put_series
from tests.exports import warnings_in as warned
from tests.support import noisy, read_map, refused, succeeds, write_json, write_toml

RIGHT_T1 = pytest.approx(1, rel=0.02)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def job(folder, scans=({"sequence": "spgr"},), method="lsq", priors=None, **source):
    tables = {"input": {"images": "export/*.nii"} | source, "scans": list(scans), "estimator": {"method": method}}
    model = {"tissue": "single", "priors": priors or {}}
    return write_toml(folder / "job.toml", tables | {"model": model, "output": {"report": False}})


def bids_vfa(folder, b1=1.0, **keys):
    for number, flip in enumerate((3, 20), 1):
        path = folder / f"raw/sub-01/anat/sub-01_flip-{number}_VFA.nii"
        put(path, ernst(b1 * flip), FlipAngle=flip, RepetitionTimeExcitation=0.015, **keys)


def map_bids(folder):
    return succeeds("bids", folder / "raw", folder / "maps", "participant", "--preset", "vfa-t1").err


DIFFERENCES = [
    ({"ReceiveCoilName": "Head_32"}, {"ReceiveCoilName": "Body"}),
    ({"ReceiveCoilActiveElements": "HE1-4"}, {"ReceiveCoilActiveElements": "HE1-4;NE1,2"}),
    ({"ImageTypeText": ["ORIGINAL", "M", "ND"]}, {"ImageTypeText": ["ORIGINAL", "M", "NORM"]}),
    ({"TxRefAmp": 240}, {"TxRefAmp": 276}),
    ({}, {"ContrastBolusIngredient": "GADOLINIUM"}),
    ({}, {"ScanOptions": "FS"}),
    ({}, {"DeepLearningFactor": 0.75}),
    ({"SomeNewKey": 1}, {"SomeNewKey": 2}),
]


@pytest.mark.parametrize(("usual", "other"), DIFFERENCES)
def test_init_prefers_series_that_agree_and_images_name_the_difference(tmp_path, usual, other):
    put_series(tmp_path / "export", 1, 3, **usual)
    put_series(tmp_path / "export", 2, 20, **usual)
    put_series(tmp_path / "export", 3, 20, ernst(20, gain=1.3), **other)
    said = map_export(tmp_path)
    assert median(tmp_path) == RIGHT_T1
    assert not warned(said)
    (key,) = other
    assert key in said
    (warning, *_) = warned(succeeds("map", job(tmp_path, images="export/[13]*.nii"), "--out", "mixed").err)
    assert all(part in warning for part in ("1_gre.nii", "3_gre.nii", key))


def test_what_differs_between_any_two_series_brings_no_warning(tmp_path):
    for number, flip in ((1, 3), (2, 20)):
        keys = {"SeriesDescription": f"fa{flip}", "ProtocolName": f"fa{flip}", "AcquisitionTime": f"12:0{number}:00"}
        keys |= {"SAR": flip / 100, "WindowWidth": flip, "ImagingFrequency": 123.2 + number / 1e4}
        keys |= {"ShimSetting": [number, 5], "PixelBandwidth": 259 + number, "SeriesInstanceUID": f"1.{number}"}
        keys |= {"ContrastBolusAgent": "none"} if number == 1 else {"ContrastBolusVolume": 0, "MTState": False}
        put_series(tmp_path / "export", number, flip, ImageType=["ORIGINAL", "M", "MAGNITUDE"][: number + 1], **keys)
    assert not warned(map_export(tmp_path))


def test_a_repeat_after_gadolinium_is_seen_in_the_dicom(tmp_path):
    put_dicom(tmp_path / "export", 1, 3)
    put_dicom(tmp_path / "export", 2, 20)
    put_dicom(tmp_path / "export", 3, 20, ernst(20, t1=0.5), ContrastBolusAgent="Dotarem")
    assert "Dotarem" in map_export(tmp_path)
    assert median(tmp_path) == RIGHT_T1
    assert "ContrastBolusAgent" in refused("init", "vfa-t1", "--from", "export", "--series", "1,3")


def test_a_whole_protocol_before_the_agent_is_preferred(tmp_path):
    for number, flip in enumerate((3, 20, 3, 20), 1):
        agent = {"ContrastBolusAgent": "Gadovist"} if number > 2 else {}
        put_series(tmp_path / "export", number, flip, ernst(flip, t1=0.5 if agent else 1), **agent)
    assert "other choices" in map_export(tmp_path)
    assert median(tmp_path) == RIGHT_T1


def test_ges_receiver_gain_is_read_from_its_private_elements(tmp_path):
    for number, flip, gain in ((1, 3, 13), (2, 20, 11)):

        def change(image, gain=gain):
            image.private_block(0x19, "GEMS_ACQU_01", create=True).add_new(0x95, "SS", gain)

        put_dicom(tmp_path / "export", number, flip, change=change, Manufacturer="GE MEDICAL SYSTEMS")
    assert "AnalogReceiverGain ('13.0' and '11.0')" in warned(map_export(tmp_path))[0]


@pytest.mark.parametrize(
    "marks", [{"ImageType": ["DERIVED", "M", "MEAN"]}, {"SeriesDescription": "gre_RMS"}, {"ImageType": ["DERIVED"]}]
)
def test_a_derived_image_is_no_scan(tmp_path, marks):
    put_series(tmp_path / "export", 1, 3)
    put_series(tmp_path / "export", 2, 20)
    put_series(tmp_path / "export", 3, 20, ernst(20, gain=0.8), **marks)
    map_export(tmp_path)
    assert median(tmp_path) == RIGHT_T1


def test_b1_follows_the_transmit_voltage(tmp_path):
    bids_vfa(tmp_path, 0.9 * 1.15, TxRefAmp=276)
    put(tmp_path / "raw/sub-01/fmap/sub-01_TB1map.nii", np.full(SHAPE, 90), TxRefAmp=240)
    assert "TxRefAmp = 240 V" in map_bids(tmp_path)
    assert median(tmp_path) == RIGHT_T1


@pytest.mark.parametrize("slope", ["display", "precise", "real world", "stretched", "lost"])
def test_the_headers_slope_tells_what_philips_values_are(tmp_path, slope):
    for number, flip, rescale, scale in ((1, 3, 2.1, 0.5), (2, 20, 1.3, 0.7)):
        keys = {"PhilipsRescaleSlope": rescale, "PhilipsScaleSlope": scale, "PhilipsRWVSlope": 1.1 * rescale}
        keys |= {"UsePhilipsFloatNotDisplayScaling": 1, "ConversionSoftwareVersion": "v1.0.20200331"}
        stored = (scale * ernst(flip)).round()
        form = {
            "display": (stored, np.int16, (rescale, 0)),
            "precise": (stored, np.int16, (1 / scale, 0)),
            "real world": (stored, np.int16, (1.1 * rescale, 0)),
            "stretched": (7 * stored, np.int16, (rescale / 7, 0)),
            "lost": (rescale * stored, np.float32, None),
        }[slope]
        put(tmp_path / f"export/{number}.nii", *form, **SPGR, SeriesNumber=number, FlipAngle=flip, **keys)
    assert ("newer dcm2niix" in map_export(tmp_path)) == (slope == "lost")
    assert median(tmp_path) == RIGHT_T1


def test_a_philips_b1_map_is_read_in_its_display_unit(tmp_path):
    bids_vfa(tmp_path, 0.9)
    keys = {"PhilipsRescaleSlope": 0.05, "PhilipsScaleSlope": 25, "UsePhilipsFloatNotDisplayScaling": 1}
    put(tmp_path / "raw/sub-01/fmap/sub-01_TB1map.nii", np.full(SHAPE, 1800), np.int16, (1 / 25, 0), **keys)
    map_bids(tmp_path)
    assert median(tmp_path) == RIGHT_T1


ECHOES = {"EchoTime1": 0.005, "EchoTime2": 0.0075}
SIEMENS_PHASE = {"Manufacturer": "Siemens", "ImageType": ["ORIGINAL", "PRIMARY", "P"]}


def b0_of(path, *flags):
    said = succeeds("calibrate", "b0", "--phase-difference", path, "--out", "b0.nii", *flags).err
    return np.median(nibabel.load("b0.nii").get_fdata()[RADIUS < 5]), said


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("form", ["unsigned", "scaled", "signed", "philips", "degrees"])
def test_every_way_to_store_a_phase_difference(tmp_path, form, masked):
    air = 0 if masked else np.random.default_rng(0).uniform(-np.pi, np.pi, SHAPE)
    radians = np.where(OBJECT, 2 * np.pi * 0.0025 * 20, air)
    twelve_bits = np.floor(2048 * (1 + radians / np.pi))
    philips = {"Manufacturer": "Philips", "PhilipsRescaleSlope": 1.534, "PhilipsScaleSlope": 651.9}
    values, dtype, scaling, keys = {
        "unsigned": (twelve_bits, np.int16, None, SIEMENS_PHASE),
        "scaled": (twelve_bits, np.int16, (2, -4096), SIEMENS_PHASE),
        "signed": (2 * twelve_bits - 4096, np.int16, None, SIEMENS_PHASE),
        "philips": (twelve_bits, np.int16, (1 / 651.9, -3142 / 1.534 / 651.9), philips),
        "degrees": (np.degrees(radians), np.float32, None, {"Units": "degrees"}),
    }[form]
    hertz, said = b0_of(put(tmp_path / "phase.nii", values, dtype, scaling, **ECHOES, **keys), "--conjugate")
    assert hertz == pytest.approx(20, abs=0.2)
    assert "sign" not in said


def test_the_vendors_sign_is_checked_and_recorded(tmp_path):
    path = put(tmp_path / "phase.nii", 0.3 * OBJECT, **ECHOES, **SIEMENS_PHASE)
    assert "Add --conjugate" in b0_of(path)[1]
    assert json.loads((tmp_path / "b0.json").read_text())["Conjugated"] is False
    assert "Warning" not in b0_of(path, "--conjugate")[1]
    assert json.loads((tmp_path / "b0.json").read_text())["Conjugated"] is True


@pytest.mark.parametrize("marks", [{"Units": "Hz"}, {"Units": "rad/s"}, {"ImageType": ["OTHER", "FIELDMAPHZ"]}, {}])
def test_a_map_in_hertz_is_no_phase(tmp_path, marks):
    path = put(tmp_path / "map.nii", OBJECT * RADIUS * (0.5 if marks else 20), **ECHOES, **marks)
    assert "a B0 map already" in refused("calibrate", "b0", "--phase-difference", path, "--out", "b0.nii")


def test_a_unit_that_the_values_contradict_is_refused(tmp_path):
    path = put(tmp_path / "p.nii", 100 * RADIUS, np.int16, Units="rad", **ECHOES, **SIEMENS_PHASE)
    assert "Remove Units" in refused("calibrate", "b0", "--phase-difference", path, "--out", "b0.nii")


@pytest.mark.parametrize("parts", [(np.abs, np.real, np.imag), (np.real, np.imag, np.abs), (np.abs, np.angle)])
def test_parts_that_are_stacked_in_each_echos_file(tmp_path, parts):
    for echo, time in enumerate((0.004, 0.008, 0.012), 1):
        signal = ernst(20, gain=np.exp(-time / 0.04)) * np.exp(1j * echo * RADIUS)
        keys = SPGR | {"EchoTime": time, "FlipAngle": 20, "SeriesNumber": 4, "Manufacturer": "GE"}
        put(tmp_path / f"export/gre_e{echo}.nii", np.stack([part(signal) for part in parts], axis=3), **keys)
    assert not warned(map_export(tmp_path, "megre-t2star"))
    assert median(tmp_path, "T2starmap") == pytest.approx(0.04, rel=0.02)


@pytest.mark.parametrize(
    "keys",
    [
        {"SpoilingState": False},
        {"SequenceVariant": "SS"},
        {"SpoilingType": "GRADIENT"},
        {"SequenceName": "*fi3d1"},
        {"MRAcquisitionType": "2D"},
        {"SequenceVariant": ["SK", "SP", "MP"]},
        {"SequenceVariant": "SP\\MTC"},
    ],
)
def test_what_a_sequence_assumes_is_checked(tmp_path, keys):
    bids_vfa(tmp_path, PulseSequenceType="SPGR", **keys)
    assert f"gives {next(iter(keys))} = " in warned(map_bids(tmp_path))[0]


def test_an_assumption_that_the_map_does_not_rest_on_brings_no_warning(tmp_path):
    for time in (0.004, 0.008, 0.012):
        keys = {"EchoTime": time, "SpoilingState": False, "MRAcquisitionType": "2D"}
        put_series(tmp_path / "export", round(1000 * time), 20, ernst(20, gain=np.exp(-time / 0.04)), **keys)
    assert not warned(succeeds("map", job(tmp_path)).err)


def test_python_checks_the_same(tmp_path):
    image = nibabel.load(put(tmp_path / "vfa.nii", np.stack([ernst(3), ernst(20)], axis=3), SpoilingState=False))
    with pytest.warns(UserWarning, match="RF spoiling"):
        hpcqmri.fit(job(tmp_path, [{"sequence": "spgr", "flip": [3, 20], "tr": 0.015}]), image, mask=OBJECT, noise=2)


@pytest.mark.parametrize("stated", [8, 90])
def test_a_guessed_target_angle_is_a_warning(tmp_path, stated):
    bids_vfa(tmp_path)
    put(tmp_path / "raw/sub-01/fmap/sub-01_acq-famp_TB1TFL.nii", 900 * OBJECT, FlipAngle=stated)
    assert ("usual 80°" in map_bids(tmp_path)) == (stated == 8)
    assert stated == 8 or median(tmp_path) == RIGHT_T1


@pytest.mark.parametrize("refocusing", ["doubled", "fixed", "unknown"])
def test_double_angles_by_spin_echoes(tmp_path, refocusing):
    for flip in (60, 120):
        refocus = 180 if refocusing == "fixed" else 2 * flip
        signal = np.sin(np.radians(1.1 * flip)) * np.sin(np.radians(1.1 * refocus / 2)) ** 2
        keys = {} if refocusing == "unknown" else {"RefocusFlipAngle": refocus}
        put(tmp_path / f"{flip}.nii", noisy(2000 * OBJECT * signal, 1), FlipAngle=flip, ScanningSequence="SE", **keys)
    said = succeeds("calibrate", "b1", "60.nii", "120.nii", "--method", "dam", "--out", "b1.nii").err
    assert ("RefocusFlipAngle" in said) == (refocusing == "unknown")
    if refocusing != "unknown":
        assert np.median(nibabel.load("b1.nii").get_fdata()[OBJECT]) == pytest.approx(110, abs=0.5)


@pytest.mark.parametrize("kept", [-300, 500])
def test_a_series_that_dcm2niix_loses_is_named_and_the_patient_is_not(tmp_path, kept):
    export = tmp_path / "export"
    for number, flip in enumerate((3, 20, 10), 1):
        files = put_dicom(export, number, flip, ProtocolName="vfa Doe", ImageComments="Jane 7654321")
    files[2].write_bytes(files[2].read_bytes()[:kept])
    said = map_export(tmp_path)
    assert any("eries 3 (vfa x)" in line for line in warned(said))
    assert median(tmp_path) == RIGHT_T1
    written = [path for path in tmp_path.rglob("*") if path.is_file() and export not in path.parents]
    texts = [path.read_text(errors="replace") for path in written if path.suffix in (".json", ".toml", ".log", ".tsv")]
    everything = " ".join([said, *texts, *map(str, written)])
    assert not [secret for secret in ("Doe", "Jane", "7654321", "19700304", "20210506") if secret in everything]


@pytest.mark.parametrize("lost", [0, 2])
def test_missing_slices_are_named(tmp_path, lost):
    put_dicom(tmp_path / "export", 1, 3)
    put_dicom(tmp_path / "export", 2, 20)[lost].unlink()
    assert "missing" in refused("init", "vfa-t1", "--from", "export")


def test_a_clean_export_is_quiet_and_converts_twice(tmp_path):
    put_dicom(tmp_path / "export", 1, 3)
    put_dicom(tmp_path / "export", 2, 20)
    assert not warned(map_export(tmp_path))
    assert "1 done already" in map_export(tmp_path)
    write_json(tmp_path / "nifti/001_vfa.json", {"FlipAngle": 4})
    assert "other content" in refused("init", "vfa-t1", "--from", "export")


TIMES = [0.004, 0.008, 0.012]
MEGRE = [{"sequence": "spgr", "flip": 20, "tr": 0.015, "te": TIMES}]


@pytest.mark.parametrize(
    ("chunks", "lost"), [((20, 20, 1, 1), "c/0/0/2/1"), ((20, 20, 2, 3), "c/0/0/1/0"), ((4, 4, 6, 3), None)]
)
def test_a_lost_zarr_chunk_is_told_from_an_empty_one(tmp_path, chunks, lost):
    values = np.stack([(RADIUS < 6) * ernst(20, gain=np.exp(-time / 0.04)) for time in TIMES], axis=3)
    zarr.create_array(tmp_path / "a.zarr", data=values, chunks=chunks)
    if lost:
        (tmp_path / "a.zarr" / lost).unlink()
    said = succeeds("map", job(tmp_path, MEGRE, images="a.zarr")).err
    assert f"lacks the chunk {lost}" in said if lost else "chunk" not in said


@pytest.mark.parametrize("method", ["lsq", "vpm", "src", "regularized", "perk"])
@pytest.mark.parametrize("flips", [[20], [3, 20, 20]])
def test_every_method_counts_its_independent_volumes(tmp_path, method, flips):
    put(tmp_path / "export/a.nii", np.stack([ernst(flip) for flip in flips], axis=3))
    priors = {"b1": {"uniform": [0.8, 1.2]}, "t2": 0.08}
    path = job(tmp_path, [{"sequence": "spgr", "flip": flips, "tr": 0.015}], method, priors, noise=2)
    if method == "perk" and len(flips) > 1:
        assert "follow the priors" in "".join(succeeds("map", path, "--dry-run")[1:])
    else:
        assert "can't determine 3 unknowns" in refused("map", path)


@pytest.mark.parametrize(
    "scan",
    [
        MEGRE[0] | {"te": ["0.004 ms", "0.008 ms", "0.012 ms"]},
        {"sequence": "se", "te": ["0.1 ms", "0.2 ms", "0.3 ms"]},
        {"sequence": "ir", "ti": ["0.3 ms", "0.9 ms", "2 ms"], "tr": 3},
    ],
)
def test_times_in_seconds_that_are_marked_as_milliseconds(tmp_path, scan):
    put(tmp_path / "export/a.nii", np.stack([ernst(20)] * 3, axis=3))
    assert "divided by 1,000 twice" in refused("map", job(tmp_path, [scan]))


def test_a_short_t2_star_has_no_floor_and_is_flagged_before_the_first_echo(tmp_path):
    t2 = np.where(np.indices(SHAPE)[2] < 3, 0.003, 0.006)
    put(tmp_path / "export/a.nii", np.stack([noisy(3000 * OBJECT * np.exp(-time / t2), 1) for time in TIMES], axis=3))
    succeeds("map", job(tmp_path, MEGRE))
    np.testing.assert_allclose(read_map(tmp_path / "maps", "T2starmap")[OBJECT], t2[OBJECT], rtol=0.05)
    np.testing.assert_array_equal(read_map(tmp_path / "maps", "desc-status_dseg")[OBJECT] == 10, t2[OBJECT] < 0.004)


def test_a_bound_that_holds_a_region_is_named(tmp_path):
    region = RADIUS < 1
    for number, flip in enumerate((3, 20)):
        put_series(tmp_path / "export", number + 1, flip, np.where(region, ernst(flip, t1=0.05), ernst(flip)))
    put(tmp_path / "labels.nii", OBJECT + 6 * region)
    said = succeeds("map", job(tmp_path, labels="labels.nii")).err
    assert "region 7 are held at the lower bound of t1, 0.1 s" in said
