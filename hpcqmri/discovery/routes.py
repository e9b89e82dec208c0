"""How a series gets to another space: through an anatomical image, and from there through a warp."""

from dataclasses import dataclass
from pathlib import Path

from hpcqmri.core.grid import Grid
from hpcqmri.io.templateflow import TemplateBrain
from hpcqmri.spec.spaces import Space


@dataclass(frozen=True)
class Route:
    """The way between a series' scans and a space."""

    space: Space  # at any resolution
    image: Path
    image_size: int  # voxels
    aligns: bool  # the image is registered to the scans; else its header places it
    transform: Path | None = None  # of the dataset, made for this image, in the direction that is needed
    transform_size: int = 0  # the numbers in it
    template: TemplateBrain | None = None
    brain: Path | None = None  # a mask that lies as the image does
    warnings: tuple[str, ...] = ()

    @property
    def is_registered(self) -> bool:
        """Whether hpcqmri finds the warp itself."""
        return self.space.is_template and self.transform is None

    @property
    def files(self) -> dict[str, Path]:
        """All that it depends on, by role."""
        files = {"image": self.image, "transform": self.transform}
        if self.is_registered and self.template:
            files |= {"brain": self.brain, "template": self.template.image, "template's mask": self.template.mask}
        return {role: path for role, path in files.items() if path}


@dataclass(frozen=True)
class OutputSpace:
    """A space that a series' maps are written in."""

    space: Space
    route: Route
    grid: Grid | None  # none if only an atlas comes from there, so that only the registration is shown
    smoothing: float | None = None  # mm

    @property
    def label(self) -> str:
        """Its name among a series' results."""
        if self.grid is None:
            return f"{self.space.label}_for-atlases"
        return self.space.label
