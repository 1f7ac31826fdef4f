"""`xp` is jax.numpy for the small steps between two compiled programs.

Outside of jit, each function of jax.numpy is compiled on its first call, and takes microseconds ever after. So a
function of `xp` is NumPy's if all its arguments are on the host, and JAX's otherwise.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np


class _Either:
    def __getattr__(self, name: str) -> Callable[..., object]:
        of_numpy = getattr(np, name)
        of_jax = getattr(jnp, name)

        def either(*arguments: object, **keywords: object) -> object:
            is_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(arguments))
            return (of_jax if is_jax else of_numpy)(*arguments, **keywords)

        setattr(self, name, either)
        return either


if TYPE_CHECKING:
    xp = jnp
else:
    xp = _Either()
