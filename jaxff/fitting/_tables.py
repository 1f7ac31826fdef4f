"""The one way from the parameters to the data, as a JAX function of tables that know no model.

A prediction has three steps. Newton's method finds each level, with B from its table. The null vector there gives the
level's state. The master formula then sets the tabulated loop and the ansatz between two such states.

All ensembles go through one `vmap`, so that the program does not grow with their number. Their levels are filled up to
one length by repeating the last. For the matrix elements, the ensembles with equal columns form a *stack*. The
model's *entries* are the filled-up levels of each ensemble, and then the elements of each stack.

A prediction rests on discrete choices: which level of the model each datum is, and which sign each state has. The host
makes them at one point. From there a `Memory` carries them by continuity, over a fit's steps and over the samples.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._runtime.batching import take
from jaxff._runtime.pytrees import pytree
from jaxff._runtime.types import Array
from jaxff._runtime.user_code import Watched
from jaxff._scattering.amplitude import Amplitude
from jaxff._scattering.k_poles import Effort
from jaxff.fitting._terms.elements import ElementTables, Layout, Predicted
from jaxff.fitting._terms.spectra import Found, Spectrum, Which

Tree = TypeVar("Tree")


class Memory(NamedTuple):
    levels: Which | None  # None if no energies are fitted
    signs: tuple[object, ...]  # for each stack


@pytree("layout", "ensembles")
@dataclass(frozen=True)
class Stack:
    """The elements of some ensembles that have equal columns."""

    tables: ElementTables  # with a leading axis over those ensembles
    layout: Layout
    ensembles: tuple[int, ...]


@pytree("ensembles")
@dataclass(frozen=True)
class Spectra:
    """Those of all ensembles, in one stack for each kind of channels. Mostly there is one kind."""

    stacks: tuple[Spectrum, ...]  # each with a leading axis over its ensembles
    ensembles: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, each: Sequence[Spectrum]) -> "Spectra":
        kinds: dict[object, list[int]] = {}
        for n, spectrum in enumerate(each):
            kinds.setdefault(jax.tree.structure(spectrum), []).append(n)
        return cls(tuple(stacked([each[n] for n in own]) for own in kinds.values()), tuple(map(tuple, kinds.values())))

    def map(self, function: Callable[..., Tree], *given: object) -> Tree:
        """function(spectrum, …) for each ensemble. The arrays that are given and returned lie along the ensembles."""
        if len(self.stacks) == 1:
            return jax.vmap(function)(self.stacks[0], *given)
        each = zip(self.stacks, self.ensembles, strict=True)
        parts = [jax.vmap(function)(stack, *take(given, np.array(own))) for stack, own in each]
        order = np.argsort(np.concatenate(self.ensembles))
        return jax.tree.map(lambda *arrays: jnp.concatenate(arrays)[order], *parts)


@pytree("effort")
@dataclass(frozen=True)
class Tables:
    """Each method takes the parameters x, and the sample `rows` (ensembles,) that each ensemble is to be taken in."""

    amplitude: Watched[Amplitude]
    known: Array  # (ensembles, rows, names): the constants and columns that the model reads
    spectra: Spectra | None  # None if no energies are fitted
    stacks: tuple[Stack, ...]
    effort: Effort  # of the survey of a function that states no poles

    def check_unchanged(self) -> None:
        """Compiled code is found by what the user's functions computed when the tables were made. That must hold."""
        fields = [own for stack in self.stacks for group in stack.layout.groups for own in vars(group).values()]
        if any(own.has_changed() for own in {self.amplitude, *(own for own in fields if isinstance(own, Watched))}):
            raise ValueError(
                "a function of the model or a current has changed since this predictor was made, as through a global: "
                "ask the analysis for a new one"
            )

    def _with_known(self, x: Array, rows: Array) -> jax.Array:
        """The model's argument in each ensemble."""
        known = self.known[np.arange(len(rows)), rows]
        return jnp.concatenate([jnp.broadcast_to(x[None], (len(rows), len(x))), known], axis=1)

    def search(self, x: Array, rows: Array, which: Which | None, start: Array) -> Found | None:
        """The levels, without derivatives, from the energies `start` (ensembles, levels)."""

        def of_ensemble(spectrum: Spectrum, x: Array, row: Array, which: Which, start: Array) -> Found:
            return spectrum.search(self.amplitude(x), row, which, start, self.effort)

        if self.spectra is None or which is None:
            return None
        return self.spectra.map(of_ensemble, self._with_known(x, rows), rows, which, start)

    def levels(self, x: Array, rows: Array, found: Found | None) -> jax.Array:
        """Those that `search` has found at these parameters, with their derivatives in them; (ensembles, levels)."""

        def of_ensemble(spectrum: Spectrum, x: Array, row: Array, found: Found) -> jax.Array:
            return spectrum.energies(self.amplitude(x), row, found)

        if self.spectra is None or found is None:
            return jnp.zeros((len(rows), 0))
        return self.spectra.map(of_ensemble, self._with_known(x, rows), rows, found)

    def elements(self, x: Array, rows: Array, levels: Array, signs: tuple[object, ...]) -> Predicted:
        """Those of all stacks in one list, at the model's levels."""
        parts: list[Predicted] = []
        for stack, own in zip(self.stacks, signs, strict=True):
            given = take((self._with_known(x, rows), rows, levels), np.array(stack.ensembles))
            parts.append(jax.vmap(type(stack.tables).predict)(stack.tables, stack.layout, *given, own))
        return Predicted(
            values=jnp.concatenate([np.zeros(0), *(part.values.ravel() for part in parts)]),
            imaginary=jnp.concatenate([np.zeros(0), *(part.imaginary.ravel() for part in parts)]),
            signs=tuple(part.signs for part in parts),
            lacks_window=jnp.any(jnp.concatenate([np.zeros(1, bool), *(part.lacks_window for part in parts)])),
        )

    def signs(self, x: Array, rows: Array, levels: Array) -> tuple[object, ...]:
        """Those of the convention, for the states at these levels (ensembles, levels)."""
        found = []
        for stack, signs in zip(self.stacks, self.no_signs(), strict=True):
            given = take((self._with_known(x, rows), rows, levels), np.array(stack.ensembles))
            found.append(jax.vmap(type(stack.tables).states)(stack.tables, stack.layout, *given, signs)[1])
        return tuple(found)

    def no_signs(self) -> tuple[object, ...]:
        """What asks for the signs of the convention."""
        return tuple(stacked([own.tables.no_signs(own.layout)] * len(own.ensembles)) for own in self.stacks)


def stacked(trees: Sequence[Tree]) -> Tree:
    """Along a new first axis. Arrays that are smaller than others are filled up with zeros, which nothing reads."""

    def of_leaves(*arrays: Array) -> np.ndarray:
        shape = np.max([np.shape(array) for array in arrays], axis=0).astype(int)
        result = np.zeros((len(arrays), *shape), np.result_type(*arrays))
        for n, array in enumerate(arrays):
            result[n : n + 1][(slice(None), *[slice(length) for length in np.shape(array)])] = array
        return result

    return jax.tree.map(of_leaves, *trees)
