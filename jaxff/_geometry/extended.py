"""Numbers with about 30 digits, for sums whose terms cancel to far below float64's rounding error.

An `Extended` number is the unevaluated sum hi + lo of two floats. The rounding error of a sum or product of two floats
is itself a float, which a few more operations find and put into lo. `Extended` and `Complex` imitate arrays, so that
one formula serves both precisions. A float that meets one of them counts as exact. Their parts are NumPy's while
tables are built, and JAX's inside a program.

The compiler may fuse a product with a sum, and may reorder sums of constants. Neither does harm here: floats are
split by masking bits, every product that goes into hi is exact, and `_two_sum` hides which of its terms is constant.

Tangents are extended numbers too, because derivatives cancel just as values do. They exist in forward mode only, so a
function that uses this arithmetic is called through `differentiable`.
"""

# The methods of these classes take less than those of the arrays that they imitate.
# mypy: disable-error-code="override"

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, partial, reduce, wraps
from types import ModuleType
from typing import TYPE_CHECKING, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxff._runtime.pytrees import pytree
from jaxff._runtime.types import Array, Number, mixes_types

Tree = TypeVar("Tree")
Fixed = TypeVar("Fixed")
_EXPONENT_BITS = 0x7FF << 52
_TINY = 2.0**-300  # stands for the size of a row of zeros
_SERIES_TERMS = 36  # of sinh and cosh, which is enough for arguments up to 9


def _library(*trees: object) -> ModuleType:
    """NumPy if all these arrays are on the host, and else jax.numpy."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


if TYPE_CHECKING:  # To the type checker these numbers are arrays, so that formulas need only one annotation.
    _Imitated = jax.Array
else:
    _Imitated = object


class _Arithmetic(_Imitated):
    """What `Extended` and `Complex` have in common with arrays."""

    __array_ufunc__ = None  # NumPy then leaves `array * number` to `__rmul__`.

    def rearranged(self, function: Callable[[Array], Array]) -> Self:
        """Apply a function that only moves, drops or negates entries."""
        return jax.tree.map(function, self)

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(jax.tree.leaves(self)[0])

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def T(self) -> Self:
        return self.rearranged(lambda part: part.T)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Self]:
        return (self[n] for n in range(len(self)))

    def __getitem__(self, index: object) -> Self:
        return self.rearranged(lambda part: part[index])  # type: ignore[call-overload]

    def reshape(self, *shape: int) -> Self:
        return self.rearranged(lambda part: part.reshape(shape))

    def swapaxes(self, first: int, second: int) -> Self:
        return self.rearranged(lambda part: part.swapaxes(first, second))

    def __neg__(self) -> Self:
        return self.rearranged(lambda part: -part)

    def __add__(self, other: "Operand") -> Self:
        raise NotImplementedError

    def __mul__(self, other: "Operand") -> Self:
        raise NotImplementedError

    def inverse(self) -> Self:
        raise NotImplementedError

    def __radd__(self, other: "Operand") -> Self:
        return self + other

    def __sub__(self, other: "Operand") -> Self:
        return self + -other

    def __rsub__(self, other: "Operand") -> Self:
        return -self + other

    def __rmul__(self, other: "Operand") -> Self:
        return self * other

    def __truediv__(self, other: "Operand") -> Self:
        if _is_power_of_two(other):
            return self * (1 / other)
        return self * (other if isinstance(other, Complex) else extended(other)).inverse()

    def __rtruediv__(self, other: "Operand") -> Self:
        return self.inverse() if isinstance(other, int) and other == 1 else self.inverse() * other

    def __pow__(self, exponent: int) -> Self:
        if exponent == 0:
            return self.rearranged(lambda part: np.zeros(part.shape)) + 1.0
        factors = [self if exponent > 0 else self.inverse()] * abs(exponent)
        return reduce(lambda product, factor: product * factor, factors)


@pytree()
@dataclass(frozen=True, eq=False)
class Extended(_Arithmetic):
    """The real numbers hi + lo, where lo is of the size of hi's rounding error. Both have one shape."""

    hi: Array
    lo: Array

    def __add__(self, other: "Operand") -> "Extended":
        return NotImplemented if isinstance(other, Complex) else _add(self, extended(other))

    def __mul__(self, other: "Operand") -> "Extended":
        if _is_power_of_two(other):
            return Extended(self.hi * other, self.lo * other)
        return NotImplemented if isinstance(other, Complex) else _multiply(self, extended(other))

    def __matmul__(self, other: "Extended") -> "Extended":
        return _matmul(self, other)

    def inverse(self) -> "Extended":
        return _inverse(self)

    def sum(self, axis: int) -> "Extended":
        return _sum(self.rearranged(lambda part: _library(part).moveaxis(part, axis, -1)))


