"""The machinery under the physics. It knows no physics itself.

Any file may import these three:

    types      the names of types, and the rule by which they mix
    checks     errors for bad concrete arguments, and NaN for bad traced ones
    pytrees    the one way in which a class becomes a pytree

`process` holds warnings and progress bars, and `disk_cache` keeps compiled code between runs. The others are for the
*doors*, the files that hold a public function or that drive a compiled program. A file of formulas imports none:

    programs   `jax.jit` with quick settings of the compiler
    pointwise  kernels that are compiled once for any small number of points
    batching   chunks of bounded memory, and the rule for the derivative of a costly kernel
    devices    memory, the workspace, and several devices
    arrays     `xp`, which is NumPy for concrete values and JAX for traced ones
    user_code  how a user's function enters compiled code. It rests on `jaxprs`, which reads JAX's traced programs.
"""
