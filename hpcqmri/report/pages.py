"""Self-contained HTML. Everything is escaped, so users' text stays text."""

import contextlib
import functools
import math
from pathlib import Path

import jinja2

from hpcqmri.core.user_cache import own_folder
from hpcqmri.core.version import CODE, __version__
from hpcqmri.io.storage.files import write_text
from hpcqmri.report.privacy import without_paths


def number(value: float | str | None, digits: int = 3) -> str:
    """Return a value as a page shows it: so many significant `digits`, but large numbers whole, and a dash for none."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, str):
        return value
    if isinstance(value, int):
        return f"{value:,}"
    if value is None or math.isnan(value):
        return "–"
    if 10**digits <= abs(value) < 1e7:
        return f"{value:,.0f}"
    return f"{value:.{digits}g}"


class _CompiledTemplates(jinja2.FileSystemBytecodeCache):
    """A damaged or full cache costs only the time to compile."""

    def load_bytecode(self, bucket: jinja2.bccache.Bucket) -> None:
        try:
            super().load_bytecode(bucket)
        except Exception:
            bucket.reset()

    def dump_bytecode(self, bucket: jinja2.bccache.Bucket) -> None:
        with contextlib.suppress(OSError):
            super().dump_bytecode(bucket)


@functools.cache
def _environment() -> jinja2.Environment:
    folder = own_folder(f"kernels/templates-{CODE}")
    cache = None
    if folder:
        cache = _CompiledTemplates(str(folder))
    environment = jinja2.Environment(
        bytecode_cache=cache,
        loader=jinja2.PackageLoader("hpcqmri.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "number": number,
        "without_paths": without_paths,
        "share": lambda share: f"{share:.1%}",
    }
    return environment


def write_page(path: Path, template: str, **content: object) -> None:
    """Fill one of the templates with `content`, and write it."""
    write_text(path, _environment().get_template(template).render(version=__version__, **content))
