"""The task that brings a subject's results from a node's scratch folder to the output folder."""

import shutil
from pathlib import Path

from hpcqmri.derivatives.layout import Dataset
from hpcqmri.workflows.mapping.paths import SubjectRun

_BLOCK_BYTES = 4 << 20


def _copy(source: Path, target: Path) -> None:
    """Copy the content alone, so that the group and the permissions are those that the output folder gives."""
    if source.is_dir():
        target.mkdir()
        for member in source.iterdir():
            _copy(member, target / member.name)
    else:
        with source.open("rb") as original, target.open("wb") as copy:  # `copyfile` would ask about the target twice
            shutil.copyfileobj(original, copy, _BLOCK_BYTES)


def copy_results(run: SubjectRun, private: Dataset) -> None:
    """Copy the results and the page into the lease, and commit them from there, as only a rename is atomic."""
    record = private.require_record(run.prefix)
    page = private.page_path(run.prefix)
    names = list(record.files)
    if page.exists():
        names.append(page.name)
    with run.paths.lease.staging() as staged:
        for folder in {(staged / name).parent for name in names}:
            folder.mkdir(parents=True, exist_ok=True)
        for name in names:
            _copy(private.root / name, staged / name)
        written = {name: file.copied_to(staged / name) for name, file in (record.written or {}).items()}
        run.commit(staged, record.replace(written=written), names)
