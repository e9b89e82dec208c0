import nibabel
import numpy as np
import pytest
from scipy.interpolate import CubicHermiteSpline
from scipy.optimize import nnls

import hpcqmri
from hpcqmri.core.recent import Recent
from hpcqmri.estimators.batch import Batch
from hpcqmri.estimators.nnls.estimator import load_bases
from hpcqmri.spec.job import load_job
from tests import reference
from tests.support import MESE, images, noisy, preset_tables, read_map, tables


def solved(signals, priors=None, scans=MESE, **options):
    """Each voxel's basis, spectrum, weight and refocusing angle."""
    estimator = load_job(
        tables("nnls", **options) | {"scans": scans, "model": {"tissue": "spectrum", "priors": priors or {}}}
    ).estimator()
    stored = estimator.make_bases({}, [1.0] * estimator.problem.model.volumes)
    batch = Batch(signals, {}, np.ones(signals.shape[1]), np.arange(len(signals)))
    spectra, angles, _, weights, *_ = estimator.solve(load_bases(stored), batch)
    return stored["bases"][angles], spectra, weights, 180 * estimator.b1_grid[angles]


def two_lines(b1, t1=1.0, scans=MESE):
    lines = [reference.signal(scans, {"t1": t1, "t2": t2, "b1": b1}) for t2 in (0.02, 0.08)]
    return 0.15 * lines[0] + 0.85 * lines[1]


@pytest.mark.parametrize("noise", [0, 1e-3, 0.3])
@pytest.mark.parametrize("rule", ["none", "fixed", "chi2", "gcv", "lcurve", "discrepancy"])
def test_spectra_meet_the_optimality_conditions(rule, noise):
    signals = noisy(np.array([two_lines(b1) for b1 in (0.7, 0.83, 1.0)]).repeat(20, axis=0), noise)
    bases, spectra, weights, _ = solved(signals, regularization=rule, **({"weight": 0.01} if rule == "fixed" else {}))
    residuals = np.einsum("nel,nl->ne", bases, spectra) - signals
    gradients = np.einsum("nel,ne->nl", bases, residuals) + weights[:, None] ** 2 * spectra
    assert spectra.min() >= 0
    assert gradients.min() > -1e-9
    assert np.abs(gradients[spectra > 0]).max() < 1e-9


@pytest.mark.parametrize(("echoes", "lines"), [(8, 2), (40, 41), (56, 80), (96, 130)])
@pytest.mark.parametrize("weight", [1e-3, 1.0])
def test_tables_of_any_width_give_scipys_spectrum(echoes, lines, weight):
    scans = [MESE[0] | {"echoes": echoes}]
    signals = noisy(two_lines(0.9, scans=scans), 3e-3, 8)
    bases, spectra, _, _ = solved(signals, scans=scans, regularization="fixed", weight=weight, t2_points=lines)
    for basis, spectrum, signal in zip(bases, spectra, signals, strict=True):
        expected = nnls(np.vstack([basis, weight * np.eye(lines)]), np.r_[signal, np.zeros(lines)], maxiter=9999)[0]
        np.testing.assert_allclose(spectrum, expected, atol=1e-9)


@pytest.mark.parametrize(
    "change",
    [
        {"scans": [MESE[0] | {"echo_spacing": 0.007}]},
        {"scans": [MESE[0] | {"slice_profile": {"time_bandwidth": 4}}]},
        {"model": {"tissue": "spectrum", "priors": {"t1": 0.3}}},
        {"model": {"tissue": "spectrum", "priors": {"b1": 0.8}}},
        {"estimator": {"method": "nnls", "t2_range": [0.01, 1.0]}},
        {"estimator": {"method": "nnls", "basis": "exponential"}},
        {"estimator": {"method": "nnls", "regularization": "gcv"}},
    ],
)
def test_a_job_never_gets_the_tables_of_the_job_before(change, monkeypatch):
    signals = noisy(two_lines(0.8), 2e-3, 5)
    hpcqmri.fit(tables("nnls"), signals, noise=2e-3)
    after_another = hpcqmri.fit(tables("nnls") | change, signals, noise=2e-3)
    monkeypatch.setattr("hpcqmri.estimators.nnls.estimator._recent_tables", Recent(3))
    np.testing.assert_array_equal(after_another["m0"], hpcqmri.fit(tables("nnls") | change, signals, noise=2e-3)["m0"])


