"""One box with its data.

An `Ensemble` reads the headings of its samples, and turns the columns into what a fit needs: L, the masses and the c.m.
energies in every sample, and the lists of levels and matrix elements. In each shape, `rows` counts the central value,
which is row 0, and then the samples.

The steps have their own modules: labels.py parses headings, shape.py says what their momenta mean, energies.py
converts levels to E*, arguments.py checks the types of settings, limits.py warns of levels outside the formalism, and
columns.py holds what compiled programs take. For matrix elements, measurements.py says what each column holds, and
element_convention.py and renormalisation.py give the factors between those numbers and jaxff's elements.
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
from jaxff._data.columns import Columns, CurrentOf, Factor, Sample, channel_of
from jaxff._data.element_convention import Convention, NormInputs, Parity, checked_element_convention, factor_of
from jaxff._data.energies import Boxes, Given, chosen_levels, lattice_rest_energy, listed_irreps
from jaxff._data.helicity import check_helicity_weights
from jaxff._data.labels import Element, Heading, Label, Level, Produced, levels_of, parse_label
from jaxff._data.limits import four_particle_notes, range_warnings
from jaxff._data.measurements import Combinations, measurements_of
from jaxff._data.readout import Measurement
from jaxff._data.renormalisation import by_key, check_currents, factor_for
from jaxff._data.samples import Samples
from jaxff._data.shape import Shape, Twists
from jaxff._data.shape_checks import check_label, check_settings, check_spellings
from jaxff._data.shifts import Reference
from jaxff._finite_volume.box import Box, rebuilt, unpack_all, with_tables_of
from jaxff._finite_volume.design import Leaves, energies
from jaxff._runtime.checks import numbers, positive, refuse
from jaxff._runtime.types import Array, Number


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
            parameter. Or a dict of those by letter, such as "J", or by component, such as "J0", with "Js" for all
            spatial ones.
        convention: The `Convention` of the matrix elements, if they are Euclidean or their states have another norm.
        combinations: From a column's name to the sum of elements that it holds, as a dict from their headings to real
            or complex weights. The columns re(name), im(name) and abs(name) hold its parts.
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
        twists: From a name to a `Twisted`, whose angles belong to the states that name it, as "001~a/A1/0" names "a".
            Its d plays no part, and a dict of `theta1` and `theta2` serves too. The name "" is for the two-particle
            states that name none, which are otherwise periodic.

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
    convention: Convention = Convention()
    combinations: Combinations | None = None
    inelastic: float | None = None
    exchange: float | None = None
    constants: Mapping[str, float] = field(default_factory=dict)
    q2: bool = False
    dispersion: str = "continuum"
    shifts: bool = False
    shift_from: Mapping[str, Reference] | None = None
    twists: Twists | None = None

    def __post_init__(self) -> None:
        volume, _ = unpack_all(self.box)
        if not isinstance(self.samples, Samples):
            raise TypeError(f"samples = {self.samples!r}: give Samples, or read them with jaxff.io.read_samples")
        object.__setattr__(self, "constants", checked_constants(self.constants))
        if twice := [name for name in self.constants if name in self.samples.names]:
            raise ValueError(f"{twice[0]!r} is both a constant and a column: keep one")
        object.__setattr__(self, "convention", checked_element_convention(self.convention))
        self._check_arguments()
        self._check_frames()
        # Fits trace the masses, so the tables must have room for those of every sample from the start.
        for_all_samples = self.box.replace(L=self.sizes, masses=self.mass_samples.transpose(1, 2, 0))
        object.__setattr__(self, "box", with_tables_of(self.box, for_all_samples))
        for level, e in self._energies.items():
            energies(volume.designs[0], f"a sample of {level}", e)  # This refuses energies outside the box's range.
            if channel_of(level.tower, self._columns.channel_names) and self.q2:
                raise ValueError(f"q2 means q*² of the first channel, and {level} is of another: give energies")
        if absent := [level for level in self.pinned if level not in map(self._shape.same_level, self.levels)]:
            raise ValueError(f"{absent[0]} is pinned, but is none of the levels {', '.join(map(str, self.levels))}")
        self._check_combinations()

    def _check_arguments(self) -> None:
        self._given.check(len(self.box.channels), self.anisotropy is not None)
        check_one_positive("inelastic", self.inelastic, "energy")
        check_one_positive("exchange", self.exchange, "mass")
        check_by_name("pins", self.pins, '{"002/E/0": 0.31}')
        if self.particles is not None:
            check_by_name("particles", self.particles, '{"pi": 0.14}')
        check_factors("the mass", self.particles)
        check_factors("renormalisation", self.renormalisation)
        by_key(self.renormalisation)
        if self.masses is not None:
            check_mass_columns(self.masses, len(self.box.channels))

    def _check_frames(self) -> None:
        """Refuse a heading whose twist or irrep this box does not have, and d² outside the periodic cube."""
        check_spellings(self.samples, self._shape)
        check_settings(self._shape, "pins", self.pins)
        check_settings(self._shape, "shift_from", self.shift_from or {})
        check_settings(self._shape, "irreps", [] if self.irreps is None else listed_irreps(self.irreps))
        labels = [parse_label(name) for name in self.samples.names if "/" in name]
        for label in [*labels, *(term for column in self._all_measurements for term in column.terms)]:
            check_label(self.box, self._shape, label)
        check_helicity_weights(self.combinations, self._shape)

    @cached_property
    def _shape(self) -> Shape:
        return Shape.of(self.box.eta, self.twists)

    def _check_combinations(self) -> None:
        """Refuse a faulty combination, and a setting that takes the column of one for a mass or a factor."""
        data = {column.name for column in self._all_measurements}
        z = self.renormalisation
        named = [self.anisotropy, *(z.values() if isinstance(z, Mapping) else [z]), *(self.particles or {}).values()]
        named += [] if self.masses is None else [name for pair in self.masses for name in pair]
        if clash := [name for name in named if isinstance(name, str) and "/" not in name and name in data]:
            raise ValueError(f"the column {clash[0]!r} is both a combination and a mass or a factor: rename one")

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
        boxes = Boxes(self.sizes, self.box.channels, self.mass_samples, self._shape)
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
    def _all_measurements(self) -> list[Measurement]:
        has_spin = any(any(channel.spins) for channel in self.box.channels)
        return measurements_of(self.samples.names, self.combinations, self.convention, has_spin)

    @cached_property
    def _measurements(self) -> list[Measurement]:
        """The columns of matrix elements, less those with a level that `irreps` and `window` leave out."""
        labels = [parse_label(name) for name in self.samples.names if "/" in name]
        # An element whose level is no column at all stays in, so that it is refused by name and not dropped.
        all_levels = {self._shape.same_level(label) for label in labels if isinstance(label, Level)}
        left_out = all_levels - set(map(self._shape.same_level, self.levels))
        return [
            column
            for column in self._all_measurements
            if not left_out & {self._shape.same_level(level) for term in column.terms for level in levels_of(term)}
        ]

    @cached_property
    def _headings(self) -> list[Label]:
        """The heading of each of those columns or, for a combination, of each of its terms."""
        headings: list[Label] = []
        for column in self._measurements:
            headings += column.terms if column.combination else [parse_label(column.name)]
        return list(dict.fromkeys(headings))

    @cached_property
    def elements(self) -> list[Element]:
        """The 2 → 2 matrix elements, with the terms of combinations."""
        return [label for label in self._headings if isinstance(label, Element)]

    @cached_property
    def produced(self) -> list[Produced]:
        """The 0 → 2 and 1 → 2 matrix elements, with the terms of combinations."""
        return [label for label in self._headings if isinstance(label, Produced)]

    def mass_of(self, particle: str, row: Array) -> Number:
        """The mass of an initial particle, in the sample with these columns.

        :meta private:
        """
        return self._columns.mass(particle, self.particles.get(particle, particle), row)

    @cached_property
    def _checked_renormalisation(self) -> Factor | Mapping[str, Factor]:
        """The renormalisation, checked on first use. An ensemble without fitted elements may share it with others."""
        check_currents(self.renormalisation, [term for column in self._all_measurements for term in column.terms])
        return self.renormalisation

    def renormalisation_of(self, current: str, component: Sequence[int] = ()) -> Factor:
        """The number, column or parameter for the current of this letter, or for one component of it.

        :meta private:
        """
        return factor_for(self._checked_renormalisation, current, component)

    def renormalisation_in(
        self, current: str, row: Array, parameters: Mapping[str, Number], component: Sequence[int] = ()
    ) -> Number:
        """The value of a current's renormalisation in the sample with these columns, at these parameters.

        :meta private:
        """
        return self._columns.renormalisation(current, self.renormalisation_of(current, component), row, parameters)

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
            pins[self._shape.same_level(level)] = float(positive(f"the pin of {name}", e))
        return pins

    @property
    def warnings(self) -> list[str]:
        """What lies outside the range of the formalism: a small box, and levels below a cut or above `inelastic`."""
        central = {level: e[0] for level, e in self._energies.items()}
        shortest_side = self.sizes[0] * min(self.box.eta)
        return range_warnings(self.central_box.channels, shortest_side, central, self.exchange, self.inelastic)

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
        return Columns(names, tuple(self.levels), species, channel_names, self._shape)


def element_factors(ensemble: Ensemble, label: Heading, parity: Parity, parameters: Mapping[str, Number]) -> np.ndarray:
    """The complex factor (rows,) from jaxff's element to the measured one: that of the convention, over Z."""
    columns = ensemble._rows.T  # It stands for one row, each of whose entries is an array over the samples.

    def rest_energy(level: Level) -> np.ndarray:
        place = ensemble.column_of(level)
        if ensemble.dispersion != "lattice":
            return ensemble.energies[:, place]
        values = ensemble.samples[str(ensemble.levels[place])]
        return lattice_rest_energy(values, level, ensemble._given, ensemble.sizes, ensemble._shape)

    def mass(particle: str) -> np.ndarray:
        return np.asarray(ensemble.mass_of(particle, columns))

    z = np.asarray(ensemble.renormalisation_in(label.current, columns, parameters, label.component))
    refuse("a sample of the renormalisation", z, z == 0, "leaves no current: give a factor that is not 0")
    measured = NormInputs(ensemble.sizes, ensemble._shape, rest_energy, mass, ensemble.dispersion)
    return factor_of(ensemble.convention, label, parity, measured) / z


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
    data = {column.name for column in ensemble._all_measurements}
    by_name = zip(ensemble._columns.names, ensemble._rows.T, strict=True)
    return {name: column for name, column in by_name if "/" not in name and name not in data}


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
