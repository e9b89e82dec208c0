"""Which release this is, and which code."""

import hashlib
from pathlib import Path

__version__ = "0.2.0"


def _source_digest() -> str:
    package = Path(__file__).parents[1]
    total = hashlib.sha256()
    for source in sorted(package.rglob("*.py")):
        total.update(source.relative_to(package).as_posix().encode())
        total.update(source.read_bytes())
    return total.hexdigest()[:12]


# Every commit is a release, so the number alone can't tell two installations apart.
CODE = f"{__version__}+{_source_digest()}"
