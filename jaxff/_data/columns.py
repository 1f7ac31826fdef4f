"""An ensemble in the two parts that compiled programs take: what its columns mean, and the numbers of one sample."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar, cast

import jax
import numpy as np

from jaxff._currents.dirac import Dirac, value_of
from jaxff._currents.one_body import Current, FormFactor
from jaxff._currents.operator import Currents, CurrentsLike, by_channel
from jaxff._data.labels import Level, Tower
from jaxff._finite_volume.design import Volume
from jaxff._geometry.cubic import standard_frame
from jaxff._runtime.checks import positive
from jaxff._runtime.types import Array, Number
from jaxff._runtime.user_code import Facts, Watched, watched
from jaxff._scattering.amplitude import Amplitude, coupled_to
from jaxff._scattering.channels import Channels, Species, channels_with
from jaxff._spectrum.tables import Request

NamedCurrents = CurrentsLike | Mapping[str, CurrentsLike]
CurrentOf = NamedCurrents | Callable[[Mapping[str, Number]], NamedCurrents]
Factor = float | str  # a number, or the name of a column or a parameter
Value = TypeVar("Value")


def same_level(level: Level) -> Level:
    """The label that all orientations of one level share."""
    return level.tower._replace(d=standard_frame(level.d)).level(level.number)


def channel_of(tower: Tower, names: Sequence[str | None]) -> int | None:
    """The number of the channel that its columns name, if they name one."""
    if not tower.channel:
        return None
    numbers = list(map(str, range(len(names))))
    folded = [(name or "").casefold() for name in names]
    for known, given in ((list(names), tower.channel), (folded, tower.channel.casefold()), (numbers, tower.channel)):
        if known.count(given) == 1:
            return known.index(given)
    choices = ", ".join([*filter(None, names), *numbers])
    raise ValueError(f"the columns of {tower} name no one channel of the box: choose from {choices}")


def by_letter(what: str, given: Mapping[str, Value] | Value, current: str) -> Value:
    """One current's entry of a dict. What is no dict belongs to J."""
    entries = (
        {str(name).upper(): value for name, value in given.items()} if isinstance(given, Mapping) else {"J": given}
    )
    if current not in entries:
        raise ValueError(
            f"there are 2 → 2 elements of the current {current}, but {what} is for {', '.join(entries)}: "
            "give a dict with an entry for each letter"
        )
    return entries[current]


def current_of(given: CurrentOf | None, columns: Mapping[str, Number], letter: str) -> CurrentsLike:
    """An ensemble's current in the sample with these columns."""
    if given is None:
        raise ValueError("matrix elements need the single-particle form factors: give the Ensemble a current")
    if callable(given) and not isinstance(given, Current):
        given = given(columns)
    return cast(CurrentsLike, by_letter("the Ensemble's current", given, letter))


class Sample(NamedTuple):
    """One row of an ensemble, or several."""

    e: Array  # (levels,)
    columns: Array
    L: Array
    masses: Array  # (channels, 2)


class SampledParticles(NamedTuple):
    """What infinite-volume physics needs of one sample."""

    channels: Channels
    e_min: Number
    e_max: Number


@dataclass(frozen=True)
class Columns:
    """What an ensemble's columns mean. It holds none of its numbers, so ensembles with equal ones share programs."""

    names: tuple[str, ...]
    levels: tuple[Level, ...]  # in the order of `Sample.e`
    species: tuple[Species, ...]
    channel_names: tuple[str | None, ...]

    def request(self, volume: Volume, tower: Tower, amplitude: Amplitude) -> Request:
        """For the tables of those levels."""
        channels = coupled_to(amplitude, len(self.species), channel_of(tower, self.channel_names))
        return Request(volume, tower.d, tower.irrep, amplitude.partial_waves, channels=channels)

    def column_of(self, level: Level) -> int:
        """Where the energy of a state is found: under its own label, or that of another orientation."""
        same = [n for n, other in enumerate(self.levels) if same_level(other) == same_level(level)]
        if not same:
            raise ValueError(f"a matrix element needs the energy of {level}, which is no column: add it")
        return self.levels.index(level) if level in self.levels else same[0]

    def particles(self, sample: Sample) -> SampledParticles:
        return SampledParticles(channels_with(self.species, sample.masses), sample.e.min(), sample.e.max())

    def mass(self, particle: str, given: Factor, row: Array) -> Number:
        """Of an initial particle, in the sample with these columns."""
        if not isinstance(given, str):
            return float(positive(f"the mass of {particle}", given))
        if given not in self.names:
            raise ValueError(
                f"the mass of the initial particle {particle} is unknown, as there is no column {given!r}: give it, "
                f"as particles={{{particle!r}: a number or a column}}"
            )
        return row[self.names.index(given)]

    def renormalisation(self, current: str, given: Factor, row: Array, parameters: Mapping[str, Number]) -> Number:
        """Of a current, in the sample with these columns and at these parameters."""
        if not isinstance(given, str):
            return given
        if (given in self.names) == (given in parameters):
            kinds = "both a column and a parameter" if given in parameters else "neither a column nor a parameter"
            raise ValueError(f"the renormalisation of {current} is {given!r}, which is {kinds}: name one of the two")
        return parameters[given] if given in parameters else row[self.names.index(given)]

    def current_now(self, given: CurrentOf | None, letter: str) -> Watched[Currents]:
        """`current_of` as a function of the row, for a program."""

        def of_row(row: Array) -> Currents:
            columns = dict(zip(self.names, row, strict=True))
            return by_channel(current_of(given, columns, letter), len(self.species))

        return watched(of_row, np.zeros(len(self.names)), vertices, np.ones(4), np.ones(4))


def vertices(currents: Currents, p_f: jax.Array, p_i: jax.Array) -> object:
    """All that a program can see of a current, with its form factors at Q² = p_f[0]."""

    def of_factor(f: FormFactor) -> object:
        if isinstance(f, Dirac):
            return [None if own is None else value_of(own, p_f[0]) for own in vars(f).values()]
        return None if f is None else value_of(f, p_f[0])

    def of_current(own: Current) -> object:
        factors = [list(map(of_factor, factors)) for factors in own.form_factors]
        return Facts((type(own), own.degree, own.traceless)), factors, [tensor(p_f, p_i) for tensor in own.tensors]

    within = [None if own is None else of_current(own) for own in currents.each]
    return within, [(Facts((line.final, line.initial)), of_current(line.current)) for line in currents.transitions]