def test_chi2_rule_raises_the_misfit_by_its_factor():
    signals = images("nnls").reshape(-1, 16)[::9]
    bases, spectra, _, _ = solved(signals, chi2_factor=1.05)
    for basis, spectrum, signal in zip(bases, spectra, signals, strict=True):
        assert np.sum((basis @ spectrum - signal) ** 2) / nnls(basis, signal)[1] ** 2 == pytest.approx(1.05, abs=1e-3)


@pytest.mark.parametrize("b1", [0.7, 0.9, 1.2])
def test_recovers_the_angle_and_fraction_of_explicit_spins(b1):
    maps = hpcqmri.fit(tables("nnls", spectrum=True), two_lines(b1)[None], noise=1e-4)
    assert maps["b1"][0] == pytest.approx(min(b1, 2 - b1), abs=0.004)
    assert maps["mwf"][0] == pytest.approx(0.15, abs=0.004)
    assert (maps["t2_myelin"][0], maps["t2_ie"][0]) == pytest.approx((0.02, 0.08), rel=0.03)
    assert maps["spectrum"].sum() == pytest.approx(maps["m0"][0])


def test_takes_b1_and_t1_from_maps():
    b1, t1, scans = np.array([0.75, 1.25]), np.array([0.6, 1.5]), [MESE[0] | {"tr": 0.6}]
    signals = np.array([two_lines(*pair, scans) for pair in zip(b1, t1, strict=True)])
    maps = hpcqmri.fit(tables("nnls") | {"scans": scans}, signals, known={"b1": b1, "t1": t1}, noise=1e-4)
    np.testing.assert_allclose(maps["mwf"], 0.15, atol=0.006)
    np.testing.assert_allclose(maps["m0"], 1, rtol=0.05)


def test_uneven_echoes_use_plain_exponentials():
    te = np.geomspace(0.008, 0.4, 20)
    job = tables("nnls", basis="exponential") | {"scans": [{"sequence": "se", "te": te}]}
    maps = hpcqmri.fit(job, 0.2 * np.exp(-te / 0.02) + 0.8 * np.exp(-te / 0.09), noise=1e-4)
    assert maps["mwf"] == pytest.approx(0.2, abs=0.005)


def test_cord_scan_matches_the_slow_reference(public_data, tmp_path):
    folder = public_data / "cord-mese"
    source = {"images": folder / "mese.nii.gz", "mask": folder / "mask.nii.gz"}
    hpcqmri.run(preset_tables("mese-nnls") | {"input": source}, out=tmp_path)
    inside = nibabel.load(folder / "mask.nii.gz").get_fdata().squeeze() > 0
    slow = nibabel.load(folder / "slow_epg_chi2_mwf_percent.nii.gz").get_fdata().squeeze()
    differences = np.abs(read_map(tmp_path, "MWFmap").squeeze() - slow)[inside]
    assert np.median(differences) < 0.1
    assert np.quantile(differences, 0.95) < 0.6


@pytest.mark.parametrize(
    ("name", "rule", "tolerance"), [("ref_chi2", "chi2", 0.02), ("ref2", "gcv", 0.02), ("ref_lcurve", "lcurve", 0.15)]
)
def test_matches_decaes(public_data, name, rule, tolerance):
    def stored(part):
        return np.loadtxt(public_data / "decaes-spectra" / f"decaes_{part}.csv")

    signal, lines = stored("ref_signal")[None], {"t2_range": [0.01, 2.0], "t2_points": 30}
    angle, weight = float(stored(f"{name}_alpha")), float(stored(f"{name}_mu"))
    _, spectra, _, _ = solved(signal, {"b1": angle / 180}, regularization="fixed", weight=weight, **lines)
    np.testing.assert_allclose(spectra[0], stored(f"{name}_dist"), atol=1e-11)
    _, _, weights, angles = solved(signal, regularization=rule, **lines)
    assert angles[0] == pytest.approx(angle, abs=0.5)
    assert weights[0] == pytest.approx(weight, rel=tolerance)


@pytest.mark.parametrize("snr", [100, 500])
def test_the_uncertainty_is_the_spread_over_repeated_noise(snr):
    scans = [MESE[0] | {"echoes": 32}]
    clean = two_lines(0.9, scans=scans)
    maps = hpcqmri.fit(tables("nnls") | {"scans": scans}, noisy(clean, clean[0] / snr, 1500), noise=clean[0] / snr)
    assert np.median(maps["sd_mwf"]) == pytest.approx(maps["mwf"].std(), rel=0.25)


