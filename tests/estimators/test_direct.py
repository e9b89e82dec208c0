"""MP2RAGE, MTR, MTsat and MPM: on simulations, on real scans beside their peers' maps, and on bad input."""

import json
import re
import shutil

import dask.array
import nibabel
import numpy as np
import pytest

import hpcqmri
from tests import reference
from tests.exports import warnings_in
from tests.layouts import validation_errors
from tests.reference_epi import spin_and_stimulated_echo
from tests.support import (
    SHAPE,
    map_bytes,
    noisy,
    preset_tables,
    ramp,
    read_map,
    refused,
    save,
    succeeds,
    write_json,
    write_toml,
)

T1, B1 = ramp(0.7, 1.8, 0), ramp(0.8, 1.2, 1)
MP2RAGE = {"ti": [0.7, 2.5], "flip": [4, 5], "tr": 5.0, "spacing": [0.007, 0.007], "shots": [44, 88]}
SIDECAR = {"RepetitionTimePreparation": 5, "RepetitionTimeExcitation": 0.007, "NumberShots": [44, 88]}


def load(path):
    return nibabel.load(path).get_fdata()


def job(folder, preset, scans=None, **source):
    tables = preset_tables(preset) | {"input": source, "output": {"report": False}}
    return write_toml(folder / "job.toml", tables | ({"scans": scans} if scans else {}))


def mp2rage_job(**keys):
    return preset_tables("mp2rage-t1") | {"scans": [{"sequence": "mp2rage"} | MP2RAGE | keys]}


def readouts(b1=1.0):
    """Complex, with the receiver's phase."""
    return 1e4 * hpcqmri.signal(mp2rage_job(), t1=T1, b1=b1) * np.exp(1j * ramp(-3, 3, 2))[..., None]


def uni_of(signals):
    first, second = signals[..., 0], signals[..., 1]
    return (first * second.conj()).real / (abs(first) ** 2 + abs(second) ** 2)


def test_mp2rage_is_that_of_stepped_spins():
    keys = MP2RAGE | {"spacing": [0.006, 0.015], "te": [0.003, 0.009], "efficiency": 0.9}
    for t1 in (0.3, 1.2, 4.0):
        values = {"t1": t1, "t2": 0.03, "b1": 1.1}
        expected = np.real(reference.mp2rage(reference.Spins(values), **keys))
        np.testing.assert_allclose(hpcqmri.signal(mp2rage_job(**keys), **values), expected, rtol=1e-9)


def test_mp2rage_has_the_signals_of_its_authors(public_data):
    t1, *signals = np.loadtxt(public_data / "mp2rage-rodent/peer_marques_signals.tsv").T
    scan = {"ti": [0.8, 2.7], "tr": 6, "spacing": 0.0067, "shots": [35, 72]}
    np.testing.assert_allclose(hpcqmri.signal(mp2rage_job(**scan), t1=t1).T, signals, atol=1e-9)


@pytest.mark.parametrize("form", ["uni", "siemens", "phases", "complex", "uni and magnitudes", "parts"])
def test_every_form_of_mp2rage(tmp_path, form):
    signals = readouts(B1)
    files = {"uni": {"a": uni_of(signals)}, "siemens": {"a_UNI": np.rint(4095 * (uni_of(signals) + 0.5))}}.get(form, {})
    parts = {"phases": {"mag": np.abs, "phase": np.angle}, "parts": {"real": np.real, "imag": np.imag}}.get(form, {})
    if form == "uni and magnitudes":
        files, parts = {"UNIT1": uni_of(signals), "UNI-DEN": T1}, {"mag": np.abs}
    files |= {f"inv-{n + 1}_part-{name}": part(signals[..., n]) for n in (1, 0) for name, part in parts.items()}
    for name, values in files.items():
        save(tmp_path / f"in/{name}.nii", values)
    if form == "complex":
        save(tmp_path / "in/a.nii", signals, dtype=np.complex64)
    save(tmp_path / "b1.nii", B1)
    path = job(tmp_path, "mp2rage-t1", mp2rage_job()["scans"], images="in/*.nii", known={"b1": "b1.nii"})
    assert not warnings_in(succeeds("map", path).err)
    out = tmp_path / "maps"
    np.testing.assert_allclose(read_map(out, "T1map"), T1, rtol=1e-3)
    np.testing.assert_allclose(read_map(out, "R1map"), 1 / T1, rtol=1e-3)
    assert bool(list(out.rglob("*desc-sd_T1map.nii.gz"))) == (form not in ("uni", "siemens"))
    again = json.loads((out / "sub-01/anat/sub-01_T1map.json").read_text())["hpcqmri"]["job"]
    assert map_bytes(hpcqmri.run(again, out=tmp_path / "again").folder) == map_bytes(out)


