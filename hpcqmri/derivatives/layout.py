"""The output folder: where things are, and reading and writing its records."""

import contextlib
import shutil
import time
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from hpcqmri.core.errors import InputError
from hpcqmri.core.schema import Record
from hpcqmri.derivatives.outliers import OutlierReport
from hpcqmri.derivatives.outputs import store_name, views_name
from hpcqmri.derivatives.records import FORMAT, Results, RunRecord, SubjectRecord
from hpcqmri.derivatives.views import Views
from hpcqmri.io.storage.files import (
    NFS_DELAY,
    Damaged,
    await_file,
    is_listed,
    read_own_json,
    remove_partials,
    write_json,
)
from hpcqmri.runtime.session import STATE

Stored = TypeVar("Stored", bound=Record)


def record_name(prefix: str) -> str:
    return f"{STATE}/records/{prefix}.json"


@dataclass(frozen=True)
class Dataset:
    root: Path

    @property
    def run_path(self) -> Path:
        return self.root / STATE / "run.json"

    @property
    def cohort_page(self) -> Path:
        return self.root / "index.html"

    def record_path(self, prefix: str) -> Path:
        return self.root / record_name(prefix)

    def zarr_path(self, prefix: str) -> Path:
        return self.root / store_name(prefix)

    def outlier_reports(self) -> dict[str, OutlierReport]:
        """Return the reports as they were at the end of the last run."""
        stored = read_own_json(self.root / STATE / "standings.json") or {}
        return {prefix: OutlierReport.model_validate(entry) for prefix, entry in stored.get("subjects", {}).items()}

    def write_outlier_reports(self, outlier_reports: dict[str, OutlierReport]) -> None:
        write_json(self.root / STATE / "standings.json", {"format": FORMAT, "subjects": outlier_reports})

    def views(self, prefix: str) -> Views:
        return Views(self.root / views_name(prefix))

    def page_path(self, prefix: str) -> Path:
        return self.root / f"{prefix}.html"

    def _read(self, kind: type[Stored], path: Path) -> Stored | None:
        content = read_own_json(path)
        if not content:
            return None
        if content["format"] > FORMAT:
            raise InputError(
                f"{self.root} has format {content['format']}, from a later release than this one; upgrade hpcqmri"
            )
        return kind.model_validate(content)

    def run(self) -> RunRecord | None:
        return self._read(RunRecord, self.run_path)

    def require_run(self) -> RunRecord:
        if (run := self.run()) is None:
            raise InputError(f"{self.root} holds no run of `hpcqmri map`. Give the folder that the job writes to")
        return run

    def write_run(self, run: RunRecord) -> None:
        """Write the run's record. The caller must have exclusive access to "run"."""
        write_json(self.run_path, run)

    def started(self) -> list[str]:
        """Return the prefix of every subject with a record."""
        return sorted(path.stem for path in (self.root / STATE / "records").glob("sub-*.json"))

    def record(self, prefix: str) -> SubjectRecord | None:
        return self._read(SubjectRecord, self.record_path(prefix))

    def require_record(self, prefix: str) -> SubjectRecord:
        await_file(self.record_path(prefix))
        if (record := self.record(prefix)) is None:
            raise Damaged(f"{self.record_path(prefix)} is missing or damaged")
        return record

    def require_results(self, prefix: str) -> Results:
        if (results := self.require_record(prefix).results) is None:
            raise Damaged(f"{self.record_path(prefix)} holds no results")
        return results

    def write_record(self, prefix: str, record: SubjectRecord) -> None:
        write_json(self.record_path(prefix), record)

    def is_done(self, record: SubjectRecord | None) -> bool:
        if record is None or record.written is None:
            return False
        return all(file.is_intact(self.root / name) for name, file in record.written.items())

    def await_results(self, prefix: str) -> None:
        """Wait until this host sees what another has committed."""
        deadline = time.monotonic() + NFS_DELAY
        while time.monotonic() < deadline:
            record = self.require_record(prefix)
            if (
                record.written
                and all(is_listed(await_file(self.root / name)) for name in record.written)
                and self.is_done(record)
            ):
                return
            time.sleep(0.5)

    def holds(self, name: str) -> bool:
        """Return whether a name from a record stays inside the folder."""
        return ".." not in Path(name).parts and (self.root / name).is_relative_to(self.root)

    def remove(self, prefix: str) -> None:
        """Remove a subject's results: only what its record lists; folders go if that empties them.

        The record goes last, to survive a kill.
        """
        record = self.record(prefix)
        for file in [*(record.files if record else ()), self.page_path(prefix).name]:
            path = self.root / file
            if not self.holds(file):
                continue
            if path.suffix == ".zarr":
                shutil.rmtree(path, ignore_errors=True)
            path.unlink(missing_ok=True)
            remove_partials(path.parent, f"{prefix}_")
            with contextlib.suppress(OSError):
                for parent in Path(file).parents[:-1]:
                    (self.root / parent).rmdir()
        self.record_path(prefix).unlink(missing_ok=True)
