"""Each region's own estimate, from the voxels in a subject's workspace."""

import contextlib
from dataclasses import dataclass

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.core.steps import Prepared
from hpcqmri.derivatives.outputs import pooled_output
from hpcqmri.derivatives.records import PooledByAtlas
from hpcqmri.discovery.subjects import Subject
from hpcqmri.estimators.pooling import Pooled, PoolsRegions, RegionMeans
from hpcqmri.estimators.status import Status
from hpcqmri.io.storage.files import Damaged
from hpcqmri.workflows.mapping.export.atlases import Regions
from hpcqmri.workflows.mapping.workspace import Workspace

FEWEST_VOXELS = 20  # the mean of fewer keeps much of a voxel's noise, and so of its bias


def not_pooled(atlases: dict[str, Regions], reason: str) -> PooledByAtlas:
    """Return the same reason for every region."""
    missing = Pooled(reason=reason)
    return {name: dict.fromkeys(regions.places, missing) for name, regions in atlases.items()}


def _why_unfit(status: Array, usable: Array) -> str | None:
    """Return why a region with these voxels has no estimate. A minority of it would not stand for the whole."""
    count = int(np.count_nonzero(usable))
    if 2 * count < len(usable):
        commonest = Status(int(np.bincount(status[~usable]).argmax()))
        return f"most of its voxels are left out, chiefly with status {commonest:d} ({commonest.meaning})"
    if count < FEWEST_VOXELS:
        return f"it is too small: {FEWEST_VOXELS} usable voxels are needed, and it has {count}"
    return None


def _scaled(estimate: Pooled, factor: float) -> Pooled:
    values = {"pooled": estimate.pooled, "pooled_sd": estimate.pooled_sd}
    return estimate.replace(**{name: value * factor for name, value in values.items() if value is not None})


@dataclass(frozen=True)
class Pooler:
    """Adds up the terms of a subject's voxels by region, a chunk at a time, for its estimator to pool."""

    subject: Subject
    workspace: Workspace
    prepared: Prepared
    voxels: Array  # of the maps, sorted; the workspace has the same, perhaps in another order

    @property
    def _estimator(self) -> PoolsRegions:
        assert isinstance(self.subject.estimator, PoolsRegions)
        return self.subject.estimator

    def _terms(self, number: int, wanted: Array) -> Array:
        """Return the terms (terms, n) of the wanted voxels of a chunk: those that its fit left, or else new ones."""
        table = self.workspace.table("terms")
        if table.has_chunk(number):
            with contextlib.suppress(Damaged):
                return table.read_chunk(number)[:, wanted]
        span = table.span(number)
        # Unfiltered, as a mean needs no denoising, which would blend regions and change the noise floor.
        batch = self.workspace.batch(self.subject.estimator, span.start, span.stop)[wanted]
        plan = self.workspace.ingested.plan_of(self.subject.estimator)
        terms = self._estimator.terms_of(batch, plan, self.prepared)
        return np.array([terms[name] for name in self._estimator.pooling_terms], np.float32)

    def _sums(self, members: Array, count: int) -> Array:
        """Return the sums (terms, count + 1). `members` (atlases, voxels) numbers each voxel's region, or is 0."""
        index = self.workspace.table("voxels")
        places = self.voxels.searchsorted(index.read(0, index.voxels, 0).astype(self.voxels.dtype))
        sums = np.zeros((len(self._estimator.pooling_terms), count + 1))
        for number in range(index.chunks):
            of_chunk = members[:, places[index.span(number)]]
            wanted = np.count_nonzero(of_chunk, axis=0) > 0
            if not wanted.any():
                continue
            of_wanted = of_chunk[:, wanted].astype(np.intp)
            for total, values in zip(sums, self._terms(number, wanted).astype(float), strict=True):
                for of_atlas in of_wanted:
                    np.add.at(total, of_atlas, values)  # one voxel at a time, so the chunks' size changes nothing
        return sums

    def estimates(self, atlases: dict[str, Regions], status: Array, counted: Array) -> PooledByAtlas:
        """Return each region's estimate, in the unit of the map's file. The arrays are of the sorted voxels."""
        output = pooled_output(self.subject)
        assert output
        status = status.astype(np.uint8)
        usable = counted & (status != Status.CLIPPED)
        by_atlas: PooledByAtlas = {name: {} for name in atlases}
        members = np.zeros((len(atlases), len(self.voxels)), np.int32)
        chosen: list[tuple[str, int, int]] = []  # the atlas, the label and the count of voxels
        for of_atlas, (name, regions) in zip(members, atlases.items(), strict=True):
            for label, places in regions.places.items():
                reason = _why_unfit(status[places], usable[places])
                if reason:
                    by_atlas[name][label] = Pooled(reason=reason)
                    continue
                used = places[usable[places]]
                chosen.append((name, label, len(used)))
                of_atlas[used] = len(chosen)
        if not chosen:
            return by_atlas

        ingested = self.workspace.ingested
        means = []
        for (_, _, count), sums in zip(chosen, self._sums(members, len(chosen)).T[1:], strict=True):
            terms = dict(zip(self._estimator.pooling_terms, (sums / count).tolist(), strict=True))
            means.append(RegionMeans(terms, count, np.array(ingested.noise)))
        estimates = self._estimator.pool(means, ingested.plan_of(self.subject.estimator), self.prepared)
        for (name, label, _), estimate in zip(chosen, estimates, strict=True):
            by_atlas[name][label] = _scaled(estimate, output.quantity.file_scale)
        return by_atlas


def without_voxels(subject: Subject, atlases: dict[str, Regions]) -> PooledByAtlas:
    """Return what the regions have if the subject's voxels aren't read: a reason, or nothing for other methods."""
    estimator = subject.estimator
    if not pooled_output(subject) or not isinstance(estimator, PoolsRegions):
        return {}
    return not_pooled(atlases, estimator.why_not_pooled() or "")
