"""Pictures inside a page."""

import base64
import io
from typing import TYPE_CHECKING

from PIL import Image

from hpcqmri.core.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def encode_png(rgba: Array) -> bytes:
    """Encode (height, width, 4) bytes."""
    buffer = io.BytesIO()
    Image.fromarray(rgba).save(buffer, format="png", compress_level=1)
    return buffer.getvalue()


def figure_png(figure: "Figure") -> bytes:
    """Render a figure of matplotlib's at the pages' resolution."""
    buffer = io.BytesIO()
    figure.savefig(buffer, dpi=110, format="png")
    return buffer.getvalue()


def inline_png(content: bytes) -> str:
    """Return a PNG file's bytes as the `src` of an image in a page."""
    return "data:image/png;base64," + base64.b64encode(content).decode()
