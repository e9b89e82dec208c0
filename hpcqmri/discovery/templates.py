"""What a job's spaces and atlases need that is the same for all subjects: templates, their grids, and the atlases."""

import glob
import importlib.util
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from hpcqmri.core.errors import InputError, suggest
from hpcqmri.core.grid import Grid
from hpcqmri.discovery.bids import entities_of
from hpcqmri.io import templateflow
from hpcqmri.io.images.opening import open_map
from hpcqmri.io.label_names import read_label_names, table_beside
from hpcqmri.io.presence import is_present, passing_over_faults
from hpcqmri.io.templateflow import Template
from hpcqmri.spec.job import Job
from hpcqmri.spec.spaces import Space, parse_spaces

SAMPLED_SUBJECTS = 20  # whose folders are searched for an image in a template's space; a cohort has too many to list
_LIBRARIES = ("SimpleITK", "dipy", "h5py")


class TemplateAtlas(NamedTuple):
    """A label map in a template's space."""

    labels: Path
    names: Path | None
    space: Space


@dataclass(frozen=True)
class CommonSpaces:
    """The spaces and atlases of a job."""

    grids: dict[Space, Grid | None]  # of each output space; T1w has each subject's own
    atlases: dict[str, TemplateAtlas]
    templates: dict[Space, Template]  # by the space at any resolution
    smoothing: float | None  # mm


def lacks_template(template: Template, what: str, res: int) -> str:
    """Return a message's end for a template of which `what` is missing."""
    names = templateflow.template_names()
    hint = ""
    if names and template.name not in names:
        hint = f" {suggest(template.name, names).rstrip('.')}."
    return f"{template.folder} has no {what}.{hint} {template.how_to_fetch(res)}"


def _same_number(first: str | None, second: str | None) -> bool:
    return (first or "").lstrip("0") == (second or "").lstrip("0")


def _grid_in_folders(space: Space, folders: Iterable[Path]) -> Grid | None:
    """Return the grid of an image that sMRIPrep wrote in a space. One without `res-` suits a space without it best."""
    for folder in folders:
        paths = sorted(folder.glob(f"*_space-{glob.escape(space.name)}_*.nii*"))
        paths = [path for path in paths if entities_of(path).get("cohort") == space.cohort]
        exact = [path for path in paths if _same_number(entities_of(path).get("res"), space.res)]
        if exact or space.res:
            paths = exact
        for path in paths:
            with passing_over_faults():
                return open_map(path).grid
    return None


def _grid_of(space: Space, template: Template, folders: Sequence[Path]) -> Grid:
    grid = _grid_in_folders(space, folders)
    if grid:
        return grid
    res = int(space.res or 1)
    image = template.image_at(res)
    if not image and not space.res:
        image = template.image_at(None)
    if image:
        return open_map(image).grid
    message = (
        f"output.spaces: the grid of {space.in_transforms} is unknown, as the dataset has no image in that space, and"
        f" {lacks_template(template, f'image at res-{res}', res)}"
    )
    available = [f"{space.in_transforms}:res-{number}" for number in template.resolutions]
    if available:
        message += f". Or ask for {' or '.join(available)}"
    raise InputError(message)


def _table_of(labels: Path) -> Path | None:
    """Return an atlas's table of names. TemplateFlow keeps one for all resolutions."""
    any_resolution = labels.with_name(re.sub(r"_res-[^_]+|\.nii.*$", "", labels.name) + ".tsv")
    same_name = labels.with_name(labels.name.partition(".nii")[0] + ".tsv")
    return next(filter(is_present, [same_name, any_resolution]), None) or table_beside(labels)


def _atlas(path: Path) -> TemplateAtlas:
    open_map(path)
    entities = entities_of(path)
    name = entities.get("tpl") or entities.get("space")
    if not name or "atlas" not in entities:
        raise InputError(
            f"anatomy.atlases: the name of {path} must say which template's space it is in, and which atlas it is, as"
            " in tpl-MNI152NLin2009cAsym_atlas-Mine_dseg.nii.gz. Labels in a subject's own space go in input.labels"
        )
    if "_probseg." in path.name:
        raise InputError(f"anatomy.atlases: {path} holds probabilities. Give the atlas's label map, a *_dseg file")
    try:
        (space,) = parse_spaces([name])
    except ValueError as error:
        raise InputError(f"anatomy.atlases: in the name of {path}, {error}") from None
    if not space.is_template:
        raise InputError(f"anatomy.atlases: {path} is in no template's space. Give it in input.labels")
    names = _table_of(path)
    if names:
        read_label_names(names)
    return TemplateAtlas(path, names, space._replace(cohort=entities.get("cohort", space.cohort)))


def _named_atlases(paths: Sequence[Path]) -> dict[str, TemplateAtlas]:
    """Return atlases by their `atlas-`. Several parcellations of one get their `seg-`, `scale-` and `desc-` too."""
    atlases = [_atlas(path) for path in dict.fromkeys(paths)]
    counts = Counter(entities_of(atlas.labels)["atlas"] for atlas in atlases)
    named: dict[str, TemplateAtlas] = {}
    for atlas in atlases:
        entities = entities_of(atlas.labels)
        name = entities["atlas"]
        if counts[name] > 1:
            name = "-".join(entities[key] for key in ("atlas", "seg", "scale", "desc") if key in entities)
        if name in named:
            raise InputError(
                f"anatomy.atlases: {named[name].labels} and {atlas.labels} would both be called '{name}' in the tables."
                " Give one of them"
            )
        named[name] = atlas
    return named


def _require_extra(key: str) -> None:
    if not all(map(importlib.util.find_spec, _LIBRARIES)):
        raise InputError(f"{key} needs the extra `spaces`. Install it with: pip install 'hpcqmri[spaces]'")


def asks_for_spaces(job: Job) -> bool:
    """Return whether a job needs any space besides the scans' own: for its maps, for smoothing or for an atlas."""
    output = job.tables.output
    return bool(output.spaces or output.tissue_smoothing or job.tables.anatomy.atlases)


def common_spaces(job: Job, folders: Sequence[Path]) -> CommonSpaces:
    """Check a job's spaces and atlases. `folders` may hold some subjects' images in a template's space."""
    output = job.tables.output
    spaces = parse_spaces(output.spaces)
    in_templates = [space for space in spaces if space.is_template]
    if output.tissue_smoothing and not in_templates:
        raise InputError(
            "output.tissue_smoothing works in a template's space. Add one, as with --output-spaces MNI152NLin2009cAsym"
        )
    if in_templates:
        _require_extra("a template in output.spaces")
    if job.tables.anatomy.atlases:
        _require_extra("anatomy.atlases")
    atlases = _named_atlases([job.path(text) for text in job.tables.anatomy.atlases])
    templates = {}
    for space in (*in_templates, *(atlas.space for atlas in atlases.values())):
        templates[space.at_any_resolution] = Template(space.name, space.cohort)
    grids: dict[Space, Grid | None] = dict.fromkeys(spaces)
    for space in in_templates:
        grids[space] = _grid_of(space, templates[space.at_any_resolution], folders)
    return CommonSpaces(grids, atlases, templates, output.tissue_smoothing)
