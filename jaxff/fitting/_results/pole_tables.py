"""What the tables of form factors and those of capture share: their record, and their view of a fit."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxff._currents.on_shell import OnShell
from jaxff._data.labels import Level
from jaxff._finite_volume.box import Box
from jaxff._production.production import Production
from jaxff._scattering.poles import Pole, find_pole
from jaxff.fitting._estimate import Estimate
from jaxff.fitting._parameters import Parameters
from jaxff.fitting._results.caveats import Caveats
from jaxff.fitting._results.curves import Curve
from jaxff.fitting._results.fitted import Datum, Fitted, Values, energy_of
from jaxff.fitting._results.tables import Meaning

_SAME = 1e-10  # Values of Q² or E* that differ by less than this fraction of the largest are one.

# Functions that build the amplitude of a current from the parameters, the box and the columns of one refit.
OnShells = Callable[[Parameters, Box, Values], OnShell]
Amplitudes = Callable[[Parameters, Box, Values], OnShell | Production]


class FormFactors(NamedTuple):
    """What one or several currents add to a section of a report."""

    estimates: dict[Meaning, Estimate]
    curves: list[Curve]
    caveats: Caveats = Caveats({}, {}, [])

    @property
    def quantities(self) -> dict[str, Estimate]:
        """The estimates by their names."""
        return {meaning.symbol.text: estimate for meaning, estimate in self.estimates.items()}


def distinct(x: Sequence[float]) -> np.ndarray:
    """The different values among these, in ascending order. Orientations of one element differ by rounding only."""
    ascending = np.sort(x)
    rounding = _SAME * np.abs(ascending).max(initial=0)
    ascending[np.abs(ascending) <= rounding] = 0.0
    return ascending[np.diff(ascending, prepend=-np.inf) > rounding]


def energy_shown(fitted: Fitted, datum: Datum, level: Level) -> float:
    """The E* of one of a datum's levels, in the units of the ensemble that is shown."""
    return energy_of(datum.ensemble, level) * fitted.to_shown(datum.ensemble)


def suffix_of(letter: str) -> str:
    """What tells the tables of a current from those of others, such as "_A". The usual letter J is omitted."""
    return "" if letter == "J" else f"_{letter}"


def refit_pole_finder(pole: Pole) -> Callable[[OnShell | Production], Pole]:
    """A function that finds, in the model of one refit, the pole that lies near this central one."""
    guess = np.array([pole.e])  # An array is an argument of the program, where a number would be part of it.
    return lambda model: find_pole(model.box, model.amplitude, pole.waves[0], jnp.squeeze(guess), signs=pole.signs)
