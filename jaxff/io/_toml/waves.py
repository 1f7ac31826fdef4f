"""The amplitude of one spinless channel, as a [waves] table or the flags --wave give it.

    [waves]
    0 = "effective-range"                        --wave 0=effective-range
    1 = "breit-wigner:mass=3,coupling=6"         --wave 1=breit-wigner:mass=3,coupling=6

The key is ℓ. The values after the colon are where a fit starts, and any that are left out are searched for.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from jaxff._finite_volume.box import Box
from jaxff._runtime.types import Number
from jaxff._scattering.amplitude import Amplitude
from jaxff._scattering.models import BreitWigner, EffectiveRange, GounarisSakurai, KMatrix
from jaxff.fitting._parameters import Parameters
from jaxff.io._toml.tables import assignments, number

# The parameters of each model. Those of a K matrix depend on how many poles and terms it is given.
_MODELS = {
    "breit-wigner": ("mass", "coupling"),
    "gounaris-sakurai": ("mass", "coupling"),
    "scattering-length": ("a",),
    "effective-range": ("a", "r"),
    "k-matrix": (),
}


class Wave(NamedTuple):
    """The model of one partial wave."""

    l: int
    model: str
    names: dict[str, str]  # from the model's own name of a parameter to that in the fit
    values: dict[str, float]  # those that were given, by the model's names


def _numbered(stem: str, names: Iterable[str]) -> list[str]:
    """The names such as mass0 and mass1, for the stem "mass"."""
    return [name for name in names if re.fullmatch(rf"{stem}[0-9]+", name)]


def _k_matrix_names(text: str, values: Mapping[str, float]) -> tuple[str, ...]:
    """mass0, coupling0, mass1, …, c0, c1, …. Only the values tell how many there are, so all must be given."""
    names = []
    for n in range(len(_numbered("mass", values))):
        names += [f"mass{n}", f"coupling{n}"]
    names += [f"c{n}" for n in range(len(_numbered("c", values)))]
    if not names or set(names) != set(values):
        raise ValueError(
            f"--wave = {text!r}: give each of mass0, coupling0, mass1, … and c0, c1, … that K has, with no gaps"
        )
    return tuple(names)


def _wave(text: str) -> Wave:
    """The wave of a text such as 1=breit-wigner:mass=3."""
    match = re.fullmatch(r"\s*([0-6])\s*=\s*([\w -]+?)\s*(?::(.*))?", text)
    model = re.sub("[ _]", "-", match[2].lower()) if match else ""
    if not match or model not in _MODELS:
        raise ValueError(f"--wave = {text!r}: write l=model, with l from 0 to 6 and a model from {', '.join(_MODELS)}")
    l = int(match[1])
    values = {name: number(value, f"--wave {name}") for name, value in assignments(match[3] or "", "--wave").items()}
    names: tuple[str, ...] = _MODELS[model]
    if model == "gounaris-sakurai":
        if l != 1:
            raise ValueError(f"--wave = {text!r}: gounaris-sakurai is a P wave, so write 1=gounaris-sakurai")
        if "width" in values:
            names = "mass", "width"
    if model == "k-matrix":
        names = _k_matrix_names(text, values)
    if unknown := set(values) - set(names):
        raise ValueError(f"--wave = {text!r}: {model} has no {unknown.pop()!r}; choose from {', '.join(names)}")
    return Wave(l, model, {name: name for name in names}, values)


def _model_at(wave: Wave, parameters: Parameters) -> Callable[..., Number]:
    """The wave's model, with these values of the fit's parameters."""
    values = {model_name: parameters[fit_name] for model_name, fit_name in wave.names.items()}
    if wave.model == "k-matrix":
        masses = [values[name] for name in _numbered("mass", values)]
        couplings = [values[name] for name in _numbered("coupling", values)]
        coefficients = [values[name] for name in _numbered("c", values)]
        return KMatrix(masses, couplings, coefficients)
    if wave.model == "gounaris-sakurai":
        return GounarisSakurai(**values)
    if wave.model == "breit-wigner":
        return BreitWigner(**values, l=wave.l)
    return EffectiveRange(**values)


class Waves:
    """An amplitude as a function of the parameters.

    A parameter keeps its model's name for it, unless two waves share that: then they are a_l0, a_l1 and so on.
    """

    def __init__(self, texts: Iterable[str]) -> None:
        self.waves = sorted(map(_wave, texts), key=lambda wave: wave.l)
        if not self.waves or len({wave.l for wave in self.waves}) < len(self.waves):
            raise ValueError("give --wave once for each wave, such as --wave 1=breit-wigner")
        model_names = [name for wave in self.waves for name in wave.names]
        for wave in self.waves:
            wave.names.update({name: f"{name}_l{wave.l}" for name in wave.names if model_names.count(name) > 1})
        self.names = [name for wave in self.waves for name in wave.names.values()]
        self.given = {wave.names[name]: value for wave in self.waves for name, value in wave.values.items()}

    def __call__(self, parameters: Parameters) -> Amplitude:
        return Amplitude({wave.l: _model_at(wave, parameters) for wave in self.waves})

    def candidates(self, box: Box, count: int = 4096) -> dict[str, np.ndarray]:
        """`count` starting points for each parameter: its given value, or else a wide scatter with a fixed seed."""
        rng = np.random.default_rng(0)
        # This momentum is the unit of a, which has the dimension q^−(2ℓ+1). However heavy the particles are, a box
        # sees no lengths far below its own.
        momentum = min(box.m1, box.m2, 4 * np.pi / box.L)
        candidates: dict[str, np.ndarray] = {}
        for wave in self.waves:
            # A coupling is spread evenly in its logarithm from 0.6 to 15, and |a| from 0.007 to 7 of its unit.
            draws = {
                "mass": rng.uniform(box.e_min, box.e_max, count),
                "coupling": np.exp(rng.uniform(-0.5, 2.7, count)),
                "a": rng.choice([-1, 1], count) * np.exp(rng.uniform(-5, 2, count)) / momentum ** (2 * wave.l + 1),
                "r": np.zeros(count),
            }
            for model_name, fit_name in wave.names.items():
                is_given = model_name in wave.values
                candidates[fit_name] = np.full(count, wave.values[model_name]) if is_given else draws[model_name]
        return candidates


def waves_from(table: Mapping[int, str] | Mapping[str, str]) -> Waves:
    return Waves(f"{l}={text}" for l, text in table.items())


def parse_waves(waves: Mapping[int, str] | Mapping[str, str]) -> Amplitude:
    """The amplitude of one spinless channel, from its waves as a [waves] table or --wave writes them.

    Args:
        waves: For each l, a model with the values of all its parameters.

    Returns:
        An `Amplitude`.

    Example::

        >>> jaxff.io.parse_waves({1: "breit-wigner:mass=3,coupling=6"}).lmax
        1
    """
    model = waves_from(waves)
    if missing := [name for name in model.names if name not in model.given]:
        raise ValueError(f"--wave lacks a value for {', '.join(missing)}: write, say, 1=breit-wigner:mass=3,coupling=6")
    return model(model.given)
