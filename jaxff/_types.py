"""Names for what functions take. Compiled kernels take and return `jax.Array`."""

from collections.abc import Sequence

import jax
import numpy as np

Array = jax.Array | np.ndarray
Number = float | Array  # one number, which may be traced
Numbers = complex | Array | Sequence["Numbers"]  # whatever users write for an array
Frame = str | Sequence[int] | np.ndarray  # a total momentum d, in any spelling
Devices = str | int | Sequence[jax.Device] | None
