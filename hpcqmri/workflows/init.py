"""A preset's job for the series in a folder, as a scanner or a converter left them."""

import json
import os
import re
import tomllib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from pathlib import Path

from hpcqmri.core.errors import InputError
from hpcqmri.core.presets import preset
from hpcqmri.core.remarks import Remarks, listed
from hpcqmri.discovery import exports
from hpcqmri.discovery.cohort import find_subjects
from hpcqmri.discovery.sidecar_scans import sequence_in_bids
from hpcqmri.discovery.volumes import File, Volume, list_volumes, open_files, without_strays
from hpcqmri.io.bids_suffixes import usual_suffix
from hpcqmri.io.images import dicom
from hpcqmri.io.images.opening import open_image
from hpcqmri.io.images.sidecar import Part, Sidecar
from hpcqmri.physics.sequences import Scan
from hpcqmri.physics.sequences.base import Family, Timing
from hpcqmri.spec.job import load_job
from hpcqmri.spec.scans import parse_scans

_LOCALISER = re.compile(r"locali[sz]er|scout|survey|3.?pl(ane)?\b|\bloc\b")
_FILTERS = {"norm", "dis2d", "dis3d"}  # Siemens's, of the coils' shading and the gradients' distortion
_B1_MAP = re.compile(r"flip angle map|famp|tb1map|b1.?map")


@dataclass(frozen=True, eq=False)
class Series:
    name: str
    number: int | None
    files: list[File]
    volumes: list[Volume]
    exam: Path  # the folder of the series that may go with it

    @property
    def sidecar(self) -> Sidecar:
        return self.files[0].sidecar

    @property
    def paths(self) -> list[Path]:
        return [path for file in self.files for path in (file.image.path, file.imaginary) if path]

    def values(self, field: str) -> set[float]:
        return {round(value, 6) for volume in self.volumes if (value := getattr(volume.timing, field)) is not None}

    @property
    def patient(self) -> tuple[str, ...]:
        return tuple(map(self.sidecar.text, exports.PATIENT_KEYS))

    @property
    def treatment(self) -> Hashable:
        """What changes a series' intensities, though its settings are the same."""
        filters = frozenset(self.sidecar.text("ImageType").split()) & _FILTERS
        return filters, any(map(self.sidecar.text, ("ContrastBolusAgent", "ContrastBolusIngredient")))

    @property
    def place(self) -> Hashable:
        grid = self.files[0].image.grid
        return grid.shape, tuple(grid.spacing.round(2))


@dataclass(frozen=True)
class Wanted:
    """What a preset's scans are like."""

    kind: type[Scan]
    field: str  # of `Timing`: the one that must vary
    fewest: int

    @classmethod
    def of(cls, name: str, scans: Sequence[Scan]) -> "Wanted":
        kinds = {type(scan) for scan in scans}
        if len(kinds) != 1 or not usual_suffix(type(scans[0])):
            raise InputError(
                f"sidecars don't describe the scans of preset '{name}'. Print it without --from, and set its [[scans]]"
            )
        timings = [timing for scan in scans for timing in scan.timings()]
        field = next(key for key in Timing._fields if len({getattr(timing, key) for timing in timings}) > 1)
        return cls(kinds.pop(), field, 2 if field == "flip" or scans[0].family is Family.GRADIENT_ECHO else 3)

    def objection(self, series: Series) -> str | None:
        sidecar = series.sidecar
        named = sidecar.sequence
        inverted = bool(series.values("ti") - {0})
        if _LOCALISER.search(f"{sidecar.text('SeriesDescription')} {sidecar.text('ProtocolName')}".replace("_", " ")):
            return "a localiser"
        if sidecar.is_scanners_map or _is_b1_map(series):
            return "a map"
        if sidecar.has_mt_pulse:
            return "it has an MT pulse"
        if not series.values(self.field):
            return "no sidecar gives its settings" if not sidecar.values else "another sequence"
        if inverted != self.kind.may_null or (named and not inverted and named.family is not self.kind.family):
            return "another sequence"
        if self.field == "te" and len(series.values("te")) < self.fewest:
            return "too few echoes"
        return None


