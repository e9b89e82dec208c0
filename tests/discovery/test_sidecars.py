"""What the files say of their scans, for `images`, BIDS and `init` alike."""

import json
import tomllib

import nibabel
import numpy as np
import pytest

import hpcqmri
from tests.support import (
    AFFINE,
    SHAPE,
    map_bytes,
    ramp,
    read_map,
    refused,
    save,
    succeeds,
    write_json,
    write_toml,
)

T1, T2 = ramp(0.7, 1.4, 0), ramp(0.05, 0.1, 1)
VFA = {"sequence": "spgr", "flip": [3, 20], "tr": 0.015}
TRAIN = {"sequence": "mese", "echoes": 10, "echo_spacing": 0.01}
IR = {"sequence": "ir", "ti": [0.05, 0.4, 1.1, 2.5, 3.5], "tr": 4.0}


def scanned(*scans, **values):
    """(volumes, x, y, z)"""
    truth = {"t1": T1, "t2": T2, "m0": 1e4} | ({"inversion": 0.95} if "ti" in scans[0] else {}) | values
    return np.moveaxis(hpcqmri.signal({"scans": scans, "model": {"tissue": "single"}}, **truth), 3, 0)


def put(folder, name, volume, dtype=np.float32, **sidecar):
    save(folder / f"{name}.nii", volume, dtype=dtype)
    if sidecar:
        write_json(folder / f"{name}.json", sidecar)


def job(folder, scans, priors=None, **source):
    source = source if "bids" in source else {"images": "*.nii"} | source
    model = {"tissue": "single", "priors": {"b1": 1.0} if priors is None else priors}
    content = {"input": source, "scans": scans, "model": model, "estimator": {"method": "lsq"}}
    return write_toml(folder / "job.toml", content | {"output": {"report": False}})


def assert_maps(path, label="T1map", truth=T1, warns=False):
    printed = succeeds("map", path).err
    assert ("Warning" in printed) == warns, printed
    np.testing.assert_allclose(read_map(path.parent / "maps", label), truth, rtol=2e-3)
    sidecar = json.loads(next(path.parent.glob(f"maps/sub-01/anat/*1_{label}.json")).read_text())
    again = hpcqmri.run(sidecar["hpcqmri"]["job"], out=path.parent / "again").folder
    assert map_bytes(again) == map_bytes(path.parent / "maps")
    return printed


@pytest.mark.parametrize("scans", [VFA, {"sequence": "spgr"}, {"sequence": "spgr", "flip": [3, 20]}])
def test_images_are_sorted_and_completed_by_their_sidecars(tmp_path, scans):
    for name, flip, volume in zip("ba", (3, 20), scanned(VFA), strict=True):
        put(tmp_path, name, volume, FlipAngle=flip, RepetitionTime=0.015, EchoTime=0.002 + flip * 1e-7)
    assert "b.nii, a.nii" in assert_maps(job(tmp_path, [scans]))


@pytest.mark.parametrize(("key", "value"), [("RepetitionTime", 0.0075), ("FlipAngle", 25), ("EchoTime", 0.004)])
def test_the_job_wins_over_a_sidecar_with_a_warning(tmp_path, key, value):
    low, high = scanned(VFA)
    put(tmp_path, "a", low)
    put(tmp_path, "b", high, **{key: value})
    printed = assert_maps(job(tmp_path, [VFA | {"te": 0.002}]), warns=True)
    assert "b.nii is fitted with the job's" in printed
    assert f"{key} = {value}" in printed


@pytest.mark.parametrize("way", ["stated", "found", "alone", "bids", "stack"])
def test_a_train_without_its_first_echoes_and_with_a_smaller_angle(tmp_path, way):
    volumes = scanned(TRAIN | {"refocus": 140}, t1=1.0)[2:]
    times = [echo / 100 for echo in range(3, 11)]
    anat = tmp_path / "raw/sub-01/anat"
    if way == "stack":
        put(anat, "sub-01_MESE", np.moveaxis(volumes[::-1], 0, 3), EchoTime=times[::-1], FlipAngle=140)
    for echo, (volume, time) in enumerate(zip(volumes, times, strict=True) if way != "stack" else ()):
        sidecar = {} if way == "stated" else {"EchoTime": time, "FlipAngle": 140}
        put(anat, f"sub-01_echo-{echo}_MESE", volume, **sidecar)
    scans = {"stated": TRAIN | {"echoes": 8, "first_echo": 3, "refocus": 140}, "found": TRAIN | {"echoes": 8}}
    source = {"bids": "raw", "suffix": "MESE"} if way in ("bids", "stack") else {"images": "raw/*/anat/*"}
    assert_maps(job(tmp_path, [scans.get(way, {"sequence": "mese"})], **source), "T2map", T2)


