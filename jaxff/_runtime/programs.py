"""`jax.jit` for a user who is waiting: quick settings of the compiler, a notice, and a limit on the code kept."""

import gc
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache, wraps
from pathlib import Path
from typing import Generic, Literal, ParamSpec, TypeVar

import jax
import jaxlib
from jax.extend.core import get_opaque_trace_state

from jaxff._runtime.devices import is_out_of_memory, out_of_memory
from jaxff._runtime.jaxprs import split
from jaxff._runtime.process import announce, withdraw
from jaxff._runtime.types import Array

Arguments = ParamSpec("Arguments")
Given = TypeVar("Given")
Result = TypeVar("Result")
Options = dict[str, int | bool | str]
# What a program spends its time on, which decides how it is compiled:
#   "sums"    long rows of points or of lattice momenta;
#   "steps"   the many short steps of a solver, on small matrices;
#   "little"  nothing much, so that it is not worth optimising.
Work = Literal["sums", "steps", "little"]
REVERSE_ONLY = (
    "a function of the model has a jax.custom_vjp, but jaxff differentiates it in forward mode: "
    "give its rule as a jax.custom_jvp, which serves both modes, or leave the rule out"
)
# The passes of XLA that are left out. It skips a name that it does not know.
_IDLE = "float-normalization-bf16"  # finds nothing to do here
_FOR_LARGE_ARRAYS = "tree_reduction_rewriter,cpu-parallel-task-assigner"
_FOR_LOOPS = "simplify-while-loops,while-loop-invariant-code-motion"
_SKIPPED_PASSES = {
    "sums": _IDLE,
    "steps": f"{_IDLE},{_FOR_LARGE_ARRAYS}",
    "little": f"{_IDLE},{_FOR_LARGE_ARRAYS},{_FOR_LOOPS}",
}
_refused: set[str] = set()  # the options that this XLA has turned out not to know
_RARE = 200_000  # new objects between two searches for garbage

with jax.core.eval_context():
    _NO_TRACE = get_opaque_trace_state()


def at_top_level() -> bool:
    """Whether no jit, vmap or grad encloses this call."""
    return get_opaque_trace_state() == _NO_TRACE


def compiler_options(work: Work) -> Options:
    """XLA's options for a program that does this kind of work. Whatever XLA_FLAGS sets is left alone.

    On a CPU, LLVM's higher levels of optimisation double the wait and gain nothing here.
    """
    if jax.default_backend() != "cpu":
        return {}
    options: Options = {
        "xla_backend_optimization_level": 0 if work == "little" else 1,
        "xla_cpu_parallel_codegen_split_count": 1,  # splitting a program among threads costs more than it gains
        "xla_llvm_disable_expensive_passes": work != "sums",  # They take a fifth of the wait, and pay on long rows.
        "xla_disable_hlo_passes": _SKIPPED_PASSES[work],
    }
    if jaxlib.__version__.startswith("0.10."):  # its older code generator is twice as quick; later versions lack it
        options["xla_cpu_use_fusion_emitters"] = False
    if jaxlib.__version__.startswith("0.12.") and work != "sums":
        # That library is slow on the short sums of small matrices, and each call of it splits a kernel in three.
        options["xla_cpu_experimental_ynn_fusion_type"] = ""
    return {name: value for name, value in options.items() if name not in os.environ.get("XLA_FLAGS", "")}


@cache
def _is_accepted(name: str, value: int | bool | str) -> bool:
    """Whether this XLA knows an option. Finding out takes a compilation, so it is asked only after one has failed."""
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except Exception:
        _refused.add(name)
        return False
    return True


@contextmanager
def rare_collections() -> Iterator[None]:
    """Put off Python's searches for garbage. Tracing makes many objects that all stay alive, and they are in vain."""
    thresholds = gc.get_threshold()
    if not 0 < thresholds[0] < _RARE:  # then whoever set it puts it back
        yield
        return
    gc.set_threshold(_RARE)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


class _Waiting(threading.local):
    has_notice = False


_waiting = _Waiting()


