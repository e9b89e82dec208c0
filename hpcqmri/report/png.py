"""Pictures inside a page."""

import base64
import io

from PIL import Image

from hpcqmri.core.arrays import Array


def encode_png(rgba: Array) -> bytes:
    """Encode (height, width, 4) bytes."""
    buffer = io.BytesIO()
    Image.fromarray(rgba).save(buffer, format="png", compress_level=1)
    return buffer.getvalue()


def inline_png(content: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(content).decode()
