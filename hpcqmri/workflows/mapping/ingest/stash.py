"""The parts of a large subject that tasks of their own have read, side by side, ahead of ingest."""

import json
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from hpcqmri.core.arrays import Arrays
from hpcqmri.core.remarks import Remarks
from hpcqmri.io.storage.files import is_listed, read_or_discard, write_arrays


@dataclass(frozen=True)
class Stash:
    """A folder with a file for each part that was read ahead."""

    folder: Path
    fills: bool  # it keeps what is read through it; else it only gives what it has

    def path(self, part: str) -> Path:
        return self.folder / f"{part}.npz"

    def has(self, part: str) -> bool:
        """Return whether a task has read this part, even on another host."""
        return is_listed(self.path(part))

    def get(self, part: str, remarks: Remarks, read: Callable[[Remarks], Arrays]) -> Arrays:
        """Return a part, and add the remarks that reading it gave. It is `read` now, unless a task has done so."""
        of_part = Remarks()
        if self.has(part):
            arrays = read_or_discard(self.path(part))
            of_part = Remarks(**json.loads(str(arrays.pop("remarks"))))
        else:
            arrays = read(of_part)
            if self.fills:
                write_arrays(self.path(part), arrays | {"remarks": np.array(json.dumps(asdict(of_part)))})
        remarks.notes += of_part.notes
        remarks.warnings += of_part.warnings
        return arrays
