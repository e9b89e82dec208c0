"""Search for a myelin protocol for `three-pool-mt`, and judge it on tissues that the search never saw.

    python -m tests.benchmarks.myelin_protocol [STARTS]

Every candidate has design A's time, and no scan has over twice the RF power of its strongest. Every echo has design A's
read-out, and so its noise. A candidate wins if it has less error and more slope than design A on both sets of tissues.
As the best of several may win by chance, a winner is judged again on fresh ones.
"""

import sys
import warnings
from dataclasses import replace

import numpy as np
import tomli_w

import hpcqmri
from hpcqmri.core.presets import preset
from hpcqmri.design.criteria import Cost, Criterion, Points, sobol_points
from hpcqmri.design.search import Search
from hpcqmri.design.slot import Slot
from hpcqmri.design.space import Space
from hpcqmri.physics.priors import uniform
from hpcqmri.physics.sequences import Dess, Mese, Stfr
from hpcqmri.physics.sequences.settings import Count
from hpcqmri.spec.job import load_job
from tests import reference_mt

NOISE = 0.004
READOUT = 0.006  # s from one echo to the next
FIELDS = {"b0": uniform(-50, 50), "b1": uniform(0.8, 1.2)}
DESIGN_A = load_job(preset("stfr3-mt-perk")).problem()
TIME = sum(scan.duration for scan in DESIGN_A.model.scans)
POWER = 2 * max(scan.rf_power for scan in DESIGN_A.model.scans)


class StfrTrain(Stfr):
    """STFR with several echoes in one repetition. Without a tip-up it is a multi-echo SPGR."""

    echoes: Count

    @property
    def volumes(self):
        return self.echoes

    def simulate(self, tissue, table, settings, out):
        for echo in range(int(settings["echoes"].max())):
            later = settings[settings["echoes"] > echo]
            later["te"] += echo * READOUT
            later["row"] += echo
            later["fresh"] = 1
            super().simulate(tissue, table, later, out)


def stfr(echoes):
    fixed = {"echoes": echoes, "t_spoil": 0.0028, "te": 0.004, "pulse_duration": 0.001}
    shortest = 0.002 + READOUT * echoes
    ranges = {"flip": (1, 60), "tip_up": (0, 60), "tip_up_phase": (-180, 180), "t_free": (shortest, shortest + 0.02)}
    return (Slot(StfrTrain, fixed, ranges, 0),)


DESS = (Slot(Dess, {"te": 0.004, "pulse_duration": 0.001}, {"flip": (1, 60), "tr": (0.0168, 0.04)}, 1),)
CANDIDATES = {
    "10 STFR": stfr(1) * 10,
    "7 STFR of 2 echoes": stfr(2) * 7,
    "6 STFR, and 2 of 3 echoes": stfr(1) * 6 + stfr(3) * 2,
    "7 STFR and 2 DESS": stfr(1) * 7 + DESS * 2,
    "5 STFR of 2 echoes and 2 DESS": stfr(2) * 5 + DESS * 2,
    "4 STFR, 1 of 4 echoes and 3 DESS": stfr(1) * 4 + stfr(4) + DESS * 3,
}


def searcher(slots):
    points = sobol_points(DESIGN_A.free | FIELDS, 2048, seed=0)
    values = DESIGN_A.constrained(points.values, np.random.default_rng(0)) | {"m0": np.ones(len(points))}
    spreads = {name: prior.standard_deviation for name, prior in DESIGN_A.free.items()}
    cost = Cost(DESIGN_A.model.tissue, (*DESIGN_A.free, "m0"), {}, {"mwf": 1.0}, NOISE, prior_sd=spreads)
    return Search(Space(slots, TIME, POWER), cost, Criterion("bayesian"), lambda: Points(values, points.weights))


def best_scans(slots, starts):
    """Return the best design as a job's tables, one for each echo."""
    search = searcher(slots)
    rough = min((search.rough_start(seed) for seed in range(starts)), key=lambda found: found["cost"])
    found = search.polish(rough["position"], 0)
    tables = []
    for scan in search.space.scans(found["position"], rounded=True):
        table = scan.as_table()
        tables += [table | {"te": round(scan.te + echo * READOUT, 6)} for echo in range(table.pop("echoes", 1))]
    return tables


