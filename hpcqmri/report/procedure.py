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
from hpcqmri.report import wording
from hpcqmri.spec.recipe import Settings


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


def _flattened(stated: Sequence[Any]) -> list[Any]:
    """Return the values of one setting in several scans, each of which gives one or a list."""
    values = []
    for scans_value in stated:
        values += as_list(scans_value)
    return values


def _setting(kind: type[Scan], key: str, stated: list[Any]) -> str:
    title = kind.title_of(key)
    unit = kind.kind_of(key)
    if unit is Kind.SHAPE:
        return title
    values = [float(value) for value in _flattened(stated)]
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


def _by_setting(kind: type[Scan], scans: list[Settings]) -> dict[str, list[Any]]:
    """Return, for each of a sequence's settings, what these scans state."""
    stated = {}
    for key in kind.model_fields:
        stated[key] = [scan[key] for scan in scans if key in scan]
    return stated


def _counted(count: int, noun: str) -> str:
    if count > 1:
        return f"{count} {noun}s"
    return f"{count} {noun}"


def _sequence(kind: type[Scan], group: list[Settings], stand_ins: Sequence[str]) -> str:
    """Describe the scans of one sequence: their number, and their settings in brackets."""
    stated = _by_setting(kind, group)
    echo_times = _flattened(stated.get("te", ()))
    noun = "scan"
    contrasts = _without_echoes(group)
    if len(contrasts) < len(group) and len(set(echo_times)) > 1:  # say a contrast's settings once, not for each echo
        stated = _by_setting(kind, contrasts)
        stated["te"] = sorted(set(echo_times))
        noun = "image"
    unsaid = [*SPOILING_KEYS, "pulse_duration", *stand_ins]
    if not any(echo_times):  # 0 stands for none
        unsaid.append("te")
    settings = [_setting(kind, key, values) for key, values in stated.items() if values and key not in unsaid]
    phrase = _counted(len(group), f"{kind.title} {noun}")
    if settings:
        phrase += f" ({'; '.join(settings)})"
    return phrase


def _scans(job: Settings, stand_ins: Sequence[str]) -> str:
    settings = job["model"].get("settings")
    if settings:
        volumes = max(map(len, settings.values()))
        stated = "; ".join(f"{name} = {_numbers(values)}" for name, values in settings.items())
        return f"{_counted(volumes, 'image')} ({stated})"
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
    imperfect = [scan for scan in scans if "rf_spoiling" in scan]
    if not scans or job["estimator"]["method"] == "mtr":
        return Sentence()
    if not imperfect:
        return Sentence("Spoiling was assumed to be perfect")

    def values(key: str) -> str:
        return ", ".join(dict.fromkeys(f"{scan[key]:.4g}" for scan in imperfect if key in scan))

    text = f"The steady state was solved for RF spoiling with a phase increment of {values('rf_spoiling')}°"
    cycles = values("spoiler_cycles")
    if cycles:
        diffusivity = job["model"].get("diffusivity", DIFFUSIVITY)
        text += f", a spoiler of {cycles} cycles per mm and a diffusivity of {diffusivity:g} mm²/s"
    t2 = float(fixed.get("t2", "inf"))
    if math.isfinite(t2):
        text += f", at a T2 of {1000 * t2:g} ms"
    if len(imperfect) < len(scans):
        text += "; the other scans were taken as perfectly spoiled"
    return Sentence(text)


def _details(options: Settings) -> Sentence:
    if options["method"] == "nnls":
        low, high = (1000 * end for end in options["t2_range"])
        basis = "plain exponentials"
        if options["basis"] == "epg":
            basis = "extended phase graphs"
        regularization = wording.REGULARIZATIONS[options["regularization"]].format(**options)
        return Sentence(
            f"The spectrum had {options['t2_points']} logarithmically spaced T2 values from {low:g} to {high:g} ms,"
            f" with {basis} as the basis and {regularization}. The myelin water"
            f" fraction was the share of the spectrum at or below {1000 * options['myelin_cutoff']:g} ms"
        )
    # Results of earlier releases give a saved model the default settings, and no checksum.
    settings_are_true = "model" not in options or "checksum" in options
    if options["method"] == "perk" and "samples" in options and settings_are_true:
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
        text = f"Flip angles were corrected with a B1 map from {wording.B1_METHODS[scan.method]} ({settings})"
        return Sentence(text, wording.B1_REFERENCES.get(scan.method, ()))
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
    has_mtsat = any(summary.row == "mtsat" for summary in results.maps)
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
        _only_if(is_extracted, "The brain was extracted with deepbet", wording.DEEPBET),
        _only_if(anatomy.get("tissues"), "Grey matter, white matter and fluid were classified by k-means"),
        _only_if(job["input"].get("lesions"), "Lesions were taken from a mask, and their rim as the 2 mm around them"),
    ]


def _spaces(results: Results) -> list[Sentence]:
    spaces = results.spaces.values()
    registered = listed(sorted({export.space.in_transforms for export in spaces if export.is_registered}))
    written = listed(sorted({export.space.in_transforms for export in spaces if export.maps}))
    widths = sorted({export.smoothing for export in spaces if export.smoothing})
    smoothed = f"They were smoothed by {_numbers(widths)} mm within grey and within white matter"
    return [
        _only_if(registered, f"The anatomical image was registered to {registered} by dipy's SyN", wording.SYN),
        _only_if(written, f"The maps were resampled to {written} by linear interpolation among the usable voxels"),
        _only_if(widths, smoothed, wording.TISSUE_SMOOTHING),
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
        maps=listed([uncapitalised(summary.title) for summary in results.maps if summary.is_estimate]),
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
