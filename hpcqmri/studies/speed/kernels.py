"""Each kernel beside its baseline: on one core, in one run, and with a check that both give the same answer."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.core.errors import InputError
from hpcqmri.core.presets import preset
from hpcqmri.core.remarks import Remarks
from hpcqmri.discovery.cohort import find_subjects
from hpcqmri.estimators.batch import Batch
from hpcqmri.estimators.perk.training import BLOCK, SHARD
from hpcqmri.estimators.vpm import compressed, tree
from hpcqmri.estimators.vpm.shards import search_shard, unit_rows
from hpcqmri.io.text import read_toml
from hpcqmri.phantom import head
from hpcqmri.physics.model import ScanModel
from hpcqmri.report.study import Results, Row, Rows
from hpcqmri.spec.design import load_design
from hpcqmri.spec.job import load_job
from hpcqmri.studies.many_pools import Mixture
from hpcqmri.studies.papers.deoni import TISSUE
from hpcqmri.studies.papers.thesis import NOISE
from hpcqmri.studies.speed import baselines
from hpcqmri.studies.study import BRAIN_VOXELS, Study, Tables, clean_signal, noisy, preset_tables
from hpcqmri.workflows.mapping.ingest.file_source import FileSource
from hpcqmri.workflows.mapping.preprocess.anatomy import SubjectAnatomy

_WHITE = head.VALUES[head.WHITE]
_REPEATS = 3  # for both sides
Result = TypeVar("Result")


class Timed(NamedTuple, Generic[Result]):
    """A call's CPU time for each of its items, and what it returned."""

    microseconds: float
    result: Result


def _timed(function: Callable[[], Result], items: int) -> Timed[Result]:
    """Return the least CPU time of several runs, which leaves out compiling."""
    times = []
    for _ in range(_REPEATS):
        started = time.process_time()
        result = function()
        times.append(time.process_time() - started)
    return Timed(1e6 * min(times) / items, result)


def _row(kernel: str, ours: float, baseline: str, theirs: float, check: str = "") -> Row:
    """Return a row of the table, from both sides' microseconds."""
    return {
        "kernel": kernel,
        "ours (µs)": ours,
        "baseline": baseline,
        "baseline (µs)": theirs,
        "ratio": theirs / ours,
        "check": check,
    }


def _prepared(
    estimator: Any, signals: Array, noise: float, **known: Array
) -> tuple[Batch, Any, Callable[[str], Arrays]]:
    """Plan for `signals` (n, volumes) and run the estimator's steps. Return the arguments of its `fit`."""
    batch = Batch(signals, known, np.full(signals.shape[1], noise), np.arange(len(signals)), population=len(signals))
    plan = estimator.plan(batch, known)
    made = dict[str, Arrays]()
    for step in estimator.steps(plan):
        made[step.key] = step.function(*step.arguments, *(made[key] for key in step.needs))
    return batch, plan, made.__getitem__


def _brain_signals(study: Study, tables: Tables) -> Array:
    random = np.random.default_rng(0)
    count = study.size(50_000, 3000)
    truth: dict[str, Array | float] = {
        "m0": 0.8,
        "t1": random.uniform(0.7, 1.5, count),
        "t2": random.uniform(0.06, 0.12, count),
    }
    return noisy(clean_signal(tables["scans"], "single", truth), NOISE)


