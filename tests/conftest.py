import gc
import os

import jax
import matplotlib
import pytest
from hypothesis import HealthCheck, settings

from jaxff.__main__ import main
from jaxff._runtime import programs
from jaxff._runtime.disk_cache import prune


def compile_the_tests_own_jits_quickly():
    """A test's own `jax.jit` runs once, so it gets the settings of a program that does little work.

    jaxff gives each of its own programs a value for these options, unless it finds them in XLA_FLAGS. XLA reads that
    variable once, so it is taken away again, and jaxff's programs are compiled exactly as they are for a user.
    """
    if "XLA_FLAGS" in os.environ:
        return
    flags = ["--xla_backend_optimization_level=0"]
    if jax.__version__.startswith(("0.10.", "0.12.")):  # XLA aborts on a flag that it does not know
        flags.append("--xla_cpu_parallel_codegen_split_count=1")
    if jax.__version__.startswith("0.10."):
        flags.append("--xla_cpu_use_fusion_emitters=false")
    os.environ["XLA_FLAGS"] = " ".join(flags)
    jax.jit(lambda: 0)()
    del os.environ["XLA_FLAGS"]


def pytest_addoption(parser):
    parser.addoption(
        "--forget-programs", action="store_true", help="empty JAX's caches before each test that counts compilations"
    )


def pytest_configure(config):
    """Compiled code is kept in pytest's cache, for the other workers and the next run. `--cache-clear` empties it."""
    if not jax.config.jax_compilation_cache_dir and hasattr(config, "cache"):
        folder = config.cache.mkdir("compiled")
        prune(folder, 2**31)
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compile_the_tests_own_jits_quickly()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The runtime is what differs most between the versions of JAX."""
    for item in items:
        if item.path.parent.name == "runtime":
            item.add_marker("oldest")


os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # or the first worker takes three quarters of a GPU
gc.set_threshold(200_000)  # tracing makes many objects that all stay alive
matplotlib.use("Agg")
jax.config.update("jax_traceback_in_locations_limit", 0)  # pytest's deep stack slows the lowering
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def keep_programs_while_counting(request, monkeypatch):
    """A worker that runs short of memory maps forgets all programs, but not in a test that counts `compilations`.

    Such a test must pass whatever the worker has forgotten before it. With `--forget-programs`, that is everything.
    """
    if request.function and "compilations" in request.function.__code__.co_names:
        programs.release_if_crowded()
        if request.config.getoption("forget_programs"):
            jax.clear_caches()
        monkeypatch.setattr(programs, "most_maps", lambda: float("inf"))


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run `jaxff …` in an empty folder; gives the exit code and what was printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXFF_NO_CACHE", "1")

    def run(*arguments):
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run
