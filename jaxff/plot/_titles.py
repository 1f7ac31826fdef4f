"""How a title names the sides of a box and a twist. The periodic cube needs no words."""

import numpy as np
from matplotlib.axes import Axes

from jaxff._geometry.frames import CUBE, Frame
from jaxff._geometry.twists import Twisted, Vector
from jaxff.fitting._results.ensembles import vectors_in_words

_DIGITS = 4
_WIDTH = 44  # characters in one line of a title


def of_sides(eta: Vector) -> list[str]:
    return [] if eta == CUBE else [f"η = {vectors_in_words(eta, _DIGITS)}"]


def of_twist(d: Frame) -> list[str]:
    """The angles that are not 0."""
    angles = {"θ₁": d.theta1, "θ₂": d.theta2} if isinstance(d, Twisted) else {}
    return [f"{name} = {vectors_in_words(theta, _DIGITS)}" for name, theta in angles.items() if np.any(theta)]


def of_twists(d_f: Frame, d_i: Frame) -> list[str]:
    """Those of a final and an initial state. What both have, as the spectator's twist, is said once."""
    final, initial = of_twist(d_f), of_twist(d_i)
    phrases = [phrase for phrase in final if phrase in initial]
    for side, of_side in (("final", final), ("initial", initial)):
        phrases += [f"{side} {phrase}" for phrase in of_side if phrase not in phrases]
    return phrases


def set_title(ax: Axes, subject: str, phrases: list[str]) -> None:
    """Set the title to the subject, with the phrases below it in as few lines as they fit."""
    lines: list[str] = []
    for phrase in phrases:
        if lines and len(lines[-1]) + len(phrase) < _WIDTH:
            lines[-1] += f",  {phrase}"
        else:
            lines.append(phrase)
    ax.set_title("\n".join(filter(None, [subject, *lines])))
    if lines:
        ax.title.set_fontsize("medium")
