"""The studies, by name."""

import importlib
from pathlib import Path

from hpcqmri.core.errors import InputError, suggest
from hpcqmri.report.study import Results, write_study
from hpcqmri.spec.cluster import Cluster
from hpcqmri.studies.study import Study

# Each module has `run(study) -> Results`.
STUDIES = {
    "whitaker": ("papers.whitaker", "Whitaker et al. (2020): myelin water from STFR"),
    "thesis": ("papers.thesis", "Nataraj (2018): T1 and T2, chapters 3 to 5"),
    "thesis-myelin": ("papers.thesis_myelin", "Nataraj (2018): myelin water from DESS, chapter 6"),
    "lankford": ("papers.lankford", "Lankford and Does (2013): the precision of mcDESPOT"),
    "deoni": ("papers.deoni", "Deoni and Kolind (2015): stochastic region contraction"),
    "motion": ("realistic.motion", "Registration, and B1 from AFI"),
    "myelin": ("realistic.myelin", "Myelin water in a head with mixed borders: protocols, denoising and free water"),
    "noise": ("realistic.noise", "NNLS's uncertainty and rules, and the Rician likelihood"),
    "kernels": ("speed.kernels", "Each kernel beside its baseline, on one core"),
    "whole-brain": ("speed.whole_brain", "Time, memory and files for a brain at 1 mm"),
    "cohort": ("speed.cohort", "A hundred subjects against a thousand"),
    "scaling": ("scaling.results", "How grid search, least squares and PERK scale"),
}
_MARK = ".hpcqmri-study"


def run_study(
    name: str, out: Path, cluster: Cluster, quick: bool, config: Path | None, data: Path | None
) -> tuple[Results, Path]:
    if name not in STUDIES:
        raise InputError(f"there is no study '{name}'. {suggest(name, STUDIES)}")
    for flag, value, owner in (("--config", config, "scaling"), ("--data", data, "kernels")):
        if value and name != owner:
            raise InputError(f"{flag} goes with the study '{owner}'; leave it out")
    if (out / "index.html").exists() and not (out / _MARK).exists():
        raise InputError(f"{out} holds an index.html that no study wrote. Choose another folder")
    out.mkdir(parents=True, exist_ok=True)
    (out / _MARK).touch()
    module, title = STUDIES[name]
    study = Study(out.absolute(), cluster, quick, config or data)
    results = importlib.import_module(f"hpcqmri.studies.{module}").run(study)
    return results, write_study(study.folder, title + " (quick: too small to judge by)" * quick, results)
