"""One box with its data.

An `Ensemble` reads the headings of its samples, and turns the columns into what a fit needs: L, the masses and the c.m.
energies in every sample, and the lists of levels and matrix elements. In each shape, `rows` counts the central value,
which is row 0, and then the samples.

The steps have their own modules: labels.py parses headings, energies.py converts levels to E*, arguments.py checks the
types of settings, limits.py warns of levels outside the formalism, and columns.py holds what compiled programs take.
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property

import numpy as np

from jaxff._data.arguments import (
    check_by_name,
    check_factors,
    check_mass_columns,
    check_one_positive,
    checked_constants,
)
from jaxff._data.columns import Columns, CurrentOf, Factor, Sample, channel_of, same_level
from jaxff._data.energies import Boxes, Given, chosen_levels
from jaxff._data.labels import Element, Label, Level, Produced, parse_label
from jaxff._data.limits import four_particle_notes, range_warnings
from jaxff._data.samples import Samples
from jaxff._data.shifts import Reference
from jaxff._finite_volume.box import Box, rebuilt, unpack_all, with_tables_of
from jaxff._finite_volume.design import Leaves, energies
from jaxff._runtime.checks import numbers, positive, refuse
from jaxff._runtime.types import Array, Number


def levels_of(label: Label) -> list[Level]:
    """The levels that a column needs."""
    if isinstance(label, Element):
        return [label.final, label.initial]
    return [label if isinstance(label, Level) else label.final]


@dataclass(frozen=True)
class Ensemble:
    """A box and the samples measured in it. Different ensembles are statistically independent.

    A column "001/A1/0" holds a level (d/irrep/level). A column "001/E/0/1<J2>000/T1u/0/2" holds a matrix element
    (final, Lorentz indices, initial; the fourth field of a state is its row), between levels that are columns too. The
    initial state may also be "vac", or a particle and its momentum, as "pi@001"; and the whole may be wrapped in
    abs(…), re(…) or im(…). Any letter names a current. Spectra that do not mix are told apart by a channel's name or
    number before a state, as in "pp:000/A1g/0". A column "L" lets L vary by sample.

    Args:
        box: A `Box`.
        samples: `Samples` with such columns.
        current: For 2 → 2 elements: a `Current`, a list with one for each channel, a dict of those by letter, or a
            function that builds any of these from a dict of one sample's columns.
        box_frame: Whether the levels are energies in the frame of the box, and not c.m. energies.
        name: For reports.
        masses: The columns of each channel's two masses, with None for a fixed one. With one channel they may simply be
            called "m1" and "m2", and "m1" alone sets two equal masses.
        anisotropy: The column of ξ. The box then has L = ξ × sites, which varies with it.
        irreps: Which to fit, such as ["000/G1u", "G"].
        window: The lowest and the highest central E* to fit.
        pins: From a level's column to an energy: the fit takes the model's level nearest to that.
        particles: The mass of each initial particle, as a number or a column.
        renormalisation: The factor from the data to the physical current: a number, the name of a column or of a fitted
            parameter, or a dict of those by letter.
        inelastic: The c.m. energy at which a channel opens that the box lacks. Levels above it get a warning.
        exchange: The mass of the lightest particle that the two hadrons can exchange, such as the pion's for two
            nucleons. The exchange makes a cut below threshold, where the quantization condition fails.
        constants: Numbers that a model can read beside the columns, such as {"a": 0.05}; see `Analysis`.
        q2: Whether a level's column holds q*² of the first channel.
        dispersion: With "lattice", everything is in lattice units, and q* follows from cosh E* = cosh E − 2 Σ
            sin²(P_i/2) and cosh E_n = cosh m_n + 2 sin²(q*/2).
        shifts: Whether a level's column holds its energy less that of a free level: by default the one of the same
            number in its irrep, counted from 0 as `free_levels` lists them, each as often as its multiplicity. Every
            sample adds the free energy of its own masses and L. With `box_frame`, both energies are in that frame.
        shift_from: From a level's column to another free level. That is a number, or the squared momenta of particles
            1 and 2 in units of 2π/L, such as (1, 0); with several channels, such as ("piSigma", 1, 0).

    Example::

        >>> print(*fitting.Ensemble(box, samples, window=(2.0, 3.0)).levels)
        000/T1u/0 001/E/0
    """

    box: Box
    samples: Samples
    _: KW_ONLY
    current: CurrentOf | None = None
    box_frame: bool = False
    name: str = ""
    masses: Sequence[Sequence[str | None]] | None = None
    anisotropy: str | None = None
    irreps: Sequence[str] | None = None
    window: Sequence[float] | None = None
    pins: Mapping[str, float] = field(default_factory=dict)
    particles: Mapping[str, Factor] = field(default_factory=dict)
    renormalisation: Factor | Mapping[str, Factor] = 1.0
    inelastic: float | None = None
    exchange: float | None = None
    constants: Mapping[str, float] = field(default_factory=dict)
    q2: bool = False
    dispersion: str = "continuum"
    shifts: bool = False
    shift_from: Mapping[str, Reference] | None = None

    def __post_init__(self) -> None:
        volume, _ = unpack_all(self.box)
        if not isinstance(self.samples, Samples):
            raise TypeError(f"samples = {self.samples!r}: give Samples, or read them with jaxff.io.read_samples")
        object.__setattr__(self, "constants", checked_constants(self.constants))
        if twice := [name for name in self.constants if name in self.samples.names]:
            raise ValueError(f"{twice[0]!r} is both a constant and a column: keep one")
        self._check_arguments()
        # Fits trace the masses, so the tables must have room for those of every sample from the start.
        for_all_samples = self.box.replace(L=self.sizes, masses=self.mass_samples.transpose(1, 2, 0))
        object.__setattr__(self, "box", with_tables_of(self.box, for_all_samples))
        for level, e in self._energies.items():
            energies(volume.designs[0], f"a sample of {level}", e)  # This refuses energies outside the box's range.
            if channel_of(level.tower, self._columns.channel_names) and self.q2:
                raise ValueError(f"q2 means q*² of the first channel, and {level} is of another: give energies")
        if absent := [level for level in self.pinned if level not in map(same_level, self.levels)]:
            raise ValueError(f"{absent[0]} is pinned, but is none of the levels {', '.join(map(str, self.levels))}")

    def _check_arguments(self) -> None:
        self._given.check(len(self.box.channels), self.anisotropy is not None)
        check_one_positive("inelastic", self.inelastic, "energy")
        check_one_positive("exchange", self.exchange, "mass")
        check_by_name("pins", self.pins, '{"002/E/0": 0.31}')
        if self.particles is not None:
            check_by_name("particles", self.particles, '{"pi": 0.14}')
        check_factors("the mass", self.particles)
        check_factors("renormalisation", self.renormalisation)
        if self.masses is not None:
            check_mass_columns(self.masses, len(self.box.channels))

    def _column(self, name: str | None, otherwise: Number) -> np.ndarray:
        """The named column (rows,) or, without a name, the same number in every row."""
        return np.full(len(self.samples) + 1, float(otherwise)) if name is None else self.samples[name]

    @cached_property
    def leaves(self) -> dict[str, np.ndarray]:
        """The columns "L", "m1" and "m2".

        :meta private:
        """
        names: list[str] = [name for name in ("L", "m1", "m2") if name in self.samples.names]
        columns = {name: self.samples[name] for name in names}
        channel = self.box.channels[0]
        if "m1" in columns and channel.m1 == channel.m2:
            return {"m2": columns["m1"]} | columns  # Equal masses stay equal, unless "m2" is a column too.
        return columns

    @cached_property
    def sizes(self) -> np.ndarray:
        """L in the central value and in each sample; shape (rows,)."""
        if self.anisotropy is None:
            return self._column("L" if "L" in self.leaves else None, self.box.L)
        if not isinstance(self.anisotropy, str) or "L" in self.leaves:
            raise ValueError(
                f"anisotropy = {self.anisotropy!r}: build the Box with L = ξ × sites, and name a column here only "
                'if ξ varies by sample and there is no column "L"'
            )
        # L = ξ × sites, and the box was built with the central ξ.
        xi = self.samples[self.anisotropy]
        return float(self.box.L) * xi / xi[0]

    @cached_property
    def mass_samples(self) -> np.ndarray:
        """The two masses of each channel, in the central value and in each sample; shape (rows, channels, 2)."""
        channels = self.box.channels
        pairs = []
        if self.masses is None:
            if len(channels) > 1 and {"m1", "m2"} & set(self.leaves):
                raise ValueError('with several channels, columns "m1" and "m2" are ambiguous: give masses=[...]')
            for channel in channels:
                m1 = self.leaves.get("m1", self._column(None, channel.m1))
                m2 = self.leaves.get("m2", self._column(None, channel.m2))
                pairs.append([m1, m2])
        else:
            for channel, (name_1, name_2) in zip(channels, self.masses, strict=True):
                pairs.append([self._column(name_1, channel.m1), self._column(name_2, channel.m2)])
        return np.transpose(pairs, (2, 0, 1))

    @cached_property
    def box_varies(self) -> bool:
        """Whether L or a mass differs between samples."""
        return bool(np.ptp(self.sizes) or np.ptp(self.mass_samples, axis=0).any())

    @cached_property
    def central_box(self) -> Box:
        """The box with the central L and masses."""
        return self.box.replace(L=self.sizes[0], masses=self.mass_samples[0].tolist())

    @cached_property
    def _rows(self) -> np.ndarray:
        """All numbers that a model can read, (rows, columns + constants), in the order of `Columns.names`."""
        constants = np.tile(list(self.constants.values()), (len(self.samples.rows), 1))
        return np.c_[self.samples.rows, constants]

    @property
    def _central_columns(self) -> dict[str, Number]:
        """The central value of each column and constant, by name."""
        return dict(zip(self._columns.names, self._rows[0], strict=True))

    @property
    def _given(self) -> Given:
        """The settings that say what the numbers in a level's column are."""
        return Given(self.box_frame, self.q2, self.dispersion, self.shifts, self.shift_from)

    @cached_property
    def _energies(self) -> dict[Level, np.ndarray]:
        """E* (rows,) of each level that `irreps` and `window` keep."""
        boxes = Boxes(self.sizes, self.box.channels, self.mass_samples)
        return chosen_levels(self.samples, self._given, boxes, self.irreps, self.window)

    @cached_property
    def levels(self) -> list[Level]:
        """The measured levels."""
        return list(self._energies)

    @cached_property
    def energies(self) -> np.ndarray:
        """The c.m. energies of `levels`, in the central value and in each sample; shape (rows, levels)."""
        return np.stack(list(self._energies.values()), axis=1)

    @cached_property
    def _measured(self) -> list[Label]:
        """All labels, less the matrix elements of levels that `irreps` and `window` leave out."""
        labels = [parse_label(name) for name in self.samples.names if "/" in name]
        # An element whose level is no column at all stays in, so that it is refused by name and not dropped.
        all_levels = {same_level(label) for label in labels if isinstance(label, Level)}
        left_out = all_levels - set(map(same_level, self.levels))
        return [label for label in labels if not left_out & set(map(same_level, levels_of(label)))]

    @cached_property
    def elements(self) -> list[Element]:
        """The 2 → 2 matrix elements."""
        return [label for label in self._measured if isinstance(label, Element)]

    @cached_property
    def produced(self) -> list[Produced]:
        """The 0 → 2 and 1 → 2 matrix elements."""
        return [label for label in self._measured if isinstance(label, Produced)]

    def mass_of(self, particle: str, row: Array) -> Number:
        """The mass of an initial particle, in the sample with these columns.

        :meta private:
        """
        return self._columns.mass(particle, self.particles.get(particle, particle), row)

    def renormalisation_of(self, current: str) -> Factor:
        """The number, column or parameter for the current of this letter.

        :meta private:
        """
        factor = self.renormalisation
        if isinstance(factor, Mapping):
            present = {label.current for label in self._measured if not isinstance(label, Level)}
            if unknown := [name for name in factor if str(name).upper() not in present]:
                raise ValueError(
                    f"renormalisation has {unknown[0]!r}, but the currents are {', '.join(sorted(present))}"
                )
            by_letter = {str(name).upper(): z for name, z in factor.items()}
            factor = by_letter.get(current, 1.0)
        if isinstance(factor, str):
            return factor
        z = float(numbers("renormalisation", factor))
        refuse("renormalisation", z, z == 0, "leaves no current: give a factor that is not 0")
        return z

    def renormalisation_in(self, current: str, row: Array, parameters: Mapping[str, Number]) -> Number:
        """The value of a current's renormalisation in the sample with these columns, at these parameters.

        :meta private:
        """
        return self._columns.renormalisation(current, self.renormalisation_of(current), row, parameters)

    @cached_property
    def pinned(self) -> dict[Level, float]:
        """The energies of `pins`, under the label that all orientations of a level share.

        :meta private:
        """
        pins = {}
        for name, e in self.pins.items():
            level = parse_label(name)
            if not isinstance(level, Level) or numbers(f"the pin of {name}", e).ndim:
                raise ValueError(f"pins has {name!r} = {e!r}: give a level, and the energy of the model's level")
            pins[same_level(level)] = float(positive(f"the pin of {name}", e))
        return pins

    @property
    def warnings(self) -> list[str]:
        """What lies outside the range of the formalism: a small box, and levels below a cut or above `inelastic`."""
        central = {level: e[0] for level, e in self._energies.items()}
        return range_warnings(self.central_box.channels, self.sizes[0], central, self.exchange, self.inelastic)

    @property
    def notes(self) -> list[str]:
        """A note on levels at which four particles can be made, unless the `inelastic` threshold has been stated."""
        return four_particle_notes(self.central_box.channels, self.energies[0], self.exchange, self.inelastic)

    def column_of(self, level: Level) -> int:
        """Where the energy of a state is found: under its own label, or that of another orientation.

        :meta private:
        """
        return self._columns.column_of(level)

    @cached_property
    def _columns(self) -> Columns:
        names = (*self.samples.names, *self.constants)
        species = tuple(channel.species for channel in self.box.channels)
        channel_names = tuple(channel.name for channel in self.box.channels)
        return Columns(names, tuple(self.levels), species, channel_names)


