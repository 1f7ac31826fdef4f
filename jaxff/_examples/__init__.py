"""The examples of `jaxff synthetic`: a true model, the columns that are measured, and an analysis that fits them."""

from collections.abc import Callable
from typing import NamedTuple


class Example(NamedTuple):
    summary: str
    true: dict[str, float]
    measure: Callable[[float], dict[str, float]]  # the exact columns in a box of this size
    model: str  # the analysis, but for its ensembles
    ensemble: str = "m1 = 1\n"  # the keys of each, besides the file and L
    sizes: tuple[float, ...] = (5, 6, 7)


def level_columns(irreps: tuple[str, ...], count: int) -> list[str]:
    return [f"{irrep}/{n}" for irrep in irreps for n in range(count)]