def _nnls(study: Study) -> Rows:
    estimator: Any = load_job(preset_tables("mese-nnls")).estimator()
    values: dict[str, Array | float] = {**_WHITE, "b0_myelin": 0, "b1": np.linspace(0.7, 1, 2500)}
    signals = noisy(clean_signal(preset_tables("mese-nnls")["scans"], "two-pool", values), 4e-3)
    voxels_of = "white matter"
    if study.file:
        voxels_of = "the given scan"
        job = load_job(study.file)
        subject = find_subjects(job).subjects[0]
        if job.method != "nnls" or job.options.regularization != "chi2" or subject.known:
            raise InputError(
                f"--data {study.file} must be a job for method 'nnls' with the rule 'chi2' and no known map"
            )
        estimator = subject.estimator
        source = FileSource(SubjectAnatomy(subject, None))
        voxels = source.find_voxels(Remarks())
        signals = source.probe(voxels, np.arange(min(len(voxels), 20_000)), Remarks()).signals
    batch, plan, prepared = _prepared(estimator, signals, 1.0)
    ours = _timed(lambda: estimator.fit(batch, plan, prepared), len(signals))
    bases = estimator.make_bases({}, plan.weights)["bases"]
    some = slice(None, None, max(len(signals) // study.size(500, 10), 1))
    by_scipy = partial(baselines.nnls_spectrum, bases, chi2_factor=estimator.options.chi2_factor)
    sample = signals[some]
    theirs = _timed(lambda: np.array([by_scipy(signal) for signal in sample]), len(sample))
    spectra = theirs.result
    mwf = spectra[:, estimator.t2_lines <= estimator.options.myelin_cutoff].sum(axis=1) / spectra.sum(axis=1)
    check = f"median MWF difference {np.median(np.abs(mwf - ours.result['mwf'][some])):.1e}"
    name = f"NNLS, a voxel of {voxels_of}"
    return [_row(name, ours.microseconds, "scipy.optimize.nnls", theirs.microseconds, check)]


def _by_kd_tree(
    name: str, ours: Timed[Array], building: float, atoms: Array, signals: Array, exact: Array, rank: int | None
) -> Row:
    """Time SciPy's tree, and check both sides against the `exact` atoms of the first signals.

    `building` is our tree's, in microseconds. Each side's is spread over the voxels of a brain.
    """
    their_building, nearest = _timed(lambda: baselines.kd_tree(atoms, rank), BRAIN_VOXELS)
    theirs = _timed(lambda: nearest(signals), len(signals))
    ours_right = np.mean(ours.result[: len(exact)] == exact)
    theirs_right = np.mean(theirs.result[: len(exact)] == exact)
    check = f"the best atom in {ours_right:.1%}, against {theirs_right:.1%}"
    baseline = f"SVD to rank {rank}, then cKDTree" if rank else "cKDTree"
    our_total = ours.microseconds + building / BRAIN_VOXELS
    return _row(name, our_total, baseline, theirs.microseconds + their_building, check)


def _vpm(study: Study) -> Rows:
    tables = preset_tables("spgr-dess-vpm")
    estimator: Any = load_job(tables).estimator()
    plain = estimator.make_shard({}, 0, [1.0] * 4, False)
    signals = unit_rows(_brain_signals(study, tables))
    atoms = plain["atoms"]
    building, with_tree = _timed(lambda: tree.arranged(plain | tree.build(atoms)), 1)

    def search(shard: Arrays, voxels: Array) -> Timed[Array]:
        return _timed(lambda: search_shard(shard, voxels, np.full(len(voxels), -np.inf)), len(voxels))

    some = signals[: study.size(1024, 64)]
    blockings = ((8, 250_000), (16, 4096), (64, 1024), (128, 512))  # the best of them is the baseline
    by_numpy = [_timed(partial(baselines.best_atoms, atoms, some, *blocks), len(some)) for blocks in blockings]
    theirs = min(by_numpy, key=lambda timed: timed.microseconds)
    exact = theirs.result

    ours = search(plain, signals)
    check = f"same atom in {np.mean(ours.result[: len(some)] == exact):.1%}"
    name = "VPM exhaustive, 250,000 atoms by 4, a voxel"
    exhaustive_row = _row(name, ours.microseconds, "blocked NumPy", theirs.microseconds, check)

    name = "VPM tree, 250,000 atoms by 4, a voxel"
    tree_row = _by_kd_tree(name, search(with_tree, signals), building, atoms, signals, exact, rank=None)

    noise = unit_rows(noisy(np.zeros(signals.shape), 1.0))
    automatic = search(with_tree, noise).microseconds
    exhaustive = search(plain, noise).microseconds
    noise_row = _row("VPM auto on pure noise, a voxel", automatic, "our exhaustive search", exhaustive)
    return [exhaustive_row, tree_row, noise_row]


def _long_vpm(study: Study, echoes: int, spacing: float, ranks: tuple[int | None, ...]) -> Rows:
    """Time the search for T2 and B1 from spin echoes, at an SNR of 100."""
    priors = {
        "t2": {"loguniform": [0.02, 0.5], "points": study.size(1000, 60)},
        "b1": {"uniform": [0.6, 1], "points": study.size(100, 20)},
    }
    scans = [{"sequence": "mese", "echoes": echoes, "echo_spacing": spacing}]
    estimator: Any = load_job(
        {"scans": scans, "model": {"tissue": "single", "priors": priors}, "estimator": {"method": "vpm"}}
    ).estimator()
    random = np.random.default_rng(0)
    count = study.size(8000, 2000)
    truth = {"t2": random.uniform(0.05, 0.15, count), "b1": random.uniform(0.65, 1, count)}
    batch, plan, prepared = _prepared(estimator, noisy(estimator.problem.signal(truth).T, 0.01), 0.01)
    signals = unit_rows(batch.signals)
    atoms = estimator.unit_atoms({}, plan.weights, np.arange(estimator.atoms))

    def build() -> object:
        if not plan.rank:
            return tree.build(atoms)
        sample = atoms[:, :: 1 + atoms.shape[1] // compressed.SAMPLE]
        return compressed.make_shard([atoms], estimator.atoms, compressed.directions(sample, plan.rank))

    building = _timed(build, 1).microseconds
    for step in estimator.steps(plan):
        tree.arranged(prepared(step.key))
    ours = _timed(lambda: estimator.best_atoms(signals, batch.used, {}, plan, prepared), count)
    exact = baselines.best_atoms(atoms, signals[:1000], 128, 4096)
    name = f"VPM, {estimator.atoms:,} atoms by {echoes}, a voxel"
    return [_by_kd_tree(name, ours, building, atoms, signals, exact, rank) for rank in ranks]


def _long_signals(study: Study) -> Rows:
    return [*_long_vpm(study, 32, 0.01, (8, None)), *_long_vpm(study, study.size(500, 100), 0.002, (25,))]


def _perk(study: Study) -> Rows:
    try:
        from sklearn.kernel_approximation import RBFSampler
        from sklearn.linear_model import Ridge
    except ImportError:
        raise InputError("this study needs scikit-learn: pip install 'hpcqmri[benchmark]'") from None
    options: Tables = study.size({}, {"samples": 4000, "bandwidth": 5})
    tables: Tables = preset_tables("stfr3-perk") | {"estimator": {"method": "perk"} | options}
    estimator: Any = load_job(tables).estimator(None, ["b0", "b1"])
    signals = clean_signal(tables["scans"], "three-pool-macro", _WHITE)[None]
    _, plan, prepared = _prepared(estimator, signals, 4e-3, b0=np.zeros(1), b1=np.ones(1))
    model = estimator.trained(plan, prepared)
    training = estimator.training(plan)
    inputs = np.random.default_rng(0).standard_normal((13, study.size(40_000, 2000)))

    estimator = estimator.only_for(read_toml(preset("stfr3-perk"))["output"]["maps"])
    outputs = len(training.regression.names) + len(estimator.results.with_uncertainty)
    dtype = np.float32 if model["float32"] else np.float64
    voxels = np.ascontiguousarray(inputs.T, dtype)
    sampler = RBFSampler(gamma=0.02, n_components=1000, random_state=0).fit(voxels)
    ridge = Ridge().fit(sampler.transform(voxels[:2000]), np.resize(voxels[:2000].T, (outputs, 2000)).T)
    blocks = np.array_split(voxels, len(voxels) // 1000)
    theirs = _timed(lambda: [ridge.predict(sampler.transform(block)) for block in blocks], len(voxels))
    count = len(voxels)
    batch = Batch(
        noisy(signals.repeat(count, axis=0), 4e-3),
        {"b0": np.zeros(count), "b1": np.ones(count)},
        np.full(11, 4e-3),
        np.arange(count),
    )
    ours = _timed(lambda: estimator.fit(batch, plan, prepared), count)
    safe = f"float32 moves an estimate by at most {float(model['float32_change']):.2%} of its uncertainty"
    name = f"PERK as stfr3-perk runs it, {outputs} outputs and the misfit, a voxel"
    fit_row = _row(name, ours.microseconds, f"scikit-learn in {dtype.__name__}, no misfit", theirs.microseconds, safe)

    matrix = np.random.default_rng(0).random((1000 + len(training.regression.names) + 1, BLOCK))
    kernel = prepared(f"{estimator.key(plan)}-kernel")
    if kernel["single"]:
        matrix = matrix.astype(np.float32)
    moments = _timed(lambda: training.moments(0, kernel), min(SHARD, training.samples)).microseconds
    syrk = _timed(lambda: matrix @ matrix.T, BLOCK).microseconds
    return [fit_row, _row("PERK's moments, simulation included, a sample", moments, "SYRK alone", syrk)]


def _signals(study: Study) -> Rows:
    model = load_job(preset_tables("stfr3-perk")).model()
    b0 = np.linspace(-30, 30, 4096)
    b1 = np.linspace(0.8, 1.2, 4096)
    ours = _timed(lambda: model.signal(_WHITE | {"b0": b0, "b1": b1}).T, len(b0))
    theirs = _timed(lambda: Mixture.of_three_pools(_WHITE).signal(model.scans, b0[::8], b1[::8]), len(b0[::8]))
    check = f"largest difference {np.abs(ours.result[::8] - theirs.result).max():.0e}"
    name = "Three-pool STFR, 11 scans of a tissue"
    return [_row(name, ours.microseconds, "batched scipy.linalg.expm", theirs.microseconds, check)]


def _lsq(study: Study) -> Rows:
    tables = preset_tables("spgr-dess-vpm") | {"estimator": {"method": "lsq"}}
    estimator = load_job(tables).estimator()
    batch, plan, prepared = _prepared(estimator, _brain_signals(study, tables), NOISE)
    ours = _timed(lambda: estimator.fit(batch, plan, prepared), len(batch))
    some = batch.signals[: study.size(300, 10)]
    theirs = _timed(lambda: [baselines.spgr_dess_misfit(signal) for signal in some], len(some))
    is_no_higher = ours.result["rmse"][: len(some)] <= np.array(theirs.result) * (1 + 1e-6)
    check = f"misfit no higher in {is_no_higher.mean():.1%}"
    name = "lsq with its uncertainty, a voxel"
    return [_row(name, ours.microseconds, "scipy.optimize.least_squares", theirs.microseconds, check)]


def _src(study: Study) -> Rows:
    three = preset_tables("mcdespot")
    priors = {name: prior for name, prior in three["model"]["priors"].items() if "csf" not in name}
    two = three | {"model": {"tissue": "two-pool-exchange", "priors": priors | {"t1_ie": {"uniform": [0.7, 2]}}}}
    signals = noisy(np.tile(clean_signal(three["scans"], "three-pool-csf", TISSUE), (study.size(40, 2), 1)), 4e-4)
    estimator = load_job(two).estimator()
    full = load_job(three).estimator()
    ours = _timed(partial(estimator.fit, *_prepared(estimator, signals, 4e-4)), len(signals))
    flips = np.radians([dict(scan)["flip"] for scan in estimator.problem.model.scans])
    limits = np.transpose([(prior.low, prior.high) for prior in estimator.problem.free.values()]).copy()
    measured = np.hstack([scans / scans.mean(axis=1, keepdims=True) for scans in np.split(signals, [8], axis=1)])
    theirs = _timed(
        lambda: [baselines.contract_one_by_one(voxel, flips, limits, 5000, 50, 7) for voxel in measured], len(signals)
    )
    check = f"mean MWF {ours.result['mwf'].mean():.3f} and {np.mean(theirs.result):.3f}"
    three_pools = _timed(partial(full.fit, *_prepared(full, signals, 4e-4)), len(signals)).microseconds
    hours = three_pools * BRAIN_VOXELS / 3.6e9
    name = "src, two pools on resonance, a voxel"
    return [
        _row(name, ours.microseconds, "a scalar numba loop", theirs.microseconds, check),
        {
            "kernel": "src, three pools, a voxel",
            "ours (µs)": three_pools,
            "check": f"{hours:.1f} core-hours for {BRAIN_VOXELS:,} voxels",
        },
    ]


def _gradient(study: Study) -> Rows:
    search = load_design(preset_tables("stfr-a")).profiles[0].search
    position = search.space.random_position(np.random.default_rng(0))
    points = search.make_points()[:: study.size(4, 60)]
    model = ScanModel(search.space.scans(position), search.cost.tissue)
    both = _timed(lambda: search.cost.with_gradient(search.space, position, points), len(points))
    alone = _timed(lambda: search.cost.at(model, points), len(points))
    return [_row("Design A's cost, a tissue", alone.microseconds, "the cost with its gradient", both.microseconds)]


def run(study: Study) -> Results:
    """Return a table of each kernel's CPU time, its baseline's, and how well their answers agree."""
    rows = []
    with threadpool_limits(1):
        for compare in (_perk, _nnls, _vpm, _long_signals, _signals, _lsq, _src, _gradient):
            rows += compare(study)
    return Results({"Kernels": rows})
