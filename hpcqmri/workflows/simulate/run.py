"""Noisy images of a phantom, or a cohort of them, with their truth and a job that maps them."""

import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from hpcqmri.core.errors import InputError
from hpcqmri.io.storage.files import plain, remove_partials, write_json, write_text
from hpcqmri.io.storage.receipts import Receipt
from hpcqmri.runtime.session import STATE, open_session, raise_first_error
from hpcqmri.runtime.tasks import Task
from hpcqmri.spec.cluster import Cluster
from hpcqmri.spec.job import Job
from hpcqmri.spec.recipe import Recipe, Settings
from hpcqmri.spec.validation import naming_source
from hpcqmri.workflows.code_file import code_path, write_code_file
from hpcqmri.workflows.job_tables import job_tables, what_is_missing
from hpcqmri.workflows.simulate.files import (
    IMAGES,
    LESION_MASK,
    TRUE_STEM,
    TRUTH,
    bids_suffix,
    in_sessions,
    remove_subjects,
    truth_file,
    write_subject,
)
from hpcqmri.workflows.simulate.plan import Simulation, plan_simulation
from hpcqmri.workflows.simulate.raw_scans import AFI, AFI_FILES
from hpcqmri.workflows.simulate.study_design import with_further_protocols
from hpcqmri.workflows.simulate.study_files import ANATOMICAL_IMAGE, write_tables

_NOT_IN_SIDECARS = ("sequence", "refocus", "later_refocus", "slice_profile", "efficiency", "pulse_duration")
_HEADING = "# Written by `hpcqmri simulate`."


def _input_for(job: Job, simulation: Simulation, label: str) -> Settings:
    """Return the simulation's files, as the `[input]` of a job. Without a cohort, `label` is its only subject's."""

    def path(pattern: str) -> str:
        if simulation.settings.subjects:
            return pattern
        return pattern.replace("{subject}", label)

    def of_session(pattern: str) -> str:
        return path(in_sessions(simulation, pattern))

    suffix = bids_suffix(simulation)
    files: Settings
    if suffix:
        files = {"bids": ".", "suffix": suffix}
    else:
        files = {"images": of_session(IMAGES)}
    files["mask"] = path(f"{TRUE_STEM}_desc-brain_mask.nii.gz")
    files["labels"] = path(f"{TRUE_STEM}_dseg.nii.gz")
    if simulation.settings.lesions:
        files["lesions"] = of_session(LESION_MASK)
    files["noise"] = simulation.noise[0] if np.ptp(simulation.noise) == 0 else simulation.noise
    known: Settings = {name: of_session(truth_file(parameter)) for name, parameter in simulation.known.items()}
    if simulation.settings.afi and "b1" in known:
        known["b1"] = {
            "path": of_session(AFI_FILES[0]),
            "second": of_session(AFI_FILES[1]),
            "scan": AFI.model_dump(exclude_none=True),
        }
    files["known"] = job.tables.input.known | known
    return files


def _not_in_sidecars(scan: Settings) -> Settings:
    return {key: value for key, value in scan.items() if key in _NOT_IN_SIDECARS}


def _job_for(job: Job, simulation: Simulation, label: str) -> Settings:
    """Return the tables of the job that maps the simulation."""
    files = _input_for(job, simulation, label)
    b1 = files["known"].get("b1")
    tables = Recipe.of(job, job.problem()).as_job(files, brief=True)
    if simulation.settings.afi and "b1" in simulation.known:
        tables["input"]["known"]["b1"] = b1
    # The scans and the priors keep the user's spelling.
    tables["scans"] = job.tables.scans
    if bids_suffix(simulation):  # whose sidecars hold the rest
        tables["scans"] = [_not_in_sidecars(scan) for scan in job.tables.scans[:1]]
    for key in ("drop", "gain"):  # they describe the user's files, not these
        tables["input"].pop(key, None)
    tables["model"].pop("priors", None)
    if job.tables.model.priors:
        tables["model"]["priors"] = job.tables.model.priors
    tables["anatomy"] = job.tables.anatomy.model_dump(exclude_defaults=True, exclude={"image"})
    if simulation.settings.sessions:
        tables["anatomy"]["image"] = ANATOMICAL_IMAGE
    tables["output"] = job.tables.output.model_dump(exclude_defaults=True) | {"dir": "derivatives/hpcqmri"}
    return {name: _for_toml(table) for name, table in tables.items() if table}


