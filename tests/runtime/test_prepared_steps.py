import numpy as np
import pytest

from hpcqmri.core.steps import Step
from hpcqmri.io.storage.files import Damaged, write_arrays
from hpcqmri.runtime.cache import Cache, release_memory


def awkward_arrays():
    grid = np.arange(12.0).reshape(3, 4)
    return {"strided": grid[:, ::2], "transposed": grid.T, "read-only": np.broadcast_to(1.0, 3), "number": 2.0}


def test_the_maker_of_a_step_gets_what_any_other_process_reads(tmp_path):
    cache = Cache(tmp_path, "scope")
    cache.make(Step("step", awkward_arrays, ()))
    held = cache("step")
    release_memory()
    for name, read in cache("step").items():
        assert read is not held[name]
        assert (held[name].strides, held[name].flags.writeable) == (read.strides, read.flags.writeable)
        np.testing.assert_array_equal(held[name], read)


def test_a_step_is_read_again_once_its_file_has_changed(tmp_path):
    cache = Cache(tmp_path, "scope")
    cache.make(Step("step", awkward_arrays, ()))
    (path,) = tmp_path.glob("*.npz")
    write_arrays(path, {"other": np.ones(1)})
    assert list(cache("step")) == ["other"]
    path.write_bytes(path.read_bytes()[:50])
    with pytest.raises(Damaged):
        cache("step")
