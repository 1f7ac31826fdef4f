"""A whole analysis from a TOML file."""

import tomllib
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from jaxff._data.ensemble import at_constants
from jaxff._runtime.checks import known_version
from jaxff._runtime.process import note, progress_bar, warn
from jaxff._runtime.types import Devices
from jaxff.fitting import Analysis, Ensemble, Report
from jaxff.io._atomic import FilePath
from jaxff.io._readers.text import read_text
from jaxff.io._samples import sha256
from jaxff.io._toml.blocks import Blocks
from jaxff.io._toml.dependence import Dependence
from jaxff.io._toml.ensemble import checked_entry, checked_keys, ensemble_from
from jaxff.io._toml.particles import Content, read_content
from jaxff.io._toml.tables import (
    LIST,
    NUMBER,
    TABLE,
    TEXT,
    WHOLE,
    Table,
    as_toml,
    check_entries,
    checked_table,
    located,
)
from jaxff.io._toml.transitions import Transitions, read_transitions
from jaxff.io._toml.waves import Waves, waves_from

FORMAT_VERSION = 5
_STARTS = 64  # where the start is not the user's
_TOP = {
    **dict.fromkeys(("format_version", "svd_cut", "spacing"), NUMBER),
    **dict.fromkeys(("starts", "seed", "max_steps"), WHOLE),
    **dict.fromkeys(("elements_at", "errors"), TEXT),
    **dict.fromkeys(("at", "every_ensemble"), TABLE),
    **dict.fromkeys(("waves", "particles", "channels", "parameters", "renormalisation", "priors", "output"), TABLE),
    **dict.fromkeys(("current", "moments"), TABLE + LIST),
    **dict.fromkeys(("block", "ensemble", "smooth", "source", "fixed", "dependence"), LIST),
}
_ENTRIES = {"fixed": TEXT, "waves": TEXT, "priors": LIST, "at": NUMBER}
_OUTPUT = dict.fromkeys(("result", "plot", "plot_levels", "report"), TEXT)


@dataclass(frozen=True, eq=False)
class Settings:
    """What `read_settings` finds in an analysis file, before anything is computed.

    Attributes:
        ensembles: With their data.
        priors, fixed, svd_cut, spacing: As for `fitting.Analysis`.
        output: The paths in its [output] table.
        elements_at, seed, errors, constants, max_steps: The same. `constants` is the file's `at`.
        starts: The same; None asks for a search if some parameter has no starting value.

    Example::

        >>> path = jaxff.examples.write("rho", "demo")
        >>> settings = jaxff.io.read_settings(path)
        >>> fewer = dataclasses.replace(settings, ensembles=settings.ensembles[:1])
        >>> print(fewer.analysis().fit()["mass"])
        2.8005(23)
    """

    ensembles: Sequence[Ensemble]
    priors: Mapping[str, Sequence[float]]
    fixed: Sequence[str]
    svd_cut: float
    spacing: float | None
    output: Mapping[str, Path]
    _amplitude: Waves | Blocks = field(repr=False)
    _transitions: Transitions = field(repr=False)
    _origin: dict[str, object] = field(repr=False)  # for the record of a fit
    _dependence: Dependence = field(repr=False, default_factory=lambda: Dependence("", [], []))
    elements_at: str = "model"
    starts: int | None = None
    seed: int = 0
    errors: str = "refits"
    constants: Mapping[str, float] = field(default_factory=dict)
    max_steps: int | None = None

    @property
    def names(self) -> list[str]:
        """Of all parameters."""
        return [*self._amplitude.names, *self._transitions.start, *self._dependence.start]

    def analysis(self, *, progress: bool = True, devices: Devices = None) -> Analysis:
        """The analysis. Parameters of [waves] with no value start from the best of a scatter, and bring a search.

        Args:
            progress: Whether a terminal or notebook shows progress bars.
            devices: "all", a number or a list, to spread the work as in `spread`.
        """
        amplitude, transitions = self._amplitude, self._transitions
        if unset := [name for name in self.fixed if name in amplitude.names and name not in amplitude.given]:
            raise ValueError(f"{unset[0]} is fixed but has no value: give one, as in 1=breit-wigner:coupling=6")
        for ensemble in self.ensembles:
            if ensemble.elements and not transitions.currents:
                note(f"not fitting {len(ensemble.elements)} elements of 2 -> 2, which need a [current] in a TOML file")
            if ensemble.produced and not transitions.recipes:
                note(f"not fitting {len(ensemble.produced)} elements of 0 -> 2 or 1 -> 2, which need a [[source]]")

        candidates = amplitude.candidates(self.ensembles[0].box)
        for name, value in (transitions.start | self._dependence.start).items():
            candidates[name] = np.full_like(candidates[amplitude.names[0]], value)
        lacks_start = len(amplitude.given) < len(amplitude.names)
        at_constants(self.ensembles[0], self.constants)  # a wrong name is refused before the fit
        analysis = Analysis(
            self.ensembles,
            {name: values[0] for name, values in candidates.items()},
            amplitude=self._dependence(amplitude),
            smooth=self._dependence(transitions.smooth) if transitions.currents else None,
            sources=self._dependence(transitions.sources) if transitions.recipes else None,
            elements_at=self.elements_at,
            starts=(_STARTS if lacks_start else 1) if self.starts is None else self.starts,
            seed=self.seed,
            errors=self.errors,
            constants=self.constants,
            max_steps=self.max_steps,
            priors=self.priors,
            fixed=self.fixed,
            svd_cut=self.svd_cut,
            spacing=self.spacing,
            progress=progress,
            devices=devices,
        )
        analysis._origin = self._origin
        analysis._expects_report = True
        return analysis.starting_from(candidates) if lacks_start else analysis


