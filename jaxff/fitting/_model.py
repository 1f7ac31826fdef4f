"""The user's model as functions of a flat vector of parameters, in the form in which compiled programs take them.

A user's function may read a *row*: the constants of an ensemble, and those columns of one sample that are no data. A
program gets these numbers behind the parameters, in one vector x.

All fits share their compiled programs, and tell models apart by what they compute, not by their identity. So each
function is `watched`: it is traced once through a *probe*, which calls it in every way that a program will.
"""

import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypeVar, cast

import jax
import numpy as np

from jaxff._currents.multipoles.terms import Multipoles
from jaxff._currents.named.smooth import Smooth
from jaxff._currents.transition import WDf
from jaxff._data.columns import by_letter
from jaxff._data.ensemble import Ensemble, named_columns
from jaxff._form_factors.moments import Moments
from jaxff._production.sources import Source, Timelike, listed_sources, source_for
from jaxff._runtime.arrays import xp
from jaxff._runtime.types import AnyArray, Array, Number
from jaxff._runtime.user_code import Facts, Watched, watched
from jaxff._scattering.amplitude import Amplitude
from jaxff._scattering.blocks import Block
from jaxff._scattering.channels import Channels
from jaxff.fitting._parameters import Parameters, Unravel
from jaxff.fitting._wording import some

Ansatz = Smooth | Multipoles | Moments | WDf
Made = TypeVar("Made")
_USUAL_ARGUMENTS = {"amplitude": 1, "smooth": 1, "w_df": 3, "sources": 1}  # of each function, without a row


class _Row(dict[str, Number]):
    """A row, which explains itself if a function asks for a name that it lacks."""

    def __missing__(self, name: str) -> Number:
        raise ValueError(
            f"the model reads {name!r}, but the constants and columns that every ensemble has are: "
            f"{some(self) or 'none'}. Give it to each, as Ensemble(constants={{{name!r}: …}})"
        )


def _takes_row(function: object, usual: int) -> bool:
    """Whether a function has one argument more than usual. One with a default counts only if it is called `row`."""
    if not callable(function):
        return False
    try:
        arguments = inspect.signature(function).parameters.values()
    except ValueError:  # A builtin may have no signature.
        return False
    positional_kinds = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
    positional = [argument for argument in arguments if argument.kind in positional_kinds]
    if len(positional) <= usual:
        return False
    extra = positional[usual]
    return extra.default is extra.empty or extra.name == "row"


class Functions(NamedTuple):
    """What `Analysis` was given, each as a function of the parameters. Those that take a row too need `at` first."""

    amplitude: Amplitude | Callable[..., Amplitude]
    smooth: Callable[..., Ansatz | Mapping[str, Ansatz]] | None
    w_df: Callable[..., Array] | None
    sources: Callable[..., Source | Sequence[Source]] | None

    @property
    def with_row(self) -> list[str]:
        """The names of the functions that take a row."""
        return [name for name, function in self._asdict().items() if _takes_row(function, _USUAL_ARGUMENTS[name])]

    def at(self, row: Mapping[str, Number]) -> "Functions":
        """The functions with this row bound to them, so that each takes only its usual arguments."""

        def bound(function: Callable[..., Made]) -> Callable[..., Made]:
            return lambda *arguments: function(*arguments, _Row(row))

        return self._replace(**{name: bound(getattr(self, name)) for name in self.with_row})  # type: ignore[arg-type]

    def amplitude_at(self, parameters: Parameters) -> Amplitude:
        amplitude = self.amplitude(parameters) if callable(self.amplitude) else self.amplitude
        if not isinstance(amplitude, Amplitude):
            raise TypeError(
                f"amplitude gives {amplitude!r}: pass an Amplitude, or a function from the parameters to one"
            )
        return amplitude

    def ansatz_at(self, parameters: Parameters, current: str) -> Ansatz:
        """The ansatz for the current of this letter: W_df if that was given, and else A."""
        if self.w_df is not None:
            return by_letter("w_df", partial(self.w_df, parameters), current)
        assert self.smooth is not None
        return cast(Ansatz, by_letter("smooth", self.smooth(parameters), current))

    def sources_at(self, parameters: Parameters) -> list[Source]:
        return [] if self.sources is None else listed_sources(self.sources(parameters))


class Known(NamedTuple):
    """What the model reads of one ensemble. A program takes it behind the parameters, in one vector."""

    values: np.ndarray  # (rows, names)

    @property
    def varies(self) -> bool:
        """Whether any of it differs between the samples."""
        return bool(np.ptp(self.values, axis=0).any())

    def behind(self, x: AnyArray, rows: np.ndarray | int = 0) -> AnyArray:
        """The parameters (..., parameters), with the values of those samples appended."""
        known = np.broadcast_to(self.values[rows], (*x.shape[:-1], self.values.shape[1]))
        return cast(AnyArray, xp.concatenate([x, known], axis=-1))


