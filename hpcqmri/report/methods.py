"""A methods paragraph to paste into a paper, from the job that a sidecar holds."""

import math
from collections.abc import Sequence
from typing import Any

from hpcqmri.core.schema import as_list
from hpcqmri.physics.custom import CUSTOM_TITLE
from hpcqmri.physics.sequences import SEQUENCES, Scan
from hpcqmri.physics.sequences.settings import Kind
from hpcqmri.physics.sequences.spoiling import SPOILING_KEYS, SpoiledScan
from hpcqmri.physics.tissues import DIFFUSIVITY, TISSUES
from hpcqmri.preprocessing.steps import Pipeline

_DEEPBET = (
    "Fisch L, Zumdick S, Barkhau C, et al. deepbet: fast brain extraction of T1-weighted MRI using convolutional neural"
    " networks. Comput Biol Med 2024;179:108845"
)
_RULES = {
    "chi2": "Tikhonov regularisation that raised the misfit by a factor of {chi2_factor}",
    "lcurve": "Tikhonov regularisation chosen by the L-curve",
    "gcv": "Tikhonov regularisation chosen by generalised cross-validation",
    "fixed": "a fixed Tikhonov weight of {weight}",
    "discrepancy": "Tikhonov regularisation that raised the misfit to the noise",
    "none": "no regularisation",
}


def _setting(kind: type[Scan], key: str, stated: list[Any]) -> str:
    title = kind.title_of(key)
    unit = kind.kind_of(key)
    if unit is Kind.SHAPE:
        return title
    values = [float(value) * (1000 if unit is Kind.TIME else 1) for entry in stated for value in as_list(entry)]
    listed = ", ".join(f"{value:.4g}" for value in (values if len(set(values)) > 1 else values[:1]))
    if unit is Kind.NUMBER:
        return f"{title} {listed}"
    if unit is Kind.COUNT:
        return f"{listed} {title}"
    return f"{title} {listed} ms" if unit is Kind.TIME else f"{title} {listed}°"


def _scans(scans: list[dict[str, Any]], stand_ins: Sequence[str]) -> str:
    phrases = []
    for sequence in dict.fromkeys(scan["sequence"] for scan in scans):
        kind = SEQUENCES[sequence]
        group = [scan for scan in scans if scan["sequence"] == sequence]
        stated = {key: [scan[key] for scan in group if key in scan] for key in kind.model_fields}
        has_echo_time = any(time for entry in stated.get("te", ()) for time in as_list(entry))  # 0 stands for none
        unsaid = [*SPOILING_KEYS, *stand_ins, *["te"] * (not has_echo_time)]
        stated = {key: values for key, values in stated.items() if key not in unsaid}
        settings = "; ".join(_setting(kind, key, values) for key, values in stated.items() if values)
        noun = "scans" if len(group) > 1 else "scan"
        phrases.append(f"{len(group)} {kind.title} {noun}" + f" ({settings})" * bool(settings))
    return " and ".join(phrases) or "the images"


def _spoiling(job: dict[str, Any], fixed: dict[str, str]) -> str:
    scans = [scan for scan in job["scans"] if issubclass(SEQUENCES[scan["sequence"]], SpoiledScan)]
    real = [scan for scan in scans if "rf_spoiling" in scan]
    if job["estimator"]["method"] == "mtr":
        return ""
    if not real:
        return "Spoiling was assumed to be perfect." * bool(scans)

    def values(key: str) -> str:
        return ", ".join(dict.fromkeys(f"{scan[key]:.4g}" for scan in real if key in scan))

    sentence = f"The steady state was solved for RF spoiling with a phase increment of {values('rf_spoiling')}°"
    if cycles := values("spoiler_cycles"):
        diffusivity = job["model"].get("diffusivity", DIFFUSIVITY)
        sentence += f", a spoiler of {cycles} cycles per mm and a diffusivity of {diffusivity:g} mm²/s"
    if math.isfinite(t2 := float(fixed.get("t2", "inf"))):
        sentence += f", at a T2 of {1000 * t2:g} ms"
    return f"{sentence}." + " The other scans were taken as perfectly spoiled." * (len(real) < len(scans))


def _details(options: dict[str, Any]) -> str:
    if options["method"] == "nnls":
        low, high = (1000 * end for end in options["t2_range"])
        basis = "extended phase graphs" if options["basis"] == "epg" else "plain exponentials"
        return (
            f"The spectrum had {options['t2_points']} logarithmically spaced T2 values from {low:g} to {high:g} ms,"
            f" with {basis} as the basis and {_RULES[options['regularization']].format(**options)}. The myelin water"
            f" fraction was the share of the spectrum at or below {1000 * options['myelin_cutoff']:g} ms."
        )
    # Results of earlier releases give a saved model the default settings, and no checksum.
    if options["method"] == "perk" and "samples" in options and ("model" not in options or "checksum" in options):
        return (
            f"The regression used {options['features']:,} features and {options['samples']:,} simulated voxels with"
            " Rician noise."
        )
    if options["method"] in ("mtsat", "mpm"):
        return "Any B1 map corrected R1 through the actual angles, and MTsat by the factor 0.6 / (1 - 0.4 B1)."
    if options["method"] == "src":
        return (
            f"Each of up to {options['rounds']} rounds drew {options['samples']:,} samples and kept {options['keep']}."
        )
    return ""


def methods(provenance: dict[str, Any], titles: list[str]) -> tuple[str, list[str]]:
    """Return the paragraph, and the references that it numbers."""
    own = provenance["hpcqmri"]
    job = own["job"]
    tissue = TISSUES.get(job["model"]["tissue"])
    sources = [tissue.reference if tissue else None, *(SEQUENCES[scan["sequence"]].reference for scan in job["scans"])]
    references = [provenance["EstimationReference"], *filter(None, sources)]
    references = list(dict.fromkeys(references))
    model = tissue.title if tissue else CUSTOM_TITLE
    model += "".join(f" [{number}]" for number in range(2, len(references) + 1))
    *others, last = [title if not title[1:2].islower() else title[0].lower() + title[1:] for title in titles]
    wanted = f"{', '.join(others)} and {last}" if others else last
    scans = _scans(job["scans"], own.get("stand_ins", ()))
    sentences = [
        f"Maps of {wanted} were computed with hpcqmri {own['versions']['hpcqmri']} from {scans}.",
        f"The signal was described by {model}, and estimated by {provenance['EstimationAlgorithm']} [1].",
        _spoiling(job, own["parameters"]["fixed"]),
        _details(job["estimator"]),
    ]
    sentences[1:1] = [step.description for step in Pipeline.of(job.get("preprocess", {})).steps]
    anatomy = job.get("anatomy", {})
    if anatomy.get("image"):
        sentences.append("The mask and the regions followed an anatomical image.")
    if anatomy.get("brain") and provenance.get("SkullStripped") and "mask" not in job["input"]:
        references.append(_DEEPBET)
        sentences.append(f"The brain was extracted with deepbet [{len(references)}].")
    if anatomy.get("tissues"):
        sentences.append("Grey matter, white matter and fluid were classified by k-means.")
    if known := [name.upper() for name in job["input"].get("known", ())]:
        sentences.append(f"Separately measured maps of {' and '.join(known)} were taken as known.")
    return " ".join(filter(None, sentences)), references
