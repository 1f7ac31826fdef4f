"""The one formula from complex matrix elements to the real numbers in an ensemble's columns.

    column = part(Σ_t weight_t × part_t(y_t)),        y = factor × element/Z

A part is the real part, the imaginary part or the modulus. A term without one stays complex, and a column without one
holds the real part. An ordinary heading is a sum of one term, so combinations need no route of their own. The factor is
that of element_convention.py. The formula serves fits, in compiled code, and synthetic data, on the host.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxff._data.labels import Heading
from jaxff._runtime.arrays import xp
from jaxff._runtime.types import Array


class Measurement(NamedTuple):
    """What one column of matrix elements holds."""

    name: str  # of the column
    part: str  # "re", "im", "abs" or ""
    terms: tuple[Heading, ...]  # Their time index is 0. Each may have a part of its own.
    weights: tuple[complex, ...]
    combination: str | None = None  # its name; None for an ordinary heading

    @property
    def is_linear(self) -> bool:
        """Whether it holds no modulus."""
        return "abs" not in (self.part, *(term.part for term in self.terms))


def part_of(values: Array, parts: Sequence[str] | np.ndarray) -> Array:
    """The real part, the imaginary part ("im") or the modulus ("abs") of each value.

    The modulus has no derivative at 0, where a fit may well start. There it is given that of the real part.
    """
    part = np.array(parts)
    is_zero = values == 0
    modulus = xp.where(is_zero, values.real, abs(xp.where(is_zero, 1, values)))
    return xp.where(part == "abs", modulus, xp.where(part == "im", values.imag, values.real))


@dataclass(frozen=True)
class Readout:
    """Some `Measurement`s without their weights. It is part of the key of programs, which take those as an array."""

    parts: tuple[str, ...]
    terms: tuple[tuple[Heading, ...], ...]

    @classmethod
    def of(cls, measurements: Sequence[Measurement]) -> "Readout":
        return cls(tuple(column.part for column in measurements), tuple(column.terms for column in measurements))

    @cached_property
    def elements(self) -> list[Heading]:
        """The distinct complex elements that the columns are made of."""
        return list(dict.fromkeys(term._replace(part="") for terms in self.terms for term in terms))

    @cached_property
    def _filled_terms(self) -> list[tuple[Heading, ...]]:
        """Each sum, filled up to one length with its own first term, so that a NaN cannot spread to other columns."""
        length = max(map(len, self.terms))
        return [terms + terms[:1] * (length - len(terms)) for terms in self.terms]

    @cached_property
    def places(self) -> np.ndarray:
        """The place of each term among the `elements`; shape (columns, terms)."""
        place_of = {element: n for n, element in enumerate(self.elements)}
        return np.array([[place_of[term._replace(part="")] for term in terms] for terms in self._filled_terms])

    def sums(self, y: Array, weights: Array) -> Array:
        """The complex sum of each column, from the y of each of the `elements` and from `weights_of` the columns."""
        terms = y[self.places]  # (columns, terms)
        parts = np.array([[term.part for term in terms] for terms in self._filled_terms])
        if np.any(parts != ""):
            terms = xp.where(parts == "", terms, part_of(terms, parts))
        return (weights * terms).sum(axis=1)

    def columns(self, y: Array, weights: Array) -> Array:
        """The real number in each column."""
        return part_of(self.sums(y, weights), self.parts)


def weights_of(measurements: Sequence[Measurement]) -> np.ndarray:
    """The complex weights (columns, terms), which are 0 for the terms that only fill up a sum."""
    weights = np.zeros((len(measurements), max(len(column.terms) for column in measurements)), complex)
    for n, column in enumerate(measurements):
        weights[n, : len(column.weights)] = column.weights
    return weights
