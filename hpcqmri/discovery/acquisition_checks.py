"""Checks of a subject's sidecars that hold however its files were found: by `images`, in BIDS, or from Python."""

from collections.abc import Sequence
from dataclasses import replace

from hpcqmri.core.remarks import Remarks
from hpcqmri.discovery.volumes import Volume
from hpcqmri.estimators.base import Estimator
from hpcqmri.io.bids_suffixes import usual_suffix
from hpcqmri.io.images import agreement
from hpcqmri.io.images.assumptions import check_assumptions
from hpcqmri.io.images.decoding import computed_by_scanner, is_derived, to_display_unit
from hpcqmri.io.images.opening import open_image
from hpcqmri.io.images.reorienting import reoriented_among
from hpcqmri.io.images.sidecar import INCOMPLETE, Sidecar
from hpcqmri.io.images.units import KnownMap, with_sidecar
from hpcqmri.physics.assumptions import NO_MT_PULSE
from hpcqmri.physics.parameters import Parameter
from hpcqmri.physics.sequences.base import Family, Scan

_SAME_VOLTAGE = 0.005
_VOLTAGE_DRIFT = 0.02  # less is within a B1 map's own error, whatever its cause


def _contradicts(named: type[Scan], scan: Scan) -> bool:
    """Return whether a sidecar names another kind of sequence.

    Sidecars call any steady state a gradient echo, and any inverted sequence an inversion recovery.
    """
    broad = named.family is not Family.STEADY_STATE and usual_suffix(type(scan)) is None
    return named.family is not scan.family and not broad and not scan.may_null


def _check_sequence(scan: Scan, sidecar: Sidecar, remarks: Remarks) -> None:
    name = sidecar.image.name
    if (named := sidecar.sequence) and _contradicts(named, scan):
        remarks.warn(
            f"{name} is fitted as '{scan.sequence}', but its sidecar names a sequence like '{named.sequence}'. Check"
            " `sequence`."
        )
    elif scan.may_null and scan.family is Family.SPIN_ECHO and sidecar.has_pulse_train:
        remarks.warn(
            f"The sidecar of {name} gives small pulses between the inversions, which make T1 read low. For one train"
            " after each inversion, use sequence = 'look-locker'."
        )


def _check_origin(sidecars: Sequence[Sidecar], remarks: Remarks) -> None:
    """Warn of the first image that is no whole scan."""
    for sidecar in sidecars:
        if gap := sidecar.get(INCOMPLETE):
            remarks.warn(f"The series of {sidecar.image.name} is incomplete: {gap}. Export it again.")
            return
        if mark := computed_by_scanner(sidecar) or (is_derived(sidecar) and "an ImageType of 'DERIVED'"):
            remarks.warn(
                f"{sidecar.image.name} has {mark}, so it was derived from scans, and may not follow their signal. Use"
                " the original images."
            )
            return


def _is_pulsed(scans: Sequence[Scan]) -> bool:
    return any(timing.mt for scan in scans for timing in scan.timings())


def check_acquisition(volumes: Sequence[Volume], estimator: Estimator, has_gain: bool, remarks: Remarks) -> None:
    """Warn if the scans don't belong together, or aren't what their sequence assumes."""
    sidecars = [file.sidecar for file in dict.fromkeys(volume.file for volume in volumes) if file.sidecar.values]
    if not sidecars:
        return
    _check_origin(sidecars, remarks)
    problem = estimator.problem
    estimated = [quantity.name for quantity in estimator.quantities]
    intended = agreement.SETTINGS | (agreement.scale_keys(sidecars) if has_gain else set())
    if reoriented_among([volume.file.image for volume in volumes]):
        intended |= agreement.OF_THE_AXES
    scans = [scan for scan in problem.model.scans for _ in range(scan.volumes)]
    if len(scans) != len(volumes):
        agreement.warn_of_differences(sidecars[0], sidecars[1:], remarks, intended, agreement.OF_THE_EXAM)
        return
    knows_mt_states = any(volume.timing.mt is not None for volume in volumes)
    knows_mt_states |= _is_pulsed(problem.model.scans)
    by_sequence: dict[str, dict[int, tuple[Scan, Sidecar]]] = {}
    for scan, volume in zip(scans, volumes, strict=True):
        by_sequence.setdefault(scan.sequence, {}).setdefault(id(volume.file), (scan, volume.file.sidecar))
    for sequence, by_file in by_sequence.items():
        (scan, first), *others = by_file.values()
        _check_sequence(scan, first, remarks)
        own = [sidecar for _, sidecar in others]
        agreement.warn_of_differences(first, own, remarks, intended | scan.free_keys)
        if first is not sidecars[0]:
            agreement.warn_of_differences(sidecars[0], [first], remarks, intended, agreement.OF_THE_EXAM)
        by_claim = {one.claim: one for scan, _ in by_file.values() for one in scan.assumptions()}
        if knows_mt_states:
            by_claim.pop(NO_MT_PULSE.claim, None)  # each volume's state is known, and a file may hold both
        for claim, assumption in by_claim.items():
            if not assumption.matters_for or any(name.startswith(assumption.matters_for) for name in estimated):
                held = [sidecar for scan, sidecar in by_file.values() if scan.assumes(claim)]
                check_assumptions(f"Sequence '{sequence}'", [assumption], held, remarks)


def _voltage_ratio(field_map: Sidecar, scan: Sidecar, remarks: Remarks) -> float:
    """Return the scan's transmit voltage over the B1 map's. Flip angles follow it."""
    theirs = field_map.number("TxRefAmp")
    ours = scan.number("TxRefAmp")
    if not (theirs and ours) or abs(ours / theirs - 1) < _SAME_VOLTAGE:
        return 1.0
    scaled = (
        f"{field_map.image.name} was measured at TxRefAmp = {theirs:g} V, and {scan.image.name} at {ours:g} V, so B1 is"
        f" multiplied by {ours / theirs:.3f}."
    )
    if abs(ours / theirs - 1) < _VOLTAGE_DRIFT:
        remarks.note(scaled)
    else:
        remarks.warn(
            f"{scaled} That is right if only the voltage changed. If the subject was moved in between, measure B1"
            " again; if the map is corrected already, correct its sidecar."
        )
    return ours / theirs


def decoded_map(known: KnownMap, parameter: Parameter, own: Sidecar, scan: Sidecar, remarks: Remarks) -> KnownMap:
    """Return a known map with what its sidecar adds, checked against a scan's."""
    known = with_sidecar(known, parameter, own, remarks)
    if not own.values:
        return known
    if not known.scan and own.get("PhilipsScaleSlope"):
        known = replace(known, display_scale=to_display_unit(open_image(own.image), own))
    if parameter.name in ("b0", "b1"):
        agreement.warn_of_differences(scan, [own], remarks, only=agreement.OF_THE_FIELD)
    shims = own.get("ShimSetting"), scan.get("ShimSetting")
    if parameter.name == "b0" and None not in shims and shims[0] != shims[1]:
        remarks.warn(
            f"{own.image.name} and {scan.image.name} differ in ShimSetting ({shims[0]} and {shims[1]}), so the B0 map"
            " isn't that of the scans. Use a map with the same shim."
        )
    return replace(known, voltage_ratio=_voltage_ratio(own, scan, remarks)) if parameter.name == "b1" else known