def test_no_myelin_is_not_taken_as_certain():
    scans = [MESE[0] | {"echoes": 32}]
    clean = reference.signal(scans, {"t1": 1, "t2": 0.09, "b1": 0.9})
    maps = hpcqmri.fit(tables("nnls") | {"scans": scans}, noisy(clean, 0.004, 1000), noise=0.004)
    assert 0.5 < np.median(maps["sd_mwf"][maps["mwf"] == 0]) / maps["mwf"].std() < 2.5


def test_the_discrepancy_rule_and_the_extra_maps():
    job = tables("nnls", regularization="discrepancy", extras=True, spectrum=True)
    maps = hpcqmri.fit(job, noisy(two_lines(0.9), 0.002, 50), noise=0.004)
    np.testing.assert_allclose(maps["rmse"], 0.004, rtol=0.01)
    np.testing.assert_allclose(maps["mwf"] + maps["f_ie"] + maps["f_long"], 1)
    log_t2 = np.log(np.geomspace(0.015, 2, 40))
    np.testing.assert_allclose(np.log(maps["t2_mean"]), maps["spectrum"] @ log_t2 / maps["m0"])
    assert maps["chi2_factor"].min() > 1
    assert maps["weight"].min() > 0


def slow_solution(basis, signal, weight):
    """Return the squared misfit and the squared norm, by SciPy."""
    lines = basis.shape[1]
    spectrum = nnls(np.vstack([basis, weight * np.eye(lines)]), np.append(signal, np.zeros(lines)))[0]
    return np.sum((basis @ spectrum - signal) ** 2), spectrum @ spectrum


def stated_corner(basis, signal):
    """The L-curve's corner, as the manual defines it."""
    knots = np.arange(-9, 1.01, 0.4)

    def place(log_weight):
        return np.log(slow_solution(basis, signal, np.exp(log_weight)))

    slopes = [(place(knot + 1e-6) - place(knot - 1e-6)) / 2e-6 for knot in knots]
    log_weights = np.arange(-9, 1.01, 0.2)
    curve = CubicHermiteSpline(knots, [place(knot) for knot in knots], slopes)(log_weights)
    curve = curve[: np.argmax(np.append(curve[:, 0], np.inf) > curve[0, 0] + 0.6) + 1]
    curvatures = [0.0]
    for middle in range(1, len(curve) - 1):
        far = np.flatnonzero(np.linalg.norm(curve - curve[middle], axis=1) >= 0.15)
        arriving = curve[middle] - curve[max(far[far < middle], default=0)]
        leaving = curve[min(far[far > middle], default=-1)] - curve[middle]
        sides = max(np.hypot(*arriving), 0.15) * np.hypot(*leaving) * np.hypot(*(arriving + leaving))
        curvatures.append((arriving[0] * leaving[1] - arriving[1] * leaving[0]) / sides)
    return np.exp(log_weights[np.argmax(curvatures)])


@pytest.mark.parametrize("snr", [50, 300])
def test_the_lcurves_corner_is_the_stated_one(snr):
    signals = noisy(two_lines(0.9), 0.8 / snr, 20)
    bases, _, weights, _ = solved(signals, regularization="lcurve")
    np.testing.assert_allclose(weights, list(map(stated_corner, bases, signals)), rtol=1e-6)


@pytest.mark.parametrize("snr", [20, 100, 1000])
def test_gcv_ends_at_the_least_score(snr):
    def score(basis, signal, weight):
        squares = np.linalg.svd(basis, compute_uv=False) ** 2
        return slow_solution(basis, signal, weight)[0] / (len(signal) - np.sum(squares / (squares + weight**2))) ** 2

    signals = noisy(two_lines(0.9), 0.8 / snr, 30)
    bases, _, weights, _ = solved(signals, regularization="gcv")
    excess = [
        score(basis, signal, weight) / min(score(basis, signal, other) for other in np.exp(np.arange(-9, 1, 0.05)))
        for basis, signal, weight in zip(bases, signals, weights, strict=True)
    ]
    assert np.median(excess) < 1.0005
    assert max(excess) < 1.02


def test_no_angle_is_found_that_fits_worse_than_180_degrees():
    b1 = np.repeat([0.9, 0.95, 1.0], 300)
    signals = noisy(np.array([two_lines(value) for value in (0.9, 0.95, 1.0)]).repeat(300, axis=0), 0.01)
    bases, _, _, angles = solved(signals, regularization="none")
    at_180 = bases[angles == 180][0]
    gains = [nnls(basis, signal)[1] / nnls(at_180, signal)[1] for basis, signal in zip(bases, signals, strict=True)]
    assert max(gains) <= 1 + 1e-9
    assert np.median(angles[b1 == 0.9]) == pytest.approx(162, abs=2)
