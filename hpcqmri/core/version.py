"""Which release this is, and which code."""

import hashlib
import os
from pathlib import Path

__version__ = "0.2.0"


def _source_digest() -> str:
    package = str(Path(__file__).parents[1])
    checksum = hashlib.sha256()
    for folder, _, names in sorted(os.walk(package)):  # every command waits for this, and pathlib is slower
        for name in sorted(names):
            if not name.endswith(".py"):
                continue
            checksum.update(f"{folder.removeprefix(package)}/{name}".encode())
            with open(f"{folder}/{name}", "rb", buffering=0) as source:  # noqa: PTH123
                checksum.update(source.read())
    return checksum.hexdigest()[:12]


# Every commit is a release, so the number alone can't tell two installations apart.
CODE = f"{__version__}+{_source_digest()}"
