import gc
import os

import jax
import matplotlib
import pytest
from hypothesis import HealthCheck, settings

from jaxff.__main__ import main

# These flags halve the time that the suite compiles. XLA aborts on one that it does not know.
QUICK = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
FLAGS = {
    "0.10": f"{QUICK} --xla_cpu_use_fusion_emitters=false",
    "0.12": f"{QUICK} --xla_cpu_experimental_ynn_fusion_type=",
}
os.environ.setdefault("XLA_FLAGS", FLAGS.get(jax.__version__.rsplit(".", 1)[0], QUICK.split()[0]))
gc.set_threshold(200_000)  # tracing makes many objects that all stay alive
matplotlib.use("Agg")
jax.config.update("jax_traceback_in_locations_limit", 0)  # pytest's deep stack slows the lowering
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def shared_programs(tmp_path_factory):
    """Workers and modules find each other's compiled code on disk."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder
    jax.config.update("jax_compilation_cache_dir", str(folder / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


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
