"""What a page may not hold, as pages get passed around."""

import re

_WORD = r"""[^\s/\\'"`]+"""
_PLAIN_WORD = r"""[^\s/\\'"`]*[^\s/\\'"`.,:;](?<!\.nii)(?<!\.gz)(?<!\.json)(?<!\.tsv)"""  # ends no clause and no file
_FOLDER = rf"(?:{_PLAIN_WORD},? (?:- )?){{0,3}}{_WORD}"  # people put spaces in folders' names
_NAME_AHEAD = r"""(?=\.*[^\s/\\'"`.,:;)\]]|\.+/)"""
_ROOT = r"(?:file://|~\w*|[A-Za-z]:(?!//))?[/\\]{1,2}"
_START = r"""(?:(?<![^\s'"`(\[{=,;])|(?<=:)(?!//))"""
_FOLDERS = re.compile(rf"{_START}{_ROOT}(?:{_FOLDER}[/\\]+{_NAME_AHEAD})*{_NAME_AHEAD}")


def without_paths(text: str) -> str:
    """Return a message with each absolute path cut to its last name. Folders often bear people's names."""
    return _FOLDERS.sub("", text)
