"""A methods paragraph to paste into a paper, from the job that a sidecar holds."""

from typing import Any

_SEQUENCES = {
    "spgr": "spoiled gradient-echo (SPGR)",
    "dess": "dual-echo steady-state (DESS)",
    "bssfp": "balanced SSFP",
    "stfr": "small-tip fast recovery (STFR)",
    "mese": "multi-echo spin-echo (MESE)",
    "ir": "inversion-recovery",
    "se": "spin-echo",
}
_TISSUES = {
    "single": "a single-pool model",
    "two-pool": "a model of two water pools without exchange",
    "two-pool-exchange": "a Bloch-McConnell model of two exchanging water pools",
    "three-pool-macro": "a Bloch-McConnell model of two exchanging water pools and a macromolecular pool",
    "three-pool-csf": "a Bloch-McConnell model of two exchanging water pools and free water",
    "spectrum": "a spectrum of T2 values",
    "custom": "a user-defined signal model",
}
_ANGLES = {
    "flip": "flip angle",
    "tip_up": "tip-up angle",
    "tip_up_phase": "tip-up phase",
    "refocus": "refocusing angle",
    "phase_increment": "phase increment",
}
_TIMES = {
    "tr": "TR",
    "te": "TE",
    "ti": "TI",
    "echo_spacing": "echo spacing",
    "t_free": "free precession",
    "t_spoil": "spoiling",
}
_RULES = {
    "chi2": "Tikhonov regularisation that raised the misfit by a factor of {chi2_factor}",
    "lcurve": "Tikhonov regularisation chosen by the L-curve",
    "gcv": "Tikhonov regularisation chosen by generalised cross-validation",
    "fixed": "a fixed Tikhonov weight of {weight}",
    "none": "no regularisation",
}
_WHITAKER = (
    "Whitaker ST, Nataraj G, Nielsen JF, Fessler JA. Myelin water fraction estimation using small-tip fast recovery"
    " MRI. Magn Reson Med 2020, doi:10.1002/mrm.28259"
)


def _scans(scans: list[dict[str, Any]]) -> str:
    phrases = []
    for sequence in dict.fromkeys(scan["sequence"] for scan in scans):
        group, settings = [scan for scan in scans if scan["sequence"] == sequence], []
        for key in [key for key in group[0] if key != "sequence"]:
            values = [scan[key] * (1000 if key in _TIMES else 1) for scan in group if key in scan]
            listed = ", ".join(f"{value:.4g}" for value in (values if len(set(values)) > 1 else values[:1]))
            settings.append(
                f"{_TIMES[key]} {listed} ms"
                if key in _TIMES
                else f"{_ANGLES[key]} {listed}°"
                if key in _ANGLES
                else f"{listed} {key}"
            )
        phrases.append(f"{len(group)} {_SEQUENCES[sequence]} scan{'s' * (len(group) > 1)} ({'; '.join(settings)})")
    return " and ".join(phrases) or "the images"


def _details(options: dict[str, Any]) -> str:
    if options["method"] == "nnls":
        low, high = (1000 * end for end in options["t2_range"])
        basis = "extended phase graphs" if options["basis"] == "epg" else "plain exponentials"
        return (
            f"The spectrum had {options['t2_points']} logarithmically spaced T2 values from {low:g} to {high:g} ms,"
            f" with {basis} as the basis and {_RULES[options['regularization']].format(**options)}. The myelin water"
            f" fraction was the share of the spectrum at or below {1000 * options['myelin_cutoff']:g} ms."
        )
    if options["method"] == "perk" and "model" not in options:
        return (
            f"The regression used {options['features']:,} features and {options['samples']:,} simulated voxels with"
            " Rician noise."
        )
    if options["method"] == "src":
        return (
            f"Each of up to {options['rounds']} rounds drew {options['samples']:,} samples and kept {options['keep']}."
        )
    return ""


def methods(provenance: dict[str, Any], titles: list[str]) -> tuple[str, list[str]]:
    """The paragraph, and the references that it numbers."""
    own = provenance["hpcqmri"]
    job, references = own["job"], [provenance["EstimationReference"]]
    tissue, known = _TISSUES[job["model"]["tissue"]], list(job["input"].get("known", ()))
    if job["model"]["tissue"] == "three-pool-macro" or any(scan["sequence"] == "stfr" for scan in job["scans"]):
        references.append(_WHITAKER)
        tissue += " [2]"
    wanted = [title if title[1].isdigit() else title[0].lower() + title[1:] for title in titles]
    sentences = [
        (
            f"Maps of {', '.join(wanted[:-1]) + ' and ' * (len(wanted) > 1) + wanted[-1]} were computed with hpcqmri"
            f" {own['versions']['hpcqmri']} from {_scans(job['scans'])}."
        ),
        f"The signal was described by {tissue}, and estimated by {provenance['EstimationAlgorithm']} [1].",
        _details(job["estimator"]),
        (
            f"Separately measured maps of {' and '.join(name.upper() for name in known)} were taken as known."
            if known
            else ""
        ),
    ]
    return " ".join(filter(None, sentences)), references