def test_mp2rage_from_python_and_its_uncertainty():
    clean = 1e4 * hpcqmri.signal(mp2rage_job(), t1=1.2)
    noise = np.random.default_rng(0).normal(0, 3, (4000, 2, 2)) @ [1, 1j]
    maps = hpcqmri.fit(mp2rage_job(), clean + noise, known={"b1": 1.0}, noise=3)
    assert np.median(maps["sd_t1"]) == pytest.approx(maps["t1"].std(), rel=0.05)
    bound = hpcqmri.bounds(mp2rage_job(), at={"t1": 1.2, "m0": 1e4}, noise=3).sd["t1"]
    assert np.median(maps["sd_t1"]) == pytest.approx(bound, rel=0.02)
    np.testing.assert_allclose(hpcqmri.fit(mp2rage_job(), uni_of(readouts()), known={"b1": 1.0})["t1"], T1, rtol=1e-3)


@pytest.mark.filterwarnings("ignore:.*status 4")
def test_fluid_that_folds_back_gets_a_status():
    job = mp2rage_job()
    t1 = np.linspace(0.5, 4.9, 50)
    signals = hpcqmri.signal(job, t1=t1)
    for given in (signals, uni_of(signals)):
        maps = hpcqmri.fit(job, given, known={"b1": 1.0}, noise=1e-4)
        assert set(maps["status"]) == {1, 4}
        np.testing.assert_allclose(maps["t1"][maps["status"] == 1], t1[maps["status"] == 1], rtol=5e-3)


def bids_mp2rage(folder, **keys):
    for number, (ti, flip) in enumerate(zip(MP2RAGE["ti"], MP2RAGE["flip"], strict=True), 1):
        stem = folder / f"raw/sub-01/anat/sub-01_inv-{number}_MP2RAGE"
        save(stem.with_suffix(".nii"), np.abs(readouts()[..., number - 1]))
        sidecar = SIDECAR | {"InversionTime": ti, "FlipAngle": flip} | keys
        write_json(stem.with_suffix(".json"), {key: value for key, value in sidecar.items() if value})
    return save(folder / "raw/sub-01/anat/sub-01_UNIT1.nii", uni_of(readouts()))


@pytest.mark.parametrize(
    "keys",
    [
        {"NumberShots": 132, "SlicePartialFourier": 0.75},
        {"NumberShots": None, "SlicePartialFourier": 0.75, "SlicesPerSlab": 176},
    ],
)
def test_partial_fourier_from_the_sidecars(tmp_path, keys):
    bids_mp2rage(tmp_path, **keys).rename(tmp_path / "raw/sub-01/anat/sub-01_acq-mp2rage_T1w.nii")
    succeeds("bids", tmp_path / "raw", tmp_path / "maps", "participant", "--preset", "mp2rage-t1")
    np.testing.assert_allclose(read_map(tmp_path / "maps", "T1map"), T1, rtol=1e-3)


@pytest.mark.parametrize(
    ("keys", "cause", "supplied"),
    [
        ({"NumberShots": 14080}, "14080 `shots` (NumberShots)", {"shots": [44, 88]}),
        ({"RepetitionTimeExcitation": None}, "RepetitionTimeExcitation (`spacing`)", {"spacing": "7 ms"}),
    ],
)
def test_timings_that_are_wrong_or_missing_are_named_and_can_be_supplied(tmp_path, keys, cause, supplied):
    bids_mp2rage(tmp_path, **keys)
    assert cause in refused("bids", tmp_path / "raw", tmp_path / "maps", "participant", "--preset", "mp2rage-t1")
    succeeds("map", job(tmp_path, "mp2rage-t1", [supplied], bids="raw", suffix="MP2RAGE"))
    np.testing.assert_allclose(read_map(tmp_path / "maps", "T1map"), T1, rtol=1e-3)


def test_magnitudes_alone_and_a_denoised_uni_are_refused(tmp_path):
    uni = bids_mp2rage(tmp_path)
    arguments = "bids", tmp_path / "raw", tmp_path / "maps", "participant", "--preset", "mp2rage-t1"
    write_json(uni.with_suffix(".json"), {"SeriesDescription": "t1_mp2rage_UNI-DEN"})
    assert "denoised UNI" in refused(*arguments)
    uni.unlink()
    assert "lost the sign" in refused(*arguments)
    dark = np.random.default_rng(0).integers(0, 60, (30, 30, 4))
    dark[8:22, 8:22] += 3000
    save(tmp_path / "plain.nii", dark)
    assert "denoised UNI" in refused("map", job(tmp_path, "mp2rage-t1", images="plain.nii"))


