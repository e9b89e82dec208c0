"""The settings of a custom model, from the sidecars of its volumes."""

import re
from collections.abc import Sequence

from hpcqmri.core.errors import InputError
from hpcqmri.core.remarks import Remarks, listed
from hpcqmri.discovery.volumes import Volume, VolumeList
from hpcqmri.io.images.sidecar import KEYS, Sidecar
from hpcqmri.physics.custom import VolumeSettings
from hpcqmri.spec.function_settings import by_volume, listed_volumes, setting_value
from hpcqmri.spec.model import ModelTable

_CONTRAST_FIELDS = ("flip", "te", "ti", "tr", "tr_preparation")
_LAST_WORD = re.compile(r"[A-Z][a-z0-9]*$")
_SHORTEST_STEM = 6  # letters; "SpinLock" names one preparation, and "Echo" many things
_ROUNDING = 0.01


def settings_of(model: ModelTable, given: VolumeList, remarks: Remarks) -> VolumeSettings:
    """Return each setting's value for each of these volumes, which keep their order."""
    volumes = given.volumes
    count = listed_volumes(model.settings)
    if count not in (1, given.signals):
        raise InputError(
            f"model.settings lists {count} values, but there are {given.signals} volumes in"
            f" {listed([file.image.path.name for file in given.files], 3)}. List one for each volume that isn't"
            " dropped, or name a sidecar's key"
        )
    settings = dict(model.settings)
    for name, key in model.sidecar_keys.items():
        settings[name] = [_value(volume, name, key) for volume in volumes]
    values = by_volume(settings)
    if count > 1 and given.suffix and len(given.files) > 1:
        order = listed([file.image.path.name for file in given.files], 20)
        remarks.note(f"The lists in model.settings are taken to be in this order: {order}.")
    elif count == 1 and model.sidecar_keys:
        _warn_of_other_changes(volumes, list(model.sidecar_keys.values()), values, remarks)
    return values


def _value(volume: Volume, name: str, key: str) -> float:
    sidecar = volume.file.sidecar
    image = volume.file.image
    if sidecar.fault:
        raise InputError(sidecar.fault)
    value = volume.setting(key)
    if value is None:
        raise InputError(
            f"no sidecar of {image.path} gives {key}, which model.settings.{name} names. Add it there, correct the"
            " key, or list the values in the job"
        )
    if isinstance(value, list):
        if len(value) != 1:
            raise InputError(
                f"{key} for {image.path} has {len(value)} values, but the image has {image.volumes} volumes. Correct"
                " the sidecar"
            )
        value = value[0]
    try:
        return setting_value(value)
    except ValueError as error:
        raise InputError(
            f"{key} = {repr(value)[:80]} for {image.path} {error}. Correct the sidecar, or list the values as"
            f" model.settings.{name}"
        ) from None


def _watched_keys(sidecar: Sidecar, used_keys: Sequence[str]) -> list[str]:
    """Return the unused keys that may change the signal: the timings, and the likes of SpinLockFrequency."""
    spellings: dict[str, str] = {}  # by the key in lower case, as a sidecar holds it
    for field in _CONTRAST_FIELDS:
        spellings |= {key.lower(): key for key in KEYS[field]}
    for used in used_keys:
        stem = _LAST_WORD.sub("", used)
        if len(stem) >= _SHORTEST_STEM:
            kin = [key for key in sidecar.values if key.startswith(stem.lower())]
            spellings = {key: stem + key[len(stem) :].capitalize() for key in kin} | spellings
    for used in used_keys:
        spellings.pop(used.lower(), None)
    return list(spellings.values())


def _warn_of_other_changes(
    volumes: Sequence[Volume], keys: Sequence[str], settings: VolumeSettings, remarks: Remarks
) -> None:
    """Warn of a timing that varies and that the function isn't given, or of such a key beside one that it is given."""
    for key in _watched_keys(volumes[0].file.sidecar, keys):
        column = [volume.setting(key) for volume in volumes]
        values = [value for value in column if isinstance(value, int | float) and value > 0]  # 0 is switched off
        if not values or column in settings.values():  # a converter may store a setting under a second key
            continue
        if max(values) > (1 + _ROUNDING) * min(values):
            remarks.warn(
                f"{key} goes from {min(values):g} to {max(values):g} in {volumes[0].name} and its series, but the"
                " signal function isn't given it. If it changes the signal, add it to [model.settings]."
            )
