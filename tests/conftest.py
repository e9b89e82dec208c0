import functools
import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def public_data():
    folder = os.environ.get("HPCQMRI_TEST_DATA")
    if not folder:
        pytest.skip("HPCQMRI_TEST_DATA doesn't name the public data; see docs/contributing.md")
    return Path(folder)


@pytest.fixture(autouse=True)
def _no_models_of_other_tests(tmp_path_factory, monkeypatch):
    folder = functools.cache(lambda _: tmp_path_factory.mktemp("models"))
    monkeypatch.setattr("hpcqmri.runtime.keepsakes.own_folder", folder)
