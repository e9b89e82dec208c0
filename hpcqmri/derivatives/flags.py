"""Short codes for what was warned of in a series.

Records of every release hold their warnings as sentences, so the codes are read from those. When a warning is
reworded, its earlier words must stay here.
"""

import functools
import re

from hpcqmri.derivatives.outliers import OutlierReport
from hpcqmri.derivatives.records import Results

# A warning gets the first code whose words it has.
_WORDS = {
    "no_b1": r"^No B1 map was given|Put a TB1map beside it|could be the (B1|b1|TB1)\S* map, so none",
    "motion": r"^The registration of volume|If the subject moved between scans",
    "misfit": r"\bmisfit\b|have status [568]:",
    "undetermined": r"can't determine|have status 11:",
    "bounds": r"are held at|have status (4|10):",
    "clipped": r"have status 9:|is clipped|wrapped around",
    "unfitted": r"have status \d+:|doesn't cover",
    "labels": r"\b(labels?|label map|dseg|regions|tissues|lesions?)\b|No anatomical image",
    "mask": r"\bmask\b|The brain that was found|Brain extraction",
    "field_map": r"\b(B[01]|b[01]) (map|reads|is computed)|measure B1|may be in percent|preparation pulse",
    "model": r"semisolid|slice.profile|[Ss]poiling|Fewer than \d+ echoes",
    "scans": r"[Ss]idecar|differ in|background noise|[Ee]xport (it|the series|them) again|derived from scans",
}
_OTHER = "other"
CODES = (*_WORDS, _OTHER, "space", "outlier", "protocol")


@functools.lru_cache(maxsize=1024)
def _code(warning: str) -> str | None:
    sentence = re.sub(r"\S*(sub-|\.nii|/)\S*", "", warning)  # a file's name may hold any word
    for code, words in _WORDS.items():
        if re.search(words, sentence):
            return code
    return None


def warning_flags(results: Results) -> list[str]:
    """Return the codes of a series' own warnings, in the order of `CODES`."""
    codes = {_code(warning) or _OTHER for warning in results.warnings}
    codes |= {_code(warning) or "labels" for warning in results.label_warnings}
    if results.space_warnings:
        codes.add("space")
    return [code for code in CODES if code in codes]


def cohort_flags(report: OutlierReport) -> list[str]:
    """Return the codes for how a series stands among the others."""
    codes = []
    if report.outlying:
        codes.append("outlier")
    if report.protocol:
        codes.append("protocol")
    return codes
