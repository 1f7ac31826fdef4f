"""What a fit of matrix elements adds to one of energies."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from jaxff._currents.multipoles.terms import Multipoles
from jaxff._currents.named.smooth import Smooth
from jaxff._currents.operator import CurrentsLike
from jaxff._form_factors.moments import Moments
from jaxff._production.sources import PWaveSource
from jaxff._runtime.types import Number
from jaxff._scattering.amplitude import Amplitude
from jaxff.io._toml.currents import TwoToTwo, read_currents
from jaxff.io._toml.particles import Content
from jaxff.io._toml.sources import SourceRecipe
from jaxff.io._toml.tables import Table
from jaxff.io._toml.waves import number

Values = Mapping[str, Number]


class Transitions(NamedTuple):
    currents: dict[str, TwoToTwo]
    recipes: list[SourceRecipe]
    amplitude: Callable[[Values], Amplitude]
    start: dict[str, float]  # of every parameter besides the amplitude's

    @property
    def columns(self) -> list[str]:
        """Those that the currents read."""
        return [name for own in self.currents.values() for name in own.columns]

    def current(self, columns: Values) -> dict[str, CurrentsLike]:
        return {letter: own.current(columns) for letter, own in self.currents.items()}

    def smooth(self, parameters: Values) -> dict[str, Smooth | Multipoles | Moments]:
        return {letter: own.smooth(parameters) for letter, own in self.currents.items()}

    def sources(self, parameters: Values) -> list[PWaveSource]:
        return [recipe(parameters, self.amplitude(parameters)) for recipe in self.recipes]


def read_transitions(
    where: str, top: Table, amplitude: Callable[[Values], Amplitude], taken: Sequence[str], content: Content | None
) -> Transitions:
    """`taken` are the names of the amplitude's parameters."""
    currents = read_currents(where, top, content)
    channels = list(content.pairs) if content else []
    recipes = [
        SourceRecipe(f"{where} [[source]] {n + 1}", entry, channels) for n, entry in enumerate(top.get("source", []))
    ]
    start = {name: number(z, f"{where} [renormalisation] {name}") for name, z in top.get("renormalisation", {}).items()}
    for own in [*(current.start for current in currents.values()), *(recipe.start for recipe in recipes)]:
        start |= own
    if clash := [name for name in start if name in ("", *taken)]:
        raise ValueError(f"{where}: {clash[0]!r} cannot name a parameter of a current: give a new name")
    return Transitions(currents, recipes, amplitude, start)
