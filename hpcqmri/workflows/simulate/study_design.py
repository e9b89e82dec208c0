"""How a simulated study's subjects differ: by their group, their site, and the further protocols that all have."""

import math
from dataclasses import replace

from hpcqmri.core.arrays import Array
from hpcqmri.core.errors import InputError
from hpcqmri.core.presets import preset
from hpcqmri.phantom import head
from hpcqmri.physics.model import ScanModel
from hpcqmri.physics.sequences import Scan
from hpcqmri.spec.job import load_job
from hpcqmri.spec.validation import naming_source
from hpcqmri.workflows.simulate.plan import SimulateTable, Simulation, plan_simulation

_TR_STEP = 0.1  # from one site to the next, as a share of the first site's
_OF_THE_HEADS = {"voxel_size", "slices", "seed", "subjects", "sessions", "session_motion", "motion", "partial_volume"}


def group_of(number: int) -> str:
    """Return the group of a subject, who is counted from 0."""
    return "AB"[number % 2]


def site_of(settings: SimulateTable, number: int) -> int:
    """Return a subject's site, counted from 0. Subjects go in pairs, so that each site has both groups."""
    return number // 2 % settings.sites


def has_lesions(settings: SimulateTable, number: int) -> bool:
    """Return whether a subject has lesions: only group B with `lesions`, and else everyone."""
    return not settings.lesions or group_of(number) == "B"


def labels_of_subject(settings: SimulateTable, number: int, labels: Array) -> Array:
    """Return the head's labels as this subject has them. A control has white matter in place of the lesions."""
    if has_lesions(settings, number):
        return labels
    healthy = labels.copy()
    healthy[labels == head.LESION] = head.WHITE
    return healthy


def _at_site(scan: Scan, site: int) -> Scan:
    tr = getattr(scan, "tr", math.inf)
    if tr == math.inf:
        return scan
    return scan.model_copy(update={"tr": round(tr * (1 + _TR_STEP * site), 6)})


def of_subject(simulation: Simulation, number: int) -> Simulation:
    """Return the simulation with one subject's protocol and tissues."""
    model = simulation.model
    site = site_of(simulation.settings, number)
    if site and model.tissue:
        model = ScanModel([_at_site(scan, site) for scan in model.scans], model.tissue)
    values = simulation.values
    if not has_lesions(simulation.settings, number):
        values = values | {head.LESION: values[head.WHITE]}
    return replace(simulation, model=model, values=values)


def _on_the_same_heads(first: Simulation, name: str, number: int) -> Simulation:
    """Plan a preset's scans of the first protocol's heads, in its fields."""
    job = load_job(preset(name))
    if not job.tables.scans:
        raise InputError("the preset has no [[scans]]")
    settings = first.settings.model_dump(include={*_OF_THE_HEADS, "sites", "lesions"})
    further = plan_simulation(job, settings)
    values = {}
    for label, tissue in further.values.items():
        shared = first.values[label].keys() & tissue.keys()
        values[label] = tissue | {parameter: first.values[label][parameter] for parameter in shared}
    return replace(further, values=values, varying=first.varying, field_ranges=first.field_ranges, protocol=number)


def with_further_protocols(simulation: Simulation) -> list[Simulation]:
    """Return the simulation, and one for each preset that it names in `also`."""
    protocols = [simulation]
    for number, name in enumerate(simulation.settings.also, 1):
        with naming_source(f"simulate.also = {name!r}"):
            protocols.append(_on_the_same_heads(simulation, name, number))
    return protocols
