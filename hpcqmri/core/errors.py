"""The errors that reach a user as one message, without a traceback."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad arguments, job or input. The message names the cause and the remedy. Exit status 2."""


class RunError(RuntimeError):
    """Work failed or is unfinished; running the same command again resumes it. Exit status 1."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that offers the nearest of `choices`, or all of them."""
    known = list(choices)
    nearest = difflib.get_close_matches(word.lower(), known, n=1)
    if nearest:
        return f"Did you mean '{nearest[0]}'?"
    return f"Choose from: {', '.join(known)}."
