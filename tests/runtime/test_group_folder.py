"""What a killed run leaves in a group's folder doesn't stop a colleague."""

import contextlib
import os
import tempfile
from pathlib import Path

import pytest

from hpcqmri.runtime.backends.jobqueue import _credentials
from hpcqmri.runtime.backends.worker_jobs import key_files
from hpcqmri.runtime.batch.site import discard
from hpcqmri.runtime.lease import WriteLease

pytestmark = pytest.mark.root
COLLEAGUE = 61_001


@pytest.fixture
def shared():
    """A folder that the group may write. Pytest's own lies in a private one."""
    before = os.umask(0o002)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o2775)
        yield Path(folder)
    os.umask(before)


@contextlib.contextmanager
def as_colleague():
    os.setresuid(COLLEAGUE, COLLEAGUE, 0)
    try:
        yield
    finally:
        os.setresuid(0, 0, 0)


def test_a_colleague_removes_staged_results(shared):
    lease = WriteLease(shared / "token")
    lease.grant()
    with lease.staging() as staged:
        (staged / "map.nii").touch()
        with as_colleague():
            lease.revoke()
        assert not list(shared.iterdir())


def test_a_colleague_gets_keys_of_their_own_and_the_owner_clears_the_old_ones(shared):
    _, key = key_files(shared)
    _credentials(shared)
    old = key.read_text()
    with as_colleague():
        _credentials(shared)
        assert key.read_text() != old
        discard(key.parent)
        assert not key.parent.exists()
    discard(key.parent)
    assert not list(shared.iterdir())
