"""The commented job, design, pulse, cluster and study files that ship with the package."""

from pathlib import Path

from hpcqmri.core.errors import InputError, suggest

_PACKAGE = Path(__file__).parents[1]
# A wheel carries the folder inside the package; a checkout has it beside.
FOLDER = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
KINDS = ("jobs", "design", "pulses", "clusters", "studies")


def presets() -> dict[str, Path]:
    return {
        path.stem: path for kind in KINDS for path in sorted((FOLDER / kind).glob("*.toml"), key=lambda path: path.stem)
    }


def preset(name: str) -> Path:
    known = presets()
    stem = Path(name.lower()).name.removesuffix(".toml")
    if stem not in known:
        raise InputError(f"there is no preset '{name}'. {suggest(stem, known)} `hpcqmri init` lists them")
    return known[stem]
