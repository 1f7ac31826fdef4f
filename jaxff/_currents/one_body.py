"""Single-particle matrix elements w = Σ_j K_j f_j(Q²): kinematic tensors times form factors."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._currents.dirac import Dirac, value_of
from jaxff._geometry.kinematics import METRIC, dot, expand
from jaxff._geometry.tensors import component_rows, monomials, monomials_of
from jaxff._runtime.checks import integer, poison, surely
from jaxff._runtime.pytrees import as_pytree, pytree
from jaxff._runtime.types import Array, Number, Numbers, mixes_types

FormFactor = Callable[[jax.Array], Number] | Dirac | None
Tensor = Callable[[jax.Array, jax.Array], Number]
_Static = tuple[tuple[Tensor, ...], int, int, bool]  # a current's tensors, rank, degree and `traceless`
_FormFactors = tuple[tuple[FormFactor, ...], ...]  # by particle, and then by tensor
MAX_RANK = 6

_GENERIC_K = np.array([0.61, -0.37, 0.53, 0.29])  # a four-vector without any symmetry, in units of the energy
_POLYNOMIAL_TOLERANCE = 1e-10  # how far a vertex may miss its Taylor series, relative to the largest term


@pytree()
class Current:
    r"""A local current of your own. It is a pytree of its form factors.

    $$ w = \sum \mathrm{tensor}(p_f, p_i) \, f(Q^2) $$

    Args:
        terms: A list of (tensor, f1, f2). tensor(p_f, p_i) takes the four-momenta of the struck particle, and returns
            shape (4,)*rank with upper indices. f1 and f2 are as for `VectorCurrent`.
        rank: The number of Lorentz indices.
        degree: Each tensor is a polynomial of at most this degree in p_f + p_i, and any function of p_f − p_i. The
            default is `rank`.

    Example::

        >>> longitudinal = jaxff.Current([(lambda p_f, p_i: p_f - p_i, jaxff.Monopole(2.8), None)], rank=1, degree=0)
        >>> longitudinal.degree
        0
    """

    traceless = False

    def __init__(
        self,
        terms: Sequence[tuple[Tensor, FormFactor, FormFactor]],
        *,
        rank: int,
        degree: int | None = None,
    ) -> None:
        self.rank = integer("rank", rank, 0, MAX_RANK)
        self.degree = integer("degree", rank if degree is None else degree, 0, MAX_RANK)
        if not terms or any(len(term) != 3 or not callable(term[0]) for term in terms):
            raise ValueError(f"terms = {terms!r}: give a list of (tensor, f1, f2)")
        self.tensors = tuple(term[0] for term in terms)
        self.form_factors: _FormFactors = (
            tuple(self._form_factor("f1", f1) for _, f1, _ in terms),
            tuple(self._form_factor("f2", f2) for _, _, f2 in terms),
        )

    def _form_factor(self, name: str, factor: FormFactor) -> FormFactor:
        """A user's form factor, in a form that can be a child of a pytree."""
        if isinstance(factor, Dirac) and not isinstance(self, VectorCurrent):
            raise ValueError(f"{name} is a Dirac, which only a VectorCurrent takes: give a function of Q²")
        return factor if factor is None or isinstance(factor, Dirac) else as_pytree(name, factor)

    def __init_subclass__(cls) -> None:
        pytree()(cls)

    @property
    def is_ready(self) -> bool:
        """Whether its tensors are jaxff's own.

        :meta private:
        """
        return type(self) is not Current

    def __repr__(self) -> str:
        terms = list(zip(self.tensors, *self.form_factors, strict=True))
        return f"Current({terms}, rank={self.rank}, degree={self.degree})"

    def _written(self, *names: str, **flags: bool) -> str:
        """The repr of a ready current whose form factors have these names. Arguments at their default are left out."""
        of_first, of_second = self.form_factors
        by_name = zip(names, (*of_first, *of_second), strict=True)
        shown: dict[str, object] = {name: f for name, f in by_name if f is not None or name == names[0]}
        shown |= {name: True for name, is_set in flags.items() if is_set}
        arguments = ", ".join(f"{name}={value!r}" for name, value in shown.items())
        return f"{type(self).__name__}({arguments})"

    def tree_flatten(self) -> tuple[_FormFactors, _Static]:
        return self.form_factors, (self.tensors, self.rank, self.degree, self.traceless)

    @classmethod
    def tree_unflatten(cls, static: _Static, form_factors: _FormFactors) -> "Current":
        current = object.__new__(cls)
        current.tensors, current.rank, current.degree, current.traceless = static
        current.form_factors = tuple(form_factors)
        return current

    @mixes_types
    def __call__(self, p_f: Numbers, p_i: Numbers, particle: int = 1) -> jax.Array:
        """w for particle 1 or 2 between the four-momenta p_i and p_f; shape (4,)*rank."""
        p_f, p_i = jnp.asarray(p_f), jnp.asarray(p_i)
        return self._vertex(p_f, p_i, -dot(p_f - p_i, p_f - p_i), integer("particle", particle, 1, 2))

    def _vertex(self, p_f: jax.Array, p_i: jax.Array, Q2: Number, particle: int) -> jax.Array:
        """w = Σ tensor(p_f, p_i) f(Q²). The momenta may be off shell."""
        total = jnp.zeros((4,) * self.rank)
        for tensor, f in zip(self.tensors, self.form_factors[particle - 1], strict=True):
            if f is not None:
                value = jnp.asarray(tensor(p_f, p_i))
                if value.shape != total.shape:
                    raise ValueError(
                        f"a tensor of the current has shape {value.shape}, but rank = {self.rank} needs {total.shape}"
                    )
                total = total + value * value_of(f, Q2)
        return total