def test_drop_and_gain_mend_a_stack(tmp_path):
    low, high = scanned(VFA)
    put(tmp_path, "a", np.stack([low, 0 * low, 1.4 * high], axis=3))
    assert "drop = [3]" in refused("map", job(tmp_path, [VFA]))
    assert "only 3" in refused("map", job(tmp_path, [VFA], drop=4))
    assert "has 4 values" in refused("map", job(tmp_path, [VFA], drop=2, gain=[1, 1, 1, 1]))
    assert_maps(path := job(tmp_path, [VFA], drop=2, gain=[1, 1.4]))
    maps = hpcqmri.fit(path, nibabel.load(tmp_path / "a.nii").get_fdata())
    np.testing.assert_allclose(maps["t1"], T1, rtol=1e-3)


@pytest.mark.parametrize("exact", [0, 1])
def test_philips_display_values_are_undone(tmp_path, exact):
    for flip, volume, scale in zip((3, 20), scanned(VFA), (0.5, 0.7), strict=True):
        slopes = {"PhilipsRescaleSlope": 2, "PhilipsScaleSlope": scale, "UsePhilipsFloatNotDisplayScaling": exact}
        put(tmp_path, f"f{flip}", volume * (1 if exact else 2 * scale), **slopes)
    assert_maps(job(tmp_path, [VFA]))


def test_a_glob_leaves_out_what_is_no_magnitude(tmp_path):
    for echo, volume in enumerate(scanned(TRAIN, t1=1.0), 1):
        put(tmp_path, f"t2_e{echo}", volume)
        put(tmp_path, f"t2_e{echo}_ph", -volume)
        put(tmp_path, f"t2_e{echo}_Eq_1", volume[:2])
    put(tmp_path, "t2_x", T2, ImageType=["ORIGINAL", "PRIMARY", "P"])
    put(tmp_path, "t2_y", T2, ImageType=["DERIVED", "PRIMARY", "T2 MAP"])
    assert_maps(job(tmp_path, [TRAIN]), "T2map", T2)


def signed(t1=T1):
    times = np.array(IR["ti"]).reshape(-1, 1, 1, 1)
    return 2e4 * (1 - 1.95 * np.exp(-times / t1) + 0.95 * np.exp(-IR["tr"] / t1))


@pytest.mark.parametrize("form", ["signed", "reversed", "int16", "offset", "parts"])
def test_inversion_recovery_in_every_form(tmp_path, form):
    volumes = {"reversed": -signed(), "int16": signed().round(), "offset": signed() + 3e4}.get(form, signed())
    for number, (ti, volume) in enumerate(zip(IR["ti"], volumes, strict=True)):
        parts = {"_part-real": 0.8 * volume, "_part-imag": -0.6 * volume} if form == "parts" else {"": volume}
        for part, values in parts.items():
            name = f"raw/sub-01/anat/sub-01_inv-{number}{part}_IRT1"
            put(tmp_path, name, values, np.int16 if form == "int16" else np.float32, InversionTime=ti, RepetitionTime=4)
    assert_maps(job(tmp_path, [], bids="raw", suffix="IRT1"))


@pytest.mark.parametrize("name", ["TrueFISP", "FIESTA", "bFFE", "SSFP"])
def test_vendors_names_for_balanced_scans(tmp_path, name):
    balanced = {"sequence": "bssfp", "flip": [15, 50], "tr": 0.005}
    for number, (flip, volume) in enumerate(zip((3, 20, 15, 50), scanned(VFA, balanced), strict=True)):
        keys = {"PulseSequenceType": "FLASH", "RepetitionTimeExcitation": 0.015}
        if number > 1:
            keys = {"PulseSequenceType": name, "RepetitionTimeExcitation": 0.005}
        put(tmp_path, f"raw/sub-01/anat/sub-01_flip-{number}_VFA", volume, FlipAngle=flip, **keys)
    assert_maps(job(tmp_path, [], bids="raw", suffix="VFA"), "T2map", T2)


def test_an_unknown_sequence_name_gets_a_warning_and_flips_split_by_acq_are_joined(tmp_path):
    for flip, volume in zip((3, 20), scanned(VFA), strict=True):
        keys = {"FlipAngle": flip, "RepetitionTimeExcitation": 0.015, "PulseSequenceType": "xyz"}
        put(tmp_path, f"raw/sub-01/anat/sub-01_acq-fa{flip}_flip-{flip}_VFA", volume, **keys)
    assert "'xyz'" in assert_maps(job(tmp_path, [], bids="raw", suffix="VFA"), warns=True)


