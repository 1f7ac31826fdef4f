"""Compiled code, kept on disk between runs. It is executed, so it is taken only from a folder of the user's own.

JAX reads and writes the entries. This file chooses the folder, bounds its size, and deletes the entries that JAX cannot
read, since JAX never writes over one.
"""

import os
import re
import stat
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxff._runtime.process import warn

MAX_BYTES = 500 * 2**20
_ENTRY = re.compile(r"(?P<program>.+)-[0-9a-f]{64}-cache")  # the name that JAX gives to the file of an entry
# JAX's warning of a damaged entry. `fit_each` puts the name of a fit before it.
_DAMAGED = re.compile(r".*Error reading persistent compilation cache entry for '(?P<program>[^']+)'")

_our_folders: set[Path] = set()  # Nothing is ever deleted from a folder that JAX was given in another way.


def keep_compiled_code(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep what JAX compiles from here on in a folder, so that later runs of Python read it and do not compile it.

    The `jaxff` command does the same, in the same folder. All programs of JAX are kept, also your own. Each call that
    opens a folder deletes the entries that were used longest ago, until 500 MB are left. A damaged entry is replaced.
    If the variable JAXFF_NO_CACHE is set, the call changes nothing.

    Args:
        folder: It is made if need be. Its code is executed, so a folder that others can write to is refused. By default
            a folder that JAX already has stays in use, as from JAX_COMPILATION_CACHE_DIR. Otherwise the default is
            `$XDG_CACHE_HOME/jaxff`, or `~/.cache/jaxff` without that variable.

    Returns:
        The folder in use as a `pathlib.Path`, or None if no code is kept.

    Example::

        >>> folder = jaxff.keep_compiled_code()
    """
    if os.environ.get("JAXFF_NO_CACHE") or not jax.config.jax_enable_compilation_cache:  # type: ignore[attr-defined]
        return _folder_in_use()
    if folder is not None:
        _open(_given_folder(folder))
    elif _folder_in_use() is None and (default := _default_folder()):
        _open(default)
    if _folder_in_use() in _our_folders:
        _watch_for_damage()
    return _folder_in_use()


def _folder_in_use() -> Path | None:
    folder = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    return Path(folder) if folder and jax.config.jax_enable_compilation_cache else None  # type: ignore[attr-defined]


def _open(folder: Path) -> None:
    prune(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)  # The many small programs add up.
    compilation_cache.reset_cache()  # JAX would stay with the first folder that it has used.
    _our_folders.add(folder)


# The choice of the folder


def _made(folder: Path) -> Path:
    """The folder, made if need be, as a path that depends on no link and on no working directory."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder.resolve()


def _danger(folder: Path) -> str | None:
    """How somebody else could put code into the folder, and the remedy; None if nobody can."""
    if not hasattr(os, "getuid"):
        return None
    status = folder.stat()
    if status.st_uid != os.getuid():
        return f"{folder} belongs to another user, so compiled code is not kept there: choose a folder of your own"
    if status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        return f"others can write to {folder}, so compiled code is not kept there: chmod 700 it"
    # Whoever may write to the parent can rename the folder, unless the parent has the sticky bit, as /tmp does.
    parent_mode = folder.parent.stat().st_mode
    if parent_mode & stat.S_IWOTH and not parent_mode & stat.S_ISVTX:
        return f"others can write to {folder.parent}, so compiled code is not kept in {folder}: chmod o-w the former"
    return None


def _given_folder(given: str | os.PathLike[str]) -> Path:
    """The folder that the user has named. One that cannot serve is an error."""
    if not isinstance(given, str | os.PathLike):
        raise TypeError(f"folder = {given!r} is no path: give the name of a folder, or nothing for the default")
    folder = Path(given).expanduser()
    try:
        folder = _made(folder)
    except FileExistsError:
        raise ValueError(f"{folder} is a file: give the name of a folder") from None
    except OSError as error:
        raise ValueError(f"cannot make the folder {folder} ({error.strerror}): choose another") from None
    if danger := _danger(folder):
        raise ValueError(danger)
    if not os.access(folder, os.W_OK):
        raise ValueError(f"cannot keep compiled code: no permission in {folder}; choose another folder")
    return folder


def _default_folder() -> Path | None:
    """The folder among the user's caches, or None if it cannot serve. That costs time and nothing else."""
    try:
        folder = _made(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxff")
    except (OSError, RuntimeError):  # The home is read-only, or there is none.
        return None
    if danger := _danger(folder):
        warn(danger)
        return None
    return folder


# The entries


def _entries(folder: Path) -> dict[Path, str]:
    """The name of the program in each entry. The folder may hold other files of the user's, which are left alone."""
    return {path: match["program"] for path in folder.glob("*-cache") if (match := _ENTRY.fullmatch(path.name))}


def _delete(path: Path) -> None:
    with suppress(OSError):  # Another run may have deleted it, or the folder may be read-only.
        path.unlink()


def prune(folder: Path, limit: int = MAX_BYTES) -> None:
    """Delete the entries that were used longest ago until the rest fits."""
    entries = []
    for path in _entries(folder):
        with suppress(OSError):  # Another run may be pruning too.
            status = path.stat()
            last_used = max(status.st_atime, status.st_mtime)
            entries.append((last_used, status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > limit:
            _delete(path)


@dataclass(frozen=True)
class _Repairing:
    """A `warnings.showwarning` that answers JAX's warning of a damaged entry, and hands every other one to `show`.

    That warning is JAX's only sign of the damage. It names the program and not the file, so all entries of that name
    are deleted. JAX goes on to compile the program, and writes its entry anew.
    """

    show: Callable[..., None]

    def __call__(self, message: Warning | str, *details: object, **more_details: object) -> None:
        damaged = _DAMAGED.match(str(message))
        folder = _folder_in_use()
        if damaged and folder is not None and folder in _our_folders:
            for path, program in _entries(folder).items():
                if program == damaged["program"]:
                    _delete(path)
        else:
            self.show(message, *details, **more_details)


def _watch_for_damage() -> None:
    warnings.filterwarnings("always", _DAMAGED.pattern)  # also if the user ignores warnings, or makes errors of them
    if not isinstance(warnings.showwarning, _Repairing):
        warnings.showwarning = _Repairing(warnings.showwarning)
