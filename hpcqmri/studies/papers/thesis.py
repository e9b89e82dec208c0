"""Nataraj (2018), on T1 and T2: tables 3.1, 3.2, 4.1, 4.2 and 5.1, and figure 5.9."""

import numpy as np

from hpcqmri.core.arrays import Arrays
from hpcqmri.phantom import head
from hpcqmri.physics.model import ScanModel
from hpcqmri.report.study import Chart, Results, Rows
from hpcqmri.spec.design import load_design
from hpcqmri.spec.scans import parse_scans
from hpcqmri.studies.study import Study, Tables, by_row, clean_signal, noisy, preset_tables, rmse, spread
from hpcqmri.workflows.design import run_design

NOISE = 3.8607e-4
TE = 0.00467
TISSUES = {
    "white": {name: head.VALUES[head.WHITE][name] for name in ("m0", "t1", "t2")},
    "grey": {name: head.VALUES[head.GREY][name] for name in ("m0", "t1", "t2")},
}
_DIGITS = {"t1": 1, "t2": 2}  # in ms
_CHAPTER_3_SNR = {"t1": 93, "t2": 134}  # of white matter in the brightest image: ||y|| / ||noise||, for complex noise
_PRIORS = {"t1": {"loguniform": [0.4, 2.0]}, "t2": {"loguniform": [0.04, 0.2]}}
_GRID = {"t1": {"loguniform": [0.1, 10**0.5]}, "t2": {"loguniform": [0.01, 10**-0.5]}}


def _scans(sequence: str, flip: list[float], tr: list[float]) -> Tables:
    return {"sequence": sequence, "flip": flip, "tr": tr, "te": TE}


PROFILES = {
    "2 spgr + 1 dess": [_scans("spgr", [15, 5], [0.0122]), _scans("dess", [30], [0.0175])],
    "1 spgr + 1 dess": [_scans("spgr", [15], [0.0139]), _scans("dess", [10], [0.028])],
    "2 dess": [_scans("dess", [35, 10], [0.0244, 0.0175])],
}


def _job(scans: list[Tables], priors: Tables, estimator: Tables) -> Tables:
    return {"scans": scans, "model": {"tissue": "single", "priors": priors}, "estimator": estimator}


def _grid(points: int) -> Tables:
    return {name: prior | {"points": points} for name, prior in _GRID.items()}


def _row(title: dict[str, str], maps: Arrays, name: str, published: tuple[str, str]) -> dict[str, str]:
    """Return a row of the table. The first axis of the maps holds the tissues."""
    row = title | {"ms": name}
    for tissue, values, theirs in zip(TISSUES, 1000 * maps[name], published, strict=True):
        row[tissue] = spread(values, _DIGITS[name])
        row[f"{tissue}, published"] = theirs
    return row


def _chapter_3(study: Study) -> dict[str, Rows]:
    """Fit two cubes of tissue. Their touching faces are left out, as the thesis leaves out the edges of its regions."""
    side = study.size(28, 6)
    flat = by_row(list(TISSUES.values()), side**3)
    truth = {name: values.reshape(2 * side, side, side) for name, values in flat.items()}
    cases = {
        "Table 3.1": ("t1", _scans("spgr", [5, 30], [0.0122]), {}, [
            ("832.7 ± 15.6", "1332 ± 34.9"), ("832.7 ± 15.6", "1332 ± 34.9"), ("834.0 ± 2.77", "1332.2 ± 6.3"),
        ]),
        "Table 3.2": ("t2", _scans("dess", [45], [0.0175]), {"t1": truth["t1"]}, [
            ("68.13 ± 1.64", "95.86 ± 3.21"), ("79.36 ± 2.18", "110.2 ± 4.19"), ("76.40 ± 0.411", "111.57 ± 0.88"),
        ]),
    }  # fmt: skip
    tables: dict[str, Rows] = {}
    for title, (name, scans, known, published) in cases.items():
        clean = clean_signal([scans], "single", truth)
        noise = float(clean[0].max() / _CHAPTER_3_SNR[name] / np.sqrt(2))
        tables[title] = []
        for method, theirs in zip(("moments", "lsq", "regularized"), published, strict=True):
            estimates = study.fit(_job([scans], {}, {"method": method}), noisy(clean, noise), noise, **known)[name]
            inner = {name: np.array([estimates[: side - 1], estimates[side + 1 :]])}
            tables[title].append(_row({"method": method}, inner, name, theirs))
    return tables


