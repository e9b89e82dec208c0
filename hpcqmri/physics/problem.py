"""A model whose parameters are split into free, fixed and known ones."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpcqmri.core.arrays import Array, Arrays
from hpcqmri.core.errors import InputError
from hpcqmri.physics.model import Model, Values
from hpcqmri.physics.priors import Constraint, Prior
from hpcqmri.physics.sequences.spoiling import increments

ASSUMED_T1 = 1.0  # s
ASSUMED_T2 = 0.08  # s, as in the brain at 3 T
_MOST_REDRAWS = 200
_SHORTEST_TIME = 1e-4  # s
_SHORTEST_SERIES = (("te", "echo time", 1e-3), ("ti", "inversion time", 1e-2))  # s, for the longest of several


@dataclass(frozen=True)
class Problem:
    """What an estimator solves: a model, with each parameter either free within a prior, fixed, or known by voxel."""

    model: Model
    free: dict[str, Prior]  # the model's scale is free besides, and linear
    fixed: dict[str, float]
    known: tuple[str, ...] = ()  # given voxel by voxel
    stated: dict[str, Prior | float] = field(default_factory=dict)  # what the user wrote, m0 included
    notes: tuple[str, ...] = ()  # for the user, on the parameters that were fixed without being asked

    @property
    def unknowns(self) -> list[str]:
        """The free parameters, and the scale if there is one."""
        names = list(self.free)
        if self.model.scale:
            names.append(self.model.scale.name)
        return names

    def signal(self, values: Values) -> Array:
        """Return the signals (volumes, n) at m0 = 1, for values of the free and the known parameters."""
        return self.model.signal({**self.fixed, **values})

    def from_unit(self, positions: Array) -> dict[str, Array]:
        """Return the values (n,) of the free parameters, at positions (free, n) from 0 to 1 in their priors."""
        return {name: prior.from_unit(row) for (name, prior), row in zip(self.free.items(), positions, strict=True)}

    @property
    def constraints(self) -> list[Constraint]:
        """Those of the tissue's constraints that no prior of the user's has lifted."""
        if self.model.tissue is None:
            return []
        changed = {
            name for name, parameter in self.model.parameters.items() if self.free.get(name) != parameter.default
        }
        return [constraint for constraint in self.model.tissue.constraints if changed.isdisjoint(constraint.lifted_by)]

    def constrained(self, values: Arrays, random: np.random.Generator) -> Arrays:
        """Return random values (n,) of the free and known parameters, with new draws where they break a constraint.

        A tissue that can't be mended stays as it was last drawn.
        """
        if self.model.tissue is None or not self.constraints:
            return values
        redrawn = [name for name in self.free if name not in self.model.tissue.never_redrawn]
        if not redrawn:
            return values
        values = {name: np.array(column, float) for name, column in values.items()}
        broken = np.arange(len(values[redrawn[0]]))
        for _ in range(_MOST_REDRAWS):
            suspects = {name: column[broken] for name, column in values.items()}
            broken = broken[~self._keeps_constraints(suspects)]
            if not len(broken):
                break
            for name in redrawn:
                values[name][broken] = self.free[name].quantile(random.random(len(broken)))
        return values

    def _keeps_constraints(self, values: Arrays) -> Array:
        count = len(next(iter(values.values())))
        tissues = {name: np.full(count, value) for name, value in self.fixed.items()} | values
        return np.all([constraint.holds(tissues) for constraint in self.constraints], axis=0)

    def describe(self) -> dict[str, Any]:
        """Return the model and the role of each parameter, as JSON. Stored models are named by it."""
        priors = {name: prior.as_table() for name, prior in self.free.items()}
        fixed = {name: repr(value) for name, value in self.fixed.items()}
        return self.model.describe() | {"free": priors, "fixed": fixed, "known": list(self.known)}

    def stated_tables(self) -> dict[str, Any]:
        """Return the priors as [model.priors] writes them."""
        tables: dict[str, object] = {}
        for name, value in self.stated.items():
            if isinstance(value, Prior):
                tables[name] = value.as_table()
            elif np.isinf(value):  # JSON has no infinity
                tables[name] = repr(value)
            else:
                tables[name] = value
        return tables

    @functools.cached_property
    def independent_volumes(self) -> int:
        """How many volumes say something of their own. A repeat doesn't, nor a multiple of another."""
        model = self.model
        if model.spectral:
            return len(set(model.echo_times()))
        random = np.random.default_rng(0)
        spans = self.free | {name: model.parameters[name].span for name in self.known}
        signals = self.signal({name: prior.from_unit(random.uniform(0.2, 0.8, 16)) for name, prior in spans.items()})
        if not model.scans or not np.isfinite(signals).all():
            return model.volumes
        shapes = signals / np.maximum(np.linalg.norm(signals, axis=1, keepdims=True), 1e-300)
        distinct = {(row.round(8) + 0.0).tobytes() for row in shapes}  # adding 0 turns -0 into 0
        return len(distinct)

    def require_plausible_times(self) -> None:
        """Refuse times that are all too short to show any relaxation. One alone may be an ultrashort echo."""
        timings = []
        for scan in self.model.scans:
            timings += scan.timings()
        for key, title, shortest_of_several in _SHORTEST_SERIES:
            times = {getattr(timing, key) for timing in timings} - {None, 0}
            if not times:
                continue
            longest = max(times)
            limit = shortest_of_several if len(times) > 1 else _SHORTEST_TIME
            if longest < limit:
                raise InputError(
                    f"the longest {title} is {key} = {1000 * longest:g} ms, which is too short for any tissue to relax."
                    f' It may have been divided by 1,000 twice: write {1000 * longest:g} or "{1e6 * longest:g} ms".'
                    " For an ultrashort echo, write 0"
                )

    def require_room_for_pools(self) -> None:
        """Refuse fractions that may sum to 1. The intra/extracellular pool takes what the others leave."""
        tissue = self.model.tissue
        if tissue is None or not tissue.exchanges:  # exchange divides by that pool's fraction
            return
        largest = self.fixed | {name: prior.high for name, prior in self.free.items()}
        names = [name for name in tissue.fractions if name in largest]
        total = sum(largest[name] for name in names)
        if total >= 1:
            raise InputError(f"model.priors: {' + '.join(names)} may reach {total:g}; keep the sum below 1")


