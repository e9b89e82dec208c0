"""A preset's job for the series in a folder, as a scanner or a converter left them."""

import json
import os
import re
import tomllib
from collections.abc import Sequence
from pathlib import Path

from hpcqmri.core.errors import InputError
from hpcqmri.core.presets import preset
from hpcqmri.core.remarks import Remarks, listed
from hpcqmri.discovery.cohort import find_subjects
from hpcqmri.discovery.reading import Reading
from hpcqmri.discovery.readings import READINGS
from hpcqmri.discovery.role_choice import choose_scan
from hpcqmri.discovery.series_choice import Series, Wanted, choose_series
from hpcqmri.discovery.sidecar_scans import sequence_in_bids
from hpcqmri.io.images import dicom
from hpcqmri.io.images.sidecar import sidecar_key
from hpcqmri.physics.sequences import Scan
from hpcqmri.spec.job import load_job
from hpcqmri.spec.scans import missing_keys, parse_scans

_PROFILE = "slice_profile = true  # a 2-D scan; give time_bandwidth and refocus_width if you know them\n"


def _is_hidden(relative: Path) -> bool:
    return any(name.startswith(".") for name in relative.parts)


def _images_in(folder: Path, convert_to: Path, remarks: Remarks) -> list[Path]:
    if not folder.is_dir():
        raise InputError(f"--from {folder} is no folder. Give one that holds DICOM, or NIfTI with sidecars")
    if dicom.holds_dicom(folder):
        from hpcqmri.io.images.dicom_conversion import convert

        images = convert(folder, convert_to, remarks)
        remarks.note(f"Converted the DICOM in {folder} to {len(images)} files in {convert_to}.")
        return images
    files = [path for path in folder.rglob("*") if not _is_hidden(path.relative_to(folder))]
    images = [path for path in files if path.name.lower().endswith((".nii", ".nii.gz"))]
    if not images:
        raise InputError(f"{folder} holds neither DICOM nor NIfTI files")
    return images


def _typed(path: Path) -> str:
    """Write a path as TOML, from the current folder."""
    typed = os.path.relpath(path)
    if typed.startswith(".."):
        typed = str(path.absolute())
    return json.dumps(typed, ensure_ascii=False)


def _job_text(text: str, paths: Sequence[Path], kind: type[Scan], b1: Series | None, keys: str = "") -> str:
    """Return a preset's `text` with these images in its input, and one table of scans that has these lines of keys."""
    images = "".join(f"    {_typed(path)},\n" for path in paths)
    hints = "".join(re.findall(r"^# (?:mask|noise) =.*\n", text, re.M))
    known = ""
    if b1:
        known = f"\n[input.known]\nb1 = {_typed(b1.paths[0])}\n"
    scans = f'[[scans]]\nsequence = "{kind.sequence}"  # its settings come from the sidecars\n{keys}'
    heading = text[: text.index("[input]")]
    rest = text[text.index("[model]") :]
    if "slice_profile" in keys:  # a profile tells b1 from 2 - b1, so its range may go beyond 1
        rest = re.sub(r"(?m)^(b1 = \{ uniform = \[[\d.]+), 1\] \}.*$", r"\1, 1.3] }", rest)
    return f"{heading}[input]\nimages = [\n{images}]\n{hints}{known}\n{scans}\n{rest}"


def _job_with_roles(
    text: str, reading: Reading, images: Sequence[Path], numbers: Sequence[int], remarks: Remarks
) -> str:
    """Return the job. DICOM seldom holds all the timings, so it has a line to fill in for each that is missing."""
    kind = reading.kind
    assert kind
    template = load_job(tomllib.loads(text))
    chosen, b1 = choose_scan(template, reading, images, numbers, remarks)
    missing = missing_keys(reading.said(template, chosen, kind, {}, remarks))
    lines = ""
    for key in missing:
        for line in re.findall(rf"(?m)^{key} = .*$", text):
            lines += f"# {line}\n"
    if missing:
        keys = listed([f"{sidecar_key(kind, key)} (`{key}`)" for key in missing])
        remarks.warn(f"The sidecars lack {keys}. Take that from the protocol, and fill it in under [[scans]].")
    job = _job_text(text, [file.image.path for file in chosen.files], kind, b1, lines)
    if not missing:
        find_subjects(load_job(tomllib.loads(job)))
    return job


def job_for_folder(name: str, folder: Path, convert_to: Path, numbers: Sequence[int], remarks: Remarks) -> str:
    """Return a preset's job for a folder. `numbers` are the series to choose among, if not all."""
    text = preset(name).read_text(encoding="utf-8")
    tables = tomllib.loads(text)
    if "scans" not in tables or "images" not in tables.get("input", {}):
        raise InputError(f"--from goes with a preset for one subject's images, such as mese-nnls, and '{name}' is none")
    wanted = Wanted.of(name, parse_scans(tables["scans"]))
    images = _images_in(folder, convert_to, remarks)
    reading = READINGS.get(wanted.kind.sequence)
    try:
        if reading:
            return _job_with_roles(text, reading, images, numbers, remarks)
        chosen, b1 = choose_series(images, wanted, numbers, "b1" in tables["input"].get("known", {}), remarks)
    except InputError as error:
        causes = "".join(f" {warning}" for warning in remarks.warnings)
        raise InputError(f"no {wanted.kind.title} series in {folder} suits preset '{name}'. {error}.{causes}") from None
    kind = wanted.kind
    if kind.may_null:
        kind = sequence_in_bids(chosen[0].volumes[0], "IRT1", remarks)
    keys = ""
    if kind.stimulated_echoes and chosen[0].sidecar.is_two_dimensional:
        keys = _PROFILE
    paths: list[Path] = []
    for series in chosen:
        paths += series.paths
    job = _job_text(text, paths, kind, b1, keys)
    find_subjects(load_job(tomllib.loads(job)))  # so that what is printed runs
    return job
