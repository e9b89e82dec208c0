"""How one series was mapped, in sentences for a paper, from the job that its sidecars hold."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from hpcqmri.calibration.flip_angles import FlipScan
from hpcqmri.core.schema import as_list
from hpcqmri.derivatives.records import Results
from hpcqmri.estimators import estimator_class
from hpcqmri.physics.custom import CUSTOM_TITLE
from hpcqmri.physics.sequences import SEQUENCES, Scan
from hpcqmri.physics.sequences.settings import Kind
from hpcqmri.physics.sequences.spoiling import SPOILING_KEYS, SpoiledScan
from hpcqmri.physics.tissues import DIFFUSIVITY, TISSUES
from hpcqmri.preprocessing.steps import STEPS
from hpcqmri.spec.recipe import Settings

_DEEPBET = (
    "Fisch L, Zumdick S, Barkhau C, et al. deepbet: fast brain extraction of T1-weighted MRI using convolutional neural"
    " networks. Comput Biol Med 2024;179:108845"
)
_SYN = (
    "Avants BB, Epstein CL, Grossman M, Gee JC. Symmetric diffeomorphic image registration with cross-correlation. Med"
    " Image Anal 2008;12:26-41"
)
_TISSUE_SMOOTHING = (
    "Draganski B, Ashburner J, Hutton C, et al. Regional specificity of MRI contrast parameter changes in normal ageing"
    " revealed by voxel-based quantification (VBQ). NeuroImage 2011;55:1423-1434"
)
_RULES = {
    "chi2": "Tikhonov regularisation that raised the misfit by a factor of {chi2_factor}",
    "lcurve": "Tikhonov regularisation chosen by the L-curve",
    "gcv": "Tikhonov regularisation chosen by generalised cross-validation",
    "fixed": "a fixed Tikhonov weight of {weight}",
    "discrepancy": "Tikhonov regularisation that raised the misfit to the noise",
    "none": "no regularisation",
}
_B1_METHODS = {
    "afi": "actual flip-angle imaging",
    "dam": "the double-angle method",
    "tfl": "a turbo-FLASH scan with a preconditioning pulse",
    "epi": "spin and stimulated echoes with an echo-planar read-out",
}
_B1_REFERENCES = {
    "afi": (
        "Yarnykh VL. Actual flip-angle imaging in the pulsed steady state: a method for rapid three-dimensional mapping"
        " of the transmitted radiofrequency field. Magn Reson Med 2007;57:192-200",
    ),
    "epi": (
        "Jiru F, Klose U. Fast 3D radiofrequency field mapping using echo-planar imaging. Magn Reson Med"
        " 2006;56:1375-1379",
        "Lutti A, Hutton C, Finsterbusch J, Helms G, Weiskopf N. Optimization and validation of methods for mapping of"
        " the radiofrequency transmit field at 3T. Magn Reson Med 2010;64:229-238",
    ),
}


class Sentence(NamedTuple):
    """A sentence without its full stop, and what it cites. One without text says nothing."""

    text: str = ""
    references: tuple[str, ...] = ()


class Procedure(NamedTuple):
    """How a series was mapped. Series that were scanned and mapped alike have equal ones."""

    maps: str
    version: str
    scans: str
    fit: tuple[Sentence, Sentence]  # the model and the estimator, which tell one method from another
    before: tuple[Sentence, ...]  # each place has the same topic in every series
    after: tuple[Sentence, ...]  # likewise


def listed(phrases: Sequence[str]) -> str:
    """Return "a", "a and b", or "a, b and c"."""
    if len(phrases) < 2:
        return "".join(phrases)
    return f"{', '.join(phrases[:-1])} and {phrases[-1]}"


def uncapitalised(text: str) -> str:
    """Return a text as it stands inside a sentence. Symbols such as T1 keep their capital."""
    if text[1:2].islower() or text.startswith("A "):
        return text[0].lower() + text[1:]
    return text


def _numbers(values: Sequence[float]) -> str:
    if len(set(values)) == 1:
        values = values[:1]
    return ", ".join(f"{value:.4g}" for value in values)


def _setting(kind: type[Scan], key: str, stated: list[Any]) -> str:
    title = kind.title_of(key)
    unit = kind.kind_of(key)
    if unit is Kind.SHAPE:
        return title
    values = [float(value) for entry in stated for value in as_list(entry)]
    if unit is Kind.TIME:
        return _times(title, values)
    if key == "first_echo":
        return f"read from echo {_numbers(values)}"
    if unit is Kind.NUMBER:
        return f"{title} {_numbers(values)}"
    if unit is Kind.COUNT:
        return f"{_numbers(values)} {title}"
    return f"{title} {_numbers(values)}°"


def _times(title: str, seconds: list[float]) -> str:
    if all(map(math.isinf, seconds)):
        return "full recovery assumed"
    if max(seconds) < 10:
        return f"{title} {_numbers([1000 * time for time in seconds])} ms"
    return f"{title} {_numbers(seconds).replace('inf', '∞')} s"


def _without_echoes(group: list[Settings]) -> list[Settings]:
    """Return the scans that differ in more than their echo time."""
    contrasts = []
    for scan in group:
        contrast = {key: value for key, value in scan.items() if key != "te"}
        if contrast not in contrasts:
            contrasts.append(contrast)
    return contrasts


def _sequence(kind: type[Scan], group: list[Settings], stand_ins: Sequence[str]) -> str:
    stated = {key: [scan[key] for scan in group if key in scan] for key in kind.model_fields}
    echo_times = [time for entry in stated.get("te", ()) for time in as_list(entry)]
    noun = "scans" if len(group) > 1 else "scan"
    contrasts = _without_echoes(group)
    if len(contrasts) < len(group) and len(set(echo_times)) > 1:  # say a contrast's settings once, not for each echo
        stated = {key: [scan[key] for scan in contrasts if key in scan] for key in kind.model_fields}
        stated["te"] = sorted(set(echo_times))
        noun = "images"
    unsaid = [*SPOILING_KEYS, "pulse_duration", *stand_ins]
    if not any(echo_times):  # 0 stands for none
        unsaid.append("te")
    settings = [_setting(kind, key, values) for key, values in stated.items() if values and key not in unsaid]
    phrase = f"{len(group)} {kind.title} {noun}"
    if settings:
        phrase += f" ({'; '.join(settings)})"
    return phrase


def _scans(job: Settings, stand_ins: Sequence[str]) -> str:
    if settings := job["model"].get("settings"):
        volumes = max(map(len, settings.values()))
        stated = "; ".join(f"{name} = {_numbers(values)}" for name, values in settings.items())
        return f"{volumes} {'images' if volumes > 1 else 'image'} ({stated})"
    phrases = []
    for sequence in dict.fromkeys(scan["sequence"] for scan in job["scans"]):
        group = [scan for scan in job["scans"] if scan["sequence"] == sequence]
        phrases.append(_sequence(SEQUENCES[sequence], group, stand_ins))
    return listed(phrases) or "the images"


def _model(job: Settings) -> Sentence:
    tissue = TISSUES.get(job["model"]["tissue"])
    if tissue is None:
        return Sentence(f"The signal was described by {CUSTOM_TITLE}")
    sources = [tissue.reference, *(SEQUENCES[scan["sequence"]].reference for scan in job["scans"])]
    return Sentence(f"The signal was described by {tissue.title}", tuple(dict.fromkeys(filter(None, sources))))


def _saturation(job: Settings) -> Sentence:
    tissue = TISSUES.get(job["model"]["tissue"])
    durations = [scan["pulse_duration"] for scan in job["scans"] if "pulse_duration" in scan]
    if not (tissue and tissue.has_semisolid and durations):
        return Sentence()
    milliseconds = _numbers([1000 * duration for duration in durations])
    return Sentence(
        "Each pulse was taken to saturate the semisolid as would a hard pulse of the same flip angle and a duration of"
        f" {milliseconds} ms"
    )


def _spoiling(job: Settings, fixed: dict[str, str]) -> Sentence:
    scans = [scan for scan in job["scans"] if issubclass(SEQUENCES[scan["sequence"]], SpoiledScan)]
    real = [scan for scan in scans if "rf_spoiling" in scan]
    if not scans or job["estimator"]["method"] == "mtr":
        return Sentence()
    if not real:
        return Sentence("Spoiling was assumed to be perfect")

    def values(key: str) -> str:
        return ", ".join(dict.fromkeys(f"{scan[key]:.4g}" for scan in real if key in scan))

    text = f"The steady state was solved for RF spoiling with a phase increment of {values('rf_spoiling')}°"
    if cycles := values("spoiler_cycles"):
        diffusivity = job["model"].get("diffusivity", DIFFUSIVITY)
        text += f", a spoiler of {cycles} cycles per mm and a diffusivity of {diffusivity:g} mm²/s"
    if math.isfinite(t2 := float(fixed.get("t2", "inf"))):
        text += f", at a T2 of {1000 * t2:g} ms"
    if len(real) < len(scans):
        text += "; the other scans were taken as perfectly spoiled"
    return Sentence(text)


def _details(options: Settings) -> Sentence:
    if options["method"] == "nnls":
        low, high = (1000 * end for end in options["t2_range"])
        basis = "extended phase graphs" if options["basis"] == "epg" else "plain exponentials"
        return Sentence(
            f"The spectrum had {options['t2_points']} logarithmically spaced T2 values from {low:g} to {high:g} ms,"
            f" with {basis} as the basis and {_RULES[options['regularization']].format(**options)}. The myelin water"
            f" fraction was the share of the spectrum at or below {1000 * options['myelin_cutoff']:g} ms"
        )
    # Results of earlier releases give a saved model the default settings, and no checksum.
    if options["method"] == "perk" and "samples" in options and ("model" not in options or "checksum" in options):
        return Sentence(
            f"The regression used {options['features']:,} features and {options['samples']:,} simulated voxels with"
            " Rician noise"
        )
    if options["method"] == "src":
        return Sentence(
            f"Each of up to {options['rounds']} rounds drew {options['samples']:,} samples and kept {options['keep']}"
        )
    return Sentence()


def _b1(job: Settings, fixed: dict[str, str]) -> Sentence:
    """Say where B1 came from. One that was estimated is among the maps."""
    known = job["input"].get("known", {})
    estimator = estimator_class(job["estimator"]["method"])
    if not estimator.traits.depends_on_b1:
        return Sentence()
    if "b1" in known and "scan" in known["b1"]:
        scan = FlipScan.model_validate(known["b1"]["scan"])
        settings = f"nominal flip angle {_numbers(sorted(set(scan.flip)))}°"
        if scan.tr:
            settings += f"; {_times('TR', list(scan.tr))}"
        if scan.mixing_time:
            settings += f"; {_times('mixing time', [scan.mixing_time])}"
        text = f"Flip angles were corrected with a B1 map from {_B1_METHODS[scan.method]} ({settings})"
        return Sentence(text, _B1_REFERENCES.get(scan.method, ()))
    if "b1" in known:
        return Sentence("Flip angles were corrected with a separately measured B1 map")
    if "b1" not in fixed or not job["scans"]:
        return Sentence()
    if float(fixed["b1"]) != 1:
        return Sentence(f"Flip angles were taken as {float(fixed['b1']):g} times their nominal values")
    if estimator.traits.finds_b1:
        return Sentence()
    return Sentence("Flip angles were taken as nominal, without a correction for B1")


def _mtsat_correction(results: Results, fixed: dict[str, str]) -> Sentence:
    has_mtsat = any(entry.row == "mtsat" for entry in results.maps)
    has_nominal_angles = "b1" in fixed and float(fixed["b1"]) == 1
    if has_mtsat and not has_nominal_angles:
        return Sentence("The remaining dependence of MTsat on B1 was removed by the factor 0.6 / (1 - 0.4 B1)")
    return Sentence()


def _other_known_maps(job: Settings) -> Sentence:
    names = [name.upper() for name in job["input"].get("known", ()) if name != "b1"]
    if len(names) > 1:
        return Sentence(f"Separately measured maps of {listed(names)} were taken as known")
    if names:
        return Sentence(f"A separately measured map of {names[0]} was taken as known")
    return Sentence()


def _only_if(holds: object, text: str, *references: str) -> Sentence:
    if holds:
        return Sentence(text, references)
    return Sentence()


def _anatomy(results: Results, job: Settings) -> list[Sentence]:
    anatomy = job.get("anatomy", {})
    is_registered = results.anatomy_motion and not results.anatomy_motion.failure
    is_extracted = anatomy.get("brain") and results.is_masked and "mask" not in job["input"]
    return [
        _only_if(is_registered, "An anatomical image was rigidly registered to the scans"),
        _only_if(is_extracted, "The brain was extracted with deepbet", _DEEPBET),
        _only_if(anatomy.get("tissues"), "Grey matter, white matter and fluid were classified by k-means"),
        _only_if(job["input"].get("lesions"), "Lesions were taken from a mask, and their rim as the 2 mm around them"),
    ]


def _spaces(results: Results) -> list[Sentence]:
    spaces = results.spaces.values()
    registered = listed(sorted({entry.space.in_transforms for entry in spaces if entry.is_registered}))
    written = listed(sorted({entry.space.in_transforms for entry in spaces if entry.maps}))
    widths = sorted({entry.smoothing for entry in spaces if entry.smoothing})
    smoothed = f"They were smoothed by {_numbers(widths)} mm within grey and within white matter"
    return [
        _only_if(registered, f"The anatomical image was registered to {registered} by dipy's SyN", _SYN),
        _only_if(written, f"The maps were resampled to {written} by linear interpolation among the usable voxels"),
        _only_if(widths, smoothed, _TISSUE_SMOOTHING),
    ]


def procedure_of(results: Results) -> Procedure:
    """Return how a series was mapped. It is small, and holds no path and no name of a person."""
    provenance = results.provenance
    ours = provenance["hpcqmri"]
    job = ours["job"]
    fixed = ours["parameters"]["fixed"]
    estimation = Sentence(
        f"The maps were obtained by {provenance['EstimationAlgorithm']}", (provenance["EstimationReference"],)
    )
    preprocess = job.get("preprocess", {})
    return Procedure(
        maps=listed([uncapitalised(entry.title) for entry in results.maps if entry.is_estimate]),
        version=ours["versions"]["hpcqmri"],
        scans=_scans(job, ours.get("stand_ins", ())),
        fit=(_model(job), estimation),
        before=tuple(_only_if(step.key in preprocess, step.description.removesuffix(".")) for step in STEPS),
        after=(
            _details(job["estimator"]),
            _saturation(job),
            _spoiling(job, fixed),
            _b1(job, fixed),
            _mtsat_correction(results, fixed),
            _other_known_maps(job),
            *_anatomy(results, job),
            *_spaces(results),
        ),
    )
