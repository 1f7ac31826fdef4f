"""`jaxff check`, and what the commands say of their device."""

import json
import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from check_values import extracts
from helpers import INPUTS

import jaxff
from jaxff._cli import check, device
from jaxff._cli.check_items import ITEMS, Item, stored_values

# For each item, the path to one stored number.
ONE_VALUE = [
    ("map", ("points", 2, "G", 0, 2, 3, 0)),
    ("triangle", ("points", -1, "coefficients", "ffi", 0)),
    ("levels", ("levels", 3)),
    ("spin", ("products", 1, 1, 0)),
    ("pole", ("e", 0)),
    ("pole", ("residue", 0, 1, 1)),
    ("gradient", ("de_dL", 3)),
    ("fit", ("levels", "001/A1/1")),
    ("fit", ("slopes", 1, 0)),
]


def test_the_stored_values_are_those_of_the_reference():
    assert stored_values() == extracts() and list(stored_values()) == list(ITEMS)


@pytest.mark.slow
def test_every_item_passes_and_fails_with_a_corrupted_value(cli, monkeypatch):
    """One test does both, so that one worker compiles the items."""
    code, out, _ = cli("check")
    assert code == 0 and out.count("  ok\n") == 7 and out.endswith("7 of 7 passed.\n"), out
    assert f"jax {jax.__version__}" in out and jax.devices()[0].device_kind in out

    for name, (*path, last) in ONE_VALUE:
        values = stored_values()
        entry = values[name]
        for key in path:
            entry = entry[key]
        entry[last] += 30 * ITEMS[name].tolerance / (100 if last == "001/A1/1" else 1)  # The fit's unit is small.
        monkeypatch.setattr(check, "stored_values", values.copy)
        code, out, _ = cli("check", name, "--json")
        (found,) = json.loads(out)["items"]
        assert code == 1 and not found["passed"] and found["error"] > found["tolerance"], found


def test_a_crash_or_a_nan_fails_its_own_item_only(cli, monkeypatch):
    def crash(stored):
        raise RuntimeError("no kernel image\nfor this device")

    monkeypatch.setitem(ITEMS, "map", Item(crash, 1e-8, ""))
    for name, errors in {"triangle": [0, np.nan], "levels": [np.nan, 0], "spin": [0, 1.0], "pole": [0, 0]}.items():
        monkeypatch.setitem(ITEMS, name, Item(lambda _, errors=errors: errors.pop(0), 1e-8, ""))
    code, out, _ = cli("check", "map", "triangle", "levels", "spin", "pole")
    assert code == 1 and "FAILED with RuntimeError: no kernel image for this device\n" in out
    assert "1 of 5 passed. FAILED: map, triangle, levels, spin." in out


def test_an_unknown_item_is_refused(cli):
    code, out, err = cli("check", "maps")
    assert (code, out) == (2, "") and "'maps' is no item" in err


@pytest.mark.slow
def test_programs_from_disk_are_counted(tmp_path):
    unset = ("JAXFF_NO_CACHE", "JAX_COMPILATION_CACHE_DIR")
    env = {name: value for name, value in os.environ.items() if name not in unset} | {"XDG_CACHE_HOME": str(tmp_path)}
    command = [sys.executable, "-m", "jaxff", "check", "triangle", "--json"]
    cold, warm = (json.loads(subprocess.check_output(command, env=env)) for _ in range(2))
    assert cold["passed"] and cold["cache"] == str(tmp_path / "jaxff")
    assert cold["items"][0]["from_disk"] == 0 < cold["items"][0]["programs"] == warm["items"][0]["from_disk"]


def test_the_workspace_is_in_megabytes():
    with jaxff.workspace(48):
        assert jaxff.environment()["workspace"] == 48


@pytest.fixture
def machine(monkeypatch):
    """Pretend to the command that it has this device, plugin and environment. Any calculation stops it."""

    def stop(*_, **__):
        raise ValueError("the calculation starts")

    def pretend(platform, plugin=None, **variables):
        first = SimpleNamespace(platform=platform, device_kind="Mock 100")
        monkeypatch.setattr(device, "jax", SimpleNamespace(local_devices=lambda: [first]))
        monkeypatch.setattr(device, "find_spec", lambda name: name == plugin)
        for name in ("JAX_PLATFORMS", "JAX_PLATFORM_NAME", "CUDA_VISIBLE_DEVICES"):
            monkeypatch.delenv(name, raising=False)
        for name, value in variables.items():
            monkeypatch.setenv(name, value)

    monkeypatch.setattr(jaxff.io.Map, "of", stop)
    monkeypatch.setattr(jaxff.io.Settings, "analysis", lambda *_, **__: SimpleNamespace(fit=stop))
    monkeypatch.setattr(jaxff.io, "fit_each", stop)
    monkeypatch.setattr(check, "stored_values", stop)
    return pretend


FILES = [INPUTS / "same_name" / name for name in ("a.toml", "b.toml")]


@pytest.mark.parametrize("command", [["map"], ["fit", FILES[0]], ["compare", *FILES]], ids=lambda words: words[0])
@pytest.mark.parametrize(
    ("platform", "plugin", "variables", "said"),
    [
        ("cpu", None, {}, None),
        ("gpu", "jax_cuda13_plugin", {}, "jaxff: running on Mock 100 (gpu)"),
        ("tpu", "jax_cuda13_plugin", {}, "jaxff: running on Mock 100 (tpu)"),
        ("cpu", "jax_cuda12_plugin", {}, "jaxff: warning: running on the CPU. CUDA is installed"),
        ("cpu", "jax_cuda13_plugin", {"CUDA_VISIBLE_DEVICES": "0"}, "jaxff: warning: running on the CPU"),
        ("cpu", "jax_cuda13_plugin", {"JAX_PLATFORMS": "cuda,cpu"}, "jaxff: warning: running on the CPU"),
        ("cpu", "jax_cuda13_plugin", {"JAX_PLATFORMS": "cpu"}, None),
        ("cpu", "jax_cuda13_plugin", {"CUDA_VISIBLE_DEVICES": ""}, None),
    ],
)
def test_what_is_said_of_the_device(cli, machine, command, platform, plugin, variables, said):
    machine(platform, plugin, **variables)
    _, out, err = cli(*command)
    *before, last = err.splitlines()
    assert out == "" and "the calculation starts" in last
    assert len(before) == bool(said) and all(line.startswith(said) for line in before)


@pytest.mark.parametrize(
    ("platform", "plugin", "variables", "message"),
    [
        ("cpu", None, {}, "a GPU is required, but the device is a CPU. JAX has no plugin for CUDA"),
        ("cpu", "jax_cuda12_plugin", {}, "could not start a GPU"),
        ("cpu", "jax_cuda13_plugin", {"JAX_PLATFORMS": "cpu"}, "JAX_PLATFORMS=cpu turns the GPU down"),
        ("gpu", "jax_cuda13_plugin", {}, "the calculation starts"),
    ],
)
def test_requiring_a_gpu(cli, machine, platform, plugin, variables, message):
    machine(platform, plugin, **variables)
    code, _, err = cli("check", "--require", "gpu")
    assert (code, err.count("\n")) == (2, 1) and message in err


@pytest.mark.parametrize("error", [RuntimeError("Unable to initialize backend 'cuda'"), AssertionError()])
def test_a_backend_that_does_not_start_is_one_line(cli, monkeypatch, error):
    def local_devices():
        raise error

    monkeypatch.setattr(device, "jax", SimpleNamespace(local_devices=local_devices))
    code, out, err = cli("check")
    assert (code, out, err.count("\n")) == (2, "", 1) and "JAX could not start a device" in err