def unseen_tissues(count, seed):
    """White matters around the two published semisolids, in physical terms and so not from the search's prior."""
    random = np.random.default_rng(seed)
    for number in range(count):
        example = (reference_mt.AFTER_STANISZ, reference_mt.AFTER_WANG)[number % 2]
        varied = {name: value * random.uniform(0.85, 1.15) for name, value in vars(example).items()}
        yield reference_mt.Tissue(
            **varied | {"m0": 1.0, "mwf": random.uniform(0.06, 0.22), "b0": random.uniform(-30, 30)}
        )


def signal(tables, tissue, spread):
    """Return magnitudes by the slow reference, for a Gaussian spread of frequencies across the voxel, in Hz."""
    shifts, weights = np.polynomial.hermite_e.hermegauss(3 if spread else 1)
    total = 0
    for shift, weight in zip(shifts, weights / weights.sum(), strict=True):
        shifted = replace(tissue, b0=tissue.b0 + shift * spread)
        total = total + weight * np.concatenate([reference_mt.echoes_of(table, shifted) for table in tables])
    return np.abs(total)


def judged(tables, count=40, seed=1, voxels=200):
    """Return the RMS error of tissues' mean MWF, and its slope: in an ideal scanner, and with errors in the fields."""
    random = np.random.default_rng(seed + 1)
    signals, known, truth = [], {"b0": [], "b1": []}, []
    for imperfect in (0, 1):
        for tissue in unseen_tissues(count, seed):
            b0 = tissue.b0 + imperfect * random.normal(0, 2)
            b1 = tissue.b1 * (1 + imperfect * random.normal(0, 0.02))
            for mwf in (tissue.mwf, 0.8 * tissue.mwf):
                signals.append(signal(tables, replace(tissue, mwf=mwf), spread=3.0 * imperfect))
                known["b0"].append(b0)
                known["b1"].append(b1)
                truth.append(mwf)
    clean = np.repeat(np.array(signals)[:, None], voxels, axis=1)
    noisy = np.abs(clean + NOISE * (random.standard_normal(clean.shape) + 1j * random.standard_normal(clean.shape)))
    known = {name: np.repeat(np.array(values)[:, None], voxels, axis=1) for name, values in known.items()}
    job = {"scans": tables, "model": {"tissue": "three-pool-mt"}, "estimator": {"method": "perk"}}
    found = hpcqmri.fit(job, noisy, known=known, noise=NOISE, workers=1)["mwf"].mean(axis=1).reshape(2, count, 2)
    truth = np.reshape(truth, found.shape)
    errors = np.sqrt(((found - truth)[..., 0] ** 2).mean(axis=1))
    slopes = np.diff(found).sum(axis=(1, 2)) / np.diff(truth).sum(axis=(1, 2))
    return errors, slopes


def reported(name, tables, **tissues):
    errors, slopes = judged(tables, **tissues)
    print(f"{name}: errors {errors.round(3)}, slopes {slopes.round(2)}", flush=True)
    return errors, slopes


def winners(candidates, **tissues):
    design_a = [scan.as_table() for scan in DESIGN_A.model.scans]
    usual_errors, usual_slopes = reported("design A", design_a, **tissues)
    better = {}
    for name, tables in candidates.items():
        errors, slopes = reported(name, tables, **tissues)
        if (errors < usual_errors).all() and (slopes > usual_slopes).all():
            better[name] = tables
    return better


def main(starts=4):
    warnings.simplefilter("ignore")
    gentlest = Mese(echoes=1, echo_spacing=0.01, refocus=60)
    print(f"One spin echo of 60° needs {gentlest.squared_angles / POWER:.3f} s of the {TIME:.4f} s at this power.")
    found = {name: best_scans(slots, starts) for name, slots in CANDIDATES.items()}
    for name, tables in winners(winners(found), count=120, seed=3).items():
        print(f"# {name} wins.\n{tomli_w.dumps({'scans': tables})}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
