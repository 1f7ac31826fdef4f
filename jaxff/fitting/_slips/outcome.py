"""`ConventionCheck`, the outcome of `check_conventions`, as a table and as JSON."""

import math
import textwrap
from dataclasses import dataclass
from typing import NamedTuple

from jaxff._version import __version__
from jaxff.fitting._estimate import Estimate
from jaxff.fitting._solve.search import POOR

FORMAT_VERSION = 1
_WIDTH = 110  # of the printed sentences
_MOST_CHARGES = 6  # that are printed


class Row(NamedTuple):
    """The fit with one slip undone, or with several."""

    suspect: str | None  # None for the data as given
    slip: str
    chi2: float  # infinite if there is no fit
    gain: float  # χ² of the same data as given, less this
    dof: int
    p_value: float
    # The free factors, as data over model. An infinite error marks one that is untestable.
    factors: tuple[Estimate, ...] = ()
    is_refitted: bool = True  # If False, χ² is of first order in the parameters, and too large to matter.
    is_named: bool = False


class Finding(NamedTuple):
    """One slip that the data call for."""

    suspect: str
    text: str
    ensembles: tuple[int, ...]
    factor: Estimate | None  # data over model. That of a norm is exact, and its median in the first of the ensembles.
    resembles: str
    remedy: str


class Charge(NamedTuple):
    """V times a diagonal element of J⁰, in jaxff's convention. A conserved current fixes it, whatever A is."""

    column: str
    ensemble: int
    measured: Estimate
    expected: float


def _number(chi2: float) -> str:
    return f"{chi2:z.1f}" if abs(chi2) < 1e6 else f"{chi2:.2e}"


def _cells(row: Row) -> list[str]:
    if not math.isfinite(row.chi2):
        return [row.slip, "no fit", "", "", "", ""]
    roughly = "" if row.is_refitted else "~"
    gain = roughly + _number(row.gain) if row.suspect and math.isfinite(row.gain) else ""
    factors = ", ".join(str(factor) if math.isfinite(factor.error) else "untestable" for factor in row.factors)
    return [row.slip, roughly + _number(row.chi2), str(row.dof), gain, f"{row.p_value:.2g}", factors]


@dataclass(frozen=True, repr=False)
class ConventionCheck:
    """What `check_conventions` gives. It prints as a table, with the verdict first.

    Attributes:
        findings: Each slip that the data call for, with its `suspect`, `text`, `ensembles`, `factor` (data over
            model), what that `resembles`, and the `remedy`.
        rows: The fit of the data as given, and then of each trial, with its `slip`, `chi2`, `gain`, `dof`, `p_value`
            and free `factors`.
        charges: For a conserved current, the `measured` and the `expected` charge of each diagonal element of J⁰.
        notes: What could not be tested, and what else would explain the data.

    Example::

        >>> check = fitting.check_conventions(analysis)
        >>> print(check.suspects, check.is_good, f"{check.rows[0].chi2:.2f}")
        () True 0.19
    """

    findings: tuple[Finding, ...]
    rows: tuple[Row, ...]
    charges: tuple[Charge, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def suspects(self) -> tuple[str, ...]:
        """The kinds of all slips that were found."""
        return tuple(dict.fromkeys(finding.suspect for finding in self.findings))

    @property
    def suspect(self) -> str | None:
        """The first of the `suspects`: "scale", "spatial", "irreps" or "signs". It is None if no slip was found."""
        return self.findings[0].suspect if self.findings else None

    @property
    def factor(self) -> Estimate | None:
        """The first factor that was found, as data over model."""
        return next((finding.factor for finding in self.findings if finding.factor is not None), None)

    @property
    def remedy(self) -> str:
        """What to change, or "" if no slip was found."""
        return ". Also ".join(finding.remedy for finding in self.findings)

    @property
    def _last_fit(self) -> Row:
        return next((row for row in self.rows if row.is_named), self.rows[0])

    @property
    def is_good(self) -> bool:
        """Whether the fit has p ≥ 0.001 once the slips that were found are undone."""
        return self._last_fit.p_value >= POOR

    @property
    def _advice(self) -> str:
        """The findings, what undoing them achieves, and the remedy."""
        fit = self._last_fit
        found = ", and ".join(finding.text for finding in self.findings)
        outcome = ""
        if fit.is_named:
            gain = f", lower by {_number(fit.gain)}" if math.isfinite(fit.gain) else ""
            outcome = f". With that undone, χ² is {_number(fit.chi2)} for {fit.dof} dof{gain}"
        if math.isfinite(fit.chi2) and not self.is_good:
            outcome += ". The fit is still poor with any of the slips undone, so more is amiss"
        return f"{found}{outcome}. Remedy: {self.remedy}"

    def _verdict(self) -> str:
        if self.findings:
            return f"suspect: {' and '.join(self.suspects)}. It seems that {self._advice}."
        if self.is_good or math.isnan(self.rows[0].p_value):
            return "suspect: none. The data call for none of these slips."
        return (
            "suspect: none. The fit is poor, and none of these slips makes it good. So look at the model: add terms or "
            "waves, and check the form factors of the current and the outliers among the data."
        )

    def _table(self) -> list[str]:
        cells = [["slip undone", "χ²", "dof", "gain", "p", "data/model"], *map(_cells, self.rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        marks = [" ", *("*" if row.is_named else " " for row in self.rows)]
        lines = []
        for mark, (slip, *numbers, factors) in zip(marks, cells, strict=True):
            aligned = [number.rjust(width) for number, width in zip(numbers, widths[1:], strict=False)]
            lines.append("  ".join([f"{mark} {slip.ljust(widths[0])}", *aligned, factors]).rstrip())
        return lines

    def _charges(self) -> list[str]:
        lines = [
            f"  {column}  {measured}, and must be {expected:.3g}" for column, _, measured, expected in self.charges
        ]
        if len(lines) > _MOST_CHARGES:
            lines[_MOST_CHARGES:] = [f"  and {len(lines) - _MOST_CHARGES} more"]
        return ["", "the charge, from diagonal elements as given:", *lines] if lines else []

    def __repr__(self) -> str:
        def wrapped(text: str) -> str:
            return textwrap.fill(text, _WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)

        notes = ["", *(wrapped(f"note: {note}") for note in self.notes)] if self.notes else []
        return "\n".join([wrapped(self._verdict()), "", *self._table(), *self._charges(), *notes])

    def _as_json(self) -> dict[str, object]:
        def plain(estimate: Estimate | None) -> object:
            return None if estimate is None else estimate._asdict()

        return {
            "format": "jaxff convention check",
            "format_version": FORMAT_VERSION,
            "jaxff_version": __version__,
            "suspect": self.suspect,
            "suspects": self.suspects,
            "is_good": self.is_good,
            "findings": [finding._asdict() | {"factor": plain(finding.factor)} for finding in self.findings],
            "rows": [row._asdict() | {"factors": list(map(plain, row.factors))} for row in self.rows],
            "charges": [charge._asdict() | {"measured": plain(charge.measured)} for charge in self.charges],
            "notes": self.notes,
        }
