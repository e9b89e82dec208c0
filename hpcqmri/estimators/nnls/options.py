"""The keys of [estimator] for NNLS."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from hpcqmri.core.schema import AnyCase, Duration, Positive, Table


class NnlsOptions(Table):
    """The spectrum's lines, its three peaks, and its penalty. Times are in seconds."""

    t2_range: tuple[Duration, Duration] = (0.015, 2.0)
    t2_points: Annotated[int, Field(ge=2, le=500)] = 40
    myelin_cutoff: Duration = 0.040
    ie_cutoff: Duration = 0.2
    regularization: Annotated[Literal["chi2", "lcurve", "gcv", "discrepancy", "fixed", "none"], AnyCase] = "chi2"
    chi2_factor: Annotated[Positive, Field(ge=1, le=10)] = 1.02
    weight: Positive | None = None
    basis: Annotated[Literal["epg", "exponential"], AnyCase] = "epg"
    spectrum: bool = False  # write each line's amplitude
    extras: bool = False  # write the maps of `maps.EXTRAS`

    @model_validator(mode="after")
    def _check(self) -> Self:
        low, high = self.t2_range
        if high > 30 or self.myelin_cutoff > 1 or self.ie_cutoff > 30:
            raise ValueError(
                't2_range or a cutoff looks like milliseconds. Times are in seconds: write 0.04 or "40 ms"'
            )
        if not low <= self.myelin_cutoff < min(high, self.ie_cutoff):
            raise ValueError(f"myelin_cutoff = {self.myelin_cutoff:g} s must lie inside t2_range and below ie_cutoff")
        if (self.regularization == "fixed") != (self.weight is not None):
            raise ValueError("give `weight` with regularization = 'fixed', and only then")
        return self
