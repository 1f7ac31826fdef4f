"""Names for what functions take. Compiled kernels take and return `jax.Array`."""

from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np

Array = jax.Array | np.ndarray
AnyArray = TypeVar("AnyArray", bound=Array)  # of NumPy or of JAX, and a result of the same kind
Number = float | Array  # one number, which may be traced
Numbers = complex | Array | Sequence["Numbers"]  # whatever users write for an array
Integers = Sequence[int] | Array
Frame = str | Integers  # a total momentum d, in any spelling
Devices = str | int | Sequence[jax.Device] | None
