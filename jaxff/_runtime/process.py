"""What passes between the process and its user: progress bars, notices, warnings and Ctrl-C.

Bars and notices show on a terminal or in a notebook, and never in a log. This module is imported before JAX, so that an
interrupt is caught while JAX is still loading.
"""

import os
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")
DELAY = 1.0  # seconds before anything is shown


def _is_watched() -> bool:
    """Whether a person sees the output as it comes, and has not asked for quiet."""
    is_interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return is_interactive and not os.environ.get("JAXFF_QUIET")


def progress_bar(
    items: Iterable[Item] | None = None, *, desc: str, total: int | None = None, shown: bool = True
) -> "tqdm[Item]":
    return tqdm(items, desc=desc, total=total, delay=DELAY, leave=False, disable=not (shown and _is_watched()))


class _Notices(threading.local):
    timer: threading.Timer | None = None  # of the outermost, which alone is shown
    lines: list[tqdm]


_notices = _Notices()


def announce(what: str) -> bool:
    """One line on work that has no steps to count, after a delay. If this returns True, `withdraw` has to follow."""
    if _notices.timer is not None or not _is_watched():
        return False
    _notices.lines = lines = []
    _notices.timer = threading.Timer(
        DELAY, lambda: lines.append(tqdm(desc=f"jaxff: {what} ...", bar_format="{desc}", leave=False))
    )
    _notices.timer.daemon = True
    _notices.timer.start()
    return True


def withdraw() -> None:
    """Take away the line that `announce` has shown, or is about to show."""
    timer = _notices.timer
    _notices.timer = None
    assert timer is not None
    timer.cancel()
    timer.join()
    for line in _notices.lines:
        line.close()


@contextmanager
def doing(what: str, shown: bool = True) -> Iterator[None]:
    """Announce some work for as long as a `with` block lasts."""
    is_ours = shown and announce(what)
    try:
        yield
    finally:
        if is_ours:
            withdraw()


def note(message: str) -> None:
    """A remark beside the result, which stays out of a pipe."""
    print(message, file=sys.stderr)


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """A warning that points to the line at which the library was called, however deep within it this is."""
    outermost = 1
    for level, (frame, _) in enumerate(traceback.walk_stack(sys._getframe()), 1):
        module = frame.f_globals.get("__name__", "")
        if module.startswith("jaxff.") and not module.startswith(("jaxff._cli", "jaxff.__main__")):
            outermost = level
    warnings.warn(message, category, stacklevel=outermost + 1)


# Ctrl-C while the `jaxff` command is still loading JAX, before any code of the command can catch it

INTERRUPTED = "jaxff: interrupted"
INTERRUPTED_STATUS = 130


def _stop(*_: object) -> None:
    os.write(2, f"{INTERRUPTED}\n".encode())
    os._exit(INTERRUPTED_STATUS)  # nothing has been written yet, and an exception within an import would become another


def _is_command() -> bool:
    if sys.argv[:1] == ["-m"]:  # Python is still looking for the module
        return sys.orig_argv[-len(sys.argv)] in ("jaxff", "-mjaxff")
    return bool(sys.argv) and Path(sys.argv[0]).name in ("jaxff", "jaxff.exe")


def finish_startup() -> None:
    """Give Ctrl-C back to Python, once the command can catch it."""
    if signal.getsignal(signal.SIGINT) is _stop:
        signal.signal(signal.SIGINT, signal.default_int_handler)


_is_ours = threading.current_thread() is threading.main_thread()
if _is_ours and _is_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, _stop)
