"""Every public name is in the reference, explains its arguments and its result, and has an example that runs."""

import doctest
import functools
import importlib
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from standalone import standalone

import jaxff

PAGES = Path(__file__).parent / "reference"
NAMES = [
    name for page in sorted(PAGES.glob("*.rst")) for name in re.findall(r":: jaxff\.(\S+)", page.read_text("utf-8"))
]
MODULES = ("", ".decomposition", ".examples", ".fitting", ".groups", ".io", ".loops", ".plot")


def named(name):
    return functools.reduce(getattr, name.split("."), jaxff)


def with_methods(item):
    """Those that the reference shows."""
    own = vars(item) if inspect.isclass(item) else {}
    methods = (getattr(item, name) for name in own if not name.startswith(("_", "tree_")))
    methods = [x for x in methods if inspect.isfunction(x) or inspect.ismethod(x)]
    return [item, *(x for x in methods if x.__doc__ and ":meta private:" not in x.__doc__)]


def test_every_public_name_is_listed_once():
    modules = (importlib.import_module(f"jaxff{suffix}") for suffix in MODULES)
    public = {getattr(module, name) for module in modules for name in module.__all__}
    assert sorted(map(id, map(named, NAMES))) == sorted(id(item) for item in public if callable(item))


@pytest.mark.parametrize("name", NAMES)
def test_arguments_and_result_are_explained(name):
    for item in with_methods(named(name)):
        if item.__name__ in ("poles_below", "denominator"):  # the same for all models, and told in the manual
            continue
        listed = ", ".join(re.findall(r"(?m)^    (\w[\w, ]*): ", inspect.getdoc(item))).split(", ")
        wanted = {own for own in inspect.signature(item).parameters if own != "self" and own[0] != "_"}
        assert wanted <= set(listed), item
    if inspect.isfunction(item := named(name)) and inspect.signature(item).return_annotation is not None:
        assert "\nReturns:\n" in inspect.getdoc(item)


def examples_of(name):
    """The examples of a public name and of its methods, each as the site shows it."""
    docstrings = (inspect.getdoc(item) for item in with_methods(named(name)))
    return [standalone(text.partition("Example::\n")[2]) for text in docstrings if "Example::\n" in text]


@pytest.mark.parametrize("name", NAMES)
def test_the_example_prints_what_it_shows(name):
    """Each example starts as in a new interpreter: with no names, and with NumPy's default way of printing."""
    examples = examples_of(name)
    assert examples
    for example in examples:
        with np.printoptions(precision=8, suppress=False):
            outcome = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(example, {}, name, None, 0))
        plt.close("all")
        assert outcome.attempted and not outcome.failed
