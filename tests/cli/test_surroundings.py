"""The command with output that is not UTF-8, in a cluster, and on a small device."""

import io
import json
import os
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from helpers import INPUTS
from released import COMMANDS

import jaxff
from jaxff.__main__ import main
from jaxff._runtime import devices
from jaxff.io import _maps


def redirected(monkeypatch, encoding, *arguments):
    """The exit code, stdout and stderr."""
    streams = [io.TextIOWrapper(io.BytesIO(), encoding, write_through=True) for _ in range(2)]
    monkeypatch.setenv("JAXFF_NO_CACHE", "1")
    monkeypatch.setattr(sys, "stdout", streams[0])
    monkeypatch.setattr(sys, "stderr", streams[1])
    try:
        code = main(list(map(str, arguments)))
    except SystemExit as stop:
        code = stop.code
    return code, *(stream.buffer.getvalue().decode(encoding) for stream in streams)


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_every_help_and_an_error_are_spelled_out(monkeypatch, encoding):
    helps = {command: redirected(monkeypatch, encoding, command, "--help") for command in COMMANDS}
    assert all(code == 0 and "usage" in out and "\\u" not in out for code, out, _ in helps.values())
    assert "2pi/L" in helps["map"][1]
    code, _, err = redirected(monkeypatch, encoding, "map", "--lm-f", "1,2")
    assert code == 2 and "|m| <= l" in err


@pytest.mark.slow
def test_a_report_and_its_json_survive_ascii(monkeypatch):
    fit = "fit", INPUTS / "same_name" / "a.toml", "--errors", "linear", "--long"
    code, out, _ = redirected(monkeypatch, "ascii", *fit)
    assert code == 0 and "the curvature of chi^2" in out and "0.551386" in out
    code, out, _ = redirected(monkeypatch, "ascii", *fit, "--json")
    assert code == 0 and "the curvature of χ²" in json.loads(out)["errors_from"]


@pytest.mark.parametrize("cluster", [[], ["127.0.0.1:7777,2,1"]])
def test_a_cluster_that_cannot_be_joined_is_refused(cli, monkeypatch, cluster):
    def initialize(*arguments, **keywords):
        raise RuntimeError("Open MPI 5 or newer requires mpi4py")

    monkeypatch.setattr(jax.distributed, "initialize", initialize)
    code, _, err = cli("map", "--distributed", *cluster)
    assert code == 2 and err.startswith("jaxff: error: --distributed") and "requires mpi4py" in err


# The first process does not write its map before the second has ended, however long that takes.
PATIENT = """
import pathlib, sys, time, jaxff.io
from jaxff.__main__ import main
save_map = jaxff.io.save_map
def late(*given):
    while not pathlib.Path("gone").exists():
        time.sleep(0.05)
    save_map(*given)
jaxff.io.save_map = late
sys.exit(main(["map", "--points", "3", "--e-i", "2.1", "3", "--distributed", sys.argv[1]]))
"""


@pytest.mark.slow
def test_the_other_processes_do_not_wait_for_the_report(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    env = os.environ | {"JAX_PLATFORMS": "cpu", "JAXFF_NO_CACHE": "1"}
    first, second = (
        subprocess.Popen([sys.executable, "-c", PATIENT, f"{address},2,{n}"], cwd=tmp_path, env=env) for n in range(2)
    )
    try:
        assert second.wait(200) == 0
        (tmp_path / "gone").touch()
        assert first.wait(200) == 0 and (tmp_path / "map.png").exists()
    finally:
        first.kill()
        second.kill()


def test_a_map_may_exceed_the_device(monkeypatch):
    """A third of this device holds a block of 10 rows, and not the 40 of the map."""
    box, e = jaxff.Box(6, 1), np.linspace(2.05, 3.5, 200)
    expected = jaxff.g_grid(box, e[30:40], e, "001", "000")
    for module in (devices, _maps):
        monkeypatch.setattr(module, "memory", lambda: 3 * 16 * 2000)
    with pytest.raises(ValueError, match="past the limit"):
        jaxff.g_grid(box, e[:40], e, "001", "000")
    found = jaxff.io.Map.of(box, e[:40], e, "001", "000")
    assert np.allclose(found.G[30:], expected, rtol=1e-10, atol=0)
