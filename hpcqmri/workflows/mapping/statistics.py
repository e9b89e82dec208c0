"""What is learnt from a subject's maps: statistics, doubts and example fits. The summary and the reports show it."""

from typing import Any

import numpy as np

from hpcqmri.arrays import Array
from hpcqmri.derivatives.layout import Output
from hpcqmri.estimators.base import Estimator
from hpcqmri.estimators.status import Status
from hpcqmri.io.store import Spool
from hpcqmri.physics.sequences.mese import echo_times
from hpcqmri.steps import Shelf
from hpcqmri.workflows.mapping.workspace import Packed

NOTABLE_SHARE = 0.05  # of the mask; a doubt this common becomes a warning
POOR_FIT = 3.0  # times the noise, for the median misfit


def statistics(values: Array) -> dict[str, Any]:
    values = values[np.isfinite(values)]
    if not len(values):
        return {"voxels": 0}
    spread = {"mean": values.mean(dtype=float), "sd": values.std(dtype=float)}
    levels = np.quantile(values, [0.01, 0.25, 0.5, 0.75, 0.99], overwrite_input=True)
    return {"voxels": len(values)} | dict(zip(("p01", "p25", "median", "p75", "p99"), levels, strict=True)) | spread


class Findings:
    def __init__(self, estimator: Estimator, status: Array, labels: Array | None) -> None:
        self.estimator, self.status, self.maps = estimator, status, list[dict[str, Any]]()
        self.regions: dict[int, Array] = {}
        if labels is not None:
            order = np.argsort(labels, kind="stable")
            names, starts = np.unique(labels[order], return_index=True)
            self.regions = {
                int(name): part for name, part in zip(names, np.split(order, starts[1:]), strict=True) if name
            }

    def add_map(self, output: Output, values: Array) -> None:
        """`values` are in the unit of its file."""
        entry = {"row": output.row, "label": output.label, "title": output.title, "unit": output.quantity.file_unit}
        by_region = output.row == output.quantity.name != "rmse"
        regions = {name: statistics(values[voxels]) for name, voxels in self.regions.items() if by_region}
        self.maps.append(entry | statistics(values) | {"regions": regions})

    def conclude(self, packed: Packed, table: Spool, shelf: Shelf) -> dict[str, Any]:
        facts, rows, count = packed.facts, self.estimator.rows, len(self.status)
        tally = np.bincount(self.status, minlength=len(Status))
        warnings = list(facts["warnings"])
        warnings += [
            f"{tally[status] / count:.0%} of the voxels have status {status:d}: {status.meaning}."
            for status in Status
            if status > Status.FITTED and tally[status] >= NOTABLE_SHARE * count
        ]
        misfit, noise = self.maps[-1].get("median", 0.0), max(facts["noise"])
        if misfit > POOR_FIT * noise:
            warnings.append(
                f"The typical misfit is {misfit / noise:.3g} times the noise, so the model may not describe these"
                " images. Check the order of the volumes, the scans' settings and the noise."
            )
        bounds: dict[str, float] = {}
        for end in ("low", "high"):
            bits = np.nan_to_num(table.read(rows.index(f"at_{end}"))).astype(np.int32)
            shares = {
                name: np.count_nonzero(bits & (1 << i)) / count for i, name in enumerate(self.estimator.problem.free)
            }
            bounds |= {f"{name}_at_{end}": share for name, share in shares.items() if self.estimator.marks_bounds}
        scans = self.estimator.problem.model.scans
        return {
            "voxels": count,
            "status": {status.label: tally[status] for status in Status if status},
            "bounds": bounds,
            "maps": self.maps,
            "noise": facts["noise"],
            "noise_source": facts["noise_source"],
            "notes": [*self.estimator.problem.notes, *facts["notes"]],
            "warnings": warnings,
            "examples": self._examples(packed, table, shelf),
            "echo_times": (
                echo_times(scans) if scans and all(scan.sequence in ("mese", "se") for scan in scans) else None
            ),
        }

    def _examples(self, packed: Packed, table: Spool, shelf: Shelf) -> list[dict[str, Any]]:
        """Measured and fitted signals of the voxels with the median and the largest misfit."""
        rows = self.estimator.rows
        misfits = table.read(rows.index("rmse"))
        fitted = misfits[np.isfinite(misfits)]
        examples = []
        for title, level in (("Typical voxel", 0.5), ("Worst voxel", 1.0)) if len(fitted) else ():
            at = int((misfits == np.quantile(fitted, level, method="lower")).argmax())
            batch = packed.batch(self.estimator, at, at + 1)
            maps = {name: table.read(row, slice(at, at + 1)).astype(float) for row, name in enumerate(rows)}
            predicted = self.estimator.predict(batch, maps, packed.facts["plan"], shelf)
            voxel = np.unravel_index(batch.index[0], batch.shape, order="F")
            examples.append({"title": title, "voxel": voxel, "measured": batch.signals[0], "fitted": predicted[0]})
        return examples
