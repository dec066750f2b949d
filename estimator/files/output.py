"""Writing output folders, so that each holds one complete result and no file of the user's is lost.

A run writes its files under scratch names, and renames them all when it has succeeded. A run that fails therefore
leaves the earlier result as it was.

A journal lists the hash of each file before the file is put in place. A file may be replaced only while its hash is
listed there, so a file that the user has edited is kept. New entries follow a blank line, and the journal is rewritten
without that line once the folder is complete. A blank line thus marks a folder whose writer was interrupted.
"""

import errno
import hashlib
import os
import re
import sys
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from estimator.support.errors import InputError, warn

_PARTIAL = re.compile(r"\.igps-[0-9a-f]{32}\.partial")
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """Yield a scratch path, which replaces `path` once it is complete and on the disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with _scratch(path, path.parent) as partial:
        yield partial
        _flush(partial)
        partial.replace(path)


@contextmanager
def _scratch(path: Path, folder: Path) -> Iterator[Path]:
    """Yield a new name in `folder` for the content of `path`.

    A failure removes the file, and its error names `path`.
    """
    partial = folder / f".igps-{uuid.uuid4().hex}.partial"
    try:
        yield partial
    except BaseException as error:
        partial.unlink(missing_ok=True)
        if isinstance(error, OSError) and error.errno and error.filename in (None, str(partial)):
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise


def _flush(path: Path) -> None:
    with path.open("rb+") as file:
        try:
            os.fsync(file.fileno())
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP):  # some file systems have no fsync
                raise


def remove_partials(folder: Path) -> None:
    """Remove the scratch files that a killed process left behind."""
    for path in folder.glob(".igps-*.partial"):
        if _PARTIAL.fullmatch(path.name):
            path.unlink()


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def refuse_incomplete(folder: Path, *kinds: str) -> None:
    """Refuse to read results of these kinds if their writer has not finished, since they may mix two runs."""
    for journal in (folder / f".igps-{kind}" for kind in kinds):
        if journal.is_file() and "" in journal.read_text("utf-8", "replace").splitlines():
            raise InputError(
                f"{folder}: its results are incomplete, because the command that writes them has not finished. "
                "Wait for that command or, if it was stopped, run it again."
            )


class OutputFolder:
    """A folder that is being written. Use `open_output` to get one."""

    def __init__(self, path: Path, kind: str, overwrite: bool) -> None:
        self.path = path
        self._overwrite = overwrite
        self._journal = path / f".igps-{kind}"
        self._known: dict[str, set[str]] = {}
        self._written: dict[str, str] = {}
        self._waiting: dict[str, Path] = {}  # by final name, the scratch files that are not yet in place
        if self._journal.exists():
            for line in self._journal.read_text("utf-8", "replace").splitlines():
                digest, _, name = line.partition(" ")
                if name and (path / name).resolve().is_relative_to(path.resolve()):
                    self._known.setdefault(name, set()).add(digest)
        for folder in {path, *((path / name).parent for name in self._known)}:
            remove_partials(folder)

    def _is_foreign(self, name: str) -> bool:
        """Whether a file of this name exists that the journal does not list with its present content."""
        path = self.path / name
        return os.path.lexists(path) and not (path.is_file() and _digest(path) in self._known.get(name, ()))

    def reserve(self, names: Iterable[str]) -> None:
        """Raise `InputError` before any work is done if one of these files cannot be written."""
        for name in names:
            parent = (self.path / name).parent
            if parent.exists() and not (parent.is_dir() and os.access(parent, os.W_OK)):
                raise InputError(
                    f"{parent}: the results must be written here, but this is not a writable folder. Choose another "
                    "--out."
                )
            if not self._overwrite and self._is_foreign(name):
                raise InputError(
                    f"{self.path / name}: this file is already there, and was edited or written by something else. "
                    "Choose another --out, or give --overwrite, which keeps the file under a new name."
                )

    @contextmanager
    def create(self, name: str) -> Iterator[Path]:
        """Yield the scratch path to which the file's content must be written."""
        path = self.path / name
        with _scratch(path, path.parent if path.parent.is_dir() else self.path) as partial:
            yield partial
            _flush(partial)
            self._written[name] = _digest(partial)
        if name in self._waiting:
            self._waiting[name].unlink()
        self._waiting[name] = partial

    def write(self, name: str, content: str | bytes) -> None:
        with self.create(name) as path:
            path.write_bytes(content.encode() if isinstance(content, str) else content)

    def publish(self, remove_stale: bool) -> None:
        """Put the files written so far in place. If that changes the folder, it is incomplete until `finish`.

        Stale files are those of an earlier run that this run has not replaced. They could be mistaken for its results.
        """
        present = {name: _digest(self.path / name) for name in self._waiting if (self.path / name).is_file()}
        changed = [name for name in self._waiting if present.get(name) != self._written[name]]
        stale = [name for name in self._known.keys() - self._written.keys() if remove_stale]
        if changed or stale:
            with self._journal.open("a", encoding="utf-8") as journal:
                journal.write(f"\n\n{self._entries()}")
            _flush(self._journal)
        for name in stale:
            if not self._is_foreign(name):
                (self.path / name).unlink(missing_ok=True)
                if "/" in name:
                    with suppress(OSError):
                        (self.path / name).parent.rmdir()
        for name, partial in self._waiting.items():
            path = self.path / name
            if name in changed and os.path.lexists(path) and present.get(name) not in self._known.get(name, ()):
                copies = (path.with_name(f"{path.stem}.kept-{n}{path.suffix}") for n in range(1, 10**6))
                kept = path.rename(next(copy for copy in copies if not os.path.lexists(copy)))
                warn(f"{path} was not written by this kind of run, and is kept as {kept.name}.")
            path.parent.mkdir(parents=True, exist_ok=True)
            partial.replace(path)
            self._known.setdefault(name, set()).add(self._written[name])
        self._waiting.clear()

    def finish(self) -> None:
        # The complete journal is written first, so that a full disk causes an error before any file is replaced.
        with atomically(self._journal) as partial:
            partial.write_text(self._entries(), "utf-8")
            self.publish(remove_stale=True)

    def discard_waiting(self) -> None:
        for partial in self._waiting.values():
            partial.unlink(missing_ok=True)

    def _entries(self) -> str:
        return "".join(f"{digest} {name}\n" for name, digest in self._written.items())


