"""What a repair means to the user: what its factor resembles, and what to type to state the right convention."""

import dataclasses
import json
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxff._data.columns import Factor
from jaxff._data.element_convention import Convention
from jaxff._data.ensemble import Ensemble
from jaxff._data.labels import Heading
from jaxff._data.shape import Shape
from jaxff.fitting._estimate import Estimate
from jaxff.fitting._slips.catalogue import (
    EACH_FACTOR,
    EUCLIDEAN,
    EUCLIDEAN_PARTS,
    LIKE_Z,
    MINKOWSKI,
    NORM_CHANGES,
    ONE_FACTOR,
    POWERS_OF_NORM,
    SPATIAL_FACTOR,
    STATE_SIGNS,
    TURNED,
    TWO_FACTORS,
    Measured,
    Repair,
    Slip,
    spatial_indices,
)
from jaxff.fitting._slips.irreps import GROUPS, Exchange
from jaxff.fitting._slips.outcome import Finding
from jaxff.fitting._slips.trials import Trial
from jaxff.fitting._solve.wrong_signs import turns_in_words
from jaxff.fitting._wording import some

_SIGMAS = 3.0  # A factor resembles a number within so many errors,
_ROUGHLY = 0.01  # and this fraction more.
_LEAST_XI = 1.3  # A smaller anisotropy is hardly ever simulated.

TAKE_IMAGINARY = "take the imaginary part of each element with one spatial index, and head its column im(…)"


def name_of(ensembles: Sequence[Ensemble], number: int) -> str:
    return ensembles[number].name or f"ensemble {number}"


def where(ensembles: Sequence[Ensemble], numbers: Sequence[int], among: int) -> str:
    """The words that name some of the ensembles; none if they are all that come into question."""
    return "" if len(numbers) == among else " in " + some(name_of(ensembles, n) for n in numbers)


def typed(convention: Convention) -> str:
    """The argument `convention`, as it is typed in Python and in TOML."""
    fields = dataclasses.asdict(convention)
    stated = {key: json.dumps(value) for key, value in fields.items() if value != getattr(Convention(), key)}
    if not stated:
        return "no convention, since jaxff's own is the default"
    in_python = ", ".join(f"{key}={value}" for key, value in stated.items())
    in_toml = ", ".join(f"{key} = {value}" for key, value in stated.items())
    return f"convention=fitting.Convention({in_python}) (in TOML, convention = {{ {in_toml} }})"


def _renormalisation(elements: Measured, factor_of: Callable[[Heading], float]) -> str:
    """The argument `renormalisation` for data that are too large by these factors; "" if a column or parameter is Z."""
    by_component: dict[tuple[str, tuple[int, ...]], Factor] = {}
    for label in elements.labels:
        z = elements.ensemble.renormalisation_of(label.current, label.component)
        if factor_of(label) != 1:
            if isinstance(z, str):
                return ""
            z = float(f"{z / factor_of(label):.4g}")
        by_component[label.current, label.component] = z
    if len(set(by_component.values())) == 1:
        return f"renormalisation={json.dumps(next(iter(by_component.values())))}"

    # Components share a key with s for each spatial index, if their factors agree.
    def key_of(letter: str, component: Sequence[int], *, is_short: bool) -> str:
        return letter + "".join("s" if index and is_short else str(index) for index in component)

    short = {key_of(*key, is_short=True): z for key, z in by_component.items()}
    is_short = all(short[key_of(*key, is_short=True)] == z for key, z in by_component.items())
    return "renormalisation=" + json.dumps({key_of(*key, is_short=is_short): z for key, z in by_component.items()})


def _known_factors(elements: Measured, is_meant: Callable[[Heading], bool]) -> dict[str, float]:
    """The numbers of one ensemble that a free factor on some elements may resemble, by name, the likeliest first."""
    ensemble = elements.ensemble
    columns = ensemble._central_columns
    stated = [
        ensemble.renormalisation_of(label.current, label.component) for label in filter(is_meant, elements.labels)
    ]
    values = [float(columns.get(z, 1.0) if isinstance(z, str) else z) for z in stated]
    bases = {"Z": values[0]} if len(set(values)) == 1 and values[0] != 1 else {}
    L = float(ensemble.sizes[0])
    v = elements.elongation
    if ensemble.anisotropy or ensemble.convention.sites:
        sites = "N³" if v == 1 else "the number of sites"
        xi = float(columns[ensemble.anisotropy]) if ensemble.anisotropy else L / (ensemble.convention.sites or 1)
        bases |= {"ξ³": xi**3, "ξ": xi, "ξ^(3/2)": xi**1.5, sites: v * (L / xi) ** 3}
    if v != 1:
        bases |= {"V": v * L**3, "√V": (v * L**3) ** 0.5, "(V/L³)": v, "√(V/L³)": v**0.5}
    bases |= {"L³": L**3, "L^(3/2)": L**1.5, "2": 2.0}
    return bases | {f"1/{name}": 1 / value for name, value in bases.items()}