def test_mp2rage_can_be_designed(tmp_path):
    ranges = {"ti": [{"range": [0.5, 1.0]}, {"range": [2.0, 3.0]}], "flip": {"range": [2, 10]}}
    model = {"tissue": "single", "priors": {"t1": {"uniform": [0.8, 1.6]}}}
    design = {"weights": {"t1": 1}, "noise": 1e-3, "starts": 2, "points": 16}
    hpcqmri.design_scans({"scans": mp2rage_job(**ranges)["scans"], "model": model, "design": design}, tmp_path)
    chosen, usual = (hpcqmri.bounds(own, at={"t1": 1.2}, noise=1e-3) for own in (tmp_path / "job.toml", mp2rage_job()))
    assert chosen.sd["t1"] < usual.sd["t1"]


def helms(flip, tr, te=0.0, mtsat=0.0, t1=T1, b1=B1):
    """The exact signal, saturated as Helms et al. define it and as Weiskopf et al. found it to follow B1."""
    angle, recovered = np.radians(flip) * b1, np.exp(-tr / t1)
    plain = np.sin(angle) * (1 - recovered) / (1 - np.cos(angle) * recovered)
    saturation = mtsat * b1**2 * (1 - 0.4 * b1) / 0.6
    return 1e4 * plain * (angle**2 / 2 + tr / t1) / (angle**2 / 2 + tr / t1 + saturation) * np.exp(-25 * te)


def mt_signals(preset, **tissue):
    scans = hpcqmri.api.load_job(preset_tables(preset)).model().scans
    return np.stack([helms(scan.flip, scan.tr, scan.te, 0.02 * scan.mt, **tissue) for scan in scans], axis=-1)


@pytest.mark.parametrize("preset", ["mtsat", "mpm"])
def test_r1_mtsat_and_r2_star_under_b1(preset):
    maps = hpcqmri.fit(preset_tables(preset), mt_signals(preset), known={"b1": B1}, noise=1)
    np.testing.assert_allclose(maps["r1"], 1 / T1, rtol=1e-4)
    np.testing.assert_allclose(maps["m0"], 1e4, rtol=1e-4)
    np.testing.assert_allclose(maps["mtsat"], 0.02, rtol=0.02)
    np.testing.assert_allclose(maps.get("r2star", 25), 25, rtol=1e-6)


@pytest.mark.parametrize("preset", ["mtr", "mtsat", "mpm"])
def test_the_uncertainty_is_the_spread_over_repeated_noise(preset):
    signals = noisy(mt_signals(preset, t1=1.0, b1=1.1), 4, 4000)
    maps = hpcqmri.fit(preset_tables(preset), signals, known={"b1": 1.1}, noise=4)
    for name in [name for name in maps if f"sd_{name}" in maps]:
        assert np.median(maps[f"sd_{name}"]) == pytest.approx(maps[name].std(), rel=0.05)


def test_mpm_takes_the_spoiling_keys():
    job = preset_tables("mpm")
    job["scans"] = [scan | {"rf_spoiling": 50, "spoiler_cycles": 1} for scan in job["scans"]]
    signals = hpcqmri.signal(job, t1=T1, t2=0.08, b1=B1, mtsat=0.02)
    np.testing.assert_allclose(hpcqmri.fit(job, signals, known={"b1": B1}, noise=1e-4)["t1"], T1, rtol=2e-3)


@pytest.mark.parametrize(("preset", "order"), [("mtr", [1, 0]), ("mtsat", [2, 1, 0])])
def test_swapped_scans_are_refused(preset, order):
    with pytest.raises(hpcqmri.InputError, match="probably swapped"):
        hpcqmri.fit(preset_tables(preset), mt_signals(preset)[..., order], known={"b1": 1.0}, noise=1)


def test_a_pair_that_differs_in_its_settings_is_refused(tmp_path):
    for state, flip in (("off", 9), ("on", 12)):
        stem = tmp_path / f"raw/sub-01/anat/sub-01_mt-{state}_MTR"
        save(stem.with_suffix(".nii"), helms(flip, 0.03))
        write_json(stem.with_suffix(".json"), {"FlipAngle": flip, "RepetitionTimeExcitation": 0.03})
    assert "flip = 12" in refused("bids", tmp_path / "raw", tmp_path / "maps", "participant", "--preset", "mtr")


