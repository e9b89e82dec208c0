"""The thumbnails of one method's series, on one scale."""

import functools
from dataclasses import dataclass

from hpcqmri.derivatives import views
from hpcqmri.derivatives.layout import Dataset
from hpcqmri.report import pictures
from hpcqmri.report.rows import Row
from hpcqmri.report.scales import Scale, scale_of
from hpcqmri.runtime.helpers import Helpers

_BYTES_OF_MARKUP = 200


@dataclass(frozen=True)
class Gallery:
    """A slice of each series' first map."""

    title: str
    scale: Scale
    thumbnails: list[tuple[Row, pictures.Plane]]
    left_out: int  # series that have the map, and no thumbnail
    size: int  # bytes in the page


def _thumbnail(dataset: Dataset, scale: Scale, prefix: str) -> pictures.Plane | None:
    stored = dataset.views(prefix)
    values = stored.get(views.THUMBNAIL)
    affine = stored.get(views.AFFINE)
    if values is None or affine is None:
        return None
    return pictures.planes(values, affine, [0, 0, 0], scale.colours, scale.limits)[0]


def gallery_of(dataset: Dataset, rows: list[Row], most: int, room: int, helpers: Helpers) -> Gallery | None:
    """Return the thumbnails of the first rows: at `most` so many, in `room` bytes."""
    summaries = [row.first_map for row in rows if row.first_map]
    if not summaries:
        return None
    summaries.sort(key=lambda summary: summary.median or 0)
    typical = summaries[len(summaries) // 2]
    scale = scale_of(typical)
    pictured = [row for row in rows if row.first_map and row.first_map.row == typical.row]
    planes = helpers.map(functools.partial(_thumbnail, dataset, scale), [row.prefix for row in pictured[:most]])
    thumbnails = []
    size = 0
    for row, plane in zip(pictured[:most], planes, strict=True):
        if plane and size < room:
            thumbnails.append((row, plane))
            size += len(plane.source) + _BYTES_OF_MARKUP
    if not thumbnails:
        return None
    return Gallery(typical.title, scale, thumbnails, len(pictured) - len(thumbnails), size)
