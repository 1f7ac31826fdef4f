"""Lists in messages, which stay short however many parameters or data a fit has."""

from collections.abc import Iterable


def some(items: Iterable[object], most: int = 6) -> str:
    """The first few, and how many others there are."""
    every = list(map(str, items))
    others = f" and {len(every) - most} more" if len(every) > most else ""
    return ", ".join(every[:most]) + others
