"""Lists in messages, which stay short however many parameters or data a fit has."""

from collections.abc import Iterable


def some(items: Iterable[object], most: int = 6) -> str:
    """The first few items, and how many others there are, as in "a, b and 3 more"."""
    texts = list(map(str, items))
    others = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + others
