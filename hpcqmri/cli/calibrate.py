"""The calibration commands."""

import math
import re
from collections.abc import Callable, Sequence
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hpcqmri.cli.options import ClusterFile, Workers, warn
from hpcqmri.core.errors import InputError

if TYPE_CHECKING:
    from hpcqmri.workflows.calibrate.run import Calibration

_GAUSS_PER_MICROTESLA = 0.01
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


class CoilMethod(StrEnum):
    """How the coils' images are combined: with sensitivities that all contrasts share, or by root sum of squares."""

    joint = "joint"
    rss = "rss"


class TransmitMethod(StrEnum):
    """The kind of scan that a B1 map is made from."""

    bloch_siegert = "bloch-siegert"
    afi = "afi"
    dam = "dam"
    tfl = "tfl"
    epi = "epi"


def _short_time(flag: str, text: str, longest: float = 0.1) -> float:
    """Parse a flag's time into seconds. One above `longest` seconds was most likely meant in milliseconds."""
    from hpcqmri.core.schema import seconds

    try:
        time = seconds(text)
    except ValueError as error:
        raise InputError(f"{flag} {text} {error}") from None
    if not 0 < time <= longest:
        raise InputError(
            f"{flag} {text} must be above 0 and at most {longest:g} s. For milliseconds write {abs(time):g}ms"
        )
    return time


def _gauss(text: str) -> float:
    """Parse --amplitude into gauss."""
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+)\s*(g|[uµμ]t)", text.strip().lower())
    if not match or not float(match[1]):
        raise InputError(f"--amplitude {text} must be the pulse's peak with its unit, such as 0.075G or 7.5uT")
    amplitude, unit = match.groups()
    if unit == "g":
        return float(amplitude)
    return float(amplitude) * _GAUSS_PER_MICROTESLA


def _constant(shape: str, duration: str, offset: float) -> float:
    """Return the Bloch-Siegert constant in rad/G² of a pulse that lies `offset` hertz from resonance."""
    import numpy as np

    from hpcqmri.calibration.fields import bloch_siegert_constant, pulse_shape
    from hpcqmri.io.text import read_envelope

    if not 100 <= abs(offset) < math.inf:
        raise InputError(f"--offset {offset:g} is in hertz, and looks like kilohertz; write {1000 * offset:g}")
    if shape.lower() in ("fermi", "gaussian", "hard"):
        envelope = pulse_shape(shape.lower())
    else:
        envelope = np.array(read_envelope(Path(shape)))
    return bloch_siegert_constant(envelope, _short_time("--duration", duration), offset)


def _absolute(paths: Sequence[Path | None] | None) -> list[Path]:
    """Return the images among these paths. A shell's pattern such as coils-* matches their sidecars too."""
    from hpcqmri.io.paths import sidecar_path

    given = [path.absolute() for path in paths or () if path]
    sidecars = {sidecar_path(path) for path in given if path.name}
    return [path for path in given if path not in sidecars]


def _run(
    name: str,
    inputs: list[Path],
    out: Path,
    cluster: Path | None,
    workers: int | None,
    work: Callable[["Calibration"], list[str]],
) -> None:
    """Run a calibration. `work` writes its file, and returns warnings."""
    from hpcqmri.runtime.cluster_files import load_cluster
    from hpcqmri.workflows.calibrate.run import open_calibration

    with open_calibration(inputs, out, f"{name}.nii.gz", load_cluster(cluster, workers)) as calibration:
        warn(work(calibration))
    print(f"Wrote {calibration.path}")


def _echo_shift(echoes: list[Path], difference: Path | None) -> float:
    """Return the seconds between the echoes, by the sidecar of the phase difference or else by those of the echoes."""
    from hpcqmri.io.images.sidecar import Sidecar

    times = [Sidecar.beside(path).number("EchoTime") for path in echoes]
    if difference:
        both = [Sidecar.beside(difference).number(key) for key in ("EchoTime1", "EchoTime2")]
        if all(both):
            times = both
        else:
            times = [*sorted(filter(None, times))]
    if len(times) == 2:
        earlier, later = times
        if earlier and later and 0 < later - earlier <= 0.1:
            return round(later - earlier, 9)
    raise InputError("--echo-shift is missing, and the sidecars don't give an earlier and a later echo time")


def b0(
    out: OutFile,
    first: Annotated[Path | None, typer.Argument(help="The earlier echo; coils on the fourth axis.")] = None,
    second: Annotated[Path | None, typer.Argument(help="The later echo.")] = None,
    echo_shift: Annotated[
        str | None, typer.Option(metavar="TIME", help="Between the echoes; by default from the sidecars.")
    ] = None,
    phase: Phases = None,
    phase_difference: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The later phase less the earlier. The echoes are then optional magnitudes."),
    ] = None,
    unwrap: Annotated[
        bool, typer.Option("--unwrap", help="Else the map wraps beyond 1 / (2 × the echo shift).")
    ] = False,
    smooth: Smoothing = 0.0,
    conjugate: Conjugate = False,
    workers: Workers = None,
    cluster: ClusterFile = None,
) -> None:
    """Off-resonance in hertz from two echoes. It is positive where the phase falls with time."""
    from hpcqmri.io.images.complex_images import open_complex
    from hpcqmri.io.images.decoding import require_phase
    from hpcqmri.io.images.opening import open_image
    from hpcqmri.io.images.sidecar import Sidecar
    from hpcqmri.workflows.calibrate import field_maps

    echoes = _absolute([first, second])
    has_both = phase_difference and phase
    has_neither = not phase_difference and not second
    if has_both or has_neither:
        raise InputError("give either two echoes, complex or with a --phase for each, or a --phase-difference")
    inputs = [*echoes, *_absolute(phase), *_absolute([phase_difference])]
    for path in _absolute([*(phase or ()), phase_difference]):
        require_phase(Sidecar.beside(path))
    work: Callable[..., list[str]]
    if phase_difference:
        magnitudes = list(map(open_image, echoes))
        work = partial(field_maps.from_difference, difference=open_image(inputs[-1]), magnitudes=magnitudes)
    else:
        work = partial(field_maps.from_pair, pair=open_complex(echoes, _absolute(phase)))
    if echo_shift:
        shift = _short_time("--echo-shift", echo_shift)
    else:
        shift = _echo_shift(echoes, phase_difference)
    field = field_maps.OffResonance(shift, smooth, unwrap)
    _run("b0", inputs, out, cluster, workers, partial(work, field=field, conjugate=conjugate))


