"""Progress bars, which show on a terminal or in a notebook and stay out of logs and pipes."""

import sys
from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")


def progress_bar(
    items: Iterable[Item] | None = None, *, desc: str, total: int | None = None, shown: bool = True
) -> "tqdm[Item]":
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(items, desc=desc, total=total, delay=1.5, leave=False, disable=not (shown and is_watched))
