"""Progress bars and notices, which show on a terminal or in a notebook and stay out of logs and pipes."""

import os
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")
DELAY = 1.0  # seconds before anything is shown


def _is_watched() -> bool:
    is_interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return is_interactive and not os.environ.get("JAXFF_QUIET")


def progress_bar(
    items: Iterable[Item] | None = None, *, desc: str, total: int | None = None, shown: bool = True
) -> "tqdm[Item]":
    return tqdm(items, desc=desc, total=total, delay=DELAY, leave=False, disable=not (shown and _is_watched()))


class Notice:
    """One line on work that has no steps to count. It appears after a delay, and `withdraw` wipes it."""

    def __init__(self, what: str) -> None:
        self._line: tqdm | None = None
        self._timer = threading.Timer(DELAY, self._show, [what])
        self._timer.daemon = True
        if _is_watched():
            self._timer.start()

    def _show(self, what: str) -> None:
        self._line = tqdm(desc=f"jaxff: {what} ...", bar_format="{desc}", leave=False)

    def withdraw(self) -> None:
        self._timer.cancel()
        if self._timer.ident is not None:
            self._timer.join()
        if self._line is not None:
            self._line.close()


@contextmanager
def doing(what: str, shown: bool = True) -> Iterator[None]:
    notice = Notice(what) if shown else None
    try:
        yield
    finally:
        if notice:
            notice.withdraw()
