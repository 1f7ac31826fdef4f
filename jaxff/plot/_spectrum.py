"""Levels against the volume, phase shifts, and the bands and pulls of a fit."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from jaxff._data.labels import LabelMomentum, Level, Tower, parse_label_momentum
from jaxff._data.samples import deviations
from jaxff._data.units import Spacing, SpacingLike, factor_to
from jaxff._finite_volume.box import Box, frame_in, rebuilt, unpack_all
from jaxff._finite_volume.free import energies_of, free_momenta
from jaxff._geometry.frames import Frame, LatticeFrame, frame_of
from jaxff._geometry.images import images_with_irrep
from jaxff._geometry.little_groups import irrep_name
from jaxff._geometry.momenta import BySquare, checked_momentum, momentum_label
from jaxff._geometry.twists import Twisted, Vector
from jaxff._runtime.checks import positive
from jaxff._runtime.process import progress_bar
from jaxff._runtime.types import Array, Integers, Numbers
from jaxff._scattering.amplitude import Amplitude
from jaxff._spectrum.free_levels import free_levels
from jaxff._spectrum.levels import levels
from jaxff.fitting import Ensemble, Estimate, Result
from jaxff.fitting._parameters import Parameters
from jaxff.plot._common import PARTS, axes_or_new, literal
from jaxff.plot._titles import of_sides, of_twist, set_title
from jaxff.plot._units import ENERGY, LENGTH, energy_label, spacing_or_none, with_unit

LABELLED_PULLS = 45  # the most data whose labels fit beside their pulls


def levels_against_size(
    box: Box,
    amplitude: Amplitude,
    d: Frame,
    irrep: str,
    sizes: Numbers,
    *,
    spacing: SpacingLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The levels of one irrep against L, as dots, over the free levels, dashed.

    Args:
        box: It gives all but L, and so also the ratios of the sides.
        amplitude: An `Amplitude` for its particles.
        d: The total momentum, such as "001" or (0, 0, 1), or a `Twisted`.
        irrep: Its name, such as "A1".
        sizes: A list of L.
        spacing: The lattice spacing in fm, for axes in GeV and fm.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Example::

        >>> ax = jaxff.plot.levels_against_size(box, rho, "000", "T1u", [5, 6, 7])
    """
    frame = frame_in(box, d)
    irrep = irrep_name(frame, irrep)
    lengths = np.sort(positive("sizes", sizes).ravel())
    spacing = spacing_or_none(spacing)
    to_fm, to_gev = factor_to(LENGTH, spacing), factor_to(ENERGY, spacing)
    ax = axes_or_new(ax)
    for L in progress_bar(lengths, desc="volumes"):
        e = np.asarray(levels(rebuilt(box, L=L), amplitude, frame, irrep))
        ax.plot(
            np.full(len(e), L * to_fm), e * to_gev, "o", color="tab:blue", markersize=3 if len(lengths) < 60 else 1.5
        )

    largest = rebuilt(box, L=lengths[-1])
    along = np.linspace(lengths[0], lengths[-1], 200)[:, None]
    # Free levels fall with L, so the largest box has in its range every one that shows in the picture.
    for n, design in enumerate(unpack_all(largest)[0].designs):
        of_channel = frame.of_channel(n)
        momenta = free_momenta(design, of_channel)
        free = np.unique(energies_of(momenta, of_channel, along, design.m1, design.m2), axis=1)  # (sizes, curves)
        of_irrep = free_levels(largest, frame, irrep, channel=n).e
        in_irrep = np.isclose(free[-1][:, None], of_irrep, rtol=1e-12).any(axis=1)
        ax.plot(along * to_fm, free[:, in_irrep] * to_gev, "--", color="0.5", linewidth=0.7, zorder=0)
    ax.set(xlabel=with_unit("$L$", LENGTH, spacing), ylabel=energy_label(spacing))
    ax.set_ylim(box.e_min * to_gev, box.e_max * to_gev)
    integers = d.d if isinstance(d, Twisted) else checked_momentum(cast(Integers, d))
    set_title(ax, f"d = {momentum_label(integers)}, {irrep}", [*of_sides(box.eta), *of_twist(d)])
    return ax


class Subject(NamedTuple):
    """The levels of one panel, which lie on one set of curves against L."""

    d: Twisted
    irrep: str
    eta: Vector
    title: str  # the momentum as a heading has it

    @classmethod
    def of(cls, ensemble: Ensemble, tower: Tower) -> "Subject":
        """That of an ensemble's heading, in its standard orientation."""
        shape = ensemble._shape
        d, irrep, _ = shape.same_tower(tower._replace(irrep=irrep_name(shape.frame(tower.d), tower.irrep)))
        _, twist = shape._twist_of(d)
        return cls(Twisted(d[:3], twist.theta1, twist.theta2), irrep, shape.eta, momentum_label(d))

    @property
    def key(self) -> tuple[LatticeFrame, str]:
        """What two subjects share if a rotation of the whole box takes one to the other, whatever their names are."""
        return min(images_with_irrep(frame_of(self.d, self.eta), self.irrep))

    def holds(self, ensemble: Ensemble, level: Level) -> bool:
        return Subject.of(ensemble, level.tower).key == self.key


