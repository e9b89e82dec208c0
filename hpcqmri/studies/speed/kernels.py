"""Each kernel beside its baseline: on one core, in one run, and with a check that both give the same answer."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from hpcqmri.arrays import Array, Arrays
from hpcqmri.errors import InputError
from hpcqmri.estimators.base import Batch
from hpcqmri.estimators.perk.features import regress
from hpcqmri.estimators.perk.training import BLOCK, SHARD
from hpcqmri.estimators.vpm import tree
from hpcqmri.estimators.vpm.estimator import search_shard, unit_rows
from hpcqmri.phantom import head
from hpcqmri.physics.model import ScanModel
from hpcqmri.remarks import Remarks
from hpcqmri.report.study import Results, Rows
from hpcqmri.spec.cohort import find_subjects
from hpcqmri.spec.design import load_design
from hpcqmri.spec.job import load_job
from hpcqmri.studies.many_pools import Mixture
from hpcqmri.studies.papers.deoni import TISSUE
from hpcqmri.studies.papers.thesis import NOISE
from hpcqmri.studies.speed import baselines
from hpcqmri.studies.study import BRAIN_VOXELS, Study, Tables, clean_signal, noisy, preset_tables
from hpcqmri.workflows.mapping.file_source import FileSource

_WHITE = head.VALUES[head.WHITE]
Timed = tuple[float, Any]  # microseconds for each item, and the result


def _timed(function: Callable[[], Any], items: int, repeats: int = 3) -> Timed:
    """The least of several runs, which leaves out compiling."""
    times = []
    for _ in range(repeats):
        started, result = time.perf_counter(), function()
        times.append(time.perf_counter() - started)
    return 1e6 * min(times) / items, result


def _row(kernel: str, ours: Timed, baseline: str, theirs: Timed, check: str = "") -> dict[str, Any]:
    times = {"ours (µs)": ours[0], "baseline": baseline, "baseline (µs)": theirs[0], "ratio": theirs[0] / ours[0]}
    return {"kernel": kernel} | times | {"check": check}


def _prepared(estimator: Any, signals: Array, noise: float, **known: Array) -> tuple[Batch, Any, Any]:
    batch = Batch(signals, known, np.full(signals.shape[1], noise), np.arange(len(signals)), population=len(signals))
    plan, made = estimator.plan(batch, known), dict[str, Arrays]()
    for step in estimator.steps(plan):
        made[step.key] = step.function(*step.arguments, *(made[key] for key in step.needs))
    return batch, plan, made.__getitem__


def _brain_signals(study: Study, tables: Tables) -> Array:
    random, count = np.random.default_rng(0), study.size(50_000, 3000)
    truth = {"m0": 0.8, "t1": random.uniform(0.7, 1.5, count), "t2": random.uniform(0.06, 0.12, count)}
    return noisy(clean_signal(tables["scans"], "single", truth), NOISE)


def _nnls(study: Study) -> Rows:
    estimator: Any = load_job(preset_tables("mese-nnls")).estimator()
    values = _WHITE | {"b0_myelin": 0, "b1": np.linspace(0.7, 1, 2500)}
    signals = noisy(clean_signal(preset_tables("mese-nnls")["scans"], "two-pool", values), 4e-3)
    if study.file:
        subject = find_subjects(job := load_job(study.file)).subjects[0]
        if job.method != "nnls" or job.options.regularization != "chi2" or subject.known:
            raise InputError(
                f"--data {study.file} must be a job for method 'nnls' with the rule 'chi2' and no known map"
            )
        estimator = subject.estimator
        source = FileSource(subject)
        voxels = source.find_voxels(Remarks())
        signals = source.probe(voxels, np.arange(min(len(voxels), 20_000)), Remarks()).signals
    batch, plan, prepared = _prepared(estimator, signals, 1.0)
    ours, bases = (
        _timed(lambda: estimator.fit(batch, plan, prepared), len(signals), 8),
        estimator.make_bases({}, plan.weights)["bases"],
    )
    some = slice(None, None, len(signals) // study.size(500, 10) or 1)
    loop = partial(baselines.nnls_spectrum, bases, chi2_factor=estimator.options.chi2_factor)
    theirs = _timed(lambda: np.array([loop(signal) for signal in signals[some]]), len(signals[some]))
    mwf = theirs[1][:, estimator.t2_lines <= estimator.options.myelin_cutoff].sum(axis=1) / theirs[1].sum(axis=1)
    check = f"median MWF difference {np.median(np.abs(mwf - ours[1]['mwf'][some])):.1e}"
    return [
        _row(
            "NNLS, a voxel of " + ("the given scan" if study.file else "white matter"),
            ours,
            "scipy.optimize.nnls",
            theirs,
            check,
        )
    ]


def _vpm(study: Study) -> Rows:
    estimator: Any = load_job(tables := preset_tables("spgr-dess-vpm")).estimator()
    plain, signals = estimator.make_shard({}, 0, [1.0] * 4, False), unit_rows(_brain_signals(study, tables))
    with_tree = tree.arrange(plain["atoms"], plain | tree.build(plain["atoms"]))

    def search(shard: Arrays, voxels: Array) -> Timed:
        return _timed(lambda: search_shard(shard, voxels, np.full(len(voxels), -np.inf)), len(voxels))

    some, rows = signals[: study.size(1024, 64)], []
    blockings = ((8, 250_000), (16, 4096), (64, 1024), (128, 512))  # the best of them is the baseline
    theirs = min(
        (_timed(partial(baselines.best_atoms, plain["atoms"], some, *blocks), len(some)) for blocks in blockings),
        key=lambda timed: timed[0],
    )
    for name, shard in (("exhaustive", plain), ("tree", with_tree)):
        ours = search(shard, signals)
        check = f"same atom in {np.mean(ours[1][: len(some)] == theirs[1]):.1%}"
        rows.append(_row(f"VPM {name}, 250,000 atoms by 4, a voxel", ours, "blocked NumPy", theirs, check))
    noise = unit_rows(noisy(np.zeros(signals.shape), 1.0))
    return [
        *rows,
        _row(
            "VPM auto on pure noise, a voxel", search(with_tree, noise), "our exhaustive search", search(plain, noise)
        ),
    ]


def _perk(study: Study) -> Rows:
    try:
        from sklearn.kernel_approximation import RBFSampler
        from sklearn.linear_model import Ridge
    except ImportError:
        raise InputError("this study needs scikit-learn: pip install 'hpcqmri[benchmark]'") from None
    tables: Tables = preset_tables("stfr3-perk") | {
        "estimator": {"method": "perk"} | study.size({}, {"samples": 4000, "bandwidth": 5})
    }
    estimator: Any = load_job(tables).estimator(None, ["b0", "b1"])
    signals = clean_signal(tables["scans"], "three-pool-macro", _WHITE)[None]
    _, plan, prepared = _prepared(estimator, signals, 4e-3, b0=np.zeros(1), b1=np.ones(1))
    model, training, rows = estimator.trained(plan, prepared), estimator.training(plan), []
    inputs = np.random.default_rng(0).standard_normal((13, study.size(40_000, 2000)))

    def scikit_learn(dtype: Any) -> Timed:
        voxels = np.ascontiguousarray(inputs.T, dtype)
        sampler = RBFSampler(gamma=0.02, n_components=1000, random_state=0).fit(voxels)
        ridge = Ridge().fit(sampler.transform(voxels[:2000]), voxels[:2000, 0])
        blocks = np.array_split(voxels, len(voxels) // 1000)
        return _timed(lambda: [ridge.predict(sampler.transform(block)) for block in blocks], len(voxels))

    double, single = scikit_learn(np.float64), scikit_learn(np.float32)
    safe = f"float32 moves an STFR3 estimate by at most {float(model['float32_change']):.2%} of its uncertainty"
    for dtype, against, theirs in ((np.float64, 64, double), (np.float32, 64, double), (np.float32, 32, single)):
        ours = _timed(
            partial(regress, model["frequencies"][:, :13], model["weights"][:1], inputs, dtype), inputs.shape[1], 9
        )
        name = f"PERK in {dtype.__name__}, 13 inputs by 1,000 features, a voxel"
        rows.append(_row(name, ours, f"scikit-learn in float{against}", theirs, safe * (dtype is np.float32)))
    matrix = np.random.default_rng(0).random((1000 + len(training.regression.names) + 1, BLOCK))
    moments = _timed(lambda: training.moments(0, model), min(SHARD, training.samples), 5)
    return [
        *rows,
        _row(
            "PERK's moments, simulation included, a sample",
            moments,
            "SYRK alone",
            _timed(lambda: matrix @ matrix.T, BLOCK, 15),
        ),
    ]


def _signals(study: Study) -> Rows:
    model = load_job(preset_tables("stfr3-perk")).model()
    b0, b1 = np.linspace(-30, 30, 4096), np.linspace(0.8, 1.2, 4096)
    ours = _timed(lambda: model.signal(_WHITE | {"b0": b0, "b1": b1}).T, len(b0), 9)
    theirs = _timed(lambda: Mixture.of_three_pools(_WHITE).signal(model.scans, b0[::8], b1[::8]), len(b0[::8]))
    check = f"largest difference {np.abs(ours[1][::8] - theirs[1]).max():.0e}"
    return [_row("Three-pool STFR, 11 scans of a tissue", ours, "batched scipy.linalg.expm", theirs, check)]


def _lsq(study: Study) -> Rows:
    estimator = load_job(tables := preset_tables("spgr-dess-vpm") | {"estimator": {"method": "lsq"}}).estimator()
    batch, plan, prepared = _prepared(estimator, _brain_signals(study, tables), NOISE)
    ours, some = (
        _timed(lambda: estimator.fit(batch, plan, prepared), len(batch), 5),
        batch.signals[: study.size(300, 10)],
    )
    theirs = _timed(lambda: [baselines.spgr_dess_misfit(signal) for signal in some], len(some))
    check = f"misfit no higher in {np.mean(ours[1]['rmse'][: len(some)] <= np.array(theirs[1]) * (1 + 1e-6)):.1%}"
    return [_row("lsq with its uncertainty, a voxel", ours, "scipy.optimize.least_squares", theirs, check)]


def _src(study: Study) -> Rows:
    three = preset_tables("mcdespot")
    priors = {name: prior for name, prior in three["model"]["priors"].items() if "csf" not in name}
    two = three | {"model": {"tissue": "two-pool-exchange", "priors": priors | {"t1_ie": {"uniform": [0.7, 2]}}}}
    signals = noisy(np.tile(clean_signal(three["scans"], "three-pool-csf", TISSUE), (study.size(40, 2), 1)), 4e-4)
    estimator, full = load_job(two).estimator(), load_job(three).estimator()
    ours = _timed(partial(estimator.fit, *_prepared(estimator, signals, 4e-4)), len(signals))
    flips = np.radians([dict(scan)["flip"] for scan in estimator.problem.model.scans])
    limits = np.transpose([(prior.low, prior.high) for prior in estimator.problem.free.values()]).copy()
    measured = np.hstack([part / part.mean(axis=1, keepdims=True) for part in np.split(signals, [8], axis=1)])
    theirs = _timed(
        lambda: [baselines.contract_one_by_one(voxel, flips, limits, 5000, 50, 7) for voxel in measured], len(signals)
    )
    check = f"mean MWF {ours[1]['mwf'].mean():.3f} and {np.mean(theirs[1]):.3f}"
    shifted = partial(full.fit, *_prepared(full, signals, 4e-4))
    hours = (each := _timed(shifted, len(signals))[0]) * BRAIN_VOXELS / 3.6e9
    return [
        _row("src, two pools on resonance, a voxel", ours, "a scalar numba loop", theirs, check),
        {
            "kernel": "src, three pools, a voxel",
            "ours (µs)": each,
            "check": f"{hours:.1f} core-hours for {BRAIN_VOXELS:,} voxels",
        },
    ]


def _gradient(study: Study) -> Rows:
    search = load_design(preset_tables("stfr-a")).profiles[0].search
    position, points = (
        search.space.random_position(np.random.default_rng(0)),
        search.make_points()[:: study.size(4, 60)],
    )
    model = ScanModel(search.space.scans(position), search.cost.tissue)
    both = _timed(lambda: search.cost.with_gradient(search.space, position, points), len(points), 7)
    return [
        _row(
            "Design A's cost, a tissue",
            _timed(lambda: search.cost.at(model, points), len(points), 7),
            "the cost with its gradient",
            both,
        )
    ]


def _best_of(passes: list[Rows]) -> Rows:
    """A busy machine only ever slows a run, so each side keeps its least time."""
    rows = []
    for same in zip(*passes, strict=True):
        row = same[0] | {key: min(row[key] for row in same) for key in same[0] if key.endswith("(µs)")}
        rows.append(row | ({"ratio": row["baseline (µs)"] / row["ours (µs)"]} if "ratio" in row else {}))
    return rows


def run(study: Study) -> Results:
    parts = (_perk, _nnls, _vpm, _signals, _lsq, _src, _gradient)
    with threadpool_limits(1):
        passes = [[row for part in parts for row in part(study)] for _ in range(study.size(3, 1))]
    return Results({"Kernels": _best_of(passes)})
