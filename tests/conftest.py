import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def public_data():
    folder = os.environ.get("HPCQMRI_TEST_DATA")
    if not folder:
        pytest.skip("HPCQMRI_TEST_DATA doesn't name the public data; see docs/contributing.md")
    return Path(folder)
