"""What a forecast is for: the values of a user's function, or what a report would give, with their gradients."""

import math
from collections import OrderedDict
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._data.units import Unit, gev
from jaxff._finite_volume.box import Box
from jaxff._runtime.process import doing
from jaxff._runtime.types import Number
from jaxff._scattering.amplitude import Amplitude
from jaxff._scattering.poles import Pole, find_pole, poles
from jaxff.fitting._estimate import Estimate
from jaxff.fitting._parameters import Parameters, Unravel, flatten
from jaxff.fitting._results.fitted import Fitted, Values
from jaxff.fitting._results.form_factor_tables import of_pole, timelike

_STEP = 1e-3  # of a central difference, in units of the parameter's error
_ROUNDING = 1e-11  # A smaller relative difference is rounding, as that of a conserved charge is.


class Quantities(NamedTuple):
    """A pytree of real or complex arrays, as one list of numbers."""

    names: list[str]
    values: np.ndarray  # (numbers,), complex
    gradients: np.ndarray  # (numbers, free parameters), complex
    like: Parameters  # the pytree itself, for its structure, its shapes and its types
    caveats: tuple[str, ...] = ()
    units: Mapping[str, Unit] | None = None  # what a spacing would convert each to, if they are those of a report

    def as_tree(self, numbers: np.ndarray) -> Parameters:
        """A complex list, such as that of the errors, in the form of the pytree."""
        leaves, structure = jax.tree.flatten(self.like)
        pieces = np.split(numbers, np.cumsum([leaf.size for leaf in leaves]))
        arrays = [
            (piece if np.iscomplexobj(leaf) else piece.real).reshape(leaf.shape)[()]
            for piece, leaf in zip(pieces, leaves, strict=False)
        ]
        return jax.tree.unflatten(structure, arrays)


def _listed(values: Parameters, gradients: Parameters, count: int) -> Quantities:
    """The `Quantities` of a pytree, and of one like it whose arrays end with an axis over `count` parameters."""
    values = jax.tree.map(np.asarray, values)
    # The numbers are named as parameters are. One that no key names, as in a bare array, is called "value".
    paths, _, _ = flatten(jax.tree.map(lambda leaf: np.zeros(leaf.shape), values))
    names = [f"value{path}" if path[:1] in ("", "[") else path for path in paths]
    numbers = np.concatenate([np.zeros(0, complex), *map(np.ravel, jax.tree.leaves(values))])
    rows = [np.reshape(leaf, (-1, count)) for leaf in jax.tree.leaves(gradients)]
    return Quantities(names, numbers, np.concatenate([np.zeros((0, count), complex), *rows]), values)


def of_function(
    function: Callable[[Parameters], Parameters], unravel: Unravel, start: np.ndarray, is_free: np.ndarray
) -> Quantities:
    """A user's function at the start.

    It is not compiled as a whole. The functions of jaxff that it calls keep their own programs, so that a second
    forecast compiles nothing, and yet sees a global that has changed.
    """

    def of_vector(x: jax.Array) -> Parameters:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf) * np.float64(1), function(unravel(x)))

    def along(direction: jax.Array) -> tuple[Parameters, Parameters]:
        return jax.jvp(of_vector, (start,), (direction,))

    try:
        with doing("differentiating a function of the parameters"):
            values, gradients = jax.vmap(along, out_axes=(None, -1))(np.eye(len(start))[is_free])
    except jax.errors.JAXTypeError as error:
        raise ValueError("function is not a JAX function: use jax.numpy for numpy and math, and no float()") from error
    quantities = _listed(values, gradients, int(is_free.sum()))
    if not quantities.names:
        raise ValueError(f"function returns {values!r}: return a number, an array or a pytree of those")
    is_finite = np.isfinite(quantities.values) & np.isfinite(quantities.gradients).all(axis=1)
    if not is_finite.all():
        name = quantities.names[int(np.argmin(is_finite))]
        raise ValueError(f"the function's {name}, or its slope, is not finite at the start: start elsewhere")
    return quantities


class _Reported(NamedTuple):
    numbers: dict[str, Number]
    held_at_zero: dict[str, list[str]]  # for some of the numbers, the terms of A that the model leaves out
    units: dict[str, Unit]


