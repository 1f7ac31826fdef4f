"""Output to a stream that lacks Greek letters and mathematical signs, as one that is redirected on Windows does."""

import codecs
import io
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_HANDLER = "jaxff-spelled"
_SIGNS = {
    **dict.fromkeys("−–—", "-"),
    **{"→": "->", "←": "<-", "↔": "<->", "≤": "<=", "≥": ">=", "≠": "!=", "≈": "~", "±": "+-", "×": "x", "·": "*"},
    **{"⟨": "<", "⟩": ">", "√": "sqrt", "∞": "inf", "∝": "~", "½": "1/2", "°": " deg", "†": "^+", "⁻": "^-"},
    **{"²": "^2", "³": "^3", "⁴": "^4", "′": "'"},
}


def _spelled(character: str) -> str:
    """A character in ASCII: χ as chi, ℓ as l, and what has no such form by its code."""
    if character in _SIGNS:
        return _SIGNS[character]
    name = unicodedata.name(character, "")
    if name.startswith("GREEK") and " LETTER " in name:
        letter = name.split(" LETTER ")[1].split()[0].replace("LAMDA", "LAMBDA")  # Unicode's own spelling
        return letter.capitalize() if "CAPITAL" in name else letter.lower()
    # Without its accents and its font, K̃ is K and ℓ is l.
    bare = "".join(part for part in unicodedata.normalize("NFKD", character) if not unicodedata.combining(part))
    return bare if bare.isascii() else character.encode("ascii", "backslashreplace").decode()


def _spell(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_spelled, error.object[error.start : error.end])), error.end


codecs.register_error(_HANDLER, _spell)


@contextmanager
def spelling_out() -> Iterator[None]:
    """Make stdout and stderr spell out what their encoding lacks. JSON is ASCII, and so stays as it is."""
    streams = {stream: stream.errors for stream in (sys.stdout, sys.stderr) if isinstance(stream, io.TextIOWrapper)}
    for stream in streams:
        stream.reconfigure(errors=_HANDLER)
    try:
        yield
    finally:
        for stream, errors in streams.items():
            with suppress(OSError):  # This flushes, and a pipe may have been closed.
                stream.reconfigure(errors=errors)
