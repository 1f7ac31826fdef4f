"""Compiled code, kept on disk between runs. It is executed, so it is taken only from a folder of the user's own."""

import os
import re
import stat
from contextlib import suppress
from pathlib import Path

import jax

from jaxff._cli.options import note

MAX_BYTES = 500 * 2**20
DAMAGED = "Error reading persistent compilation cache entry"


def _is_private(folder: Path) -> bool:
    """Whether nobody else can write to it, or put another in its place."""
    if not hasattr(os, "getuid"):
        return True
    status = folder.stat()
    is_ours = status.st_uid == os.getuid()
    others_may_write = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    # Whoever may write to the parent can rename the folder, unless the parent has the sticky bit, as /tmp does.
    parent_mode = folder.parent.stat().st_mode
    is_replaceable = parent_mode & stat.S_IWOTH and not parent_mode & stat.S_ISVTX
    return is_ours and not others_may_write and not is_replaceable


def prune(folder: Path, limit: int = MAX_BYTES) -> None:
    """Delete the entries that were used longest ago until the rest fits."""
    entries = []
    for path in folder.glob("*-cache"):
        with suppress(OSError):  # another run may be pruning too
            status = path.stat()
            last_used = max(status.st_atime, status.st_mtime)
            entries.append((last_used, status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > limit:
            path.unlink(missing_ok=True)


def open_cache() -> Path | None:
    """Make JAX use our folder, and return it; None if JAXFF_NO_CACHE is set or JAX has been given a cache already."""
    if os.environ.get("JAXFF_NO_CACHE") or jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return None
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxff"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(folder.resolve()):
            note(f"jaxff: warning: others can write to {folder}, so compiled code is not kept there: chmod 700 it")
            return None
        prune(folder)
    except (OSError, RuntimeError):
        return None  # a read-only home costs time, and nothing else
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return folder


def repair(folder: Path, warning: str) -> bool:
    """If this is JAX's warning of a damaged entry, delete that program's entries so that they are written anew."""
    if match := re.match(rf"{DAMAGED} for '([\w.]+)'", warning):
        for path in folder.glob(f"{match[1]}-*-cache"):
            with suppress(OSError):
                path.unlink()
    return bool(match)
