"""What a scan is, and the loop that the steady-state sequences share."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from hpcqmri.arrays import Array
from hpcqmri.compiled.elementary import cos_sin
from hpcqmri.compiled.jit import helper, kernel
from hpcqmri.compiled.lanes import LANES, Formula, call, load, load_parameters, store, traced
from hpcqmri.physics.parameters import Parameter
from hpcqmri.schema import Table, number, seconds


def _plausible(longest: float, zero: bool = False, endless: bool = False) -> AfterValidator:
    def check(value: float) -> float:
        if not (value > 0 or (zero and value == 0)):
            raise ValueError("must be a positive time")
        if value > longest and not (endless and value == math.inf):
            raise ValueError(
                f"is over {longest:g} s, which looks like milliseconds for this sequence. "
                f'Times are in seconds: write {value / 1000:g} or "{value:g} ms"'
            )
        return value

    return AfterValidator(check)


ShortTime = Annotated[float, BeforeValidator(seconds), _plausible(0.9)]
EchoTime = Annotated[float, BeforeValidator(seconds), _plausible(0.9, zero=True)]
SpoiledTime = Annotated[float, BeforeValidator(seconds), _plausible(1.5)]
SpinEchoTime = Annotated[float, BeforeValidator(seconds), _plausible(3.0)]
LongTime = Annotated[float, BeforeValidator(seconds), _plausible(30.0, endless=True)]
Flip = Annotated[float, BeforeValidator(number), Field(gt=0, le=180)]
Phase = Annotated[float, BeforeValidator(number), Field(ge=-360, le=360)]


class Scan(Table):
    """One acquisition. Subclasses declare their settings as fields, in seconds and degrees."""

    sequence: ClassVar[str]
    angles: ClassVar[tuple[str, ...]] = ()  # scans that differ only in these share their propagators
    parameters: ClassVar[tuple[Parameter, ...]] = ()  # of the sequence itself, beside the tissue's

    @property
    def volumes(self) -> int:
        return 1

    @property
    def duration(self) -> float:
        """One repetition, which is what a scan costs in a time budget."""
        return float(self.__dict__["tr"])

    def as_table(self) -> dict[str, Any]:
        return {"sequence": self.sequence} | {key: value for key, value in self if value != math.inf}

    @classmethod
    @abstractmethod
    def simulate(cls, tissue: Formula, table: Array, settings: Array, out: Array) -> None:
        """Fill each scan's rows of `out` for every column of `table`, with m0 = 1."""


def settings_of(scans: list[Scan], rows: list[int]) -> Array:
    """Scans of one sequence as records for a kernel; `row` is where each writes, `fresh` that its timing is new."""
    keys = list(type(scans[0]).model_fields)
    timings = [[value for key, value in scan if key not in scan.angles] for scan in scans]
    records = [
        (*(value for _, value in scan), row, i == 0 or timings[i] != timings[i - 1])
        for i, (scan, row) in enumerate(zip(scans, rows, strict=True))
    ]
    return np.array(records, np.dtype([(key, np.float64) for key in (*keys, "row", "fresh")], align=True))


def require_echo_within(te: float, key: str, interval: float) -> None:
    if te > interval:
        raise ValueError(f"te = {te:g} s is longer than {key} = {interval:g} s; check both, and their units")


@traced
def make_pools(tissue: Callable[..., Any], parameters: tuple[Any, ...]) -> Any:
    return tissue(*parameters)


_flip = traced(lambda b1, scan: np.array(cos_sin(b1 * (scan.flip * (math.pi / 180))), object))


@helper
def update_flips(flips: Array, table: Array, start: int, settings: Array) -> None:
    """Each scan's cosine and sine. A dictionary, or a voxel's samples, share one b1: the first row of every table."""
    changed = start == 0
    for column in range(start, start + LANES):
        changed |= table[0, column] != table[0, column - LANES]
    for i in range(len(settings) if changed else 0):
        store(flips, (i, 0, 0), _flip(load(table, (0, start)), settings[i]))


@kernel
def sweep(tissue: Any, prepare: Any, respond: Any, table: Array, settings: Array, out: Array) -> None:
    """`prepare` is the formula for what depends on the timing, and `respond` gives the signal from that."""
    flips = np.empty((len(settings), 2, LANES))
    for start in range(0, table.shape[1], LANES):
        pools = make_pools(tissue, load_parameters(table, (0, start), tissue))
        update_flips(flips, table, start, settings)
        for i, scan in enumerate(settings):
            if scan.fresh:
                shared = call(prepare, pools, scan)
            cos, sin = load(flips, (i, 0, 0)), load(flips, (i, 1, 0))
            store(out, (int(scan.row), start), call(respond, pools, shared, cos, sin, scan))
