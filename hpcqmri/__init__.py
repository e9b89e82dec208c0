"""Maps of T1, T2 and myelin water from quantitative MRI, and the design of its scans.

The names in `__all__` are the public interface. Everything else is private.
"""

import sys
from typing import TYPE_CHECKING, Any

from hpcqmri.core.errors import InputError, RunError
from hpcqmri.core.version import __version__

if TYPE_CHECKING:
    from hpcqmri.api import bounds, design_pulse, design_scans, fit, fit_dataset, run, signal, simulate

__all__ = [
    "InputError",
    "RunError",
    "__version__",
    "bounds",
    "design_pulse",
    "design_scans",
    "fit",
    "fit_dataset",
    "run",
    "signal",
    "simulate",
]


def __dir__() -> list[str]:
    return __all__


def __getattr__(name: str) -> Any:
    # On first use, so that `hpcqmri --help` loads neither numba nor dask.
    if name not in __all__:
        raise AttributeError(f"module 'hpcqmri' has no attribute '{name}'")
    if sys.platform == "win32":
        raise RunError("hpcqmri needs Linux or macOS. On Windows, run it in WSL")
    from hpcqmri import api

    return getattr(api, name)
