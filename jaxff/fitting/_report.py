"""What `jaxff fit` derives from a result and prints."""

import shlex
from typing import NamedTuple, cast

import numpy as np

from jaxff._scattering.channels import Channels, Wave
from jaxff.fitting import Estimate, Result
from jaxff.fitting import _form_factor_tables as form_factors
from jaxff.fitting._form_factor_tables import Curve, Fitted, FormFactors
from jaxff.fitting._pole_errors import PoleEstimate
from jaxff.io._toml.tables import Table

_ROWS = 20  # a table of more has only some of them printed


class Physical(NamedTuple):
    estimate: Estimate
    unit: str


def _physical(quantities: dict[str, Estimate], spacing: float | None) -> dict[str, Physical]:
    """Masses, widths and radii."""
    found: dict[str, Physical] = {}
    for name, estimate in quantities.items():
        if spacing and name in ("mass", "width"):
            found[name] = Physical(estimate.in_mev(spacing), "MeV")
        elif spacing and name.startswith(("<r^2>", "-6 ")):
            found[name] = Physical(estimate.in_fm2(spacing), "fm^2")
    return found


def _as_json(quantities: dict[str, Estimate], physical: dict[str, Physical]) -> dict[str, object]:
    return {
        name: estimate._asdict()
        | ({physical[name].unit: physical[name].estimate._asdict()} if name in physical else {})
        for name, estimate in quantities.items()
    }


class PoleReport(NamedTuple):
    found: PoleEstimate
    title: str
    quantities: dict[str, Estimate]
    curves: list[Curve]
    physical: dict[str, Physical]

    def as_json(self) -> dict[str, object]:
        pole = self.found.pole
        waves = [{"l": wave.l, "j": wave.j, "spin": wave.spin, "channel": wave.channel} for wave in pole.waves]
        labels = {"l": pole.l, "sheet": pole.sheet, "signs": pole.signs, "waves": waves}
        labels |= {"acausal": bool(pole.acausal), "ghost": pole.ghost, "flaw": pole.flaw}
        estimates = self.quantities | {"e": self.found.e, "couplings": self.found.couplings}
        curves = {"form_factors": [curve.as_json() for curve in self.curves]}
        return labels | _as_json(estimates, self.physical) | curves


class Derived(NamedTuple):
    poles: list[PoleReport]
    timelike: FormFactors
    spacing: float | None

    def as_json(self) -> dict[str, object]:
        timelike = _as_json(self.timelike.quantities, _physical(self.timelike.quantities, self.spacing))
        curves = {"form_factors": [curve.as_json() for curve in self.timelike.curves]}
        return {
            "poles": [pole.as_json() for pole in self.poles],
            "timelike": timelike | curves,
            "spacing": self.spacing,
        }


def wave_name(wave: Wave, channels: Channels) -> str:
    name = channels[wave.channel].name
    return str(wave) if name is None else f"{name} {wave.term}"


def derived(fitted: Fitted) -> Derived:
    """Each pole in the first box's range, and the form factors."""
    channels, reports = fitted.settings.ensembles[0].box.channels, []
    for found in fitted.analysis.poles(fitted.result):
        pole, moduli = found.pole, map(Estimate, *found.moduli)
        names = [wave_name(wave, channels) for wave in pole.waves]
        title = f"pole of {', '.join(names)} on sheet {pole.sheet}"
        if len(pole.signs) > 1:
            title += f", signs of Im q ({', '.join('+' if sign > 0 else '-' for sign in pole.signs)})"
        if pole.flaw:
            title += f"\n  warning: this is no state, and has no form factors. It is {pole.flaw}"
        keys = ["|coupling|"] if len(names) == 1 else [f"|coupling| {name}" for name in names]
        quantities = {"mass": found.mass, "width": found.width} | dict(zip(keys, moduli, strict=True))
        own = FormFactors({}, []) if pole.flaw else form_factors.of_pole(fitted, pole)
        quantities |= own.quantities
        reports.append(PoleReport(found, title, quantities, own.curves, _physical(quantities, fitted.settings.spacing)))
    return Derived(reports, form_factors.timelike(fitted), fitted.settings.spacing)


def _section(title: str, quantities: dict[str, Estimate], curves: list[Curve], spacing: float | None) -> list[str]:
    width = max([14, *map(len, quantities)])
    lines, physical = ["", title], _physical(quantities, spacing)
    for name, value in quantities.items():
        lines.append(f"  {name:<{width}} {value}" + ("  =  {} {}".format(*physical[name]) if name in physical else ""))
    for curve in curves:
        lines += ["", f"  {'Q^2' if curve.against == 'Q2' else 'E*':>10}  {curve.name}"]
        for n in np.arange(len(curve.x))[:: max(1, len(curve.x) // _ROWS)]:
            lines.append(f"  {curve.x[n]:>10.5g}  {Estimate(curve.y.value[n], curve.y.error[n])}")
    return lines


def text(result: Result, found: Derived) -> str:
    lines = [str(result)]
    for pole in found.poles:
        lines += _section(pole.title, pole.quantities, pole.curves, found.spacing)
    if found.timelike.curves:
        lines += _section("timelike form factor", *found.timelike, found.spacing)
    if found.spacing:
        lines += ["", f"MeV and fm are for a = {found.spacing:g} fm, and leave out its error"]
    return "\n".join(lines)


def record(result: Result) -> str:
    """The command, each input with its SHA-256, and the versions. The result's JSON has the settings too."""
    made = cast(Table, result.record)
    files = {name: digest for ensemble in made["ensembles"] for name, digest in ensemble["files"].items()}
    if "analysis" in made:
        files = {made["analysis"]["file"]: made["analysis"]["sha256"]} | files
    versions = ", ".join(f"{name} {version}" for name, version in made["versions"].items())
    return "\n".join([shlex.join(made["command"]), *(f"{digest}  {name}" for name, digest in files.items()), versions])