def _resemblance(factor: Estimate, known: Mapping[str, float], slip: Slip) -> tuple[str, float]:
    """What a free factor resembles, and that number. If it resembles nothing known, the number is the factor itself."""
    value = float(factor.value)
    tolerance = _SIGMAS * factor.error + _ROUGHLY * abs(value)
    if slip.name == SPATIAL_FACTOR:
        if abs(value) < tolerance + _ROUGHLY:
            return "0, as the real part of a Euclidean element is", 0.0
        known = {name: known[name] for name in known if "Z" in name or "ξ" in name}
    if slip.name == TWO_FACTORS and abs(value - 1) < tolerance:
        return "1", 1.0
    for name, number in known.items():
        if abs(value - number) < tolerance:
            return name, number
    if slip.name == SPATIAL_FACTOR:
        return "another Z for the spatial components, such as a factor ξ", value
    if LIKE_Z < value < 1 / LIKE_Z:
        return ("a Z that was applied twice" if value < 1 else "1/Z, as for a bare current"), value
    xi = max(value, 1 / value) ** (1 / 3)
    if xi > _LEAST_XI and "ξ" not in known:
        return f"{'ξ³' if value > 1 else '1/ξ³'}, if the anisotropy is ξ = {xi:.3g}", value
    return "", value


def _sites(elements: Measured, factor: Estimate, resembles: str) -> int | None:
    """The `sites` that would account for a factor ξ³ = (L/sites)³, if a whole number does."""
    convention = elements.ensemble.convention
    if not resembles.startswith("ξ³") or convention.sites or convention.norm != "unit":
        return None
    L = float(elements.ensemble.sizes[0])
    sites = round(L / factor.value ** (1 / 3))
    is_whole = sites > 1 and abs((L / sites) ** 3 - factor.value) < _SIGMAS * factor.error
    return sites if is_whole else None


class _Factor(NamedTuple):
    """A free factor, and the elements that have it."""

    of_what: str
    is_meant: Callable[[Heading], bool]
    fitted: Estimate
    resembles: str
    number: float  # what it resembles, or else its own value


