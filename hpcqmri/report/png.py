"""Pictures inside a page. Pillow compresses by zlib, which takes several times as long as ISA-L."""

import base64
import struct

import numpy as np
from isal import isal_zlib

from hpcqmri.core.arrays import Array
from hpcqmri.io.storage.deflate import deflated

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_RGBA = (8, 6, 0, 0, 0)  # bits, colour type, compression, filtering, interlacing


def _chunk(kind: bytes, content: bytes) -> bytes:
    return struct.pack(">I", len(content)) + kind + content + struct.pack(">I", isal_zlib.crc32(kind + content))


def encode_png(rgba: Array) -> bytes:
    """Encode (height, width, 4) bytes."""
    height, width, _ = rgba.shape
    rows = np.zeros((height, 1 + 4 * width), np.uint8)  # each starts with its filter; a colour map's pixels want none
    rows[:, 1:] = rgba.reshape(height, -1)
    header = _chunk(b"IHDR", struct.pack(">2I5B", width, height, *_RGBA))
    return _SIGNATURE + header + _chunk(b"IDAT", b"".join(deflated(rows))) + _chunk(b"IEND", b"")


def inline_png(content: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(content).decode()
