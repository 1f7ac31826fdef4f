"""The examples of `jaxff synthetic`: a true model, the columns that are measured, and an analysis that fits them.

The true models are in `spinless.py` and `with_spin.py`. Each analysis is a TOML file in this folder, whose comments
repeat the true values for the user. The file ends in one [[ensemble]] table with the keys that all volumes share.
`Example.analysis` repeats that table for each volume, and adds the keys `file` and `L`.
"""

from collections.abc import Callable
from importlib import resources
from typing import NamedTuple

_ENSEMBLE_HEADING = "\n[[ensemble]]\n"


class Example(NamedTuple):
    summary: str
    template: str  # the name of its TOML file in this folder
    true: dict[str, float]  # the value that a fit should find for each parameter
    measure: Callable[[float], dict[str, float]]  # the exact columns in a box of the side L
    sizes: tuple[float, ...] = (5, 6, 7)  # the side L of each volume

    def _model_and_ensemble_keys(self) -> tuple[str, str]:
        text = resources.files("jaxff._examples").joinpath(self.template).read_text(encoding="utf-8")
        model, ensemble_keys = text.split(_ENSEMBLE_HEADING)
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


def level_columns(irreps: tuple[str, ...], count: int) -> list[str]:
    """The names of the lowest `count` levels of each irrep, such as 001/A1/0."""
    return [f"{irrep}/{n}" for irrep in irreps for n in range(count)]