def _nominal_phase(
    amplitude: str | None, constant: float | None, shape: str | None, duration: str | None, offset: float | None
) -> float:
    """Return the Bloch-Siegert shift in radians where B1 is nominal: constant × amplitude²."""
    if not amplitude:
        raise InputError(
            "--amplitude is missing for a Bloch-Siegert pair. For other scans give --method afi, dam, tfl or epi"
        )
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
    return nominal_phase


def b1(
    images: Annotated[
        list[Path],
        typer.Argument(help="The scan's files. First the pulse above resonance, the smaller angle, or the angle map."),
    ],
    out: OutFile,
    method: Annotated[
        TransmitMethod,
        typer.Option(
            case_sensitive=False,
            help="Actual flip-angle imaging, double angles, Siemens's TB1TFL, or TB1EPI's spin and stimulated echoes.",
        ),
    ] = TransmitMethod.bloch_siegert,
    flip: Annotated[
        float | None,
        typer.Option(metavar="DEGREES", min=1, max=180, help="Nominal, or the smaller; by default from the sidecars."),
    ] = None,
    tr: Annotated[
        list[str] | None, typer.Option(metavar="TIME", help="Twice, for AFI's intervals; by default from the sidecars.")
    ] = None,
    amplitude: Annotated[
        str | None,
        typer.Option(metavar="PEAK", help="The Bloch-Siegert pulse's nominal peak, such as 0.075G or 7.5uT."),
    ] = None,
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
    """The transmit field in percent."""
    from hpcqmri.io.images import flip_scans
    from hpcqmri.io.images.complex_images import open_complex
    from hpcqmri.io.images.echo_pairs import NOT_UNWARPED
    from hpcqmri.io.images.sidecar import Sidecar
    from hpcqmri.workflows.calibrate import field_maps

    paths = _absolute(images)
    has_bloch_siegert_flags = any((amplitude, constant, shape, duration, offset, phase, conjugate))
    if method is TransmitMethod.bloch_siegert:
        field = field_maps.BlochSiegert(_nominal_phase(amplitude, constant, shape, duration, offset), smooth)
        if len(paths) != 2 or flip or tr:
            raise InputError("a Bloch-Siegert pair is two files, and takes neither --flip nor --tr")
        pair = open_complex(paths, _absolute(phase))
        work = partial(field_maps.from_pair, pair=pair, field=field, conjugate=conjugate)
    elif method is TransmitMethod.epi and (flip or tr):
        raise InputError("--method epi takes neither --flip nor --tr: its sidecars give FlipAngle and MixingTime")
    elif has_bloch_siegert_flags or (tr and method is not TransmitMethod.afi):
        flags = {"afi": "--flip, --tr and --smooth", "epi": "--smooth"}.get(method, "--flip and --smooth")
        raise InputError(f"--method {method} takes magnitudes, with {flags} only")
    else:
        intervals = [_short_time("--tr", text, 1.0) for text in tr or ()]
        flip_method = flip_scans.METHODS[f"TB1{method.upper()}"]
        sidecars = [Sidecar.beside(path) for path in paths]
        files = flip_scans.describe(flip_method, sidecars, flip, intervals)
        work = partial(field_maps.from_flip_scan, files=files, smooth=smooth)
    _run("b1", [*paths, *_absolute(phase)], out, cluster, workers, work)
    if method is TransmitMethod.epi:
        print(NOT_UNWARPED)


def coils(
    images: Annotated[
        list[Path], typer.Argument(help="One file for each contrast, in scan order; coils on the fourth axis.")
    ],
    out: OutFile,
    method: Annotated[
        CoilMethod,
        typer.Option(
            case_sensitive=False, help="`joint` shares the sensitivities between contrasts; `rss` needs no phase."
        ),
    ] = CoilMethod.joint,
    smooth: Annotated[
        float, typer.Option(metavar="MM", min=0.1, max=100, help="The sensitivities' smoothing length, for `joint`.")
    ] = 3.0,
    keep_phase: Annotated[bool, typer.Option("--complex", help="Write complex images, for `joint`.")] = False,
    phase: Phases = None,
    workers: Workers = None,
    cluster: ClusterFile = None,
) -> None:
    """Combine coil images into one volume for each contrast."""
    from hpcqmri.io.images.complex_images import open_complex
    from hpcqmri.workflows.calibrate.coil_images import combine_coils

    if keep_phase and method == CoilMethod.rss:
        raise InputError("--complex needs --method joint: a root sum of squares has no phase")
    joint = method == CoilMethod.joint
    contrasts = open_complex(_absolute(images), _absolute(phase), needs_phase=joint)
    smoothing = smooth if joint else None
    work = partial(combine_coils, contrasts=contrasts, smooth=smoothing, keep_phase=keep_phase)
    _run("images", [*_absolute(images), *_absolute(phase)], out, cluster, workers, work)