def _for_toml(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _for_toml(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_for_toml(item) for item in value]
    if isinstance(value, float):
        return float(value)  # NumPy's is a subclass
    return plain(value)


def _write_code(job: Job, simulation: Simulation, out: Path) -> None:
    tables = job_tables(job, code_path(out, "simulate").parent)
    tables["simulate"] = simulation.settings.model_dump() | {"labels": simulation.labels}
    comments = ["To simulate this again, run: hpcqmri simulate simulate.toml --out DIR", *what_is_missing(job)]
    if not simulation.settings.noise and not job.tables.input.noise:
        comments.append(f"The noise was chosen automatically: {simulation.noise[0]:.4g}, for a peak SNR of 100.")
    for name, (low, high) in simulation.field_ranges.items():
        comments.append(f"The field {name} was kept within {low:.4g} to {high:.4g}, by the job's prior.")
    write_code_file(out, "simulate", tables, comments)


def _require_series_of_their_own(protocols: list[Simulation]) -> None:
    """Refuse protocols that only sidecars could tell apart, unless each is a BIDS series with a suffix of its own."""
    settings = protocols[0].settings
    if not settings.also and settings.sites == 1:
        return
    names = ["the job", *(f"preset '{name}'" for name in settings.also)]
    taken: dict[str, str] = {}
    for name, protocol in zip(names, protocols, strict=True):
        suffix = bids_suffix(protocol)
        if suffix is None:
            raise InputError(f"`also` and `sites` write a BIDS dataset, and BIDS has no name for the scans of {name}")
        if suffix in taken:
            raise InputError(f"{taken[suffix]} and {name} would both write *_{suffix} images. Leave one out")
        taken[suffix] = name


def _write_once(protocols: list[Simulation], out: Path, number: int, label: str, receipts: Path) -> None:
    """Write a subject, unless a run that was cut off has left it whole."""
    receipt = Receipt(receipts / f"sub-{label}.json", root=out)
    if receipt.is_honoured():
        return
    folders = [out / f"sub-{label}", out / TRUTH / f"sub-{label}"]
    for folder in folders:
        for inner in folder.glob("**/"):
            remove_partials(inner)
    write_subject(protocols, out, number, label)
    receipt.write(folders)


def _refuse_to_replace(simulation: Simulation, out: Path, is_ours: bool) -> None:
    """Refuse a folder in which the simulation would replace a user's file. It `is_ours` if one was written there."""
    if not is_ours:
        foreign = [*out.glob("job.toml"), *out.glob("sub-*"), *out.glob("dataset_description.json")]
        if foreign:
            raise InputError(f"{foreign[0]} exists, and `hpcqmri simulate` didn't write it. Choose another folder")
    if simulation.settings.sessions and (out / "participants.tsv").exists() and not any(out.glob(f"{TRUTH}/*/ses-*")):
        raise InputError(f"{out / 'participants.tsv'} would be replaced by this simulation. Choose another folder")
    if simulation.labels and simulation.labels.resolve().is_relative_to((out / TRUTH).resolve()):
        raise InputError(f"{simulation.labels} would be replaced by this simulation. Choose another folder")


def simulate(job: Job, out: Path, cluster: Cluster, overrides: Mapping[str, Any]) -> Path:
    """Simulate a job's scans into `out`, and return the job file that maps them. `overrides` go over `[simulate]`."""
    with naming_source(job.name):
        simulation = plan_simulation(job, overrides)
        protocols = with_further_protocols(simulation)
        _require_series_of_their_own(protocols)
        labels = [f"{number + 1:02}" for number in range(simulation.settings.subjects or 1)]
        mapping_job = tomli_w.dumps(_job_for(job, simulation, labels[0]))
    out = out.absolute()
    job_file = out / "job.toml"
    unfinished = out / STATE / "simulating"  # holds a receipt for each subject, until all are written
    if job_file.exists():
        is_ours = job_file.read_bytes().startswith(_HEADING.encode())
    else:
        is_ours = unfinished.exists()
    _refuse_to_replace(simulation, out, is_ours)
    with open_session(out, cluster) as session:
        receipts = unfinished / simulation.key()
        resumes = receipts.exists()
        unfinished.mkdir(exist_ok=True)
        job_file.unlink(missing_ok=True)  # it is written last, so that half a simulation can't be mapped
        if is_ours and not resumes:
            for earlier_receipts in unfinished.iterdir():
                shutil.rmtree(earlier_receipts)
            remove_subjects(out)
            (out / "dataset_description.json").unlink(missing_ok=True)
            (out / ".bidsignore").unlink(missing_ok=True)
        receipts.mkdir(exist_ok=True)
        _write_code(job, simulation, out)
        if bids_suffix(simulation):
            description = {"Name": "A cohort simulated by hpcqmri", "BIDSVersion": "1.11.0", "DatasetType": "raw"}
            write_json(out / "dataset_description.json", description)
            write_text(out / ".bidsignore", "job.toml\nhpcqmri.log\n")
        if simulation.settings.sessions:
            write_tables(out, labels, simulation.settings)
        tasks = [
            Task(f"simulate-{label}", "simulate", _write_once, (protocols, out, number, label, receipts))
            for number, label in enumerate(labels)
        ]
        raise_first_error(session.run(tasks))
        write_text(job_file, f"{_HEADING}\n\n{mapping_job}")
        shutil.rmtree(unfinished)
    return job_file
