"""The independent elements of the model in an analysis file, whose data may so far be levels alone."""

from collections.abc import Sequence

from jaxff._data.shape import Twists
from jaxff._geometry.frames import Frame
from jaxff._runtime.checks import integer
from jaxff.fitting._model import Functions
from jaxff.fitting._planning.independent import independent_elements
from jaxff.io._atomic import FilePath
from jaxff.io._toml.settings import read_settings


def _with_twist_named(frames: Sequence[Frame], twists: Twists) -> Sequence[Frame]:
    """The keys theta1 and theta2 are those of plain momenta, whose headings need the name "theta" for their irreps."""
    if "" not in twists or "theta" not in twists or isinstance(frames, str):
        return frames
    return [f"{d}~theta" if isinstance(d, str) and "~" not in d else d for d in frames]


def list_elements(
    path: FilePath,
    frames: Sequence[Frame],
    e_max: float | None = None,
    *,
    ensemble: int = 0,
    initial: Sequence[Frame] | None = None,
    all_orientations: bool = False,
    conserved: bool = False,
) -> list[str]:
    """`fitting.independent_elements` for the currents of an analysis file, and its amplitude at the start.

    Args:
        path: Of a TOML file that has a [current], and a value for each parameter of its amplitude.
        frames, e_max, initial, all_orientations, conserved: As for `fitting.independent_elements`.
        ensemble: The number of the one whose box and twists are taken.

    Returns:
        A list of headings.

    Example::

        >>> path = jaxff.examples.write("deuteron", "demo")
        >>> print(*jaxff.io.list_elements(path, ["000"], e_max=2.0))
        000/T1g/0/0<J0>000/T1g/0/0
    """
    settings = read_settings(path)
    chosen = settings.ensembles[integer("ensemble", ensemble, 0, len(settings.ensembles) - 1)]
    waves = settings._amplitude
    if not settings._transitions.currents:
        raise ValueError(f"{path} has no [current]: add the one whose elements are wanted")
    if unset := [name for name in waves.names if name not in waves.given]:
        raise ValueError(f"{path} gives {unset[0]} no value, and the levels depend on it: give the one that you expect")
    start = {name: values[0] for name, values in waves.candidates(chosen.box).items()} | settings._dependence.start
    columns = chosen._central_columns
    amplitude = Functions(settings._dependence(waves), None, None, None).at(columns).amplitude_at(start)
    twists = chosen.twists or {}
    return independent_elements(
        chosen.central_box,
        amplitude,
        settings._transitions.current(columns),
        _with_twist_named(frames, twists),
        e_max,
        initial=None if initial is None else _with_twist_named(initial, twists),
        all_orientations=all_orientations,
        conserved=conserved,
        twists=twists,
    )
