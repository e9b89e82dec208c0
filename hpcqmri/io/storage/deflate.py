"""Fast compression by ISA-L, to bytes that depend on the content alone."""

from collections.abc import Iterable, Iterator

from isal import isal_zlib

ZLIB, GZIP = 15, 31  # the containers, as zlib numbers them
_HEAD = 16  # bytes


def deflated(
    first: bytes | memoryview, rest: Iterable[bytes | memoryview] = (), container: int = ZLIB
) -> Iterator[bytes]:
    """Compress consecutive buffers into one stream."""
    compressor = isal_zlib.compressobj(1, wbits=container)
    content = memoryview(first).cast("B")
    # Given a long first piece, ISA-L lets its own address decide one match in some thousands of streams.
    yield compressor.compress(content[:_HEAD]) + compressor.flush(isal_zlib.Z_SYNC_FLUSH)
    yield compressor.compress(content[_HEAD:])
    yield from map(compressor.compress, rest)
    yield compressor.flush()