class _Wording:
    """The findings of one repair."""

    def __init__(self, repair: Repair, measured: Mapping[int, Measured], ensembles: Sequence[Ensemble]) -> None:
        self._repair = repair
        self._measured = measured
        self._ensembles = ensembles

    def _restated(self, number: int) -> Convention:
        """An ensemble's convention with all the slips mended that a convention can state."""
        convention = self._measured[number].ensemble.convention
        norms = {powers: norm for norm, powers in POWERS_OF_NORM.items()}
        for slip in self._repair:
            if number not in slip.ensembles:
                continue
            if slip.name in NORM_CHANGES:
                *change, of_elongation = NORM_CHANGES[slip.name]
                if of_elongation and self._measured[number].elongation != 1:
                    continue  # No norm has L³ in place of V.
                of_volume, of_energy = np.add(POWERS_OF_NORM[convention.norm], change).tolist()
                convention = dataclasses.replace(convention, norm=norms.get((of_volume, of_energy), convention.norm))
            elif slip.name == MINKOWSKI:
                convention = dataclasses.replace(convention, current="minkowski")
            elif slip.suspect == "spatial" and slip.is_change:
                convention = dataclasses.replace(convention, current="euclidean")
        return convention

    def _for_each(self, numbers: Sequence[int], text_of: Callable[[int], str]) -> str:
        """A remedy, which is said once if it is the same for all these ensembles."""
        texts = {n: text_of(n) for n in numbers}
        if len(set(texts.values())) == 1:
            return texts[numbers[0]]
        return "; ".join(f"for {name_of(self._ensembles, n)}, {text}" for n, text in texts.items())

    def _dividing(self, number: int, factor_of: Callable[[Heading], float], in_words: str) -> str:
        argument = _renormalisation(self._measured[number], factor_of)
        return f"give {argument}" if argument else in_words

    def _of_norm(self, slip: Slip, number: int) -> str:
        restated = self._restated(number)
        if restated.norm != self._measured[number].ensemble.convention.norm:
            return f"give {typed(restated)}"
        factor = slip.name.removeprefix("a factor ")
        undo = (
            f"multiply the elements by {factor[2:].strip('()')}"
            if "1/" in factor
            else f"divide the elements by {factor}"
        )
        has_cube_for_volume = NORM_CHANGES[slip.name][2] and self._measured[number].elongation != 1
        reason = "the volume of this box is V = η₁η₂η₃L³, and not L³" if has_cube_for_volume else "no norm says that"
        return f"{undo}, of which each state but the vacuum brings the root; {reason}"

    def _of_phase(self, slip: Slip, number: int) -> str:
        elements = self._measured[number]
        convention = typed(self._restated(number))
        if slip.name == MINKOWSKI:
            return f"call the time index 0, and give {convention}"
        has_spin = any(any(channel.spins) for channel in elements.ensemble.box.channels)
        has_parts = has_spin or any(column.part == "im" for column in elements.term.measurements)
        if slip.name == EUCLIDEAN:
            if has_parts:
                return f"give {convention}"
            return f"the real part of V_j = −iV^j is 0, so {TAKE_IMAGINARY}. Then give {convention}"
        as_imaginary = f"head the columns with one spatial index im(…), and give {convention}"
        if slip.name == EUCLIDEAN_PARTS:
            return as_imaginary
        assert slip.name == TURNED
        turn = self._dividing(number, lambda label: (-1) ** spatial_indices(label), "turn over each spatial index")
        if has_parts or elements.ensemble.convention.current == "euclidean":
            return (
                f"{turn} for the other sign of the index or of γ_j, or state the other momentum_sign in the convention"
            )
        return (
            f"for a lower index, {turn}. For imaginary parts of Euclidean elements, {as_imaginary}. Momenta that are "
            "opposite to their labels look the same, and need momentum_sign=-1"
        )

    def _of_signs(self, slip: Slip) -> str:
        if slip.name == STATE_SIGNS:
            return (
                f"change the sign of {turns_in_words(slip.states, slip.elements)}. For states, fitting.find_signs or "
                "find_phases do that. Or fit moduli, headed abs(…)"
            )

        def factor_of(label: Heading) -> float:
            return -1 if slip.letter in ("", label.current) else 1

        turn = self._for_each(slip.ensembles, lambda n: self._dividing(n, factor_of, "turn these elements over"))
        return f"{turn}, or check the signs of the states (fitting.find_signs), of the charge, gamma5 and tensor_sign"

    def _resembling(self, slip: Slip, number: int, factor: Estimate, spatial: bool | None) -> _Factor:
        def is_meant(label: Heading) -> bool:
            return slip.letter in ("", label.current) and spatial in (None, spatial_indices(label) > 0)

        known = _known_factors(self._measured[number], is_meant)
        of_what = {None: "the elements", False: "the temporal components", True: "the spatial components"}[spatial]
        return _Factor(of_what, is_meant, factor, *_resemblance(factor, known, slip))

    def of_factors(self, slip: Slip, numbers: Sequence[int], fitted: Sequence[Estimate]) -> Finding:
        """The finding of one free factor in these ensembles, or of a temporal and a spatial one."""
        parts: dict[str, list[bool | None]] = {TWO_FACTORS: [False, True], SPATIAL_FACTOR: [True]}
        pairs = zip(fitted, parts.get(slip.name, [None]), strict=True)
        factors = [self._resembling(slip, numbers[0], *pair) for pair in pairs]
        first = factors[0]

        def factor_of(label: Heading) -> float:
            return next((factor.number for factor in factors if factor.is_meant(label)), 1.0)

        def remedy(n: int) -> str:
            if first.number == 0:
                euclidean = dataclasses.replace(self._restated(n), current="euclidean")
                return f"{TAKE_IMAGINARY}. Then give {typed(euclidean)}"
            in_words = "divide " + " and ".join(f"{factor.of_what} by {factor.number:.4g}" for factor in factors)
            text = self._dividing(n, factor_of, in_words)
            if len(factors) == 1 and (sites := _sites(self._measured[n], first.fitted, first.resembles)):
                per_site = typed(dataclasses.replace(self._restated(n), sites=sites))
                return f"{text} or, for a current per site, {per_site}"
            return text

        whose = f" of {slip.letter}" * bool(slip.letter) + self._where(numbers)
        text = ", and ".join(
            f"{factor.of_what}{whose} are {factor.fitted} times the model's"
            + (f", which resembles {factor.resembles}" if factor.resembles else "")
            for factor in factors
        )
        is_known = all(factor.number != factor.fitted.value for factor in factors)
        caution = "" if is_known else "find the exact factor, since a fitted one would hide its error; with this one, "
        advice = caution + self._for_each(numbers, remedy)
        return Finding(slip.suspect, text, tuple(numbers), first.fitted, first.resembles, advice)

    def _where(self, numbers: Sequence[int]) -> str:
        return where(self._ensembles, numbers, len(self._measured))

    def findings(self, slip: Slip, factors: Sequence[Estimate]) -> list[Finding]:
        """One finding, or one for each ensemble whose own free factor differs from 1."""
        numbers = slip.ensembles
        if slip.name == EACH_FACTOR:
            pulls = [abs(factor.value - 1) / factor.error for factor in factors]
            least = min(_SIGMAS, max(pulls))
            each = zip(numbers, factors, pulls, strict=True)
            return [self.of_factors(slip, [n], [factor]) for n, factor, pull in each if pull >= least]
        if slip.groups:
            return [self.of_factors(slip, numbers, factors)]
        if slip.family == "norm":
            size = float(np.median(self._measured[numbers[0]].change(slip.name)[0]))
            remedy = self._for_each(numbers, lambda n: self._of_norm(slip, n))
            text = f"the elements{self._where(numbers)} have {slip.name} beyond the stated norm"
            return [
                Finding(slip.suspect, text, numbers, Estimate(size, 0.0), slip.name.removeprefix("a factor "), remedy)
            ]
        if slip.family == "phase":
            text = f"the elements{self._where(numbers)} have {slip.name}"
            return [
                Finding(
                    slip.suspect, text, numbers, None, "", self._for_each(numbers, lambda n: self._of_phase(slip, n))
                )
            ]
        text = f"the data{self._where(numbers)} differ from the model by {slip.name}"
        return [Finding(slip.suspect, text, numbers, None, "", self._of_signs(slip))]


