"""The studies, by name."""

import importlib
from dataclasses import replace
from pathlib import Path
from typing import Annotated

from hpcqmri.core.errors import InputError, suggest
from hpcqmri.core.schema import AnyCase, Table, word
from hpcqmri.io.paths import resolve
from hpcqmri.report.study import Results, write_study
from hpcqmri.spec.cluster import Cluster
from hpcqmri.spec.job_file import PathText
from hpcqmri.spec.validation import naming_source, read_source, validate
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


class StudyTable(Table):
    """`[study]`, which records a run's flags."""

    name: Annotated[str, AnyCase] | None = None
    quick: bool = False
    data: PathText | None = None


def _with_recorded_flags(study: Study, config: Path) -> Study:
    """Return the study with the flags that its file records. Those on the command line win."""
    content, base, source = read_source(config, "study")
    tables = {word(key): table for key, table in content.items()}
    with naming_source(source):
        flags = validate(StudyTable, tables.get("study", {}), "study")
        if flags.name not in (None, study.name):
            raise InputError(f"study.name = '{flags.name}' is another study than '{study.name}'; run that one")
        if study.name != "scaling" and set(tables) != {"study"}:
            raise InputError("--config goes with the study 'scaling', or takes a study's code/study.toml; leave it out")
        data = None
        if flags.data:
            data = resolve(base, flags.data)
    return replace(study, quick=study.quick or flags.quick, file=study.file or data)


def run_study(
    name: str, out: Path, cluster: Cluster, quick: bool, config: Path | None, data: Path | None
) -> tuple[Results, Path]:
    """Run a study, write its tables and its page, and return its results with the page."""
    if name not in STUDIES:
        raise InputError(f"there is no study '{name}'. {suggest(name, STUDIES)}")
    study = Study(name, out.absolute(), cluster, quick, data, config)
    if config:
        study = _with_recorded_flags(study, config)
    if study.file and name not in ("kernels", "scaling"):
        raise InputError("--data goes with the study 'kernels' or 'scaling'; leave it out")
    if (out / "index.html").exists() and not (out / _MARK).exists():
        raise InputError(f"{out} holds an index.html that no study wrote. Choose another folder")
    out.mkdir(parents=True, exist_ok=True)
    (out / _MARK).touch()
    module, title = STUDIES[name]
    results = importlib.import_module(f"hpcqmri.studies.{module}").run(study)
    if name != "scaling":  # which has recorded its settings too
        study.record({})
    if study.quick:
        title += " (quick: too small to judge by)"
    return results, write_study(study.folder, title, results)
