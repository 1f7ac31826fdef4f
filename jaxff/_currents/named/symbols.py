"""Sums of Lorentz structures, so that formulas for them read as they do on paper.

`structures.py` says what the symbols P, q, g, f, i, ee, fq and iq stand for. A product is symmetrised in its Lorentz
indices, so the symbols commute. Coefficients are numbers or arrays, and multiply entry by entry.
"""

from collections.abc import Mapping

from jaxff._runtime.types import Number

Factors = tuple[str, ...]
_ORDER = ("ee", "f", "fq", "i", "iq", "P", "q", "g")  # as in the names of structures; any other factor comes last


def _sort_key(factor: str) -> tuple[int, str]:
    place = _ORDER.index(factor) if factor in _ORDER else len(_ORDER)
    return place, factor


class Sum:
    """A polynomial in the symbols. `terms` maps each product, as a sorted tuple of names, to its coefficient."""

    __array_ufunc__ = None  # This makes NumPy leave array * Sum to `__rmul__`.

    def __init__(self, terms: Mapping[Factors, Number] | None = None) -> None:
        self.terms = dict(terms or {})

    def _add(self, factors: Factors, coefficient: Number) -> None:
        key = tuple(sorted(factors, key=_sort_key))
        self.terms[key] = self.terms[key] + coefficient if key in self.terms else coefficient

    def __add__(self, other: "Sum | Number") -> "Sum":
        total = Sum(self.terms)
        for factors, coefficient in _as_sum(other).terms.items():
            total._add(factors, coefficient)
        return total

    def __mul__(self, other: "Sum | Number") -> "Sum":
        total = Sum()
        for left, first in self.terms.items():
            for right, second in _as_sum(other).terms.items():
                total._add(left + right, _times(first, second))
        return total

    def __neg__(self) -> "Sum":
        return Sum({factors: -coefficient for factors, coefficient in self.terms.items()})

    def __sub__(self, other: "Sum | Number") -> "Sum":
        return self + -_as_sum(other)

    def __rmul__(self, other: Number) -> "Sum":
        return self * other

    def __truediv__(self, other: float) -> "Sum":
        return self * (1 / other)

    def coefficient(self, product: "Sum") -> Number:
        """The coefficient of one product of symbols, such as ee * P. It is 0 if the sum has no such term."""
        (factors,) = product.terms
        return self.terms.get(factors, 0.0)


def _as_sum(value: Sum | Number) -> Sum:
    return value if isinstance(value, Sum) else Sum({(): value})


def _times(first: Number, second: Number) -> Number:
    """The product of two coefficients. The 1 of a bare symbol is skipped, so that it adds no step to a program."""
    if isinstance(first, int) and first == 1:
        return second
    return first if isinstance(second, int) and second == 1 else first * second


def symbol(name: str) -> Sum:
    return Sum({(name,): 1})


ONE = Sum({(): 1})
ee, f, fq, i, iq, P, q, g = map(symbol, _ORDER)


def divergence(vector: Sum, delta: Number, Q2: Number) -> Sum:
    """q·vector, for a sum with one Lorentz index. `delta` is s_f − s_i = q·P."""
    dotted_with_q: dict[str, Sum] = {"P": ONE * delta, "q": ONE * -Q2, "f": fq, "i": iq}
    total = Sum()
    for factors, coefficient in vector.terms.items():
        (with_index,) = (factor for factor in factors if factor in dotted_with_q)
        scalars = tuple(factor for factor in factors if factor != with_index)
        total += dotted_with_q[with_index] * Sum({scalars: coefficient})
    return total


def waves_of(factors: Factors) -> tuple[int, int]:
    """The final and the initial l of a structure. A side is a P wave if its polarisation occurs."""
    has_final = any(factor in ("ee", "f", "fq") for factor in factors)
    has_initial = any(factor in ("ee", "i", "iq") for factor in factors)
    return int(has_final), int(has_initial)


def name_of(factors: Factors) -> str:
    """The name of a structure, such as "PS:fq*P". Symbols that are not Lorentz structures are left out."""
    l_f, l_i = waves_of(factors)
    product = "*".join(factor for factor in factors if factor in _ORDER)
    return f"{'SP'[l_f]}{'SP'[l_i]}:{product or '1'}"


def named(name: str) -> Sum:
    """The structure that has this name; the inverse of `name_of`."""
    product = name.split(":")[1]
    factors = tuple(factor for factor in product.split("*") if factor != "1")
    return Sum({factors: 1})
