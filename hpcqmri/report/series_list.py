"""series.js: what a series' page needs to know of the cohort, to lead to its neighbours and to be rated.

It is one file, so a new subject changes no other subject's page.
"""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import NamedTuple

from hpcqmri.derivatives.ratings import Rated
from hpcqmri.io.storage.files import write_text

SERIES_LIST = "series.js"


class Page(NamedTuple):
    series: str
    method: int  # its place among the list's methods
    needs_look: bool


@dataclass(frozen=True)
class Method:
    name: str
    folder: str  # from the page or list that names it; empty for that same folder


@dataclass(frozen=True)
class SeriesList:
    """In one of several methods' folders, it only points to the list at the top."""

    top: str = ""  # the way there
    folder: str = ""  # and back
    methods: list[Method] = field(default_factory=list)
    pages: list[Page] = field(default_factory=list)
    ratings: list[Rated] = field(default_factory=list)

    def write(self, root: Path) -> None:
        content = vars(self) | {"methods": list(map(asdict, self.methods))}
        write_text(root / SERIES_LIST, f"window.hpcqmriSeries = {json.dumps(content, separators=(',', ':'))};\n")
