"""What `jaxff fit` derives from a result and prints."""

from typing import NamedTuple

import jax

from jaxff._amplitudes.channels import Channels, Wave
from jaxff._amplitudes.on_shell import OnShell
from jaxff._cli.settings import Settings
from jaxff.fitting import Analysis, Estimate, Result, find_pole, form_factors
from jaxff.fitting._ensemble import current_for
from jaxff.fitting._parameters import Parameters
from jaxff.fitting._pole_errors import PoleEstimate


class PoleReport(NamedTuple):
    found: PoleEstimate
    title: str
    quantities: dict[str, Estimate]

    def as_json(self) -> dict[str, object]:
        pole = self.found.pole
        waves = [{"l": wave.l, "j": wave.j, "spin": wave.spin, "channel": wave.channel} for wave in pole.waves]
        labels = {"l": pole.l, "sheet": pole.sheet, "signs": pole.signs, "waves": waves, "acausal": bool(pole.acausal)}
        estimates = self.quantities | {"e": self.found.e, "couplings": self.found.couplings}
        return labels | {name: estimate._asdict() for name, estimate in estimates.items()}


def wave_name(wave: Wave, channels: Channels) -> str:
    name = channels[wave.channel].name
    return str(wave) if name is None else f"{name} {wave.term}"


def _form_factors(settings: Settings, result: Result, found: PoleEstimate) -> dict[str, Estimate]:
    """At Q² = 0, if matrix elements were fitted and the pole has named form factors."""
    ensemble, pole, transition = settings.ensembles[0], found.pole, settings.transition
    if transition is None or pole.l > 1 or (current := current_for(ensemble, ensemble.samples.central)).rank > 1:
        return {}

    def at_zero(parameters: Parameters) -> dict[str, jax.Array]:
        box, amplitude = ensemble.central_box, settings.amplitude(parameters)
        moved = find_pole(box, amplitude, pole.l, pole.e, signs=pole.signs)
        return form_factors(OnShell(box, amplitude, current, transition.smooth(parameters)), moved, 0.0)

    return {f"{name}(0)": value for name, value in result.derive(at_zero).items()}


def derived(settings: Settings, analysis: Analysis, result: Result) -> list[PoleReport]:
    """Each pole in the first box's range."""
    channels, reports = settings.ensembles[0].box.channels, []
    for found in analysis.poles(result):
        pole, moduli = found.pole, map(Estimate, *found.moduli)
        names = [wave_name(wave, channels) for wave in pole.waves]
        title = f"pole of {', '.join(names)} on sheet {pole.sheet}"
        if len(pole.signs) > 1:
            title += f", signs of Im q ({', '.join('+' if sign > 0 else '-' for sign in pole.signs)})"
        if pole.acausal:
            title += "\n  warning: a complex pole on the physical sheet, which no causal amplitude has"
        keys = ["|coupling|"] if len(names) == 1 else [f"|coupling| {name}" for name in names]
        quantities = {"mass": found.mass, "width": found.width} | dict(zip(keys, moduli, strict=True))
        reports.append(PoleReport(found, title, quantities | _form_factors(settings, result, found)))
    return reports


def text(result: Result, poles: list[PoleReport]) -> str:
    lines = [str(result)]
    for pole in poles:
        width = max(14, *map(len, pole.quantities))
        lines += ["", pole.title, *(f"  {name:<{width}} {value}" for name, value in pole.quantities.items())]
    return "\n".join(lines)
