"""The trained model that `estimator.model` names. PERK is imported only for a job that has one."""

import json
from pathlib import Path

from hpcqmri.core.arrays import Arrays, digest
from hpcqmri.core.errors import InputError
from hpcqmri.io.presence import require_here
from hpcqmri.io.storage.files import Damaged, read_arrays
from hpcqmri.spec.validation import TomlTable


def _checksum_of(saved: Arrays) -> str:
    return digest(saved["weights"])


def read_saved_model(path: Path, checksum: str | None) -> Arrays:
    """Return the arrays that `hpcqmri train` wrote. They must have the `checksum`, if the job states one."""
    from hpcqmri.estimators.perk.estimator import MODEL_FORMAT

    require_here(path)
    try:
        saved = read_arrays(path)
        version = json.loads(str(saved["header"]))["format"]
    except (Damaged, OSError, KeyError, ValueError):
        raise InputError(
            f"estimator.model: {path} is missing, damaged or no trained model. Make one with `hpcqmri train`"
        ) from None
    if version > MODEL_FORMAT:
        raise InputError(f"{path} has format {version}, from a later release than this one; upgrade hpcqmri")
    if checksum and checksum != _checksum_of(saved):
        raise InputError(
            f"{path} has been replaced: its checksum is {_checksum_of(saved)}, and estimator.checksum is {checksum}."
            " Restore that model, or remove the key to use this one"
        )
    return saved


def saved_settings(saved: Arrays) -> TomlTable:
    """Return the keys of `[estimator]` that a model was trained with, and its checksum as `model`."""
    from hpcqmri.estimators.perk.estimator import trained_options

    return {"model": _checksum_of(saved)} | trained_options(saved)


def saved_priors(saved: Arrays, tissue: str) -> TomlTable:
    """Return the priors that a model was trained with, or none if it is for another tissue."""
    from hpcqmri.estimators.perk.estimator import ModelHeader

    header = ModelHeader.of(saved)
    if header.problem["tissue"] != tissue:
        return {}
    return header.priors
