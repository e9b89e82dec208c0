"""The export task, which commits a subject's results; and the tasks that make parts of a large subject's ahead."""

import contextlib
import math
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Literal, NamedTuple

from pydantic import Field

from hpcqmri.arrays import Array
from hpcqmri.derivatives.outputs import SPECTRUM, STATUS, Output, every_output, files_of, views_name
from hpcqmri.derivatives.records import MapSummary, Results
from hpcqmri.derivatives.sidecars import provenance, write_sidecars, write_transforms
from hpcqmri.estimators.status import Status
from hpcqmri.io import store
from hpcqmri.io.files import await_file, is_listed, read_own_json, write_json, write_tsv
from hpcqmri.io.fingerprints import InputFile, OwnFile
from hpcqmri.schema import Record
from hpcqmri.spec.subjects import Subject
from hpcqmri.workflows.mapping import statistics
from hpcqmri.workflows.mapping.exporter import Exporter, Findings
from hpcqmri.workflows.mapping.map_writer import FORMS, Form
from hpcqmri.workflows.mapping.places import Places
from hpcqmri.workflows.mapping.workspace import LARGE_GRID, Workspace


class Part(NamedTuple):
    kind: Form | Literal["summary", "findings"]
    label: str = "all"  # of the map

    def __str__(self) -> str:
        return f"{self.label}-{self.kind}"


class _Made(Record):
    files: list[str] = Field(default_factory=list)
    summary: MapSummary | None = None
    findings: Findings | None = None


def _has_summary(output: Output) -> bool:
    return output is not STATUS and output is not SPECTRUM


def parts_of(subject: Subject) -> list[Part]:
    outputs = every_output(subject)
    summaries = [Part("summary", output.label) for output in outputs if _has_summary(output)]
    return [Part("findings"), *summaries, *(Part(form, output.label) for output in outputs for form in FORMS)]


@contextlib.contextmanager
def _row_reader(workspace: Workspace) -> Iterator[Callable[[int], Array]]:
    """A small subject's chunks can be read only whole, so they are turned into rows first."""
    fitted = workspace.columns("fitted")
    if math.prod(workspace.ingested.shape) >= LARGE_GRID:
        yield lambda row: fitted.read(0, fitted.voxels, row)
        return
    with store.spool(workspace.folder, fitted.voxels) as table:
        for number in range(fitted.chunks):
            for row, values in enumerate(fitted.read_chunk(number)):
                table.write(row, fitted.span(number).start, values)
        yield table.read


def _make(part: Part, exporter: Exporter, places: Places) -> _Made:
    subject = exporter.subject
    if part.kind == "findings":
        return _Made(findings=exporter.survey(places.cache(subject)), files=[views_name(subject.name.prefix)])
    output = next(output for output in every_output(subject) if output.label == part.label)
    if part.kind == "summary":
        return _Made(summary=exporter.summarise(output))
    exporter.write(output, [part.kind])
    return _Made(files=[exporter.writer.name(output, part.kind)])


def _ahead(subject: Subject, places: Places, part: Part) -> Path:
    """Inside the permit, on the output's file system, from where a rename commits it."""
    return places.permit.folder / f"{subject.name.prefix}.{part}"


def write_ahead(subject: Subject, places: Places, token: str, part: Part) -> None:
    """The task that makes one part of a large subject's results, for `export` to gather."""
    workspace = Workspace(places.workspace(subject.name.prefix, token))
    with places.permit.staging() as staged, _row_reader(workspace) as read_row:
        root = staged / "part"
        write_json(root / "made.json", _make(part, Exporter(subject, workspace, root, read_row), places))
        places.permit.withdraw(staged, _ahead(subject, places, part))
        root.rename(_ahead(subject, places, part))


def _made_ahead(part: Part, exporter: Exporter, places: Places) -> _Made | None:
    """Its files are moved to the exporter's."""
    folder = _ahead(exporter.subject, places, part)
    content = read_own_json(await_file(folder / "made.json")) if is_listed(folder) else None
    if content is None:
        return None
    made = _Made.model_validate(content)
    (folder / "made.json").unlink()  # if this task dies now, the next try makes the part itself
    for name in made.files:
        (exporter.root / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).rename(exporter.root / name)
    shutil.rmtree(folder, ignore_errors=True)
    return made


def _write_maps(subject: Subject, workspace: Workspace, root: Path, places: Places) -> Results:
    with _row_reader(workspace) as read_row:
        exporter = Exporter(subject, workspace, root, read_row)
        for output in every_output(subject):
            if missing := [form for form in FORMS if not _made_ahead(Part(form, output.label), exporter, places)]:
                exporter.write(output, missing)  # together, as they share their slabs
        others = [part for part in parts_of(subject) if part.kind not in FORMS]
        surveyed, *summarised = [
            _made_ahead(part, exporter, places) or _make(part, exporter, places) for part in others
        ]
    found = surveyed.findings
    assert found
    ingested = workspace.ingested
    problem = subject.estimator.problem
    doubts = statistics.status_warnings(found.status, found.unfitted_clipped, subject.may_have_moved)
    maps = [made.summary for made in summarised if made.summary]
    return Results(
        voxels=found.voxels,
        status=found.status,
        bounds=found.bounds,
        maps=[summary.replace(response=found.responses.get(summary.row)) for summary in maps],
        noise=ingested.noise,
        noise_source=ingested.noise_source,
        notes=[*problem.notes, *ingested.notes],
        warnings=[*ingested.warnings, *doubts],
        label_warnings=found.label_warnings,
        region_names=found.region_names,
        motion=ingested.motion,
        examples=found.examples,
        echo_times=problem.model.echo_times().tolist() if problem.model.plain_spin_echoes else None,
        centre=found.centre,
        placed=exporter.grid.placed,
        folder=subject.name.folder,
        provenance=provenance(subject, ingested.noise, ingested.units),
    )


def export(subject: Subject, places: Places, token: str) -> None:
    prefix = subject.name.prefix
    workspace = Workspace(places.workspace(prefix, token))
    record = places.dataset.require_record(prefix)
    labels = {role: InputFile.of(path) for role, path in subject.label_files.items()}
    files = files_of(subject)
    with places.permit.staging() as staged:
        results = _write_maps(subject, workspace, staged, places)
        write_sidecars(staged, subject, results.provenance)
        write_transforms(staged, subject, results.motion)
        legend = ({"index": int(code), "name": code.label, "description": code.meaning} for code in Status)
        write_tsv(staged / f"{STATUS.stem(subject.name)}.tsv", legend)
        written = {file: OwnFile.of(staged / file) for file in files}
        done = record.replace(inputs=record.inputs | labels, files=files, written=written, results=results)
        for unwanted in set(record.files) - set(files):
            if places.dataset.holds(unwanted):
                places.permit.withdraw(staged, places.dataset.root / unwanted)
        places.commit(staged, prefix, done, files)
    places.finished_mark(prefix).touch()
    workspace.mark.unlink(missing_ok=True)
    shutil.rmtree(workspace.folder, ignore_errors=True)
    with contextlib.suppress(OSError):
        workspace.folder.parent.rmdir()
