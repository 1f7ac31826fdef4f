"""JAX finds compiled code by comparing the structures of pytrees, so no two classes may have equal ones."""

import dataclasses
import importlib
import itertools
import pkgutil

import jax
import numpy as np
import pytest
from helpers import REST, ROOT, Z, approx

import jaxff
from jaxff import Amplitude, Box, EffectiveRange, OnShell, State

BOX = Box(6, 1)


def classes_of_the_package():
    modules = [importlib.import_module(found.name) for found in pkgutil.walk_packages(jaxff.__path__, "jaxff.")]
    return [
        item
        for module in modules
        for item in vars(module).values()
        if isinstance(item, type) and item.__module__ == module.__name__
    ]


def lookalike(cls, layout):
    """The structure of `cls` with the static data and the children of another structure; None if it is no pytree."""
    try:
        return type(layout).from_node_data_and_children(
            jax.tree_util.default_registry, (cls, layout.node_data()[1]), layout.children()
        )
    except (RuntimeError, TypeError, ValueError):
        return None


@pytest.mark.quick
def test_no_two_classes_have_equal_structures():
    """Every class is given the very same layout, so that only the class itself can tell them apart."""
    layout = jax.tree.structure(jaxff.Monopole(2.0))
    found = {cls: lookalike(cls, layout) for cls in classes_of_the_package()}
    structures = {cls: structure for cls, structure in found.items() if structure is not None}
    assert structures[jaxff.Monopole] == layout and {jaxff.Dipole, Box, jaxff.VectorCurrent} < set(structures)
    assert [(a, b) for a, b in itertools.combinations(structures, 2) if structures[a] == structures[b]] == []


def test_one_file_registers_them_all():
    sources = {path.name: path.read_text(encoding="utf-8") for path in (ROOT / "jaxff").rglob("*.py")}
    assert [name for name, source in sources.items() if "tree_util.register_" in source] == ["pytrees.py"]


def test_a_users_jit_tells_ready_models_apart():
    """The fault showed only if some bits of two hashes agreed, so many structures are tried."""
    value = jax.jit(lambda models: next(iter(models.values()))(4.0))
    for n in range(150):
        assert str(value.trace({n: jaxff.Dipole(2.0)}).jaxpr) != str(value.trace({n: jaxff.Monopole(2.0)}).jaxpr)


def users_class(power):
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Pole:
        mass: float

        def __call__(self, Q2):
            return (1 + Q2 / self.mass**2) ** -power

    return Pole


@pytest.mark.quick
def test_models_of_one_layout_do_not_share_a_program():
    """Each is checked against its formula as a plain function. A user's own classes may have equal structures."""
    amplitude = Amplitude({0: EffectiveRange(-2.0)})
    states = State(2.3, Z, "A1"), State(2.1, REST, "A1g")

    def both_routes(form_factor):
        current = jaxff.ScalarCurrent(form_factor)
        w_df = OnShell(BOX, amplitude, current)
        element = jaxff.matrix_element(BOX, amplitude, current, w_df, *states, strict=False)
        return np.array([element, jaxff.w_l_df(BOX, amplitude, current, w_df, 2.3, 2.1, Z, REST)[0, 0]])

    for ready, power in ((jaxff.Monopole, 1), (jaxff.Dipole, 2)):
        expected = both_routes(lambda Q2, power=power: (1 + Q2 / 4) ** -power)
        assert both_routes(ready(2.0)) == approx(expected, rel=1e-9)
        assert both_routes(users_class(power)(2.0)) == approx(expected, rel=1e-9)
