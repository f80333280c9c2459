"""Locking, syncing and reserving files, on whatever a file system supports of these."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from .._messages import import_extra

#: The errors by which network and FUSE file systems say that they lack a call.
_UNSUPPORTED = {errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOLCK}


@contextmanager
def _if_supported(*further_errors: int) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in _UNSUPPORTED and error.errno not in further_errors:
            raise


def acquired_lock(path: Path, timeout: float) -> Any:
    """Take a lock that the system releases if the process dies; or else the file's existence."""
    filelock = import_extra("filelock", "dask")
    existed = path.exists()
    with suppress(NotImplementedError), _if_supported():
        return filelock.FileLock(path).acquire(timeout).lock
    if not existed:  # the failed attempt may have made the file
        path.unlink(missing_ok=True)
    return filelock.SoftFileLock(path).acquire(timeout).lock


def sync(descriptor: int) -> None:
    """Wait until a file is on the disk. On macOS, ``fsync`` stops at the disk's own cache."""
    if os.name == "posix":
        import fcntl  # not on Windows

        if hasattr(fcntl, "F_FULLFSYNC"):
            with _if_supported(errno.ENOTTY):
                fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
                return
    os.fsync(descriptor)


def sync_folder(path: Path) -> None:
    """Make the names in a folder survive a power failure. Windows needs no such step."""
    if os.name == "posix":
        with _if_supported(errno.EBADF, errno.EACCES, errno.EPERM):
            descriptor = os.open(path, os.O_RDONLY)
            try:
                sync(descriptor)
            finally:
                os.close(descriptor)


def reserve(path: Path) -> None:
    """Claim the space of a sparse file."""
    if hasattr(os, "posix_fallocate"):
        with path.open("r+b") as file, _if_supported():
            os.posix_fallocate(file.fileno(), 0, path.stat().st_size)
