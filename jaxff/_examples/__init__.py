"""The examples of `jaxff synthetic`: the exact values of their columns, and an analysis that fits them.

The exact values are stored in `exact_values.json`, so that writing an example compiles nothing. They come from the true
models in `tests/true_models.py`, which writes that file, and a test computes them again.

Each analysis is a TOML file in this folder, whose comments repeat the true parameters for the user. The file ends in
one [[ensemble]] table with the keys that all volumes share. `Example.analysis` repeats that table for each volume, and
adds the keys `file` and `L`.
"""

import json
from importlib import resources
from typing import NamedTuple

EXACT_VALUES = "exact_values.json"  # Under "examples", it holds a value for each name, L and column.
FORMAT_VERSION = 1  # of that file
_ENSEMBLE_HEADING = "\n[[ensemble]]\n"


def _text_of(file_name: str) -> str:
    return resources.files("jaxff._examples").joinpath(file_name).read_text(encoding="utf-8")


class Example(NamedTuple):
    name: str  # also that of its TOML file
    summary: str
    sizes: tuple[float, ...] = (5, 6, 7)  # the side L of each volume

    def exact(self, L: float) -> dict[str, float]:
        """The exact value of each column, in the volume of the side L."""
        stored = json.loads(_text_of(EXACT_VALUES))
        if stored["format_version"] != FORMAT_VERSION:
            raise ValueError(f"{EXACT_VALUES} belongs to another version of jaxff: install jaxff again")
        return stored["examples"][self.name][str(L)]

    def _model_and_ensemble_keys(self) -> tuple[str, str]:
        model, ensemble_keys = _text_of(f"{self.name}.toml").split(_ENSEMBLE_HEADING)
        return model, ensemble_keys

    @property
    def model(self) -> str:
        """The text of the analysis, without its ensembles."""
        return self._model_and_ensemble_keys()[0]

    @property
    def analysis(self) -> str:
        """The text of the whole analysis, with an ensemble for each volume."""
        text, ensemble_keys = self._model_and_ensemble_keys()
        for L in self.sizes:
            text += f'{_ENSEMBLE_HEADING}file = "{data_file(L)}"\nL = {L}\n{ensemble_keys}'
        return text


def data_file(L: float) -> str:
    """The name of the file with the samples of one volume."""
    return f"L{L}.csv"


EXAMPLES = {
    example.name: example
    for example in (
        Example("rho", "the levels of a rho"),
        Example("rho-form-factors", "with its matrix elements of the vector current"),
        Example("timelike", "the timelike pion form factor, from moduli of a bare current"),
        Example("photoproduction", "pi gamma* -> pi pi"),
        Example("coupled", "the charge form factor of a scalar resonance in two channels", sizes=(4.5, 5.5)),
        Example("deuteron", "the form factors of a bound state of two nucleons", sizes=(16, 20)),
        Example("pp-fusion", "two protons turn into that bound state by the axial current", sizes=(16, 20)),
        Example("delta", "the form factors of a doubly charged Delta resonance", sizes=(6, 7)),
        Example("twisted-radius", "the radius of a bound state, from the small Q^2 that twists give", sizes=(8, 10)),
    )
}
