"""Files appear whole or not at all.

Each is written under a scratch name in its own folder, and then renamed. A renaming within one file system is atomic,
so a job that is killed leaves the old file or the new one, and never half of one.
"""

import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

FilePath = str | os.PathLike[str]


def writable(path: FilePath) -> Path:
    """Refuse a path that cannot be written, before any work is spent on it. Nothing is created.

    Args:
        path: Of a file; `~` is expanded in the path that is returned.

    Returns:
        A `pathlib.Path`.

    Example::

        >>> jaxff.io.writable("fit.json").name
        'fit.json'
    """
    path = Path(path).expanduser()
    if path.is_dir():
        raise ValueError(f"{path} is a folder: give the name of a file")
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is no regular file, and is never replaced: give the name of a file")
    if not path.parent.is_dir():
        raise ValueError(f"cannot write {path}: the folder {path.parent} does not exist; create it first")
    if not os.access(path.parent, os.W_OK):
        raise ValueError(f"cannot write {path}: no permission in {path.parent}; choose another folder")
    return path


def _inherit(scratch: Path, old: os.stat_result) -> None:
    """Give the scratch file the old file's mode, before anything is written; and its owner and group, if we may."""
    if hasattr(os, "chown"):
        for owner in (old.st_uid, -1):  # If the owner cannot be set, −1 sets the group alone.
            with suppress(OSError):
                os.chown(scratch, owner, old.st_gid)
                break
    scratch.chmod(stat.S_IMODE(old.st_mode))


@contextmanager
def replacing(path: FilePath) -> Iterator[BinaryIO]:
    """Write beside `path`, and move the finished file into its place, with the mode of the file that was there."""
    path = writable(path).resolve()  # A link stays a link, and its target is replaced.
    scratch = path.with_name(f".jaxff-{secrets.token_hex(6)}.tmp")
    try:
        with scratch.open("xb") as file:
            if path.exists():
                _inherit(scratch, path.stat())
            yield file
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
