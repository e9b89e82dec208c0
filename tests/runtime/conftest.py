import pytest

from tests.clusters import WAIT_SCALE


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "a b $(x) 'c'"


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setenv("HPCQMRI_WAIT_SCALE", str(WAIT_SCALE))
