"""Complex functions without XLA's guards against overflow, which make them long to compile and slow to run.

They serve moduli from 1e-150 to 1e150, and 0.
"""

import jax
import jax.numpy as jnp

from jaxff._runtime.types import Number, mixes_types


def modulus_squared(z: jax.Array) -> jax.Array:
    return z.real**2 + z.imag**2


def modulus(z: jax.Array) -> jax.Array:
    return jnp.sqrt(modulus_squared(z))


def inverse(z: jax.Array) -> jax.Array:
    if not jnp.iscomplexobj(z):
        return 1 / z
    norm = 1 / modulus_squared(z)
    return jax.lax.complex(z.real * norm, -z.imag * norm)


def square_root(z: Number) -> jax.Array:
    """The principal square root. A complex z on the cut gets the limit from above, and a real z < 0 gets NaN."""
    return _complex_root(z) if jnp.iscomplexobj(z) else jnp.sqrt(z)


@jax.custom_jvp
def _complex_root(z: jax.Array) -> jax.Array:
    # The two parts of the root have the moduli √((|z| ± Re z)/2). The smaller one would lose its digits in that form,
    # so it comes from 2 Re √z Im √z = Im z. In the right half plane, the real part is the larger.
    large = jnp.sqrt((modulus(z) + jnp.abs(z.real)) / 2)
    small = z.imag / jnp.where(large == 0, 1.0, 2 * large)
    is_right = z.real >= 0
    real = jnp.where(is_right, large, jnp.abs(small))
    imaginary = jnp.where(is_right, small, jnp.where(z.imag < 0, -large, large))
    return jax.lax.complex(real, imaginary)


@_complex_root.defjvp
@mixes_types
def _root_jvp(z: tuple[jax.Array], dz: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    """d√z = dz/2√z."""
    root = _complex_root(*z)
    return root, dz[0] * (0.5 * inverse(root))


def logarithm(z: jax.Array) -> jax.Array:
    """The principal logarithm. Its error is a few roundings in absolute terms, so near z = 1 it has few digits."""
    if not jnp.iscomplexobj(z):
        return jnp.log(z)
    return jax.lax.complex(0.5 * jnp.log(modulus_squared(z)), jnp.arctan2(z.imag, z.real))


@jax.custom_batching.custom_vmap
def anywhere(flags: jax.Array) -> jax.Array:
    """`any` that also reduces over vmapped axes, so that a `cond` on it still runs one branch only."""
    return jnp.any(flags)


@anywhere.def_vmap
def _anywhere_batched(size: int, batched: list[bool], flags: jax.Array) -> tuple[jax.Array, bool]:
    return anywhere(flags), False


def contraction(subscripts: str, *operands: Number) -> jax.Array:
    """`jnp.einsum` of three or more arrays, of which some may be real and some complex.

    They get one type first. Otherwise JAX may ask for a complex product of two real ones, which it deprecates.
    """
    common_type = jnp.result_type(*operands)
    return jnp.einsum(subscripts, *(jnp.asarray(operand, common_type) for operand in operands))


def computed_once(array: jax.Array) -> jax.Array:
    """The array itself, which the compiler is to store.

    XLA copies cheap steps into each kernel that uses their result. A long chain of them with many uses then takes
    many times as long to compile. Inside a long sum over nodes, storing would cost more than it saves.
    """
    return jax.lax.optimization_barrier(array)
