"""What a page may not hold, as pages get passed around."""

import re

_WORD = r"""[^\s/\\'"`]+"""
_PLAIN_WORD = r"""[^\s/\\'"`]*[^\s/\\'"`.,:;](?<!\.nii)(?<!\.gz)(?<!\.json)(?<!\.tsv)"""  # ends no clause and no file
_FOLDER = rf"(?:{_PLAIN_WORD},? (?:- )?){{0,3}}{_WORD}"  # people put spaces in folders' names
_NAME_AHEAD = r"""(?=\.*[^\s/\\'"`.,:;)\]]|\.+/)"""
_ROOT = r"(?:file://|~\w*|[A-Za-z]:(?!//))?[/\\]{1,2}"
_START = r"""(?:(?<![^\s'"`(\[{=,;])|(?<=:)(?!//))"""
_FOLDERS = re.compile(rf"{_START}{_ROOT}(?:{_FOLDER}[/\\]+{_NAME_AHEAD})*{_NAME_AHEAD}")
_PERSONAL = re.compile(
    r"birth|surname|(first|last|family|given|full) ?name|initials|address|street|phone|mail|post(al)? ?code|accession"
    r"|\b(dob|yob|mrn|ssn|nhs|zip|zipcode|record|date|notes?|comments?)\b"
)
_LABEL = re.compile(r"\b(patient|subject|participant|family)?(name|id|uid|number|no|nr)\b")
_SHARED = re.compile(r"site|cent(re|er)|scanner|model|coil|group|cohort|arm|batch|protocol|visit|session|\bof\b")


def without_paths(text: str) -> str:
    """Return a message with each absolute path cut to its last name. Folders often bear people's names."""
    if "/" not in text and "\\" not in text:  # which is far quicker than the search
        return text
    return _FOLDERS.sub("", text)


def names_a_person(column: str) -> bool:
    """Return whether a column's name says that it identifies people, even where relatives share its values."""
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", column)
    plain = " ".join(words).lower()
    if _PERSONAL.search(plain):
        return True
    return bool(_LABEL.search(plain)) and not _SHARED.search(plain)
