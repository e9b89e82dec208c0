"""The tables of a pulse file: the wanted pattern, the train, the gradients and the limits."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from hpcqmri.core.schema import AnyCase, OneOrMany, Positive, Seed, Table
from hpcqmri.physics.sequences.settings import Delay, EchoTime, Phase, ShortTime, SpoiledTime
from hpcqmri.spec.job_file import PathText

Finite = Annotated[float, Field(allow_inf_nan=False)]
NotNegative = Annotated[Finite, Field(ge=0)]
SHAPE_KEYS = frozenset({"width", "centre", "transition", "extent", "points"})  # of a pattern that is no image


class PatternTable(Table):
    """The `[pattern]` table: where the signal is wanted. Sizes are in mm, for a band in Hz, and `flip` in degrees."""

    kind: Annotated[Literal["slab", "band", "disc", "image"], AnyCase]
    flip: Annotated[Positive, Field(le=90)]
    width: Positive | None = None
    centre: Finite = 0.0
    transition: NotNegative = 0.0  # around each edge, and not judged
    extent: Positive | None = None  # all that is judged
    points: Annotated[int, Field(ge=8, le=4096)] | None = None  # along each axis
    file: PathText | None = None
    weights: PathText | None = None
    outside_weight: Positive = 1.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.kind == "image":
            if not self.file or self.model_fields_set & SHAPE_KEYS:
                raise ValueError("an image is given by `file` alone, and `weights` can leave its edges out")
        elif self.file or not (self.width and self.extent):
            raise ValueError(f"a {self.kind} needs `width` and `extent`, and takes no `file`")
        elif not self.transition < self.width < self.extent - self.transition - 2 * abs(self.centre):
            raise ValueError("`transition` must be less than `width`, and `extent` must hold both, with room beyond")
        return self


class TissueTable(Table):
    """The `[tissue]` table: the relaxation times, in seconds, of the tissue that the pulse is designed for."""

    t1: Delay
    t2: Delay


class TrainTable(Table):
    """The `[train]` table: how the pulse is repeated. Times are in seconds, and `phase_increment` in degrees."""

    kind: Annotated[Literal["spoiled", "balanced"], AnyCase]
    tr: SpoiledTime
    te: EchoTime | None = None
    phase_increment: Phase = 180.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.kind == "spoiled" and "phase_increment" in self.model_fields_set:
            raise ValueError("`phase_increment` goes with kind = 'balanced'; spoiling is taken as perfect")
        return self


class PulseTable(Table):
    """The `[pulse]` table: its duration in seconds, its samples, and the gradients that play with it."""

    duration: ShortTime
    samples: Annotated[int, Field(ge=4, le=2000)] = 100
    time_bandwidth: Positive | None = None  # sets a constant gradient across a slab
    turns: Annotated[Positive, Field(le=100)] | None = None  # of an inward spiral
    gradients: PathText | None = None
    centre: Annotated[float, Field(ge=0, le=1)] | None = None  # as a share of the duration

    @model_validator(mode="after")
    def _check(self) -> Self:
        microseconds = 1e6 * self.duration / self.samples
        if microseconds < 0.999 or abs(microseconds - round(microseconds)) > 1e-6:
            raise ValueError(f"a sample would last {microseconds:.4g} µs; scanners need a whole number of them")
        return self


class FieldsTable(Table):
    """The `[fields]` table: the off-resonance in Hz and the relative transmit field, each a number or a map."""

    b0: Finite | PathText = 0.0
    b1: Finite | PathText = 1.0


class LimitsTable(Table):
    """The `[limits]` table: what the hardware allows, and the largest error of the pattern that is accepted."""

    peak: Positive | None = None  # Hz
    energy: Positive | None = None  # Hz² s
    roughness: Positive | None = None  # Hz
    error: Annotated[Positive, Field(lt=1)] = 0.25


class SearchTable(Table):
    """The `[search]` table: the algorithms, penalties and starts that are tried."""

    algorithm: Annotated[
        list[Annotated[Literal["gauss-newton", "perturbative", "admm"], AnyCase]], OneOrMany, Field(min_length=1)
    ] = Field(default_factory=lambda: ["gauss-newton"])  # type: ignore[arg-type]
    penalties: Annotated[list[Annotated[Positive, Field(ge=1e-9)]], OneOrMany, Field(min_length=1, max_length=100)] = (
        Field(default_factory=lambda: [1e-2, 1e-3, 1e-4])
    )
    smoothing: NotNegative = 0.0
    starts: Annotated[int, Field(ge=1, le=1000)] = 2
    iterations: Annotated[int, Field(ge=1, le=10_000)] = 50
    seed: Seed = 0


class PulseFile(Table):
    """The tables of a pulse file."""

    pattern: PatternTable
    tissue: TissueTable
    train: TrainTable
    pulse: PulseTable
    fields: FieldsTable = Field(default_factory=FieldsTable)
    limits: LimitsTable = Field(default_factory=LimitsTable)
    search: SearchTable = Field(default_factory=SearchTable)
