"""The export task, which commits a subject's results; and the tasks that make parts of a large subject's ahead."""

import contextlib
import math
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Literal, NamedTuple

from pydantic import Field

from hpcqmri.core.arrays import Array, digest
from hpcqmri.core.schema import Record
from hpcqmri.derivatives.outputs import (
    DENOISED_UNI,
    SPECTRUM,
    STATUS,
    Output,
    anatomy_files,
    every_output,
    files_of,
    views_name,
)
from hpcqmri.derivatives.records import MapSummary, Results, SubjectRecord
from hpcqmri.derivatives.sidecars import provenance, write_sidecars, write_transforms
from hpcqmri.discovery.subjects import Subject
from hpcqmri.estimators.status import Status
from hpcqmri.io.storage.files import is_listed, write_tsv
from hpcqmri.io.storage.fingerprints import OwnFile
from hpcqmri.io.storage.receipts import Receipt
from hpcqmri.io.storage.spool import spool
from hpcqmri.workflows.mapping.export import statistics
from hpcqmri.workflows.mapping.export.exporter import Exporter, Findings
from hpcqmri.workflows.mapping.export.map_writer import FORMS, Form
from hpcqmri.workflows.mapping.paths import SubjectRun
from hpcqmri.workflows.mapping.preprocess.scans import stayed_still
from hpcqmri.workflows.mapping.preprocess.task import preprocessed_of
from hpcqmri.workflows.mapping.workspace import LARGE_GRID, Workspace


class Part(NamedTuple):
    """A piece of a subject's results that can be made apart from the rest."""

    kind: Form | Literal["summary", "findings"]
    label: str = "all"  # of the map

    def __str__(self) -> str:
        return f"{self.label}-{self.kind}"


class _Made(Record):
    files: list[str] = Field(default_factory=list)
    summary: MapSummary | None = None
    findings: Findings | None = None


def _has_summary(output: Output) -> bool:
    return output not in (STATUS, SPECTRUM, DENOISED_UNI)


def parts_of(subject: Subject) -> list[Part]:
    """Return all the parts of a subject's results: its findings, each map's statistics, and each map's two forms."""
    outputs = every_output(subject)
    parts = [Part("findings")]
    parts += [Part("summary", output.label) for output in outputs if _has_summary(output)]
    for output in outputs:
        parts += [Part(form, output.label) for form in FORMS]
    return parts


@contextlib.contextmanager
def _row_reader(workspace: Workspace) -> Iterator[Callable[[int], Array]]:
    """Yield a function that reads a row of results.

    A small subject's chunks can be read only whole, so they are turned into rows first.
    """
    fitted = workspace.table("fitted")
    if math.prod(workspace.ingested.shape) >= LARGE_GRID:
        yield lambda row: fitted.read(0, fitted.voxels, row)
        return
    with spool(workspace.folder, len(workspace.ingested.rows), fitted.voxels) as table:
        for number in range(fitted.chunks):
            for row, values in enumerate(fitted.read_chunk(number)):
                table.write(row, fitted.span(number).start, values)
        yield table.read


def _make(part: Part, exporter: Exporter, run: SubjectRun) -> _Made:
    subject = exporter.subject
    if part.kind == "findings":
        files = [views_name(subject.name.prefix), *anatomy_files(subject.name, subject.anatomy)]
        files = [name for name in files if not name.endswith(".json")]
        return _Made(findings=exporter.write_findings(run.cache), files=files)
    output = next(output for output in every_output(subject) if output.label == part.label)
    if part.kind == "summary":
        return _Made(summary=exporter.summarise(output))
    exporter.write(output, [part.kind])
    return _Made(files=[exporter.writer.name(output, part.kind)])


def _ahead(run: SubjectRun, part: Part) -> Path:
    """Return a part's folder, inside the lease and on the output's file system, from where a rename commits it."""
    return run.paths.lease.folder / f"{run.prefix}.parts" / str(part)


def _receipt_in(folder: Path, workspace: Workspace) -> Receipt:
    return Receipt(folder / "made.json", key=digest(workspace.ingested.model_dump()))


def write_ahead(run: SubjectRun, token: str, part: Part) -> None:
    """Make one part of a large subject's results, for `export` to gather."""
    lease = run.paths.lease
    workspace = run.workspace(token)
    with lease.staging() as staged, _row_reader(workspace) as read_row:
        root = staged / "part"
        made = _make(part, Exporter(preprocessed_of(run), workspace, root, read_row), run)
        _receipt_in(root, workspace).write([root / name for name in made.files], made)
        lease.withdraw(staged, _ahead(run, part))
        _ahead(run, part).parent.mkdir(exist_ok=True)
        root.rename(_ahead(run, part))


