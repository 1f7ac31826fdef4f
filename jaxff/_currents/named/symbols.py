"""Sums of Lorentz structures, so that formulas for them read as they do on paper.

A product is symmetrised in its Lorentz indices. Coefficients are numbers or arrays, and multiply entry by entry.
"""

from collections.abc import Mapping

from jaxff._runtime.types import Number

Factors = tuple[str, ...]
_ORDER = ("ee", "f", "fq", "i", "iq", "P", "q", "g")  # as in the names of structures; any other factor comes last


def _place(factor: str) -> tuple[int, str]:
    return _ORDER.index(factor) if factor in _ORDER else len(_ORDER), factor


class Sum:
    __array_ufunc__ = None  # so that array * Sum comes here

    def __init__(self, terms: Mapping[Factors, Number] | None = None) -> None:
        self.terms = dict(terms or {})

    def _add(self, factors: Factors, coefficient: Number) -> None:
        key = tuple(sorted(factors, key=_place))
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
        """Of one product of symbols."""
        (factors,) = product.terms
        return self.terms.get(factors, 0.0)


def _as_sum(value: Sum | Number) -> Sum:
    return value if isinstance(value, Sum) else Sum({(): value})


def _times(first: Number, second: Number) -> Number:
    """The 1 of a bare symbol adds no step to a program."""
    if isinstance(first, int) and first == 1:
        return second
    return first if isinstance(second, int) and second == 1 else first * second


def symbol(name: str) -> Sum:
    return Sum({(name,): 1})


ONE = Sum({(): 1})
ee, f, fq, i, iq, P, q, g = map(symbol, _ORDER)


def divergence(vector: Sum, delta: Number, Q2: Number) -> Sum:
    """q·vector, where `delta` is s_f − s_i = q·P."""
    dots: dict[str, Sum] = {"P": ONE * delta, "q": ONE * -Q2, "f": fq, "i": iq}
    total = Sum()
    for factors, coefficient in vector.terms.items():
        (free,) = (factor for factor in factors if factor in dots)
        total += dots[free] * Sum({tuple(factor for factor in factors if factor != free): coefficient})
    return total


def waves_of(factors: Factors) -> tuple[int, int]:
    """The final and the initial l of a structure."""
    return int(bool({"ee", "f", "fq"} & set(factors))), int(bool({"ee", "i", "iq"} & set(factors)))


def name_of(factors: Factors) -> str:
    """Such as "PS:fq*P"."""
    l_f, l_i = waves_of(factors)
    return f"{'SP'[l_f]}{'SP'[l_i]}:{'*'.join(factor for factor in factors if factor in _ORDER) or '1'}"


def named(name: str) -> Sum:
    """The structure of that name."""
    return Sum({tuple(factor for factor in name.split(":")[1].split("*") if factor != "1"): 1})