def _amplitude(where: str, top: Table) -> tuple[Waves | Blocks, Content | None]:
    general = [key for key in ("particles", "channels", "parameters", "block") if key in top]
    if "waves" in top and general:
        raise ValueError(
            f"{where} has both [waves] and {general[0]}: describe the amplitude by [waves] or by [[block]]"
        )
    if "waves" in top:
        return waves_from(top["waves"]), None
    if not top.get("block"):
        raise ValueError(f"{where} lacks waves: give [waves] for one spinless channel, or [[block]] tables")
    content = read_content(where, top.get("particles", {}), top.get("channels", {}))
    return Blocks(where, top["block"], top.get("parameters", {}), content), content


def _default_name(entry: Table, entries: Sequence[Table]) -> str:
    """Of an ensemble: that of its channel if it shares its file, else of its file or of their folder."""
    files = entry["file"]
    if "channel" in entry and [other["file"] for other in entries].count(files) > 1:
        return entry["channel"]
    return files[0].parent.resolve().name if len(files) > 1 or "*" in files[0].name else files[0].stem


def _over(shared: Table, own: Table) -> Table:
    """An ensemble's own keys over those that all share. A table within is joined too."""
    both = {key: shared[key] | x for key, x in own.items() if isinstance(x, dict) and isinstance(shared.get(key), dict)}
    return shared | own | both


