"""A whole analysis from a TOML file.

    format_version, svd_cut, starts, …        arguments of `Analysis`
    [waves]                                   the amplitude of one spinless channel         waves.py
    [particles], [channels]                   or else any channels,                         particles.py
    [parameters], [[block]]                   and their amplitude                           blocks.py
    [current], [[smooth]], [moments]          2 → 2                                         currents.py
    [[source]]                                0 → 2 and 1 → 2                               sources.py
    [renormalisation]                         the factors Z that are fitted                 transitions.py
    [[dependence]]                            how parameters vary between ensembles         dependence.py
    [[ensemble]], [every_ensemble]            the data                                      ensemble.py
    [priors], [at], [output]

`read_settings` checks the file and reads its data. `Settings.analysis` is a second step, so that the command's flags,
or a script, can change the settings in between.
"""

import tomllib
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from jaxff._data.ensemble import at_constants
from jaxff._data.units import Spacings
from jaxff._form_factors.dimensions import SCALAR_DIMENSION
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
    FLAG,
    LIST,
    NUMBER,
    TABLE,
    TEXT,
    WHOLE,
    TomlTable,
    as_toml,
    check_entries,
    checked_table,
    located,
)
from jaxff.io._toml.transitions import Transitions, read_transitions
from jaxff.io._toml.waves import Waves, waves_from

FORMAT_VERSION = 5
_STARTS = 64  # of the search that is made if some parameter has no starting value
_MODEL_ENERGIES_SINCE = 4  # In files of earlier versions, elements are by default taken at the measured energies.
_TOP = {
    **dict.fromkeys(("format_version", "svd_cut"), NUMBER),
    "spacing": NUMBER + LIST + TABLE,
    **dict.fromkeys(("starts", "seed", "max_steps", "scalar_dimension"), WHOLE),
    **dict.fromkeys(("elements_at", "errors"), TEXT),
    **dict.fromkeys(("at", "every_ensemble"), TABLE),
    **dict.fromkeys(("waves", "particles", "channels", "parameters", "renormalisation", "priors", "output"), TABLE),
    **dict.fromkeys(("current", "moments"), TABLE + LIST),
    **dict.fromkeys(("block", "ensemble", "smooth", "source", "fixed", "dependence"), LIST),
    **dict.fromkeys(("capture", "long"), FLAG),
}
# The types within those lists and tables
_ENTRIES = {"fixed": TEXT, "waves": TEXT, "priors": LIST, "at": NUMBER}
_OUTPUT = dict.fromkeys(("result", "plot", "plot_levels", "panels", "report"), TEXT)


@dataclass(frozen=True, eq=False)
class Settings:
    """What `read_settings` finds in an analysis file, before anything is computed.

    Attributes:
        ensembles: With their data.
        priors, fixed, svd_cut, spacing: As for `fitting.Analysis`.
        output: The paths in its [output] table.
        elements_at, seed, errors, max_steps, capture, long, scalar_dimension: As for `fitting.Analysis`.
        constants: The file's `at`.
        starts: As for `fitting.Analysis`; None asks for a search if some parameter has no starting value.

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
    spacing: Spacings | None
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
    capture: bool = False
    long: bool = False
    scalar_dimension: int = SCALAR_DIMENSION

    @property
    def names(self) -> list[str]:
        """The names of all parameters."""
        return [*self._amplitude.names, *self._transitions.start, *self._dependence.start]

    def analysis(self, *, progress: bool = True, devices: Devices = None) -> Analysis:
        """The analysis. Parameters of [waves] with no value start from the best of a scatter, and bring a search.

        Args:
            progress: Whether a terminal or notebook shows progress bars.
            devices: "all", a number or a list, to spread the work as in `spread`.
        """
        amplitude = self._amplitude
        transitions = self._transitions
        if unset := [name for name in self.fixed if name in amplitude.names and name not in amplitude.given]:
            raise ValueError(f"{unset[0]} is fixed but has no value: give one, as in 1=breit-wigner:coupling=6")
        for ensemble in self.ensembles:
            if ensemble.elements and not transitions.currents:
                note(f"not fitting {len(ensemble.elements)} elements of 2 -> 2, which need a [current] in a TOML file")
            if ensemble.produced and not transitions.recipes:
                note(f"not fitting {len(ensemble.produced)} elements of 0 -> 2 or 1 -> 2, which need a [[source]]")

        # Each parameter has a list of candidates for its start. Only those of the amplitude can differ within it.
        candidates = amplitude.candidates(self.ensembles[0].box)
        for name, value in (transitions.start | self._dependence.start).items():
            candidates[name] = np.full_like(candidates[amplitude.names[0]], value)
        lacks_start = len(amplitude.given) < len(amplitude.names)
        default_starts = _STARTS if lacks_start else 1
        at_constants(self.ensembles[0], self.constants)  # This refuses a wrong name before the fit, and not after it.
        analysis = Analysis(
            self.ensembles,
            {name: values[0] for name, values in candidates.items()},
            amplitude=self._dependence(amplitude),
            smooth=self._dependence(transitions.smooth) if transitions.currents else None,
            sources=self._dependence(transitions.sources) if transitions.recipes else None,
            elements_at=self.elements_at,
            starts=default_starts if self.starts is None else self.starts,
            seed=self.seed,
            errors=self.errors,
            constants=self.constants,
            max_steps=self.max_steps,
            priors=self.priors,
            fixed=self.fixed,
            svd_cut=self.svd_cut,
            spacing=self.spacing,
            capture=self.capture,
            long=self.long,
            scalar_dimension=self.scalar_dimension,
            progress=progress,
            devices=devices,
        )
        analysis._origin = self._origin
        analysis._expects_report = True
        return analysis.starting_from(candidates) if lacks_start else analysis


def _amplitude(where: str, document: TomlTable) -> tuple[Waves | Blocks, Content | None]:
    """The amplitude as a function of the parameters, and its particles. [waves] needs none."""
    keys_of_blocks = [key for key in ("particles", "channels", "parameters", "block") if key in document]
    if "waves" in document and keys_of_blocks:
        raise ValueError(
            f"{where} has both [waves] and {keys_of_blocks[0]}: describe the amplitude by [waves] or by [[block]]"
        )
    if "waves" in document:
        return waves_from(document["waves"]), None
    if not document.get("block"):
        raise ValueError(f"{where} lacks waves: give [waves] for one spinless channel, or [[block]] tables")
    content = read_content(where, document.get("particles", {}), document.get("channels", {}))
    return Blocks(where, document["block"], document.get("parameters", {}), content), content


def _dependence(where: str, document: TomlTable, amplitude: Waves | Blocks, transitions: Transitions) -> Dependence:
    # A renormalisation is read by its name, and not by a function of the parameters, so it cannot have terms.
    renormalisations = document.get("renormalisation", {})
    may_vary = [*amplitude.names, *(name for name in transitions.start if name not in renormalisations)]
    dependence = Dependence(where, document.get("dependence", []), may_vary)
    if clash := [name for name in dependence.start if name in transitions.start]:
        raise ValueError(f"{where}: {clash[0]!r} names two parameters: give the term's coefficient a new name")
    return dependence


def _default_name(entry: TomlTable, entries: Sequence[TomlTable]) -> str:
    """An ensemble's name: that of its channel if it shares its file, else that of its file or of their folder."""
    files = entry["file"]
    shares_its_files = sum(other["file"] == files for other in entries) > 1
    if "channel" in entry and shares_its_files:
        return entry["channel"]
    has_several_files = len(files) > 1 or "*" in files[0].name
    return files[0].parent.resolve().name if has_several_files else files[0].stem