def _subject_in(ensembles: Sequence[Ensemble], d: Frame, irrep: str) -> Subject:
    """What a user's d and irrep mean in those ensembles that have such levels. It must be the same in all."""
    written: Twisted | LabelMomentum
    if isinstance(d, str):
        written = parse_label_momentum(d)
    else:
        written = d if isinstance(d, Twisted) else checked_momentum(cast(Integers, d))

    def meaning_in(ensemble: Ensemble) -> Subject:
        if isinstance(written, Twisted):
            name = irrep_name(frame_in(ensemble.box, written), irrep)
            return Subject(written, name, ensemble.box.eta, momentum_label(written.d))
        if isinstance(written, BySquare):  # It is refused outside the periodic cube.
            _, twist = ensemble._shape._twist_of(written)
            frame_in(ensemble.box, Twisted(written, twist.theta1, twist.theta2))
        return Subject.of(ensemble, Tower(written, irrep))

    meanings = []
    refusals = []
    for ensemble in ensembles:
        try:
            meanings.append((ensemble, meaning_in(ensemble)))
        except ValueError as error:  # Only some ensembles may have this twist, or this irrep.
            refusals.append(error)
    if not meanings:
        raise refusals[0]
    measured = [subject for ensemble, subject in meanings if any(subject.holds(ensemble, x) for x in ensemble.levels)]
    first = measured[0] if measured else meanings[0][1]
    if not measured:
        raise ValueError(f"no ensemble has a level in {first.title}/{first.irrep}")
    if any(subject.key != first.key for subject in measured):
        raise ValueError(
            f"the ensembles differ in eta or in the twist of {first.title}, so its levels do not lie on the same "
            "curves: draw each kind of box by itself"
        )
    return first


