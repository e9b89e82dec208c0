"""A run's right to change its output folder, which ends with the run.

Tasks outlive their run: a thread goes on after Ctrl-C, and a suspended worker wakes. So a task writes into a folder
named by the run's token, and renames its files from there. Once that folder is gone, no rename can succeed.
"""

import contextlib
import secrets
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from hpcqmri.core.errors import RunError
from hpcqmri.io.storage.files import await_file


@dataclass(frozen=True)
class WriteLease:
    """The folder through which a run's tasks write. It gives the right to do so for as long as it holds its permit."""

    folder: Path

    @property
    def token(self) -> str:
        """The run's random name."""
        return self.folder.name

    @property
    def _mark(self) -> Path:
        """A late task may make the folder again, but never this file."""
        return self.folder / "permit"

    def grant(self) -> None:
        """Make the folder and its permit."""
        self.folder.mkdir(parents=True, exist_ok=True)
        self._mark.touch()

    def revoke(self) -> None:
        """End the right to write, by one rename, and remove whatever is staged."""
        gone = self.folder.with_name(f"revoked-{secrets.token_hex(4)}")
        with contextlib.suppress(FileNotFoundError):
            self.folder.rename(gone)
        shutil.rmtree(gone, ignore_errors=True)

    def require(self) -> None:
        """Raise `RunError` unless the lease still holds."""
        try:
            await_file(self._mark).open().close()
        except FileNotFoundError:
            raise RunError(f"this task's run has ended, or {self.folder} can't be seen from here") from None

    @contextlib.contextmanager
    def staging(self) -> Iterator[Path]:
        """Yield an empty folder, to `commit` from."""
        self.require()
        staged = self.folder / f"staged-{secrets.token_hex(8)}"
        staged.mkdir()  # `tempfile` would make it private, and a colleague couldn't remove it after a kill
        try:
            yield staged
        finally:
            shutil.rmtree(staged, ignore_errors=True)

    def commit(self, staged: Path, root: Path, names: Sequence[str]) -> None:
        """Move files and folders to the same places under `root`, in order."""
        self.require()
        for folder in {(root / name).parent for name in names}:
            folder.mkdir(parents=True, exist_ok=True)
        for name in names:
            source = staged / name
            target = root / name
            try:
                source.rename(target)
            except OSError:  # a folder is in the way, or the target lies on another file system
                if target.is_dir():
                    self.withdraw(staged, target)
                shutil.move(source, target)

    def withdraw(self, staged: Path, target: Path) -> None:
        """Remove a file or folder, if it is there."""
        self.require()
        with contextlib.suppress(FileNotFoundError):
            shutil.move(target, staged / f"replaced-{secrets.token_hex(4)}")
