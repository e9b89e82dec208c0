"""Self-contained HTML. Everything is escaped, so users' text stays text."""

import functools
import math
from pathlib import Path
from typing import Any

import jinja2

from hpcqmri.io.files import write_text
from hpcqmri.version import __version__


def number(value: Any, digits: int = 3) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, str | int):
        return f"{value:,}" if isinstance(value, int) else value
    if value is None or math.isnan(value):
        return "–"
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e7 else f"{value:.{digits}g}"


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("hpcqmri.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "number": number,
        "share": lambda share: f"{share:.1%}",
    }
    return environment


def write_page(path: Path, template: str, **content: Any) -> None:
    write_text(path, _environment().get_template(template).render(version=__version__, **content))
