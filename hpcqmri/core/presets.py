"""The commented job, design, pulse, cluster and study files that ship with the package."""

from pathlib import Path

from hpcqmri.core.errors import InputError, suggest

_PACKAGE = Path(__file__).parents[1]
FOLDER = _PACKAGE / "configs"  # in a wheel
if not FOLDER.is_dir():
    FOLDER = _PACKAGE.parent / "configs"  # in a checkout
# What each of its folders holds.
KINDS = {"jobs": "job", "design": "design", "pulses": "pulse", "clusters": "cluster", "studies": "study"}


def presets() -> dict[str, Path]:
    """Return each preset's file by its name, in the order of `KINDS` and then of the alphabet."""
    files = {}
    for kind in KINDS:
        for path in sorted((FOLDER / kind).glob("*.toml"), key=lambda path: path.stem):
            files[path.stem] = path
    return files


def preset(name: str) -> Path:
    """Return a preset's file. The name may be in any case, and end in `.toml`."""
    known = presets()
    stem = Path(name.lower()).name.removesuffix(".toml")
    if stem not in known:
        raise InputError(f"there is no preset '{name}'. {suggest(stem, known)} `hpcqmri init` lists them")
    return known[stem]
