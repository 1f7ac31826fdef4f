"""What a fit of matrix elements adds to one of energies: currents, sources and renormalisations."""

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
from jaxff.io._toml.particles import Content, channel_names
from jaxff.io._toml.sources import SourceRecipe
from jaxff.io._toml.tables import TomlTable, number

Values = Mapping[str, Number]


class Transitions(NamedTuple):
    """The methods `current`, `smooth` and `sources` are the functions of those names that a fit takes."""

    currents: dict[str, TwoToTwo]  # by their letters
    recipes: list[SourceRecipe]
    amplitude: Callable[[Values], Amplitude]
    start: dict[str, float]  # of every parameter besides the amplitude's

    @property
    def columns(self) -> list[str]:
        """The columns of the data that the currents read."""
        return [name for current in self.currents.values() for name in current.columns]

    def current(self, columns: Values) -> dict[str, CurrentsLike]:
        return {letter: current.current(columns) for letter, current in self.currents.items()}

    def smooth(self, parameters: Values) -> dict[str, Smooth | Multipoles | Moments]:
        return {letter: current.smooth(parameters) for letter, current in self.currents.items()}

    def sources(self, parameters: Values) -> list[PWaveSource]:
        return [recipe(parameters, self.amplitude(parameters)) for recipe in self.recipes]


def read_transitions(
    where: str,
    document: TomlTable,
    amplitude: Callable[[Values], Amplitude],
    amplitude_names: Sequence[str],
    content: Content | None,
) -> Transitions:
    """The currents and sources of a file. They may share a parameter with each other, but not with the amplitude."""
    currents = read_currents(where, document, content)
    recipes = [
        SourceRecipe(f"{where} [[source]] {n}", entry, channel_names(content))
        for n, entry in enumerate(document.get("source", []), 1)
    ]
    renormalisations = document.get("renormalisation", {})
    start = {name: number(z, f"{where} [renormalisation] {name}") for name, z in renormalisations.items()}
    for current in currents.values():
        start |= current.start
    for recipe in recipes:
        start |= recipe.start
    if clash := [name for name in start if name in ("", *amplitude_names)]:
        raise ValueError(f"{where}: {clash[0]!r} cannot name a parameter of a current: give a new name")
    return Transitions(currents, recipes, amplitude, start)
