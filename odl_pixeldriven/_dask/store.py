"""The folder that holds a minimisation, and what makes it safe to continue from.

Every version of every variable is a `StoredArray` in a new subfolder, whose name has a random part.
So no call and no iteration ever writes where another one reads, not even through a worker that
wakes up late. A small *record* names the current subfolders. It is replaced atomically, after they
have reached the disk, and all others are then deleted. A lock admits one call at a time.
"""

import errno
import json
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._messages import import_extra
from . import older_formats
from .file_system import acquired_lock, sync_folder
from .stored_array import write_atomically

#: The layout of a store. A new layout gets a new number, and `Store.read` a migration.
FORMAT = 3
RECORD = "reconstruct_tv.json"
LOCK = "reconstruct_tv.lock"
#: What file systems and file managers put into a folder that is empty to its user.
_SYSTEM_FILE = re.compile(
    r"lost\+found|Thumbs\.db|desktop\.ini|System Volume Information|\$RECYCLE\.BIN|@eaDir"
    r"|\.(DS_Store|_.*|nfs.*|snapshots?|zfs|Trash.*|Spotlight-V100|fseventsd|directory)"
)
_SUBFOLDER = re.compile(r"[a-z_]+-[0-9a-f]{32}")


def local_path(path: Any, name: str) -> Path:
    """Return the absolute form of a path that a user gave."""
    if re.match(r"[a-zA-Z][a-zA-Z0-9+.-]+:/", os.fspath(path)):
        raise ValueError(
            f"`{name}` is {os.fspath(path)!r}, but URLs are not supported; pass a path on a file "
            "system that all workers can reach"
        )
    return Path(path).expanduser().resolve()


def require_space(folder: Path, size: float, name: str) -> None:
    """Refuse to start on `size` bytes if they do not fit into the folder of the argument `name`."""
    free = shutil.disk_usage(folder).free
    if size > free:
        raise OSError(
            errno.ENOSPC,
            f"`{name}` needs {size / 1e9:.3g} GB in {str(folder)!r}, where {free / 1e9:.3g} GB are "
            "free; make room, or choose a folder on a larger disk",
        )


@dataclass(frozen=True)
class Store:
    """A store's folder."""

    path: Path

    def read(self) -> dict[str, Any] | None:
        """Return the record, or None for a folder that is missing or empty. Refuse any other."""
        try:
            names = os.listdir(self.path) if self.path.exists() else []
            if RECORD in names:
                record = json.loads((self.path / RECORD).read_text("utf-8"))
            elif all(map(_is_leftover, names)):
                return None
            else:
                record = older_formats.read_format_1(self.path)
            version = record["version"]
        except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
            raise ValueError(
                f"`store` is {str(self.path)!r}, which holds something else than a run of "
                "`chunked.reconstruct_tv`; choose a folder that is new or empty"
            ) from None
        except OSError as error:
            raise OSError(
                error.errno,
                f"`store` is {str(self.path)!r}, which could not be read ({error}); call again "
                "once its file system works",
            ) from error
        if version > FORMAT:
            raise ValueError(
                f"`store` has the format version {version}, but this release reads up to version "
                f"{FORMAT}; upgrade odl-pixeldriven"
            )
        return older_formats.upgraded(record)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the store's lock, which the system releases if the process dies."""
        filelock = import_extra("filelock", "dask")
        self.read()  # a folder that holds something else must not get a lock file
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            lock = acquired_lock(self.path / LOCK, timeout=0)
        except filelock.Timeout:
            raise RuntimeError(
                f"`store` is {str(self.path)!r}, which another call is using; wait for that one, "
                "or choose another folder. On a file system without `flock`, a killed call "
                f"leaves a stale lock; if none is running, delete {str(self.path / LOCK)!r}"
            ) from None
        try:
            yield
        finally:
            lock.release()

    def new_folder(self, name: str) -> Path:
        """Make the subfolder for a new version of a variable."""
        folder = self.path / f"{name}-{uuid.uuid4().hex}"
        folder.mkdir()
        return folder

    def commit(self, record: dict[str, Any], keep: tuple[Path | None, ...] = ()) -> None:
        """Replace the record, and delete the subfolders that neither it nor `keep` names."""
        names = set(record["arrays"].values())
        for name in names:
            sync_folder(self.path / name)
        sync_folder(self.path)
        write_atomically(
            self.path / RECORD, json.dumps(record | {"version": FORMAT}).encode(), True
        )
        sync_folder(self.path)
        for path in self.path.iterdir():
            if path.name in older_formats.FILES:
                path.unlink()
            elif _is_array(path.name) and path.name not in names and path not in keep:
                shutil.rmtree(path, ignore_errors=True)

    def size(self) -> int:
        """Return the bytes that the arrays take up."""
        folders = (path for path in self.path.iterdir() if _is_array(path.name))
        return sum(file.stat().st_size for folder in folders for file in folder.iterdir())


def _is_array(name: str) -> bool:
    return bool(_SUBFOLDER.fullmatch(name)) or name in older_formats.ARRAYS


def _is_leftover(name: str) -> bool:
    """Tell whether a file is the system's, or from a call that died before its first record."""
    is_ours = name in (LOCK, older_formats.DRAFT) or name.startswith(f"{RECORD}.")
    return is_ours or bool(_SYSTEM_FILE.fullmatch(name))