def findings_in(trial: Trial, measured: Mapping[int, Measured], ensembles: Sequence[Ensemble]) -> list[Finding]:
    wording = _Wording(trial.repair, measured, ensembles)
    return [finding for slip in trial.repair for finding in wording.findings(slip, trial.estimates)]


def findings_of_charges(
    ratios: Mapping[int, Estimate], measured: Mapping[int, Measured], ensembles: Sequence[Ensemble]
) -> list[Finding]:
    """A wrong scale in each ensemble whose charges are too large by these ratios."""
    wording = _Wording((), measured, ensembles)
    slip = Slip("scale", ONE_FACTOR, "free", tuple(ratios), 0.0)
    findings = [wording.of_factors(slip, [n], [ratio]) for n, ratio in ratios.items()]
    return [finding._replace(text=f"by their charges, {finding.text}") for finding in findings]


def title_of(repair: Repair, ensembles: Sequence[Ensemble], among: int) -> str:
    """A repair as the table names it."""
    return " + ".join(slip.name + where(ensembles, slip.ensembles, among) for slip in repair)


def _is_in_periodic_cubes(exchange: Exchange, ensembles: Sequence[Ensemble]) -> bool:
    """Whether the pattern of d tells the group of every frame."""
    return all(ensembles[n]._shape == Shape() for n in exchange.ensembles)


def title_of_exchange(exchange: Exchange, ensembles: Sequence[Ensemble]) -> str:
    in_columns = "" if exchange.in_levels else " in the elements alone"
    if _is_in_periodic_cubes(exchange, ensembles):
        frames = "at d = " + " and ".join(exchange.frames)
    else:
        frames = "where the group is " + " or ".join(GROUPS[family] for family in exchange.frames)
    return f"B1 and B2 exchanged {frames}{in_columns}{where(ensembles, exchange.ensembles, len(ensembles))}"


def finding_of_exchange(exchange: Exchange, ensembles: Sequence[Ensemble]) -> Finding:
    remedy = "exchange those two names in the headings" + ("" if exchange.in_levels else " of the elements")
    if exchange.frames == ("0nn",) and exchange.in_levels and _is_in_periodic_cubes(exchange, ensembles):
        remedy = (
            'use samples.with_irreps("hadspec") (in TOML, irreps = "hadspec"; --irreps hadspec), or leave that out if '
            "you have it"
        )
    text = f"the data have {title_of_exchange(exchange, ensembles)}"
    return Finding("irreps", text, exchange.ensembles, None, "", remedy)
