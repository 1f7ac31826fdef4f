"""Files that are written over, clusters and memory."""

import os
import stat
import subprocess
import sys

import jax
import numpy as np
import pytest
from helpers import approx

import jaxff
from jaxff._runtime import devices, programs
from jaxff.fitting import Samples

pytestmark = pytest.mark.slow

SAMPLES = Samples({"001/A1/0": [1.0, 2.0, 4.0]}, "bootstrap", first_row_central=True)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs POSIX modes")
def test_writing_keeps_the_mode_and_replaces_only_regular_files(tmp_path):
    (tmp_path / "a.csv").touch(mode=0o600)
    jaxff.io.save_samples(tmp_path / "a.csv", SAMPLES)
    assert stat.S_IMODE((tmp_path / "a.csv").stat().st_mode) == 0o600 and (tmp_path / "a.csv").stat().st_size
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "link").symlink_to(tmp_path / "pipe")
    for name in ("pipe", "link"):
        with pytest.raises(ValueError, match="no regular file"):
            jaxff.io.save_samples(tmp_path / name, SAMPLES)
    assert (tmp_path / "pipe").is_fifo()


def test_the_home_folder_is_expanded(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    jaxff.io.save_samples("~/x.csv", SAMPLES)
    assert np.array_equal(jaxff.io.read_samples("~/x.csv").rows, SAMPLES.rows)
    e = np.array([2.3, 2.5])
    jaxff.io.save_map("~/x.npz", jaxff.io.Map(jaxff.Box(6, 1), e, e, (0, 0, 1), (0, 0, 0), np.ones((2, 2, 1, 1))))
    assert jaxff.io.load_map("~/x.npz").e_f == approx(e)


def test_only_names_from_files_are_escaped():
    from matplotlib.figure import Figure

    ax = jaxff.plot.phase_shifts([2.5], [1.0], label=r"$\rho$", ax=Figure().subplots())
    assert ax.get_legend_handles_labels()[1] == [r"$\rho$"]
    one = np.ones(1)
    result = jaxff.fitting.Result(("a",), one, np.ones((2, 1)), (), (), 0.0, (r"$\bad$",), one, one, one, 0)
    figure = jaxff.plot.pulls(result, ax=Figure().subplots()).figure
    figure.draw_without_rendering()  # as mathematics, that name would raise
    assert figure.axes[0].get_yticklabels()[0].get_text() == r"\$\bad\$"


def test_a_cluster_that_is_given_by_hand_is_not_detected(cli, monkeypatch):
    calls = []

    def initialize(*arguments, **keywords):
        calls.append((arguments, keywords))
        raise ValueError("coordinator_address should be defined.")

    monkeypatch.setattr(jax.distributed, "initialize", initialize)
    cli("map", "--distributed", "127.0.0.1:7777,2,1")
    assert calls[0][0] == ("127.0.0.1:7777", 2, 1) and calls[0][1]["cluster_detection_method"] == "deactivate"
    code, _, err = cli("map", "--distributed")
    assert code == 2 and "Open MPI 5" in err


@pytest.mark.parametrize(
    ("entry", "files"),
    [
        ("0::/job/step", {"job/memory.max": "1000", "job/step/memory.max": "max"}),
        ("4:memory:/job\n3:cpu:/other", {"memory/job/memory.limit_in_bytes": "1000"}),
    ],
)
def test_a_container_limits_the_memory(tmp_path, entry, files):
    for name, text in {"proc/self/cgroup": entry, **{f"sys/fs/cgroup/{key}": x for key, x in files.items()}}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert devices.container_limits(tmp_path) == [1000]


def test_the_device_limits_the_memory(monkeypatch):
    class Small:
        def memory_stats(self):
            return {"bytes_limit": 2**20}

    monkeypatch.setattr(jax, "local_devices", lambda: [Small()])
    with pytest.raises(ValueError, match="third of the memory"):
        jaxff.g_grid(jaxff.Box(6, 1), np.full(200, 2.5), np.full(200, 2.5), (0, 0, 1), (0, 0, 0))


def test_an_accelerator_that_does_not_state_its_memory_gets_a_small_workspace(monkeypatch):
    class Silent:
        def memory_stats(self):
            return None

    monkeypatch.delenv("JAXFF_WORKSPACE", raising=False)
    monkeypatch.setattr(jax, "local_devices", lambda: [Silent()])
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(devices, "host_memory", lambda: 2**40)
    assert devices._default_entries.__wrapped__() * 16 == 256 * 2**20


RELEASING = """
import jax, jax.numpy as jnp, numpy as np
from jaxff._runtime import programs as runtime
from jaxff._runtime.programs import Program

def maps_while_compiling():
    programs = [Program(lambda x, n=n: jnp.sin(x + n), "a sine") for n in range(60)]  # They all stay alive.
    start = runtime.maps_in_use()
    counts = []
    for n, program in enumerate(programs):
        assert abs(program(1.0) - np.sin(1.0 + n)) < 1e-12
        counts.append(runtime.maps_in_use() - start)
    assert abs(programs[0](1.0) - np.sin(1.0)) < 1e-12
    return counts

maps_while_compiling(), jax.clear_caches()  # JAX's threads and libraries have their maps now.
unchecked = maps_while_compiling()[-1]
jax.clear_caches()
limit = runtime.maps_in_use() + unchecked // 4
runtime.most_maps = lambda: limit
print(unchecked, max(maps_while_compiling()))
"""


@pytest.mark.skipif(not programs.maps_in_use(), reason="this system has no limit on memory maps")
def test_old_programs_are_let_go():
    """The process's real count of maps stays near a limit that it would pass fourfold otherwise."""
    run = subprocess.run([sys.executable, "-c", RELEASING], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    unchecked, checked = map(int, run.stdout.split())
    assert unchecked >= 60 and checked < unchecked / 2
