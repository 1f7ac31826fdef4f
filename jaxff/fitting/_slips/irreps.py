"""B1 and B2 exchanged. Groups differ in which mirror plane makes an irrep B1, separately in each kind of frame.

The levels alone can tell, and their fit is cheap. It needs new tables of B, but no G and no model of the current.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from jaxff._data.ensemble import Ensemble
from jaxff._data.labels import Element, Label, Level, levels_of, looks_like_label, parse_label
from jaxff._data.shape import Shape
from jaxff._geometry.little_groups import orientation
from jaxff.fitting._slips.catalogue import LEAST_GAIN
from jaxff.fitting._slips.judge import Judge
from jaxff.fitting._solve.central import descended, finished
from jaxff.fitting._solve.objective import Objective
from jaxff.fitting._solve.problems import Minimum
from jaxff.fitting._solve.search import POOR, lowest_minimum

Value = TypeVar("Value")
_PARTNER = {f"B{n}{parity}": f"B{3 - n}{parity}" for n in (1, 2) for parity in ("", "g", "u")}
# The groups that have both irreps, by the keys of `cubic.BOSONIC`.
GROUPS = {"00n": "C4v", "0nn": "C2v with diagonal mirrors", "C2v": "C2v with axial mirrors", "D4h": "D4h", "D2h": "D2h"}


class Exchange(NamedTuple):
    """Where B1 and B2 are exchanged."""

    frames: tuple[str, ...]  # keys of `GROUPS`
    ensembles: tuple[int, ...]
    price: float = LEAST_GAIN
    in_levels: bool = True  # If False, only the headings of the matrix elements are wrong.


class PlainFit(NamedTuple):
    """The best fit of one objective, with no slip of the matrix elements undone."""

    chi2: float = math.inf
    evidence: float = math.inf  # the effective χ²
    p_value: float = 0.0
    dof: int = 0
    x: np.ndarray | None = None
    by_ensemble: tuple[float, ...] = ()  # the parts of χ², with that of any priors last
    refusal: str = ""  # why there is no fit

    @property
    def is_good(self) -> bool:
        return self.p_value >= POOR


def judged(objective: Objective, minimise: Callable[[Objective], Minimum]) -> PlainFit:
    """The fit that a function reaches. A wrong irrep may leave the model without the levels to match, and so no fit."""
    try:
        minimum = minimise(objective)
    except ValueError as error:
        return PlainFit(refusal=str(error))
    prediction = minimum.prediction
    (culprit,) = prediction.first_not_finite()
    if culprit >= 0:
        return PlainFit(refusal=objective.not_finite(culprit))
    # The parameters of the currents do not count in a fit of the levels alone.
    judge = Judge(objective, minimum, parameters=int(prediction.jacobian[0].any(axis=0).sum()))
    residual = objective.central(1).linearised(prediction).residual[0]
    parts = tuple(np.bincount(objective.source_of, residual**2).tolist())
    return PlainFit(sum(parts), judge.evidence(residual), judge.p_value(residual), judge.dof, minimum.x, parts)


def fit_from(objective: Objective, x: np.ndarray) -> PlainFit:
    return judged(objective, lambda own: finished(own, descended(own, x, is_search=False)).minimum)


def fit_by_search(objective: Objective, starts: int, seed: int) -> PlainFit:
    return judged(objective, lambda own: lowest_minimum(own, starts, seed).best.minimum)


def better(*fits: PlainFit) -> PlainFit:
    return min(fits, key=lambda fit: fit.evidence)


def _frames_of(levels: Sequence[Level], shape: Shape) -> set[str]:
    """The groups of those levels that are in a B1 or a B2."""
    return {orientation(shape.frame(level.d)).family for level in levels if level.irrep in _PARTNER}


def exchanges_of(ensembles: Sequence[Ensemble], *, of_elements: bool = False) -> list[Exchange]:
    """The exchanges that change some level, or some element, in every ensemble that has such."""

    def states(ensemble: Ensemble) -> list[Level]:
        if not of_elements:
            return ensemble.levels
        return [level for column in ensemble._measurements for term in column.terms for level in levels_of(term)]

    frames = [_frames_of(states(ensemble), ensemble._shape) for ensemble in ensembles]
    present = sorted(set.union(*frames), reverse=True)
    exchanges = []
    for chosen in [(frame,) for frame in present] + ([tuple(present)] if len(present) > 1 else []):
        exchanges.append(Exchange(chosen, tuple(n for n, own in enumerate(frames) if own & set(chosen))))
    return exchanges


def in_some_ensembles(exchange: Exchange, as_given: PlainFit, fit: PlainFit) -> Exchange | None:
    """The exchange in those ensembles alone whose own χ² it has lowered; None if those are all or none."""
    if not (as_given.by_ensemble and fit.by_ensemble):
        return None
    helped = tuple(n for n in exchange.ensembles if fit.by_ensemble[n] < as_given.by_ensemble[n])
    if helped in ((), exchange.ensembles):
        return None
    # It is one of 2ⁿ choices, and the chance of a gain falls as exp(−price/2).
    return exchange._replace(ensembles=helped, price=exchange.price + 2 * math.log(2) * len(exchange.ensembles))


def _exchanged_level(level: Level, frames: Sequence[str], shape: Shape) -> Level:
    if not _frames_of([level], shape) & set(frames):
        return level
    return level.tower._replace(irrep=_PARTNER[level.irrep]).level(level.number)


def _exchanged_label(label: Label, exchange: Exchange, shape: Shape) -> Label:
    if isinstance(label, Level):
        return _exchanged_level(label, exchange.frames, shape) if exchange.in_levels else label
    label = label._replace(final=_exchanged_level(label.final, exchange.frames, shape))
    if isinstance(label, Element):
        return label._replace(initial=_exchanged_level(label.initial, exchange.frames, shape))
    return label


def _exchanged(ensemble: Ensemble, exchange: Exchange) -> Ensemble:
    """The ensemble with the other names in its columns, and in all settings that name a column."""
    shape = ensemble._shape

    def renamed(name: str) -> str:
        return str(_exchanged_label(parse_label(name), exchange, shape)) if looks_like_label(name) else name

    def with_keys_renamed(table: Mapping[str, Value]) -> dict[str, Value]:
        return {renamed(name): value for name, value in table.items()}

    # A choice of irreps has to keep the same data.
    frames = exchange.frames if exchange.in_levels else ()
    towers = {str(shape.same_level(_exchanged_level(level, frames, shape)).tower) for level in ensemble.levels}
    return dataclasses.replace(
        ensemble,
        samples=ensemble.samples.select({name: renamed(name) for name in ensemble.samples.names}),
        irreps=None if ensemble.irreps is None else sorted(towers),
        pins=with_keys_renamed(ensemble.pins),
        shift_from=ensemble.shift_from and with_keys_renamed(ensemble.shift_from),
        combinations={name: with_keys_renamed(terms) for name, terms in (ensemble.combinations or {}).items()},
    )


def exchanged(ensembles: Sequence[Ensemble], exchange: Exchange) -> list[Ensemble]:
    return [_exchanged(own, exchange) if n in exchange.ensembles else own for n, own in enumerate(ensembles)]
