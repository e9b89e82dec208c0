import os
from pathlib import Path

import pytest

from hpcqmri.core.tuning import tune_process
from hpcqmri.core.user_cache import own_folder

tune_process()  # as a command does: the tests run theirs in this process
KERNELS = own_folder("kernels")


@pytest.fixture(scope="session")
def public_data():
    folder = os.environ.get("HPCQMRI_TEST_DATA")
    if not folder:
        pytest.skip("HPCQMRI_TEST_DATA doesn't name the public data; see docs/contributing.md")
    return Path(folder)


def _cache_without_models(tmp_path_factory):
    """Named in the environment, which the commands and workers that a test starts inherit. Kernels stay shared."""
    cache = tmp_path_factory.mktemp("cache")
    (cache / "kernels").symlink_to(KERNELS)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HPCQMRI_CACHE", str(cache))
        yield


_no_models_of_the_user = pytest.fixture(_cache_without_models, scope="session", autouse=True)
_no_models_of_other_tests = pytest.fixture(_cache_without_models, autouse=True)