def table_4_1() -> Rows:
    """Return the worst bounds over the tight and the broad ranges, at the published designs."""
    search = load_design(preset_tables("t1t2-minmax")).profiles[0].search
    rows = []
    assert search.make_broad_points
    published = {
        "tight": ("28, 1.3, 4.0", "27, 2.8, 4.9", "21, 1.5, 3.5"),
        "broad": ("154, 9.1, 17.7", "169, 8.8, 17.9", "113, 6.0, 12.2"),
    }
    for ranges, points in (("tight", search.make_points()), ("broad", search.make_broad_points())):
        for (profile, scans), theirs in zip(PROFILES.items(), published[ranges], strict=True):
            model = ScanModel(parse_scans(scans), search.cost.tissue)
            t1, t2 = 1000 * np.sqrt(search.cost.variances(model, points).max(axis=1))
            ours = f"{t1:.0f}, {t2:.1f}, {1000 * search.cost.at(model, points).max():.1f}"
            rows.append({"profile": profile, "ranges": ranges, "sd(t1), sd(t2), cost (ms)": ours, "published": theirs})
    return rows


def _own_designs(study: Study) -> Rows:
    content = preset_tables("t1t2-minmax")
    content["design"] |= study.size({}, {"starts": 2})
    optima = run_design(load_design(content), study.folder / "design", study.cluster).optima
    rows = []
    for profile in PROFILES:
        least = min(optimum["cost"] for optimum in optima if optimum["profile"] == profile)
        rows.append({"profile": profile, "least tight cost (ms)": 1000 * least})
    return rows


def _table_4_2(study: Study) -> Rows:
    truth = by_row(list(TISSUES.values()), study.size(10_000, 100))
    rows = []
    published = {
        "t1": [("830 ± 17", "1330 ± 30"), ("830 ± 15", "1330 ± 24"), ("830 ± 14", "1330 ± 24")],
        "t2": [("80 ± 1.0", "110 ± 1.4"), ("80 ± 2.1", "110 ± 3.0"), ("79.6 ± 0.94", "110 ± 1.6")],
    }
    for number, (profile, scans) in enumerate(PROFILES.items()):
        job = _job(scans, _grid(study.size(1000, 100)), {"method": "vpm"})
        maps = study.fit(job, noisy(clean_signal(scans, "single", truth), NOISE), NOISE)
        rows += [_row({"profile": profile}, maps, name, theirs[number]) for name, theirs in published.items()]
    return rows


def _chapter_5(study: Study) -> tuple[Rows, Rows]:
    """Return table 5.1, on three estimators, and figure 5.9, on PERK when it is trained for the wrong noise."""
    scans = PROFILES["2 spgr + 1 dess"]
    truth = by_row(list(TISSUES.values()), study.size(10_000, 100))
    b1 = np.random.default_rng(5).uniform(0.8, 1.2, truth["t1"].shape)
    signals = noisy(clean_signal(scans, "single", truth | {"b1": b1}), NOISE)
    methods = {
        "vpm": (_job(scans, _grid(study.size(500, 50)), {"method": "vpm", "clusters": 20}), {
            "t1": ("832.1 ± 17.2", "1331.5 ± 31.1"), "t2": ("79.61 ± 0.988", "110.02 ± 1.40"),
        }),
        "lsq (published: PGPM)": (_job(scans, _GRID, {"method": "lsq"}), {
            "t1": ("832.1 ± 16.2", "1331.2 ± 29.7"), "t2": ("79.60 ± 0.952", "110.02 ± 1.35"),
        }),
        "perk": (_job(scans, _PRIORS, study.perk()), {
            "t1": ("833.0 ± 16.5", "1332.1 ± 30.4"), "t2": ("79.46 ± 0.978", "109.91 ± 1.35"),
        }),
    }  # fmt: skip
    table = []
    figure = []
    for method, (job, published) in methods.items():
        maps = study.fit(job, signals, NOISE, b1=b1)
        table += [_row({"method": method}, maps, name, theirs) for name, theirs in published.items()]
    for factor in 2.0 ** np.arange(-4, 5, study.size(1, 4)):
        job = _job(scans, _PRIORS, study.perk(samples=60_000))
        maps = study.fit(job, signals, NOISE * factor, b1=b1)
        for name in ("t1", "t2", "m0"):
            error = rmse(maps[name] / truth[name], 1)
            figure.append({"parameter": name, "training noise / true noise": factor, "relative RMSE": error})
    return table, figure


def run(study: Study) -> Results:
    """Return our versions of the thesis's tables, beside its own numbers."""
    tables = _chapter_3(study) | {
        "Table 4.1": table_4_1(),
        "Our designs": _own_designs(study),
        "Table 4.2": _table_4_2(study),
    }
    tables["Table 5.1"], tables["Figure 5.9"] = _chapter_5(study)
    caption = "Published: least at the true noise, and within 10% of that from 0.36 to 1.7 times it."
    chart = Chart(
        "Figure 5.9", caption, tables["Figure 5.9"], "training noise / true noise", "relative RMSE", "parameter", "xy"
    )
    return Results(tables, [chart])
