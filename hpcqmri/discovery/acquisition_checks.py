"""Checks of a subject's sidecars that hold however its files were found: by `images`, in BIDS, or from Python."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from hpcqmri.core.remarks import Remarks
from hpcqmri.discovery.sidecar_scans import all_timings
from hpcqmri.discovery.volumes import File, Volume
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


class _FileOfScan(NamedTuple):
    scan: Scan  # that its first volume is fitted as
    sidecar: Sidecar


def _contradicts(named: type[Scan], scan: Scan) -> bool:
    """Return whether a sidecar names another kind of sequence.

    Sidecars call any steady state a gradient echo, and any inverted sequence an inversion recovery.
    """
    broad = named.family is not Family.STEADY_STATE and usual_suffix(type(scan)) is None
    return named.family is not scan.family and not broad and not scan.may_null


def _check_sequence(scan: Scan, sidecar: Sidecar, remarks: Remarks) -> None:
    name = sidecar.image.name
    named = sidecar.sequence
    if named and _contradicts(named, scan):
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
        gap = sidecar.get(INCOMPLETE)
        if gap:
            remarks.warn(f"The series of {sidecar.image.name} is incomplete: {gap}. Export it again.")
            return
        mark = computed_by_scanner(sidecar)
        if not mark and is_derived(sidecar):
            mark = "an ImageType of 'DERIVED'"
        if mark:
            remarks.warn(
                f"{sidecar.image.name} has {mark}, so it was derived from scans, and may not follow their signal. Use"
                " the original images."
            )
            return


def _meant_to_differ(volumes: Sequence[Volume], sidecars: Sequence[Sidecar], has_gain: bool) -> frozenset[str]:
    """Return the sidecars' keys in which the scans may differ without a warning."""
    keys = agreement.SETTINGS
    if has_gain:
        keys = keys | agreement.scale_keys(sidecars)
    if reoriented_among([volume.file.image for volume in volumes]):
        keys = keys | agreement.OF_THE_AXES
    return keys


def _files_by_sequence(volumes: Sequence[Volume], scans: Sequence[Scan]) -> dict[str, list[_FileOfScan]]:
    """Return each sequence's files, each once. `scans` has the scan of each volume."""
    by_sequence: dict[str, dict[File, _FileOfScan]] = {}
    for scan, volume in zip(scans, volumes, strict=True):
        by_file = by_sequence.setdefault(scan.sequence, {})
        by_file.setdefault(volume.file, _FileOfScan(scan, volume.file.sidecar))
    return {sequence: list(by_file.values()) for sequence, by_file in by_sequence.items()}


def _check_assumptions_of(
    files: Sequence[_FileOfScan], estimated: Sequence[str], knows_mt_states: bool, remarks: Remarks
) -> None:
    """Warn where one sequence's sidecars deny what it assumes, if that matters for an `estimated` quantity."""
    by_claim = {}
    for file in files:
        for assumption in file.scan.assumptions():
            by_claim[assumption.claim] = assumption
    if knows_mt_states:
        by_claim.pop(NO_MT_PULSE.claim, None)  # each volume's state is known, and a file may hold both
    for claim, assumption in by_claim.items():
        if not assumption.matters_for or any(name.startswith(assumption.matters_for) for name in estimated):
            sidecars = [file.sidecar for file in files if file.scan.assumes(claim)]
            check_assumptions(f"Sequence '{files[0].scan.sequence}'", [assumption], sidecars, remarks)


def check_acquisition(volumes: Sequence[Volume], estimator: Estimator, has_gain: bool, remarks: Remarks) -> None:
    """Warn if the scans don't belong together, or aren't what their sequence assumes."""
    sidecars = [file.sidecar for file in dict.fromkeys(volume.file for volume in volumes) if file.sidecar.values]
    if not sidecars:
        return
    _check_origin(sidecars, remarks)
    scans = estimator.problem.model.scans
    intended = _meant_to_differ(volumes, sidecars, has_gain)
    scan_of_each_volume = []
    for scan in scans:
        scan_of_each_volume += [scan] * scan.volumes
    if len(scan_of_each_volume) != len(volumes):  # a custom model has no scans
        agreement.warn_of_differences(sidecars[0], sidecars[1:], remarks, intended, agreement.OF_THE_EXAM)
        return
    estimated = [quantity.name for quantity in estimator.quantities]
    sidecars_give_mt = any(volume.timing.mt is not None for volume in volumes)
    knows_mt_states = sidecars_give_mt or any(timing.mt for timing in all_timings(scans))
    for files in _files_by_sequence(volumes, scan_of_each_volume).values():
        first = files[0]
        _check_sequence(first.scan, first.sidecar, remarks)
        later_sidecars = [file.sidecar for file in files[1:]]
        agreement.warn_of_differences(first.sidecar, later_sidecars, remarks, intended | first.scan.free_keys)
        if first.sidecar is not sidecars[0]:
            agreement.warn_of_differences(sidecars[0], [first.sidecar], remarks, intended, agreement.OF_THE_EXAM)
        _check_assumptions_of(files, estimated, knows_mt_states, remarks)


def _voltage_ratio(field_map: Sidecar, scan: Sidecar, remarks: Remarks) -> float:
    """Return the scan's transmit voltage over the B1 map's. Flip angles follow it."""
    map_voltage = field_map.number("TxRefAmp")
    scan_voltage = scan.number("TxRefAmp")
    if not (map_voltage and scan_voltage):
        return 1.0
    ratio = scan_voltage / map_voltage
    if abs(ratio - 1) < _SAME_VOLTAGE:
        return 1.0
    scaled = (
        f"{field_map.image.name} was measured at TxRefAmp = {map_voltage:g} V, and {scan.image.name} at"
        f" {scan_voltage:g} V, so B1 is multiplied by {ratio:.3f}."
    )
    if abs(ratio - 1) < _VOLTAGE_DRIFT:
        remarks.note(scaled)
    else:
        remarks.warn(
            f"{scaled} That is right if only the voltage changed. If the subject was moved in between, measure B1"
            " again; if the map is corrected already, correct its sidecar."
        )
    return ratio


def _check_shim(field_map: Sidecar, scan: Sidecar, remarks: Remarks) -> None:
    map_shim = field_map.get("ShimSetting")
    scan_shim = scan.get("ShimSetting")
    if map_shim is not None and scan_shim is not None and map_shim != scan_shim:
        remarks.warn(
            f"{field_map.image.name} and {scan.image.name} differ in ShimSetting ({map_shim} and {scan_shim}), so the"
            " B0 map isn't that of the scans. Use a map with the same shim."
        )


def decoded_map(known: KnownMap, parameter: Parameter, own: Sidecar, scan: Sidecar, remarks: Remarks) -> KnownMap:
    """Return a known map with what its `own` sidecar adds, checked against a `scan`'s."""
    known = with_sidecar(known, parameter, own, remarks)
    if not own.values:
        return known
    if not known.scan and own.get("PhilipsScaleSlope"):
        known = replace(known, display_scale=to_display_unit(open_image(own.image), own))
    if parameter.name in ("b0", "b1"):
        agreement.warn_of_differences(scan, [own], remarks, only=agreement.OF_THE_FIELD)
    if parameter.name == "b0":
        _check_shim(own, scan, remarks)
    if parameter.name == "b1":
        known = replace(known, voltage_ratio=_voltage_ratio(own, scan, remarks))
    return known