def _unity(p_f: jax.Array, p_i: jax.Array) -> jax.Array:
    return jnp.ones(())


def _sum(p_f: jax.Array, p_i: jax.Array) -> jax.Array:
    return p_f + p_i


def remove_trace(tensor: jax.Array) -> jax.Array:
    """The traceless part in the first two indices."""
    metric = np.diag(METRIC).reshape((4, 4) + (1,) * (tensor.ndim - 2))
    return tensor - metric * jnp.sum(metric * tensor, axis=(0, 1), keepdims=True) / 4


def _momentum_flux(p_f: jax.Array, p_i: jax.Array) -> jax.Array:
    """The tensor of the form factor A."""
    return jnp.outer(p_f + p_i, p_f + p_i) / 2


def _stress(p_f: jax.Array, p_i: jax.Array) -> jax.Array:
    """The tensor of the form factor D."""
    q = p_f - p_i
    return (jnp.outer(q, q) - np.diag(METRIC) * dot(q, q)) / 2


def _traceless(tensor: Callable[..., jax.Array], p_f: jax.Array, p_i: jax.Array) -> jax.Array:
    return remove_trace(tensor(p_f, p_i))


# The tensors of a TensorCurrent, by `traceless`. They are made once, because programs compare them by identity.
_RANK_TWO: dict[bool, tuple[Tensor, Tensor]] = {
    False: (_momentum_flux, _stress),
    True: (partial(_traceless, _momentum_flux), partial(_traceless, _stress)),
}


class ScalarCurrent(Current):
    """A current without Lorentz indices. On a particle of spin ½ it is ū f u.

    $$ w = f(Q^2) $$

    Args:
        f1, f2: The form factors of particles 1 and 2 as functions of Q², or None for no coupling. For identical
            particles f1 serves both.

    Example::

        >>> sigma = jaxff.ScalarCurrent(jaxff.Monopole(2.5), jaxff.Monopole(2.5))
        >>> sigma.rank
        0
    """

    def __init__(self, f1: FormFactor, f2: FormFactor = None) -> None:
        super().__init__([(_unity, f1, f2)], rank=0)

    def __repr__(self) -> str:
        return self._written("f1", "f2")


