import asyncio
import gzip
import zlib

import numpy as np
import pytest
import zarr

from hpcqmri.io.storage.deflate import GZIP, deflated
from hpcqmri.io.storage.files import Damaged
from hpcqmri.io.storage.spool import spool
from hpcqmri.io.storage.store import ChunkedTable

VALUES = np.arange(20, dtype=np.float32).reshape(2, 10)


def filled(path):
    table = ChunkedTable(path, 10, 4)
    table.create(2, np.float32)
    for number in range(table.chunks):
        table.write(number, VALUES[:, table.span(number)])
    return table


def test_a_table_works_inside_a_running_event_loop_as_in_a_notebook(tmp_path):
    async def cell():
        return filled(tmp_path).read(1, 9)

    np.testing.assert_array_equal(asyncio.run(cell()), VALUES[:, 1:9])
    np.testing.assert_array_equal(zarr.open_array(tmp_path)[...], VALUES)


def test_an_open_table_notices_damage_and_goes_on_after_it(tmp_path):
    table = filled(tmp_path)
    (tmp_path / "c.0.1").write_bytes(bytes(36)[:-1] + b"\1")
    with pytest.raises(Damaged):
        table.read(0, 10)
    table.write(1, VALUES[:, 4:8])
    np.testing.assert_array_equal(table.read(0, 10), VALUES)


@pytest.mark.parametrize("size", [0, 5, 16, 100_000])
def test_other_readers_inflate_our_streams(size):
    content = np.random.default_rng(0).integers(0, 9, size, np.uint8).tobytes()
    assert zlib.decompress(b"".join(deflated(content))) == content
    assert gzip.decompress(b"".join(deflated(content, [content, b""], GZIP))) == 2 * content


@pytest.mark.parametrize("voxels", [10, 7_000_000])
def test_a_spool_turns_columns_into_rows_in_memory_and_on_disk(tmp_path, voxels):
    with spool(tmp_path, 2, voxels) as table:
        for start in (5, 0):
            for row in range(2):
                table.write(row, start, VALUES[row, start : start + 5].astype(float))
        table.read(1, slice(10))[:] = 0
        np.testing.assert_array_equal([table.read(row, slice(10)) for row in range(2)], VALUES)
    assert not list(tmp_path.iterdir())
