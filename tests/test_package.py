"""The examples in the README and the docstrings, and the direction of imports."""

import ast
import doctest
import importlib
import inspect
import json
import subprocess
import sys

import pytest
import released
from helpers import ROOT

import jaxff

LAYERS = [
    ("_cli", "__main__"),
    ("plot",),
    ("io",),
    ("fitting",),
    ("_transitions",),
    ("_spectrum", "groups"),
    ("decomposition",),
    ("_finite_volume",),
    ("_amplitudes",),
    ("loops",),
    (
        "_geometry",
        "_labels",
        "_pointwise",
        "_programs",
        "_release",
        "_watched",
        "_refits",
        "_startup",
        "_snapshots",
        "_steps",
        "_functions",
        "_batching",
        "_spread",
        "_checks",
        "_memory",
        "_progress",
        "_types",
        "_version",
    ),
]


@pytest.mark.quick
def test_examples():
    results = [doctest.testfile(str(ROOT / "README.md"), module_relative=False, encoding="utf-8")]
    results += [
        doctest.testmod(importlib.import_module(f"jaxff.{name}")) for name in ("_finite_volume.g", "loops._triangle")
    ]
    assert all(result.attempted and not result.failed for result in results)


def test_imports_point_down_the_layers():
    depth = {name: n for n, names in enumerate(LAYERS) for name in names}
    for path in (ROOT / "jaxff").rglob("*.py"):
        own = path.relative_to(ROOT / "jaxff").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if own != "__init__" and isinstance(node, ast.ImportFrom) and node.module.startswith("jaxff"):
                other = (node.module.split(".")[1:] or [node.names[0].name])[0]
                assert depth[other] >= depth[own] and (other != "decomposition" or own == other), (path, other)


def test_importing_loads_no_optional_package_and_starts_no_backend():
    """`jax.distributed.initialize` has to come before the backend starts."""
    code = "import sys, jax, jaxff; jax.config.update('jax_num_cpu_devices', 2); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"matplotlib", "h5py", "gvar", "pyerrors"} & set(loaded)
    assert all(hasattr(jaxff, name) for name in jaxff.__all__)


@pytest.mark.parametrize(
    "path", sorted((ROOT / "tests" / "samples").glob("interface-*.json")), ids=lambda path: path.stem
)
def test_released_names_parameters_and_flags_remain(path):
    """`python tests/released.py` prints the file for a new release."""
    old, new = json.loads(path.read_text()), released.interface()
    for command, flags in old["flags"].items():
        assert set(flags) <= set(new["flags"][command])
    assert set(old["names"]) <= set(new["names"])
    for name, parameters in old["names"].items():
        assert parameters is None or released.accepts_all_calls(parameters, new["names"][name]), name


def test_every_public_name_has_a_docstring_for_the_reference():
    for module in (importlib.import_module(f"jaxff{suffix}") for suffix in released.MODULES):
        for name in set(module.__all__) - {"__version__"}:
            item = getattr(module, name)
            assert item.__doc__ and not item.__doc__.startswith(f"{name}("), name
            methods = [key for key, listed in released.members(item) if listed] if inspect.isclass(item) else []
            assert all(inspect.getdoc(getattr(item, key)) for key in methods), name


def test_that_check_can_fail():
    old = ["box", "e=", "*lmax"]
    assert released.accepts_all_calls(old, ["box=", "e=", "more=", "*lmax="])
    for new in (
        ["e=", "box", "*lmax"],
        ["box", "e", "*lmax"],
        ["box", "e="],
        [*old, "*needed"],
        ["box", "*e=", "*lmax"],
    ):
        assert not released.accepts_all_calls(old, new)
