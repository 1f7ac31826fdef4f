"""What `jaxff fit` derives from a result and draws."""

from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxff._cli.options import new_figure, save_figure
from jaxff._cli.phase_shifts import draw, points
from jaxff._cli.settings import Settings
from jaxff._geometry.cubic import subduce
from jaxff._transitions.on_shell import OnShell
from jaxff.fitting import Estimate, Result, find_pole, form_factors, poles
from jaxff.fitting._element_model import current_for


def derived(settings: Settings, result: Result) -> list[dict[str, Any]]:
    """Each pole in the first box's range, with its form factors at Q² = 0 if matrix elements were fitted."""
    ensemble, found = settings.ensembles[0], []
    box, amplitude = ensemble.box, settings.waves(result.parameters)
    for pole in (pole for l in amplitude.waves for pole in poles(box, amplitude, l)):

        def quantities(parameters: Any, pole: Any = pole) -> dict[str, Any]:
            amplitude = settings.waves(parameters)
            moved = find_pole(box, amplitude, pole.l, pole.e, sheet=pole.sheet)
            values = {"mass": moved.mass, "width": moved.width, "|coupling|": jnp.abs(moved.coupling)}
            if settings.smooth and pole.l < 2 and (current := current_for(ensemble, ensemble.samples.central)).rank < 2:
                factors = form_factors(OnShell(box, amplitude, current, settings.smooth(parameters)), moved, 0.0)
                values |= {f"{name}(0)": value for name, value in factors.items()}
            return values

        found.append({"l": pole.l, "sheet": pole.sheet} | result.derive(quantities))
    return found


def text(result: Result, found: list[dict[str, Any]]) -> str:
    lines = [str(result)]
    for pole in found:
        lines += ["", f"pole of l = {pole['l']} on sheet {pole['sheet']}"]
        lines += [f"  {name:<14} {value}" for name, value in pole.items() if isinstance(value, Estimate)]
    return "\n".join(lines)


def picture(settings: Settings, result: Result, path: Path) -> None:
    """For each wave δ with its band, and the levels that hold that wave alone; then the pulls."""
    from jaxff.plot import band, pulls

    box, ls = settings.ensembles[0].box, [wave.l for wave in settings.waves.waves]
    highest = max(ensemble.energies[0].max() for ensemble in settings.ensembles)
    e = box.m1 + box.m2 + np.linspace(1e-3, 1.1, 200) * max(highest - box.m1 - box.m2, min(box.m1, box.m2) / 2)
    figure, axes = new_figure(len(ls) + 1)
    for ax, l in zip(axes, ls, strict=False):
        centre = np.unwrap(settings.waves(result.parameters).phase_shift(box, e, l), period=np.pi)

        def degrees(parameters: Any, l: int = l, centre: Any = centre) -> Any:
            delta = settings.waves(parameters).phase_shift(box, e, l)
            return jnp.degrees(delta - np.pi * jnp.round((delta - centre) / np.pi))

        band(result, e, degrees, ax=ax, color="0.2")
        for n, ensemble in enumerate(settings.ensembles):
            counts = [[len(subduce(level.d, level.irrep, k)) for k in ls] for level in ensemble.levels]
            alone = [
                level
                for level, count in zip(ensemble.levels, counts, strict=True)
                if sum(count) == count[ls.index(l)] == 1
            ]
            shown = []
            for point in points(ensemble, l, alone):
                if point.delta is not None:
                    turns = np.round((point.delta.value - np.interp(point.e.value, e, centre)) / np.pi)
                    shown.append(point._replace(delta=Estimate(point.delta.value - np.pi * turns, point.delta.error)))
            style: dict[str, Any] = {"label": ensemble.name, "color": f"C{n}"} if len(settings.ensembles) > 1 else {}
            draw(ax, shown, **style)
        ax.set(title=f"l = {l}", xlabel=r"$E^\star$", ylabel=r"$\delta$ (degrees)")
    pulls(result, ax=axes[-1])
    save_figure(figure, path)
