"""The tables of a report that are about the fit itself: its χ², its parameters, its units and its data."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxff._data.ensemble import prefix_of
from jaxff._data.units import Spacing, factor_to, fm, gev
from jaxff._geometry.frames import CUBE
from jaxff.fitting._estimate import Estimate, estimate
from jaxff.fitting._results.ensembles import name_of
from jaxff.fitting._results.fitted import Fitted
from jaxff.fitting._results.result import Result
from jaxff.fitting._results.tables import Cell, Figure, Heading, Symbol, Table
from jaxff.fitting._terms.matching import Match, Untaken, digits_for

CHI2 = Symbol("chi2", r"\chi^2")
P_VALUE = Symbol("p", "p")
_UNMATCHED = Match("", math.nan, math.nan, math.nan, math.nan, math.nan, False)  # An old result has no matches.
_LARGE_ERROR = 0.2  # of a spacing, relative to it


def goodness(result: Result, warnings: Sequence[str]) -> Table:
    """χ² and what follows from it, with the warnings below."""
    numbers: dict[str | Symbol, Figure] = {CHI2: Figure(result.chi2, ".2f"), "dof": Figure(result.dof, "d")}
    if result.dof:
        numbers[Symbol("chi2/dof", r"\chi^2/\mathrm{dof}")] = Figure(result.chi2 / result.dof, ".2f")
        numbers[P_VALUE] = Figure(result.p_value, ".3f")
    numbers["AIC"] = Figure(result.aic, ".2f")
    notes = [*result._on_errors(), *(f"warning: {message}" for message in warnings)]
    headings = [Heading("quantity"), Heading("value")]
    return Table("fit", headings, list(numbers.items()), notes, as_line=result._goodness())


def parameters(result: Result, has_spacing: bool) -> Table:
    """The parameters, and the minima of a search. A model does not state their dimensions, so none is converted."""
    rows: list[list[Cell]] = []
    for name in result.names:
        remark = result[name]._remark_on_skew()
        if name in result.fixed:
            remark = "(fixed)"
        elif name in result.unbounded:
            remark = "(see the warning)"
        rows.append([name, result[name], remark])
        if name in result.inverted and name not in result.fixed:
            rows.append([f"1/{name}", result[f"1/{name}"], ""])
    title = "parameters, in lattice units" if has_spacing else "parameters"
    notes = result._of_search() if result.starts > 1 else []
    return Table(title, [Heading("parameter"), Heading("value"), Heading("")], rows, notes)


def on_spacing(spacing: Spacing) -> Iterator[str]:
    """How a spacing and its error enter the numbers."""
    if not spacing.error:
        yield f"GeV and fm are for a = {spacing.value:g} fm, which was given without an error"
        return
    yield f"GeV and fm are for a = {Estimate(*spacing)} fm, whose error is added in quadrature to the statistical one"
    if spacing.error > _LARGE_ERROR * spacing.value:
        yield "note: that error is large, and is carried to first order. Is it another ensemble's spacing?"


class Sizes(NamedTuple):
    """The lengths of one ensemble, in fm."""

    name: str
    a: Estimate
    L: Estimate
    sides: list[Estimate]  # η_j L


def sizes(fitted: Fitted) -> Iterator[Sizes]:
    for n, (ensemble, spacing) in enumerate(zip(fitted.ensembles, fitted.spacings, strict=True)):
        blocks = ((ensemble.samples.resampling, len(ensemble.samples)),)
        lengths = np.outer([1, *ensemble.box.eta], ensemble.sizes)  # They vary by sample if the anisotropy does.
        L, *sides = (estimate(np.asarray(x[0]), x[1:], blocks)._converted(spacing, fm(1)) for x in lengths)
        yield Sizes(name_of(fitted.ensembles, n), Estimate(1.0, 0.0)._converted(spacing, fm(1)), L, sides)


def units(fitted: Fitted) -> Table:
    """Each ensemble's spacing and size, and what a reader has to know of the units."""
    assert fitted.spacing is not None
    are_cubes = all(ensemble.box.eta == CUBE for ensemble in fitted.ensembles)
    lengths = ["a", "L"] if are_cubes else ["a", "L_x", "L_y", "L_z"]
    headings = [Heading("ensemble"), *(Heading(Symbol(length, length), fm(1)) for length in lengths)]
    rows: list[list[Cell]] = [[name, a, *([L] if are_cubes else sides)] for name, a, L, sides in sizes(fitted)]
    notes = list(on_spacing(fitted.spacing))
    notes.append("parameters, matrix elements and the numbers in warnings stay in lattice units")
    if any(ensemble.anisotropy for ensemble in fitted.ensembles):
        notes.append("the lattice is anisotropic, so a is the temporal spacing")
    # A model that reads nothing of its ensembles needs all of them in one unit. Any other may convert by itself.
    if fitted.given.with_row and len(fitted.ensembles) > 1 and len(set(fitted.spacings)) == 1:
        notes.append("note: all ensembles are taken to be in units of this a. If not, give a spacing for each by name")
    return Table("units", headings, rows, notes)


