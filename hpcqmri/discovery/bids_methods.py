"""The methods of one `hpcqmri bids` command: their jobs, their folders, and which `--set` each takes."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from hpcqmri.core.errors import InputError, suggest
from hpcqmri.core.presets import preset
from hpcqmri.core.schema import word
from hpcqmri.discovery.auto_presets import AUTO, Mapper, suitable_presets
from hpcqmri.discovery.bids_app import bids_job
from hpcqmri.discovery.job_checks import widest_model
from hpcqmri.estimators import estimator_class
from hpcqmri.io.bids_suffixes import SUFFIXES
from hpcqmri.physics.sequences import SEQUENCES
from hpcqmri.spec.job import Job
from hpcqmri.spec.overrides import Override, parse_overrides
from hpcqmri.spec.validation import naming_source

log = logging.getLogger("hpcqmri")
_RESERVED = re.compile(r"(?i)|\..*|sub-.*|code|group|zarr|.*\.(tsv|json|html|log)")  # by the top folder's own files
_FOR_ONE_METHOD = re.compile(r"([^=]+):([^=:]+(=.*)?)", re.DOTALL)


class Method(NamedTuple):
    """One of a command's jobs."""

    folder: str  # its name inside the output folder
    job: Job
    is_automatic: bool = False  # chosen by `--preset auto`


class _Source(NamedTuple):
    """A job file or a preset."""

    file: Path
    preset: str | None = None
    is_automatic: bool = False

    @property
    def folder(self) -> str:
        return " ".join(self.file.stem.split())

    @property
    def flag(self) -> str:
        if self.preset:
            return f"--preset {self.preset}"
        return f"--job {self.file}"

    def job(self, root: Path, derivatives: Sequence[Path], overrides: Sequence[Override]) -> Job:
        if self.preset:
            return bids_job(root, None, self.preset, derivatives, overrides)
        return bids_job(root, self.file, None, derivatives, overrides)


class _Setting(NamedTuple):
    """One `--set`."""

    override: Override
    method: str | None  # the only one that it is for

    def may_be_for(self, folder: str) -> bool:
        return self.method is None or self.method.casefold() == folder.casefold()


def _settings(assignments: Sequence[str]) -> list[_Setting]:
    settings = []
    for assignment in assignments:
        method = None
        text = assignment
        named = _FOR_ONE_METHOD.fullmatch(assignment)
        if named:
            method = named[1].strip()
            text = named[2]
        settings.append(_Setting(parse_overrides([text])[0], method))
    return settings


def _sequence(job: Job) -> str | None:
    """Return the sequence of a job's scans, unless its model is a custom one."""
    if job.tables.model.is_custom:
        return None
    for table in job.tables.scans:
        if word(table.get("sequence")) in SEQUENCES:
            return str(word(table["sequence"]))
    return SUFFIXES[(job.tables.input.suffix or "").upper()].sequence


def _has_key(job: Job, override: Override) -> bool:
    """Return whether a key means anything to a job. Most tables have the same keys in every job."""
    match override.key.lower().split("."):
        case ["scans", key, *_]:
            sequence = _sequence(job)
            return sequence is not None and key in ("sequence", *SEQUENCES[sequence].model_fields)
        case ["estimator", key, *_]:
            return key in ("method", *estimator_class(job.method).Options.model_fields)
        case ["model", "priors", name, *_] | ["input", "known", name, *_]:
            if job.tables.model.is_custom:
                return name in job.tables.model.priors or job.signal_function.takes(name)
            return name in widest_model(job).parameters
    return True


