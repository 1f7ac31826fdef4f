"""Makes each example of the reference stand alone, so that it runs when it is pasted.

The examples in the docstrings share a few objects, such as `box`, `rho` and `result`, which SET_UP defines.
`standalone` puts before an example those statements of SET_UP that it needs, and no others. The site shows what it
returns, and `test_reference.py` runs that.
"""

import dis
import doctest
import re
import textwrap
from types import CodeType

# A ρ⁺, with the pion's mass as the unit, and a fit of its levels. A statement uses only those above it.
SET_UP = """
import dataclasses
import jax
import numpy as np
import jaxff
from jaxff import fitting
box = jaxff.Box(L=6, m1=1)
rho = jaxff.Amplitude({1: jaxff.BreitWigner(mass=2.8, coupling=6.0)})
photon = jaxff.VectorCurrent(jaxff.Monopole(2.8))
w_df = jaxff.OnShell(box, rho, photon, jaxff.Smooth({"PP:M": 0.05}, conserved=True))
at_rest = jaxff.State(jaxff.levels(box, rho, "000", "T1u")[0], "000", "T1u")
moving = jaxff.State(jaxff.levels(box, rho, "001", "E")[0], "001", "E")
pole = jaxff.find_pole(box, rho, 1, guess=2.8 - 0.1j, sheet=2)
model = lambda p: jaxff.Amplitude({1: jaxff.BreitWigner(p["mass"], p["coupling"])})
samples = fitting.add_noise(fitting.exact_data(box, rho, ["000/T1u/0", "000/T1u/1", "001/E/0", "001/E/1"]))
ensemble = fitting.Ensemble(box, samples)
analysis = fitting.Analysis(ensemble, {"mass": 2.7, "coupling": 5.0}, amplitude=model)
result = analysis.fit()
report = analysis.report(result)
""".strip().splitlines()

PRINT_OPTIONS = "np.set_printoptions(precision=4, suppress=True)"
NUMBER_IN_BRACKETS = re.compile(r"\[[^\[\]]*\d\.")  # as in a printed array, whose digits those options choose


def names_of(code: CodeType) -> tuple[set[str], set[str]]:
    """The global names that compiled code needs from outside, builtins included, and those that it binds.

    The bytecode is read, and not the syntax tree, because there Python has already told local names from global ones.
    """
    needed: set[str] = set()
    bound: set[str] = set()
    for step in dis.get_instructions(code):
        if step.opname == "STORE_NAME":
            bound.add(step.argval)
        elif step.opname in ("LOAD_NAME", "LOAD_GLOBAL"):
            needed |= {step.argval} - bound
        elif isinstance(step.argval, CodeType):  # the body of a function or a class
            needed |= names_of(step.argval)[0] - bound
    return needed, bound


def compiled(statements: list[str]) -> CodeType:
    return compile("\n".join(statements), "<example>", "exec")


def standalone(example: str) -> str:
    """The text that follows `Example::` in a docstring, unindented, after the imports and the set-up that it needs."""
    example = textwrap.dedent(example).strip("\n")
    steps = doctest.DocTestParser().get_examples(example)
    prints_array = any(NUMBER_IN_BRACKETS.search(step.want) for step in steps)
    before = [PRINT_OPTIONS] if prints_array else []
    missing, _ = names_of(compiled(before + [step.source for step in steps]))
    for statement in reversed(SET_UP):
        needed, bound = names_of(compiled([statement]))
        if bound & missing:
            before.insert(0, statement)
            missing |= needed
    return "".join(f">>> {statement}\n" for statement in before) + example
