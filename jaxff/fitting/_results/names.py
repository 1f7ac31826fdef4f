"""The names of a report's quantities: as keys, and as they stand in a paper."""

from jaxff._data.units import MILLIBARN, fm, gev
from jaxff.fitting._results.tables import Meaning, Symbol

MASS = Meaning(Symbol("mass", "m", "(mass)"), gev(1))
WIDTH = Meaning(Symbol("width", r"\Gamma", "(width)"), gev(1))
COUPLING = Meaning(Symbol("|coupling|", "|c|", "(coupling)"), gev(1))  # It is a mass, as M → c²/(E_R² − s) has none.

# The form factors that papers call by a letter. Any other is an F with its name below.
_LETTERS = {
    **{name: name for name in ("A", "D", "J", "E", "F", "G_A", "G_S")},
    **{name: f"{name[0]}_{name[1]}" for name in ("A0", "A1", "D0", "D1")},
    "decay constant": "f",
}


def _words(suffix: str) -> str:
    """The letter of a current and the name of a particle, from a suffix such as "_A_pi"."""
    return f"({suffix[1:]})" if suffix else ""


def form_factor(name: str, suffix: str, dimension: int) -> Meaning:
    """A named form factor. The suffix tells its current or source from others."""
    math = _LETTERS.get(name, rf"F_{{\mathrm{{{name}}}}}")
    words = f"(decay constant) {_words(suffix)}".strip() if math == "f" else _words(suffix)
    return Meaning(Symbol(name + suffix, math, words), gev(dimension))


def names_of_moments(form_factor: str) -> tuple[str, str, str]:
    """The names of a form factor's value at Q² = 0, of its radius, and of the slope that replaces that if it is 0."""
    return f"{form_factor}(0)", f"<r^2> {form_factor}", f"-6 {form_factor}'(0)"


def moments(of: Meaning) -> tuple[Meaning, Meaning, Meaning]:
    """F(0), ⟨r²⟩ = −6 F′(0)/F(0) and −6 F′(0). The unit of F cancels in the radius, but not in the slope."""
    text, math, words = of.symbol
    value, radius, slope = names_of_moments(text)
    unit_of_slope = gev(of.unit.dimension - 2) if of.unit.dimension else fm(2)
    return (
        Meaning(Symbol(value, f"{math}(0)", words), of.unit),
        Meaning(Symbol(radius, rf"\langle r^2 \rangle [{math}]", words), fm(2)),
        Meaning(Symbol(slope, f"-6 {math}'(0)", words), unit_of_slope),
    )


def modulus(of: Meaning) -> Meaning:
    text, math, words = of.symbol
    return Meaning(Symbol(f"|{text}|", f"|{math}|", words), of.unit)


def capture(suffix: str, dimension: int, *, is_at_rest: bool) -> Meaning:
    """The modulus of a capture amplitude, into a bound state at rest or else at Q² = 0."""
    text = f"|capture{suffix}|" + ("" if is_at_rest else " at Q^2=0")
    return Meaning(Symbol(text, "|T|" if is_at_rest else "|T(Q^2 = 0)|", _words(suffix)), gev(dimension))


def cross_section(suffix: str, *, times_velocity: bool = False) -> Meaning:
    """σ, or v σ with v in units of c."""
    v = "v " if times_velocity else ""
    return Meaning(Symbol(f"{v}sigma{suffix}", rf"{v}\sigma", _words(suffix)), MILLIBARN)


def followed_by(meaning: Meaning, words: str) -> Meaning:
    """The same quantity with some words after its name, such as those of a channel."""
    text, math, before = meaning.symbol
    return Meaning(Symbol(f"{text} {words}", math, f"{before} {words}".strip()), meaning.unit)
