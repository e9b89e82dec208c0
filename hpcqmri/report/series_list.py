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
    """One series' own page, for one method."""

    series: str
    method: int  # its place among the list's methods
    needs_look: bool


@dataclass(frozen=True)
class Method:
    """A method, and where its pages are."""

    name: str
    folder: str  # from the page or list that names it; empty for that same folder


@dataclass(frozen=True)
class SeriesList:
    """A cohort's pages in order, and its ratings.

    In one of several methods' folders, it only points to the list at the top.
    """

    top: str = ""  # the way there
    folder: str = ""  # and back
    methods: list[Method] = field(default_factory=list)
    pages: list[Page] = field(default_factory=list)
    ratings: list[Rated] = field(default_factory=list)

    def write(self, root: Path) -> None:
        """Write series.js in a folder. It is a script, as a page that is opened from disk may not fetch JSON."""
        content = vars(self) | {"methods": list(map(asdict, self.methods))}
        text = json.dumps(content, separators=(",", ":"))
        write_text(root / SERIES_LIST, f"window.hpcqmriSeries = {text};\n")