def sampled_leaves(ensemble: Ensemble, rows: int) -> list[Leaves]:
    """The traced numbers of each channel's box, such as L and the masses, with a leading axis over the first `rows`."""
    masses = ensemble.mass_samples[:rows].transpose(1, 2, 0)
    return [
        Leaves(ensemble.sizes[:rows], m1, m2, np.tile(box.limits, (rows, 1, 1)), np.full(rows, box.xi))
        for box, (m1, m2) in zip(unpack_all(ensemble.box)[1], masses, strict=True)
    ]


def samples_of(ensemble: Ensemble) -> Sample:
    """All rows of an ensemble, as one `Sample` with a leading axis."""
    return Sample(ensemble.energies, ensemble._rows, ensemble.sizes, ensemble.mass_samples)


def prefix_of(ensembles: Sequence[Ensemble], n: int) -> str:
    """The text, such as "L24: ", with which a result's labels of the data of ensemble n start."""
    name = ensembles[n].name or (f"ensemble {n}" if len(ensembles) > 1 else "")
    return f"{name}: " if name else ""


def named_columns(ensemble: Ensemble) -> dict[str, np.ndarray]:
    """What a model can read, each (rows,): the constants, and the columns that are no levels or elements."""
    return {
        name: column for name, column in zip(ensemble._columns.names, ensemble._rows.T, strict=True) if "/" not in name
    }


def at_constants(ensemble: Ensemble, constants: Mapping[str, float] | None) -> Ensemble:
    """The ensemble with other values for some constants or columns. If one of those is a mass, the box follows."""
    changed = checked_constants({} if constants is None else constants)
    if not changed:
        return ensemble
    known = named_columns(ensemble)
    if unknown := [name for name in changed if name not in known]:
        raise ValueError(f"{unknown[0]!r} is no constant or column of the ensemble, which has: {', '.join(known)}")
    new_columns = {name: np.full(len(known[name]), x) for name, x in changed.items() if name not in ensemble.constants}
    new_constants = {name: changed.get(name, value) for name, value in ensemble.constants.items()}
    return replace(ensemble, samples=ensemble.samples.assign(new_columns), constants=new_constants)


def with_range(ensemble: Ensemble, low: float, high: float) -> Ensemble:
    """The ensemble in a box whose range reaches at least from the energy `low` to `high`."""
    box = ensemble.box
    if box.e_min <= low and high <= box.e_max:
        return ensemble
    return replace(ensemble, box=rebuilt(box, e_min=min(low, box.e_min), e_max=max(high, box.e_max)))