def _to_gev(fitted: Fitted, label: str) -> float:
    """The factor for an energy of the ensemble with whose name this label starts."""
    prefixes = {prefix_of(fitted.ensembles, n): ensemble for n, ensemble in enumerate(fitted.ensembles)}
    prefix = max((prefix for prefix in prefixes if label.startswith(prefix)), key=len, default=None)
    return factor_to(gev(1), fitted.spacing if prefix is None else fitted.spacing_of(prefixes[prefix]))


def converted_matches(fitted: Fitted) -> list[Match]:
    """The result's matches, in GeV if there is a spacing. A level and its model share a, so they get no error of it."""
    matches = []
    for label, *energies, pinned in fitted.result.matches:
        e, error, model, below, above = (energy * _to_gev(fitted, label) for energy in energies)
        matches.append(Match(label, e, error, model, below, above, pinned))
    return matches


def converted_untaken(fitted: Fitted) -> list[Untaken]:
    return [Untaken(irrep, e * _to_gev(fitted, irrep)) for irrep, e in fitted.result.untaken]


def untaken(fitted: Fitted) -> Table:
    digits = max((digits_for(match.e, match.error) for match in fitted.result.matches), default=6)
    headings = [Heading("irrep"), Heading(Symbol("E*", r"E^\star"), gev(1) if fitted.spacing else None)]
    rows = [(level.irrep, Figure(level.e, f".{digits}g")) for level in converted_untaken(fitted)]
    return Table("levels of the model among the data that no datum took", headings, rows)


def data(fitted: Fitted) -> list[Table]:
    """Each datum with its model and its pull. A level also has the free levels on both sides of it."""
    result = fitted.result
    matches = {match.label: match for match in converted_matches(fitted)}
    labels_of_levels = {
        prefix_of(fitted.ensembles, n) + str(level)
        for n, ensemble in enumerate(fitted.ensembles)
        for level in ensemble.levels
    }
    levels: list[list[Cell]] = []
    others: list[list[Cell]] = []
    for n, label in enumerate(result.labels):
        is_level = label in labels_of_levels or label in matches
        factor = _to_gev(fitted, label) if is_level else 1.0
        datum = Estimate(result.data[n] * factor, result.errors[n] * factor)
        digits = f".{digits_for(*datum)}g"
        row: list[Cell] = [label, datum, Figure(result.model[n] * factor, digits), Figure(result.pulls[n], "+.2f")]
        if not is_level:
            others.append(row)
            continue
        datum.unit = "GeV" if fitted.spacing else ""
        match = matches.get(label, _UNMATCHED)
        remark = "pinned" if match.pinned else "" if match.crossed is None else "across a free level"
        levels.append([*row, Figure(match.free_below, digits), Figure(match.free_above, digits), remark])

    unit = gev(1) if fitted.spacing else None
    of_levels = [Heading("level"), Heading("data", unit), Heading("model", unit), Heading("pull")]
    of_levels += [Heading("free below", unit), Heading("free above", unit), Heading("")]
    of_others = [Heading(name) for name in ("datum", "data", "model", "pull")]
    tables = [
        Table("levels, with their statistical errors" if unit else "levels", of_levels, levels),
        Table("matrix elements and priors" + (", in lattice units" if unit else ""), of_others, others),
    ]
    return [table for table in tables if table.rows]