@pytree()
@dataclass(frozen=True, eq=False)
class Complex(_Arithmetic):
    """Complex numbers with `Extended` parts of one shape."""

    real: Extended
    imag: Extended

    def __add__(self, other: "Operand") -> "Complex":
        if isinstance(other, Complex):
            return Complex(self.real + other.real, self.imag + other.imag)
        real = self.real + other
        return Complex(real, self.imag.rearranged(lambda part: _library(part).broadcast_to(part, real.shape)))

    def __mul__(self, other: "Operand") -> "Complex":
        if isinstance(other, Complex):
            real = self.real * other.real - self.imag * other.imag
            return Complex(real, self.real * other.imag + self.imag * other.real)
        return Complex(self.real * other, self.imag * other)

    def __matmul__(self, other: Extended) -> "Complex":
        rows = self.shape[-2]
        product = concatenate([self.real, self.imag], -2) @ other
        return Complex(product[..., :rows, :], product[..., rows:, :])

    def inverse(self) -> "Complex":
        return Complex(self.real, -self.imag) / (self.real**2 + self.imag**2)


Operand = Number
Value = TypeVar("Value", bound=Array)  # numbers of either precision
PI = Extended(np.array(np.pi), np.array(1.2246467991473532e-16))


def _is_power_of_two(x: object) -> bool:
    return isinstance(x, int | float) and abs(math.frexp(x)[0]) == 0.5


def extended(x: Number) -> Extended:
    """Floats as extended numbers."""
    if isinstance(x, Extended):
        return x
    if not isinstance(x, jax.Array):
        return Extended(np.asarray(x, float), np.zeros(np.shape(x)))
    # If x is a product, the compiler could fuse it into a later sum without rounding it. Joining its halves rounds it.
    head, tail = _halves(x.astype(float))
    return Extended(head + tail, jnp.zeros(x.shape))


def as_complex(x: Array) -> Complex:
    return x if isinstance(x, Complex) else Complex(extended(x), extended(np.zeros(x.shape)))


def from_fractions(values: Iterable[Fraction]) -> Extended:
    """A list of rational numbers."""
    hi, lo = np.array([(float(value), float(value - Fraction(float(value)))) for value in values]).T
    return Extended(hi, lo)


def like(model: object, x: Number) -> jax.Array:
    """x in the precision of `model`."""
    return extended(x) if isinstance(model, _Arithmetic) else rounded(x)


def rounded(x: Number) -> jax.Array:
    """The nearest floats."""
    return x.hi + x.lo if isinstance(x, Extended) else x  # type: ignore[return-value]


def concatenate(parts: Sequence[Value], axis: int = 0) -> Value:
    """`np.concatenate`, for numbers of any one kind."""
    return jax.tree.map(lambda *arrays: _library(arrays).concatenate(arrays, axis), *parts)


def stack(parts: Sequence[Value], axis: int = 0) -> Value:
    """`np.stack`, for numbers of any one kind."""
    return jax.tree.map(lambda *arrays: _library(arrays).stack(arrays, axis), *parts)


def where(condition: Array, x: Value, y: Value) -> Value:
    """`np.where`, for numbers of any one kind."""
    return jax.tree.map(partial(_library(condition, x, y).where, condition), x, y)


# The steps on floats that lose nothing.


def _halves(x: Array) -> tuple[Array, Array]:
    """Split x into two floats of 26 bits each, whose products with others of that kind are exact."""
    if isinstance(x, jax.Array):
        bits = jax.lax.bitcast_convert_type(x, np.int64)
        head: Array = jax.lax.bitcast_convert_type((bits + (1 << 26)) & -(1 << 27), np.float64)
    else:
        head = ((np.asarray(x).view(np.int64) + (1 << 26)) & -(1 << 27)).view(np.float64)
    return head, x - head


def _two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """a + b as a float, and its rounding error."""
    xp = _library(a, b)
    is_first = xp.abs(a) >= xp.abs(b)
    total = a + b
    return total, xp.where(is_first, b, a) - (total - xp.where(is_first, a, b))


def _normalised(large: Array, small: Array) -> Extended:
    total = large + small
    return Extended(total, small - (total - large))


def _slices(x: Extended, axis: int, bits: int) -> tuple[Array, Array, Array]:
    """Cut x into a first slice, a second, and the rest.

    Along `axis`, the entries of a slice are whole multiples of one power of two, by factors up to 2^bits. So sums of
    them, or of products of them, are exact for as long as they fit into the 53 bits of a float.
    """
    xp = _library(x)
    largest = xp.abs(x.hi).max(axis=axis, keepdims=True) + _TINY
    unit = (largest.view(np.int64) & _EXPONENT_BITS).view(np.float64) * 2.0 ** (1 - bits)
    first = xp.rint(x.hi * (1 / unit)) * unit
    finer = unit * 2.0**-bits
    second = xp.rint((x.hi - first) * (1 / finer)) * finer
    return first, second, ((x.hi - first) - second) + x.lo


