"""A JAX that lacks a name or an option that jaxff uses may be slower, but gives the same numbers."""

import jax
import jax.extend.core
import numpy as np
import pytest
from helpers import REST, approx, compilations

import jaxff
from jaxff import Amplitude, Box, EffectiveRange
from jaxff._runtime import jaxprs, programs
from jaxff.fitting import Analysis, Ensemble, Samples

pytestmark = pytest.mark.slow

BOX = Box(6, 1)


@pytest.fixture
def hide(monkeypatch):
    """Delete an attribute of JAX for one test."""
    jaxprs._can_read_programs.cache_clear()
    yield monkeypatch.delattr
    jaxprs._can_read_programs.cache_clear()


def plain(a):
    return Amplitude({0: lambda e, q2: 1 / a + 0.25 * q2})


def ready(a):
    return Amplitude({0: EffectiveRange(a, 0.5)})


def test_this_jax_has_programs_that_can_be_read():
    assert jaxprs._can_read_programs()


def test_nothing_rests_on_the_accessor_that_jax_has_marked_for_deletion(hide):
    if hasattr(jax.extend.core.Jaxpr, "jaxpr"):
        hide(jax.extend.core, "ClosedJaxpr")
        # JAX itself still uses that accessor, so it is taken away only for the time in which a program is read.
        program = jax.make_jaxpr(lambda x: jax.jit(lambda x: x * np.arange(2.0))(x) + 2.0)(np.ones(2))
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(jax.extend.core.Jaxpr, "__str__", lambda _: "a program")
            patch.delattr(jax.extend.core.Jaxpr, "jaxpr")
            assert 2.0 in [np.sum(number) for number in jaxprs._read(program, False)[1]]
    assert jaxprs.split(lambda x: 2.0 * x, 1.0).steps == jaxprs.split(lambda x: 3.0 * x, 1.0).steps


@pytest.mark.parametrize(("module", "name"), [(jax.extend.core, "Literal"), (jax.core, "eval_jaxpr")])
def test_functions_are_not_confused_if_programs_cannot_be_read(hide, module, name):
    hide(module, name)
    doubled, tripled = (jaxprs.split(lambda x, factor=factor: factor * x, 1.0) for factor in (2.0, 3.0))
    assert doubled.steps != tripled.steps
    assert [own.steps.run(*own.numbers, 5.0)[0] for own in (doubled, tripled)] == [10, 15]


def test_levels_gradients_and_fits_without_snapshots(hide):
    expected = np.asarray(jaxff.levels(BOX, ready(-0.4), REST, "A1g"))
    hide(jax.extend.core, "Literal")
    assert jaxff.levels(BOX, plain(-0.4), REST, "A1g") == approx(expected, rel=1e-10)

    def residue(a, model):
        return jaxff.residue(BOX, model(a), jaxff.State(2.3, REST, "A1g"), strict=False)[0, 0].real

    slopes = [jax.jvp(lambda a, model=model: residue(a, model), (-0.4,), (1.0,)) for model in (plain, ready)]
    assert slopes[0] == approx(slopes[1], rel=1e-9)

    samples = Samples.from_covariance({"000/A1g/0": expected[0], "000/A1g/1": expected[1]}, [0.001, 0.002])
    result = Analysis(Ensemble(BOX, samples), {"a": -0.3}, amplitude=lambda p: plain(p["a"])).fit()
    assert result["a"].value == approx(-0.4, rel=1e-6)
    assert result.derive(lambda p: 2 * p["a"]).error == approx(2 * result["a"].error)


def test_an_option_that_xla_lacks_is_left_out(monkeypatch):
    usual = programs.compiler_options
    monkeypatch.setattr(programs, "compiler_options", lambda work: usual(work) | {"xla_of_another_age": True})
    monkeypatch.setattr(programs, "_refused", set())
    first, second = (programs.Program(lambda x, n=n: n * x, "a multiple") for n in (2, 3))
    programs.compile_ahead(first.lower(1.0)).result()
    assert first(5.0) == 10 and programs._refused == {"xla_of_another_age"}
    with compilations() as compiled:
        assert second(5.0) == 15
    assert len(compiled) == 1


def test_this_xla_knows_every_option_that_it_is_given():
    options = {option for work in ("sums", "steps", "little") for option in programs.compiler_options(work).items()}
    assert all(programs._is_accepted(name, value) for name, value in options)
