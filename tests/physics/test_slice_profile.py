"""Shaped pulses, against spins that are turned by matrix exponentials."""

import nibabel
import numpy as np
import pytest
from scipy.linalg import expm

import hpcqmri
from hpcqmri.physics.bloch import propagate
from hpcqmri.physics.slice_profile import windowed_sinc
from tests.support import (
    QUICK_OPTIONS,
    edit,
    noisy,
    read_map,
    read_tsv,
    refused,
    save,
    succeeds,
    write_json,
    write_toml,
)

TRAIN = {"sequence": "mese", "echoes": 12, "echo_spacing": 0.012, "slice_profile": True}


def generator(rf, hertz, t1=np.inf, t2=np.inf):
    """(..., 4, 4), of dM/dt = M × B with relaxation."""
    x, y, z = 2 * np.pi * np.array(np.broadcast_arrays(np.real(rf), np.imag(rf), hertz), float)
    none = 0 * x
    rows = [
        [none - 1 / t2, z, -y, none],
        [-z, none - 1 / t2, x, none],
        [y, -x, none - 1 / t1, none + 1 / t1],
        [none] * 4,
    ]
    return np.moveaxis(np.array(rows), (0, 1), (-2, -1))


def through(rf, step, hertz, **times):
    total = np.eye(4)
    for sample in rf:
        total = expm(generator(sample, hertz, **times) * step) @ total
    return total


def test_the_simulation_follows_the_bloch_equation():
    rf = [200, 100j] @ np.random.default_rng(0).standard_normal((2, 60))
    hertz = np.array([0.0, 170, -900])
    slow = through(0.9 * rf, 2e-5, hertz, t1=0.3, t2=0.02)
    np.testing.assert_allclose(propagate(rf, 2e-5, hertz, 0.9, t1=0.3, t2=0.02), slow[:, :3], atol=1e-5)


def explicit_train(t2, b1):
    """With the pulses' real phases, the rephasing lobe, and crushers."""
    shape = windowed_sinc(4, 32)
    places = np.linspace(-1.2, 1.2, 41)
    excite = through(shape / shape.mean() * b1 / 4, 1 / 32, 4 * places)
    excite = expm(generator(0, -4 * places) / 2) @ excite
    refocus = through(1j * shape / shape.mean() * b1 / 2, 1 / 32, 4 * places / 1.2)
    crush = expm(generator(0, np.arange(27) / 27))[:, None] @ expm(generator(0, 0, 1.0, t2) * 0.006)
    state = excite @ np.array([[0], [0], [1.0], [1]])
    echoes = []
    for _ in range(12):
        state = crush @ refocus @ crush @ state
        echoes.append(abs((state[..., 0, 0] + 1j * state[..., 1, 0]).mean(axis=0).sum()) * 0.06)
    return np.array(echoes)


@pytest.mark.parametrize("b1", [0.7, 1.0, 1.2])
def test_a_profiled_train_is_that_of_explicit_spins(b1):
    job = {"scans": [TRAIN], "model": {"tissue": "single", "priors": {"t1": 1.0}}}
    ratios = hpcqmri.signal(job, t2=0.06, b1=b1) / explicit_train(0.06, b1)
    assert np.ptp(ratios) < 0.012
    assert ratios.mean() == pytest.approx(1, abs=0.05)  # the phase that rephasing leaves only scales the train


@pytest.mark.parametrize("method", ["lsq", "vpm", "perk", "nnls"])
def test_each_method_takes_the_profile(method):
    priors = {"t2": {"loguniform": [0.03, 0.15], "points": 100}, "b1": {"uniform": [0.6, 1.1], "points": 40}}
    model = {"tissue": "spectrum"} if method == "nnls" else {"tissue": "single", "priors": priors}
    job = {"scans": [TRAIN], "model": model, "estimator": {"method": method} | QUICK_OPTIONS.get(method, {})}
    maps = hpcqmri.fit(job, noisy(explicit_train(0.06, 0.9), 5e-4, 20), noise=5e-4)
    assert np.median(maps["t2_ie" if method == "nnls" else "t2"]) == pytest.approx(0.06, rel=0.03)


def test_pulses_from_files_and_the_warning(tmp_path):
    save(tmp_path / "mese.nii", np.tile(explicit_train(0.06, 0.9), (4, 4, 2, 1)))
    write_json(tmp_path / "mese.json", {"MRAcquisitionType": "2D"})
    np.savetxt(tmp_path / "sinc.txt", windowed_sinc(4, 50))

    def job(profile):
        model = {"tissue": "single", "priors": {"b1": {"uniform": [0.5, 1]}}}
        tables = {"scans": [TRAIN | {"slice_profile": profile}], "model": model, "estimator": {"method": "lsq"}}
        return write_toml(tmp_path / "job.toml", tables | {"input": {"images": "mese.nii", "noise": 0.003}})

    assert "slice_profile = true" in str(succeeds("map", job(False), "--out", tmp_path / "hard"))
    files = {"excitation": "sinc.txt", "refocusing": "sinc.txt"}
    assert "2-D" not in str(succeeds("map", job(files)))
    np.testing.assert_allclose(read_map(tmp_path / "maps", "T2map"), 0.06, rtol=0.015)
    assert "1 done already" in succeeds("map", job(files)).err
    np.savetxt(tmp_path / "sinc.txt", windowed_sinc(2, 50))
    assert "slice_profile" in refused("map", job(files))
    assert "true, false, or a table" in refused("map", job(4))


@pytest.mark.examples
def test_the_nist_phantoms_t2(tmp_path, public_data, monkeypatch):
    folder = public_data / "nist-phantom"
    monkeypatch.chdir(tmp_path)
    (tmp_path / "job.toml").write_text(succeeds("init", "mese-t2", "--from", folder / "dicom").out)
    labels = nibabel.load(folder / "t2_spheres.nii.gz")
    judged = (2, 3, 4, *range(6, 13))
    save(tmp_path / "mask.nii", np.isin(labels.get_fdata(), judged), labels.affine)
    succeeds("map", edit(tmp_path / "job.toml", "input", mask="mask.nii"))
    t2 = read_map(tmp_path / "maps", "T2map")
    spheres = labels.get_fdata().reshape(t2.shape)
    stated = {int(row["index"]): float(row["t2_ms"]) / 1000 for row in read_tsv(folder / "spheres.tsv")}
    errors = {number: np.nanmedian(t2[spheres == number]) / stated[number] - 1 for number in judged}
    assert max(map(abs, errors.values())) < 0.08, errors


@pytest.mark.parametrize("angles", [{}, {"refocus": 165, "later_refocus": 150}])
def test_nnls_tells_a_low_b1_from_its_high_twin(angles):
    scans = [TRAIN | {"echoes": 20} | angles]
    b1 = np.linspace(0.65, 1.2, 12)
    pools = [hpcqmri.signal({"scans": scans, "model": {"tissue": "single"}}, t2=t2, b1=b1) for t2 in (0.02, 0.07)]
    job = {"scans": scans, "model": {"tissue": "spectrum"}, "estimator": {"method": "nnls"}}
    maps = hpcqmri.fit(job, 0.12 * pools[0] + 0.88 * pools[1], noise=1e-3)
    np.testing.assert_allclose(maps["b1"], b1, atol=0.01)
    np.testing.assert_allclose(maps["mwf"], 0.12, atol=0.015)
