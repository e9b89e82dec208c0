"""What a method takes for granted about a scan, in a form that can be checked against its sidecar."""

from collections.abc import Mapping
from dataclasses import dataclass

_TRUE = r"^(true|1(\.0)?|on|yes|y)$"


def _word(pattern: str) -> str:
    """Return a pattern that matches only a whole word. An underscore parts words here, as it doesn't for `\\b`."""
    return rf"(?<![a-z0-9])({pattern})(?![a-z0-9])"


@dataclass(frozen=True)
class Assumption:
    """A claim about a scan, the sidecar values that contradict it, and what the user should then do."""

    claim: str  # it completes "the method assumes ..."
    contradicted_by: Mapping[str, str]  # sidecar keys, each with a pattern for its value in lower case
    remedy: str
    matters_for: str = ""  # the start of a parameter's name, if it matters only where that is estimated


MT_PULSE = {"MTState": _TRUE, "ScanOptions": _word("mt|mtc"), "SequenceVariant": _word("mtc")}
NO_MT_PULSE = Assumption(
    "that no MT pulse lowers the signal", MT_PULSE, "Leave those images out, or map them with preset mtr, mtsat or mpm"
)
NO_PREPARATION = Assumption(
    "that no inversion or saturation prepares the scan",
    {"InversionTime": r"[1-9]", "ScanningSequence": _word("ir"), "SequenceVariant": _word("mp")},
    "T1 is wrong otherwise. Check `sequence`, or leave those images out",
    matters_for="t1",
)
RF_SPOILED = Assumption(
    "RF spoiling",
    {
        "SpoilingState": r"^(false|0|off|no)$",
        "SpoilingType": r"^(none|gradient)$",
        "SpoilingRFPhaseIncrement": r"^0(\.0*)?$",
        "SequenceVariant": rf"^(?!.*{_word('sp')}).*{_word('ss|trss')}",
        "SequenceName": r"\b(fi|ps)[23]d",
        "PulseSequenceType": r"(un|non|not).?spoiled|(?<!true)(?<!true.)fisp|grass|psif|t2.?ffe",
    },
    "Without it T1 reads far too low. If the scan was unspoiled, set rf_spoiling = 0 in [[scans]] and give its t2",
    matters_for="t1",
)
ONE_ANGLE = Assumption(
    "one flip angle across each voxel",
    {"MRAcquisitionType": r"^2d$"},
    "The slice profile of a 2-D scan makes T1 read far too low. Use 3-D scans",
    matters_for="t1",
)
CONSTANT_ANGLES = Assumption(
    "that the angles don't vary along the train",
    {"VariableFlipAngleFlag": _TRUE, "SequenceName": r"\bspc", "PulseSequenceName": r"\bspc|cube|vista"},
    "Such a train can't be modelled. Use a scan with constant angles",
)
GRADIENT_ECHOES = Assumption(
    "gradient echoes, whose signal is the sine of the angle",
    dict.fromkeys(
        ("ScanningSequence", "SequenceName", "PulseSequenceName", "PulseSequenceType"),
        rf"{_word('[tf]?se|epse')}|\b(t|ep)?se[23]d|spin.?echo",
    ),
    "A spin echo whose refocusing angle doubles too follows the sine's cube, and B1 then reads high. Give each image's"
    " RefocusFlipAngle in its sidecar",
)
