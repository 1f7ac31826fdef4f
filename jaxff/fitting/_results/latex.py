"""Tables in LaTeX. They are pure ASCII and need no package, so that they compile in any journal's class."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import groupby

from jaxff._data.units import Unit
from jaxff.fitting._results.tables import Cell, Figure, Heading, Symbol, Table

_ROWS_ON_A_PAGE = 36  # A tabular cannot break across pages, so a longer table is cut into several.

_AS_TEXT = {
    **{character: "\\" + character for character in "#$%&_{}"},
    # After the \\ that ends a row, [ and * would be read as its arguments. The others would form ligatures.
    **{character: f"{{{character}}}" for character in "[*`"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", '"': r"\texttt{\char34}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "–": "--", "—": "---", "…": r"\dots{}"},
    **{
        "ß": r"\ss{}",
        "ø": r"\o{}",
        "Ø": r"\O{}",
        "ł": r"\l{}",
        "æ": r"\ae{}",
        "’": "'",
        "‘": "{`}",
        "“": "``",
        "”": "''",
    },
}
_AS_MATH = {
    **{"−": "-", "±": r"\pm", "×": r"\times", "·": r"\cdot", "≈": r"\approx", "≤": r"\leq", "≥": r"\geq"},
    **{"→": r"\to", "←": r"\leftarrow", "↔": r"\leftrightarrow", "⟨": r"\langle", "⟩": r"\rangle", "∞": r"\infty"},
    **{"√": r"\surd", "∝": r"\propto", "ℓ": r"\ell", "ħ": r"\hbar", "½": r"\frac{1}{2}", "𝒢": r"\mathcal{G}"},
    **{"′": "{}'", "°": r"{}^\circ", "†": r"{}^\dagger", "∂": r"\partial", "µ": r"\mu"},
    **{raised: f"{{}}^{{{plain}}}" for raised, plain in zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", "0123456789+-", strict=True)},
    **{lowered: f"{{}}_{{{plain}}}" for lowered, plain in zip("₀₁₂₃₄₅₆₇₈₉₊₋", "0123456789+-", strict=True)},
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", [*(rf"\mathrm{{{latin}}}" for latin in "ABEZHIKMNOPTX"), "o"], strict=True)),
}
_SPELLED = {
    **{"Q^2": "$Q^2$", "<r^2>": r"$\langle r^2 \rangle$", "GeV^2": "GeV$^2$", "E*": r"$E^\star$"},
    **{"chi2_eff": r"$\chi^2_\mathrm{eff}$", "chi2": r"$\chi^2$", "e^(-mL)": "$e^{-mL}$"},
}
_ACCENTS = {"\u0300": "`", "\u0301": "'", "\u0302": "^", "\u0303": "~", "\u0304": "=", "\u0308": '"', "\u030c": "v"}


def _character(character: str) -> str:
    """One character in LaTeX. One that plain LaTeX lacks is given by its code."""
    if character in _AS_TEXT:
        return _AS_TEXT[character]
    if character in _AS_MATH:
        return f"${_AS_MATH[character]}$"
    if character.isspace():
        return " "
    if character.isascii() and character.isprintable():
        return character
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER ([A-Z]+)", unicodedata.name(character, "")):
        if "Α" <= character <= "ω":
            letter = greek[2].lower().replace("lamda", "lambda")
            return rf"$\{letter.capitalize() if greek[1] == 'CAPITAL' else letter}$"
    return f"(U+{ord(character):04X})"


def escaped(text: str) -> str:
    """Any text, such that LaTeX prints it and runs none of it."""
    pieces: list[str] = []
    for character in unicodedata.normalize("NFD", text):
        if character in _ACCENTS and pieces:
            pieces[-1] = f"\\{_ACCENTS[character]}{{{pieces[-1]}}}"
        elif character == "\u0338" and pieces:  # The stroke of ≠ has come apart from its sign.
            pieces[-1] = r"$\not$" + pieces[-1]
        elif character == "-" and pieces[-1:] == ["-"]:  # Two hyphens would become a dash.
            pieces.append("{}-")
        else:
            pieces.append(_character(character))
    # Neighbouring symbols, as in χ², share one formula.
    runs = groupby(pieces, key=lambda piece: piece.count("$") == 2 and piece[0] == piece[-1] == "$")
    return "".join(f"${' '.join(x[1:-1] for x in run)}$" if is_math else "".join(run) for is_math, run in runs)


def _prose(text: str) -> str:
    """A title or a note, in which the few symbols that jaxff spells in ASCII become mathematics."""
    pattern = "|".join(map(re.escape, _SPELLED))
    pieces = re.split(rf"(?<![^ (])({pattern})(?![^ ,:=)])", text.strip())  # The odd ones are those symbols.
    return "".join(_SPELLED[piece] if n % 2 else escaped(piece) for n, piece in enumerate(pieces))


def _number(text: str) -> str:
    """A printed number or estimate, such as 1.2(3)e-06 - 4(1)i, as mathematics."""
    if not re.fullmatch(r"[-+0-9.()ei ]*[0-9][-+0-9.()ei ]*", text):  # It is not finite.
        return escaped(text)
    with_powers = re.sub(r"e([-+][0-9]+)", lambda power: rf" \times 10^{{{int(power[1])}}}", text)
    return "$" + re.sub("i$", r"\\,i", with_powers) + "$"


def _cell(cell: Cell | Heading) -> str:
    if isinstance(cell, Heading):
        return _cell(cell.name) + (f" ({cell.unit.latex})" if cell.unit and cell.unit.power else "")
    if isinstance(cell, Symbol):
        return f"${cell.math}$ {escaped(cell.words)}".strip()
    if isinstance(cell, Unit):
        return cell.latex
    return escaped(cell) if isinstance(cell, str) else _number(str(cell))


def _tabular(headings: Sequence[Heading], rows: Sequence[Sequence[Cell]]) -> Iterator[str]:
    sides = "".join("r" if isinstance(cell, Figure) else "l" for cell in rows[0])
    yield rf"\begin{{tabular}}{{{sides}}}"
    yield r"\hline"
    yield " & ".join(map(_cell, headings)) + r" \\"
    yield r"\hline"
    yield from (" & ".join(map(_cell, row)) + r" \\" for row in rows)
    yield r"\hline"
    yield r"\end{tabular}"


def _paragraphs(table: Table) -> Iterator[str]:
    """The title, the rows and the notes. They are no floats, of which LaTeX can hold only a few at a time."""
    if table.title:
        yield rf"\medskip\noindent\textbf{{{_prose(table.title)}}}\par\nopagebreak\smallskip"
    for start in range(0, len(table.rows), _ROWS_ON_A_PAGE):
        lines = _tabular(table.headings, table.rows[start : start + _ROWS_ON_A_PAGE])
        yield "\n".join([r"\noindent{\small", *lines, r"}\par\smallskip"])
    yield from (rf"\noindent{{\small {_prose(note)}\par}}" for note in table.notes)


def as_comments(lines: Sequence[str]) -> str:
    """Lines as comments. A line break within one, as a file's name may hold, is spelled out and cannot end it."""
    return "".join(f"% {line.encode('unicode_escape').decode()}\n" for line in lines)


def as_latex(tables: Sequence[Table], stamp: str) -> str:
    blocks = ("\n".join(_paragraphs(table.for_people())) for table in tables)
    return "\n\n".join([f"% {stamp}", *filter(None, blocks)]) + "\n"
