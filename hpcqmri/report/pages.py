"""Self-contained HTML. Everything is escaped, so users' text stays text."""

import contextlib
import functools
import math
from pathlib import Path
from typing import Any

import jinja2

from hpcqmri.core.user_cache import own_folder
from hpcqmri.core.version import CODE, __version__
from hpcqmri.io.storage.files import write_text
from hpcqmri.report.privacy import without_paths


def number(value: Any, digits: int = 3) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, str | int):
        return f"{value:,}" if isinstance(value, int) else value
    if value is None or math.isnan(value):
        return "–"
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e7 else f"{value:.{digits}g}"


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
    environment = jinja2.Environment(
        bytecode_cache=_CompiledTemplates(str(folder)) if folder else None,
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


def write_page(path: Path, template: str, **content: Any) -> None:
    write_text(path, _environment().get_template(template).render(version=__version__, **content))
