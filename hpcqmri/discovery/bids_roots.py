"""The datasets in which a BIDS series' masks, labels and B1 maps are looked for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from hpcqmri.discovery import bids
from hpcqmri.discovery.bids import File
from hpcqmri.io.presence import Unfetched
from hpcqmri.io.storage.files import read_own_json

PROBSEG = "probseg"  # the suffix of probability maps, and the start of their atlases' names


@dataclass(frozen=True)
class Roots:
    """Datasets to search, in order."""

    named: Sequence[Path]  # by the user, and last the raw dataset itself
    pipelines: Sequence[Path]  # in its derivatives/, which are searched together
    sidecars: dict[Path, list[File]]  # at the top of each, which is listed once as it grows with the cohort
    uninstalled: Sequence[Path] = ()  # they refuse only a subject that has to search them
    of_freesurfer: Sequence[Path] = ()  # the folders that may hold its subjects
    earlier_atlases: Mapping[str, str] = field(default_factory=dict)  # of the output, with their datasets' names

    @classmethod
    def of(cls, raw: Path, derivatives: Sequence[Path], earlier_atlases: Mapping[str, str]) -> "Roots":
        """Return the roots for a raw dataset. Its own derivatives/ is searched only if no `derivatives` are named."""
        named = [*derivatives, raw]
        pipelines = []
        if not derivatives:
            folders = sorted(path for path in (raw / "derivatives").glob("*") if path.is_dir())
            pipelines = [folder for folder in folders if not _is_ours(folder)]
        sidecars: dict[Path, list[File]] = {root: [] for root in (*named, *pipelines)}
        uninstalled = []
        for root in sidecars:
            try:
                sidecars[root] = bids.sidecars_in(root, None)
            except Unfetched:
                uninstalled.append(root)
        nested = [root / "sourcedata" / "freesurfer" for root in (*named, *pipelines)]
        of_freesurfer = [*derivatives, *pipelines, *filter(Path.is_dir, nested)]
        return cls(named, pipelines, sidecars, uninstalled, of_freesurfer, earlier_atlases)

    @property
    def raw(self) -> Path:
        """The dataset that holds the scans."""
        return self.named[-1]

    @property
    def datasets(self) -> tuple[Path, ...]:
        """All of them, the named ones first."""
        return (*self.named, *self.pipelines)

    def top_level(self, root: Path, suffix: str) -> list[File]:
        """Return the sidecars that all of a dataset's files with this suffix may inherit from."""
        return [sidecar for sidecar in self.sidecars[root] if sidecar.suffix == suffix]

    @cached_property
    def first_with_labels(self) -> Path | None:
        """The dataset whose atlases go without its name. A dataset that comes later renames none in the output."""
        earlier = {atlas: dataset for atlas, dataset in self.earlier_atlases.items() if not atlas.startswith(PROBSEG)}
        unprefixed = {dataset for atlas, dataset in earlier.items() if not f"{atlas}-".startswith(f"{dataset}-")}
        kept = [root for root in self.datasets if root.name in unprefixed]
        new = [root for root in self.datasets if root.name not in earlier.values()]
        return next(filter(_has_labels, (*kept, *new)), None)

    @cached_property
    def for_probabilities(self) -> list[Path]:
        """The datasets in the order that numbers their probability maps: those that the output has come first."""
        earlier = [dataset for atlas, dataset in sorted(self.earlier_atlases.items()) if atlas.startswith(PROBSEG)]
        ranks = {dataset: rank for rank, dataset in enumerate(earlier)}
        last = len(earlier)
        return sorted(self.datasets, key=lambda root: ranks.get(root.name, last))


def _has_labels(root: Path) -> bool:
    return any(root.glob("sub-*/anat/*_dseg.*")) or any(root.glob("sub-*/ses-*/anat/*_dseg.*"))


def _is_ours(dataset: Path) -> bool:
    """Return whether hpcqmri wrote a dataset. Our own estimates of B1 must not come back as measurements."""
    if (dataset / ".hpcqmri").is_dir():
        return True
    description = read_own_json(dataset / "dataset_description.json") or {}
    return "hpcqmri" in str(description.get("GeneratedBy"))
