"""The example in the README, the released names, and the direction of imports."""

import ast
import doctest
import importlib
import inspect
import json
import re
import shutil
import subprocess
import sys

import pytest
import released
from helpers import ROOT

import jaxff
from jaxff.fitting._results.record import versions


@pytest.mark.quick
def test_the_example_in_the_readme():
    """`pytest docs` runs those of the docstrings."""
    result = doctest.testfile(str(ROOT / "README.md"), module_relative=False, encoding="utf-8")
    assert result.attempted and not result.failed


def test_imports_point_down_the_layers():
    """The contracts are in pyproject.toml."""
    code = "import sys, importlinter.cli; sys.exit(importlinter.cli.lint_imports(no_cache=True))"
    run = subprocess.run([sys.executable, "-X", "utf8", "-c", code], cwd=ROOT, capture_output=True, encoding="utf-8")
    assert run.returncode == 0, run.stdout + run.stderr


def test_the_command_imports_public_names_only():
    for path in (ROOT / "jaxff" / "_cli").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if (
                isinstance(node, ast.ImportFrom)
                and node.module.startswith("jaxff")
                and not node.module.startswith("jaxff._cli")
            ):
                assert {name.name for name in node.names} <= set(importlib.import_module(node.module).__all__), path
            if isinstance(node, ast.Attribute) and node.attr.startswith("_"):
                assert node.attr in ("__init__", "_asdict", "_ArgumentGroup", "_negative_number_matcher"), path


# What tells a traced value from a concrete one, whether it does so openly or on its caller's behalf.
ASKS = {"traced", "Tracer", "at_top_level", "has_room", "xp", "surely", "on_host", "pinned", "as_number"}
# The public doors, and the small steps between their programs. Physics that is compiled as a whole has no need to ask.
MAY_ASK = """
_currents/full _currents/multipoles/loops _currents/multipoles/scheme _currents/named/smooth _currents/on_shell
_currents/one_body _currents/ranges _currents/seagull _data/readout _finite_volume/box _finite_volume/design
_finite_volume/g _form_factors/at_pole _form_factors/capture _form_factors/elements _form_factors/multipoles
_form_factors/named _geometry/extended _geometry/kinematics _production/production _scattering/channels
_scattering/poles _spectrum/doubts _spectrum/levels _spectrum/phases _spectrum/residues _transitions/lellouch_luscher
decomposition/_cutoff decomposition/_split fitting/_model fitting/_parameters fitting/_results/record
fitting/_solve/quadratic fitting/_solve/reciprocals fitting/_terms/two_to_two fitting/_terms/windows
io/_readers/pyerrors loops/_landau loops/_quick loops/_triangle
""".split()


def questions_in(source):
    """Those names, however they are imported or reached."""
    nodes = list(ast.walk(ast.parse(source)))
    imported = {name.name for node in nodes if isinstance(node, ast.ImportFrom) for name in node.names}
    reached = {node.attr for node in nodes if isinstance(node, ast.Attribute)} - {"pinned"}  # an Ensemble has that too
    tested = [node.args[1] for node in nodes if isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance"]
    return ASKS & (imported | reached) | {
        "an array" for kind in tested if re.search("Array|ndarray", ast.unparse(kind))
    }


def asking():
    paths = [path for path in (ROOT / "jaxff").rglob("*.py") if path.parent.name not in ("_runtime", "io", "plot")]
    found = [path for path in paths if questions_in(path.read_text(encoding="utf-8"))]
    return sorted(path.relative_to(ROOT / "jaxff").with_suffix("").as_posix() for path in found)


def test_only_the_listed_files_ask_whether_a_value_is_traced():
    assert asking() == MAY_ASK


@pytest.mark.parametrize(
    "source",
    [
        "from jaxff._runtime.arrays import xp as numpy",
        "checks.traced(x)",
        "isinstance(x, jax.core.Tracer)",
        "isinstance(x, float | jax.Array)",
    ],
)
def test_that_search_finds_each_way_to_ask(source):
    assert questions_in(source) and not questions_in("import jax.numpy as jnp")


def test_importing_loads_no_optional_package_and_starts_no_backend():
    """`jax.distributed.initialize` has to come before the backend starts."""
    code = "import sys, jax, jaxff; jax.config.update('jax_num_cpu_devices', 2); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"matplotlib", "h5py", "gvar", "pyerrors", "scipy.optimize"} & set(loaded)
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


def test_a_record_tells_a_change_of_the_physics(tmp_path):
    """Its hash of the source has to cover the whole package, and not only the folder that computes it."""
    shutil.copytree(ROOT / "jaxff", tmp_path / "jaxff", ignore=shutil.ignore_patterns("__pycache__"))
    with (tmp_path / "jaxff" / "_finite_volume" / "g.py").open("a", encoding="utf-8") as file:
        file.write("# changed\n")
    code = "from jaxff.fitting._results.record import versions; print(versions()['source'])"
    changed = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert len(changed.stdout.strip()) == 12 and changed.stdout.strip() != versions()["source"]
