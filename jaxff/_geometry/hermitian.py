"""Small Hermitian matrices, in batches along the first axis.

Most have only a few rows. So the steps are written as products and sums of entries, which the compiler fuses with those
around them, and LAPACK is called only for the sizes that have no closed form.
"""

from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry import lapack
from jaxff._geometry.kinematics import expand
from jaxff._runtime.types import Array, mixes_types

Values = TypeVar("Values", np.ndarray, jax.Array)
_LARGEST_WRITTEN_OUT = 6  # the size up to which `product` does not call a matrix product


def diagonal(matrices: Array) -> jax.Array:
    """The real diagonals (..., n) of matrices (..., n, n)."""
    on_diagonal = expand(np.eye(matrices.shape[-1], dtype=bool), matrices.ndim)
    return jnp.sum(jnp.where(on_diagonal, matrices.real, 0), axis=-1)


def embedded(values: Array) -> jax.Array:
    """Diagonal matrices (..., n, n) from values (..., n)."""
    return jnp.where(expand(np.eye(values.shape[-1], dtype=bool), values.ndim + 1), values[..., None], 0)


def block_diagonal(blocks: list[jax.Array]) -> jax.Array:
    """The matrix that has these square blocks along its diagonal. They have no batch axes."""
    ends = np.cumsum([len(block) for block in blocks])
    rows = [
        jnp.pad(block, ((0, 0), (end - len(block), ends[-1] - end))) for block, end in zip(blocks, ends, strict=True)
    ]
    return blocks[0] if len(blocks) == 1 else jnp.concatenate(rows)


def outer(left: Values, right: Values) -> Values:
    return left[..., :, None] * right[..., None, :]


def applied(matrices: Array, vectors: Array) -> jax.Array:
    """M v, for matrices (..., m, n) and vectors (..., n). Two NumPy arrays give a third, and compile nothing."""
    return cast(jax.Array, (matrices * vectors[..., None, :]).sum(axis=-1))


def product(left: jax.Array, right: jax.Array) -> jax.Array:
    """The matrix product. A small one is written out, so that it fuses with the steps around it."""
    if left.shape[-1] > _LARGEST_WRITTEN_OUT:
        return left @ right
    return jnp.sum(left[..., :, :, None] * right[..., None, :, :], axis=-2)


def inverse(matrices: jax.Array) -> jax.Array:
    """The inverses of square matrices, which need not be Hermitian. Sizes 1 and 2 have closed forms."""
    if matrices.shape[-1] == 1:
        return 1 / matrices
    if matrices.shape[-1] > 2:
        return lapack.inverse(matrices)
    a, b = matrices[..., 0, 0], matrices[..., 0, 1]
    c, d = matrices[..., 1, 0], matrices[..., 1, 1]
    adjugate = jnp.stack([jnp.stack([d, -b], axis=-1), jnp.stack([-c, a], axis=-1)], axis=-2)
    return adjugate / (a * d - b * c)[..., None, None]


def expectation(matrices: Array, vectors: Array) -> jax.Array:
    """v† M v."""
    return jnp.sum(vectors.conj() * applied(matrices, vectors), axis=-1).real