def _followed(box: Box, amplitude: Amplitude, pole: Pole) -> Pole:
    """The pole of this amplitude that lies next to that of a slightly different one."""
    return find_pole(box, amplitude, pole.waves[0], pole.e, signs=pole.signs)


def _in_a_report(fitted: Fitted, states: list[Pole], capture: bool, x: np.ndarray) -> _Reported:
    """The single numbers that a report of these poles would give, if the parameters were x."""
    parameters = fitted.result._tree(x)
    box = fitted.shown.central_box

    def at_x(function: Callable[[Parameters, Box, Values], Parameters]) -> Parameters:
        values = function(parameters, box, fitted.shown._central_columns)
        return jax.tree.map(lambda value: Estimate(np.asarray(value) * 1.0, np.zeros(np.shape(value))), values)

    moved = fitted._replace(derive=at_x)
    of_timelike = timelike(moved)
    numbers = {name: estimate.value for name, estimate in of_timelike.quantities.items()}
    units = {symbol.text: unit for symbol, unit in of_timelike.estimates}
    held_at_zero: dict[str, list[str]] = {}
    for n, start in enumerate(states, 1):
        pole = _followed(box, fitted.model.amplitude_at(parameters), start)
        tables = of_pole(moved, start, capture)
        of_state = {name: estimate.value for name, estimate in tables.quantities.items()}
        of_state |= {"pole mass": pole.mass, "pole width": pole.width + 0.0}  # A bound state has −0.0.
        suffix = f" #{n}" if len(states) > 1 else ""
        numbers |= {name + suffix: value for name, value in of_state.items()}
        units |= {symbol.text + suffix: unit for symbol, unit in tables.estimates}
        units |= {f"pole mass{suffix}": gev(1), f"pole width{suffix}": gev(1)}
        held_at_zero |= {name + suffix: terms for name, terms in tables.caveats.held_at_zero.items()}
    return _Reported(numbers, held_at_zero, units)


def of_report(fitted: Fitted, capture: bool, is_free: np.ndarray, scales: np.ndarray) -> Quantities:
    """The radii, moments, masses and widths of a report. `scales` holds about the error of each free parameter.

    A report's formulas run on the host between their programs, so their slopes are central differences.
    """
    box = fitted.shown.central_box
    amplitude = fitted.amplitude
    states = [pole for block in amplitude.blocks for pole in poles(box, amplitude, block.waves[0]) if not pole.flaw]
    start = fitted.result.values
    steps = _STEP * scales
    at = partial(_in_a_report, fitted, states, capture)
    with doing("differentiating what a report gives"):
        central, _, units = at(start)
        shifts = np.eye(len(start))[is_free] * steps[:, None]
        sides = [(at(start + dx).numbers, at(start - dx).numbers) for dx in shifts]
        # A report takes a term for held at 0 if it is 0 at the best fit, and a free one may well start there. So ask
        # as if the best fit were nearby. All parameters move, and by unrelated fractions of their steps, so that
        # neither their products nor their differences vanish.
        nearby = start + np.random.default_rng(0).uniform(0.5, 1, len(steps)) @ shifts
        as_if_there = fitted._replace(result=replace(fitted.result, values=nearby))
        states_there = [_followed(box, as_if_there.amplitude, pole) for pole in states]
        held_at_zero = _in_a_report(as_if_there, states_there, capture, nearby).held_at_zero

    # JAX would sort the keys of a plain dict.
    values: OrderedDict[str, Number] = OrderedDict()
    gradients: OrderedDict[str, np.ndarray] = OrderedDict()
    for name in sorted(central, key=lambda name: not name.startswith(("<r^2>", "-6 "))):  # The radii come first.
        differences = np.array([above.get(name, math.nan) - below.get(name, math.nan) for above, below in sides])
        value = np.asarray(central[name])
        if np.isfinite(value) and np.isfinite(differences).all():
            values[name] = central[name]
            gradients[name] = differences * (np.abs(differences) > _ROUNDING * np.abs(value)) / (2 * steps)
    caveats = [
        f"{name} depends on terms of A that are held at 0, which its error leaves out: {', '.join(terms)}"
        for name, terms in held_at_zero.items()
    ]
    return _listed(values, gradients, len(steps))._replace(caveats=tuple(caveats), units=units)