@contextmanager
def open_output(path: Path, kind: str, overwrite: bool = False) -> Iterator[OutputFolder]:
    """Create and lock a folder for results of one `kind`, and test that it can be written.

    The files are put in place when the block ends without an error.
    """
    try:
        path.mkdir(parents=True, exist_ok=True)
        probe = path / f".igps-{uuid.uuid4().hex}.probe"
        with atomically(probe) as partial:
            partial.write_bytes(b"probe")
        probe.unlink()
    except OSError as error:
        if error.errno in _NO_ROOM:  # a failure of the machine, and not bad input
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise InputError(f"{path}: cannot write there: {error.strerror}. Choose another --out.") from None
    with _locked(path):
        output = OutputFolder(path, kind, overwrite)
        try:
            yield output
            output.finish()
        finally:
            output.discard_waiting()


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    lock = FileLock(folder / ".igps-lock", timeout=0)
    try:
        lock.acquire()
    except (OSError, NotImplementedError) as error:
        if not _has_locks(folder):
            warn(f"{folder}: this file system has no locks. Make sure that no other run writes here at the same time.")
        elif isinstance(error, Timeout):
            raise InputError(
                f"{folder}: this folder is in use by another run. Wait for that run to end, or choose another --out."
            ) from None
        else:
            raise InputError(f"{folder}: this folder cannot be locked: {error}. Choose another --out.") from None
    try:
        yield
    finally:
        lock.release()


def _has_locks(folder: Path) -> bool:
    """Whether the file system supports locks. A new file is tried, because no other process can hold its lock."""
    if sys.platform == "win32":
        return True
    import fcntl  # filelock would fall back on a marker file, which a killed run leaves behind

    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True