def _settings(where: str, document: object, folder: Path, origin: dict[str, object]) -> Settings:
    # A newer file may have keys that we do not know, so its version is looked at first.
    if isinstance(document, dict) and type(version := document.get("format_version", 1)) in NUMBER:
        known_version(where, version, FORMAT_VERSION)
    top = checked_table(where, document, _TOP, ("ensemble",))
    check_entries(where, top, _ENTRIES)
    check_entries(f"{where} [priors]", top.get("priors", {}), dict.fromkeys(top.get("priors", {}), NUMBER))
    amplitude, content = _amplitude(where, top)
    transitions = read_transitions(where, top, amplitude, amplitude.names, content)
    # A renormalisation is read by its name, so it cannot have terms.
    varying = [*amplitude.names, *(name for name in transitions.start if name not in top.get("renormalisation", {}))]
    dependence = Dependence(where, top.get("dependence", []), varying)
    if clash := [name for name in dependence.start if name in transitions.start]:
        raise ValueError(f"{where}: {clash[0]!r} names two parameters: give the term's coefficient a new name")
    shared = checked_keys(f"{where} [every_ensemble]", top.get("every_ensemble", {}))
    place = f"{where} [[ensemble]]"
    entries = [checked_entry(place, _over(shared, checked_keys(place, x)), folder) for x in top["ensemble"]]
    if not entries:
        raise ValueError(f"{where} has no [[ensemble]]")
    output = checked_table(f"{where} [output]", top.get("output", {}), _OUTPUT)
    named = [{"name": _default_name(entry, entries)} | entry for entry in entries]
    return Settings(
        ensembles=[ensemble_from(entry, content, transitions, dependence.columns) for entry in named],
        priors=top.get("priors", {}),
        fixed=top.get("fixed", []),
        svd_cut=top.get("svd_cut", 0.0),
        spacing=top.get("spacing"),
        output={key: located(where, name, folder) for key, name in output.items()},
        _amplitude=amplitude,
        _transitions=transitions,
        _origin=origin,
        _dependence=dependence,
        # Before version 4, elements were taken at the measured energies. A file without a version is of the first.
        elements_at=top.get("elements_at", "measured" if top.get("format_version", 1) < 4 else "model").lower(),
        starts=top.get("starts"),
        seed=top.get("seed", 0),
        errors=top.get("errors", "refits").lower(),
        constants=top.get("at", {}),
        max_steps=top.get("max_steps"),
    )


def read_settings(path: FilePath | Mapping[str, object]) -> Settings:
    """Read an analysis file and its data, to look at them or change them before `Settings.analysis`.

    Args:
        path: Of a TOML file, whose file names are relative to its folder; or a dict with the same tables.

    Returns:
        `Settings`.

    Example::

        >>> path = jaxff.examples.write("rho", "demo")
        >>> print(*jaxff.io.read_settings(path).names)
        mass coupling
    """
    if isinstance(path, Mapping):
        version = {} if "format_version" in path else {"format_version": FORMAT_VERSION}
        return _settings("the analysis", as_toml({**version, **path}), Path(), {})
    path = Path(path).expanduser()
    text = read_text(path)
    try:
        document = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not valid TOML, so it is mistyped, damaged or cut short: {error}") from None
    origin: dict[str, object] = {"analysis": {"file": str(path), "sha256": sha256(path), "text": text}}
    return _settings(str(path), document, path.parent, origin)


def load_analysis(path: FilePath | Mapping[str, object], *, progress: bool = True, devices: Devices = None) -> Analysis:
    """The analysis that `jaxff fit` runs. Its `fit()` takes the file's priors, fixed names and cut.

    Args:
        path: Of a TOML file, or a dict with the same tables. Nothing is written to the files of its [output].
        progress, devices: As for `fitting.Analysis`.

    Returns:
        A `fitting.Analysis`.

    Example::

        >>> path = jaxff.examples.write("rho", "demo")
        >>> print(jaxff.io.load_analysis(path).fit()["mass"])
        2.80110(151)
    """
    return read_settings(path).analysis(progress=progress, devices=devices)


def fit_each(analyses: Mapping[str, FilePath | Settings], *, devices: Devices = None) -> dict[str, Report]:
    """Fit several analyses in turn, with a progress bar. Each warning and error names its analysis.

    Args:
        analyses: TOML files, or their `Settings`, by name.
        devices: As for `fitting.Analysis`.

    Returns:
        A dict of `Report`s, as `fitting.compare` takes.

    Example::

        >>> path = jaxff.examples.write("rho", "demo")
        >>> print(jaxff.io.fit_each({"Breit-Wigner": path})["Breit-Wigner"].result["mass"])
        2.80110(151)
    """
    every = {name: own if isinstance(own, Settings) else read_settings(own) for name, own in analyses.items()}
    reports = {}
    for name in progress_bar(every, desc="models"):
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always", RuntimeWarning)
            try:
                analysis = every[name].analysis(progress=False, devices=devices)
                reports[name] = analysis.report(analysis.fit())
            except ValueError as error:
                raise ValueError(f"{name}: {error}") from None
        for warning in seen:
            warn(f"{name}: {warning.message}", warning.category)
    return reports