class Program(Generic[Arguments, Result]):
    """A jitted function. Inside another program it is part of that one, and takes its settings.

    `what` names it in the notice. Its `work` chooses the options of the compiler.
    """

    def __init__(
        self, function: Callable[Arguments, Result], what: str, *, static: Sequence[str] = (), work: Work = "sums"
    ) -> None:
        self._function = function
        self._what = what
        self._static = static
        self._work = work
        self._nested = jax.jit(function, static_argnames=static)
        self._with_options: tuple[jax.stages.Wrapped, Options] | None = None

    def _alone(self) -> tuple[jax.stages.Wrapped, Options]:
        """The function as a program of its own, and the options that it is compiled with."""
        if (known := self._with_options) and _refused.isdisjoint(known[1]):
            return known

        @wraps(self._function)
        def announced(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            _waiting.has_notice |= announce(f"compiling {self._what}")  # this runs only while tracing
            with rare_collections():
                return self._function(*arguments, **keywords)

        options = {name: value for name, value in compiler_options(self._work).items() if name not in _refused}
        known = self._with_options = jax.jit(announced, static_argnames=self._static, compiler_options=options), options
        return known

    def _run_alone(self, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        jitted, options = self._alone()
        try:
            return jitted(*arguments, **keywords)
        except (RuntimeError, ValueError):
            # To XLA, an option that it does not know is an error. The program is then compiled without it.
            if all([_is_accepted(name, value) for name, value in options.items()]):
                raise
        return self._alone()[0](*arguments, **keywords)

    def __call__(self, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        release_if_crowded()
        if not at_top_level():
            with explained(self._what):
                return self._nested(*arguments, **keywords)
        try:
            with explained(self._what):
                result = self._run_alone(*arguments, **keywords)
                # A failed allocation shows only on waiting; to read its result unasked would end the process.
                return jax.block_until_ready(result) if has_compiled() else result
        finally:
            _withdraw_notice()

    def lower(self, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> jax.stages.Lowered:
        try:
            with explained(self._what):
                return self._alone()[0].lower(*arguments, **keywords)
        finally:
            _withdraw_notice()


@contextmanager
def explained(what: str) -> Iterator[None]:
    """Turn the errors of JAX that a user can mend into the usual refusal."""
    try:
        yield
    except (MemoryError, RuntimeError, TypeError) as error:
        if is_out_of_memory(error):
            raise out_of_memory(what) from None
        if "custom_vjp" in str(error):
            raise ValueError(REVERSE_ONLY) from None
        raise


def _withdraw_notice() -> None:
    if _waiting.has_notice:
        _waiting.has_notice = False
        withdraw()


def program(
    what: str, *, static: Sequence[str] = (), work: Work = "sums"
) -> Callable[[Callable[Arguments, Result]], Program[Arguments, Result]]:
    """Make a `Program` of a function. `static` names the arguments that are part of its key."""
    return lambda function: Program(function, what, static=static, work=work)


def run_once(function: Callable[[Given], Result], given: Given, what: str) -> Result:
    """function(given), compiled as a whole for this one call.

    The arrays that the function closes over become arguments, so that a cache on disk serves other data too.
    """
    with rare_collections():
        steps, constants, structure = split(function, given, keeps_literals=True)

    def once(constants: list[Array], leaves: list[Array]) -> Sequence[jax.Array]:
        return steps.run(*constants, *leaves)

    return jax.tree.unflatten(structure, Program(once, what, work="little")(constants, jax.tree.leaves(given)))


def compile_ahead(lowered: jax.stages.Lowered) -> Future[None]:
    """Compile on another core, while Python goes on to trace the next program. A later call finds the result."""

    def compile_and_let_go() -> None:  # only JAX's cache holds the code, so that it can be released
        with suppress(RuntimeError, ValueError):  # The later call meets the same error, and mends or reports it.
            lowered.compile()

    worker = ThreadPoolExecutor(1)
    compiling = worker.submit(compile_and_let_go)
    worker.shutdown(wait=jax.process_count() > 1)  # several processes have to compile in one order
    return compiling


# On a CPU each compiled kernel takes a few memory maps, and Linux allows a process 65530 by default. LLVM aborts when
# it gets no more, which a long notebook reaches after a hundred or so programs. So compiled code is let go in time.

_MAPS = Path("/proc/self/maps")
_LIMIT = Path("/proc/sys/vm/max_map_count")
_DEFAULT_LIMIT = 65530
_SHARE = 0.6  # of the limit; the rest is for what compiles before the next look

_has_compiled = threading.Event()


def _note_compilation(event: str, duration_secs: float, **kwargs: str | int) -> None:
    if event.endswith("backend_compile_duration"):
        _has_compiled.set()


# The user's own jit around our functions counts too, so JAX is asked to tell of every compilation.
jax.monitoring.register_event_duration_secs_listener(_note_compilation)


def most_maps() -> int:
    """The number of memory maps beyond which compiled code is let go."""
    try:
        return int(_SHARE * int(_LIMIT.read_text()))
    except (OSError, ValueError):
        return int(_SHARE * _DEFAULT_LIMIT)


def maps_in_use() -> int:
    """The memory maps that this process holds; 0 on a system that does not say."""
    try:
        return _MAPS.read_bytes().count(b"\n")
    except OSError:
        return 0


def has_compiled() -> bool:
    """Whether anything has been compiled since the memory maps were last counted."""
    return _has_compiled.is_set()


def release_if_crowded() -> None:
    """Empty JAX's caches if the maps run short. What is needed again is compiled again."""
    if not _has_compiled.is_set():
        return
    _has_compiled.clear()
    if maps_in_use() > most_maps():
        jax.clear_caches()
        gc.collect()
