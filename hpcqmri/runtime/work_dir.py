"""The folder of a run's intermediate files, which the user may name with variables for each job to expand."""

import os
import re
from pathlib import Path

from hpcqmri.core.errors import InputError

_VARIABLE = re.compile(r"(?:^|/)\$\{?([A-Za-z_]\w*)")  # a dollar sign inside a name may well be part of it
WORK_MARK = "run-"  # and a run's token: the file by which workers know that they see the driver's folder
UNSET_VARIABLE = "--work-dir names the variable"


def absolute_work_dir(work_dir: Path) -> Path:
    """Make a work folder absolute. One that starts with a variable is left for each job to expand."""
    if str(work_dir).startswith("$"):
        return work_dir
    return work_dir.absolute()


def require_variables(work_dir: Path, where: str) -> None:
    """Raise `InputError` if this process, which runs `where`, has no value for a variable of the folder."""
    for name in _VARIABLE.findall(str(work_dir)):
        if not os.environ.get(name):
            raise InputError(
                f"{UNSET_VARIABLE} ${name}, which is not set {where}. Use your site's name for its scratch folder, or"
                " leave --work-dir out"
            )