def _with_shared_keys(entry: TomlTable, shared: TomlTable) -> TomlTable:
    """An ensemble's keys over those of [every_ensemble]. A table that both have, such as `masses`, is joined too."""
    joined = shared | entry
    for key, value in entry.items():
        if isinstance(value, dict) and isinstance(shared.get(key), dict):
            joined[key] = shared[key] | value
    return joined


def _ensemble_tables(where: str, document: TomlTable, folder: Path) -> list[TomlTable]:
    """The complete table of each ensemble, with its name. No data are read yet."""
    shared = checked_keys(f"{where} [every_ensemble]", document.get("every_ensemble", {}))
    place = f"{where} [[ensemble]]"
    entries = []
    for written in document["ensemble"]:
        # The first check spells the keys alike for the joining, and the second one requires a file.
        joined = _with_shared_keys(checked_keys(place, written), shared)
        entries.append(checked_entry(place, joined, folder))
    if not entries:
        raise ValueError(f"{where} has no [[ensemble]]")
    return [{"name": _default_name(entry, entries)} | entry for entry in entries]


def _checked_document(where: str, written: object) -> TomlTable:
    # A newer file may have keys that we do not know, so its version is looked at first.
    version = written.get("format_version", 1) if isinstance(written, dict) else 1
    if type(version) in NUMBER:
        known_version(where, version, FORMAT_VERSION)
    document = checked_table(where, written, _TOP, ("ensemble",))
    check_entries(where, document, _ENTRIES)
    priors = document.get("priors", {})
    check_entries(f"{where} [priors]", priors, dict.fromkeys(priors, NUMBER))
    return document


def _settings(where: str, written: object, folder: Path, origin: dict[str, object]) -> Settings:
    """The settings of a whole file. The tables of the model are checked before any data are read."""
    document = _checked_document(where, written)
    amplitude, content = _amplitude(where, document)
    transitions = read_transitions(where, document, amplitude, amplitude.names, content)
    dependence = _dependence(where, document, amplitude, transitions)
    ensemble_tables = _ensemble_tables(where, document, folder)
    output = checked_table(f"{where} [output]", document.get("output", {}), _OUTPUT)
    default_energies = "measured" if document.get("format_version", 1) < _MODEL_ENERGIES_SINCE else "model"
    return Settings(
        ensembles=[ensemble_from(table, content, transitions, dependence.columns) for table in ensemble_tables],
        priors=document.get("priors", {}),
        fixed=document.get("fixed", []),
        svd_cut=document.get("svd_cut", 0.0),
        spacing=document.get("spacing"),
        output={key: located(where, name, folder) for key, name in output.items()},
        _amplitude=amplitude,
        _transitions=transitions,
        _origin=origin,
        _dependence=dependence,
        elements_at=document.get("elements_at", default_energies).lower(),
        starts=document.get("starts"),
        seed=document.get("seed", 0),
        errors=document.get("errors", "refits").lower(),
        constants=document.get("at", {}),
        max_steps=document.get("max_steps"),
        capture=document.get("capture", False),
        long=document.get("long", False),
        scalar_dimension=document.get("scalar_dimension", SCALAR_DIMENSION),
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
        # A dict without a version is of the latest, whereas such a file is of the first.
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
    # All files are read first, so that a mistake in the last one does not wait for the other fits.
    settings = {
        name: source if isinstance(source, Settings) else read_settings(source) for name, source in analyses.items()
    }
    reports = {}
    for name in progress_bar(settings, desc="models"):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            try:
                analysis = settings[name].analysis(progress=False, devices=devices)
                reports[name] = analysis.report(analysis.fit())
            except ValueError as error:
                raise ValueError(f"{name}: {error}") from None
        for warning in caught:
            warn(f"{name}: {warning.message}", warning.category)
    return reports