def _takers(setting: _Setting, jobs: dict[str, Job]) -> list[str]:
    """Return the methods that a `--set` is for."""
    key = setting.override.key
    if setting.method:
        named = [folder for folder in jobs if setting.may_be_for(folder)]
        if not named:
            raise InputError(f"--set {setting.method}:{key} names no method here. {suggest(setting.method, jobs)}")
        return named
    if len(jobs) == 1:
        return list(jobs)
    takers = [folder for folder, job in jobs.items() if _has_key(job, setting.override)]
    if not takers:
        raise InputError(f"--set {key}: none of {', '.join(jobs)} has that key. Check its spelling, or leave it out")
    sequences = {_sequence(jobs[folder]) for folder in takers}
    if key.lower().startswith("scans.") and len(sequences) > 1:
        raise InputError(
            f"--set {key} would change the scans of {', '.join(takers)}, which are of different sequences. Say which"
            f" method it is for, as in --set {takers[0]}:{key}=VALUE"
        )
    return takers


def _require_own_folders(sources: Sequence[_Source]) -> None:
    seen: dict[str, _Source] = {}
    for source in sources:
        if _RESERVED.fullmatch(source.folder):
            raise InputError(
                f"--job {source.file}: its results would go to the folder '{source.folder}', a name that the output"
                " folder needs for itself. Rename the job file"
            )
        first = seen.setdefault(source.folder.casefold(), source)
        if first is not source:
            raise InputError(
                f"{first.flag} and {source.flag} would both write to the folder '{source.folder}'. Rename a job file"
            )


def _named_sources(job_files: Sequence[Path], presets: Sequence[str]) -> list[_Source]:
    """Return each source once, however often it was named."""
    files = [preset(name) for name in presets if name.lower() != AUTO]
    sources = [_Source(file, file.stem) for file in dict.fromkeys(files)]
    distinct = {(file.resolve(), file.stem): file for file in job_files}
    return sources + [_Source(file) for file in distinct.values()]


def _automatic_sources(root: Path, named: Sequence[_Source], mapper: Mapper) -> list[_Source]:
    """Return a preset for each kind of scan that none of the `named` methods is for."""
    covered = {(source.job(root, (), ()).tables.input.suffix or "").upper() for source in named}
    sources = []
    for chosen in suitable_presets(root.absolute(), mapper):
        if chosen.suffix not in covered:
            subjects = "1 subject" if chosen.subjects == 1 else f"{chosen.subjects:,} subjects"
            log.info("--preset auto takes %s for the %s scans of %s.", chosen.preset, chosen.suffix, subjects)
            sources.append(_Source(preset(chosen.preset), chosen.preset, is_automatic=True))
    return sources


def asks_for_several(job_files: Sequence[Path], presets: Sequence[str]) -> bool:
    """Return whether a command's methods each get a folder of their own."""
    return len(job_files) + len(presets) > 1 or AUTO in map(str.lower, presets)


def bids_methods(
    root: Path,
    job_files: Sequence[Path],
    presets: Sequence[str],
    derivatives: Sequence[Path],
    assignments: Sequence[str],
    mapper: Mapper = map,
) -> list[Method]:
    """Return a command's methods. `assignments` are those of `--set`, each perhaps after a method and a colon."""
    settings = _settings(assignments)
    sources = _named_sources(job_files, presets)
    if AUTO in map(str.lower, presets):
        sources += _automatic_sources(root, sources, mapper)
    _require_own_folders(sources)
    jobs = {}
    for source in sources:
        meant = [setting for setting in settings if setting.may_be_for(source.folder)]
        suffixes = [setting.override for setting in meant if setting.override.key.lower() == "input.suffix"]
        jobs[source.folder] = source.job(root, derivatives, suffixes)
    overrides: dict[str, list[Override]] = {folder: [] for folder in jobs}
    for setting in settings:
        takers = _takers(setting, jobs)
        if len(takers) < len(jobs) and not setting.method:
            log.info("--set %s is for %s.", setting.override.key, ", ".join(takers))
        for folder in takers:
            overrides[folder].append(setting.override)
    methods = []
    for source in sources:
        with naming_source(source.folder):
            job = source.job(root, derivatives, overrides[source.folder])
        methods.append(Method(source.folder, job, source.is_automatic))
    return methods