@pytest.mark.parametrize(
    ("preset", "label", "white"),
    [("mp2rage-t1", "T1map", 0.832), ("mtr", "MTRmap", 29.3), ("mtsat", "MTsat", 2), ("mpm", "R2starmap", 1 / 0.0796)],
)
@pytest.mark.parametrize("way", ["images", "bids", "init"])
def test_a_simulated_head_maps_to_its_truth(tmp_path, monkeypatch, preset, label, white, way):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "preset.toml").write_text(succeeds("init", preset).out)
    flags = [] if way == "images" else ["--subjects", 1]
    succeeds("simulate", "preset.toml", "--out", "raw", "--voxel-size", 7, "--noise", 2e-4, *flags)
    if way == "init":
        shutil.copytree("raw/sub-01/anat", "export")
        for path in tmp_path.glob("raw/derivatives/*/*/fmap/*"):
            shutil.copy(path, "export")
        (tmp_path / "job.toml").write_text(succeeds("init", preset, "--from", "export").out)
    command = {"images": ["map", "raw/job.toml", "--out", "maps"], "init": ["map", "job.toml"]}
    said = succeeds(*command.get(way, ["bids", "raw", "maps", "participant", "--preset", preset])).err
    assert not [line for line in warnings_in(said) if "status" not in line]
    labels = load("raw/derivatives/truth/sub-01/anat/sub-01_dseg.nii.gz")
    assert np.median(read_map(tmp_path / "maps", label)[labels == 3]) == pytest.approx(white, rel=0.02)
    assert "were computed with hpcqmri" in (tmp_path / "maps/sub-01.html").read_text()
    if preset == "mp2rage-t1":
        uni = read_map(tmp_path / "maps", "desc-denoised_UNIT1")
        assert np.quantile(uni[labels == 0], 0.99) < -0.45
        assert np.median(uni[labels == 3]) > np.median(uni[labels == 2]) > np.median(uni[labels == 1])


def test_scans_that_moved_are_registered(tmp_path):
    tables = preset_tables("mtr") | {"preprocess": {"register": "rigid"}}
    path = hpcqmri.simulate(tables | {"simulate": {"voxel_size": 4, "motion": 4, "partial_volume": True}}, tmp_path)
    mtr = read_map(hpcqmri.run(path).folder, "MTRmap")
    assert np.std(mtr[load(tmp_path / "derivatives/truth/sub-01/anat/sub-01_dseg.nii.gz") == 3]) < 3.5


@pytest.mark.parametrize(
    ("layout", "preset"),
    [("mp2rage", "mp2rage-t1"), ("mp2rageme", "mp2rage-t1"), ("mtsat", "mtsat"), ("mtsat", "mtr"), ("mpm", "mpm")],
)
def test_the_official_layouts(public_data, tmp_path, layout, preset):
    raw = shutil.copytree(public_data / f"bids-layouts/qmri_{layout}", tmp_path / "raw", copy_function=shutil.copyfile)
    shutil.rmtree(raw / "derivatives")
    scan = {"ti": [0.8, 2.7], "flip": [5, 7], "tr": 5.5, "spacing": 0.0062, "shots": 159}
    if layout == "mp2rageme":
        scan = {"ti": [0.67, 3.855], "flip": [7, 6], "tr": 6.723, "spacing": [0.0062, 0.032], "shots": 150}
        scan["te"] = [0.006, 0.0145, 0.023, 0.0315]
    signals = 1e4 * hpcqmri.signal(mp2rage_job(**scan), t1=T1, t2=0.04)
    for path in raw.glob("sub-*/*/*.nii*"):
        own = dict(re.findall(r"([a-z]+)-([^_]+)", path.name))
        values = np.ones(SHAPE)
        if path.name.split(".")[0].endswith("_MP2RAGE"):
            signal = signals[..., int(own["inv"]) - 2 + int(own.get("echo", 1))]
            values = np.abs(signal) if own["part"] == "mag" else np.angle(signal * np.exp(0.5j))
        elif re.search("_(MPM|MTS|TB1DAM)", path.name):
            keys = json.loads(path.with_name(path.name.split(".")[0] + ".json").read_text())
            timing = keys["FlipAngle"], keys.get("RepetitionTimeExcitation", 100), keys.get("EchoTime", 0)
            values = helms(*timing, 0.02 * (own.get("mt") == "on"), b1=1.1 if layout == "mtsat" else 0.9)
        elif "_TB1EPI" in path.name:
            keys = json.loads(path.with_suffix(".json").read_text())
            echoes = spin_and_stimulated_echo(keys["FlipAngle"] * 0.9, keys["MixingTime"], t1=1.2)
            values = 1e4 * ramp(0.8, 1.2, 1) * echoes[int(own["echo"]) - 1]
        save(path, uni_of(signals) if "UNIT1" in path.name else values)
    said = warnings_in(succeeds("bids", raw, tmp_path / "maps", "participant", "--preset", preset).err)
    assert not said
    subject = "1" if "mp2rage" in layout else "01"
    if preset != "mtr":
        np.testing.assert_allclose(read_map(tmp_path / "maps", "T1map", subject), T1, rtol=5e-3)
    if layout in ("mp2rageme", "mpm"):
        np.testing.assert_allclose(read_map(tmp_path / "maps", "R2starmap", subject), 25, rtol=1e-3)
    if layout in ("mp2rage", "mpm"):
        assert not validation_errors(tmp_path / "maps")


