"""The fixed facts about a method of fitting, which the workflows read before any subject is known."""

from typing import NamedTuple

from hpcqmri.physics.parameters import DerivedMap

THESIS = (
    "Nataraj G. Advances in quantitative MRI: acquisition, estimation, and application. PhD thesis, University of"
    " Michigan, 2018"
)


class Traits(NamedTuple):
    """What a method is, and where it departs from a plain least-squares fit of magnitudes."""

    algorithm: str  # completes "The maps were obtained by"
    reference: str = THESIS

    # The scans and the models that it takes.
    fits_signed: bool = False  # else it takes the magnitudes of a signed inversion recovery
    fits_any_scale: bool = False  # else the model's scale must be m0
    takes_mt: bool = False  # it is for scans with an MT pulse, so the sidecars' word on that is taken

    # How it treats B1.
    depends_on_b1: bool = True
    finds_b1: bool = False  # unless it is known
    takes_refocusing_from_b1: bool = True  # else it finds the angle itself, or neglects it

    # How its fits are judged.
    marks_bounds: bool = True  # else no estimate is ever held at the end of its range
    judges_misfit: bool = False  # by a limit of its own, as its estimates don't seek the least
    approximate: bool = False  # it misses the signal by more than the noise even where the model is right
    averages_over_prior: bool = False  # so it gives an answer with fewer volumes than unknowns
    leans_on_ranges: bool = False  # it is published for scans that leave several pools to their ranges

    # What it returns.
    adds: tuple[DerivedMap, ...] = ()  # to the model's derived maps
    images: tuple[str, ...] = ()  # rows that are written as images, with no statistics
    always_uncertain: tuple[str, ...] = ()  # if any, just these estimates have an sd, whatever is asked for
    predicts_from_maps: bool = True  # so all estimates are kept until export, even those that aren't written
    halo: int = 0  # slices of context, for a method that couples neighbouring voxels
