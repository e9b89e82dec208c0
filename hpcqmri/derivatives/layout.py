"""The output folder: where things are, and reading and writing its records."""

import contextlib
import functools
import os
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from hpcqmri.core.errors import InputError
from hpcqmri.core.schema import Record
from hpcqmri.derivatives.outliers import OutlierReport
from hpcqmri.derivatives.outputs import store_name, views_name
from hpcqmri.derivatives.records import FORMAT, FailureRecord, Results, RunRecord, SubjectRecord
from hpcqmri.derivatives.views import Views
from hpcqmri.io.storage.files import Damaged, look_again, read_own_json, remove_partials, write_json
from hpcqmri.runtime.session import STATE

Stored = TypeVar("Stored", bound=Record)


def record_name(prefix: str) -> str:
    """Return the file of a series' record, relative to the output folder."""
    return f"{STATE}/records/{prefix}.json"


def _prefixes_in(folder: Path) -> list[str]:
    try:
        names = os.listdir(folder)  # noqa: PTH208 - a cohort has too many to make paths of
    except FileNotFoundError:
        return []
    records = [name for name in names if name.startswith("sub-") and name.endswith(".json")]
    return sorted(name.removesuffix(".json") for name in records)


@functools.lru_cache(maxsize=1)
def _outlier_reports(path: Path, _version: tuple[int, int]) -> dict[str, OutlierReport]:
    stored = read_own_json(path) or {}
    reports = stored.get("subjects", {})
    return {prefix: OutlierReport.model_validate(report) for prefix, report in reports.items()}


@dataclass(frozen=True)
class Dataset:
    """One method's output folder. A `prefix` names a series in it, such as "sub-01_ses-2"."""

    root: Path

    @property
    def run_path(self) -> Path:
        return self.root / STATE / "run.json"

    @property
    def cohort_page(self) -> Path:
        return self.root / "index.html"

    @property
    def spaces_folder(self) -> Path:
        """Holds what is known of the cohort's arrays and group maps. It exists once a job has asked for a template."""
        return self.root / STATE / "spaces"

    def record_path(self, prefix: str) -> Path:
        return self.root / record_name(prefix)

    def zarr_path(self, prefix: str) -> Path:
        """Return the zarr store with a series' maps on its own grid."""
        return self.root / store_name(prefix)

    def outlier_reports(self) -> dict[str, OutlierReport]:
        """Return the reports as they were at the end of the last run. A process reads each version of them once."""
        path = self.root / STATE / "standings.json"
        try:
            status = path.stat()
        except FileNotFoundError:
            return {}
        return _outlier_reports(path, (status.st_ino, status.st_ctime_ns))

    def outlier_report(self, prefix: str) -> OutlierReport:
        """Return how a series stood among the others when the tables were last written."""
        return self.outlier_reports().get(prefix, OutlierReport())

    def write_outlier_reports(self, outlier_reports: dict[str, OutlierReport]) -> None:
        """Store how each series stands among the others, by prefix, for its page and for `status`."""
        write_json(self.root / STATE / "standings.json", {"format": FORMAT, "subjects": outlier_reports})

    def views(self, prefix: str) -> Views:
        """Return the arrays that a series' page and statistics need beside its maps."""
        return Views(self.root / views_name(prefix))

    def page_path(self, prefix: str) -> Path:
        """Return a series' HTML page."""
        return self.root / f"{prefix}.html"

    def read_record(self, kind: type[Stored], path: Path) -> Stored | None:
        """Read any of the folder's records, or return None if it is missing or cut short."""
        content = read_own_json(path)
        if not content:
            return None
        if content["format"] > FORMAT:
            raise InputError(
                f"{self.root} has format {content['format']}, from a later release than this one; upgrade hpcqmri"
            )
        return kind.model_validate(content)

    def run(self) -> RunRecord | None:
        """Return the folder's job and list of series, or None if no run has begun here."""
        return self.read_record(RunRecord, self.run_path)

    def require_run(self) -> RunRecord:
        """Return the run's record, or refuse a folder that has none."""
        run = self.run()
        if run is None:
            raise InputError(f"{self.root} holds no run of `hpcqmri map`. Give the folder that the job writes to")
        return run

    def write_run(self, run: RunRecord) -> None:
        """Write the run's record. The caller must have exclusive access to "run"."""
        write_json(self.run_path, run)

    def started(self) -> list[str]:
        """Return the prefix of every subject with a record."""
        return _prefixes_in(self.root / STATE / "records")

    def _failure_path(self, prefix: str) -> Path:
        return self.root / STATE / "failures" / f"{prefix}.json"

    def failed(self) -> list[str]:
        """Return the prefix of every subject whose last try failed."""
        return _prefixes_in(self.root / STATE / "failures")

    def failure(self, prefix: str) -> str | None:
        """Return why a subject's last try failed."""
        failure = self.read_record(FailureRecord, self._failure_path(prefix))
        return failure.cause if failure else None

    def record_failure(self, prefix: str, cause: str) -> None:
        """Keep the cause of a series' last try, in a file of its own, so that no file of the cohort is rewritten."""
        write_json(self._failure_path(prefix), FailureRecord(cause=cause))

    def forget_failure(self, prefix: str) -> None:
        """Remove the cause of a series' last failure, as it is tried again."""
        self._failure_path(prefix).unlink(missing_ok=True)

    def record(self, prefix: str) -> SubjectRecord | None:
        """Return a series' record, or None if it has none. Its files are not checked."""
        return self.read_record(SubjectRecord, self.record_path(prefix))

    def current_record(self, prefix: str) -> SubjectRecord | None:
        """Return a subject's record, even if another host has only just committed it."""
        look_again(self.record_path(prefix).parent)
        return self.record(prefix)

    def require_record(self, prefix: str) -> SubjectRecord:
        """Return a series' current record, or raise `Damaged`."""
        record = self.current_record(prefix)
        if record is None:
            raise Damaged(f"{self.record_path(prefix)} is missing or damaged")
        return record

    def require_results(self, prefix: str) -> Results:
        """Return the results in a series' current record, or raise `Damaged`."""
        results = self.require_record(prefix).results
        if results is None:
            raise Damaged(f"{self.record_path(prefix)} holds no results")
        return results

    def write_record(self, prefix: str, record: SubjectRecord) -> None:
        """Write a record in place. New results go through `SubjectRun.commit` instead."""
        write_json(self.record_path(prefix), record)

    def is_done(self, record: SubjectRecord | None) -> bool:
        """Return whether a record vouches for its files, and all are as they were written."""
        if record is None or record.written is None:
            return False
        return all(file.is_intact(self.root / name) for name, file in record.written.items())

    def holds(self, name: str) -> bool:
        """Return whether a name from a record stays inside the folder."""
        return ".." not in Path(name).parts and (self.root / name).is_relative_to(self.root)

    def remove(self, prefix: str) -> None:
        """Remove a subject's results: only what its record lists; folders go if that empties them.

        The record goes last, to survive a kill.
        """
        record = self.record(prefix)
        files = record.files if record else []
        for file in [*files, self.page_path(prefix).name]:
            path = self.root / file
            if not self.holds(file):
                continue
            if path.suffix == ".zarr":
                shutil.rmtree(path, ignore_errors=True)
            path.unlink(missing_ok=True)
            if path.parent != self.root and file.startswith("sub-"):  # the other folders hold the whole cohort
                remove_partials(path.parent, f"{prefix}_")
            with contextlib.suppress(OSError):
                for parent in Path(file).parents[:-1]:
                    (self.root / parent).rmdir()
        self.record_path(prefix).unlink(missing_ok=True)
