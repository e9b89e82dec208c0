"""The limits that Linux's control groups set on this process, as in a container, a batch job or a login session.

Both versions are read. A group's ancestors limit it too, so the tightest of them counts.
"""

import functools
import re
from collections.abc import Iterator
from pathlib import Path

_PROCESS = Path("/proc/self")
_UNLIMITED = 2**62  # version 1 writes "no limit" as a number above this
_HELD = ("anon", "total_rss", "shmem", "total_shmem")  # in memory.stat; the rest is cache, which the system takes back


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:
        return ""


def _number(text: str) -> int | None:
    """Return a limit, or None for any of the ways to write that there is none."""
    text = text.strip()
    if text.isdecimal() and int(text) < _UNLIMITED:
        return int(text)
    return None


def _counter(path: Path, name: str) -> int | None:
    match = re.search(rf"^{name} (\d+)$", _read(path), re.MULTILINE)
    if not match:
        return None
    return _number(match[1])


def _unescaped(text: str) -> Path:
    """Read a path of mountinfo, where a space is written in octal."""
    return Path(re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), text))


def _mounts(kind: str, option: str) -> Iterator[tuple[Path, Path]]:
    """Yield the group that each such mount shows, and the folder where it does."""
    for line in _read(_PROCESS / "mountinfo").splitlines():
        mount, _, system = line.partition(" - ")
        words = system.split(" ")
        has_option = not option or option in words[-1].split(",")
        if words[0] == kind and has_option:
            root, folder = mount.split(" ")[3:5]
            yield _unescaped(root), _unescaped(folder)


@functools.cache
def folders(controller: str) -> list[Path]:
    """Return the folder of this process's group, and then those of its ancestors. It may be in none."""
    groups: dict[str, Path] = {}
    for line in _read(_PROCESS / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        groups |= dict.fromkeys(controllers.split(","), Path(path))
    if controller in groups:
        group = groups[controller]
        mounts = _mounts("cgroup", controller)
    elif "" in groups:  # version 2 has one hierarchy, without a name
        group = groups[""]
        mounts = _mounts("cgroup2", "")
    else:
        return []
    for root, top in mounts:
        if group.is_relative_to(root) and ".." not in group.parts:
            relative = group.relative_to(root)
            return [top / folder for folder in (relative, *relative.parents)]
    return []


def _memory_limit_of(folder: Path) -> int | None:
    limits = (
        _number(_read(folder / "memory.max")),
        _number(_read(folder / "memory.limit_in_bytes")),
        _counter(folder / "memory.stat", "hierarchical_memory_limit"),  # also of ancestors that a container hides
    )
    return min(filter(None, limits), default=None)


def memory_limit() -> int | None:
    """Return the bytes at which the system kills a process of this group, if there is such a limit."""
    limits = map(_memory_limit_of, folders("memory"))
    return min(filter(None, limits), default=None)


def memory_left() -> int | None:
    """Return the bytes that may still be taken before a limit is reached, if there is one."""
    left = []
    for folder in folders("memory"):
        limit = _memory_limit_of(folder)
        if limit:
            held = sum(_counter(folder / "memory.stat", name) or 0 for name in _HELD)
            left.append(max(limit - held, 0))
    return min(left, default=None)


def memory_kills() -> int:
    """Return how many processes of this group the system has killed for lack of memory."""
    for folder in folders("memory"):
        for file in ("memory.events", "memory.oom_control"):
            kills = _counter(folder / file, "oom_kill")
            if kills is not None:
                return kills
    return 0


def _cpu_quota_of(folder: Path) -> float | None:
    words = _read(folder / "cpu.max").split()
    if len(words) != 2:
        words = [_read(folder / "cpu.cfs_quota_us"), _read(folder / "cpu.cfs_period_us")]
    quota, period = map(_number, words)
    if quota and period:
        return quota / period
    return None


def cpu_quota() -> float | None:
    """Return how many cores' time this group may use, if it has a quota."""
    quotas = map(_cpu_quota_of, folders("cpu"))
    return min(filter(None, quotas), default=None)