def _is_b1_map(series: Series) -> bool:
    sidecar = series.sidecar
    marks = f"{sidecar.text('ImageType')} {sidecar.text('ImageComments')} {sidecar.image.name.lower()}"
    return (
        len(series.volumes) == 1 and _B1_MAP.search(marks) is not None and "anat" not in sidecar.text("ImageComments")
    )


def _images_in(folder: Path, convert_to: Path, remarks: Remarks) -> list[Path]:
    if not folder.is_dir():
        raise InputError(f"--from {folder} is no folder. Give one that holds DICOM, or NIfTI with sidecars")
    if dicom.holds_dicom(folder):
        images = dicom.convert(folder, convert_to)
        remarks.note(f"Converted the DICOM in {folder} to {len(images)} files in {convert_to}.")
        return images
    files = [
        path for path in folder.rglob("*") if not any(part.startswith(".") for part in path.relative_to(folder).parts)
    ]
    images = [path for path in files if path.name.lower().endswith((".nii", ".nii.gz"))]
    if not images:
        raise InputError(f"{folder} holds neither DICOM nor NIfTI files")
    return images


def _all_series(images: Sequence[Path], left: dict[str, list[str]], remarks: Remarks) -> list[Series]:
    """Return the series in the order of their acquisition."""
    groups = exports.group_by_series(images)
    found = []
    for sidecars, exam, name in zip(groups, exports.exam_folders(groups), exports.names(groups), strict=True):
        kept = without_strays(sidecars, remarks)
        number = kept[0].number("SeriesNumber")
        try:
            if kept[0].part is Part.PHASE and not _B1_MAP.search(kept[0].text("ImageComments")):
                left.setdefault("phase images", []).append(kept[0].image.name.partition(".nii")[0])
                continue
            files = open_files(kept) if kept[0].part is not Part.PHASE else [File(open_image(kept[0].image), kept[0])]
            volumes = list_volumes(files, (), (), True, Remarks())
            found.append(Series(name, int(number) if number else None, files, volumes, exam))
        except InputError as error:
            left.setdefault(f"unreadable ({error})", []).append(name)
    return sorted(found, key=lambda series: series.number or 0)


def _choices(
    wanted: Wanted, suitable: Sequence[Series], left: dict[str, list[str]], remarks: Remarks
) -> list[list[Series]]:
    """Return the protocols, the best first. Each is a train, or series that differ in the one setting."""
    if wanted.field == "te":
        choices = [[series] for series in suitable]
    else:
        protocols: dict[Hashable, dict[frozenset[float], Series]] = {}
        for series in suitable:
            sidecar = series.sidecar
            first_echo = round(min(series.values("te"), default=0), 3)
            repetition = None if wanted.kind.may_null else frozenset(round(tr, 3) for tr in series.values("tr"))
            # Whole protocols in folders of their own may be different people's.
            folder = sidecar.image.parent if len(series.values(wanted.field)) >= wanted.fewest else series.exam
            protocol = protocols.setdefault(
                (series.place, series.patient, series.treatment, folder, sidecar.sequence, first_echo, repetition), {}
            )
            if earlier := protocol.get(setting := frozenset(series.values(wanted.field))):
                remarks.warn(f"{series.name} repeats {earlier.name}, so the later was taken. Choose with --series.")
            protocol[setting] = series
        choices = [list(protocol.values()) for protocol in protocols.values()]

    def size(choice: list[Series]) -> int:
        return len(set().union(*(series.values(wanted.field) for series in choice)))

    for choice in choices:
        if size(choice) < wanted.fewest:
            left.setdefault("no other series in its folder goes with it", []).extend(series.name for series in choice)
    return sorted((choice for choice in choices[::-1] if size(choice) >= wanted.fewest), key=size, reverse=True)


def _described(choice: Sequence[Series]) -> str:
    numbers = ",".join(str(series.number) for series in choice if series.number)
    return listed([series.name for series in choice], 12) + (f" (--series {numbers})" if numbers else "")