def eigh(matrices: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Ascending eigenvalues, and eigenvectors as columns. Sizes 1 and 2 have closed forms.

    For derivatives, use `eigenvalue` and `eigenvector`.
    """
    if matrices.shape[-1] == 1:
        return matrices[..., 0].real, jnp.ones_like(matrices)
    if matrices.shape[-1] > 2:
        return lapack.eigensystem(matrices)

    # The eigenvalues are mean ± radius.
    first = matrices[..., 0, 0].real
    second = matrices[..., 1, 1].real
    mixing = matrices[..., 0, 1]
    mean = (first + second) / 2
    half_gap = (first - second) / 2
    radius = jnp.sqrt(half_gap**2 + (mixing * mixing.conj()).real)

    # The eigenvector (up, down) of the upper eigenvalue is along (radius + half_gap, mixing*), and also along
    # (mixing, radius − half_gap). The sign of half_gap picks the form without a cancellation. The other eigenvector is
    # the one across it.
    large = jnp.where(radius > 0, radius + jnp.abs(half_gap), 1.0)
    norm = jax.lax.rsqrt(large**2 + (mixing * mixing.conj()).real)
    up = jnp.where(half_gap >= 0, large, mixing) * norm
    down = jnp.where(half_gap >= 0, mixing.conj(), large) * norm
    vectors = jnp.stack([jnp.stack([-down.conj(), up], axis=-1), jnp.stack([up.conj(), down], axis=-1)], axis=-2)
    return jnp.stack([mean - radius, mean + radius], axis=-1), vectors


def entry(values: jax.Array, index: jax.Array) -> jax.Array:
    """values[p, ..., index[p]] for each p."""
    chosen = np.arange(values.shape[-1])[None] == index[:, None]
    return jnp.sum(jnp.where(chosen.reshape(len(index), *[1] * (values.ndim - 2), -1), values, 0), axis=-1)


def eigenvector(matrices: jax.Array, index: jax.Array) -> jax.Array:
    """The unit eigenvector number `index` (p,) of matrices (p, n, n); differentiable even if others are degenerate."""
    return known_eigenvector(matrices, entry(eigh(jax.lax.stop_gradient(matrices))[1], index))


@jax.custom_jvp
def known_eigenvector(matrices: jax.Array, vector: jax.Array) -> jax.Array:
    """Return a unit eigenvector (p, n) that is known already, but with its derivatives in the matrices (p, n, n)."""
    return vector


@known_eigenvector.defjvp
@mixes_types
def _eigenvector_jvp(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
    """dv = −(M − λ + v v†)⁻¹ (dM − dλ) v. The term v v† makes the matrix regular, and changes nothing across v."""
    matrices = primals[0]
    change = tangents[0]
    vector = known_eigenvector(*primals)
    if matrices.shape[-1] == 1:
        return vector, jnp.zeros_like(vector)
    value = jnp.broadcast_to(expectation(matrices, vector)[:, None], vector.shape)
    regular = matrices - embedded(value) + outer(vector, vector.conj())
    source = applied(change, vector) - expectation(change, vector)[:, None] * vector
    return vector, -applied(inverse(regular), source)


@jax.custom_jvp
def eigenvalue(matrices: jax.Array, index: jax.Array) -> jax.Array:
    """The eigenvalue number `index` (p,) of matrices (p, n, n)."""
    return entry(eigh(matrices)[0], index)


@eigenvalue.defjvp
@mixes_types
def _eigenvalue_jvp(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
    """dλ = v† dM v."""
    return eigenvalue(*primals), expectation(tangents[0], eigenvector(*primals))


def angle_sum(matrices: jax.Array) -> jax.Array:
    """Σ arctan(eigenvalue) of real symmetric matrices A, without finding the eigenvalues.

    arctan λ is the phase of i(λ − i), so the sum is a phase of the determinant of i(A − i). Gauss's elimination gives
    that determinant as a product of pivots. Those of A − i all lie below the real axis. So none vanishes, no rows need
    to be exchanged, and their phases add up to the sum itself, with no multiple of 2π in doubt.
    """
    if matrices.shape[-1] == 1:
        return jnp.arctan(matrices[..., 0, 0])
    remaining = matrices - 1j * expand(np.eye(matrices.shape[-1]), matrices.ndim)
    total = jnp.zeros(matrices.shape[:-2])
    while remaining.shape[-1]:
        pivot = remaining[..., 0, 0]
        total += jnp.arctan2(pivot.real, jnp.abs(pivot.imag))
        remaining = remaining[..., 1:, 1:] - outer(remaining[..., 1:, 0], remaining[..., 0, 1:] / pivot[..., None])
    return total