def test_a_look_locker_train_named_irt1(tmp_path):
    times = [0.1, 0.3, 0.6, 1.0, 1.5, 2.2]
    rate = 1 / T1 - np.log(np.cos(np.radians(6))) / 0.01
    for number, ti in enumerate(times):
        volume = 1e3 * np.abs(1 / T1 / rate - (1 + 1 / T1 / rate) * np.exp(-ti * rate))
        keys = {"FlipAngle": 6, "RepetitionTimeExcitation": 0.01, "RepetitionTimePreparation": 10}
        put(tmp_path, f"raw/sub-01/anat/sub-01_inv-{number}_IRT1", volume, InversionTime=ti, **keys)
    assert "Look-Locker" in assert_maps(job(tmp_path, [], bids="raw", suffix="IRT1"), warns=True)


@pytest.mark.parametrize("suffix", ["MEGRE", "VFA", "mt-off_MPM"])
def test_t2_star_has_its_own_name(tmp_path, suffix):
    for flip in (20,) if suffix == "MEGRE" else (3, 20):
        scans = VFA | {"flip": flip, "te": [0.002, 0.006, 0.01]}
        for te, volume in zip(scans["te"], scanned(scans), strict=True):
            keys = {} if suffix == "MEGRE" else {"FlipAngle": flip, "RepetitionTimeExcitation": 0.015}
            stem = f"raw/sub-01/anat/sub-01_echo-{round(1000 * te)}{f'_flip-{flip}' if keys else ''}"
            put(tmp_path, f"{stem}_{suffix}", volume, EchoTime=te, **keys)
            put(tmp_path, f"{stem}_mt-on_MPM", volume / 2, EchoTime=te, **keys)
    preset = "megre-t2star" if suffix == "MEGRE" else "vfa-t1"
    succeeds("bids", tmp_path / "raw", tmp_path / "maps", "participant", "--preset", preset)
    for label in ("T2starmap", "T2map"):
        np.testing.assert_allclose(read_map(tmp_path / "maps", label), T2, rtol=1e-3)


def test_five_axes_are_read_as_the_scans_are_listed(tmp_path):
    scans = VFA | {"flip": [3, 3, 3, 20, 20, 20], "te": [0.002, 0.006, 0.01] * 2}
    put(tmp_path, "a", np.moveaxis(scanned(scans), 0, 3).reshape(*SHAPE, 2, 3))
    assert_maps(job(tmp_path, [scans]))


def test_a_time_that_was_divided_twice_is_refused(tmp_path):
    assert "divided by 1,000 twice" in refused("map", job(tmp_path, [VFA | {"tr": "0.015 ms"}]))


@pytest.mark.parametrize(
    ("name", "content", "remedy"),
    [("a.mat", b"MATLAB", "hpcqmri.fit"), ("a.PAR", b"#", "dcm2niix"), ("IM1", bytes(128) + b"DICM", "--from")],
)
def test_other_formats_are_named(tmp_path, name, content, remedy):
    (tmp_path / name).write_bytes(content)
    assert remedy in refused("map", job(tmp_path, [VFA], images=name))


def test_freesurfers_format_is_read(tmp_path):
    nibabel.save(nibabel.MGHImage(np.moveaxis(scanned(VFA), 0, 3).astype(np.float32), AFFINE), tmp_path / "a.mgz")
    assert_maps(job(tmp_path, [VFA], images="a.mgz"))


