import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from hpcqmri.core.steps import Step
from hpcqmri.io.storage.files import Damaged, write_arrays
from hpcqmri.runtime.cache import Cache, release_memory
from hpcqmri.runtime.lock import Turns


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


def test_those_who_want_the_same_steps_share_them_and_make_each_once(tmp_path):
    makers = []
    four_at_once = threading.Barrier(4, timeout=60)

    def part(number):
        makers.append(number)
        four_at_once.wait()
        return {"value": np.array(number)}

    parts = [Step(f"part-{number}", part, (number,)) for number in range(8)]
    total = Step("total", lambda *found: {"value": sum(one["value"] for one in found)}, (), tuple(p.key for p in parts))
    cache = Cache(tmp_path, "scope", shared=True)
    with ThreadPoolExecutor(32) as cores:
        list(cores.map(list, [cache.make_with_others([*parts, total]) for _ in range(32)]))
    assert sorted(makers) == list(range(8))
    assert cache("total")["value"] == 28
    assert not list(tmp_path.glob("turns/*"))


def test_the_turn_of_a_killed_maker_is_taken_over(tmp_path):
    hold = (
        "import sys, pathlib, hpcqmri.runtime.lock as lock\n"
        "with lock.Turns(pathlib.Path(sys.argv[1])).taken('step-scope'): input('held\\n')"
    )
    command = [sys.executable, "-c", hold, tmp_path / "turns"]
    cache = Cache(tmp_path, "scope", shared=True)
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as maker:
        maker.stdout.readline()
        with Turns(tmp_path / "turns").taken("step-scope") as has_turn:
            assert not has_turn
        maker.kill()
    cache.make(Step("step", awkward_arrays, ()))
    assert cache.has("step")
