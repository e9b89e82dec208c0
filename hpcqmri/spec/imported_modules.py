"""Noticing that a module of the user's was edited after Python imported it, as happens beside a notebook."""

import ast
import contextlib
import importlib.util
import inspect
import os
import struct
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from importlib.machinery import ModuleSpec, SourceFileLoader
from pathlib import Path
from types import CodeType
from typing import NamedTuple

from hpcqmri.core.errors import InputError

_INSTALLED = {"site-packages", "dist-packages"}


class _Sighting(NamedTuple):
    spec: ModuleSpec  # a reload gives the module a new one
    source: bytes | None  # None if it had changed by then


_first_seen: dict[str, _Sighting] = {}


def modules_imported_by(source: bytes, package: str = "") -> Iterator[str]:
    """Yield the names that a file's import statements may refer to."""
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and (package or not node.level):
            with contextlib.suppress(ImportError):
                module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                yield module
                yield from (f"{module}.{alias.name}" for alias in node.names)


def _with_nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_nested(constant)


def _uncompiled(value: object) -> object:
    """Return the Python function behind one of numba's, and anything else as it is."""
    if callable(value):
        return getattr(value, "py_func", value)
    return value


def modules_used_by(function: object) -> set[str]:
    """Return the names of a function's own module, and of those that it refers to. A notebook has no file to read."""
    modules = set()
    waiting = [function]
    seen = set()
    while waiting:
        value = _uncompiled(waiting.pop())
        if id(value) in seen:
            continue
        seen.add(id(value))
        if inspect.ismodule(value):
            modules.add(value.__name__)
        else:
            modules.add(str(getattr(value, "__module__", "")))
        if inspect.isfunction(value) and value.__module__ == getattr(function, "__module__", None):
            for code in _with_nested(value.__code__):
                waiting += [value.__globals__[name] for name in code.co_names if name in value.__globals__]
    return modules


def _spec_of_user_module(name: str) -> ModuleSpec | None:
    """Return how a module was loaded, if that was from a file of the user's."""
    spec: ModuleSpec | None = getattr(sys.modules.get(name), "__spec__", None)
    if not (spec and spec.origin and isinstance(spec.loader, SourceFileLoader)):
        return None
    if name.split(".")[0] == "hpcqmri":
        return None
    path = Path(spec.origin)
    if _INSTALLED.intersection(path.parts) or path.is_relative_to(sysconfig.get_path("stdlib")):
        return None
    return spec


def _was_compiled_from_another_version(spec: ModuleSpec, path: Path) -> bool:
    """Ask the bytecode that the import left, which holds the time and size of its source."""
    if sys.dont_write_bytecode or not spec.cached or not os.access(Path(spec.cached).parent, os.W_OK):
        return False
    with contextlib.suppress(OSError, struct.error):
        flags, modified, size = struct.unpack_from("<4x3I", Path(spec.cached).read_bytes())
        status = path.stat()
        return not flags and (modified, size) != (int(status.st_mtime) % 2**32, status.st_size)
    return False


def _runs_other_code(name: str, path: Path, source: bytes) -> bool:
    """Return whether a module holds a function that its file now defines differently."""
    try:
        on_disk = list(_with_nested(compile(source, path, "exec", dont_inherit=True)))
    except (SyntaxError, ValueError):
        return True
    defined = {code.co_qualname for code in on_disk} - {"<lambda>"}  # a reload keeps functions that were deleted
    values = map(_uncompiled, list(vars(sys.modules[name]).values()))
    running = [value.__code__ for value in values if inspect.isfunction(value)]
    from_this_file = [code for code in running if code.co_filename == str(path) and code.co_qualname in defined]
    return any(code not in on_disk for code in from_this_file)


def require_as_imported(names: Iterable[str]) -> None:
    """Refuse modules, or any that they import, whose files are no longer what this process runs."""
    waiting = list(names)
    checked = set()
    while waiting:
        name = waiting.pop()
        if name in checked:
            continue
        spec = _spec_of_user_module(name)
        if not spec:
            continue
        checked.add(name)
        path = Path(spec.origin or "")
        try:
            source = path.read_bytes()
        except OSError:  # nothing on disk contradicts it
            continue
        if name not in _first_seen or _first_seen[name].spec is not spec:
            if _was_compiled_from_another_version(spec, path) or _runs_other_code(name, path, source):
                _first_seen[name] = _Sighting(spec, None)
            else:
                _first_seen[name] = _Sighting(spec, source)
        if _first_seen[name].source != source:
            raise InputError(
                f"the signal function uses the module {name}, and {path} has changed on disk since Python imported it."
                " Restart Python, or call importlib.reload on it and on the modules that import it"
            )
        waiting += [spec.parent or name, *modules_imported_by(source, spec.parent or "")]
