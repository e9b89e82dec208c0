"""A subject's own registration to a template. It is kept, for its other sessions and methods and for later runs."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcqmri.core.arrays import Arrays, digest
from hpcqmri.core.errors import InputError
from hpcqmri.discovery.routes import Route
from hpcqmri.io.storage.fingerprints import checksum_of
from hpcqmri.io.templateflow import TemplateBrain
from hpcqmri.io.transforms import Transform
from hpcqmri.preprocessing.base import Volume
from hpcqmri.preprocessing.normalisation import Normalisation, doubt_about, is_brain_sized, normalise
from hpcqmri.runtime.cache import made_once
from hpcqmri.workflows.mapping.preprocess.anatomy import first_volume

FORMAT = 1
REGISTRATION_SECONDS = 25.0


class Warp(NamedTuple):
    """The transforms of points between a template and an anatomical image."""

    to_subject: Transform
    to_template: Transform
    doubt: str  # why it is poor, if it is


def _masked(image: Volume, path: Path) -> Volume:
    from hpcqmri.preprocessing.resampling import move_labels

    mask = first_volume(path)
    inside = move_labels(Volume(mask.values > 0, mask.affine), np.eye(4), image.grid) > 0
    return Volume(np.where(inside, image.values, 0), image.affine)


def template_brain(template: TemplateBrain) -> Volume:
    """Return a template's image, with 0 outside its brain."""
    image = first_volume(template.image)
    if template.mask:
        return _masked(image, template.mask)
    return image


def _register(route: Route) -> Arrays:
    assert route.template
    image = first_volume(route.image)
    if not (np.nan_to_num(image.values, posinf=0) > 0).any():
        raise InputError(f"{route.image} is blank, so it can't be registered to {route.space.in_transforms}")
    if route.brain:
        brain = _masked(image, route.brain)
        if is_brain_sized(brain):  # else it is a mask of a part, or of the whole head
            image = brain
    template = template_brain(route.template)
    normalisation = normalise(image, template)
    doubt = doubt_about(normalisation, image, template) or ""
    return normalisation._asdict() | {"format": np.array(FORMAT), "doubt": np.array(doubt)}


def stored_registration(route: Route, folder: Path) -> Arrays:
    """Return a registration from a subject's folder of them, after making it if no other task has."""
    checksums = {role: checksum_of(path) for role, path in route.files.items()}
    path = folder / f"{route.space.label}-{digest(FORMAT, checksums)}.npz"
    return made_once(path, lambda: _register(route))


def own_warp(route: Route, folder: Path) -> Warp:
    """Return the transforms of hpcqmri's own registration along a route, from a subject's folder of them."""
    stored = stored_registration(route, folder)
    fitted = Normalisation(*(stored[name] for name in Normalisation._fields))
    forward_field = Transform.of_field(fitted.to_subject, fitted.field_affine)
    backward_field = Transform.of_field(fitted.to_template, fitted.field_affine)
    to_subject = forward_field.then(Transform.of_matrix(fitted.affine))
    to_template = Transform.of_matrix(np.linalg.inv(fitted.affine)).then(backward_field)
    return Warp(to_subject, to_template, str(stored["doubt"]))
