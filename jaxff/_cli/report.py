"""What `jaxff fit` derives from a result and prints."""

from typing import NamedTuple

import numpy as np

from jaxff._amplitudes.channels import Channels, Wave
from jaxff._cli import form_factors
from jaxff._cli.form_factors import Curve, Fitted, FormFactors
from jaxff.fitting import Estimate, Result
from jaxff.fitting._pole_errors import PoleEstimate

_ROWS = 20  # a table of more has only some of them printed


class PoleReport(NamedTuple):
    found: PoleEstimate
    title: str
    quantities: dict[str, Estimate]
    curves: list[Curve]

    def as_json(self) -> dict[str, object]:
        pole = self.found.pole
        waves = [{"l": wave.l, "j": wave.j, "spin": wave.spin, "channel": wave.channel} for wave in pole.waves]
        labels = {"l": pole.l, "sheet": pole.sheet, "signs": pole.signs, "waves": waves, "acausal": bool(pole.acausal)}
        estimates = self.quantities | {"e": self.found.e, "couplings": self.found.couplings}
        curves = {"form_factors": [curve.as_json() for curve in self.curves]}
        return labels | {name: estimate._asdict() for name, estimate in estimates.items()} | curves


class Derived(NamedTuple):
    poles: list[PoleReport]
    timelike: FormFactors

    def as_json(self) -> dict[str, object]:
        timelike = {name: estimate._asdict() for name, estimate in self.timelike.quantities.items()}
        curves = {"form_factors": [curve.as_json() for curve in self.timelike.curves]}
        return {"poles": [pole.as_json() for pole in self.poles], "timelike": timelike | curves}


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
        if pole.acausal:
            title += "\n  warning: a complex pole on the physical sheet, which no causal amplitude has"
        keys = ["|coupling|"] if len(names) == 1 else [f"|coupling| {name}" for name in names]
        quantities = {"mass": found.mass, "width": found.width} | dict(zip(keys, moduli, strict=True))
        own = FormFactors({}, []) if pole.acausal else form_factors.of_pole(fitted, pole)
        reports.append(PoleReport(found, title, quantities | own.quantities, own.curves))
    return Derived(reports, form_factors.timelike(fitted))


def _section(title: str, quantities: dict[str, Estimate], curves: list[Curve]) -> list[str]:
    width = max([14, *map(len, quantities)])
    lines = ["", title, *(f"  {name:<{width}} {value}" for name, value in quantities.items())]
    for curve in curves:
        lines += ["", f"  {'Q^2' if curve.against == 'Q2' else 'E*':>10}  {curve.name}"]
        for n in np.arange(len(curve.x))[:: max(1, len(curve.x) // _ROWS)]:
            lines.append(f"  {curve.x[n]:>10.5g}  {Estimate(curve.y.value[n], curve.y.error[n])}")
    return lines


def text(result: Result, found: Derived) -> str:
    lines = [str(result)]
    for pole in found.poles:
        lines += _section(pole.title, pole.quantities, pole.curves)
    if found.timelike.curves:
        lines += _section("timelike form factor", *found.timelike)
    return "\n".join(lines)
