"""Templates in TemplateFlow's folder. Nothing is downloaded, as a cluster's nodes may have no network."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from hpcqmri.io.presence import require_fetched

_ENTITY = re.compile(r"([a-z]+)-([^_]+)_")
_FOR_REGISTERING = (2, 1, None)  # resolutions, the best first


class TemplateBrain(NamedTuple):
    """What an image is registered to: a template's image, where its mask is set."""

    image: Path
    mask: Path | None  # none if the image shows only the brain


def home() -> Path:
    """Return the folder in which TemplateFlow's own client keeps templates."""
    return Path(os.environ.get("TEMPLATEFLOW_HOME") or "~/.cache/templateflow").expanduser().absolute()


def template_names() -> list[str]:
    """Return the templates that have a folder there, such as "MNI152NLin2009cAsym"."""
    return sorted(folder.name.removeprefix("tpl-") for folder in home().glob("tpl-*/"))


class _File(NamedTuple):
    path: Path
    res: int | None
    kind: str  # the rest of its name, such as "desc-brain_T1w"


def _describe(path: Path) -> _File:
    entities = dict(_ENTITY.findall(path.name))
    res = None
    if entities.get("res", "").isdecimal():
        res = int(entities["res"])
    kind = re.sub(r"(tpl|cohort|res)-[^_]+_", "", path.name).partition(".nii")[0]
    return _File(path, res, kind)


class Template:
    """The images of one template that have been fetched. The client leaves the others empty."""

    def __init__(self, name: str, cohort: str | None) -> None:
        self.name = name
        self.cohort = cohort
        self.folder = home() / f"tpl-{name}"
        if cohort:
            self.folder /= f"cohort-{cohort}"
        self._files: list[_File] = []
        for path in sorted(self.folder.glob("tpl-*.nii*")):
            if path.is_file() and path.stat().st_size:
                self._files.append(_describe(path))

    @property
    def resolutions(self) -> list[int]:
        """The numbers after `res-` in its files' names, which need not be millimetres."""
        return sorted({file.res for file in self._files if file.res is not None})

    def _find(self, res: int | None, *kinds: str) -> Path | None:
        for kind in kinds:
            for file in self._files:
                if (file.res, file.kind) == (res, kind):
                    require_fetched(file.path)
                    return file.path
        return None

    def image_at(self, res: int | None) -> Path | None:
        """Return an image on the grid of this resolution. None stands for a template that has only one."""
        return self._find(res, "T1w", "desc-brain_T1w", "desc-brain_mask", "T2w")

    def brain(self, contrast: str) -> TemplateBrain | None:
        """Return its brain in this contrast, such as "T2w", or else T1-weighted."""
        for suffix in (contrast, "T1w"):
            for res in (*_FOR_REGISTERING, *self.resolutions):
                mask = self._find(res, "desc-brain_mask", "label-brain_mask")
                stripped = self._find(res, f"desc-brain_{suffix}")
                head = self._find(res, suffix)
                if stripped:
                    return TemplateBrain(stripped, mask)
                if head and mask:
                    return TemplateBrain(head, mask)
        return None

    def how_to_fetch(self, res: int) -> str:
        """Return a sentence with the command that fetches its images at this resolution."""
        arguments = repr(self.name)
        if self.cohort:
            arguments += f", cohort={self.cohort!r}"
        call = f"get({arguments}, resolution={res}, suffix=['T1w', 'mask'])"
        return (
            "Set TEMPLATEFLOW_HOME to a folder that has it, or fetch it where there is a network, with:"
            f' pip install templateflow && python -c "from templateflow.api import get; {call}"'
        )