class VectorCurrent(Current):
    r"""A vector current, such as the electromagnetic one.

    $$ w^\mu = (p_f + p_i)^\mu \, f(Q^2) $$

    A particle of spin ½ has a `Dirac` in place of its form factor, which also gives axial currents.

    Args:
        f1, f2: The form factors of particles 1 and 2 as functions of Q², or None for no coupling. For identical
            particles f1 serves both.

    Example::

        >>> charged_and_neutral = jaxff.VectorCurrent(jaxff.Monopole(2.8), None)
        >>> charged_and_neutral.rank
        1
    """

    def __init__(self, f1: FormFactor, f2: FormFactor = None) -> None:
        super().__init__([(_sum, f1, f2)], rank=1)

    def __repr__(self) -> str:
        return self._written("f1", "f2")


class TensorCurrent(Current):
    r"""The symmetric current of gluonic and gravitational structure, with q = p_f − p_i.

    $$ w^{\mu\nu} = \frac{1}{2} (p_f + p_i)^\mu (p_f + p_i)^\nu A(Q^2) + \frac{1}{2} (q^\mu q^\nu - g^{\mu\nu} q^2) \,
    D(Q^2) $$

    Args:
        a1, d1: A and D of particle 1, as functions of Q²; None for 0.
        a2, d2: Those of particle 2.
        traceless: Whether to remove the trace.

    Example::

        >>> gluons = jaxff.TensorCurrent(jaxff.Dipole(3.0, 0.5), jaxff.Dipole(3.0, -0.6), traceless=True)
        >>> gluons.rank
        2
    """

    def __init__(
        self,
        a1: FormFactor,
        d1: FormFactor = None,
        a2: FormFactor = None,
        d2: FormFactor = None,
        *,
        traceless: bool = False,
    ) -> None:
        flux, stress = _RANK_TWO[bool(traceless)]
        super().__init__([(flux, a1, a2), (stress, d1, d2)], rank=2)
        self.traceless = bool(traceless)

    def __repr__(self) -> str:
        return self._written("a1", "d1", "a2", "d2", traceless=self.traceless)


def struck(current: Current, identical: bool) -> list[int]:
    """The particles that bring a triangle diagram. Identical particles have one, with no symmetry factor."""
    particles = [n for n in (1, 2) if any(f is not None for f in current.form_factors[n - 1])]
    if identical and 2 in particles:
        raise ValueError("the current has a form factor f2, but the particles are identical: f1 serves both")
    return particles


def expansion(current: Current, particle: int, p_f: Array, p_i: Array, Q2: Number) -> jax.Array:
    """The weights C f in w(P_f − k, P_i − k) = Σ (C f)_μ k^μ, where k^μ are the monomials of the spectator's momentum.

    The shape is (4,)*rank + (monomials,). Q² does not depend on k, so the form factors are constants here.
    """

    def vertex(k: jax.Array) -> jax.Array:
        return current._vertex(jnp.subtract(p_f, k), jnp.subtract(p_i, k), Q2, particle)

    # The vertex is a polynomial in k, so its Taylor series at 0 is exact, and autodiff gives the terms.
    derivative = vertex
    size = len(monomials(current.degree))
    zero = jnp.zeros(4)
    total = jnp.zeros((4,) * current.rank + (size,))
    for n in range(current.degree + 1):
        to_monomials = np.eye(size)[component_rows(n)]  # (4,)*n + (monomials,): which monomial k^μ1 … k^μn is
        total += jnp.tensordot(derivative(zero), to_monomials / math.factorial(n), n)
        derivative = jax.jacfwd(derivative)

    # A stated degree that is too low would give a finite wrong loop. It shows at any k without symmetry.
    k = jnp.abs(p_f[0]) * _GENERIC_K
    terms = total * expand(monomials_of(k, current.degree), total.ndim)
    remainder = jnp.max(jnp.abs(vertex(k) - terms.sum(axis=-1)))
    is_wrong = remainder > _POLYNOMIAL_TOLERANCE * jnp.max(jnp.abs(terms))
    if surely(is_wrong):
        raise ValueError(
            f"the current is no polynomial of degree = {current.degree} in the momenta: give its true degree"
        )
    return total * poison(~is_wrong)