class Model:
    """The user's functions, as functions of a vector x that holds the parameters and then what is `known`.

    The methods that end in `_now` give a function as it is at this moment, as an argument for a program.
    """

    def __init__(
        self, names: tuple[str, ...], unravel: Unravel, given: Functions, ensembles: Sequence[Ensemble]
    ) -> None:
        if given.smooth is not None and given.w_df is not None:
            raise ValueError("give either smooth (A of the on-shell form) or w_df, not both")
        if given.sources is not None and not callable(given.sources):
            raise TypeError(f"sources = {given.sources!r}: give a function from the parameters to a list of sources")
        self.names = names
        self._unravel = unravel
        self.given = given
        shared_names = set.intersection(*(set(named_columns(ensemble)) for ensemble in ensembles))
        self._row_names = sorted(shared_names) if given.with_row else []
        self._any_x = np.zeros(len(names) + len(self._row_names))  # Tracing needs only its shape.
        self.on_shell = given.w_df is None
        self.fits_energies = callable(given.amplitude)
        self.fits_elements = bool(given.smooth or given.w_df)
        self.fits_sources = given.sources is not None

    def check_has_data(self, ensembles: Sequence[Ensemble]) -> None:
        """Refuse a function that has no data to describe, and a model in which nothing is fitted."""
        if self.fits_elements and not any(ensemble.elements for ensemble in ensembles):
            raise ValueError(
                "there is an ansatz for W_df, but no column is a matrix element, headed as in 001/A1/0<J0>000/A1g/0"
            )
        if self.fits_sources and not any(ensemble.produced for ensemble in ensembles):
            raise ValueError("there are sources, but no column is headed as in 001/E/0/0<J1>vac or 001/E/0/0<J2>pi@000")
        if not (self.fits_elements or self.fits_sources or self.fits_energies):
            raise ValueError(
                "nothing depends on the parameters: make amplitude a function of them, or give smooth, w_df or sources"
            )

    def known(self, ensemble: Ensemble) -> Known:
        """The row of each sample of an ensemble. It is empty if no function takes a row."""
        columns = named_columns(ensemble)
        by_name = np.reshape([columns[name] for name in self._row_names], (-1, len(ensemble.sizes)))
        return Known(by_name.T)

    def _at(self, x: Array) -> Functions:
        """The functions, with the row that stands behind the parameters in x."""
        row = {name: x[place] for place, name in enumerate(self._row_names, start=len(self.names))}
        return self.given.at(row)

    def amplitude(self, x: Array) -> Amplitude:
        return self._at(x).amplitude_at(self._unravel(x))

    def _ansatz(self, x: Array, current: str) -> Ansatz:
        return self._at(x).ansatz_at(self._unravel(x), current)

    def _source(self, x: Array, current: str, particle: str | None) -> Source:
        return source_for(self._at(x).sources_at(self._unravel(x)), current, particle)

    def amplitude_now(self, dtype: type = float) -> Watched[Amplitude]:
        """The amplitude, for a program that works at energies of this type."""
        return watched(self.amplitude, self._any_x, partial(_compiled_blocks, dtype=dtype))

    def ansatz_now(self, current: str) -> Watched[Ansatz]:
        """The ansatz for the current of this letter: A if the model is `on_shell`, and else W_df."""

        def probe(ansatz: Ansatz, x: jax.Array, p_f: jax.Array, p_i: jax.Array) -> object:
            # Components of the two momenta stand for s_f, s_i and Q², since only their types matter.
            if isinstance(ansatz, Smooth | Multipoles):
                return _coefficients(ansatz, p_f[0], p_i[0], p_f[1])
            if not isinstance(ansatz, Moments):  # It is W_df itself.
                return ansatz(p_f, p_i)
            # Moments are taken at a pole, where the energy is complex.
            facts = Facts((ansatz.l, ansatz.sheet, tuple(ansatz.values), tuple(np.ravel(ansatz.signs or ()))))
            rest = ansatz.rest and [_coefficients(ansatz.rest, s, s, p_f[1]) for s in (p_f[0], p_f[0] + 0j)]
            return facts, dict(ansatz.values), ansatz.guess, rest, _compiled_blocks(self.amplitude(x), complex)

        function = partial(self._ansatz, current=current)
        return watched(function, self._any_x, probe, self._any_x, np.ones(4), np.ones(4))

    def source_now(self, current: str, particle: str | None, channels: Channels) -> Watched[Source]:
        """The source for a current that acts on this particle, or on the vacuum if that is None."""

        def probe(source: Source, x: jax.Array, channels: Channels, p_f: jax.Array, p_i: jax.Array | None) -> object:
            amplitude = self.amplitude(x)
            if type(source) is not Timelike or source.omnes is None:
                return source.vector(channels, amplitude, p_f, p_i)
            # The Omnès function is long to trace, and follows from its cutoff and the amplitude.
            without_omnes = dataclasses.replace(source, omnes=None)
            vector = without_omnes.vector(channels, amplitude, p_f, p_i)
            return vector, source.omnes, _compiled_blocks(amplitude, complex)

        function = partial(self._source, current=current, particle=particle)
        p_i = None if particle is None else np.ones(4)
        return watched(function, self._any_x, probe, self._any_x, channels, np.ones(4), p_i)


def _compiled_blocks(amplitude: Amplitude, dtype: type) -> list[Block]:
    """The probe of an amplitude: its blocks as a program calls them, at energies of this type."""
    return [block.compiled(dtype) for block in amplitude.blocks]


def _coefficients(smooth: Smooth | Multipoles, s_f: jax.Array, s_i: jax.Array, Q2: jax.Array) -> object:
    """The probe of an ansatz for A: which terms it has, and the value of each coefficient."""
    values = [
        coefficient(s_f, s_i, Q2) if callable(coefficient) else coefficient
        for coefficient in smooth.coefficients.values()
    ]
    return Facts((type(smooth), smooth.conserved, tuple(smooth.coefficients))), values
