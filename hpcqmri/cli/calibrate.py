"""The calibration commands."""

import math
import re
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from hpcqmri.cli.options import ClusterFile, Workers, warn
from hpcqmri.errors import InputError

OutFile = Annotated[Path, typer.Option("--out", metavar="FILE", help="The NIfTI file to write, or a folder for it.")]
Phases = Annotated[
    list[Path] | None,
    typer.Option("--phase", metavar="FILE", help="If the images are magnitudes: one for each, in their order."),
]
Smoothing = Annotated[
    float,
    typer.Option(
        metavar="MM", min=0, max=100, help="FWHM of smoothing weighted by the signal, which also fills gaps. 0 is none."
    ),
]
Conjugate = Annotated[
    bool, typer.Option("--conjugate", help="For a scanner whose phase rises with time at a positive off-resonance.")
]


class Method(StrEnum):
    joint = "joint"
    rss = "rss"


def _short_time(flag: str, text: str) -> float:
    from hpcqmri.schema import seconds

    try:
        time = seconds(text)
    except ValueError as error:
        raise InputError(f"{flag} {text} {error}") from None
    if not 0 < time <= 0.1:
        raise InputError(f"{flag} {text} must be above 0 and at most 0.1 s. For milliseconds write {abs(time):g}ms")
    return time


def _gauss(text: str) -> float:
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+)\s*(g|[uµμ]t)", text.strip().lower())
    if not match or not float(match[1]):
        raise InputError(f"--amplitude {text} must be the pulse's peak with its unit, such as 0.075G or 7.5uT")
    return float(match[1]) * (1 if match[2] == "g" else 0.01)


def _constant(shape: str, duration: str, offset: float) -> float:
    import numpy as np

    from hpcqmri.calibration.fields import bloch_siegert_constant, pulse_shape
    from hpcqmri.io.text import read_text

    if not 100 <= abs(offset) < math.inf:
        raise InputError(f"--offset {offset:g} is in hertz, and looks like kilohertz; write {1000 * offset:g}")
    if shape.lower() in ("fermi", "gaussian", "hard"):
        return bloch_siegert_constant(pulse_shape(shape.lower()), _short_time("--duration", duration), offset)
    text = read_text(Path(shape))
    try:
        envelope = np.array(text.split(), float)
    except ValueError:
        envelope = np.zeros(1)
    if not (envelope.any() and np.isfinite(envelope).all()):
        raise InputError(f"{shape} must hold the pulse's envelope: numbers with a decimal point, one on each line")
    return bloch_siegert_constant(envelope, _short_time("--duration", duration), offset)


def _run(
    kind: str,
    paths: list[Path],
    phases: list[Path] | None,
    settings: tuple[Any, ...],
    out: Path,
    cluster: Path | None,
    workers: int | None,
) -> None:
    from hpcqmri.io.complex_images import open_complex
    from hpcqmri.spec.cluster import load_cluster
    from hpcqmri.workflows import calibrate as calibrating

    functions: dict[str, Any] = {
        "b0": calibrating.b0_map,
        "b1": calibrating.b1_map,
        "images": calibrating.combined_coils,
    }
    needs_phase = kind != "images" or settings[0]
    images = open_complex([path.absolute() for path in paths], [path.absolute() for path in phases or ()], needs_phase)
    path, warnings = calibrating.calibrate(
        functions[kind], images, settings, out, f"{kind}.nii.gz", load_cluster(cluster, workers)
    )
    warn(warnings)
    print(f"Wrote {path}")


def b0(
    first: Annotated[Path, typer.Argument(help="The earlier echo; coils on the fourth axis.")],
    second: Annotated[Path, typer.Argument(help="The later echo.")],
    echo_shift: Annotated[
        str, typer.Option(metavar="TIME", help="Between the echoes. The map wraps beyond 1 / (2 × this).")
    ],
    out: OutFile,
    phase: Phases = None,
    smooth: Smoothing = 0.0,
    conjugate: Conjugate = False,
    workers: Workers = None,
    cluster: ClusterFile = None,
) -> None:
    """Off-resonance in hertz from two echo-shifted scans. It is positive where the phase falls with time."""
    _run(
        "b0",
        [first, second],
        phase,
        (_short_time("--echo-shift", echo_shift), smooth, conjugate),
        out,
        cluster,
        workers,
    )


def b1(
    plus: Annotated[Path, typer.Argument(help="With the pulse above resonance; coils on the fourth axis.")],
    minus: Annotated[Path, typer.Argument(help="With the pulse below resonance.")],
    amplitude: Annotated[str, typer.Option(metavar="PEAK", help="The pulse's nominal peak, such as 0.075G or 7.5uT.")],
    out: OutFile,
    constant: Annotated[
        float | None, typer.Option(metavar="RAD/G²", help="The pulse's Bloch-Siegert constant; or give the next three.")
    ] = None,
    shape: Annotated[
        str | None, typer.Option(metavar="NAME|FILE", help="fermi, gaussian, hard, or a text file of samples.")
    ] = None,
    duration: Annotated[str | None, typer.Option(metavar="TIME", help="Of the pulse.")] = None,
    offset: Annotated[float | None, typer.Option(metavar="HZ", help="Of the pulse from resonance.")] = None,
    phase: Phases = None,
    smooth: Smoothing = 0.0,
    conjugate: Conjugate = False,
    workers: Workers = None,
    cluster: ClusterFile = None,
) -> None:
    """The transmit field in percent from a Bloch-Siegert pair."""
    if constant is None and shape and duration and offset:
        constant = _constant(shape, duration, offset)
    elif constant is None or shape or duration or offset:
        raise InputError("give either --constant, or all of --shape, --duration and --offset")
    nominal_phase = constant * _gauss(amplitude) ** 2
    if not 0 < nominal_phase < 2:
        raise InputError(
            f"this pulse would shift the phase by {nominal_phase:.3g} rad, which wraps or is no shift. The constant is"
            " in rad/G²; check --amplitude too"
        )
    _run("b1", [plus, minus], phase, (nominal_phase, smooth, conjugate), out, cluster, workers)


def coils(
    images: Annotated[
        list[Path], typer.Argument(help="One file for each contrast, in scan order; coils on the fourth axis.")
    ],
    out: OutFile,
    method: Annotated[
        Method,
        typer.Option(
            case_sensitive=False, help="`joint` shares the sensitivities between contrasts; `rss` needs no phase."
        ),
    ] = Method.joint,
    smooth: Annotated[
        float, typer.Option(metavar="MM", min=0.1, max=100, help="The sensitivities' smoothing length, for `joint`.")
    ] = 3.0,
    keep_phase: Annotated[bool, typer.Option("--complex", help="Write complex images, for `joint`.")] = False,
    phase: Phases = None,
    workers: Workers = None,
    cluster: ClusterFile = None,
) -> None:
    """Combine coil images into one volume for each contrast."""
    if keep_phase and method == Method.rss:
        raise InputError("--complex needs --method joint: a root sum of squares has no phase")
    _run("images", images, phase, (method == Method.joint, smooth, keep_phase), out, cluster, workers)