@pytest.mark.parametrize("images", ["UNIT1.nii.gz", "inv-*.nii.gz"])
def test_a_real_mp2rage_has_its_authors_t1(public_data, tmp_path, images):
    folder = public_data / "mp2rage-rodent"
    scan = {"sequence": "mp2rage", "ti": [0.8, 2.2], "flip": 7, "tr": 5, "spacing": 0.006, "shots": 144}
    succeeds("map", job(tmp_path, "mp2rage-t1", [scan], images=str(folder / images)))
    brightness = load(folder / "inv-2_part-mag.nii.gz")
    tissue = brightness > 0.2 * brightness.max()
    ratios = read_map(tmp_path / "maps", "T1map") / load(folder / "peer_T1_marques_s.nii.gz")
    assert np.mean(np.abs(ratios[tissue] - 1) < 0.005) > 0.95


def test_a_real_brain_has_hmris_mtsat(public_data, tmp_path):
    folder = public_data / "mtsat-brain"
    succeeds("map", job(tmp_path, "mtsat", images=[str(folder / f"{name}w.nii.gz") for name in ("PD", "T1", "MT")]))
    fitted = read_map(tmp_path / "maps", "desc-status_dseg") == 1
    theirs = load(folder / "peer_MTsat_hmri.nii.gz")
    assert fitted[load(folder / "PDw.nii.gz") > 300].mean() > 0.98
    np.testing.assert_allclose(read_map(tmp_path / "maps", "MTsat")[fitted], theirs[fitted], rtol=1e-4, atol=1e-4)


def test_a_real_cord_has_scts_mtr(public_data, tmp_path):
    folder = public_data / "mtr-cord"
    images = [str(folder / f"{name}.nii.gz") for name in ("mt0_reg_slicereg_goldstandard", "mt1")]
    succeeds("map", job(tmp_path, "mtr", images=images))
    cord = load(folder / "mt1_seg.nii.gz") > 0
    np.testing.assert_allclose(
        read_map(tmp_path / "maps", "MTRmap")[cord], load(folder / "mtr.nii.gz")[cord], atol=1e-3
    )


def test_a_real_brain_has_hmris_r2_star(public_data, tmp_path):
    folder = public_data / "megre-brain"
    scans = [{"sequence": "spgr", "flip": 15, "tr": 0.03, "te": [0.004, 0.008, 0.012]}]
    succeeds("map", job(tmp_path, "mpm", scans, images=str(folder / "MEGRE.nii.gz")))
    theirs = load(folder / "peer_R2star_wls1.nii.gz")
    assert np.nanmedian(read_map(tmp_path / "maps", "R2starmap")) == pytest.approx(np.median(theirs), rel=0.002)


@pytest.mark.parametrize("preset", ["mp2rage-t1", "mtr", "mtsat", "mpm"])
def test_the_scale_the_chunks_and_bad_voxels_change_no_other_value(preset):
    signals = 1e4 * hpcqmri.signal(preset_tables(preset), t1=T1) if preset == "mp2rage-t1" else mt_signals(preset)
    name = "mtr" if preset == "mtr" else "t1"
    plain = hpcqmri.fit(preset_tables(preset), signals, noise=1)[name]
    signals[0, 0, 0, 0], signals[1, 0, 0, 1], signals[2, 0, 0] = np.nan, np.inf, 0
    for scale, library in ((1e-9, np.asarray), (275, lambda values: dask.array.from_array(values, (3, 4, 2, -1)))):
        maps = hpcqmri.fit(preset_tables(preset), library(signals * scale), noise=scale)
        assert np.asarray(maps["status"])[:3, 0, 0].tolist() == [2] * 3
        np.testing.assert_allclose(np.asarray(maps[name])[3:], plain[3:], rtol=1e-5)
