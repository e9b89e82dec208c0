"""Public scans, as they were exported."""

import tomllib

import nibabel
import numpy as np
import pytest

from hpcqmri.preprocessing.registration import Volume, find_move
from tests.support import preset_tables, read_map, read_tsv, save, succeeds, write_toml


def load(path):
    return nibabel.load(path).get_fdata()


def map_scan(folder, preset, scans=None, **source):
    """What it printed."""
    tables = (
        preset_tables(preset) | {"input": source, "output": {"report": False}} | ({"scans": scans} if scans else {})
    )
    return succeeds("map", write_toml(folder / "job.toml", tables)).err


def spheres(public_data, folder, preset, name):
    """Each sphere's ratios to NIST's value, and its status, after `init --from` and `map`."""
    (folder / "job.toml").write_text(succeeds("init", preset, "--from", public_data / "nist-phantom/dicom").out)
    succeeds("map", folder / "job.toml")
    values, status = (read_map(folder / "maps", label) for label in (f"{name.upper()}map", "desc-status_dseg"))
    labels = load(public_data / f"nist-phantom/{name}_spheres.nii.gz")
    for row in read_tsv(public_data / "nist-phantom/spheres.tsv"):
        inside = labels == int(row["index"])
        yield int(row["index"]), 1000 * values[inside] / float(row[f"{name}_ms"]), status[inside]


def test_the_phantoms_t1_from_dicom(public_data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for number, ratios, status in spheres(public_data, tmp_path, "irt1", "t1"):
        if number <= 9:
            assert np.median(ratios) == pytest.approx(1, abs=0.05)
            assert set(status) <= {1, 9}
        else:
            assert np.median(ratios) == pytest.approx(1, abs=0.2)
        assert np.isin(status, (1, 9)).mean() > 0.9


def test_two_patients_dicom_are_converted_apart(public_data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (export := tmp_path / "export").mkdir()
    for number, path in enumerate(path for path in (public_data / "nist-phantom/dicom").rglob("*") if path.is_file()):
        content = path.read_bytes()
        (export / f"{number}a").write_bytes(content)
        (export / f"{number}b").write_bytes(content.replace(b"PHANTOM", b"PHANTON").replace(b".46069.", b".46070."))
    result = succeeds("init", "irt1", "--from", export)
    images = tomllib.loads(result.out)["input"]["images"]
    assert [image.rpartition("/")[0] for image in images] == ["nifti/exam-2"] * 10
    assert "other choices: exam-1" in result.err


def test_inversion_recovery_agrees_with_the_three_parameter_fit(public_data, tmp_path):
    folder = public_data / "brain-ir"
    scans = [{"sequence": "ir", "ti": [0.35, 0.5, 0.65, 0.8, 0.95, 1.1, 1.25, 1.4, 1.7], "tr": 2.5}]
    assert "Warning" not in map_scan(
        tmp_path, "irt1", scans, images=str(folder / "ir.nii.gz"), mask=str(folder / "mask.nii.gz")
    )
    t1, status = (read_map(tmp_path / "maps", label) for label in ("T1map", "desc-status_dseg"))
    reference = load(folder / "three_parameter_t1.nii.gz").reshape(t1.shape)
    for low, high in ((0.6, 0.9), (0.9, 1.5)):
        tissue = (status > 0) & (reference > low) & (reference < high)
        assert np.median(t1[tissue]) == pytest.approx(np.median(reference[tissue]), rel=0.01)
    assert (status[status > 0] > 1).mean() < 0.1


def test_a_spoiled_echo_is_found_in_a_real_brain(public_data, tmp_path):
    folder = public_data / "brain-mese"
    signals, brain = load(folder / "mese.nii.gz"), load(folder / "labels.nii.gz") > 0
    spoiled = brain & (np.random.default_rng(0).random(brain.shape) < 0.1)
    signals[spoiled, 1] *= 0.75
    save(tmp_path / "mese.nii", signals, np.eye(4))
    map_scan(tmp_path, "mese-nnls", images="mese.nii", mask=str(folder / "labels.nii.gz"))
    poor = read_map(tmp_path / "maps", "desc-status_dseg") == 8
    assert poor[spoiled].mean() > 0.9
    assert poor[brain & ~spoiled].mean() < 0.05


@pytest.mark.parametrize("name", ["brain-mese", "cord-mese", "brain-vfa"])
def test_a_good_fit_raises_no_warning(public_data, tmp_path, name):
    folder = public_data / name
    if name == "brain-vfa":
        printed = map_scan(
            tmp_path, "vfa-t1", images=str(folder / "vfa.nii.gz"), known={"b1": str(folder / "b1.nii.gz")}
        )
    else:
        printed = map_scan(tmp_path, "mese-nnls", images=str(folder / "mese.nii.gz"))
    assert "Warning" not in printed


def test_a_still_phantom_is_registered_though_its_water_is_at_its_null(public_data):
    images = [nibabel.load(next(public_data.glob(f"nist-phantom/nifti/*-{ti}ms.nii.gz"))) for ti in (35, 1500)]
    move = find_move(*(Volume(image.get_fdata(dtype=np.float32), image.affine) for image in images))
    assert not move.failure
    assert move.largest < 0.2