def make_problem(model: Model, stated: Mapping[str, Prior | float], known: tuple[str, ...] = ()) -> Problem:
    """Give each of a model's parameters its role: apply the defaults, and leave out what the scans cannot see.

    `stated` holds the user's priors and fixed values, and `known` names the parameters that come as maps.
    """
    chosen = {name: stated.get(name, parameter.default) for name, parameter in model.parameters.items()}
    given = {*stated, *known}
    notes = []
    has_one_tr = model.plain_spin_echoes and len({scan.duration for scan in model.scans}) == 1
    if model.single_pool and has_one_tr and "t1" not in given:
        chosen["t1"] = ASSUMED_T1
        notes.append(f"Spin echoes at one TR barely depend on t1, so it is fixed at {ASSUMED_T1:g} s.")

    # The ranges of all that varies between voxels, be it free or known.
    spans = {name: value for name, value in chosen.items() if isinstance(value, Prior)}
    spans |= {name: model.parameters[name].span for name in known}
    fixed = {name: value for name, value in chosen.items() if name not in spans and not isinstance(value, Prior)}

    shows_no_decay = model.single_pool and model.has_one_echo_time
    is_really_spoiled = bool(increments(model.scans))
    if shows_no_decay and is_really_spoiled and "t2" not in given:
        del spans["t2"]
        fixed["t2"] = ASSUMED_T2
        notes.append(f"Real spoiling depends on t2, which these scans can't show, so it is fixed at {ASSUMED_T2:g} s.")
    elif shows_no_decay and not is_really_spoiled and "t2" in spans and np.ptp(model.echo_times()) > 0:
        del spans["t2"]
        fixed["t2"] = np.inf
        notes.append("The echo times differ too little to show t2, so they are taken as one.")

    for name in _unseen(model, spans, fixed):
        span = spans.pop(name)
        unseen = model.parameters[name].unseen
        fixed[name] = span.centre if unseen is None else unseen
        notes.append(f"These scans cannot see {name}, so it is left out of the fit and the outputs.")
    free = {name: prior for name, prior in spans.items() if name not in known}
    seen_known = tuple(name for name in known if name in spans)
    return Problem(model, free, fixed, seen_known, dict(stated), tuple(notes))


def _unseen(model: Model, spans: dict[str, Prior], fixed: dict[str, float]) -> list[str]:
    """Return the parameters that at most scale the signal, as m0 does. One volume has no shape to judge by."""
    if model.spectral:  # its lines share one frequency, which a magnitude doesn't show
        return [name for name in spans if name == "b0"]
    if model.volumes == 1 and model.scale:
        return []

    def shape(values: Arrays) -> Array:
        signal = model.signal({**fixed, **values})
        if model.scale is None:
            return signal
        return signal / np.maximum(np.linalg.norm(signal, axis=0), 1e-300)

    random = np.random.default_rng(0)
    base = {name: prior.from_unit(random.uniform(0.05, 0.45, 16)) for name, prior in spans.items()}
    unseen = []
    for name, prior in spans.items():
        moved = base | {name: prior.from_unit(0.8)}
        if np.abs(shape(moved) - shape(base)).max() < 1e-10:
            unseen.append(name)
    return unseen