def _typed(path: Path) -> str:
    """Write a path as TOML, from the current folder."""
    relative = os.path.relpath(path)
    return json.dumps(str(path.absolute()) if relative.startswith("..") else relative, ensure_ascii=False)


def _job_text(text: str, choice: Sequence[Series], kind: type[Scan], b1: Series | None) -> str:
    images = "".join(f"    {_typed(path)},\n" for series in choice for path in series.paths)
    hints = "".join(re.findall(r"^# (?:mask|noise) =.*\n", text, re.M))
    known = f"\n[input.known]\nb1 = {_typed(b1.paths[0])}\n" if b1 else ""
    scans = f'[[scans]]\nsequence = "{kind.sequence}"  # its settings come from the sidecars\n'
    heading = text[: text.index("[input]")]
    rest = text[text.index("[model]") :]
    if kind.stimulated_echoes and choice[0].sidecar.is_two_dimensional:
        scans += "slice_profile = true  # a 2-D scan; give time_bandwidth and refocus_width if you know them\n"
        rest = re.sub(
            r"(?m)^(b1 = \{ uniform = \[[\d.]+), 1\] \}.*$", r"\1, 1.3] }", rest
        )  # a profile tells b1 from 2 - b1
    return f"{heading}[input]\nimages = [\n{images}]\n{hints}{known}\n{scans}\n{rest}"


def _b1_map(everything: Sequence[Series], choice: Sequence[Series], remarks: Remarks) -> Series | None:
    own = choice[0].paths[0].parent
    maps = [
        series
        for series in everything
        if _is_b1_map(series)
        and (series.paths[0].parent in (own, own.parent / "fmap") or series.exam == choice[0].exam)
        and (series.patient == choice[0].patient or not any(series.patient))
    ]
    maps = [series for series in maps if series.sidecar.is_angle_map] or maps
    if len(maps) > 1:
        remarks.warn(f"Any of {listed([series.name for series in maps])} could be the B1 map; the last was taken.")
    if maps:
        remarks.note(f"Took {maps[-1].name} as the B1 map.")
    return maps[-1] if maps else None


def job_for_folder(name: str, folder: Path, convert_to: Path, numbers: Sequence[int], remarks: Remarks) -> str:
    """Return a preset's job for a folder. `numbers` are the series to choose among, if not all."""
    text = preset(name).read_text(encoding="utf-8")
    tables = tomllib.loads(text)
    if "scans" not in tables or "images" not in tables.get("input", {}):
        raise InputError(f"--from goes with a preset for one subject's images, such as mese-nnls, and '{name}' is none")
    wanted = Wanted.of(name, parse_scans(tables["scans"]))
    left: dict[str, list[str]] = {}
    everything = _all_series(_images_in(folder, convert_to, remarks), left, remarks)
    suitable = []
    for series in everything:
        if objection := "not in --series" if numbers and series.number not in numbers else wanted.objection(series):
            left.setdefault(objection, []).append(series.name)
        else:
            suitable.append(series)
    choices = _choices(wanted, suitable, left, remarks)
    if not choices:
        found = "; ".join(f"{listed(names)}: {reason}" for reason, names in left.items())
        raise InputError(f"no {wanted.kind.title} series in {folder} suits preset '{name}'. It has {found}")
    chosen, *others = choices
    remarks.note(f"Took {_described(chosen)}.")
    b1 = _b1_map(everything, chosen, remarks) if "b1" in tables["input"].get("known", {}) else None
    for reason, names in left.items():
        if names := [name for name in names if not b1 or name != b1.name]:
            remarks.note(f"Left {listed(names, 20)}: {reason}.")
    if others:
        remarks.warn(f"There are other choices: {'; or '.join(map(_described, others))}.")
    kind = sequence_in_bids(chosen[0].volumes[0], "IRT1", remarks) if wanted.kind.may_null else wanted.kind
    job = _job_text(text, chosen, kind, b1)
    find_subjects(load_job(tomllib.loads(job)))  # so that what is printed runs
    return job
