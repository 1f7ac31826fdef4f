"""What each column of matrix elements holds: the one element of its heading, or a combination that the user defines.

    combinations = {"mean": {heading_a: 0.5, heading_b: -0.5}}

says that the column "mean" holds that sum. The columns "re(mean)", "im(mean)" and "abs(mean)" hold its parts.
"""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from jaxff._data.element_convention import Convention, phase_of_components
from jaxff._data.labels import Element, Heading, Level, parse_label, standard_name, with_time_as_zero
from jaxff._data.readout import Measurement, Readout, weights_of
from jaxff._runtime.checks import numbers

Combinations = Mapping[str, Mapping[str, complex]]
_EXAMPLE = '{"mean": {"001/E/0/0<J0>000/T1u/0/0": 0.5, "001/E/0/1<J0>000/T1u/0/1": 0.5}}'
_CANCELLED = 1e-12  # A sum vanishes if it is this far below the sizes of its weights.


def split_part(name: str) -> tuple[str, str]:
    """The part and the combination that the name of a column, such as "re(mean)", would stand for."""
    match = re.fullmatch(r"(re|im|abs)\s*\((.*)\)", name.strip(), re.IGNORECASE)
    return (match[1].lower(), match[2].strip()) if match else ("", name)


def checked_terms(what: str, terms: object) -> dict[Heading, complex]:
    """The weights of one combination by their labels. Those of two spellings of one heading are added."""
    if not isinstance(terms, Mapping) or not terms or not all(isinstance(heading, str) for heading in terms):
        raise ValueError(f"{what} is {terms!r}: give a dict from the headings of elements to their weights")
    weights: dict[Heading, complex] = {}
    for heading, weight in terms.items():
        try:
            label = parse_label(heading)
        except ValueError as error:
            raise ValueError(f"in {what}, {str(error).removeprefix('column ')}") from None
        if isinstance(label, Level):
            raise ValueError(f"{what} has the level {heading}, but only matrix elements can be combined: take it out")
        value = numbers(f"the weight of {heading} in {what}", weight, allow_complex=True)
        if value.ndim:
            raise ValueError(f"the weight of {heading} in {what} is {weight!r}: give one real or complex number")
        weights[label] = weights.get(label, 0) + complex(value)
    if len(set(map(type, weights))) > 1:
        raise ValueError(f"{what} adds 2 → 2 elements to 0 → 2 or 1 → 2 ones: give each kind its own column")
    return weights


def _checked_combinations(combinations: object) -> dict[str, dict[Heading, complex]]:
    if combinations is None:
        return {}
    if not isinstance(combinations, Mapping) or not all(isinstance(name, str) for name in combinations):
        raise ValueError(f"combinations = {combinations!r}: give a dict by the name of a column, such as {_EXAMPLE}")
    for name in combinations:
        # A slash marks a heading, and a result puts a colon between an ensemble and its column.
        if "/" in name or ":" in name or standard_name(name) in ("", "L", "m1", "m2"):
            raise ValueError(f"a combination cannot be called {name!r}: avoid / and :, and the names L, m1 and m2")
        part, inside = split_part(name)
        if part:
            raise ValueError(f"a combination cannot be called {name!r}: call it {inside!r}, which serves that column")
    return {name: checked_terms(f"the combination {name!r}", terms) for name, terms in combinations.items()}


def _measurement(
    name: str, part: str, weights: Mapping[Heading, complex], convention: Convention, combination: str | None
) -> Measurement:
    for label in weights:
        if 4 in label.component and convention.current != "euclidean":
            raise ValueError(
                f'{label} has the Euclidean index 4: give convention=Convention(current="euclidean") (in TOML, '
                'convention = { current = "euclidean" }; --current euclidean), or call a Minkowski time index 0'
            )
    return Measurement(name, part, tuple(map(with_time_as_zero, weights)), tuple(weights.values()), combination)


def _refuse_vanishing(measurements: Sequence[Measurement], convention: Convention, has_spin: bool) -> None:
    """Refuse a column that would be 0 whatever the elements are. It shows in elements that have no pattern."""
    readout = Readout.of(measurements)
    weights = weights_of(measurements)
    rounding = _CANCELLED * np.abs(weights).sum(axis=1)
    real, imaginary = np.random.default_rng(0).uniform(1, 2, (2, len(readout.elements)))
    vanishes = np.abs(readout.columns(real + 1j * imaginary, weights)) <= rounding

    # Without spin jaxff's elements are real, so the phases of the convention and of the weights are the only ones.
    phases = np.array([phase_of_components(convention, element) for element in readout.elements], complex)
    sums = readout.sums(phases * real, weights)
    is_imaginary = (np.abs(sums.real) <= rounding) & (np.abs(sums.imag) > rounding)

    for n, column in enumerate(measurements):
        if is_imaginary[n] and not has_spin and not column.part:
            raise ValueError(
                f"{column.name} is purely imaginary, as a Euclidean V_j = −iV^j is, and a plain heading means the real "
                f"part: call the column im({column.name}) if it holds the imaginary part"
            )
        if vanishes[n]:
            raise ValueError(
                f"the column {column.name} vanishes whatever its elements are: check the weights of "
                f"{column.combination!r}, and which part the column holds"
            )


def _by_spelling(combinations: Sequence[str], names: Sequence[str]) -> dict[str, str]:
    """The combinations under the spellings that the columns give them.

    A spreadsheet may change the case of a header. So a combination that no column names exactly takes those that differ
    from it in case alone, unless another combination could claim them too.
    """
    spellings = [split_part(name)[1] for name in names]
    folded = [name.casefold() for name in combinations]
    by_spelling = {name: name for name in combinations}
    for name in combinations:
        if name not in spellings and folded.count(name.casefold()) == 1:
            by_spelling |= {spelling: name for spelling in spellings if spelling.casefold() == name.casefold()}
    return by_spelling


def measurements_of(
    names: Sequence[str], combinations: Combinations | None, convention: Convention, has_spin: bool
) -> list[Measurement]:
    """What those of the named columns hold that are matrix elements. All of 2 → 2 come first."""
    defined = _checked_combinations(combinations)
    by_spelling = _by_spelling(list(defined), names)
    measurements = []
    for name in names:
        part, inside = split_part(name)
        if combination := by_spelling.get(inside):
            measurements.append(_measurement(name, part, defined[combination], convention, combination))
        elif "/" in name and not isinstance(label := parse_label(name), Level):
            measurements.append(_measurement(str(label), label.part, {label._replace(part=""): 1}, convention, None))

    used = {column.combination for column in measurements}
    if unused := [name for name in defined if name not in used]:
        raise ValueError(
            f"the combination {unused[0]!r} has no column: call one {unused[0]}, or re({unused[0]}), im({unused[0]}) "
            f"or abs({unused[0]})"
        )
    if measurements:
        _refuse_vanishing(measurements, convention, has_spin)
    return sorted(measurements, key=lambda column: not isinstance(column.terms[0], Element))
