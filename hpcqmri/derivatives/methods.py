"""The output folder of several methods. Each has an ordinary one inside it, and the top has the joined results."""

from pathlib import Path

from pydantic import Field

from hpcqmri.core.errors import InputError
from hpcqmri.core.schema import Record
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.derivatives.records import FORMAT
from hpcqmri.io.storage.files import read_own_json, write_json
from hpcqmri.runtime.session import STATE


class MethodsRecord(Record):
    """The list of a top folder's methods. It is stored data: add fields with defaults, and change none."""

    format: int = FORMAT
    folders: list[str] = Field(default_factory=list)  # of every method met so far, in order


def _record_path(root: Path) -> Path:
    return root / STATE / "methods.json"


def read_methods(root: Path) -> MethodsRecord | None:
    """Return the record of a folder of several methods, or None for any other folder."""
    content = read_own_json(_record_path(root))
    if not content:
        return None
    if content["format"] > FORMAT:
        raise InputError(f"{root} has format {content['format']}, from a later release than this one; upgrade hpcqmri")
    return MethodsRecord.model_validate(content)


def write_methods(root: Path, record: MethodsRecord) -> None:
    """Mark a folder as one of several methods. The caller must have exclusive access to "run"."""
    write_json(_record_path(root), record)


def datasets_in(root: Path) -> list[Dataset]:
    """Return the ordinary output folders that a user means by this one: those of its methods, or else itself."""
    record = read_methods(root)
    if record is None:
        return [Dataset(root)]
    datasets = [Dataset(root / folder) for folder in record.folders]
    return [dataset for dataset in datasets if dataset.run_path.exists()]


def require_datasets(root: Path) -> list[Dataset]:
    """Return `datasets_in` a folder, which must hold a run."""
    datasets = datasets_in(root) or [Dataset(root)]
    for dataset in datasets:
        dataset.require_run()
    return datasets


def as_method(dataset: Dataset) -> Dataset | None:
    """Return a dataset as `datasets_in` its top folder names it, or None if it isn't one of several methods."""
    for root in (dataset.root, dataset.root.resolve()):  # its path may end in a link, or in ".." as in code/map.toml
        record = read_methods(root.parent)
        if record and root.name in record.folders:
            return Dataset(root)
    return None


def top_of(dataset: Dataset) -> Path:
    """Return the folder that has a dataset's qc.tsv and its first page: that of several methods, or else its own."""
    method = as_method(dataset)
    return method.root.parent if method else dataset.root