def _joined(first: Array, second: Array, rest: Array) -> Extended:
    total, error = _two_sum(first, second)
    return _normalised(total, error + rest)


# The operations from which all others are built, each with its derivative.

Operation = Callable[..., Extended]


def _broadcasting(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Let a function broadcast as NumPy does, even for a user who has told JAX not to."""

    @wraps(function)
    def wrapped(*arguments: object) -> Tree:
        with jax.numpy_rank_promotion("allow"):
            return function(*arguments)

    return wrapped


def _with_changes(*changes: Operation) -> Callable[[Operation], Operation]:
    """Give an operation its derivative. For each argument, change(tangent, result, *arguments) is what that adds."""

    def decorate(operation: Operation) -> Operation:
        with_rule = jax.custom_jvp(_broadcasting(operation))

        @partial(with_rule.defjvp, symbolic_zeros=True)
        @mixes_types
        def rule(arguments: tuple[Extended, ...], tangents: tuple[Extended, ...]) -> tuple[Extended, Extended]:
            result = with_rule(*arguments)
            terms = [
                change(tangent.rearranged(_instantiated), result, *arguments)
                for change, tangent in zip(changes, tangents, strict=True)
                if not all(isinstance(part, SymbolicZero) for part in (tangent.hi, tangent.lo))
            ]
            return result, reduce(_add, terms).rearranged(lambda part: jnp.broadcast_to(part, result.shape))

        @wraps(operation)
        def on_host_or_traced(*arguments: Extended) -> Extended:
            return operation(*arguments) if _library(arguments) is np else with_rule(*arguments)

        return on_host_or_traced

    return decorate


def _instantiated(tangent: Array | SymbolicZero) -> Array:
    return jnp.zeros(tangent.shape) if isinstance(tangent, SymbolicZero) else tangent


@_with_changes(lambda da, _, a, b: da, lambda db, _, a, b: db)
def _add(a: Extended, b: Extended) -> Extended:
    total, error = _two_sum(a.hi, b.hi)
    return _normalised(total, error + (a.lo + b.lo))


@_with_changes(lambda da, _, a, b: da * b, lambda db, _, a, b: a * db)
def _multiply(a: Extended, b: Extended) -> Extended:
    a_head, a_tail = _halves(a.hi)
    b_head, b_tail = _halves(b.hi)
    product = _normalised(a_head * b_head, a_head * b_tail + a_tail * b_head)
    return Extended(product.hi, product.lo + a_tail * b_tail + (a.hi * b.lo + a.lo * b.hi))


def _residual(target: Array | float, a: Extended, b: Array) -> Array:
    """target − a·b, where that is of the size of a rounding error."""
    product = _multiply.__wrapped__(a, Extended(b, 0 * b))  # type: ignore[attr-defined]
    return (target - product.hi) - product.lo


@_with_changes(lambda dx, result, x: -(result * result) * dx)
def _inverse(x: Extended) -> Extended:
    guess = 1 / x.hi
    return Extended(guess, guess * _residual(1.0, x, guess))  # one step of Newton's method


@_with_changes(lambda dx, root, x: dx / (2 * root))
def _sqrt(x: Extended) -> Extended:
    guess = _library(x).sqrt(x.hi)
    return Extended(guess, (_residual(x.hi, Extended(guess, 0 * guess), guess) + x.lo) / (2 * guess + _TINY))


@_with_changes(lambda da, _, a, b: da @ b, lambda db, _, a, b: a @ db)
def _matmul(a: Extended, b: Extended) -> Extended:
    """Six products of floats give about 28 digits of the largest entry of a row times the largest of a column."""
    bits = (53 - a.shape[-1].bit_length()) // 2
    a1, a2, a3 = _slices(a, -1, bits)
    b1, b2, b3 = _slices(b, -2, bits)
    return _joined(a1 @ b1, a1 @ b2 + a2 @ b1, a1 @ b3 + a2 @ (b2 + b3) + a3 @ b.hi)


@_with_changes(lambda dx, _, x: _sum(dx))
def _sum(x: Extended) -> Extended:
    """The sum over the last axis."""
    return _joined(*(part.sum(axis=-1) for part in _slices(x, -1, 52 - x.shape[-1].bit_length())))


def added_up(add_rows: Callable[[np.ndarray], np.ndarray], x: Extended) -> Extended:
    """add_rows(x) on the host, for a function that adds up rows of x in groups."""
    return _joined(*map(add_rows, _slices(x, 0, 52 - len(x).bit_length())))  # type: ignore[arg-type]


# Functions, which take floats as well.


def sqrt(x: Array) -> jax.Array:
    return _sqrt(x) if isinstance(x, Extended) else _library(x).sqrt(x)


def complex_of(real: jax.Array, imag: Array) -> jax.Array:
    """real + i·imag, from arrays of one shape."""
    if isinstance(real, Extended):
        return Complex(real, extended(imag))
    return real + 1j * imag


def polynomial(coefficients: Extended, x: Extended) -> Extended:
    """Σ coefficients[n] xⁿ by Horner's rule. Each coefficient broadcasts against x."""
    zero = extended(np.zeros(np.broadcast_shapes(coefficients.shape[1:], x.shape)))
    if _library(x) is np:
        return reduce(lambda total, n: total * x + coefficients[n], reversed(range(len(coefficients))), zero)
    return jax.lax.scan(lambda total, coefficient: (total * x + coefficient, None), zero, coefficients, reverse=True)[0]


@cache
def _inverse_factorials() -> Extended:
    """The pairs 1/(2n)! and 1/(2n + 1)!; shape (terms, 2)."""
    return from_fractions(Fraction(1, math.factorial(n)) for n in range(2 * _SERIES_TERMS)).reshape(-1, 2)


def _odd_and_even(x: Extended, square: Extended) -> tuple[Extended, Extended]:
    """x Σ squareⁿ/(2n + 1)! and Σ squareⁿ/(2n)!."""
    series = polynomial(_inverse_factorials(), square[..., None])
    return x * series[..., 1], series[..., 0]


def sin_cos(x: Value) -> tuple[Value, Value]:
    if isinstance(x, Extended):
        return _odd_and_even(x, -(x * x))  # type: ignore[return-value]
    return _library(x).sin(x), _library(x).cos(x)


def sinh_cosh(x: Value) -> tuple[Value, Value]:
    if isinstance(x, Complex):
        sinh, cosh = sinh_cosh(x.real)
        sin, cos = sin_cos(x.imag)
        return Complex(sinh * cos, cosh * sin), Complex(cosh * cos, sinh * sin)  # type: ignore[return-value]
    if isinstance(x, Extended):
        return _odd_and_even(x, x * x)  # type: ignore[return-value]
    return _library(x).sinh(x), _library(x).cosh(x)


def arcsinh(x: Array) -> jax.Array:
    guess = _library(x).arcsinh(rounded(x))
    if not isinstance(x, Extended):
        return guess
    guess = extended(guess)
    sinh, cosh = sinh_cosh(guess)
    return guess + rounded(x - sinh) / cosh.hi  # One step of Newton's method mends the tangent too.


def powers(x: jax.Array, highest: int) -> jax.Array:
    """x⁰ … x^highest of extended numbers, along a new first axis."""
    one = x**0
    if _library(x) is np:
        values = [one]
        for _ in range(highest):
            values.append(values[-1] * x)
        return stack(values)
    return jax.lax.scan(lambda power, _: (power * x, power), one, length=highest + 1)[1]


def differentiable(function: Callable[[list[Array], Fixed], Tree]) -> Callable[[list[Array], Fixed], Tree]:
    """Let function(inputs, tables) be differentiated in any mode and to any order, though it uses extended numbers.

    The few `inputs` and the results are floats. Each input broadcasts against each result, and an entry of a result
    depends only on the entry of the input that meets it there. The `tables` have no derivative. The change of a result
    is then Σ_n slope_n · d(input_n). The slopes are found in forward mode, so reverse mode has only this sum to undo.
    """
    with_rule = jax.custom_jvp(function)

    @partial(with_rule.defjvp, symbolic_zeros=True)
    @mixes_types
    def rule(primals: tuple[list[Array], Fixed], tangents: tuple[list[Array], Fixed]) -> tuple[Tree, Tree]:
        changes = {n: change for n, change in enumerate(tangents[0]) if not isinstance(change, SymbolicZero)}
        if not changes:
            value = with_rule(*primals)
            return value, jax.tree.map(jnp.zeros_like, value)

        def value_and_slopes(inputs: list[Array], tables: Fixed) -> tuple[Tree, Tree]:
            def of_moving(moved: dict[int, Array]) -> Tree:
                return function([moved.get(n, x) for n, x in enumerate(inputs)], tables)

            def along(chosen: Array) -> tuple[Tree, Tree]:
                moving = {n: inputs[n] for n in changes}
                return jax.jvp(of_moving, (moving,), ({n: jnp.full_like(x, chosen == n) for n, x in moving.items()},))

            return jax.vmap(along, out_axes=(None, 0))(np.array(list(changes)))

        @_broadcasting
        def change_of(slopes: jax.Array) -> jax.Array:
            return reduce(jnp.add, (slopes[place] * change for place, change in enumerate(changes.values())))

        value, slopes = differentiable(value_and_slopes)(*primals)
        return value, jax.tree.map(change_of, slopes)

    return with_rule