def _made_ahead(part: Part, exporter: Exporter, run: SubjectRun) -> _Made | None:
    """Take over a part that was made ahead. Its files are moved to the exporter's."""
    if exporter.grid.size < LARGE_GRID:
        return None
    folder = _ahead(run, part)
    receipt = _receipt_in(folder, exporter.workspace)
    if not is_listed(folder) or not receipt.is_honoured():
        return None
    made = _Made.model_validate(receipt.value())
    for name in made.files:
        (exporter.root / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).rename(exporter.root / name)
    shutil.rmtree(folder, ignore_errors=True)
    return made


def _doubts(subject: Subject, findings: Findings) -> list[str]:
    """Return the warnings about the voxels' statuses. Many poor fits are blamed on motion, unless there was none."""
    poor = findings.status[Status.POOR_FIT.label] + findings.status[Status.OUTSIDE_PRIOR.label]
    are_many = poor / findings.voxels >= statistics.NOTABLE_SHARE
    may_have_moved = subject.may_have_moved and are_many and not stayed_still(subject)
    bound = statistics.commonest_bound(subject.estimator, findings.bounds)
    return statistics.status_warnings(findings.status, findings.unfitted_clipped, may_have_moved, bound)


def _write_maps(run: SubjectRun, workspace: Workspace, root: Path) -> Results:
    subject = run.subject
    anatomy = preprocessed_of(run)
    with _row_reader(workspace) as read_row:
        exporter = Exporter(anatomy, workspace, root, read_row)

        def make(part: Part) -> _Made:
            return _made_ahead(part, exporter, run) or _make(part, exporter, run)

        for output in every_output(subject):
            missing = [form for form in FORMS if not _made_ahead(Part(form, output.label), exporter, run)]
            if missing:
                exporter.write(output, missing)  # together, as they share their slabs
        surveyed = make(Part("findings"))
        summarised = [make(part) for part in parts_of(subject) if part.kind == "summary"]
    findings = surveyed.findings
    assert findings
    ingested = workspace.ingested
    problem = subject.estimator.problem
    doubts = _doubts(subject, findings)
    maps = [made.summary for made in summarised if made.summary]
    return Results(
        voxels=findings.voxels,
        status=findings.status,
        bounds=findings.bounds,
        maps=[summary.replace(response=findings.responses.get(summary.row)) for summary in maps],
        noise=ingested.noise,
        noise_source=ingested.noise_source,
        notes=[*problem.notes, *ingested.notes],
        warnings=[*ingested.warnings, *doubts],
        label_warnings=findings.label_warnings,
        region_names=findings.region_names,
        pooled=findings.pooled,
        motion=ingested.motion,
        anatomy_motion=anatomy.motion,
        atlas_motions=exporter.atlases.motions,
        voxel_ml=exporter.grid.voxel_ml,
        choices=findings.choices,
        examples=findings.examples,
        echo_times=problem.model.echo_times().tolist() if problem.model.plain_spin_echoes else None,
        centre=findings.centre,
        placed=exporter.grid.placed,
        folder=subject.name.folder,
        provenance=provenance(subject, ingested.noise, ingested.units),
    )


def export(run: SubjectRun, token: str) -> None:
    """Write a subject's results, commit them together, and remove its workspace."""
    subject = run.subject
    workspace = run.workspace(token)
    inputs = workspace.ingested.inputs | run.read_inputs(subject.label_files)
    files = files_of(subject)
    with run.paths.lease.staging() as staged:
        results = _write_maps(run, workspace, staged)
        write_sidecars(staged, subject, results.provenance)
        write_transforms(staged, subject, results.motion)
        legend = ({"index": int(code), "name": code.label, "description": code.meaning} for code in Status)
        write_tsv(staged / f"{STATUS.stem(subject.name)}.tsv", legend)
        written = {file: OwnFile.of(staged / file) for file in files}
        record = SubjectRecord(
            label=subject.name.label,
            token=run.paths.lease.token,
            recipe=subject.recipe,
            inputs=inputs,
            files=files,
            written=written,
            results=results,
            lacks_spaces=bool(subject.spaces),
        )
        run.commit(staged, record, files)
    run.remove_work()