def spectrum(
    ensembles: Ensemble | Sequence[Ensemble],
    amplitude: Amplitude,
    d: Frame,
    irrep: str,
    *,
    spacing: SpacingLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The measured levels of one irrep, beside `levels_against_size`.

    Args:
        ensembles: A list. The first gives the masses. Those that have such levels must agree in eta and in the twist.
        amplitude: An `Amplitude` for their particles.
        d: The total momentum as the headings have it, such as "001" or "001~a". Or a `Twisted`, for the levels with
            those angles under any name.
        irrep: Its name, such as "A1".
        spacing: The lattice spacing in fm, for axes in GeV and fm.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Example::

        >>> ax = jaxff.plot.spectrum([ensemble], rho, "000", "T1u")
    """
    ensembles = [ensembles] if isinstance(ensembles, Ensemble) else ensembles
    spacing = spacing_or_none(spacing)
    in_one_unit = [(ensemble, 1.0) for ensemble in ensembles]
    subject = _subject_in(ensembles, d, irrep)
    return draw_spectrum(axes_or_new(ax), in_one_unit, ensembles[0].central_box, amplitude, subject, spacing)


def draw_spectrum(
    ax: Axes,
    ensembles: Sequence[tuple[Ensemble, float]],
    box: Box,
    amplitude: Amplitude,
    subject: Subject,
    spacing: Spacing | None,
) -> Axes:
    """Draw `spectrum`. Each ensemble comes with the factor that takes its energies to the units of the box.

    The box gives the masses, and the subject gives the ratios of the sides.
    """
    data = []
    for ensemble, factor in ensembles:
        errors = np.linalg.norm(deviations(ensemble.energies[1:], ensemble.samples.resampling), axis=0)
        for level, e, error in zip(ensemble.levels, ensemble.energies[0], errors, strict=True):
            if subject.holds(ensemble, level):
                data.append((ensemble.sizes[0] / factor, e * factor, error * factor))
    L, e, error = np.array(data).T

    all_energies = np.concatenate([ensemble.energies[0] * factor for ensemble, factor in ensembles])
    margin = 0.12 * np.ptp(all_energies) + 2 * error.max()
    e_min, e_max = max(all_energies.min() - margin, box.e_min), all_energies.max() + margin
    shown = Box(
        L.min(), channels=box.channels, e_min=e_min, e_max=e_max, tol=box.tol, scheme=box.scheme, eta=subject.eta
    )
    sizes = np.linspace(0.85 * L.min(), 1.15 * L.max(), 60)
    levels_against_size(shown, amplitude, subject.d, subject.irrep, sizes, spacing=spacing, ax=ax)
    set_title(ax, f"d = {subject.title}, {subject.irrep}", [*of_sides(subject.eta), *of_twist(subject.d)])
    to_fm, to_gev = factor_to(LENGTH, spacing), factor_to(ENERGY, spacing)
    L, e, error = L * to_fm, e * to_gev, error * to_gev
    # These two empty curves only make entries in the legend.
    ax.plot([], [], "o", color="tab:blue", markersize=2, label="model")
    ax.plot([], [], "--", color="0.5", linewidth=0.7, label="free")
    ax.errorbar(L, e, error, fmt="s", color="black", markerfacecolor="none", markersize=5, capsize=3, label="data")
    ax.legend(fontsize="small", loc="upper right")
    return ax


def phase_shifts(
    e: ArrayLike,
    delta: ArrayLike,
    e_error: ArrayLike | None = None,
    delta_error: ArrayLike | None = None,
    *,
    label: str | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Phase shifts with error bars, drawn in degrees.

    Args:
        e: A list of c.m. energies.
        delta: δ at each, in radians.
        e_error, delta_error: Their errors.
        label: For the legend.
        ax: The axes to draw on; by default new ones.
        style: Further arguments for `Axes.errorbar`.

    Returns:
        The axes.

    Example::

        >>> ax = jaxff.plot.phase_shifts([2.7, 3.0], [0.8, 2.5], delta_error=[0.05, 0.1])
    """
    ax = axes_or_new(ax)
    options: dict[str, Any] = {"fmt": "o", "markersize": 4, "linewidth": 1, "label": label} | style
    error_in_degrees = None if delta_error is None else np.degrees(np.asanyarray(delta_error))
    ax.errorbar(e, np.degrees(np.asanyarray(delta)), error_in_degrees, e_error, **options)
    ax.set(xlabel=r"$E^\star$", ylabel=r"$\delta$ (degrees)")
    return ax


def band(
    result: Result,
    x: ArrayLike,
    function: Callable[[Parameters], Array],
    *,
    label: str | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """A curve from a fit, with its 1σ band.

    Args:
        result: From `Analysis.fit`.
        x: Where it is drawn.
        function: A function of the parameters, with a real value for each of x.
        label: For the legend.
        ax: The axes to draw on; by default new ones.
        style: Further arguments for matplotlib.

    Returns:
        The axes.

    Example::

        >>> e = np.linspace(2.2, 3.5, 100)
        >>> def delta(p):
        ...     return model(p).phase_shift(box, e, 1)
        >>> ax = jaxff.plot.band(result, e, delta, label="fit")
    """
    value, error = result.derive(function)
    if np.iscomplexobj(value) or np.shape(value) != np.shape(x):
        raise ValueError(
            f"function returns {np.asarray(value).dtype} of shape {np.shape(value)}: return a real value for each x"
        )
    return with_band(axes_or_new(ax), x, Estimate(value, error), label=label, **style)


def with_band(ax: Axes, x: ArrayLike, y: Estimate, **style: Any) -> Axes:
    """Draw a real estimate as a line, with a 1σ band of the same colour."""
    (line,) = ax.plot(np.asarray(x), y.value, **style)
    ax.fill_between(
        np.asarray(x), y.value - y.error, y.value + y.error, color=line.get_color(), alpha=0.25, linewidth=0
    )
    return ax


def form_factor(x: ArrayLike, y: Estimate, *, ax: Axes | None = None) -> Axes:
    """An estimate with its 1σ band. A complex one gets two curves.

    Args:
        x: Where it is drawn.
        y: From `derive`, with a value for each of x.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Example::

        >>> Q2 = np.linspace(0, 2, 20)
        >>> ax = jaxff.plot.form_factor(Q2, result.derive(lambda p: jaxff.Monopole(p["mass"])(Q2)))
    """
    ax = axes_or_new(ax)
    largest_imaginary = np.nanmax(np.abs(np.imag(y.value)), initial=0)
    if largest_imaginary <= 1e-9 * np.nanmax(np.abs(y.value), initial=0):  # It is real, up to rounding.
        return with_band(ax, x, Estimate(np.real(y.value), np.real(y.error)))
    for name, part in PARTS.values():
        with_band(ax, x, Estimate(part(y.value), part(y.error)), label=name)
    ax.legend(fontsize="small")
    return ax


def pulls(result: Result, *, ax: Axes | None = None) -> Axes:
    """(data − model)/error for each datum. Up to 45 are labelled.

    Args:
        result: From `Analysis.fit`.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Example::

        >>> ax = jaxff.plot.pulls(result)
    """
    ax = axes_or_new(ax)
    n = np.arange(len(result.labels))
    for width, shade in ((2, "0.94"), (1, "0.85")):
        ax.axvspan(-width, width, color=shade, zorder=0)
    ax.plot(result.pulls, n, "o", markersize=4)
    if len(n) <= LABELLED_PULLS:
        ax.set_yticks(n, [literal(label) for label in result.labels], fontsize="x-small")
    else:
        ax.set_ylabel("datum, in the order of the report")
    ax.set(xlabel="(data − model)/error", ylim=(len(n) - 0.5, -0.5), title=f"χ²/dof = {result.chi2:.1f}/{result.dof}")
    return ax
