"""The subjects and sessions that paths with `{subject}` and `{session}` stand for."""

import glob
import re
from collections.abc import Iterator
from pathlib import Path

from hpcqmri.io.paths import Listings, by_number, expand, is_glob, resolve
from hpcqmri.spec.job import Job

SUBJECT = "{subject}"
SESSION = "{session}"
_TOKENS = re.compile(r"\{subject\}|\{session\}|\[!?\]?[^\]/]*\]|.", re.DOTALL)
_WILDCARDS = {"*": "[^/]*", "?": "[^/]"}


def has_field(job: Job, field: str) -> bool:
    """Return whether a job's `images` hold `SUBJECT` or `SESSION`."""
    return any(field in pattern for pattern in job.tables.input.images)


def expand_pattern(job: Job, listings: Listings, pattern: str, label: str, session: str = "") -> list[Path]:
    """Return the files that a path in the job stands for, for one subject and session. It may be a glob."""
    if is_glob(pattern):
        label = glob.escape(label)
        session = glob.escape(session)
    return expand(job.base, pattern.replace(SUBJECT, label).replace(SESSION, session), listings)


def _expression(pattern: str) -> re.Pattern[str]:
    """Return an expression that takes the fields out of a path which the pattern is known to match."""
    parts = []
    seen = set()
    for token in _TOKENS.findall(pattern):
        if token in (SUBJECT, SESSION):
            name = token.strip("{}")
            if name in seen:  # it must then have the same value again
                parts.append(f"(?P={name})")
            else:
                parts.append(f"(?P<{name}>[^/]+?)")
            seen.add(name)
        elif len(token) > 1:  # a set of characters
            parts.append("[^/]")
        else:
            parts.append(_WILDCARDS.get(token) or re.escape(token))
    return re.compile("".join(parts))


def _values(job: Job, listings: Listings, pattern: str, field: str) -> Iterator[str]:
    if field not in pattern:
        return
    pattern = str(resolve(Path(), pattern))
    expression = _expression(pattern)
    for path in listings.glob(job.base, Path(pattern.replace(SUBJECT, "*").replace(SESSION, "*"))):
        match = expression.fullmatch(path)
        if match:
            yield match[field.strip("{}")]


def subjects_of(job: Job) -> set[str]:
    """Return the labels, as they stand in the paths, of the subjects that have any of a job's `images`."""
    listings = Listings()
    labels: set[str] = set()
    for pattern in job.tables.input.images:
        labels.update(_values(job, listings, pattern, SUBJECT))
    return labels


def sessions_of(job: Job, listings: Listings, label: str) -> list[str]:
    """Return one subject's sessions in order, as they stand in the paths."""
    sessions: set[str] = set()
    for pattern in job.tables.input.images:
        sessions.update(_values(job, listings, pattern.replace(SUBJECT, glob.escape(label)), SESSION))
    return sorted(sessions, key=by_number)