def test_init_takes_one_protocol_from_an_export_and_names_the_rest(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    export = tmp_path / "an export"
    gradient_echo = {"ScanningSequence": "GR", "RepetitionTime": 0.015, "EchoTime": 0.002}
    low, high = scanned(VFA, b1=1.1)
    put(export, "loc", low, SeriesNumber=1, SeriesDescription="localizer", FlipAngle=8, **gradient_echo)
    put(export, "moved", 2 * high, SeriesNumber=2, FlipAngle=20, **gradient_echo)
    put(export, "high", high, SeriesNumber=3, FlipAngle=20, **gradient_echo)
    put(export, "high_ph", -high, SeriesNumber=4, FlipAngle=20, **gradient_echo)
    put(export, "low", low, SeriesNumber=5, FlipAngle=3, **gradient_echo)
    put(export, "mprage", low, SeriesNumber=6, FlipAngle=9, InversionTime=0.9, **gradient_echo)
    put(export, "b1", np.full(SHAPE, 880), SeriesNumber=7, FlipAngle=80, ImageComments="flip angle map")
    result = succeeds("init", "vfa-t1", "--from", export)
    assert all(
        part in result.err for part in ("loc: a localiser", "high repeats moved", "high_ph: phase", "mprage: another")
    )
    (tmp_path / "job.toml").write_text(result.out)
    assert_maps(tmp_path / "job.toml")
    chosen = tomllib.loads(succeeds("init", "vfa-t1", "--from", export, "--series", "2,5").out)
    assert chosen["input"]["images"] == ["an export/moved.nii", "an export/low.nii"]
    assert "no multi-echo spin-echo" in refused("init", "mese-nnls", "--from", export)
    assert "don't describe" in refused("init", "stfr3-perk", "--from", export)


def put_vfa(export, name_of, b1=1.0, **sidecar):
    for number, (flip, volume) in enumerate(zip(VFA["flip"], scanned(VFA, b1=b1), strict=True), 8):
        put(export, name_of(number), volume, SeriesNumber=number, FlipAngle=flip, RepetitionTime=0.015, **sidecar)


def test_init_joins_series_that_have_a_folder_each_and_keeps_exams_apart(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for exam, b1 in (("first", 0.8), ("second", 1.1)):
        put_vfa(tmp_path / "archive" / exam, lambda number: f"{number}/NIFTI/image", b1)
        flips = np.full(SHAPE, 800 * b1)
        put(
            tmp_path / "archive" / exam,
            "7/NIFTI/b1",
            flips,
            SeriesNumber=7,
            FlipAngle=80,
            ImageComments="flip angle map",
        )
    result = succeeds("init", "vfa-t1", "--from", "archive")
    assert "other choices: first/8/NIFTI/image" in result.err
    (tmp_path / "job.toml").write_text(result.out)
    assert "first" not in str(tomllib.loads(result.out)["input"])
    assert_maps(tmp_path / "job.toml")


@pytest.mark.parametrize("identified", [True, False])
def test_init_never_mixes_two_people_whose_series_have_the_same_numbers(tmp_path, monkeypatch, identified):
    monkeypatch.chdir(tmp_path)
    for person in "ab":
        put_vfa(tmp_path / "export", f"{person}_{{}}".format, **({"PatientID": person} if identified else {}))
    result = succeeds("init", "vfa-t1", "--from", "export")
    assert tomllib.loads(result.out)["input"]["images"] == ["export/b_8.nii", "export/b_9.nii"]
    assert "Warning" in result.err
    assert "a_8" in result.err


@pytest.mark.parametrize("difference", [{"ImageType": ["ORIGINAL", "M", "NORM"]}, {"ContrastBolusAgent": "Gadovist"}])
def test_init_takes_no_filtered_or_enhanced_series_for_a_repeat(tmp_path, monkeypatch, difference):
    monkeypatch.chdir(tmp_path)
    put_vfa(tmp_path / "export", "plain_{}".format)
    put(
        tmp_path / "export", "other", scanned(VFA)[1], SeriesNumber=12, FlipAngle=20, RepetitionTime=0.015, **difference
    )
    printed = succeeds("init", "vfa-t1", "--from", "export").out
    assert tomllib.loads(printed)["input"]["images"] == ["export/plain_8.nii", "export/plain_9.nii"]


def test_init_takes_siemens_b1_map_whose_sidecar_gives_the_readouts_angle(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    put_vfa(tmp_path / "export", "vfa_{}".format, b1=0.9)
    for number, value, kind in ((10, 720, "FLIP ANGLE MAP"), (11, 500, "M")):
        put(
            tmp_path / "export",
            f"b1map_{number}",
            np.full(SHAPE, value),
            SeriesNumber=number,
            FlipAngle=8,
            ImageType=[kind],
        )
    (tmp_path / "job.toml").write_text(succeeds("init", "vfa-t1", "--from", "export").out)
    assert "usual 80°" in assert_maps(tmp_path / "job.toml", warns=True)


def test_an_mt_pulse_is_named(tmp_path):
    put_vfa(tmp_path, "vfa_{}".format, MTState=True)
    assert "MT pulse" in succeeds("map", job(tmp_path, [{"sequence": "spgr"}])).err


def test_a_train_with_a_gap_is_not_silently_fitted_as_single_echoes(tmp_path):
    for number, volume in enumerate(scanned(TRAIN), 1):
        put(tmp_path, f"echo{number}", volume, EchoTime=0.01 * number)
    assert "lacks its echo at 30 ms" in succeeds("map", job(tmp_path, [{"sequence": "mese"}], drop=[3])).err


def test_fit_reads_the_sidecars_and_the_mask_of_images(tmp_path):
    put(tmp_path, "vfa", np.stack(scanned(VFA, b1=1.0), axis=3), RepetitionTime=0.02)
    put(tmp_path, "b1", np.full(SHAPE, 90), Units="degrees", FlipAngle=90)
    put(tmp_path, "mask", T1 < 1)
    images = {name: nibabel.load(tmp_path / f"{name}.nii") for name in ("vfa", "b1")}
    with pytest.warns(UserWarning, match="RepetitionTime = 0.02"):
        maps = hpcqmri.fit(job(tmp_path, [VFA], {}, mask="mask.nii"), images["vfa"], known={"b1": images["b1"]})
    np.testing.assert_allclose(maps["t1"].get_fdata(), np.where(T1 < 1, T1, np.nan), rtol=1e-3)
