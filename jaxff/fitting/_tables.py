"""The one way from the parameters to the data, as a JAX function of tables that know no model.

A prediction has three steps:

1. `Tables.search` finds each level by Newton's method, with B from its table. It has no derivative.
2. `Tables.levels` makes those roots functions of the parameters, by implicit differentiation.
3. `Tables.elements` computes each state by `wavefunction`, at those levels or at fixed energies. A master formula then
   gives the elements. For 2 → 2, it sets the tabulated loop and the ansatz between two such states.
   Last, each ensemble's `Conversion` turns those elements into its columns.

All ensembles go through one `vmap`, so that the program does not grow with their number. Their levels are filled up to
one length by repeating the last. For the matrix elements, the ensembles with equal columns form a *stack*. The
model's *entries* are the filled-up levels of each ensemble, and then the elements of each stack.

A prediction rests on discrete choices: which level of the model each datum is, and which sign each state has. The host
makes them at one point. From there a `Memory` carries them by continuity, over a fit's steps and over the samples.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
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
from jaxff.fitting._terms.elements import Conversion, ElementLayout, ElementTables, OwnElements, Predicted
from jaxff.fitting._terms.spectra import FoundLevels, Spectrum, WhichLevels

Tree = TypeVar("Tree")


class Memory(NamedTuple):
    """The discrete choices of one prediction, in the form in which a prediction nearby takes them over."""

    levels: WhichLevels | None  # which of the model's levels each datum is; None if no energies are fitted
    signs: tuple[object, ...]  # for each stack, the states with which the next ones are to agree in sign


@pytree("layout", "ensembles")
@dataclass(frozen=True)
class Stack:
    """The tables for the matrix elements of some ensembles that have equal columns."""

    tables: ElementTables  # with a leading axis over those ensembles
    conversion: Conversion  # likewise
    layout: ElementLayout
    ensembles: tuple[int, ...]  # their numbers


@pytree("ensembles")
@dataclass(frozen=True)
class Spectra:
    """The `Spectrum` of every ensemble, in one stack for each kind of channels. Mostly there is one kind."""

    stacks: tuple[Spectrum, ...]  # each with a leading axis over its ensembles
    ensembles: tuple[tuple[int, ...], ...]  # the numbers of the ensembles in each stack

    @classmethod
    def of(cls, spectra: Sequence[Spectrum]) -> "Spectra":
        groups = stackable_groups(dict(enumerate(spectra)))
        stacks = [stacked([spectra[n] for n in ensembles]) for ensembles in groups]
        return cls(tuple(stacks), groups)

    def map(self, function: Callable[..., Tree], *arguments: object) -> Tree:
        """function(spectrum, …) for each ensemble. Arguments and results have a first axis over the ensembles."""
        if len(self.stacks) == 1:
            return jax.vmap(function)(self.stacks[0], *arguments)
        by_stack = [
            jax.vmap(function)(stack, *take(arguments, np.array(ensembles)))
            for stack, ensembles in zip(self.stacks, self.ensembles, strict=True)
        ]
        order = np.argsort(np.concatenate(self.ensembles))
        return jax.tree.map(lambda *arrays: jnp.concatenate(arrays)[order], *by_stack)


@pytree("effort")
@dataclass(frozen=True)
class Tables:
    """All that a prediction needs besides the parameters and the discrete choices.

    The methods take the physical values x of all parameters, and `rows` (ensembles,), the sample in which each ensemble
    is to be taken. Within one ensemble, the model's argument is x followed by the sample's `known` values.
    """

    amplitude: Watched[Amplitude]
    known: Array  # (ensembles, rows, names): the constants and columns that the model reads
    spectra: Spectra | None  # None if no energies are fitted
    stacks: tuple[Stack, ...]
    effort: Effort  # how closely to look for the poles of a function that does not state them

    def check_unchanged(self) -> None:
        """Refuse if a user's function computes something else than when the tables were made.

        Compiled code is looked up by what the functions computed then, so it would silently ignore the change.
        """
        functions: set[Watched] = {self.amplitude}
        for stack in self.stacks:
            for group in stack.layout.groups:
                functions.update(field for field in vars(group).values() if isinstance(field, Watched))
        if any(function.has_changed() for function in functions):
            raise ValueError(
                "a function of the model or a current has changed since this predictor was made, as through a global: "
                "ask the analysis for a new one"
            )

    def _with_known(self, x: Array, rows: Array) -> jax.Array:
        """The model's argument (ensembles, parameters + names): the parameters, and then the sample's known values."""
        known = self.known[np.arange(len(rows)), rows]
        return jnp.concatenate([jnp.broadcast_to(x[None], (len(rows), len(x))), known], axis=1)

    def search(self, x: Array, rows: Array, which: WhichLevels | None, start: Array) -> FoundLevels | None:
        """The roots of the quantization condition from the energies `start` (ensembles, levels), with no derivative."""

        def of_ensemble(spectrum: Spectrum, x: Array, row: Array, which: WhichLevels, start: Array) -> FoundLevels:
            return spectrum.search(self.amplitude(x), row, which, start, self.effort)

        if self.spectra is None or which is None:
            return None
        return self.spectra.map(of_ensemble, self._with_known(x, rows), rows, which, start)

    def levels(self, x: Array, rows: Array, roots: FoundLevels | None) -> jax.Array:
        """The energies (ensembles, levels) of the roots that `search` has found at x, with their derivatives in x."""

        def of_ensemble(spectrum: Spectrum, x: Array, row: Array, roots: FoundLevels) -> jax.Array:
            return spectrum.energies(self.amplitude(x), row, roots)

        if self.spectra is None or roots is None:
            return jnp.zeros((len(rows), 0))
        return self.spectra.map(of_ensemble, self._with_known(x, rows), rows, roots)

    def _arguments_of(self, stack: Stack, x: Array, rows: Array, levels: Array) -> tuple[Array, Array, Array]:
        """The model's argument, the sample and the levels of each ensemble in a stack."""
        return take((self._with_known(x, rows), rows, levels), np.array(stack.ensembles))

    def own_elements(self, x: Array, rows: Array, levels: Array, signs: tuple[object, ...]) -> list[OwnElements]:
        """The complex elements of each stack in jaxff's convention, with a first axis over its ensembles."""
        by_stack = []
        for stack, stack_signs in zip(self.stacks, signs, strict=True):
            arguments = self._arguments_of(stack, x, rows, levels)
            predict = jax.vmap(type(stack.tables).predict)
            by_stack.append(predict(stack.tables, stack.layout, *arguments, stack_signs))
        return by_stack

    def elements(self, x: Array, rows: Array, levels: Array, signs: tuple[object, ...]) -> Predicted:
        """The columns of matrix elements of all stacks in one list, at the model's levels (ensembles, levels)."""
        by_stack: list[Predicted] = []
        for stack, own in zip(self.stacks, self.own_elements(x, rows, levels, signs), strict=True):
            columns = jax.vmap(stack.layout.columns, in_axes=(0, 0, None, 0))
            by_stack.append(columns(own, stack.conversion, x, rows[np.array(stack.ensembles)]))
        # Each list starts with an array that changes nothing, because there may be no stack.
        return Predicted(
            values=jnp.concatenate([np.zeros(0), *(part.values.ravel() for part in by_stack)]),
            imaginary=jnp.concatenate([np.zeros(0), *(part.imaginary.ravel() for part in by_stack)]),
            signs=tuple(part.signs for part in by_stack),
            lacks_window=jnp.any(jnp.concatenate([np.zeros(1, bool), *(part.lacks_window for part in by_stack)])),
        )

    def signs(self, x: Array, rows: Array, levels: Array) -> tuple[object, ...]:
        """The `Memory.signs` of the states at these levels (ensembles, levels), by the convention."""
        by_stack = []
        for stack, no_signs in zip(self.stacks, self.no_signs(), strict=True):
            arguments = self._arguments_of(stack, x, rows, levels)
            states = jax.vmap(type(stack.tables).states)
            _, signs = states(stack.tables, stack.layout, *arguments, no_signs)
            by_stack.append(signs)
        return tuple(by_stack)

    def no_signs(self) -> tuple[object, ...]:
        """The `Memory.signs` that remember no state, and so ask for the signs of the convention."""
        return tuple(stacked([stack.tables.no_signs(stack.layout)] * len(stack.ensembles)) for stack in self.stacks)


def stackable_groups(
    trees: Mapping[int, object], kind_of: Callable[[int], Hashable] = lambda _: None
) -> tuple[tuple[int, ...], ...]:
    """The numbers of the trees, in groups that can be `stacked`: those of a group have one structure and one kind."""
    groups: dict[Hashable, list[int]] = {}
    for n, tree in trees.items():
        groups.setdefault((kind_of(n), jax.tree.structure(tree)), []).append(n)
    return tuple(map(tuple, groups.values()))


def stacked(trees: Sequence[Tree]) -> Tree:
    """One tree with a first axis over these. Smaller arrays are filled up with zeros, which nothing reads."""

    def of_leaves(*arrays: Array) -> np.ndarray:
        shape = np.max([np.shape(array) for array in arrays], axis=0).astype(int)
        stack = np.zeros((len(arrays), *shape), np.result_type(*arrays))
        for n, array in enumerate(arrays):
            corner = [slice(length) for length in np.shape(array)]
            stack[(slice(n, n + 1), *corner)] = array
        return stack

    return jax.tree.map(of_leaves, *trees)
